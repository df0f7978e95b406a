"""Progress bars and messages."""

import argparse
import logging
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

from ..runtime.events import STATUS, log, timed
from ..runtime.options import Invocation, Resources
from .common import build

if TYPE_CHECKING:
    from ..report.text.terminal import Outcome

console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


class _Handler(logging.Handler):
    def __init__(self, level: int) -> None:
        super().__init__(level)
        self.said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        text, warning = record.getMessage(), record.levelno >= logging.WARNING
        if text not in self.said:
            self.said.add(text)
            console.print("Warning: " * warning + text, style="yellow" if warning else None)


class _HeaderFaults(logging.Handler):
    """nibabel mends some headers as it reads them, which can move a map."""

    def emit(self, record: logging.LogRecord) -> None:
        log.log(min(record.levelno, logging.WARNING), f"An image's header was mended: {record.getMessage()}.")


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    """Only what libraries say to programmers stays in the log file."""
    for_programmers = DeprecationWarning | PendingDeprecationWarning | FutureWarning | ResourceWarning | ImportWarning
    log.log(
        logging.INFO if issubclass(category, for_programmers) else logging.WARNING, f"{message} ({category.__name__})"
    )


def start(arguments: argparse.Namespace, command: Sequence[str] = ()) -> Invocation:
    """Start logging."""
    from nibabel import imageglobals

    imageglobals.logger.handlers, imageglobals.logger.propagate = [_HeaderFaults()], False
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    warnings.showwarning = _show_warning
    log.handlers = [_Handler(logging.INFO if getattr(arguments, "verbose", False) else STATUS)]
    log.setLevel(logging.INFO)
    log.propagate = False
    return replace(
        build(Invocation, arguments), resources=build(Resources, arguments), progress=progress, command=command
    )


@contextmanager
def progress(description: str, total: int) -> Iterator[Callable[[], None]]:
    with timed(description), _shown(description, total) as advance:
        yield advance


@contextmanager
def _shown(description: str, total: int) -> Iterator[Callable[[], None]]:
    """A bar on a terminal; in a log, one line at the start and one at every quarter of a long step."""
    if console.is_terminal:
        columns = [description, BarColumn(), *[MofNCompleteColumn()] * bool(total), TimeElapsedColumn()]
        with Progress(*columns, console=console, transient=not total) as bar:  # type: ignore[arg-type]
            task = bar.add_task(description, total=total or None)
            yield lambda: bar.advance(task)
        return
    done, begun = 0, time.monotonic()

    def advance() -> None:
        nonlocal done
        done += 1
        if time.monotonic() > begun + 10 and 4 * done // total > 4 * (done - 1) // total:
            console.print(f"  {done} of {total}")

    console.print(f"{description}{f' ({total})' * bool(total)} ...")
    yield advance


def show(outcome: "Outcome") -> None:
    for text in outcome.concerns:
        console.print(f"Caution: {text}", style="yellow")
    encoding = sys.stdout.encoding or "utf-8"
    print("\n".join(outcome.lines).encode(encoding, "backslashreplace").decode(encoding))
