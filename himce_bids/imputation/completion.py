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
from .calibration.spread import LEVEL, Calibration, Cells, learn_calibration, learn_shared, learn_tails, subject_shifts
from .cohort_draws import CohortDraws
from .patches import Patch
from .subject_profiles import Profile, deviations

# Bounds the memory of calibration at 24 MB of draws; its precision is set by the subjects, not the cells.
MOST_CELLS = 150_000
# The usual number for cross-validation.
FOLDS = 5
# The greatest extent, in steps, of a zone, which holds most of a hole.
ZONE = 45
# A map has few large holes, so its real ones fare some points better or worse than the borrowed ones. Too
# narrow is the worse fault, so calibration aims this much above the nominal level there.
MARGIN = 0.01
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


def _traits(subjects: Profile, Y: Array) -> Array:
    """The columns' part (3, p) of `Cells.traits`."""
    residuals = deviations(Y, subjects.scales)
    spread = np.maximum(np.sqrt(np.nanmean(residuals**2, axis=0)), 1e-9 * subjects.spread)
    lightness = np.maximum(np.nanmean(abs(residuals), axis=0) / spread / 0.8, 0.1)  # 1 for a normal law
    return np.array(
        [
            np.clip(np.log(spread / subjects.spread), -2, 1),
            np.clip(np.log(lightness) + 0.15, -0.8, 0),
            np.isfinite(Y).mean(0) - 0.7,
        ]
    )


class Completion:
    """A cohort whose patches are all drawn."""

    def __init__(self, cohort_draws: CohortDraws) -> None:
        self.cohort_draws, self.plan = cohort_draws, cohort_draws.plan
        self.n = len(self.plan.X)
        self._columns: dict[tuple[int, int], tuple[Array, Array]] = {}

    def _cells(self, patch: Patch, run: int, i: Array, j: Array, depth: Array, draws: Array) -> Cells:
        """Rows i and core columns j, as calibration sees them."""
        traits, fit = np.zeros((4, len(i))), np.zeros(len(i))
        if self.plan.settings.calibrated and len(i):
            subjects = self.cohort_draws.profiles[run]
            if (patch.index, run) not in self._columns:
                Y = self.cohort_draws.support.forward(self.cohort_draws.values(patch.core, run))
                self._columns[patch.index, run] = covariate_fit(Y, self.plan.X, subjects.scales), _traits(subjects, Y)
            coefficients, columns = self._columns[patch.index, run]
            fit = (self.plan.X[i] * coefficients.T[j]).sum(1)
            if self.plan.whole_map:  # only that holds the evidence to use them
                traits = np.vstack([subjects.roughness[i], columns[:, j]])
        absent = self.cohort_draws.relations[run][1]
        return Cells(i, np.where(absent.absent[i], -depth, depth) if absent else depth, traits, draws, fit)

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
                parts.append((*vars(cells).values(), truth, np.full(len(i), run), patch.core[j]))
        if not sum(len(part[0]) for part in parts):
            return None
        return Withheld(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))

    def _groups(self, piece: Array) -> Array:
        """Number the withheld cells by their subject and their column's piece."""
        assert self.withheld is not None
        return np.unique(piece[self.withheld.column] * self.n + self.withheld.subject, return_inverse=True)[1]

    @cached_property
    def clusters(self) -> Array:
        """For each withheld cell, roughly which borrowed hole it is in."""
        return self._groups(self.plan.pieces(np.zeros_like(self.plan.regions), ZONE))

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
        learned = learn_calibration(
            cells, cells.truth, self.clusters[use], self.n, LEVEL + MARGIN * self.plan.whole_map
        )
        if not self.plan.whole_map or not use.any():
            return learned
        learned = learn_shared(learned, cells, cells.truth, self.parcels[use])
        return learn_tails(learned, cells, cells.truth, 0.5 + MARGIN)

    @cached_property
    def calibration(self) -> Calibration | None:
        if not self.plan.settings.calibrated or self.withheld is None:
            return None
        return self._learn(np.ones(len(self.clusters), bool))

    def cross_fitted(self) -> Array:
        """The withheld cells' draws, each under a calibration that saw nothing of that cell's hole."""
        assert self.withheld is not None
        draws = self.withheld.draws.copy()
        if self.calibration is not None:
            rng = self.plan.settings.random(Purpose.FOLDS)
            fold = rng.permutation(self.clusters.max() + 1)[self.clusters] % FOLDS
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
