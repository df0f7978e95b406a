"""Rows that depend on each other: a subject's visits, or a family's members.

Rows of one independent unit correlate at strength x shape[i, j]. The shape adds a share for each nested grouping that
both rows are in, and for one subject's visits a share that decays as exp(-|t_i - t_j| / range).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import optimize, sparse

from ..runtime.arrays import Array

# Keeps the correlation matrices well away from singular.
STRONGEST = 0.995
# Candidate ranges, in median times between two visits.
RANGES = 2.0 ** np.arange(-1, 4)
# A few numbers are estimated, for which so many pairs of rows, and columns, are plenty.
MOST_PAIRS, MOST_COLUMNS = 10_000, 500


class Units:
    """The rows of each independent unit. Block-diagonal matrices are sparse, so that time is linear in the units."""

    def __init__(self, labels: Array) -> None:
        _, self.index, sizes = np.unique(labels, return_inverse=True, return_counts=True)
        self.count, order, starts = len(sizes), np.argsort(self.index, kind="stable"), sizes.cumsum() - sizes
        self.by_size = [order[starts[sizes == size, None] + np.arange(size)] for size in np.unique(sizes)]
        self.sums = sparse.csr_array((np.ones(len(labels)), (self.index, np.arange(len(labels)))))

    def matrix(self, blocks: Callable[[Array], Array]) -> sparse.csr_array:
        """From a function of some equally large units' rows (units, size) to their blocks (units, size, size)."""
        cells = [np.broadcast_arrays(blocks(rows), rows[:, :, None], rows[:, None]) for rows in self.by_size]
        values, i, j = (np.concatenate(own, axis=None) for own in zip(*cells, strict=True))
        return sparse.csr_array((values, (i, j)), (len(self.index),) * 2)


def matrix_power(matrices: Array, power: float) -> Array:
    """Of symmetric matrices on the scale of correlations, leaving out their null spaces."""
    values, vectors = np.linalg.eigh(matrices)
    return vectors * (np.maximum(values, 1e-9) ** power * (values > 1e-9))[..., None, :] @ vectors.mT


@dataclass(frozen=True)
class Dependence:
    """`groups` (levels, n) numbers each row's groups, from its independent unit inwards. The last have `times` (n,)."""

    groups: Array
    times: Array | None = None
    shares: Array | None = None
    range: float = 1.0
    strength: float = 0.0

    @cached_property
    def units(self) -> Units:
        return Units(self.groups[0])

    def among(self, rows: Array) -> Self:
        return replace(self, groups=self.groups[:, rows], times=None if self.times is None else self.times[rows])

    def _parts(self, i: Array, j: Array, reach: float) -> Array:
        same = (self.groups[:, i] == self.groups[:, j]) * 1.0
        if self.times is not None:
            same = np.r_[same, same[-1:] * np.exp(-abs(self.times[i] - self.times[j]) / reach)]
        return np.moveaxis(same, 0, -1)

    def shape(self, rows: Array) -> Array:
        """The blocks (units, size, size) at full strength."""
        parts = self._parts(rows[..., None], rows[..., None, :], self.range)
        return parts[..., -1] if self.shares is None else parts @ self.shares

    def block(self, rows: Array) -> Array:
        return self.strength * self.shape(rows) + (1 - self.strength) * np.eye(rows.shape[-1])

    def correlation(self, power: float = 1) -> sparse.csr_array:
        return self.units.matrix(lambda rows: matrix_power(self.block(rows), power))

    def fitted(self, residuals: Array) -> Self:
        """By non-negative least squares on the variogram of pairs of rows of `residuals` (n, p), which may have
        gaps."""
        residuals = residuals[:, :: residuals.shape[1] // MOST_COLUMNS + 1]
        seen, values = np.isfinite(residuals), np.nan_to_num(residuals)
        values = values / np.maximum(np.sqrt(np.sum(values**2, axis=0) / np.maximum(seen.sum(0), 1)), 1e-300)
        i, j = sparse.triu(self.units.sums.T @ self.units.sums, 1).nonzero()
        i, j = (rows[:: len(i) // MOST_PAIRS + 1] for rows in (i, j))
        shared = seen[i] & seen[j]
        if not (used := shared.any(1) & values.any()).any():
            return replace(self, strength=0.0)
        i, j, shared, weights = i[used], j[used], shared[used], np.sqrt(shared[used].sum(1))
        # Unlike products, differences do not suffer if those who drop out are unlike those who stay.
        correlations = 1 - np.sum((values[i] - values[j]) ** 2, axis=1, where=shared) / (2 * weights**2)
        lags = np.ones(0) if self.times is None else abs(self.times[i] - self.times[j])
        fits: list[Any] = []
        for reach in np.median(lags[lags > 0]) * RANGES if lags.any() else [1.0]:
            parts = self._parts(i, j, reach) * weights[:, None]
            # A trifling ridge on the decay settles ties, as with two visits, for the lasting share.
            ridge = 1e-3 * np.linalg.norm(weights) * np.eye(parts.shape[1])[len(self.groups) :]
            fits.append((*optimize.nnls(np.r_[parts, ridge], np.r_[correlations * weights, [0] * len(ridge)]), reach))
        shares, _, reach = min(fits, key=lambda fit: fit[1])
        total = float(shares.sum())
        return replace(self, shares=shares / total if total else None, range=reach, strength=min(total, STRONGEST))
