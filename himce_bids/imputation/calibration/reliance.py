"""How far a prediction can be relied on, by its depth in a hole.

A fitted kernel carries the slope at a hole's edge far into it, and in smooth maps farther than is right. So each
prediction is shrunk towards the cohort's fit, by a share that rises with depth. A subject who lies far from the cohort
mostly does so inside the hole too, so the move is limited to that share of one SD of the draws (Efron and Morris 1972).
The fit keeps the covariates' effects, as dropping them would bias their tests.
"""

import numpy as np
from scipy import optimize

from ...runtime.arrays import Array

KNOTS = np.arange(4)  # curves in depth bend where log2(depth) passes each of these
# The prior SD of each coefficient of such a curve. Smooth real maps change by about this much per doubling of depth.
PRIOR_SD = 0.25


def ramps(depth: Array) -> Array:
    """A basis (cells, knots) of curves that are 0 at depth 1, and straight in log2(depth) between knots."""
    return np.clip(np.log2(np.maximum(depth, 1))[:, None] - KNOTS, 0, 1)


def reliance(falls: Array, depth: Array) -> Array:
    """The share that is kept of a small departure from the fit."""
    return np.maximum(1 - (ramps(depth) * falls).sum(1), 0)


def learn_falls(departure: Array, error: Array, depth: Array, subject: Array) -> Array:
    """The non-negative falls (knots,) that best fit error = -(ramps @ falls) clip(departure, -1, 1), under their prior.

    `departure` is the prediction minus the fit, and `error` the truth minus the prediction, both in SDs of the
    draws. Cells of one `subject` err together, which sets what each is worth.
    """
    weight = 1 / np.maximum(abs(error) / 3, 1)  # an error counts no more for lying beyond three SDs
    F, y = -(weight * departure.clip(-1, 1))[:, None] * ramps(depth), weight * error
    if not F.any():
        return np.zeros(F.shape[1])
    rest = y - F @ np.linalg.lstsq(F, y)[0]
    variance = max(np.sum(np.bincount(subject, F.sum(1) * rest) ** 2) / np.sum(F.sum(1) ** 2), 1)
    root = np.linalg.cholesky(F.T @ F / variance + np.eye(F.shape[1]) / PRIOR_SD**2)
    return optimize.nnls(root.T, np.linalg.solve(root, F.T @ y / variance))[0]
