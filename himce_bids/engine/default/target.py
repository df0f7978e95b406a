"""The prior's centre and weight, chosen by marginal likelihood."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from ...runtime.arrays import Array
from ..linalg import inverse_and_logdet
from .kernels import Kernel

# Bounds of the search. Columns are standardised, so the scale is near 1. A weight of 3 is the least with a finite
# variance, and 5,000 is as good as certainty.
LOG_SCALE = (-4.0, 4.0)
WEIGHT = (3.0, 5000.0)
# The search stops at this relative gain. In real cohorts, four times as much gave up to 2% more error.
TOLERANCE = 5e-5


@dataclass(frozen=True)
class Target:
    """Sigma ~ IW(weight + p - 1, weight * scale * K(theta))."""

    theta: Array
    kernel: Kernel
    scale: float = 1.0
    weight: float = 30.0

    def psi(self, kernel: Kernel) -> Array:
        return self.weight * self.scale * kernel.matrix(self.theta)


def negative_log_evidence(x: Array, kernel: Kernel, residuals: Array, df: float) -> tuple[float, Array]:
    """Minus the matrix-t log density per cell, and its gradient, at x = (theta, log scale, log weight).

    With a = weight + p - 1 and S the scatter of `residuals`, on `df` degrees of freedom, the log density
    is lgamma_p((a + df)/2) - lgamma_p(a/2) + a/2 logdet(Psi) - (a + df)/2 logdet(Psi + S).
    """
    rows, p = residuals.shape
    weight, size = np.exp(x[-1]), np.exp(x[-1] + x[-2])
    psi = size * kernel.matrix(x[:-2])
    precision, logdet = inverse_and_logdet(psi)
    whitened = residuals @ precision
    inverse, gain = inverse_and_logdet(np.eye(rows) + whitened @ residuals.T)
    total = weight + p - 1 + df
    halves = (weight + np.arange(p)) / 2
    value = (special.gammaln(halves + df / 2) - special.gammaln(halves)).sum()
    value -= df / 2 * logdet + total / 2 * gain
    slope = whitened.T @ (total / 2 * inverse @ whitened)
    slope -= df / 2 * precision
    by_size = np.vdot(slope, psi)
    by_weight = weight / 2 * ((special.digamma(halves + df / 2) - special.digamma(halves)).sum() - gain)
    gradient = np.r_[size * kernel.gradient(x[:-2], slope), by_size, by_size + by_weight]
    return -value / (df * p), -gradient / (df * p)


def most_weight(p: int, parameters: int, df: float) -> float:
    """How many subjects a target can stand for, when it and the p SDs were fitted to `df` of them.

    It knows more than the sample only as far as each fitted number pools several covariances. With a few
    columns it merely copies the sample, which the marginal likelihood would reward with near certainty.
    """
    pooled = p * (p + 1) / 2 / (p + parameters)
    return float(np.clip(df * (pooled - 1) / 2, *WEIGHT))


def fit_target(start: Target, kernel: Kernel, residuals: Array, df: float, iterations: int) -> Target:
    """Maximise the marginal likelihood of complete, standardised residuals (rows, p)."""
    if len(residuals) > residuals.shape[1]:
        residuals = np.asarray(np.linalg.qr(residuals, mode="r"))  # the same scatter in fewer rows
    weights = np.log([WEIGHT[0], most_weight(residuals.shape[1], len(kernel.bounds), df)])
    found = optimize.minimize(
        negative_log_evidence,
        np.r_[start.theta, np.log(start.scale), np.clip(np.log(start.weight), *weights)],
        args=(kernel, residuals, df),
        jac=True,
        method="L-BFGS-B",
        bounds=[*kernel.bounds, LOG_SCALE, tuple(weights)],
        options={"maxiter": iterations, "maxfun": 2 * iterations, "ftol": TOLERANCE},
    ).x
    return Target(found[:-2], start.kernel, float(np.exp(found[-2])), float(np.exp(found[-1])))
