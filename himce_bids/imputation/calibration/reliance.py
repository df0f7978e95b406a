"""How far a prediction can be relied on, by its depth in a hole.

A fitted kernel carries the slope at a hole's edge far into it, and in smooth maps farther than is right. So the part
of each prediction that departs from the cohort's fit is multiplied by a number between 0 and 1, which starts at
1 and falls with depth. The fit keeps the covariates' effects, as dropping them would bias their tests.
"""

import numpy as np
from scipy import optimize

from ...runtime.arrays import Array

KNOTS = np.arange(4)  # curves in depth bend where log2(depth) passes each of these
# The prior SD of each coefficient of such a curve. Smooth real maps change by about this much per doubling of depth.
PRIOR_SD = 0.25
# A cell this many SDs of its draws away from the fit counts no more for being farther.
FARTHEST = 5
# Any reliance up to twice the best one beats the fit alone. Subjects far from the cohort lose most by shrinking, and
# are too few to be learned from, so the learned reliance is raised by this factor.
ALLOWANCE = 1.3


def ramps(depth: Array) -> Array:
    """A basis (cells, knots) of curves that are 0 at depth 1, and straight in log2(depth) between knots."""
    return np.clip(np.log2(np.maximum(depth, 1))[:, None] - KNOTS, 0, 1)


def reliance(falls: Array, depth: Array) -> Array:
    return np.clip(ALLOWANCE * (1 - (ramps(depth) * falls).sum(1)), 0, 1)


def learn_falls(departure: Array, error: Array, depth: Array, subject: Array) -> Array:
    """The non-negative falls (knots,) that best fit error = -(ramps @ falls) departure, under their prior.

    `departure` is the prediction minus the fit, and `error` the truth minus the prediction, both in SDs of the
    draws. Cells of one `subject` err together, which sets what each is worth.
    """
    weight = 1 / np.maximum(np.hypot(departure, departure + error) / FARTHEST, 1)
    F, y = -(weight * departure)[:, None] * ramps(depth), weight * error
    if not F.any():
        return np.zeros(F.shape[1])
    rest = y - F @ np.linalg.lstsq(F, y)[0]
    variance = max(np.sum(np.bincount(subject, F.sum(1) * rest) ** 2) / np.sum(F.sum(1) ** 2), 1)
    root = np.linalg.cholesky(F.T @ F / variance + np.eye(F.shape[1]) / PRIOR_SD**2)
    return optimize.nnls(root.T, np.linalg.solve(root, F.T @ y / variance))[0]
