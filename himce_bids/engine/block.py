"""What every method receives and returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..runtime.arrays import Array

# A spread this small, relative to the values, is rounding and not variation.
CONSTANT = 1e-12


@dataclass(frozen=True)
class Readings:
    """Spoiled values at some of a block's gaps, which say something of them. Each array lists those cells.

    Attributes
    ----------
    rows, columns : where the cells are, in row-major order.
    lost : the share of signal by which a value may be wrong; `dilution` is that error in Y's units, with its sign.
    noise : the SD of further noise, in SDs of a sound value's prediction from deeper ones.
    shocks : (2, cells) standard normal numbers with which a rehearsal spoils sound values, alone and together; else 0.
    """

    rows: Array
    columns: Array
    values: Array
    lost: Array
    dilution: Array
    noise: Array
    shocks: Array

    def at(self, cells: Array | slice) -> "Readings":
        return Readings(*(array[..., cells] for array in vars(self).values()))

    def of_row(self, row: int) -> "Readings":
        return self.at(slice(*np.searchsorted(self.rows, [row, row + 1])))

    def select(self, keep: Array) -> "Readings":
        """Those in the columns that a boolean mask keeps, with the columns numbered anew."""
        kept = self.at(keep[self.columns])
        return replace(kept, columns=(np.cumsum(keep) - 1)[kept.columns])


class Related:
    """The sparse `correlation` (n, n) between rows and its inverse. It is zero between different `units` (n,).

    A row's innovation is what the others do not predict of it, with unit variance. Z' precision Z depends on a row
    only through its innovation, so a sweep treats that as it would an independent row.
    """

    def __init__(self, units: Array, correlation: sparse.csr_array, precision: sparse.csr_array) -> None:
        self.units, self.correlation, self.precision = units, correlation, precision
        self.spread = precision.diagonal() ** -0.5

    def among(self, rows: Array) -> "Related":
        """For a mask of whole units."""
        return Related(self.units[rows], self.correlation[rows][:, rows], self.precision[rows][:, rows])

    def innovation(self, Z: Array, row: Any) -> Array:
        """(chains, columns) for Z (chains, rows, columns)."""
        cells = slice(*self.precision.indptr[row : row + 2])
        return self.precision.data[cells] * self.spread[row] @ Z[:, self.precision.indices[cells]]

    def independent_sets(self) -> list[Array]:
        """All rows, in sets that hold at most one of each unit."""
        order = np.argsort(self.units, kind="stable")
        rank = np.arange(len(order)) - np.searchsorted(self.units[order], self.units[order])
        return [order[rank == own] for own in range(rank.max(initial=-1) + 1)]


def scatter_of(rows: Array, related: Related | None) -> Array:
    return rows.T @ (related.precision @ rows if related else rows)


@dataclass(frozen=True)
class Block:
    """A subject-by-column block.

    Attributes
    ----------
    Y : (n, p), NaN where missing.
    X : (n, k) design of full rank, intercept included.
    axes : per factor of a separable kernel, the columns' coordinates (p, d) or unordered labels (p,).
    scales : (n,) relative noise level of each subject.
    loadings : (n, q) scores of a table's other blocks, whose coefficients have a unit prior, unlike those of X.
    basis : (p, b) temporal basis functions that span the mean at each place of the first axis.
    settled : (p,) columns whose gaps a neighbouring block has already drawn.
    settled_draws : (chains, cells) those draws, in row-major order of the gaps.
    screen : whether spikes among the observed cells are ignored as predictors.
    wanted : (p,) the columns whose draws are used, if not all; the others' may be left unfinished.
    related : how the rows depend on each other, if they do.
    guess : the hyperparameters of a neighbouring block, from which the search for these starts.
    """

    Y: Array
    X: Array
    axes: tuple[Array, ...] = ()
    scales: Array | None = None
    loadings: Array | None = None
    basis: Array | None = None
    settled: Array | None = None
    settled_draws: Array | None = None
    screen: bool = False
    readings: Readings | None = None
    wanted: Array | None = None
    related: Related | None = None
    guess: Sequence[float] | None = None

    @property
    def missing(self) -> Array:
        return np.isnan(self.Y)

    def varying(self) -> Array:
        """Which columns have observed values that differ."""
        high, low = np.nanmax(self.Y, axis=0), np.nanmin(self.Y, axis=0)
        return high - low > CONSTANT * np.maximum(abs(high), abs(low))

    def without(self, rows: Array) -> "Block":
        """The block of the rows outside a mask."""
        keep, readings, settled = ~rows, self.readings, self.settled_draws
        if readings:
            readings = replace(kept := readings.at(keep[readings.rows]), rows=(np.cumsum(keep) - 1)[kept.rows])
        if settled is not None and self.settled is not None:
            settled = settled[:, keep[np.nonzero(self.missing & self.settled)[0]]]
        scales, loadings = (None if own is None else own[keep] for own in (self.scales, self.loadings))
        return replace(
            self,
            Y=self.Y[keep],
            X=self.X[keep],
            scales=scales,
            loadings=loadings,
            readings=readings,
            settled_draws=settled,
        )

    def select(self, keep: Array) -> "Block":
        """The block of the columns that a boolean mask keeps."""
        basis = None if self.basis is None else self.basis[keep]
        block = replace(self, Y=self.Y[:, keep], axes=tuple(axis[keep] for axis in self.axes), basis=basis)
        if self.wanted is not None:
            block = replace(block, wanted=self.wanted[keep])
        if self.readings is not None:
            block = replace(block, readings=self.readings.select(keep))
        if self.settled is None or self.settled_draws is None:
            return block
        kept = keep[np.nonzero(self.missing & self.settled)[1]]
        return replace(block, settled=self.settled[keep], settled_draws=self.settled_draws[:, kept])


@dataclass(frozen=True)
class Draws:
    """Values (chains, cells) for a block's gaps in row-major order, and what the method decided."""

    values: Array
    info: dict[str, Any] = field(default_factory=dict)


