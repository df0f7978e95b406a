"""What both commands share: their parser and common options."""

import argparse
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from ..runtime.errors import UsageError

T = TypeVar("T")
METHODS = ("himce", "himce-paper", "hima", "mvn-da", "mice")
ANALYSIS_LEVELS = ("participant", "group")
# Beside the settings of the imputation, only the participant level uses these.
READING = {"compact", "join", "missing", "trust_masks", "rims", "variances", "joint_sessions", "impute_absent_sessions"}
READING |= {"kind", "impute_absent_groups"}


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

        words = list(map(hyphenated, argv))
        arguments, rest = self.parse_known_args(words)
        if getattr(arguments, "level", "") is None and len(rest) == 1 and rest[0] in ANALYSIS_LEVELS:
            arguments.level = rest.pop()  # argparse takes an optional positional only before the options
        return self.parse_args(words) if rest else arguments


def path(text: str) -> Path:
    return Path(text).expanduser()


class Options:
    """A titled group of a parser's options. Those whose metavar is FILE or DIR take paths."""

    def __init__(self, parser: Any, title: str = "") -> None:
        self.group = parser.add_argument_group(title) if title else parser

    def flag(self, name: str, text: str) -> None:
        self.group.add_argument(*name.split(), action="store_true", help=text)

    def value(self, name: str, metavar: Any, text: str, kind: Any = str, **more: Any) -> None:
        kind = path if metavar in ("FILE", "DIR") else kind
        self.group.add_argument(*name.split(), metavar=metavar, type=kind, help=text, **more)

    def values(self, name: str, metavar: str, text: str, kind: Any = str, **more: Any) -> None:
        """It takes several, and may be repeated."""
        self.value(name, metavar, text, kind, **{"nargs": "+", "action": "extend"} | more)

    def choice(self, name: str, choices: str, text: str, **more: Any) -> None:
        self.group.add_argument(name, choices=choices.split(), help=text, **more)


def repeatable(program: str, argv: list[str]) -> list[str]:
    """The command as a message may repeat it: for the whole cohort, and without --overwrite."""
    words, skipping = [program], False
    for word in argv:
        name = word.replace("_", "-")
        skipping = name == "--participant-label" if word.startswith("-") else skipping
        if not skipping and not name.startswith(("--participant-label=", "--overwrite")):
            words.append(word)
    return words


def build(kind: type[T], arguments: argparse.Namespace) -> T:
    """A dataclass of options, with its own defaults for those not given."""
    given = {field.name: getattr(arguments, field.name, None) for field in fields(kind)}  # type: ignore[arg-type]
    return kind(**{name: value for name, value in given.items() if value is not None})


def add_running(parser: argparse.ArgumentParser) -> None:
    Options(parser).flag("--dry-run", "check the input and print the plan; write nothing")
    Options(parser).flag("--overwrite", "replace an earlier run with other inputs or settings")


def add_imputing(parser: argparse.ArgumentParser) -> None:
    add = Options(parser, "imputation")
    text = "columns to condition on; none if empty (default: all usable ones that the sample size can carry)"
    add.values("--covariates", "NAME", text, nargs="*")
    text = "its terms enter the imputation model, and the group level fits it (default: one-sample test)"
    add.value("--model", "FORMULA", f'the analysis model, such as "age + C(group)" or "age + (1 | subject)"; {text}')
    add.flag("--impute-covariates", "keep subjects who lack a term of --model in the group level's tests")
    add.value("--time", "COLUMN", "when each visit took place (default: age, days or the like, or the session's label)")
    add.flag("--impute-absent-sessions", "where sessions are imputed together, also draw those that a subject missed")
    add.value("--min-coverage", "SHARE", "share of subjects that must have a value (default: 0.5)", float)
    text = "numbers that stand for a missing value in tables; none if empty (default: those far out, such as -9999)"
    add.values("--missing-codes", "NUMBER", text, float, nargs="*")
    add.choice("--method", " ".join(METHODS), "imputation method (default: himce)")
    add.values("--method-option", "NAME=VALUE", "the method's tuning options, such as burn_in=20")
    add.value("-m --imputations", "M", "number of completed datasets (default: 20)", int)
    add.value("--random-seed", "SEED", "seed that fixes all draws and permutations (default: 0)", int)
    add.choice(
        "--transform",
        "none log logit normal-scores fisher-z",
        "scale to impute on (default: none, or z for correlations)",
    )
    text = "limits for imputed values; either may be infinite (default: those of known measures, such as FA)"
    add.value("--bounds", ("LOW", "HIGH"), text, float, nargs=2)
    add.value("--pmm", "DONORS", "use predictive mean matching with this many donors, such as 5", int)


