"""Threads: ours for work on several files at once, and those of BLAS."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")


def in_threads(work: Callable[[Any], T], items: Iterable[Any], threads: int) -> Iterator[T]:
    """Results in order. Threads suffice for files, as compression and array work release the GIL."""
    if threads == 1:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        waiting: deque[Future[T]] = deque()
        for item in items:
            waiting.append(pool.submit(work, item))
            if len(waiting) > 2 * threads:  # a slow consumer must not let whole maps pile up
                yield waiting.popleft().result()
        yield from (future.result() for future in waiting)


@contextmanager
def meanwhile(work: Callable[[], None], threads: int) -> Iterator[None]:
    """Do some work beside the body, or after it where there is only one thread."""
    if threads == 1:
        yield
        work()
        return
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(work)
        yield
        running.result()


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[Any]:
    """Limit BLAS to one thread: faster on small matrices, and rounding no longer depends on the CPUs."""
    return _libraries().limit(limits=1)
