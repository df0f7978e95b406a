"""The one way from a cohort to its draws, for maps, tables and arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..cohort.cohort import Cohort
from ..cohort.coverage import Reason
from ..engine.nodes import cover
from ..runtime.arrays import Array
from ..runtime.checkpoints import FolderCheckpoints, MemoryCheckpoints
from ..runtime.events import STATUS, Progress, log, no_progress
from ..runtime.options import Resources
from ..runtime.parallel import cpu_count, workers
from ..runtime.spill import Columns, Shelf, Spill
from ..runtime.threads import in_threads
from ..spaces.parcels import Connectome
from ..spaces.space import BrainSpace
from .cohort_draws import CohortDraws
from .completion import Completion, Piece
from .connectomes import NodeDraws
from .edges.search import Screened
from .holes import Holes
from .plan import Plan


@dataclass(frozen=True)
class Workspace:
    """Checkpoints go to `work`, and what outgrows the memory to `scratch`. By default, all is in this process.

    Jobs that share their checkpoints split the work by their `offset` in [0, 1).
    """

    resources: Resources = field(default_factory=partial(Resources, nprocs=1))
    work: Path | None = None
    scratch: Path | None = None
    progress: Progress = no_progress
    offset: float = 0.0

    def threads(self, cohort: Cohort) -> int:
        """Each holds a few copies of one subject's data."""
        return max(min(cpu_count(self.resources), 2 * self.resources.share // (40 * cohort.space.size)), 1)


class Imputed(NamedTuple):
    cohort: Cohort
    screened: Screened
    completion: Completion


def _ends(cohort: Cohort, holes: Sequence[Array]) -> Array | None:
    """The columns' nodes, if they are edges that are missing mostly by whole nodes."""
    if not isinstance(cohort.space, Connectome) or not cohort.settings.method.is_default:
        return None
    ends = np.unique(cohort.space.ends[:, cohort.measure.locations], return_inverse=True)[1].reshape(2, -1)
    gaps = (np.bincount(hole, minlength=ends.shape[1]) > 0 for hole in holes if len(hole))
    ignored = [np.mean(cover(own, ends)[ends].any(0) & ~own) for own in gaps]
    if ignored and np.mean(ignored) > 0.5:
        cohort.events.warn(
            "Edges are missing one by one, not by whole nodes, so they are imputed as plain columns. If a "
            "threshold made those gaps, they are not random: use the matrices from before it."
        )
        return None
    return ends


def _plan(screened: Screened, spill: Spill, threads: int) -> Plan:
    cohort, locations = screened.cohort, screened.cohort.measure.locations
    rows, wanted, rims, doubts = shelves = [Shelf[Any](spill) for _ in range(4)]
    for found in in_threads(screened.holes_of, cohort.subjects, threads):
        for shelf, item in zip(shelves, found, strict=True):
            shelf.append(item)
    holes, regions = (
        Holes(rows, cohort.space.geometry(locations), rims, doubts, spill, threads),
        cohort.atlas.labels[locations],
    )
    bounds, across = cohort.bounds[:, locations], not cohort.space.regions_are_compact
    ends = _ends(cohort, rows)
    settings = cohort.settings if ends is None else replace(cohort.settings, rescale=False)
    blocks = cohort.space.blocks[locations] if cohort.space.blocks is not None and settings.method.is_default else None
    return Plan(
        holes,
        cohort.X,
        settings,
        regions,
        wanted,
        cohort.basis,
        bounds,
        across,
        cohort.dependence,
        ends,
        blocks,
        isinstance(cohort.space, BrainSpace),
    )


def impute_cohort(cohort: Cohort, workspace: Workspace) -> Imputed:
    """Draw the blocks that have no checkpoint yet. Locations of blocks that fail get that as their reason."""
    resources, progress, name = workspace.resources, workspace.progress, cohort.measure.name
    spill, threads = resources.spill(workspace.scratch), workspace.threads(cohort)
    screened = Screened(cohort, spill, threads, progress)
    with progress("Planning blocks", 0):
        plan = _plan(screened, spill, threads)
        needed, overflow = plan.needed(), Spill(resources.share, workspace.scratch).below(name)
        rows = in_threads(partial(screened.row, columns=needed), cohort.subjects, threads)
        columns = Columns(len(cohort.subjects), needed, cohort.dtype, overflow, rows)
    checkpoints = FolderCheckpoints(workspace.work / name, resources.share) if workspace.work else MemoryCheckpoints()
    draws, count = (
        (CohortDraws if plan.ends is None else NodeDraws)(plan, columns, checkpoints, cohort.dtype),
        len(plan.patches),
    )
    if kept := sum(checkpoints.has(patch.index) for patch in plan.patches):
        log.log(STATUS, f"Resuming: {kept} of {count} blocks are already finished.")
    if count:
        pool = workers(min(cpu_count(resources), count), resources.dask_scheduler) if plan.ends is None else workers(1)
        with pool as mapper, progress("Imputing blocks", count) as advance:
            draws.impute(mapper, advance, workspace.offset)
    completion = Completion(draws)
    cohort.measure.reasons[cohort.measure.locations[completion.failed_columns()]] = Reason.FAILED
    with progress("Calibrating", 0):
        _ = completion.calibration, plan.holes.in_rim  # made once, before threads share them
    return Imputed(cohort, screened, completion)


def all_draws(imputed: Imputed) -> Piece:
    """Rows, locations and draws (m, cells) of a cohort that fits in memory."""
    cohort, none = imputed.cohort, np.empty(0, int)
    pieces = (none, none, np.empty((cohort.settings.m, 0))), *imputed.completion.cells(np.arange(len(cohort.subjects)))
    rows, columns, draws = (np.concatenate(own, axis=-1) for own in zip(*pieces, strict=True))
    return rows, cohort.measure.locations[columns], draws
