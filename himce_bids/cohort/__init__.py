"""A cohort before and after imputation, whatever it was read from."""
