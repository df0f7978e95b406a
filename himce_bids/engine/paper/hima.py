"""`hima`: a deterministic ridge mean and the empirical-Bayes covariance mode, as printed."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...runtime.arrays import Array
from ..block import Block, Draws, standardise
from .conditional import fill_gaps, ridge
from .covariance import empirical_bayes_mode
from .options import require_at_least

# Completed data -> (mean (n, p), covariance (p, p)).
Update = Callable[[Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Options:
    alpha: float = 1.0
    terms: int = 25
    stabiliser: float = 1e-4
    fit_iterations: int = 18
    burn_in: int = 8
    thin: int = 1
    inner: int = 2

    def __post_init__(self) -> None:
        require_at_least(self, 1e-9, "alpha", "stabiliser")
        require_at_least(self, 0, "fit_iterations", "burn_in")
        require_at_least(self, 1, "terms", "thin", "inner")


def mode_update(X: Array, options: Options, scatter: bool = False) -> Update:
    def update(filled: Array) -> tuple[Array, Array]:
        mean = X @ ridge(X, filled, options.alpha)[0]
        return mean, empirical_bayes_mode(filled - mean, options.terms, scatter)

    return update


def deterministic_fit(Y: Array, update: Update, options: Options) -> Array:
    """Y with its gaps at the conditional means that the repeated update settles on."""
    missing, filled = np.isnan(Y), np.nan_to_num(Y)
    for _ in range(options.fit_iterations):
        fill_gaps(filled, missing, *update(filled), options.stabiliser, None)
    return filled


def run_chain(
    start: Array, missing: Array, update: Update, count: int, rng: np.random.Generator, options: Options
) -> Array:
    """`count` stored draws (count, cells). Each step of the chain is `inner` updates."""
    filled, kept = start.copy(), []
    for steps in [options.burn_in + options.thin] + [options.thin] * (count - 1):
        for _ in range(steps * options.inner):
            fill_gaps(filled, missing, *update(filled), options.stabiliser, rng)
        kept.append(filled[missing])
    return np.array(kept)


def standard_draws(Y: Array, X: Array, count: int, rng: np.random.Generator, options: Options) -> Array:
    update = mode_update(X, options)
    return run_chain(deterministic_fit(Y, update, options), np.isnan(Y), update, count, rng, options)


def draw(block: Block, chains: int, rng: np.random.Generator, options: Options) -> Draws:
    Y, centre, spread = standardise(block.Y)
    columns = np.nonzero(block.missing)[1]
    return Draws(standard_draws(Y, block.X, chains, rng, options) * spread[columns] + centre[columns])
