"""Read the completed datasets one subject at a time, and pool their fits."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..inference.designs import Design
from ..inference.models.available_cases import AvailableCases
from ..inference.models.linear import Marks, PooledContrast, Sums
from ..inference.models.mixed import PooledMixed, fit_mixed
from ..inference.null_maps import chunks
from ..runtime.arrays import Array
from ..runtime.events import Progress
from ..runtime.options import Resources
from ..runtime.parallel import cpu_count
from ..runtime.spill import Columns, Mapped
from ..runtime.threads import in_threads
from .analysis import GroupAnalysis
from .sensitivity import RimBias


@dataclass
class GroupFit:
    """Per contrast, the pooled fits at each location, at each ROI, and at each location under every shift.

    The variance of an ROI's mean is unknown, so ROIs are always fitted by least squares.
    """

    maps: list[PooledContrast | PooledMixed]
    rois: list[PooledContrast]
    roi_means: PooledContrast
    shifts: dict[float, list[PooledContrast | PooledMixed]]
    available: AvailableCases
    imputed_share: Array
    rims: list[RimBias]


class _Imputation(NamedTuple):
    """One completed dataset's sums: of its maps and its ROI means under the model, and of those means alone."""

    maps: Sums
    rois: Sums
    roi_means: Sums


class MixedFits:
    """`changing` lists the locations at which an effect or a variance differs between imputations."""

    def __init__(self, design: Design, size: int, changing: Array, budget: int, scratch: Path, threads: int) -> None:
        self.design, self.size, self.changing = design, size, changing
        self.budget, self.scratch, self.threads = budget, scratch, threads
        self._first: tuple[Array, ...] = ()

    def load(self, effects: Iterator[Array], variances: Iterator[Array]) -> None:
        """Take one imputation's rows."""
        needed = self.changing if self._first else np.arange(self.size)
        self.effects, self.variances = (
            Columns((row[needed] for row in rows), self.design.n, needed, float, self.budget, self.scratch / name)
            for name, rows in (("effects", effects), ("variances", variances))
        )

    def _fit(self, locations: Array, moved: Sequence[Array] = (), shift: Array | None = None) -> tuple[Array, ...]:
        def part(at: Array) -> tuple[Array, ...]:
            columns = locations[at]
            Y = self.effects(columns)
            if shift is not None:
                Y += shift[columns] * np.array([np.isin(columns, marks, kind="table") for marks in moved])
            fit = fit_mixed(Y, self.variances(columns), self.design.basis)
            return fit.slopes, fit.covariance, 1 / fit.weights.mean(0)

        parts = in_threads(part, chunks(self.design.n, len(locations)), self.threads)
        return tuple(map(np.concatenate, zip(*parts, strict=True)))

    def fit(self, moved: Sequence[Array] = (), shift: Array | None = None) -> tuple[Array, ...]:
        """The argument of `PooledMixed.add`, perhaps after adding `shift` (size,) at each subject's `moved` places."""
        if not self._first:
            self._first = self._fit(np.arange(self.size))
            if shift is None:
                return self._first
        whole = tuple(array.copy() for array in self._first)
        for array, part in zip(whole, self._fit(self.changing, moved, shift), strict=False):
            array[self.changing] = part
        return whole


def _mixed_fits(analysis: GroupAnalysis, design: Design, gaps: Array, scratch: Path, resources: Resources) -> MixedFits:
    variances, threads = analysis.sample.variances, cpu_count(resources)
    assert variances is not None
    changing = np.zeros(len(variances.locations), bool)
    changing[gaps] = True
    for terms in in_threads(variances.imputed, analysis.matrix.index, threads):
        changing[np.concatenate(terms)] = True
    return MixedFits(design, len(changing), np.flatnonzero(changing), 2 * resources.share, scratch, threads)