def standardise(Y: Array) -> tuple[Array, Array, Array]:
    """Columns with observed mean 0 and SD 1, with the means and SDs that undo it."""
    centre, spread = np.nanmean(Y, axis=0), np.nanstd(Y, axis=0, ddof=1)
    return (Y - centre) / spread, centre, spread


def design(covariates: Array | None, n: int) -> Array:
    """An intercept and an orthogonal basis of the covariates, without constant or collinear ones.

    Columns have mean square 1, unless that would put a rare level or an outlier beyond 2.5: such a
    subject would inherit the whole width of the slope's prior wherever it has a gap.
    """
    basis = np.ones((n, 1))
    for column in () if covariates is None else covariates.T:
        rest = column - column.mean()
        floor = max(1e-7 * rest.std(), CONSTANT * abs(column).max())
        rest = rest - basis @ (basis.T @ rest / np.sum(basis**2, axis=0))
        if rest.std() > floor:
            basis = np.c_[basis, rest / max(rest.std(), abs(rest).max() / 2.5)]
    return basis


def _products(X: Array) -> Array:
    return (X[:, :, None] * X[:, None, :]).reshape(len(X), -1)


def observed_slopes(Y: Array, X: Array, prior: Array) -> tuple[Array, Array]:
    """Ridge fit of each column on its observed rows: coefficients (p, k) and their unscaled covariances (p, k, k).

    `prior` (k,) holds the prior precisions of the coefficients.
    """
    seen, k = ~np.isnan(Y), X.shape[1]
    inverse = np.linalg.inv((seen.T @ _products(X)).reshape(-1, k, k) + np.diag(prior))
    return (inverse @ (np.where(seen, Y, 0).T @ X)[:, :, None])[:, :, 0], inverse


def observed_fit(Y: Array, X: Array, prior: Array) -> tuple[Array, Array]:
    """The fitted values (n, p) and leverages (n, p) of `observed_slopes`."""
    slopes, inverse = observed_slopes(Y, X, prior)
    return X @ slopes.T, _products(X) @ inverse.reshape(len(inverse), -1).T


# Prior precisions of the coefficients. Shrinking a tested slope would bias its pooled test, so slopes lose
# only 1/(4n); a flat prior would give wild draws where, say, a whole site lacks a voxel.
INTERCEPT_PRECISION, SLOPE_PRECISION = 1e-4, 0.25
