"""The unit of parallel work. A task carries its own data, so a worker needs no shared file system."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from ..engine.block import Block
from ..engine.methods import Method
from ..runtime.arrays import Array
from ..runtime.checkpoints import PatchResult
from ..runtime.threads import one_thread
from .absent_rows import AbsentRows


@cache
def _keep_freed_memory() -> None:
    """Once glibc has freed a block this large, it reuses smaller ones, and does not map each afresh: 15% faster."""
    np.empty(30 * 2**20, np.uint8)


@dataclass(frozen=True)
class Task:
    index: int
    gaps: list[Array]  # of the core, in each run
    blocks: list[Block]
    runs: list[int]
    chains: list[int]
    method: Method
    seed: np.random.SeedSequence
    donors: int
    dtype: Any
    absent: list[AbsentRows | None]  # the blocks leave these rows out


def _core_draws(block: Block, values: Array, absent: AbsentRows | None, gaps: Array) -> Array:
    """In row-major order of the `gaps` (n, core)."""
    core = gaps.shape[1]
    values = values[:, np.nonzero(block.missing)[1] < core]
    if absent is None:
        return values
    present = np.repeat(block.Y[None, :, :core], len(values), 0)
    present[:, block.missing[:, :core]] = values
    whole = np.empty((len(values), *gaps.shape))
    whole[:, ~absent.absent], whole[:, absent.absent] = present, absent.draw(present)
    return whole[:, gaps]


def run_task(task: Task) -> tuple[int, PatchResult]:
    """Impute one patch. A numerical failure is a result, to be reported, and never a fill."""
    _keep_freed_memory()
    try:
        with one_thread(), np.errstate(all="ignore"):  # draws that are not finite raise an error
            results = task.method.draw(task.blocks, task.chains, task.seed, task.donors)
    except (np.linalg.LinAlgError, FloatingPointError) as error:
        return task.index, PatchResult(info={"failed": str(error)})
    draws = [np.empty((0, 0), task.dtype)] * (task.runs[-1] + 1)
    for run, block, result, absent, gaps in zip(task.runs, task.blocks, results, task.absent, task.gaps, strict=True):
        draws[run] = _core_draws(block, result.values, absent, gaps).astype(task.dtype)
    return task.index, PatchResult(draws, results[0].info)
