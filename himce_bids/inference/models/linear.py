"""Least squares at every location. Only sums are kept, so memory does not grow with the subjects."""

from collections.abc import Sequence

import numpy as np

from ...runtime.arrays import Array
from ..designs import Design, nuisance_of
from ..null_maps import NormalScores, NullMaps, Reader, chunks
from ..rubin import TINY
from .interface import Estimates, Fit


class LinearModel:
    def __init__(self, design: Array, contrasts: Sequence[Array], size: int) -> None:
        self.matrix, self.design, self.contrasts, self.size = design, Design(design), contrasts, size
        self.weights = [contrast @ self.design.to_slopes for contrast in contrasts]
        self.dofs, self.footprint = [float(self.design.dof)] * len(contrasts), self.design.k + 4.0

    def start(self, imputation: int) -> Fit:
        return Sums(self)

    def null_maps(self, means: Reader, contrast: int) -> NullMaps:
        return LinearNull(means, self.size, self.matrix, self.contrasts[contrast])


class Sums:
    """The `scores` (k, v) of the rows on the design's basis, and their squares."""

    def __init__(self, model: LinearModel) -> None:
        self.model, self.design, self.count = model, model.design, 0
        self.scores, self.squares = np.zeros((self.design.k, model.size)), np.zeros(model.size)

    def add(self, row: Array) -> None:
        if not self.count:
            self.origin = row.astype(float) * (self.design.constant is not None)
        centred = row - self.origin
        self.scores += self.design.basis[self.count, :, None] * centred
        self.squares += centred**2
        self.count += 1

    def estimates(self) -> list[Estimates]:
        scores, squares = self.scores, self.squares
        rest = squares - np.sum(scores**2, axis=0)
        if self.design.constant is not None:
            scores = scores + self.design.constant[:, None] * self.origin
        variance = np.where(rest > 1e-13 * squares, rest, 0) / self.design.dof
        return [
            Estimates((own @ scores).T, variance[:, None, None] * (own @ own.T), variance) for own in self.model.weights
        ]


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
