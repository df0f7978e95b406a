"""The default method's Gaussian block model, in working units."""

import numpy as np
from scipy.linalg import block_diag

from ...runtime.arrays import Array
from ..block import INTERCEPT_PRECISION, SLOPE_PRECISION, Block, observed_fit, observed_slopes, scatter_of
from .kernels import Kernel
from .noise import Noise
from .sampler import Sampler, Sweep
from .screening import spikes
from .target import Target

# So many rows fix a block's mean, hyperparameters and pattern of gaps well, however many others there are.
AMPLE_ROWS = 100


def credible_slopes(Y: Array, X: Array, scales: Array) -> Array:
    """The covariates' slopes (k - 1, p), for subjects of the given `scales` (n, 1).

    With T the mean of a covariate's squared t over the columns, its slopes keep the share 1 - 1/T, if that is
    positive. A slope that is only noise thus adds little error, and a real one loses at most one standard error.
    """
    if X.shape[1] == 1:
        return np.zeros((0, Y.shape[1]))
    weighted, design = (Y - np.nanmean(Y, axis=0)) / scales, X / scales
    slopes, inverse = observed_slopes(
        weighted, design, np.r_[INTERCEPT_PRECISION, np.full(X.shape[1] - 1, SLOPE_PRECISION)]
    )
    variance = np.nansum((weighted - design @ slopes.T) ** 2, axis=0) / np.maximum(
        (~np.isnan(Y)).sum(0) - X.shape[1], 1
    )
    errors = variance[:, None] * inverse.diagonal(axis1=1, axis2=2)
    squares = np.mean(slopes**2 / np.where(errors > 0, errors, np.inf), axis=0)
    return (slopes * (1 - 1 / np.maximum(squares, 1)))[:, 1:].T


def covariate_fit(Y: Array, X: Array, scales: Array) -> Array:
    """Coefficients (k, p): the cohort's mean, weighted by the subjects' `scales` (n,), and the credible slopes."""
    slopes, weights = credible_slopes(Y, X, scales[:, None]), scales**-2.0
    return np.vstack([weights @ np.where(np.isnan(Y), 0, Y - X[:, 1:] @ slopes) / (weights @ ~np.isnan(Y)), slopes])


