"""A linear model with known within-subject variances v and an unknown between-subject variance, by REML.

With W = diag(1 / (v + tau2)), A = X' W X and residuals r, twice the restricted log likelihood is
log det W - log det A - r' W r, up to a constant. All locations are fitted at once; arrays are (n, locations).
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...runtime.arrays import Array
from ...runtime.spill import IN_MEMORY, Columns, Spill
from ...runtime.threads import in_threads
from ..designs import Design, nuisance_of
from ..null_maps import NormalScores, NullMaps, Reader, chunks
from ..rubin import TINY
from .interface import Estimates, Fit

# The likelihood can have two peaks, so the search starts from the best of these multiples of the ordinary residual
# variance. They reach down to where subjects whose scales differ a hundredfold can put the peak.
GRID = np.r_[0, 4.0 ** np.arange(-7, 2)]
# Newton's steps stop at this change, relative to the typical total variance. Bisection alone would need under 60.
TOLERANCE, MOST_STEPS = 1e-7, 60


def _weighted(X: Array, weights: Array) -> Array:
    """X' diag(weights) X for each location, (v, k, k)."""
    k = X.shape[1]
    return (weights.T @ (X[:, :, None] * X[:, None, :]).reshape(len(X), k * k)).reshape(weights.shape[1], k, k)


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("vij,vj->vi", matrices, vectors)


@dataclass(frozen=True)
class WeightedFit:
    """`slopes` (v, k) with their `covariance` (v, k, k), and the `weights` and `residuals` (n, v)."""

    slopes: Array
    covariance: Array
    weights: Array
    residuals: Array

    @classmethod
    def of(cls, Y: Array, total: Array, X: Array) -> "WeightedFit":
        weights = 1 / total
        information = _weighted(X, weights)
        covariance = 1 / information if X.shape[1] == 1 else np.linalg.inv(information)
        slopes = _times(covariance, (weights * Y).T @ X)
        return cls(slopes, covariance, weights, Y - X @ slopes.T)

    def likelihood(self) -> Array:
        k = self.covariance.shape[1]
        volume = np.log(self.covariance[:, 0, 0]) if k == 1 else np.linalg.slogdet(self.covariance)[1]
        return np.log(self.weights).sum(0) + volume - np.einsum("iv,iv,iv->v", self.weights, *[self.residuals] * 2)

    def slope_and_curvature(self, X: Array) -> tuple[Array, Array]:
        """Of the likelihood in tau2. Where it curves upwards, the expected curvature stands in."""
        w, squared, pull = self.weights, self.weights**2, self.weights * self.residuals
        second, third = self.covariance @ _weighted(X, squared), _weighted(X, squared * w)
        slope = np.sum(pull**2, axis=0) - w.sum(0) + np.einsum("vii->v", second)
        expected = squared.sum(0) - 2 * np.einsum("vij,vji->v", self.covariance, third)
        expected += np.einsum("vij,vji->v", second, second)
        along = (w * pull).T @ X
        observed = 2 * (np.sum(w * pull**2, axis=0) - np.sum(along * _times(self.covariance, along), axis=1)) - expected
        return slope, np.maximum(np.where(observed > 0, observed, expected), TINY)


def between_variance(Y: Array, variances: Array, X: Array) -> Array:
    """The REML estimate of tau2 (v,), for an orthonormal design X."""
    ordinary = np.sum((Y - X @ (X.T @ Y)) ** 2, axis=0) / (len(X) - X.shape[1])
    best = np.argmax([WeightedFit.of(Y, variances + share * ordinary, X).likelihood() for share in GRID], axis=0)
    edges = np.r_[0, GRID, len(X) * GRID[-1]]
    low, tau2, high = (edges[best + step] * ordinary for step in range(3))
    going = np.flatnonzero(ordinary > 0)
    for _ in range(MOST_STEPS):
        if not len(going):
            break
        now = tau2[going]
        fit = WeightedFit.of(Y[:, going], variances[:, going] + now, X)
        slope, curvature = fit.slope_and_curvature(X)
        low[going], high[going] = np.where(slope > 0, now, low[going]), np.where(slope > 0, high[going], now)
        proposal = now + slope / curvature
        inside = (proposal >= low[going]) & (proposal <= high[going])
        tau2[going] = np.where(inside, proposal, (low[going] + high[going]) / 2)
        going = going[abs(tau2[going] - now) * fit.weights.mean(0) > TOLERANCE]
    return tau2


def fit_mixed(Y: Array, variances: Array, X: Array) -> WeightedFit:
    return WeightedFit.of(Y, variances + between_variance(Y, variances, X), X)


