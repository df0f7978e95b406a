"""Covariates, formulas and contrasts."""
