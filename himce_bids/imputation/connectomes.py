"""Impute connectomes node by node, and keep the draws as those of blocks of edges."""

from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np

from ..cohort.settings import Purpose
from ..engine.nodes import NodeModel
from ..inference.dependence import Dependence
from ..runtime.arrays import Array
from ..runtime.checkpoints import PatchResult
from ..runtime.parallel import Mapper
from ..runtime.spill import Shelf
from .cohort_draws import CohortDraws
from .tasks import with_absent_rows


class NodeDraws(CohortDraws):
    @property
    def ends(self) -> Array:
        assert self.plan.ends is not None
        return self.plan.ends

    def _model(self, run: int, rng: np.random.Generator) -> NodeModel:
        Z = self.plan.holes.spill.array((len(self.plan.X), self.plan.holes.p), np.float32)
        for patch in self.plan.patches:
            Z[:, patch.core[0] : patch.core[-1] + 1] = self.support.forward(self.values(patch.core, run))
        units = self.plan.dependence.groups[0] if self.plan.dependence else np.arange(len(Z))
        return NodeModel(Z, self.ends, self.plan.X, units, rng)

    def _draws(self, run: int) -> Iterator[tuple[Array, Array]]:
        """For each subject with data, its missing edges and their draws."""
        plan, chains, absent = self.plan, self.plan.chains[run], self.relations[run][1]
        rng = np.random.default_rng(plan.settings.sequence(Purpose.BLOCKS, run))
        model = self._model(run, rng)
        present = np.flatnonzero(np.ones(len(plan.X), bool) if absent is None else ~absent.absent)
        (_, _, scales), usual = model.donors, float(np.mean(model.donors[2]))
        # One set of slopes, and one size of the errors, per imputation.
        shared = rng.standard_normal((chains, plan.X.shape[1], len(scales))) * usual
        shared -= shared.mean(0)
        size = np.sqrt(len(scales) / rng.chisquare(len(scales), (chains, 1, 1)))
        related = self._correlation(model, present)
        for i in present.tolist():
            if not (lacking := model.lacking[i]).any():
                yield np.empty(0, int), np.empty((chains, 0))
                continue
            unit = np.array([i]) if related is None else present[related.groups[0] == related.groups[0, present == i]]
            between = np.ones((1, 1)) if related is None else related.block(np.searchsorted(present, unit))
            # A unit's rows share these numbers, so that holes which recur at every visit are filled alike.
            normal = np.random.default_rng(plan.settings.sequence(Purpose.BLOCKS, run, unit[0])).standard_normal(
                (chains, len(unit), len(scales))
            )
            normal -= normal.mean(0)  # as in `Noise`
            matrices, own = np.array([model.square(model.filled(row)) for row in unit]), np.searchsorted(unit, i)
            predicted = model.predict(matrices, lacking)
            # Per node, the regression on the errors of those rows that have it (Matheron's rule).
            gains = np.zeros((lacking.sum(), len(unit)))
            for gain, has in zip(gains, ~model.lacking[unit][:, lacking].T, strict=True):
                gain[has] = np.linalg.solve(between[has][:, has], between[has, own])
            weights = (np.eye(len(unit))[own] - gains) @ np.linalg.cholesky(between) @ normal
            weights = weights * np.nan_to_num(model.scale(i, matrices[own]), nan=usual) + model.uncertainty(i) @ shared
            rows = predicted[own] + np.einsum("au,uap->ap", gains, matrices[:, lacking] - predicted)
            rows = rows + ((size * weights).swapaxes(0, 1) @ model.errors(lacking)).swapaxes(0, 1)
            gaps = np.flatnonzero(np.isnan(model.Z[i]))
            yield gaps, model.edges_of(i, rows) + plan.X[i] @ model.slopes[:, gaps]

    def _correlation(self, model: NodeModel, present: Array) -> Dependence | None:
        """Between the errors of related rows."""
        if self.plan.dependence is None:
            return None
        first, second = self.ends[:, self.plan.sample]
        errors = [
            model.innovations(i, model.square(model.Z[i]))[first, second] + 0 * model.Z[i, self.plan.sample]
            for i in present
        ]
        return self.plan.dependence.among(present).fitted(np.array(errors))

    def impute(self, mapper: Mapper = map, advance: Callable[[], None] = lambda: None, offset: float = 0) -> None:
        plan, runs = self.plan, range(len(self.plan.runs))
        todo = [patch for patch in plan.patches if not self.checkpoints.has(patch.index)]
        pieces, starts = Shelf[Array](plan.holes.spill), [patch.core[0] for patch in plan.patches[1:]]
        firsts = []
        for run in runs if todo else ():
            firsts.append(len(pieces))
            for gaps, draws in self._draws(run):
                for piece in np.split(draws.astype(self.dtype), np.searchsorted(gaps, starts), axis=1):
                    pieces.append(piece)
        for patch in plan.patches:
            if not self.checkpoints.has(patch.index):
                found = []
                for run, (first, last) in enumerate(pairwise([*firsts, len(pieces)])):
                    drawn = np.hstack(list(pieces[first + patch.index : last : len(plan.patches)]))
                    if absent := self.relations[run][1]:
                        drawn = with_absent_rows(self.support.forward(self.values(patch.core, run)), drawn, absent)
                    found.append(drawn.astype(self.dtype))
                self.checkpoints.put(patch.index, PatchResult(found))
            advance()

    def regions_of(self, subject: Array, column: Array, run: Array) -> Array:
        """The missing node that each withheld edge belongs to."""
        first, second = self.ends[:, column]
        keys = (subject * len(self.plan.runs) + run) * (self.ends.max() + 1) + np.array([first, second])
        _, index, counts = np.unique(keys, return_inverse=True, return_counts=True)
        return np.where(np.greater_equal(*counts[index.reshape(2, -1)]), *keys)
