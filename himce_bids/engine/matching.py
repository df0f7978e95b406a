"""Predictive mean matching, as a last pass over any method's draws."""

import numpy as np

from ..runtime.arrays import Array
from .block import Block, standardise
from .paper.conditional import screen
from .paper.mice import regressions

# Few enough to be fitted in the smallest cohorts.
PREDICTORS = 5


def match(block: Block, values: Array, donors: int, rng: np.random.Generator) -> Array:
    """Replace draws (chains, cells) by observed values of their column.

    In each completed set a column is regressed on X and its closest columns. A gap takes the value of one
    of the `donors` observed subjects whose fitted mean is nearest to its own drawn mean (type 1 matching).
    """
    Y, centre, spread = standardise(block.Y)
    missing, chains = block.missing, len(values)
    matched = np.repeat(block.Y[None], chains, axis=0)
    matched[:, missing] = values
    filled = (matched - centre) / spread
    for j, fitted, drawn, _ in regressions(filled, missing, block.X, screen(Y, PREDICTORS), 1e-3, rng):
        gap, seen = missing[:, j], np.flatnonzero(~missing[:, j])
        count = min(donors, len(seen))
        nearest = np.argpartition(abs(drawn[:, gap, None] - fitted[:, None, seen]), count - 1, axis=2)
        pick = rng.integers(count, size=(chains, gap.sum(), 1))
        matched[:, gap, j] = block.Y[seen[np.take_along_axis(nearest, pick, axis=2)[:, :, 0]], j]
    return matched[:, missing]
