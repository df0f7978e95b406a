"""Where tasks run: in this process, in local workers, or on a Dask cluster."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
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


def _on_cluster(address: str, stack: ExitStack) -> Mapper:
    """joblib would work in this process if the cluster had one thread at the start, as when one job has begun."""
    try:
        from distributed import Client, as_completed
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

    def run(work: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        pending = as_completed(loop=client.loop)
        for item in items:
            pending.add(client.submit(partial(work, item), pure=False))
            while pending.count() > 2 * max(sum(client.nthreads().values()), 1):
                yield next(pending).result()
        yield from (future.result() for future in pending)

    return run


def _on_this_machine(count: int, stack: ExitStack) -> Mapper:
    stack.enter_context(quiet_kills())
    options = {"inner_max_num_threads": 1, "initializer": end_with, "initargs": (os.getpid(),)}
    stack.enter_context(joblib.parallel_config("loky", n_jobs=count, **options))

    def run(work: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        pool = joblib.Parallel(return_as="generator_unordered", batch_size=1, max_nbytes=None)
        with ctrl_c_held():
            results = pool(map(joblib.delayed(work), items))
            stack.callback(abandon, results)
        for result in results:  # noqa: UP028  # `yield from` would close them ahead of `abandon`
            yield result

    return run


@contextmanager
def workers(count: int, scheduler: str | None = None) -> Iterator[Mapper]:
    with ExitStack() as stack:
        try:
            yield _on_cluster(scheduler, stack) if scheduler else _on_this_machine(count, stack) if count > 1 else map
        except Exception as error:
            if not isinstance(error, BrokenExecutor) and type(error).__name__ != "KilledWorker":
                raise
            raise HimceError(
                "A worker process died, most often for lack of memory. Finished blocks are kept: "
                "run the same command again, perhaps with a lower --nprocs."
            ) from None


def cpu_count(resources: Resources) -> int:
    return resources.nprocs or granted_cpus()
