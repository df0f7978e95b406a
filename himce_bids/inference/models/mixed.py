"""A linear model with known within-subject variances v and an unknown between-subject variance, by REML.

With W = diag(1 / (v + tau2)), A = X' W X and residuals r, twice the restricted log likelihood is
log det W - log det A - r' W r, up to a constant. All locations are fitted at once; arrays are (n, locations).
"""

from dataclasses import dataclass

import numpy as np

from ...runtime.arrays import Array
from ..designs import Design, nuisance_of
from ..null_maps import NormalScores, Reader, chunks
from ..rubin import TINY, Moments, Pooled, PooledTest, combine, combine_test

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


class PooledMixed:
    """One contrast of the mixed model over the imputations. `variance` sums each one's typical total variance."""

    def __init__(self, design: Design, contrast: Array) -> None:
        self.weights, self.dof = contrast @ design.to_slopes, design.dof
        self.effects, self.within, self.variance = Moments(), np.zeros(1), np.zeros(1)

    def add(self, fit: tuple[Array, ...]) -> None:
        """Slopes on the design's orthonormal basis, their covariance, and the typical total variance."""
        slopes, covariance, variance = fit
        self.effects.add(slopes @ self.weights.T)
        self.within = self.within + np.einsum("ai,vij,bj->vab", self.weights, covariance, self.weights, optimize=True)
        self.variance = self.variance + variance

    def result(self, method: str, exact: Array) -> Pooled | PooledTest:
        """`exact` is ignored: a variance may be imputed where no effect is, and equal fits agree to the last bit."""
        m, effects, between = self.effects.count, self.effects.mean, self.effects.covariance
        if len(self.weights) > 1:
            return combine_test(effects, self.within / m, between, m, self.dof, method)
        return combine(effects[:, 0], self.within[:, 0, 0] / m, between[:, 0, 0], m, self.dof, method)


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
