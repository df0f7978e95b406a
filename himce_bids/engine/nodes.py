"""Whole missing nodes of connectomes.

A subject's residual matrix R is taken as matrix normal, with one covariance between nodes for its rows and its columns.
So the edges of missing nodes are W R, by a regression W between nodes that all partners share. The errors of that
prediction go together in ways that this law does not capture. They are therefore measured: other subjects, the donors,
are made to lack the same nodes, and a draw adds a random sum of their errors.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..runtime.arrays import Array
from .block import INTERCEPT_PRECISION, SLOPE_PRECISION, observed_slopes

# So many subjects give the covariance between nodes, and so many of those are donors. More add time, and little else.
LEARNERS, DONORS = 200, 60
# Candidate ridges, as shares of each node's variance.
RIDGES = 0.3 ** np.arange(5)
# A subject's errors are measured under a covariance that has not seen its fold.
FOLDS = 10
# Rounds of expectation-maximisation for the covariates' slopes.
ROUNDS = 3


def cover(gaps: Array, ends: Array) -> Array:
    """A mask of few nodes that hold all `gaps` among the edges: those without any other edge, and then the most
    affected."""
    count = ends.max() + 1
    nodes = np.bincount(ends[:, ~gaps].ravel(), minlength=count) == 0
    rest = ends[:, gaps & ~nodes[ends].any(0)]
    while rest.size:
        nodes[np.bincount(rest.ravel()).argmax()] = True
        rest = rest[:, ~nodes[rest].any(0)]
    return nodes


class NodeModel:
    """Z (n, edges) has NaN in its gaps, and is overwritten by the residuals of X. The edges have the `ends` (2, edges),
    and the rows independent `units`."""

    def __init__(self, Z: Array, ends: Array, X: Array, units: Array, rng: np.random.Generator) -> None:
        self.Z, self.ends, self.X, self.p = Z, ends, X, int(ends.max()) + 1
        self.prior = np.r_[INTERCEPT_PRECISION, np.full(X.shape[1] - 1, SLOPE_PRECISION)]
        self.slopes, counts = np.empty((X.shape[1], Z.shape[1]), Z.dtype), np.zeros(len(Z), int)
        for at in self._chunks():
            centre = np.nanmean(Z[:, at], axis=0)
            self.slopes[:, at] = observed_slopes(Z[:, at] - centre, X, self.prior)[0].T
            self.slopes[0, at] += centre
            Z[:, at] -= X @ self.slopes[:, at]
            counts += np.isnan(Z[:, at]).sum(1)
        self.lacking = np.array(
            [
                cover(np.isnan(row), ends) if count else np.zeros(self.p, bool)
                for row, count in zip(Z, counts, strict=True)
            ]
        )
        self.learners = np.lexsort((rng.random(len(Z)), counts))[: min(LEARNERS, np.count_nonzero(counts < Z.shape[1]))]
        self.fold = np.unique(units, return_inverse=True)[1] % FOLDS
        *self.others, self.precision = self._precisions()
        # Subjects who lack an edge still tell of its mean and slopes, through their other edges.
        solver = np.linalg.solve(X.T @ X + np.diag(self.prior), X.T).astype(Z.dtype)
        for _ in range(ROUNDS):
            change = np.zeros_like(self.slopes)
            for i in range(len(Z)):
                change += np.outer(solver[:, i], self.filled(i) if counts[i] else Z[i])
            self.slopes += change
            for at in self._chunks():
                Z[:, at] -= X @ change[:, at]

    def _chunks(self) -> Iterator[slice]:
        step = 2**21 // len(self.Z) + 1
        return (slice(start, start + step) for start in range(0, self.Z.shape[1], step))

    def square(self, edges: Array) -> Array:
        matrix = np.zeros((self.p, self.p), np.float32)
        matrix[*self.ends] = matrix[*self.ends[::-1]] = np.nan_to_num(edges)
        return matrix

    def _precisions(self) -> list[Array]:
        """Without each fold, and with all, under the ridge with which each node of the folds is best predicted."""
        products, counts = np.zeros((2, FOLDS + 1, self.p, self.p))
        for i in self.learners:
            residual, seen = self.square(self.Z[i]), self.square(np.isfinite(self.Z[i]))
            products[self.fold[i]] += residual @ residual
            counts[self.fold[i]] += seen @ seen
        candidates, errors = [], np.zeros(len(RIDGES))
        for product, count in zip(products, counts, strict=True):
            values, vectors = np.linalg.eigh((products.sum(0) - product) / np.maximum(counts.sum(0) - count, 1))
            covariance = vectors * np.maximum(values, 0) @ vectors.T  # gaps can leave it indefinite
            variances = covariance.diagonal() + 1e-6 * covariance.diagonal().mean() + 1e-30
            candidates.append([np.linalg.inv(covariance + np.diag(ridge * variances)) for ridge in RIDGES])
            errors += [np.sum(own @ product * own / own.diagonal()[:, None] ** 2) for own in candidates[-1]]
        return [own[errors.argmin()] for own in candidates]

    def predict(self, matrices: Array, lacking: Array, fold: int | None = None) -> Array:
        """The rows (..., lacking nodes, p) of residual matrices (..., p, p), from their other nodes alone."""
        precision = self.precision if fold is None else self.others[fold]
        weights = -np.linalg.solve(precision[lacking][:, lacking], precision[lacking]) * ~lacking
        others = (precision + precision[:, lacking] @ weights) * np.outer(~lacking, ~lacking)
        # The law has a diagonal, which the data lack; it is predicted as well.
        diagonal = -np.einsum("...kb,kb->...b", matrices, others.astype("f4")) / np.where(lacking, 1, others.diagonal())
        rows = weights.astype("f4") @ matrices + weights * diagonal[..., None, :]
        rows[..., lacking] = rows @ weights.T
        return rows

    def edges_of(self, i: int, rows: Array) -> Array:
        """Subject i's gaps (..., gaps), from its lacking nodes' rows (..., nodes, p)."""
        lacking, (first, second) = self.lacking[i], self.ends[:, np.isnan(self.Z[i])]
        node, partner = np.where(lacking[first], [first, second], [second, first])
        return rows[..., np.cumsum(lacking)[node] - 1, partner]

    def filled(self, i: int) -> Array:
        row = np.array(self.Z[i])
        if self.lacking[i].any():
            row[np.isnan(row)] = self.edges_of(i, self.predict(self.square(row), self.lacking[i]))
        return row

    def innovations(self, i: int, matrix: Array) -> Array:
        """Each node's errors, were it the only one missing."""
        precision = self.others[self.fold[i]].astype("f4")
        return precision @ matrix / precision.diagonal()[:, None]

    def scale(self, i: int, matrix: Array) -> float:
        """The size of a subject's errors."""
        known = np.flatnonzero(~self.lacking[i])
        return (
            float(np.sqrt(np.mean(self.innovations(i, matrix)[known][:, known] ** 2)))
            if len(known) > self.p / 2
            else np.nan
        )

    @cached_property
    def donors(self) -> tuple[Array, Array, Array]:
        """Their filled matrices, the masks of their observed edges, and their scales."""
        chosen = self.learners[:DONORS]
        matrices = np.array([self.square(self.filled(i)) for i in chosen])
        scales = np.array(list(map(self.scale, chosen, matrices))) + 1e-30
        scales = np.nan_to_num(scales, nan=np.nanmean(scales) if np.isfinite(scales).any() else 1)
        return matrices, np.array([self.square(np.isfinite(self.Z[i])) > 0 for i in chosen]), scales

    def errors(self, lacking: Array) -> Array:
        """(lacking nodes, donors, p), such that standard normal weights give the error of a subject of scale 1."""
        matrices, seen, scales = self.donors
        errors, folds = matrices[:, lacking], self.fold[self.learners[:DONORS]]
        for fold in np.unique(folds):
            errors[folds == fold] -= self.predict(matrices[folds == fold], lacking, fold)
        errors = errors * seen[:, lacking] / scales[:, None, None]
        unbiased = len(self.X) / max(len(self.X) - self.X.shape[1], 1)
        return (errors * np.sqrt(unbiased / np.maximum(seen[:, lacking].sum(0), 1))).swapaxes(0, 1)

    def uncertainty(self, i: int) -> Array:
        """(lacking nodes, k): how errors in the slopes of each node's edges reach subject i."""
        grams = [self.X[has].T @ self.X[has] + np.diag(self.prior) for has in ~self.lacking[:, self.lacking[i]].T]
        return self.X[i] @ np.linalg.cholesky(np.linalg.inv(grams))
