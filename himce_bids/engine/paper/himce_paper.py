"""`himce-paper`: the published chain, with stochastic means and a covariance mode or exact refresh."""

from dataclasses import dataclass

import numpy as np

from ...runtime.arrays import Array
from ...runtime.errors import UsageError
from ..block import Block, Draws, standardise
from . import hima
from .conditional import inverse_wishart, matrix_normal, regression_draws, ridge, screen
from .covariance import empirical_bayes_mode, ledoit_wolf_weight, shrink
from .observed_cell_map import hold_out, learn_map
from .options import require_at_least, require_one_of

MEANS = ("auto", "matrix-normal", "column-ridge", "local-ridge")
COVARIANCES = ("eb-mode", "iw-mode", "ledoit-wolf", "shrinkage", "ridge")


@dataclass(frozen=True)
class Options(hima.Options):
    mean: str = "auto"
    neighbours: int = 8
    covariance: str = "eb-mode"
    scatter: bool = True
    shrinkage: float = 0.1
    ridge: float = 0.1
    bridge_df: float = 18.0
    bridge_max: float = 1.6
    exact_columns: int = 10
    calibrate: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_one_of(self, "mean", MEANS)
        require_one_of(self, "covariance", COVARIANCES)
        require_at_least(self, 0, "neighbours", "shrinkage", "ridge", "exact_columns")
        require_at_least(self, 1, "bridge_df", "bridge_max")
        if self.shrinkage > 1:
            raise UsageError("The method option shrinkage must lie between 0 and 1.")


class Update:
    """One draw of the mean and one covariance step. The prior is nu0 = p + 2, S0 = I and B0 = 0."""

    def __init__(self, Y: Array, X: Array, sigma: Array, rng: np.random.Generator, options: Options) -> None:
        self.X, self.sigma, self.rng, self.options = X, sigma, rng, options
        self.exact = Y.shape[1] <= options.exact_columns
        self.kind = options.mean
        if self.kind == "auto":
            self.kind = "matrix-normal" if self.exact else "local-ridge"
        self.neighbours = screen(Y, min(options.neighbours, max(len(Y) - X.shape[1], 0) // 3))

    def slopes(self, filled: Array) -> Array:
        X, alpha = self.X, self.options.alpha
        centre, root = ridge(X, filled, alpha)
        if self.kind == "matrix-normal":
            return matrix_normal(centre, root, self.sigma, self.rng)
        if self.kind == "column-ridge":
            return centre + root @ self.rng.standard_normal(centre.shape) * np.sqrt(self.sigma.diagonal())
        (n, k), p = X.shape, filled.shape[1]
        local = np.concatenate([np.broadcast_to(X, (p, n, k)), filled.T[self.neighbours].swapaxes(1, 2)], 2)
        width = local.shape[2]
        drawn = regression_draws(local, filled.T, np.full(width, alpha), n - width, self.rng)[1]
        # A column's mean is its own part plus what its neighbours' means pass on to it.
        return drawn[:, :k].T + np.einsum("kpq,pq->kp", centre[:, self.neighbours], drawn[:, k:])

    def covariance(self, residuals: Array, slopes: Array) -> Array:
        options, (n, p) = self.options, residuals.shape
        if options.covariance == "eb-mode" and not self.exact:
            return empirical_bayes_mode(residuals, options.terms, options.scatter)
        sample = residuals.T @ residuals / n
        if options.covariance == "ledoit-wolf":
            sample = shrink(residuals, ledoit_wolf_weight(residuals))
        elif options.covariance == "shrinkage":
            sample = shrink(residuals, options.shrinkage)
        elif options.covariance == "ridge":
            sample += options.ridge * np.eye(p)
        scatter = np.eye(p) + n * sample + options.alpha * slopes.T @ slopes
        df = p + 2 + n + len(slopes)
        return inverse_wishart(df, scatter, self.rng) if self.exact else scatter / (df + p + 1)

    def __call__(self, filled: Array) -> tuple[Array, Array]:
        slopes = self.slopes(filled)
        mean = self.X @ slopes
        self.sigma = self.covariance(filled - mean, slopes)
        if not self.exact:
            df = self.options.bridge_df
            self.sigma *= np.clip(df / self.rng.chisquare(df), 1, self.options.bridge_max)
        return mean, self.sigma


def standard_draws(Y: Array, X: Array, count: int, rng: np.random.Generator, options: Options) -> Array:
    mode = hima.mode_update(X, options, options.scatter)
    start = hima.deterministic_fit(Y, mode, options)
    update = Update(Y, X, mode(start)[1], rng, options)
    return hima.run_chain(start, np.isnan(Y), update, count, rng, options)


def draw(block: Block, chains: int, rng: np.random.Generator, options: Options) -> Draws:
    Y, centre, spread = standardise(block.Y)
    X, columns = block.X, np.nonzero(block.missing)[1]
    values, info = standard_draws(Y, X, chains, rng, options), {}
    held = hold_out(block.missing, X.shape[1] + 3, rng)
    if options.calibrate and held.any():
        fewer = np.where(held, np.nan, Y)
        scored = held[np.isnan(fewer)]
        ours = standard_draws(fewer, X, chains, rng, options)[:, scored]
        baseline = hima.standard_draws(fewer, X, chains, rng, options)[:, scored].mean(0)
        learned = learn_map(ours, baseline, Y[held], np.nonzero(held)[1], Y.shape[1], rng)
        values = learned.apply(values, hima.standard_draws(Y, X, chains, rng, options).mean(0), columns)
        info = {"scale": learned.scale}
    return Draws(values * spread[columns] + centre[columns], info)
