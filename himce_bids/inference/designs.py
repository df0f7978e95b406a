"""Design matrices, and the spaces that they span."""

import numpy as np
from scipy import linalg

from ..runtime.arrays import Array


def outside_span(basis: Array, columns: Array) -> Array:
    """For each of `columns`, whether the columns of `basis` fail to reproduce it."""
    basis = basis / np.maximum(np.linalg.norm(basis, axis=0), 1e-300)
    rest = columns - basis @ np.linalg.lstsq(basis, columns, rcond=1e-10)[0]
    return np.linalg.norm(rest, axis=0) > 1e-6 * columns.std(0) * np.sqrt(len(columns)) + 1e-9 * abs(columns).max(0)


def nuisance_of(design: Array, contrast: Array) -> Array:
    """An orthonormal basis (n, k - q) of what the model still fits if the contrast is zero."""
    scale = np.linalg.norm(design, axis=0)
    return np.linalg.qr(design / scale @ linalg.null_space(contrast / scale))[0]


class Design:
    def __init__(self, matrix: Array) -> None:
        self.basis, triangle = np.linalg.qr(matrix)
        self.to_slopes = np.linalg.inv(triangle)
        self.n, self.k = matrix.shape
        self.dof = self.n - self.k
        constant = self.basis.sum(0)
        # Subtracting a constant first keeps sums of squares exact; it is harmless only with an intercept.
        self.constant = constant if np.isclose(constant @ constant, self.n) else None

    def residuals(self, Y: Array) -> Array:
        return Y - self.basis @ (self.basis.T @ Y)
