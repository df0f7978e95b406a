"""Corrections for many tests. NaN marks a location that was not tested, and `others` are the rest of the family."""

import numpy as np

from ..runtime.arrays import Array

ALONE = np.empty(0)


def one_sided(p: Array, effect: Array, tail: int) -> Array:
    """From a two-sided p."""
    return np.where(effect * tail > 0, p / 2, 1 - p / 2) if tail else p


def fdr_adjusted(p: Array, others: Array = ALONE) -> Array:
    """Benjamini-Hochberg adjusted p values."""
    from scipy import stats  # which takes half a second

    family = np.r_[p, others]
    if (tested := np.isfinite(family)).any():
        family[tested] = stats.false_discovery_control(np.clip(family[tested], 0, 1))
    return family[: len(p)]


def passes_fdr(p: Array, alpha: float, others: Array = ALONE) -> Array:
    return fdr_adjusted(p, others) <= alpha


def passes_bonferroni(p: Array, alpha: float, others: Array = ALONE) -> Array:
    return p * np.isfinite(np.r_[p, others]).sum() <= alpha
