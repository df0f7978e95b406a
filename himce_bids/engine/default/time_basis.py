"""Means that are smooth in time: at each place, every coefficient's time course lies in a given basis."""

import numpy as np
from scipy.interpolate import BSpline

from ...runtime.arrays import Array
from .model import Model
from .noise import Noise
from .sampler import Sampler
from .target import Target


def splines(times: Array, count: int) -> Array:
    """`count` B-splines (len(times), count), cubic where there are enough, with knots at quantiles."""
    degree = min(3, count - 1)
    knots = np.quantile(times, np.linspace(0, 1, count - degree + 1))
    return BSpline.design_matrix(times, np.pad(knots, degree, mode="edge"), degree).toarray()


def redraw_around_basis(model: Model, target: Target, free: Sampler, noise: Noise, sweeps: int) -> Sampler:
    """Draw the gaps again around each chain's own smooth mean.

    `free` has converged under an unrestricted mean. Each chain's coefficients are drawn by a wild bootstrap
    of its completed block and projected on the basis, which keeps their uncertainty in the imputations.
    """
    block, X, k = model.block, model.X[:, : model.wide], model.X.shape[1]
    assert block.basis is not None
    (n, p), active = model.Y.shape, model.active
    filled = np.repeat(model.Y[None], noise.chains, axis=0)
    filled[:, active] = free.Z[:, :, k:]
    solve = np.linalg.pinv(X)
    slopes = solve @ filled
    shaken = noise.normal(n)[:, :, None] * (filled - X @ slopes) * np.sqrt(n / max(n - model.wide, 1))
    slopes = (slopes + solve @ shaken) * model.spread
    slopes[:, 0] += model.centre
    place = np.unique(block.axes[0], axis=0, return_inverse=True)[1].ravel()
    for columns in (np.flatnonzero(place == number) for number in range(place.max() + 1)):
        basis = block.basis[columns]
        slopes[:, :, columns] = slopes[:, :, columns] @ (basis @ np.linalg.pinv(basis))
    slopes[:, 0] -= model.centre
    means = X @ (slopes / model.spread)

    complete = (model.Y - means.mean(0))[~active]
    scatter = target.psi(model.kernel) + complete.T @ complete
    fixed = Sampler((filled - means)[:, active], free.free[:, k:], scatter, target.weight + p - 1 + n)
    for _ in range(sweeps + 1):
        fixed.sweep(noise)
    free.Z[:, :, k:] = fixed.Z + means[:, active]
    return free
