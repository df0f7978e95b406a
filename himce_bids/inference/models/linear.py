"""A linear model at every location, fitted one subject at a time and pooled over imputations.

Only sums are kept, so memory grows with neither the subjects nor the imputations. The design is used through
an orthonormal basis, and a contrast is a matrix (q, k) on the design's own columns.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ...runtime.arrays import Array
from ..designs import Design, nuisance_of
from ..null_maps import NormalScores, Reader, chunks
from ..rubin import TINY, Moments, Pooled, PooledTest, combine, combine_test


@dataclass(frozen=True)
class Fit:
    """Least squares from sums: `scores` (k, v) = basis' Y and the residual `variance` (v,)."""

    scores: Array
    variance: Array


class Sums:
    """Adds up the rows of one completed dataset, and the overlap of each row with its `marks`."""

    def __init__(self, design: Design, rows: Iterable[Array] = (), marks: Sequence[Array] = ()) -> None:
        self.design, self.count = design, 0
        for i, row in enumerate(rows):
            self.add(row, marks[i] if marks else None)

    def add(self, row: Array, marks: Array | None = None) -> None:
        """The next subject's values."""
        if not self.count:
            self.origin = row.astype(float) * (self.design.constant is not None)
            self.scores, self.squares = np.zeros((self.design.k, len(row))), np.zeros(len(row))
            self.marked = np.zeros(len(row))
        centred = row - self.origin
        self.scores += self.design.basis[self.count, :, None] * centred
        self.squares += centred**2
        if marks is not None:
            self.marked[marks] += centred[marks]
        self.count += 1

    def fit(self, shift: Array | None = None, marks: "Marks | None" = None) -> Fit:
        """The fit, perhaps after adding `shift` (v,) to the marked cells."""
        scores, squares = self.scores, self.squares
        if shift is not None and marks is not None:
            scores = scores + shift * marks.scores
            squares = squares + 2 * shift * self.marked + shift**2 * marks.counts
        rest = squares - np.sum(scores**2, axis=0)
        if self.design.constant is not None:
            scores = scores + self.design.constant[:, None] * self.origin
        return Fit(scores, np.where(rest > 1e-13 * squares, rest, 0) / self.design.dof)


class Marks:
    """Each subject's marked locations, summed as a response would be."""

    def __init__(self, design: Design, marks: Sequence[Array], size: int) -> None:
        self.scores, self.counts = np.zeros((design.k, size)), np.zeros(size)
        for row, locations in zip(design.basis, marks, strict=True):
            self.scores[:, locations] += row[:, None]
            self.counts[locations] += 1


class PooledContrast:
    def __init__(self, design: Design, contrast: Array) -> None:
        self.weights, self.dof = contrast @ design.to_slopes, design.dof
        self.effects, self.variance = Moments(), np.zeros(1)

    def add(self, fit: Fit) -> None:
        self.effects.add((self.weights @ fit.scores).T)
        self.variance = self.variance + fit.variance

    def result(self, method: str, exact: Array) -> Pooled | PooledTest:
        """`exact` marks where nothing was imputed, so that rounding is not taken for disagreement."""
        m, effects = self.effects.count, self.effects.mean
        within = self.variance[:, None, None] / m * (self.weights @ self.weights.T)
        between = self.effects.covariance * ~exact[:, None, None]
        if len(self.weights) > 1:
            return combine_test(effects, within, between, m, self.dof, method)
        return combine(effects[:, 0], within[:, 0, 0], between[:, 0, 0], m, self.dof, method)


class LinearNull:
    """Least squares. With Q a basis of the design and R the null model's residual maker, a shuffle P scores Q' P R Y.

    So the shuffle and R act on the small Q, and all shuffles of a batch take one product with the data.
    """

    def __init__(self, read: Reader, size: int, design: Array, contrast: Array) -> None:
        self.read, self.size, self.n, self.q = read, size, len(design), len(contrast)
        self.nuisance = nuisance_of(design, contrast)
        basis, triangle = np.linalg.qr(design)
        tested, signs = np.linalg.qr(basis @ np.linalg.solve(triangle.T, contrast.T))
        self.basis = np.c_[tested * np.sign(signs.diagonal()), self.nuisance]
        self.scores = NormalScores(self.q, self.n - design.shape[1])
        self.totals, squares = np.empty(size), np.zeros(self.n)
        for at in chunks(self.n, size):
            Y = read(at).astype(float)
            self.totals[at] = np.sum((Y - self.nuisance @ (self.nuisance.T @ Y)) ** 2, axis=0)
            residuals = (Y - self.basis @ (self.basis.T @ Y)) ** 2
            constant = residuals.sum(0) <= 1e-24 * np.sum(Y**2, axis=0)
            self.totals[at[constant]] = np.inf
            squares += np.sum(residuals[:, ~constant] / residuals[:, ~constant].sum(0), axis=1)
        self._variances = squares / np.maximum(1 - np.sum(self.basis**2, axis=1), 1e-6)

    @property
    def variance_ratio(self) -> float:
        """The variance of the subjects who decide the test, over that of all. Permuting assumes that it is 1."""
        weights = np.sum(self.basis[:, : self.q] ** 2, axis=1) / self.q
        return float(weights @ self._variances / max(self._variances.mean(), TINY))

    def z(self, orders: Array, signs: Array) -> Array:
        weights = self.basis[orders] * signs[:, :, None]
        weights = (weights - self.nuisance @ (self.nuisance.T @ weights)).transpose(0, 2, 1).reshape(-1, self.n)
        z = np.empty((len(orders), self.size), np.float32)
        for at in chunks(self.n, self.size):
            scores = (weights @ self.read(at).astype(float)).reshape(len(orders), -1, len(at))
            z[:, at[0] : at[-1] + 1] = self.scores(scores[:, : self.q], self.totals[at] - np.sum(scores**2, axis=1))
        return z
