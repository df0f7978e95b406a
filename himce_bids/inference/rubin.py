"""Rubin's rules for one parameter, and the D1 test for several."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ..runtime.arrays import Array
from ..runtime.errors import DataError, UsageError
from ..runtime.frames import as_number, as_numbers

DF_METHODS = ("barnard-rubin", "classical")
TINY = 1e-300


@dataclass(frozen=True)
class Pooled:
    """Pooled results, each with the shape of one imputation's estimates. `p` is two-sided."""

    effect: Array
    variance: Array
    t: Array
    z: Array
    p: Array
    dof: Array
    fmi: Array


@dataclass(frozen=True)
class PooledTest:
    """The D1 test: `F` on `dof1` and `dof` degrees of freedom. `z` has the same upper tail as F."""

    F: Array
    z: Array
    p: Array
    dof1: int
    dof: Array
    fmi: Array


def blanked(result: Pooled | PooledTest, where: Array) -> Pooled | PooledTest:
    """Without a result at some places."""
    arrays = {name: np.array(values, float) for name, values in vars(result).items() if name != "dof1"}
    for values in arrays.values():
        values[where] = np.nan
    return replace(result, **arrays)  # type: ignore[arg-type]


class Moments:
    """The running mean and covariance of vectors (..., q), so that memory does not grow with m."""

    def __init__(self) -> None:
        self.count = 0
        self.mean: Array = np.zeros(1)
        self._products: Array = np.zeros(1)

    def add(self, values: Array) -> None:
        self.count += 1
        change = values - self.mean
        self.mean = self.mean + change / self.count
        self._products = self._products + change[..., :, None] * (values - self.mean)[..., None, :]

    @property
    def covariance(self) -> Array:
        return self._products / (self.count - 1)


def _check(m: int, dof: ArrayLike, method: str) -> None:
    if m < 2:
        raise DataError(f"Pooling needs at least 2 imputations, not {m}.")
    if not isinstance(method, str) or method not in DF_METHODS:
        raise UsageError(f"Unknown df method {method!r}; choose from {', '.join(DF_METHODS)}.")
    if np.any(np.asarray(dof) <= 0):
        raise UsageError("The complete-data degrees of freedom must be positive.")


def combine(effect: Array, within: Array, between: Array, m: int, dof: ArrayLike, method: str) -> Pooled:
    """T = U + (1 + 1/m) B, with Barnard and Rubin's (1999) or Rubin's (1987) degrees of freedom.

    Where the imputations agree exactly nothing was missing, so the complete-data test is kept.
    """
    _check(m, dof, method)
    complete = np.asarray(dof, dtype=float)
    with np.errstate(divide="ignore", invalid="ignore"):
        total = within + (1 + 1 / m) * between
        share = (1 + 1 / m) * between / total
        df = (m - 1) / share**2
        if method == "barnard-rubin":
            floored = np.maximum(share, 1e-4)  # as in R mice
            observed = np.where(np.isinf(complete), np.inf, complete * (1 - 2 / (complete + 3)) * (1 - floored))
            df = 1 / (floored**2 / (m - 1) + 1 / observed)
        df = np.where(between == 0, complete, df)
        t = effect / np.sqrt(np.where(total > 0, total, np.nan))
        tail = special.stdtr(df, -abs(t))
        fmi = np.where(between == 0, 0, share + (1 - share) * 2 / (df + 3))
    return Pooled(effect, total, t, -np.sign(t) * special.ndtri(np.maximum(tail, TINY)), 2 * tail, df, fmi)