class Model:
    """A block in working units: rows divided by the subject's scale, columns by their residual SD."""

    def __init__(self, block: Block, kernel: Kernel | None = None) -> None:
        n = len(block.Y)
        self.block, self.missing = block, block.missing
        self.active: Array = np.asarray(self.missing.any(1))  # the rows that the chains hold
        if block.related:
            self.active = np.isin(block.related.units, block.related.units[self.active])
        self.kernel = kernel.on(block.axes) if kernel else Kernel(block.axes)
        self.scales = (np.ones(n) if block.scales is None else block.scales)[:, None]
        loadings = np.empty((n, 0)) if block.loadings is None else block.loadings
        self.X = np.c_[block.X, loadings] / self.scales
        self.wide = block.X.shape[1]
        self.prior = np.r_[INTERCEPT_PRECISION, np.full(self.wide - 1, SLOPE_PRECISION), np.ones(loadings.shape[1])]
        self.centre = np.nanmean(block.Y, axis=0)
        weighted = (block.Y - self.centre) / self.scales
        fitted, leverage = observed_fit(weighted, self.X, self.prior)
        df = np.sum(~self.missing * (1 - leverage), axis=0)
        # The second term keeps the SD positive where the design happens to fit the observed rows exactly.
        squares = np.nansum((weighted - fitted) ** 2, axis=0) + 1e-6 * np.nanmean(weighted**2, axis=0)
        self.spread = self._steady(np.sqrt(squares / np.maximum(df, 0.5)), df)
        self.Y, self.fitted = weighted / self.spread, fitted / self.spread

    def _steady(self, spread: Array, df: Array) -> Array:
        """Smooth the SDs over neighbours, as far as sampling noise can explain their differences.

        A raw SD jumps at the rim of every hole, and dividing by it would roughen a smooth map.
        """
        weights = df * np.ones((len(df), 1))
        for factor in self.kernel.factors:
            weights = weights * np.exp(-0.5 * (factor.lags / 1.5) ** 2)[factor.index]
        logs = np.log(spread)
        local = weights @ logs / weights.sum(1)
        noise = 0.5 / np.maximum(df, 1)
        real = max(np.mean((logs - local) ** 2 - noise), 0)
        keep = real / (real + noise)
        return np.exp(local + keep * (logs - local))

    def residuals(self, Y: Array, rows: Array) -> tuple[Array, float]:
        """Rows with the posterior's residual scatter of complete data Y, and its degrees of freedom."""
        X = np.r_[self.X[rows], np.diag(np.sqrt(self.prior))]
        padded = np.r_[Y, np.zeros((len(self.prior), Y.shape[1]))]
        basis = np.linalg.qr(X)[0]
        return padded - basis @ (basis.T @ padded), max(len(Y) - self.wide, 1)

    def sampler(self, target: Target, chains: int, settled: Array | None = None) -> Sampler:
        """Chains at the fitted values; `settled` (chains, cells) fixes what neighbours have drawn."""
        n, p = self.Y.shape
        k = self.X.shape[1]
        active, related = self.active, self.block.related
        Z = np.c_[self.X, np.where(self.missing, self.fitted, self.Y)]
        scatter = block_diag(np.diag(self.prior), target.psi(self.kernel)) + scatter_of(
            Z[~active], related and related.among(~active)
        )
        state = np.repeat(Z[None, active], chains, axis=0)
        free = self.missing
        if settled is not None and self.block.settled is not None:
            free = free & ~self.block.settled
            i, j = np.nonzero(self.missing & ~free)
            working = (settled - self.centre[j]) / (self.scales[i, 0] * self.spread[j])
            state[:, np.cumsum(active)[i] - 1, k + j] = working
        free = np.c_[np.zeros((n, k), bool), free][active]
        return Sampler(state, free, scatter, target.weight + p - 1 + n - self.wide, related and related.among(active))

    @property
    def _anchored(self) -> bool:
        """Whether the complete rows give a mean of their own, which is smooth across the rims of holes."""
        return np.count_nonzero(~self.active) > 2 * self.X.shape[1] + 2

    def _centres(self) -> Array:
        """What the incomplete rows of [X, Y] scatter around, under the prior and the complete rows alone."""
        return np.c_[self.X, self.fitted][self.active] * (not self._anchored)

    def start(self, sampler: Sampler, noise: Noise) -> None:
        """Start near the posterior, with its spread.

        Each column's own fit has a step wherever a subject's data end. Chains that start from it take dozens of sweeps
        to lose those steps, since the gaps and the mean confirm each other. So a small cohort's mean is solved for.
        """
        active, k = self.active, self.X.shape[1]
        spread = (sampler.power - self.Y.shape[1] + 1 - active.sum() + self.wide) ** -0.5
        centres = self._centres()
        if self._anchored or sampler.kind != Sweep.ROWS or active.sum() > AMPLE_ROWS:
            sampler.start(np.broadcast_to(centres, sampler.Z.shape), spread, noise)
            return
        centres[:, 0] = centres[:, self.wide : k] = 0
        centres[:, k:] = (
            centres[:, 1 : self.wide] @ credible_slopes(self.block.Y, self.block.X, self.scales) / self.spread
        )
        # The direction of the design about which the prior and the complete rows say least: nearly the intercept.
        design = (self.X[active] - centres[:, :k]) @ sampler.law.whitener[:k, :k].T
        directions, strengths, _ = np.linalg.svd(design, full_matrices=False)
        weights = directions[:, 0] * strengths[0]
        shared = sampler.shared_map(centres, weights, spread, noise)
        sampler.start(centres + weights[:, None] * shared[:, None], spread, noise)

    def ignore_spikes(self, sampler: Sampler) -> int:
        """Have the sampler draw the spikes as if they were gaps. Returns their number."""
        k, residuals, count = self.X.shape[1], sampler.Z[0] - self._centres(), 0
        observed = np.pad(~self.missing, ((0, 0), (k, 0)))
        spare, observed = observed.sum(0) - self.wide - 3, observed[self.active]
        for i in sampler.rows:
            found = spikes(sampler.conditional(i), residuals[i], observed[i] & (spare > 0))
            sampler.free[i, found] = True
            spare[found] -= 1
            count += len(found)
        return count

    def gaps(self, sampler: Sampler) -> Array:
        """The chains' values (chains, cells) in the block's own units."""
        i, j = np.nonzero(self.missing)
        values = sampler.Z[:, np.cumsum(self.active)[i] - 1, self.X.shape[1] + j]
        return values * (self.scales[i, 0] * self.spread[j]) + self.centre[j]
