"""What both commands share: their parser, common options, and the way errors end a run."""

import argparse
import errno
import os
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import fields
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from ..errors import CannotCreate, HimceError, InputOutputError, NumericalFailure, UsageError

T = TypeVar("T")
METHODS = ("himce", "himce-paper", "hima", "mvn-da", "mice")
INTERRUPTED = 130


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See `{self.prog} --help`.")

    def read(self, argv: list[str]) -> argparse.Namespace:
        """Parse, taking underscores in an option's name for hyphens."""

        def hyphenated(word: str) -> str:
            name, equals, value = word.partition("=")
            return name.replace("_", "-") + equals + value if word.startswith("--") else word

        return self.parse_args(list(map(hyphenated, argv)))


def path(text: str) -> Path:
    return Path(text).expanduser()


def many(**options: Any) -> dict[str, Any]:
    """An option that takes several values and may be repeated."""
    return {"nargs": "+", "action": "extend", **options}


def build(kind: type[T], arguments: argparse.Namespace) -> T:
    """A dataclass of options, with its own defaults for those not given."""
    given = {field.name: getattr(arguments, field.name, None) for field in fields(kind)}  # type: ignore[arg-type]
    return kind(**{name: value for name, value in given.items() if value is not None})


def add_imputing(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("imputation").add_argument
    add(
        "--covariates",
        nargs="*",
        action="extend",
        metavar="NAME",
        help="columns to condition on; none if empty (default: all usable ones that the sample size can carry)",
    )
    add(
        "--model",
        metavar="FORMULA",
        help='the analysis model, such as "age + C(group)"; its terms enter the '
        "imputation model, and the group level fits it (default: one-sample test)",
    )
    add("--min-coverage", type=float, metavar="SHARE", help="share of subjects that must have a value (default: 0.5)")
    add("--method", choices=METHODS, help="imputation method (default: himce)")
    add("--method-option", **many(metavar="NAME=VALUE", help="the method's tuning options, such as burn_in=20"))
    add("-m", "--imputations", type=int, metavar="M", help="number of completed datasets (default: 20)")
    add("--random-seed", type=int, metavar="SEED", help="seed that fixes all values (default: 0)")
    add("--transform", choices=("none", "log", "logit", "normal-scores"), help="scale to impute on (default: none)")
    add(
        "--bounds",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="limits for imputed values; HIGH may be inf (default: those of known map types, such as FA)",
    )
    add("--pmm", type=int, metavar="DONORS", help="use predictive mean matching with this many donors, such as 5")


def add_resources(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("resources").add_argument
    add(
        "--nprocs",
        "--n-cpus",
        type=int,
        metavar="N",
        help="number of workers (default: the CPUs granted to the process)",
    )
    add("--mem-mb", type=int, metavar="MB", help="memory to plan for in the main process (default: 2000)")
    add("-w", "--work-dir", type=path, metavar="DIR", help="folder for checkpoints (default: work/ in the output)")
    add("--dask-scheduler", metavar="ADDRESS", help="send blocks to this Dask scheduler")
    add("-v", "--verbose", action="store_true", help="show every automatic decision, and tracebacks")


def add_pooling(add: Callable[..., Any]) -> None:
    add("--alpha", type=float, help="level of the FDR and Bonferroni thresholds (default: 0.05)")
    add(
        "--df-method", choices=("barnard-rubin", "classical"), help="pooled degrees of freedom (default: barnard-rubin)"
    )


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
    argv = sys.argv[1:] if argv is None else argv
    try:
        with _writable_caches(), _interruptible():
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
