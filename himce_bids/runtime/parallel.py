"""Where tasks run: in this process, in local workers, or on a Dask cluster."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import joblib

from .errors import HimceError, InputOutputError, UsageError
from .options import Resources
from .stopping import abandon, ctrl_c_held, end_with, quiet_kills

# Calls a function on each item, in any order and anywhere, and yields the results.
Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]


def granted_cpus() -> int:
    """The least of the CPU affinity, the cgroup quota and SLURM's allocation."""
    counts = [joblib.cpu_count()]  # covers affinity and cgroups
    for name in ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"):
        if os.environ.get(name, "").isdigit():
            counts.append(int(os.environ[name]))
    return max(min(counts), 1)


def _connect(address: str, stack: ExitStack) -> None:
    try:
        from distributed import Client
    except ImportError:
        raise UsageError("--dask-scheduler needs Dask. Install himce-bids with its [dask] extra.") from None
    try:
        client = stack.enter_context(Client(address, timeout=15))
    except (OSError, ValueError) as error:
        raise InputOutputError(
            f"No Dask scheduler answers at {address} ({error}). Check the address, and that "
            "`dask scheduler` is running."
        ) from None
    client.wait_for_workers(1)


@contextmanager
def workers(count: int, scheduler: str | None = None) -> Iterator[Mapper]:
    if count == 1 and scheduler is None:
        yield map
        return
    with ExitStack() as stack:
        if scheduler is None:
            stack.enter_context(quiet_kills())
            stack.enter_context(
                joblib.parallel_config(
                    "loky", n_jobs=count, inner_max_num_threads=1, initializer=end_with, initargs=(os.getpid(),)
                )
            )
        else:
            _connect(scheduler, stack)
            stack.enter_context(joblib.parallel_config("dask", n_jobs=-1))

        def run(work: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
            pool = joblib.Parallel(return_as="generator_unordered", batch_size=1, max_nbytes=None)
            try:
                with ctrl_c_held() if scheduler is None else nullcontext():
                    results = pool(map(joblib.delayed(work), items))
                    stack.callback(abandon, results)
                for result in results:  # noqa: UP028  # `yield from` would close them ahead of `abandon`
                    yield result
            except Exception as error:
                if not isinstance(error, BrokenExecutor) and type(error).__name__ != "KilledWorker":
                    raise
                raise HimceError(
                    "A worker process died, most often for lack of memory. Finished blocks are kept: "
                    "run the same command again, perhaps with a lower --nprocs."
                ) from None

        yield run


def cpu_count(resources: Resources) -> int:
    return resources.nprocs or granted_cpus()
