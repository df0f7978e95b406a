"""Corrections for many tests. NaN marks a location that was not tested."""

import numpy as np
from scipy import stats

from ..runtime.arrays import Array


def fdr_adjusted(p: Array) -> Array:
    """Benjamini-Hochberg adjusted p values."""
    adjusted, tested = np.full(len(p), np.nan), np.isfinite(p)
    if tested.any():
        adjusted[tested] = stats.false_discovery_control(np.clip(p[tested], 0, 1))
    return adjusted


def passes_fdr(p: Array, alpha: float) -> Array:
    return fdr_adjusted(p) <= alpha


def passes_bonferroni(p: Array, alpha: float) -> Array:
    return p * np.isfinite(p).sum() <= alpha
