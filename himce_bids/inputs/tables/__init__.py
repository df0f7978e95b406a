"""Wide and long tables, and tables of covariates."""
