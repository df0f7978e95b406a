"""Thin LAPACK calls for positive-definite matrices; the checked wrappers cost more than the work here."""

import numpy as np
from scipy.linalg import lapack

from ..runtime.arrays import Array


def cholesky(matrix: Array) -> Array:
    """Lower factor L with L L' = matrix."""
    root, status = lapack.dpotrf(matrix.T, lower=1, clean=1)
    if status:
        raise np.linalg.LinAlgError("a covariance matrix is not positive definite")
    return root


def inverse_root(matrix: Array) -> Array:
    """inv(L) for L L' = matrix."""
    return lapack.dtrtri(cholesky(matrix), lower=1, overwrite_c=1)[0]


def inverse_and_logdet(matrix: Array) -> tuple[Array, float]:
    root = inverse_root(matrix)
    return root.T @ root, -2 * float(np.log(root.diagonal()).sum())


def solve_roots(roots: Array, vectors: Array) -> Array:
    """inv(L') v for each lower factor L (c, m, m) and vector v (c, m)."""
    solve = lapack.dtrtrs
    return np.array([solve(root.T, vector)[0] for root, vector in zip(roots, vectors, strict=True)])
