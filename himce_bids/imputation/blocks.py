"""What a table's other blocks say of one block.

Each block has its own kernel and scales. The others enter its mean through their principal components, under a prior
whose variance is chosen by cross-validation on the block's own patterns of gaps. It is zero unless they clearly help,
so that adding a block leaves the first as it was.
"""

import numpy as np

from ..engine.block import observed_fit
from ..runtime.arrays import Array

# Budgets of time.
COMPONENTS, ROWS, PATTERNS = 64, 300, 8
# Candidate prior variances of the slopes on the other blocks' standardised columns, and on the block's own.
OTHER, OWN = np.r_[0, 4.0 ** np.arange(-5, -1)], 10.0 ** np.arange(-2, 1)


def _standard(Y: Array, X: Array) -> Array:
    centred = Y - np.nanmean(Y, axis=0)
    residuals = centred - observed_fit(centred, X, np.full(X.shape[1], 1e-6))[0]
    return np.nan_to_num(
        residuals / np.maximum(np.sqrt(np.nanmean(residuals**2, axis=0)), 1e-6 * np.nanstd(Y, axis=0) + 1e-300)
    )


def components(Y: Array, X: Array) -> Array:
    """Scores (n, q) of what X leaves of Y, whose gaps count as average."""
    residuals = _standard(Y, X)
    scores, strengths, _ = np.linalg.svd(residuals, full_matrices=False)
    return (scores * strengths)[:, : min(COMPONENTS, len(Y) - X.shape[1])]


def _left_out_squares(predictors: Array, targets: Array) -> Array:
    """Of each row, under a ridge regression with unit prior variance that leaves it out."""
    n, q = predictors.shape
    if q < n:
        rest = np.eye(n) - predictors @ np.linalg.solve(predictors.T @ predictors + np.eye(q), predictors.T)
    else:
        rest = np.linalg.inv(predictors @ predictors.T + np.eye(n))
    return np.sum((rest @ targets / rest.diagonal()[:, None]) ** 2, axis=1)


def prior_variance(Y: Array, X: Array, scores: Array) -> float:
    """Of the slopes of a block Y (n, p) on the other blocks' `scores`."""
    gaps, residuals = np.isnan(Y), _standard(Y, X)
    counts = gaps.sum(1)
    rows = np.argsort(counts, kind="stable")[: min(ROWS, np.count_nonzero(counts <= np.median(counts)))]
    if len(rows) < X.shape[1] + 6 or not counts.any():
        return 0.0
    # Patterns are sampled in proportion to their cells, and then weighed alike.
    order = np.argsort(counts, kind="stable")
    patterns = gaps[
        order[np.searchsorted(counts[order].cumsum(), (np.arange(PATTERNS) + 0.5) / PATTERNS * counts.sum())]
    ]
    squares, fixed, residuals = np.zeros((len(OTHER), len(OWN), len(rows))), 10 * X[rows], residuals[rows]
    for gap, times in zip(*np.unique(patterns, axis=0, return_counts=True), strict=True):
        for a, b in np.ndindex(squares.shape[:2]):
            predictors = np.c_[fixed, scores[rows] * OTHER[a] ** 0.5, residuals[:, ~gap] * OWN[b] ** 0.5]
            squares[a, b] += _left_out_squares(predictors, residuals[:, gap]) * times / gap.sum()
    best = squares[np.arange(len(OTHER)), squares.sum(2).argmin(1)]
    gains = best[0] - best
    return float(OTHER[np.argmax(gains.mean(1) - gains.std(1) / np.sqrt(len(rows)))])
