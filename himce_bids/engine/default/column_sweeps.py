"""Sweeps that work among the columns, in a time that is linear in the number of rows."""

import numpy as np
from scipy.linalg import blas

from ...runtime.arrays import Array
from ..block import Related, scatter_of
from ..linalg import cholesky, inverse_and_logdet, solve_roots
from .conditionals import Gaussian
from .noise import Noise

# Rows are multiplied this many at a time, which is enough for full speed.
BATCH = 128


def collapsed_sweep(Z: Array, free: Array, scatter: Array, power: float, noise: Noise, related: Related | None) -> None:
    """Draw each row's gaps from their multivariate t. It mixes best, but factorises once per row and chain.

    The update goes through R = inv(T0 + Z'Z), taking each row out and putting it back by rank-one steps.
    """
    R = np.array([inverse_and_logdet(scatter + scatter_of(z, related))[0] for z in Z])
    chains, _, columns = Z.shape
    flat, rows = R.reshape(chains, -1), np.flatnonzero(free.any(1))
    pair = np.empty((chains, 2, columns))
    for i, chi in zip(rows, noise.chi(power - free.sum(1)[rows]), strict=True):
        gap = np.flatnonzero(free[i])
        z, m = related.innovation(Z, i) if related else Z[:, i], len(gap)
        out = (R @ z[:, :, None])[:, :, 0]
        slack = 1 - np.einsum("cj,cj->c", out, z)
        out /= np.sqrt(slack)[:, None]  # R + out out' leaves the row out
        part = out[:, gap]
        # One factorisation of [[P, b], [b', 1 + z'Rz]] yields chol(P), inv(chol(P)) b and sqrt(c).
        border = np.append(gap, 0)
        bordered = flat.take(border[:, None] * columns + border, 1)
        wide = out[:, border]
        bordered += wide[:, :, None] * wide[:, None, :]
        bordered[:, m, :m] = bordered[:, :m, m] = part / np.sqrt(slack)[:, None]
        bordered[:, m, m] = 1 / slack
        root = np.linalg.cholesky(bordered)
        shocks = noise.normal(m + 1)
        shocks[:, m] = chi
        step = solve_roots(root, shocks)
        z[:, gap] += (step := step[:, :m] / step[:, m:])
        if related:
            Z[:, i, gap] += step * related.spread[i]
        back = (R @ z[:, :, None])[:, :, 0] + out * np.einsum("cj,cj->c", out, z)[:, None]
        pair[:, 0] = out
        pair[:, 1] = back / np.sqrt(1 + np.einsum("cj,cj->c", back, z))[:, None]
        for inverse, left, right in zip(R, pair * [[1], [-1]], pair, strict=True):
            blas.dgemm(1, left.T, right.T, 1, inverse.T, 0, 1, 1)


def _damped_roots(precisions: Array, mean: Array, power: float) -> tuple[float, list[Array]]:
    """A damping d for which 2 d mean - Q is positive definite for every chain's Q, and those matrices' factors."""
    damping = max(0.55 * (1 + np.sqrt(len(mean) / power)) ** 2, 1)  # the edge of the Marchenko-Pastur law, and a tenth
    while True:
        try:
            return damping, [cholesky(2 * damping * mean - precision) for precision in precisions]
        except np.linalg.LinAlgError:
            if damping > len(precisions):
                raise
            damping *= 1.25


def split_sweep(Z: Array, free: Array, scatter: Array, power: float, noise: Noise, related: Related | None) -> None:
    """Draw each chain's precision Q of the columns, under which rows are independent, and then move every row's gaps.

    The gaps m are not factorised under each Q, but once under the chains' mean M. With C = inv(M[m, m]), they move by
    -C (Q z + e)[m] / d, where e ~ N(0, 2 d M - Q). Such a matrix splitting keeps their law under Q exactly (Fox and
    Parker 2017), and forgets fast because Q is near M when rows are many.
    """
    chains, rows, columns = Z.shape
    precisions = noise.bartlett(columns, power)
    for c, z in enumerate(Z):
        half = blas.dtrsm(1, cholesky(scatter + scatter_of(z, related)), precisions[c], lower=1, trans_a=1)
        precisions[c] = half @ half.T
    mean = precisions.mean(0)
    damping, roots = _damped_roots(precisions, mean, power)
    law = Gaussian(inverse_and_logdet(mean)[0])
    pulls = precisions @ (law.covariance / damping)
    shakes = np.array([blas.dtrmm(1 / damping, root, law.covariance, lower=1, trans_a=1) for root in roots], law.dtype)
    for independent in related.independent_sets() if related else [np.arange(rows)]:
        independent = independent[free[independent].any(1)]
        for batch in (independent[first : first + BATCH] for first in range(0, len(independent), BATCH)):
            some = np.stack([related.innovation(Z, i) for i in batch], 1) if related else Z[:, batch]
            moves = some @ pulls + noise.normal(some[0].size, law.dtype).reshape(chains, -1, columns) @ shakes
            for at, i in enumerate(batch):
                conditional = law.given(free[i])
                Z[:, i, conditional.gap] -= conditional.surprise(moves[:, at]) * (related.spread[i] if related else 1)
