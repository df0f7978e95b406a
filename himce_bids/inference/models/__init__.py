"""One file for each model of the group level."""
