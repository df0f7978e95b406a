"""Find artefacts at the edges of subjects' masks, the rims of their gaps."""