def _read_imputations(
    analysis: GroupAnalysis,
    found: dict[int, _Imputation],
    available: AvailableCases,
    marks: Sequence[Array],
    mixed: MixedFits | None,
    threads: int,
) -> None:
    """Add up the numbered imputations in one pass over the subjects. `mixed` takes the maps, if given."""
    sample, subjects, numbers = analysis.sample, list(analysis.matrix.index), range(min(found), max(found) + 1)

    def rows() -> Iterator[Array]:
        for i, copies in enumerate(sample.rows(numbers, subjects, threads)):
            if 0 in numbers:
                available.add(i, copies[0])
            for means, sums in zip(map(sample.roi_means, copies), found.values(), strict=True):
                sums.rois.add(means)
                sums.roi_means.add(means)
            yield copies

    if mixed and sample.variances:
        mixed.load((row for (row,) in rows()), (row for (row,) in sample.variances.rows(numbers, subjects, threads)))
    else:
        for i, copies in enumerate(rows()):
            marked = marks[i] if marks else None
            for row, sums in zip(copies, found.values(), strict=True):
                sums.maps.add(row, marked)


def fit(analysis: GroupAnalysis, scratch: Path, resources: Resources, progress: Progress) -> GroupFit:
    sample, options, subjects = analysis.sample, analysis.options, list(analysis.matrix.index)
    design, size, threads = Design(analysis.matrix.to_numpy()), len(sample.locations), cpu_count(resources)
    imputed = resources.spill(scratch).shelf(in_threads(sample.imputed, subjects, threads))
    gaps, moved = Mapped(partial(reduce, np.union1d), imputed), np.asarray(analysis.shifted, int)
    # In a difference, only the first session's imputed values move: moving both would cancel.
    marks = Mapped(lambda i: imputed[i][0][: size * moved[i]], range(len(subjects) * bool(options.shift)))
    marked = Marks(design, marks, size) if options.shift else None
    mean_design, available = Design(np.ones((len(subjects), 1))), AvailableCases(design, gaps, size)
    mixed = _mixed_fits(analysis, design, available.where, scratch, resources) if options.mixed_effects else None

    def pools(kind: Any = PooledMixed if mixed else PooledContrast) -> list[Any]:
        return [kind(design, contrast.matrix) for contrast in analysis.contrasts]

    fitted = GroupFit(
        pools(),
        pools(PooledContrast),
        PooledContrast(mean_design, np.ones((1, 1))),
        {shift: pools() for shift in options.shift},
        available,
        np.zeros(size),
        [RimBias(design, contrast.matrix, size) for contrast in analysis.contrasts],
    )
    for i, rims in enumerate(in_threads(sample.kept_rims, subjects, threads)):
        for rim, bias in product(rims, fitted.rims):
            bias.add(i, *rim)
    fitted.imputed_share[available.where] = 1 - available.counts / len(subjects)

    def pool(sums: Sums, rois: Sums, roi_means: Sums) -> None:
        spread = np.zeros(size)
        spread[available.where] = available.spread
        fits: list[tuple[list[Any], Any]] = [
            (fitted.maps, mixed.fit() if mixed else sums.fit()),
            (fitted.rois, rois.fit()),
            ([fitted.roi_means], roi_means.fit()),
        ]
        for shift, contrasts in fitted.shifts.items():
            fits.append((contrasts, mixed.fit(marks, shift * spread) if mixed else sums.fit(shift * spread, marked)))
        for contrasts, result in fits:
            for pooled in contrasts:
                pooled.add(result)

    # A pass takes as many imputations as the budget has room for: their sums, and the rows being read.
    each = 8 * (design.k + 4 + threads) * size
    m, step = sample.record.imputations, 1 if mixed else max(2 * resources.share // each, 1)
    with progress("Fitting imputations", m) as advance:
        for first in range(0, m, step):
            numbers = range(m)[first : first + step]
            found = {number: _Imputation(Sums(design), Sums(design), Sums(mean_design)) for number in numbers}
            _read_imputations(analysis, found, available, marks, mixed, threads)
            for number in numbers:
                pool(*found.pop(number))
                advance()
    return fitted
