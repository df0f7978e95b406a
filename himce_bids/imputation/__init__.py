"""From a cohort to blocks, and from their draws back to the cohort."""
