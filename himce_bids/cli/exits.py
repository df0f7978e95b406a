"""How a command ends: its outcome or one clear message, and an exit code."""

import errno
import gc
import os
import signal
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from ..runtime.errors import CannotCreate, HimceError, InputOutputError, NumericalFailure

INTERRUPTED = 130


@contextmanager
def _writable_caches() -> Iterator[None]:
    """Keep matplotlib quiet where HOME is absent or read-only, as in containers."""
    if "MPLCONFIGDIR" in os.environ or os.access(os.path.expanduser("~"), os.W_OK):  # noqa: PTH111
        yield
        return
    with tempfile.TemporaryDirectory(prefix="himce-") as folder:
        os.environ["MPLCONFIGDIR"] = folder
        try:
            yield
        finally:
            del os.environ["MPLCONFIGDIR"]


@contextmanager
def _interruptible() -> Iterator[None]:
    """Take SIGTERM, which schedulers send before they kill, as Ctrl-C."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _from_system(error: OSError) -> HimceError:
    where = f"{error.filename}: " if error.filename else ""
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return InputOutputError(
            f"{where}{error.strerror}. Finished blocks are kept: free some space, and run the same command again."
        )
    kind = CannotCreate if error.errno in (errno.EROFS, errno.EEXIST, errno.ENOTDIR) else InputOutputError
    return kind(f"{where}{error.strerror or error}. Check the path and its permissions, and run the command again.")


def finish(work: Callable[[list[str]], Any], argv: list[str] | None) -> int:
    """Run a command, show its outcome or one clear message, and return the exit code."""
    if argv is None:  # this process is ours. Loading the libraries would otherwise set off dozens of collections
        gc.set_threshold(100_000)
    argv = sys.argv[1:] if argv is None else argv
    try:
        with _writable_caches(), _interruptible(), warnings.catch_warnings():
            outcome = work(argv)
        if outcome is None:
            return 0
        from .terminal import show

        with suppress(BrokenPipeError):
            show(outcome)
        return NumericalFailure.exit_code if outcome.failed else 0
    except KeyboardInterrupt:
        print("Interrupted. Run the same command again to resume.", file=sys.stderr)
        return INTERRUPTED
    except (HimceError, OSError, MemoryError) as error:
        if {"-v", "--verbose"} & set(argv):
            import traceback

            traceback.print_exc()
        known = (
            error
            if isinstance(error, HimceError)
            else _from_system(error)
            if isinstance(error, OSError)
            else (HimceError("Out of memory. Lower --mem-mb or --nprocs, and run the command again to resume."))
        )
        print(f"Error: {known}", file=sys.stderr)
        return known.exit_code