def add_pooling(add: Options) -> None:
    add.value("--alpha", None, "level of the corrected thresholds (default: 0.05)", float)
    add.choice("--df-method", "barnard-rubin classical", "pooled degrees of freedom (default: barnard-rubin)")


def add_testing(parser: argparse.ArgumentParser) -> Options:
    add = Options(parser, "group level")
    add.values("--contrast", "TERM", 'a term, a column, or "name=a - b" (default: every term of --model)')
    add.flag("--robust", "allow each subject its own variance; a term with a bar implies it")
    add.choice("--alternative", "two-sided greater less", "for t tests (default: two-sided)")
    add.values(
        "--correct-over",
        "WHAT",
        "one correction for all contrasts, all types of map (series), or both",
        choices=("contrasts", "series"),
    )
    add.value("--name", None, "write to group/NAME/, beside other analyses")
    add.value("--permutations", "N", "permutations or sign flips for familywise error; 0 for none (default: 1000)", int)
    add.value("--cluster-p", "P", "cluster-forming threshold, with the sides of the test (default: 0.001)", float)
    add.value("--exchangeability", "COLUMN", "permute only within its levels, such as sites")
    add_pooling(add)
    add.values(
        "--shift", "SD", "delta adjustment: shift imputed values by these multiples of their location's SD", float
    )
    add.value("--shift-group", "COLUMN=LEVEL", "shift only these subjects' imputed values")
    return add


def add_resources(parser: argparse.ArgumentParser) -> None:
    add = Options(parser, "resources")
    add.value("--nprocs --n-cpus", "N", "number of workers (default: the CPUs granted to the process)", int)
    add.value("--mem-mb", "MB", "memory to plan for in the main process (default: 2000)", int)
    add.value("-w --work-dir", "DIR", "folder for checkpoints (default: work/ in the output)")
    add.value("--dask-scheduler", "ADDRESS", "send blocks to this Dask scheduler")
    add.flag("-v --verbose", "show every automatic decision, and tracebacks")


def _flags(names: Iterable[str]) -> str:
    return ", ".join("--" + name.replace("_", "-") for name in names)


def warn_of_other_level(parser: Parser, arguments: argparse.Namespace, level: str | None) -> None:
    """One command line may serve both levels, so the group level objects only to what the imputation did not get."""
    from ..outputs.folder.record import read_record
    from ..runtime.events import log
    from ..runtime.options import Imputing, Testing

    imputing, testing = ({field.name for field in fields(kind)} for kind in (Imputing, Testing))
    given = {name: value for name, value in vars(arguments).items() if value is not None and value is not False}
    if level != "group":
        if idle := [name for name in given if name in testing - imputing]:
            log.warning(f"Only the group level uses {_flags(idle)}. Give that there too.")
    elif (idle := [name for name in given if name in imputing - testing | READING]) and (
        record := read_record(arguments.output_dir)
    ):
        before = dict(record.settings)
        with suppress(UsageError):  # releases up to 0.2.0 could record a command without its paths
            before |= {name: own for name, own in vars(parser.read(record.command[1:])).items() if own is not None}
        if idle := [name for name in idle if given[name] != before.get(name)]:
            log.warning(
                f"The group level does not use {_flags(idle)}, and the imputation was made otherwise. To change "
                "that, run the participant level again."
            )
