"""Steps that the paper's Gaussian chains share: conditioning, ridge means and their draws."""

import numpy as np
from scipy.linalg import lapack

from ...runtime.arrays import Array
from ..linalg import cholesky, inverse_and_logdet, inverse_root


def fill_gaps(
    Y: Array, missing: Array, mean: Array, sigma: Array, stabiliser: float, rng: np.random.Generator | None
) -> None:
    """Overwrite the gaps of Y with draws from N(mean, sigma + delta I) given each row's other cells.

    delta = stabiliser * trace(sigma) / p. Without `rng`, the gaps get their conditional means.
    """
    p = len(sigma)
    precision = inverse_and_logdet(sigma + stabiliser * np.trace(sigma) / p * np.eye(p))[0]
    pulls = np.where(missing, 0, Y - mean) @ precision
    for i in np.flatnonzero(missing.any(1)):
        gap = np.flatnonzero(missing[i])
        root = cholesky(precision.take(gap, 0).take(gap, 1))
        shift = -lapack.dtrtrs(root, pulls[i, gap], lower=1)[0]
        if rng is not None:
            shift += rng.standard_normal(len(gap))
        Y[i, gap] = mean[i, gap] + lapack.dtrtrs(root, shift, lower=1, trans=1)[0]


def ridge(X: Array, Y: Array, alpha: float | Array) -> tuple[Array, Array]:
    """B = V X'Y (k, p) and a square root (k, k) of V = inv(X'X + alpha I)."""
    root = inverse_root(X.T @ X + alpha * np.eye(X.shape[1])).T
    return root @ (root.T @ (X.T @ Y)), root


def matrix_normal(mean: Array, row_root: Array, sigma: Array, rng: np.random.Generator) -> Array:
    """A draw of mean + L_V Z L_sigma'."""
    return mean + row_root @ rng.standard_normal(mean.shape) @ cholesky(sigma).T


def inverse_wishart(df: float, scatter: Array, rng: np.random.Generator) -> Array:
    """A draw from IW(df, scatter) by Bartlett's decomposition."""
    p = len(scatter)
    bartlett = np.tril(rng.standard_normal((p, p)), -1) + np.diag(np.sqrt(rng.chisquare(df - np.arange(p))))
    half = lapack.dtrtrs(bartlett, cholesky(scatter).T, lower=1)[0]
    return half.T @ half


def screen(Y: Array, count: int) -> Array:
    """For each column, the `count` others (p, count) most correlated with it on available cases."""
    seen, values = (~np.isnan(Y)).astype(float), np.nan_to_num(Y)
    pairs = np.maximum(seen.T @ seen, 1)
    sums = values.T @ seen
    spread = np.maximum((values**2).T @ seen - sums**2 / pairs, 1e-12)
    strength = abs(values.T @ values - sums * sums.T / pairs) / np.sqrt(spread * spread.T) * (pairs > 2)
    np.fill_diagonal(strength, -1)
    return np.argsort(-strength, axis=1, kind="stable")[:, : min(count, Y.shape[1] - 1)]


def regression_draws(
    design: Array, y: Array, penalty: Array, df: float, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Bayesian ridge regressions of y (c, n) on design (c, n, k), with `penalty` (k,) or (c, k).

    Returns the estimates (c, k), posterior draws of them (c, k) and of the residual SD (c, 1).
    """
    transposed = design.transpose(0, 2, 1)
    gram = transposed @ design + penalty[..., None] * np.eye(design.shape[2])
    shocks = np.linalg.cholesky(gram) @ rng.standard_normal((*gram.shape[:2], 1))
    solved = np.linalg.solve(gram, np.concatenate([transposed @ y[:, :, None], shocks], axis=2))
    squares = np.sum((y - (design @ solved[:, :, :1])[:, :, 0]) ** 2, axis=1)
    sigma = np.sqrt(squares / rng.chisquare(max(df, 1), len(y)))[:, None]
    return solved[:, :, 0], solved[:, :, 0] + sigma * solved[:, :, 1], sigma
