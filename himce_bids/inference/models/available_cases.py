"""The analysis without imputation, for comparison."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from ...runtime.arrays import Array
from ..designs import Design
from ..thresholds import one_sided


class AvailableCases:
    """The fit of each location with `gaps` on the subjects that have it, for comparison."""

    def __init__(self, design: Design, gaps: Sequence[Array], size: int) -> None:
        self.design, self.gaps = design, gaps
        lacking = np.zeros(size)
        for locations in gaps:
            lacking[locations] += 1
        self.where = np.flatnonzero(lacking)
        self.counts = design.n - lacking[self.where]
        self.gram = np.tile(np.eye(design.k), (len(self.where), 1, 1))
        for basis, locations in zip(design.basis, gaps, strict=True):
            self.gram[np.searchsorted(self.where, locations)] -= np.outer(basis, basis)
        self.scores, self.totals = np.zeros((len(self.where), design.k)), np.zeros((2, len(self.where)))

    def add(self, i: int, row: Array) -> None:
        """Add up subject i's observed cells."""
        basis, at, values = (
            self.design.basis[i],
            np.searchsorted(self.where, self.gaps[i]),
            row[self.where].astype(float),
        )
        values[at] = 0
        self.scores += values[:, None] * basis
        self.totals += values, values**2

    @property
    def spread(self) -> Array:
        """The SD of the observed values."""
        counts = np.maximum(self.counts, 2)
        return np.sqrt(np.maximum(self.totals[1] - self.totals[0] ** 2 / counts, 0) / (counts - 1))

    def unknown(self, contrast: Array) -> Array:
        """The locations at which the observed subjects say nothing of a contrast, as when they lack a whole level."""
        values, vectors = np.linalg.eigh(self.gram)
        weights = np.linalg.qr((contrast @ self.design.to_slopes).T)[0].T
        return self.where[np.sum((weights @ vectors) ** 2 * (values < 1e-9)[:, None], axis=(1, 2)) > 1e-9]

    def test(self, contrast: Array, tail: int) -> tuple[Array, Array]:
        """p, and the first row's variance; NaN where too few subjects are left."""
        weights, dof = contrast @ self.design.to_slopes, self.counts - self.design.k
        solvable = (dof > 0) & (np.linalg.eigvalsh(self.gram)[:, 0] > 1e-8)
        inverse = np.linalg.inv(np.where(solvable[:, None, None], self.gram, np.eye(self.design.k)))
        slopes = (inverse @ self.scores[:, :, None])[:, :, 0]
        variance = (self.totals[1] - np.sum(slopes * self.scores, axis=1)) / np.maximum(dof, 1)
        variance = np.where(solvable & (variance > 0), variance, np.nan)
        effects, shape = slopes @ weights.T, weights @ inverse @ weights.T
        F = np.sum(effects * np.linalg.solve(shape, effects[:, :, None])[:, :, 0], axis=1) / (len(weights) * variance)
        return one_sided(
            special.fdtrc(len(weights), dof, F), effects[:, 0], tail * (len(weights) == 1)
        ), variance * shape[:, 0, 0]
