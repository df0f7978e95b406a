"""`mvn-da`: exact data augmentation under the matrix-normal inverse-Wishart prior."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ...runtime.arrays import Array
from ..block import Block, Draws, standardise
from .conditional import fill_gaps, inverse_wishart, matrix_normal, ridge
from .options import require_at_least


@dataclass(frozen=True)
class Options:
    """The prior is Sigma ~ IW(p + 1 + prior_weight, prior_weight I) and V0 = I / alpha."""

    alpha: float = 0.01
    prior_weight: float = 1.0
    burn_in: int = 100
    thin: int = 10

    def __post_init__(self) -> None:
        require_at_least(self, 1e-9, "alpha", "prior_weight")
        require_at_least(self, 0, "burn_in")
        require_at_least(self, 1, "thin")


def augment(
    Y: Array, X: Array, scatter: Array, df: float, alpha: float | Array, rng: np.random.Generator
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield (gap values, B, Sigma) without end, under Sigma ~ IW(df, scatter) and V0 = I / alpha."""
    missing = np.isnan(Y)
    filled = np.where(missing, 0, Y)
    while True:
        centre, root = ridge(X, filled, alpha)
        residuals = filled - X @ centre
        posterior = scatter + residuals.T @ residuals + (centre.T * alpha) @ centre
        sigma = inverse_wishart(df + len(Y), posterior, rng)
        slopes = matrix_normal(centre, root, sigma, rng)
        fill_gaps(filled, missing, X @ slopes, sigma, 0, rng)
        yield filled[missing], slopes, sigma


def draw(block: Block, chains: int, rng: np.random.Generator, options: Options) -> Draws:
    Y, centre, spread = standardise(block.Y)
    p, weight = Y.shape[1], options.prior_weight
    states = augment(Y, block.X, weight * np.eye(p), p + 1 + weight, options.alpha, rng)
    kept = islice(states, options.burn_in, options.burn_in + chains * options.thin, options.thin)
    columns = np.nonzero(block.missing)[1]
    return Draws(np.array([state[0] for state in kept]) * spread[columns] + centre[columns])
