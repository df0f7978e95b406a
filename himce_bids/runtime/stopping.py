"""Stopping workers midway, so that the user sees the parent's one message and nothing else."""

import os
import signal
import threading
import time
import warnings
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from multiprocessing import resource_tracker
from typing import Any


def end_with(parent: int) -> None:
    """Make a worker end with its parent: not at Ctrl-C with a traceback, nor minutes after the parent was killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def ctrl_c_held() -> Iterator[None]:
    """Block Ctrl-C in this thread. Workers inherit that, and so do not hear it while they import their code."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # its start lets Ctrl-C through again
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def abandon(results: Generator[Any, None, None]) -> None:
    """Cancel the tasks that joblib still holds, without its advice to programmers."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="joblib")
        results.close()


@contextmanager
def quiet_kills() -> Iterator[None]:
    """Hide a KeyError of joblib 1.6, which looks up a task that it cancelled when it has just killed the workers."""
    before = threading.excepthook

    def report(failure: threading.ExceptHookArgs) -> None:
        flags = getattr(failure.thread, "executor_flags", None)
        if failure.exc_type is not KeyError or not getattr(flags, "kill_workers", False):
            before(failure)

    threading.excepthook = report
    try:
        yield
    finally:
        threading.excepthook = before
