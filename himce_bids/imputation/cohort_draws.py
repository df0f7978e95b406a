"""Impute a whole cohort, patch by patch, together with its rehearsals."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..cohort.settings import Purpose
from ..engine.block import Block, Readings, Related, observed_fit
from ..runtime.arrays import Array
from ..runtime.checkpoints import Checkpoints
from ..runtime.parallel import Mapper
from .absent_rows import AbsentRows
from .blocks import components, prior_variance
from .patches import Patch
from .plan import Plan
from .scales import subject_scales
from .tasks import Task, run_task

# Enough for all patches of a thousand subjects. Beyond it they are looked up again.
KEPT_LAYOUT_BYTES = 2**26
# Column numbers -> the cohort's values there (n, len(columns)), NaN where missing.
Reader = Callable[[Array], Array]


class CohortDraws:
    """A plan, the values that it needs, and the draws made so far."""

    def __init__(self, plan: Plan, read: Reader, checkpoints: Checkpoints, dtype: Any = np.float64) -> None:
        self.plan, self.read, self.checkpoints, self.dtype = plan, read, checkpoints, dtype
        self.support, self._room = plan.settings.support, KEPT_LAYOUT_BYTES
        self._blocks, self._variances = dict[tuple[int, int], tuple[Array, Array]](), dict[int, float]()
        self._layouts: dict[tuple[int, int], Array] = {}

    def values(self, columns: Array, run: int) -> Array:
        """The values that a run may see."""
        return np.where(self.plan.runs[run].depth(columns) > 0, np.nan, self.read(columns).astype(float))

    def back(self, draws: Array, core: Array, j: Array, seen: Array) -> Array:
        """Draws (m, cells) at the places j of a core, in the units of its `seen` values and within their bounds."""
        return np.clip(self.support.back(draws, j, seen), *self.plan.bounds[:, core[j]])

    @cached_property
    def scales(self) -> list[Array]:
        """The subjects' levels of noise (n,), in each run."""
        plan = self.plan
        samples = (self.support.forward(self.values(plan.sample, run)) for run in range(len(plan.runs)))
        return [subject_scales(Y, plan.X, plan.is_map) for Y in samples]

    def _of_block(self, number: int, run: int) -> tuple[Array, Array]:
        """A table's block has scales of its own, and the other blocks as its loadings."""
        plan, X = self.plan, self.plan.X
        assert plan.blocks is not None
        if (number, run) not in self._blocks:
            others = plan.sample[plan.blocks[plan.sample] != number]
            own = np.flatnonzero(plan.blocks == number)
            Y, rest = (
                self.support.forward(self.values(columns[:: len(columns) // 1000 + 1], run))
                for columns in (own, others)
            )
            scores = components(rest, X)
            if number not in self._variances:
                self._variances[number] = prior_variance(Y, X, scores)
            loadings = scores[:, : None if self._variances[number] else 0] * self._variances[number] ** 0.5
            self._blocks[number, run] = subject_scales(Y, X, False), loadings
        return self._blocks[number, run]

    def _relations(self, run: int) -> tuple[Related | None, AbsentRows | None]:
        plan = self.plan
        if plan.dependence is None:
            return None, None
        Y, beside = (self.support.forward(self.values(columns, run)) for columns in (plan.sample, plan.beside_sample))
        Y, beside = (
            (own - np.nanmean(own, axis=0)) / np.maximum(np.nanstd(own, axis=0), 1e-300) for own in (Y, beside)
        )
        residuals, steps = (
            own - observed_fit(own, plan.X, np.full(plan.X.shape[1], 1e-6))[0] for own in (Y, Y - beside)
        )
        dependence, present = plan.dependence.fitted(residuals), np.isfinite(Y).any(1)
        # A session that only some came to has a mean of its own, which generalised least squares corrects.
        whitener = dependence.among(present).correlation(-0.5)
        rest = np.linalg.lstsq(whitener @ plan.X[present], whitener @ np.nan_to_num(residuals[present]))[0]
        dependence = dependence.fitted(residuals - plan.X @ rest)
        # A gap's neighbours leave only fine detail to be learned from other rows, and that is less alike between them.
        fine = min(dependence, plan.dependence.fitted(steps), key=lambda own: own.strength).among(present)
        related = Related(fine.groups[0], fine.correlation(), fine.correlation(-1)) if fine.strength else None
        seed = plan.settings.sequence(Purpose.ABSENT_ROWS, run)
        return related, None if present.all() else AbsentRows.of(residuals, plan.X, dependence, plan.chains[run], seed)

    @cached_property
    def relations(self) -> list[tuple[Related | None, AbsentRows | None]]:
        """For each run, how the rows with data depend on each other, and how the others are drawn."""
        return list(map(self._relations, range(len(self.plan.runs))))

    def failed(self, index: int) -> bool:
        return "failed" in self.checkpoints.info(index)

    def _earlier(self, patch: Patch) -> list[Patch]:
        """The patches of earlier waves that have drawn some of this one's columns, those with the most first."""
        counts = Counter(self.plan.owner[patch.halo].tolist()).most_common()
        others = (self.plan.patches[index] for index, _ in counts if index >= 0)
        return [other for other in others if other.wave < patch.wave and not self.failed(other.index)]

    def _settled(self, patch: Patch, earlier: list[Patch], run: int, missing: Array) -> tuple[Array, Array]:
        """Which of a patch's columns the `earlier` ones have drawn, and their draws."""
        plan, columns = self.plan, patch.columns
        owners, settled = plan.owner[columns], np.zeros(len(columns), bool)
        earlier = [other for other in earlier if plan.drawn[other.index, run]]
        for other in earlier:
            settled |= owners == other.index
        cell_owners = owners[np.nonzero(missing & settled)[1]]
        draws, shared = np.empty((plan.chains[run], len(cell_owners)), self.dtype), np.zeros(plan.holes.p, bool)
        shared[columns] = True
        for other in earlier:
            if (cells := cell_owners == other.index).any():
                # Cores and halos ascend, so both patches list the shared cells in the same order.
                theirs = shared[other.core][self._cell_columns(other.index, run)]
                draws[:, cells] = self.checkpoints.draws(other.index, run)[:, theirs]
        return settled, draws

    def _cell_columns(self, index: int, run: int) -> Array:
        """The place in a patch's core of each cell that it draws."""
        found = self._layouts.get((index, run))
        if found is None:
            found = np.nonzero(self.plan.runs[run].depth(self.plan.patches[index].core))[1].astype(np.int16)
            if self._room > found.nbytes:
                self._layouts[index, run], self._room = found, self._room - found.nbytes
        return found

    @cached_property
    def _shocks(self) -> Array:
        """Normal numbers (runs, p + n), so that a cell is spoiled alike in every patch that sees it."""
        plan = self.plan
        rng = plan.settings.random(Purpose.EDGE_NOISE)
        return rng.standard_normal((len(plan.runs), plan.holes.p + len(plan.X)), np.float32)

    def _readings(self, columns: Array, run: int, given: Array, trusted: Array) -> Readings | None:
        holes = self.plan.runs[run]
        noise = holes.noise(columns)
        if not noise.any():
            return None
        lost, given = holes.lost(columns), np.where(noise > 0, given, np.nan)
        with np.errstate(divide="ignore", invalid="ignore"):  # a diluted value can leave a transform's range
            values, diluted = (self.support.forward_cells(given * share, trusted) for share in (1, 1 - lost))
        i, j = np.nonzero(np.isfinite(values) & np.isfinite(diluted))
        shocks = np.zeros((2, len(i)), np.float32)
        if run:
            sound = self.plan.holes.depth(columns)[i, j] == 0
            shocks[:, sound] = self._shocks[run][np.array([columns[j] + i, self.plan.holes.p + i])[:, sound]]
        return Readings(i, j, values[i, j], lost[i, j], values[i, j] - diluted[i, j], noise[i, j], shocks)

    def _task(self, patch: Patch) -> Task:
        plan, columns, blocks = self.plan, patch.columns, []
        method, axes = plan.settings.method, plan.geometry.axes(columns)
        basis, screen = None if plan.basis is None else plan.basis[columns], plan.settings.screen
        runs, given = np.flatnonzero(plan.drawn[patch.index]).tolist(), self.read(columns).astype(float)
        in_core, cores = np.arange(len(columns)) < len(patch.core), []
        earlier = self._earlier(patch)
        guess = self.checkpoints.info(earlier[0].index).get("hyperparameters") if earlier else None
        for run in runs:
            trusted = np.where(plan.runs[run].depth(columns) > 0, np.nan, given)
            Y = self.support.forward(trusted)
            if method.is_default:
                scales, loadings = (
                    (self.scales[run], None) if plan.blocks is None else self._of_block(plan.blocks[columns[0]], run)
                )
                settled, draws = self._settled(patch, earlier, run, np.isnan(Y)) if patch.wave else (None, None)
                block = Block(Y, plan.X, axes, scales, loadings, basis, settled, draws, screen, guess=guess)
                block = replace(
                    block, readings=self._readings(columns, run, given, trusted), wanted=in_core & plan.watched[columns]
                )
            else:
                block = Block(Y, plan.X, axes)
            cores.append(Y[:, in_core])
            related, absent = self.relations[run]
            block = replace(block.without(absent.absent) if absent else block, related=related)
            blocks.append(block if block.missing[:, in_core].any() else block.select(in_core))
        return Task(
            patch.index,
            cores,
            blocks,
            runs,
            [plan.chains[run] for run in runs],
            method,
            plan.settings.sequence(Purpose.BLOCKS, patch.index),
            self.support.donors,
            self.dtype,
            [self.relations[run][1] for run in runs],
        )

    def impute(self, mapper: Mapper = map, advance: Callable[[], None] = lambda: None, offset: float = 0) -> None:
        """Draw every patch that has no checkpoint, calling `advance` once per patch.

        Jobs that share their checkpoints split the work by entering each wave at another `offset` in [0, 1).
        """

        def tasks(wave: list[Patch]) -> Iterator[Task]:
            for patch in wave:
                if self.checkpoints.has(patch.index):
                    advance()
                else:
                    yield self._task(patch)

        observed = self.plan.holes.observed
        for number in sorted({patch.wave for patch in self.plan.patches}):
            # The costliest patches go first, so that the workers finish a wave together.
            wave = [patch for patch in self.plan.patches if patch.wave == number]
            wave.sort(key=lambda patch: observed[patch.columns].mean())
            entry = int(offset * len(wave))
            for index, result in mapper(run_task, tasks(wave[entry:] + wave[:entry])):
                self.checkpoints.put(index, result)
                advance()

    def regions_of(self, subject: Array, column: Array, run: Array) -> Array:
        """Which ROI-sized part of which subject's hole each of some cells is in."""
        return self.plan.parcels[column] * len(self.plan.X) + subject

    def finished(self) -> list[Patch]:
        return [patch for patch in self.plan.patches if not self.failed(patch.index)]