@dataclass(eq=False)
class MixedModel:
    """`variances(i)` yields the rows' variances in imputation i, or with None their means over the imputations.

    Only the `changing` locations, at which an effect or a variance differs between imputations, are fitted again.
    """

    matrix: Array
    contrasts: Sequence[Array]
    size: int
    variances: Callable[[int | None], Iterable[Array]]
    changing: Array
    spill: Spill = IN_MEMORY
    threads: int = 1
    footprint = np.inf

    def __post_init__(self) -> None:
        self.design, self.first = Design(self.matrix), tuple[Array, ...]()
        self.dofs = [float(self.design.dof)] * len(self.contrasts)

    def columns(self, needed: Array, rows: Iterable[Array] = ()) -> Columns:
        return Columns(self.design.n, needed, float, self.spill, (row[needed] for row in rows))

    def start(self, imputation: int) -> Fit:
        return MixedFit(self, imputation)

    @cached_property
    def _mean_variances(self) -> Columns:
        return self.columns(np.arange(self.size), self.variances(None))

    def null_maps(self, means: Reader, contrast: int) -> NullMaps:
        return MixedNull(means, self._mean_variances, self.size, self.matrix, self.contrasts[contrast])


class MixedFit:
    def __init__(self, model: MixedModel, imputation: int) -> None:
        self.model, self.needed = model, model.changing if model.first else np.arange(model.size)
        self.effects = model.columns(self.needed)
        self.variances = model.columns(self.needed, model.variances(imputation))

    def add(self, row: Array) -> None:
        self.effects.append(row[self.needed])

    def _fit(self, locations: Array) -> tuple[Array, ...]:
        """Slopes on the design's orthonormal basis, their covariance, and the typical total variance."""

        def part(at: Array) -> tuple[Array, ...]:
            columns = locations[at]
            fit = fit_mixed(self.effects(columns), self.variances(columns), self.model.design.basis)
            return fit.slopes, fit.covariance, 1 / fit.weights.mean(0)

        parts = in_threads(part, chunks(self.model.design.n, len(locations)), self.model.threads)
        return tuple(map(np.concatenate, zip(*parts, strict=True)))

    def estimates(self) -> list[Estimates]:
        model, again = self.model, bool(self.model.first)
        model.first = model.first or self._fit(self.needed)
        slopes, covariance, variance = whole = [array.copy() for array in model.first]
        for array, part in zip(whole, self._fit(model.changing) if again else (), strict=False):
            array[model.changing] = part
        weights = (contrast @ model.design.to_slopes for contrast in model.contrasts)
        return [Estimates(slopes @ own.T, own @ covariance @ own.T, variance) for own in weights]


class MixedNull:
    """Sign flips of the null model's residuals, under that model's weights.

    Subjects whose variances differ cannot be permuted, and estimating tau2 anew for every flip would take hours.
    Studentising stands in for that.
    """

    def __init__(self, read: Reader, read_variances: Reader, size: int, design: Array, contrast: Array) -> None:
        self.read, self.read_variances, self.size, self.n = read, read_variances, size, len(design)
        self.nuisance, model = nuisance_of(design, contrast), Design(design)
        self.basis, self.contrast = model.basis, contrast @ model.to_slopes
        self.scores = NormalScores(len(contrast), model.dof)
        self.tau2 = np.concatenate([between_variance(*self._values(at), self.nuisance) for at in chunks(self.n, size)])

    def _values(self, at: Array) -> tuple[Array, Array]:
        return self.read(at).astype(float), self.read_variances(at).astype(float)

    def z(self, orders: Array, signs: Array) -> Array:
        z = np.empty((len(signs), self.size), np.float32)
        flipped = (signs[:, None, :] * self.basis.T).reshape(-1, self.n)
        for at in chunks(self.n, self.size):
            Y, variances = self._values(at)
            null = WeightedFit.of(Y, variances + self.tau2[at], self.nuisance)
            pull = null.weights * null.residuals
            covariance = np.linalg.inv(_weighted(self.basis, null.weights))
            sums = (flipped @ pull).reshape(len(signs), -1, len(at)).T
            slopes = covariance @ sums
            root = np.linalg.inv(np.linalg.cholesky(self.contrast @ covariance @ self.contrast.T))
            residual = np.sum(pull * null.residuals, axis=0) - np.sum(slopes * sums, axis=1).T
            z[:, at[0] : at[-1] + 1] = self.scores((root @ self.contrast @ slopes).T, residual)
        return z
