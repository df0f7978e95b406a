"""Checks of the imputations, and the verdict on them."""
