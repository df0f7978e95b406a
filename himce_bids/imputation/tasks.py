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
    cores: list[Array]  # the values there, in each run
    blocks: list[Block]
    runs: list[int]
    chains: list[int]
    method: Method
    seed: np.random.SeedSequence
    donors: int
    dtype: Any
    absent: list[AbsentRows | None]  # the blocks leave these rows out


def with_absent_rows(Y: Array, draws: Array, absent: AbsentRows) -> Array:
    """Draws for all gaps of Y (n, p) in row-major order, from those of the rows that have data."""
    whole, gaps = np.repeat(Y[None], len(draws), 0), np.isnan(Y)
    whole[:, gaps & ~absent.absent[:, None]] = draws
    whole[:, absent.absent] = absent.draw(whole[:, ~absent.absent])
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
    for run, block, result, absent, core in zip(task.runs, task.blocks, results, task.absent, task.cores, strict=True):
        values = result.values[:, np.nonzero(block.missing)[1] < core.shape[1]]
        draws[run] = (with_absent_rows(core, values, absent) if absent else values).astype(task.dtype)
    return task.index, PatchResult(draws, results[0].info)
