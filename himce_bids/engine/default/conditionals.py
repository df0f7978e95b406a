"""The Gaussian law of a row's gaps, given its other cells.

Real rows lack either a few columns of a patch or most of them. So the law is factorised on whichever side is smaller:
the precision of the gaps, or the covariance of the observed cells. All chains and sweeps share that work.
"""

from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.linalg import blas, lapack

from ...runtime.arrays import Array
from ..linalg import cholesky, inverse_root

# Whitened rows are held in single precision, which is over twice as fast, while no column's variance is more than this
# multiple of its variance given the others. Rounding then stays under a hundredth of the draws' SD.
SINGLE_PRECISION_UP_TO = 1e7


class Gaussian:
    """A covariance S = L L' (p, p). Rows z are whitened to u = z inv(L)'."""

    def __init__(self, covariance: Array) -> None:
        self.covariance, self.root = covariance, cholesky(covariance)
        self.whitener = lapack.dtrtri(self.root, lower=1)[0]
        lower = lapack.dlauum(self.whitener, lower=1)[0]
        self.precision = np.ascontiguousarray(lower + np.tril(lower, -1).T)
        inflation = (covariance.diagonal() * self.precision.diagonal()).max()
        self.dtype = np.float32 if inflation < SINGLE_PRECISION_UP_TO else np.float64

    @cached_property
    def to_white(self) -> Array:
        return np.ascontiguousarray(self.whitener.T, self.dtype)

    @cached_property
    def from_white(self) -> Array:
        return np.ascontiguousarray(self.root, self.dtype)

    def whiten(self, rows: Array) -> Array:
        return (rows.reshape(-1, rows.shape[-1]).astype(self.dtype) @ self.to_white).reshape(rows.shape)

    def colour(self, white: Array) -> Array:
        return (white.reshape(-1, white.shape[-1]) @ self.from_white.T).reshape(white.shape)

    def given(self, free: Array) -> "Conditional":
        """The law of the cells in a mask (p,), given the others."""
        return (ByGaps if 2 * np.count_nonzero(free) <= len(free) else ByObserved)(self, free)


class Conditional(Protocol):
    gap: Array
    # Orthonormal rows that span the whitened directions in which the gaps can move, or else all the others.
    spans_gaps: bool

    @property
    def basis(self) -> Array: ...

    def surprise(self, rows: Array) -> Array:
        """How far the gaps (..., m) of rows (..., p) lie from their conditional mean."""

    def covariance(self, some: Array) -> Array:
        """The rows (len(some), m) of the gaps' conditional covariance."""

    def observed_precision_times(self, row: Array) -> Array:
        """P row, where P (p, p) is the precision of the observed cells alone, and 0 at the gaps."""

    def observed_precision_diagonal(self) -> Array: ...


def _lower_times(lower: Array, matrix: Array) -> Array:
    """lower @ matrix in the type of the matrix, which is overwritten."""
    multiply = blas.strmm if matrix.dtype == np.float32 else blas.dtrmm
    return multiply(1, lower, matrix.T, side=1, lower=1, trans_a=1, overwrite_b=1).T


class ByGaps:
    """With gaps m and precision Q, `root` is inv(chol(Q[m, m]))."""

    spans_gaps = True

    def __init__(self, law: Gaussian, free: Array) -> None:
        self.law, self.gap = law, np.flatnonzero(free)
        self.root = inverse_root(law.precision.take(self.gap, 0).take(self.gap, 1))

    @cached_property
    def basis(self) -> Array:
        return _lower_times(self.root, self.law.to_white.take(self.gap, 0))

    def surprise(self, rows: Array) -> Array:
        return rows @ self.law.precision.take(self.gap, 0).T @ self.root.T @ self.root

    def covariance(self, some: Array) -> Array:
        return self.root[:, some].T @ self.root

    def observed_precision_times(self, row: Array) -> Array:
        kriged = row.copy()
        kriged[self.gap] -= self.surprise(row)
        return self.law.precision @ kriged

    def observed_precision_diagonal(self) -> Array:
        removed = _lower_times(self.root, self.law.precision.take(self.gap, 0))
        return self.law.precision.diagonal() - np.einsum("mj,mj->j", removed, removed)


class ByObserved:
    """With observed cells o and covariance S, `root` is inv(chol(S[o, o]))."""

    spans_gaps = False

    def __init__(self, law: Gaussian, free: Array) -> None:
        self.law, self.gap, self.seen = law, np.flatnonzero(free), np.flatnonzero(~free)
        self.root = np.zeros((0, 0))
        if len(self.seen):
            self.root = inverse_root(law.covariance.take(self.seen, 0).take(self.seen, 1))

    @cached_property
    def basis(self) -> Array:
        rows = self.law.from_white.take(self.seen, 0)
        return _lower_times(self.root, rows) if len(rows) else rows

    def surprise(self, rows: Array) -> Array:
        weights = rows[..., self.seen] @ self.root.T @ self.root
        return (rows - weights @ self.law.covariance.take(self.seen, 0))[..., self.gap]

    def covariance(self, some: Array) -> Array:
        return self.surprise(self.law.covariance[self.gap[some]])

    def _spread(self, values: Array) -> Array:
        whole = np.zeros(len(self.law.covariance))
        whole[self.seen] = values
        return whole

    def observed_precision_times(self, row: Array) -> Array:
        return self._spread(self.root @ row[self.seen] @ self.root)

    def observed_precision_diagonal(self) -> Array:
        return self._spread(np.einsum("ij,ij->j", self.root, self.root))
