"""The unit of parallel work. A task carries its own data, so a worker needs no shared file system."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from ..engine.block import Block
from ..engine.methods import Method
from ..runtime.checkpoints import PatchResult
from ..runtime.threads import one_thread


@cache
def _keep_freed_memory() -> None:
    """Once glibc has freed a block this large, it reuses smaller ones, and does not map each afresh: 15% faster."""
    np.empty(30 * 2**20, np.uint8)


@dataclass(frozen=True)
class Task:
    index: int
    core: int
    blocks: list[Block]
    runs: list[int]
    chains: list[int]
    method: Method
    seed: np.random.SeedSequence
    donors: int
    dtype: Any


def run_task(task: Task) -> tuple[int, PatchResult]:
    """Impute one patch. A numerical failure is a result, to be reported, and never a fill."""
    _keep_freed_memory()
    try:
        with one_thread(), np.errstate(all="ignore"):  # draws that are not finite raise an error
            results = task.method.draw(task.blocks, task.chains, task.seed, task.donors)
    except (np.linalg.LinAlgError, FloatingPointError) as error:
        return task.index, PatchResult(info={"failed": str(error)})
    in_core = [np.nonzero(block.missing)[1] < task.core for block in task.blocks]
    draws = [np.empty((0, 0), task.dtype)] * (task.runs[-1] + 1)
    for run, result, cells in zip(task.runs, results, in_core, strict=True):
        draws[run] = result.values[:, cells].astype(task.dtype)
    return task.index, PatchResult(draws, results[0].info)
