"""From raw draws to finished ones: calibration, its validation, and the way back to the data's units."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import chain, pairwise

import numpy as np

from ..cohort.settings import Purpose
from ..engine.default.model import covariate_fit
from ..runtime.arrays import Array
from ..runtime.spill import IN_MEMORY, Shelf, Spill
from ..spaces.geometry import distinct
from .calibration.spread import Calibration, Cells, learn_calibration, learn_shared, subject_shifts
from .cohort_draws import CohortDraws
from .patches import Patch

# Bounds the memory of calibration at 24 MB of draws; its precision is set by the subjects, not the cells.
MOST_CELLS = 150_000
# The usual number for cross-validation.
FOLDS = 5
# Cells of a patch: their rows, columns and draws (m, cells). And the same for one subject, without the rows.
Piece = tuple[Array, Array, Array]
Drawn = tuple[Array, Array]


@dataclass(frozen=True)
class Withheld(Cells):
    """Observed cells that a rehearsal hid, with their draws and true values on the working scale."""

    truth: Array
    run: Array
    column: Array

    def __getitem__(self, cells: Array) -> "Withheld":
        return Withheld(*(getattr(self, field.name)[..., cells] for field in fields(self)))


class Completion:
    """A cohort whose patches are all drawn."""

    def __init__(self, cohort_draws: CohortDraws) -> None:
        self.cohort_draws, self.plan = cohort_draws, cohort_draws.plan
        self.n = len(self.plan.X)
        self._fits: dict[tuple[int, int], Array] = {}

    def _cells(self, patch: Patch, run: int, i: Array, j: Array, depth: Array, draws: Array) -> Cells:
        """Rows i and core columns j, as calibration sees them."""
        fit = np.zeros(len(i))
        if self.plan.settings.calibrated and len(i):
            if (patch.index, run) not in self._fits:
                Y = self.cohort_draws.support.forward(self.cohort_draws.values(patch.core, run))
                self._fits[patch.index, run] = covariate_fit(Y, self.plan.X, self.cohort_draws.scales[run])
            fit = (self.plan.X[i] * self._fits[patch.index, run].T[j]).sum(1)
        absent = self.cohort_draws.relations[run][1]
        return Cells(i, np.where(absent.absent[i], -depth, depth) if absent else depth, draws, fit)

    @cached_property
    def withheld(self) -> Withheld | None:
        """The rehearsals' borrowed cells on the working scale; a random sample if there are very many."""
        cohort_draws, plan, parts = self.cohort_draws, self.plan, []
        total = np.sum(plan.withheld * plan.drawn)
        rng = plan.settings.random(Purpose.CALIBRATION)
        for patch in cohort_draws.finished():
            for run in np.flatnonzero(plan.drawn[patch.index])[1:].tolist():
                given, depth = cohort_draws.values(patch.core, 0), plan.runs[run].depth(patch.core)
                i, j = np.nonzero(depth)
                keep = ~np.isnan(given[i, j]) & (rng.random(len(i)) * total < MOST_CELLS)
                keep &= ~plan.runs[run].in_rim(patch.core)[i, j]
                i, j = i[keep], j[keep]
                truth = cohort_draws.support.forward_cells(given, np.where(depth > 0, np.nan, given))[i, j]
                draws = cohort_draws.checkpoints.draws(patch.index, run)[:, keep].astype(float)
                cells = self._cells(patch, run, i, j, depth[i, j], draws)
                parts.append(
                    (cells.subject, cells.depth, cells.draws, cells.fit, truth, np.full(len(i), run), patch.core[j])
                )
        if not sum(len(part[0]) for part in parts):
            return None
        return Withheld(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))

    @cached_property
    def parcels(self) -> Array:
        """For each withheld cell, which ROI-sized part of which subject's hole it is in."""
        cells = self.withheld
        assert cells is not None
        return np.unique(self.cohort_draws.regions_of(cells.subject, cells.column, cells.run), return_inverse=True)[1]

    def _shifts(self, chains: int) -> Array:
        return subject_shifts(chains, self.n, self.plan.settings.random(Purpose.SUBJECT_EFFECTS))

    @cached_property
    def shifts(self) -> Array:
        return self._shifts(self.plan.chains[0])

    def _learn(self, use: Array) -> Calibration:
        assert self.withheld is not None
        cells = self.withheld[use := use & (self.withheld.depth > 0)]
        return learn_shared(learn_calibration(cells, cells.truth), cells, cells.truth, self.parcels[use])

    @cached_property
    def calibration(self) -> Calibration | None:
        if not self.plan.settings.calibrated or self.withheld is None:
            return None
        return self._learn(np.ones(len(self.withheld.truth), bool))

    def cross_fitted(self) -> Array:
        """The withheld cells' draws, each under a calibration that saw nothing of that cell's subject."""
        assert self.withheld is not None
        draws = self.withheld.draws.copy()
        if self.calibration is not None:
            rng = self.plan.settings.random(Purpose.FOLDS)
            subjects, index = np.unique(self.withheld.subject, return_inverse=True)
            fold = rng.permutation(len(subjects))[index] % FOLDS
            for number in np.unique(fold):
                cells = self.withheld[fold == number]
                draws[:, fold == number] = self._learn(fold != number).apply(cells, self._shifts(len(draws)))
        return draws

    def _drawn(self, patch: Patch, subjects: Array) -> tuple[Array, Cells]:
        """The core columns and cells that the subjects get from a patch."""
        depth = self.plan.holes.depth(patch.core)
        i, j = np.nonzero(depth)
        use = (
            np.isin(i, subjects, kind="table")
            & self.plan.targets[patch.core[j]]
            & ~self.plan.holes.in_rim(patch.core)[i, j]
        )
        i, j = i[use], j[use]
        # Contiguous in memory, a cell's draws round alike whichever subjects are asked for.
        draws = np.asfortranarray(self.cohort_draws.checkpoints.draws(patch.index, 0)[:, use], dtype=float)
        return j, self._cells(patch, 0, i, j, depth[i, j], draws)

    def means(self, patch: Patch) -> tuple[Array, Array, Array]:
        """Rows, core columns and the mean draws on the working scale."""
        j, cells = self._drawn(patch, np.arange(self.n))
        return cells.subject, j, cells.draws.mean(0) if self.calibration is None else self.calibration.mean(cells)

    def _finish(self, patch: Patch, subjects: Array) -> Piece:
        cohort_draws, (j, cells) = self.cohort_draws, self._drawn(patch, subjects)
        draws = cells.draws if self.calibration is None else self.calibration.apply(cells, self.shifts)
        draws = cohort_draws.back(draws[: self.plan.settings.m], patch.core, j, cohort_draws.values(patch.core, 0))
        return cells.subject, patch.core[j], draws.astype(cohort_draws.dtype)

    def cells(self, subjects: Array) -> Iterator[Piece]:
        """Rows, columns and finished draws (m, cells) of the given subjects, patch by patch."""
        return (self._finish(patch, subjects) for patch in self.cohort_draws.finished())

    def failed_columns(self) -> Array:
        """A mask of the columns whose patch failed numerically."""
        return np.isin(
            self.plan.owner, [patch.index for patch in self.plan.patches if self.cohort_draws.failed(patch.index)]
        )

    def _batches(self, subjects: Sequence[int], budget: float) -> list[Sequence[int]]:
        """Runs of subjects whose draws fit in the budget together."""
        cell = self.plan.settings.m * np.dtype(self.cohort_draws.dtype).itemsize + 16
        numbers = np.cumsum([cell * len(self.plan.holes.rows[i]) for i in subjects]) // budget
        return [subjects[a:b] for a, b in pairwise(np.flatnonzero(np.diff(numbers, prepend=-1, append=-2)).tolist())]

    def _gather(self, subjects: Sequence[int], pieces: Iterable[Piece], drawn: Array) -> Iterator[tuple[int, Drawn]]:
        found = {}
        for i in subjects:
            hole = distinct(self.plan.holes.rows[i], without=self.plan.holes.rims[i])
            found[i] = hole[drawn[hole]], np.empty((self.plan.settings.m, drawn[hole].sum()), self.cohort_draws.dtype)
        for rows, columns, draws in pieces:
            for first, last in pairwise(np.flatnonzero(np.diff(rows, prepend=-1, append=-2))):
                gaps, values = found[rows[first]]
                values[:, np.searchsorted(gaps, columns[first:last])] = draws[:, first:last]
        return ((i, found.pop(i)) for i in subjects)

    def by_subject(self, subjects: Sequence[int], spill: Spill = IN_MEMORY) -> Iterator[tuple[int, Drawn]]:
        """Each subject, in ascending order, with its imputed columns and their draws (m, columns).

        Every patch is finished once. Where the draws outgrow the budget, they wait on disk, cut by batch of subjects.
        """
        subjects, drawn = sorted(subjects), self.plan.targets & ~self.failed_columns()
        batches = self._batches(subjects, spill.budget if spill.folder else np.inf)
        pieces = self.cells(np.array(subjects, int))
        if len(batches) < 2:
            return self._gather(subjects, pieces if subjects else (), drawn)
        shelf: Shelf[Piece] = Spill(0, spill.folder).shelf()
        for rows, columns, draws in pieces:
            for first, last in pairwise(np.searchsorted(rows, [*(batch[0] for batch in batches), self.n])):
                shelf.append((rows[first:last], columns[first:last], draws[:, first:last]))
        return chain.from_iterable(
            self._gather(batch, (shelf[at] for at in range(number, len(shelf), len(batches))), drawn)
            for number, batch in enumerate(batches)
        )