def combine_test(effects: Array, within: Array, between: Array, m: int, dof: float, method: str) -> PooledTest:
    """D1 (Li, Raghunathan and Rubin 1991) for effects (..., q), with Reiter's (2007) small-sample df.

    Reiter's formula needs q (m - 1) > 4 and a complete-data df above 4 (1 + a). Elsewhere the large-sample
    df is combined with the observed-data df in Barnard and Rubin's way.
    """
    _check(m, dof, method)
    q = effects.shape[-1]
    usable = np.asarray(np.isfinite(within).all((-2, -1)) & (np.diagonal(within, axis1=-2, axis2=-1) > 0).all(-1))
    inverse = np.linalg.inv(np.where(usable[..., None, None], within, np.eye(q)))
    r = np.where(usable, (1 + 1 / m) * np.sum(inverse * between, axis=(-2, -1)) / q, np.nan)
    F = np.einsum("...i,...ij,...j", effects, inverse, effects) / (q * (1 + r))
    t = q * (m - 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        df = 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2 if t > 4 else t * (1 + 1 / q) * (1 + 1 / r) ** 2 / 2
        if method == "barnard-rubin" and np.isfinite(dof):
            star = dof * (dof + 1) / (dof + 3)
            df = 1 / (1 / df + (1 + r) / star)
            if t > 4:
                a = r * t / (t - 2)
                c1, c2 = star - 2 * (1 + a), star - 4 * (1 + a)
                terms = (
                    c1 / ((1 + a) ** 2 * c2)
                    + 8 * c1 / ((1 + a) * c2**2)
                    + 4 / ((1 + a) * c2)
                    + 4 / (c2 * c1)
                    + 16 * c1 / c2**3
                    + 8 / c2**2
                )
                df = np.where(c2 > 0, 4 + 1 / (1 / c2 + a**2 * terms / (t - 4)), df)
        df = np.where(r == 0, dof, df)
        p = np.where(np.isinf(df), special.chdtrc(q, q * F), special.fdtrc(q, df, F))
    return PooledTest(F, -special.ndtri(np.clip(p, TINY, 1 - 1e-16)), p, q, df, r / (1 + r))


def _moments(estimates: Array) -> Moments:
    moments = Moments()
    for estimate in estimates:
        moments.add(estimate)
    return moments


def pool(
    estimates: ArrayLike, variances: ArrayLike, *, dof: ArrayLike = np.inf, df_method: str = "barnard-rubin"
) -> Pooled:
    """Pool estimates (m, ...) and their squared standard errors (m, ...) by Rubin's rules.

    `dof` is the residual degrees of freedom of one complete-data analysis. Leave it infinite only for
    large samples. `df_method` is `barnard-rubin` or `classical`. A missing or masked value gives NaN.

    References
    ----------
    Barnard J, Rubin DB (1999). Small-sample degrees of freedom with multiple imputation. Biometrika 86(4).

    Examples
    --------
    >>> pooled = pool([0.4, 0.5, 0.6], [0.04, 0.04, 0.04], dof=30)
    >>> round(float(pooled.effect), 2), round(float(pooled.variance), 4)  # 0.04 + (1 + 1/3) * 0.01
    (0.5, 0.0533)
    """
    estimates, variances = as_numbers(estimates, "estimates"), as_numbers(variances, "variances")
    dof = as_numbers(dof, "dof")
    if not estimates.ndim or estimates.shape != variances.shape:
        raise DataError(f"estimates and variances must both be (m, ...); got {estimates.shape} and {variances.shape}.")
    if np.any(variances < 0):
        raise DataError("variances has negative values; were estimates and variances swapped?")
    _check(len(estimates), dof, df_method)
    moments = _moments(estimates[..., None])
    return combine(
        moments.mean[..., 0], variances.mean(0), moments.covariance[..., 0, 0], moments.count, dof, df_method
    )


def pool_test(
    estimates: ArrayLike, covariances: ArrayLike, *, dof: float = np.inf, df_method: str = "barnard-rubin"
) -> PooledTest:
    """Test that q parameters are all zero, from estimates (m, ..., q) and covariances (m, ..., q, q).

    References
    ----------
    Li KH, Raghunathan TE, Rubin DB (1991). Large-sample significance levels from multiply imputed data using
    moment-based statistics and an F reference distribution. JASA 86(416).

    Examples
    --------
    >>> round(float(pool_test([[3, 1]] * 5, [np.eye(2)] * 5).F), 6)  # imputations that agree: (9 + 1) / 2
    5.0
    """
    estimates, covariances = as_numbers(estimates, "estimates"), as_numbers(covariances, "covariances")
    dof = as_number(as_numbers(dof, "dof")[()], "dof")
    if estimates.ndim < 2 or covariances.shape != (*estimates.shape, estimates.shape[-1]):
        raise DataError(
            f"estimates must be (m, ..., q) and covariances (m, ..., q, q); got {estimates.shape} "
            f"and {covariances.shape}."
        )
    _check(len(estimates), dof, df_method)
    moments = _moments(estimates)
    return combine_test(moments.mean, covariances.mean(0), moments.covariance, moments.count, dof, df_method)
