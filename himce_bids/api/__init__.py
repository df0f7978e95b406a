"""The Python interface."""

from .imputing import Imputation, impute

__all__ = ["Imputation", "impute"]
