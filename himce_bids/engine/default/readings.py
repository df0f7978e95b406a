"""Condition finished chains on spoiled values, as on measurements with an error.

By Matheron's rule, a draw z of a row's gaps becomes z + K (w - z[r] - e), where w are the readings at the cells r,
e is a fresh draw of their error, and K = C[:, r] inv(C[r, r] + cov(e)). The draws' spread is then the true error of
their mean for any K. So C may be the cheap covariance that all chains share, and only accuracy depends on it.
"""

import numpy as np
from scipy.linalg import cho_solve, toeplitz

from ..linalg import cholesky
from .kernels import Spatial
from .model import Model
from .noise import Noise
from .sampler import Sampler
from .target import Target


def _innovation(target: Target) -> float:
    """The SD of a cell given three more in a line, over its own SD: the unit of `Readings.noise`."""
    line = Spatial(np.arange(4.0)[:, None], 1.0)
    return float(np.linalg.inv(toeplitz(line.table(target.theta[: len(line.bounds)])))[0, 0] ** -0.5)


def condition_on_readings(model: Model, target: Target, sampler: Sampler, noise: Noise) -> None:
    readings, wanted, k = model.block.readings, model.block.wanted, model.X.shape[1]
    assert readings is not None
    rows, innovation = np.flatnonzero(model.active), _innovation(target)
    for at in sampler.rows:
        i, gap = rows[at], np.flatnonzero(sampler.free[at])
        own = readings.of_row(i)
        own = own.at(sampler.free[at, k + own.columns])
        if not len(own.columns) or not (wanted is None or wanted[gap - k].any()):
            continue
        read, unit = np.searchsorted(gap, k + own.columns), model.scales[i, 0] * model.spread[own.columns]
        draws, covariance = sampler.Z[:, at, gap], sampler.conditional(at).covariance(read)
        scale = draws[:, read].var(0).sum() / np.trace(covariance[:, read])  # this row's covariance over T0
        covariance *= scale
        spread, shared = np.sqrt(scale * sampler.law.covariance.diagonal()[k + own.columns]), own.dilution / unit
        # Dilution is uneven, and displaces a value towards its neighbours, so it errs even where the value is 0.
        alone = np.sqrt(shared**2 + (own.lost**2 + (own.noise * innovation) ** 2) * spread**2)
        values = (own.values - model.centre[own.columns]) / unit + alone * own.shocks[0] + shared * own.shocks[1]
        total = covariance[:, read] + np.diag(alone**2) + np.outer(shared, shared)
        errors = alone * noise.normal(len(read)) + shared * noise.normal(1)
        surprise = values - draws[:, read] - errors
        sampler.Z[:, at, gap] = draws + cho_solve((cholesky(total), True), surprise.T).T @ covariance
