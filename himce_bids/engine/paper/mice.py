"""`mice`: Gaussian chained equations on each column's most correlated neighbours."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...runtime.arrays import Array
from ..block import SLOPE_PRECISION, Block, Draws, standardise
from .conditional import regression_draws, screen
from .options import require_at_least


@dataclass(frozen=True)
class Options:
    predictors: int = 20
    iterations: int = 10
    ridge: float = 1e-5

    def __post_init__(self) -> None:
        require_at_least(self, 0, "predictors")
        require_at_least(self, 1, "iterations")
        require_at_least(self, 1e-12, "ridge")


def regressions(
    filled: Array, missing: Array, X: Array, best: Array, ridge: float, rng: np.random.Generator
) -> Iterator[tuple[int, Array, Array, Array]]:
    """Regress each incomplete column of filled (m, n, p) on X and its `best` neighbours, in turn.

    Yields the column, predictions (m, n) from the estimate and from a posterior draw, and a drawn SD.
    """
    m, (n, k) = len(filled), X.shape
    for j in np.flatnonzero(missing.any(0)):
        seen = ~missing[:, j]
        # At least half of the spare degrees of freedom are kept for the residual.
        neighbours = best[j, : max(seen.sum() - k, 0) // 2]
        design = np.concatenate([np.broadcast_to(X, (m, n, k)), filled[:, :, neighbours]], axis=2)
        penalty = ridge * np.sum(design**2, axis=1)
        if np.linalg.matrix_rank(X[seen]) < k:  # say, a level that nobody shows: its slope would be boundless
            penalty[:, 1:k] = np.maximum(penalty[:, 1:k], SLOPE_PRECISION)
        df = seen.sum() - design.shape[2]
        estimate, drawn, sigma = regression_draws(design[:, seen], filled[:, seen, j], penalty, df, rng)
        yield int(j), (design @ estimate[:, :, None])[:, :, 0], (design @ drawn[:, :, None])[:, :, 0], sigma


def draw(block: Block, chains: int, rng: np.random.Generator, options: Options) -> Draws:
    Y, centre, spread = standardise(block.Y)
    missing, best = block.missing, screen(Y, options.predictors)
    filled = np.repeat(Y[None], chains, axis=0)
    for j, gap in enumerate(missing.T):
        filled[:, gap, j] = rng.choice(Y[~gap, j], (chains, gap.sum()))
    for _ in range(options.iterations):
        for j, _, predicted, sigma in regressions(filled, missing, block.X, best, options.ridge, rng):
            gap = missing[:, j]
            filled[:, gap, j] = predicted[:, gap] + sigma * rng.standard_normal((chains, gap.sum()))
    return Draws((filled * spread + centre)[:, missing])
