"""What both commands share: their parser and common options."""

import argparse
import re
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from ..runtime.errors import UsageError

T = TypeVar("T")
METHODS = ("himce", "himce-paper", "hima", "mvn-da", "mice")


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        # argparse would take -inf and -1e3 for options.
        self._negative_number_matcher = re.compile(r"-(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$|-inf(inity)?$", re.IGNORECASE)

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
    add("--random-seed", type=int, metavar="SEED", help="seed that fixes all values and shuffles (default: 0)")
    add("--transform", choices=("none", "log", "logit", "normal-scores"), help="scale to impute on (default: none)")
    add(
        "--bounds",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="limits for imputed values; either may be infinite (default: those of known map types, such as FA)",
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
    add("--alpha", type=float, help="level of the corrected thresholds (default: 0.05)")
    add(
        "--df-method", choices=("barnard-rubin", "classical"), help="pooled degrees of freedom (default: barnard-rubin)"
    )


ANALYSIS_LEVELS = ("participant", "group")
