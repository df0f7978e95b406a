"""Errors that a user can cause, each with its exit code from the BIDS execution specification."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

T = TypeVar("T")


class HimceError(Exception):
    """A problem whose message names the cause and the fix."""

    exit_code = 1


class InvalidDataset(HimceError):
    exit_code = 16


class UnknownLevel(HimceError):
    exit_code = 17


class NothingMatched(HimceError):
    exit_code = 18


class UsageError(HimceError, ValueError):
    exit_code = 64


class DataError(HimceError, ValueError):
    exit_code = 65


class UnsuitableMaps(DataError):
    """Sound files of a kind that cannot be imputed. A series of them is skipped, unless the user chose it."""


class OptionNeeded(UsageError):
    """Maps that cannot be imputed without a further file. They are skipped in the same way."""


class MissingInput(HimceError):
    exit_code = 66


class NumericalFailure(HimceError):
    exit_code = 70


class CannotCreate(HimceError):
    exit_code = 73


class InputOutputError(HimceError):
    exit_code = 74


class Problems:
    """Collects errors, so that a user can mend them all after one attempt."""

    SHOWN = 40

    def __init__(self) -> None:
        self.errors: list[HimceError] = []

    def add(self, error: HimceError) -> None:
        if str(error) not in map(str, self.errors):
            self.errors.append(error)

    @contextmanager
    def collect(self) -> Iterator[None]:
        try:
            yield
        except HimceError as error:
            self.add(error)

    def raise_any(self) -> None:
        """Raise all errors as one, with the exit code of the first."""
        if len(self.errors) == 1:
            raise self.errors[0]
        if self.errors:
            lines = [f"- {error}" for error in self.errors[: self.SHOWN]]
            if len(self.errors) > self.SHOWN:
                lines.append(f"- and {len(self.errors) - self.SHOWN} more")
            raise type(self.errors[0])(f"{len(self.errors)} problems:\n" + "\n".join(lines))


def for_subjects(work: Callable[[str], T], subjects: Iterable[str], each: Any = map) -> dict[str, T]:
    """Each subject's result, by a function like `map`.

    All errors are raised together, with one message for those that differ only in their paths, numbers and details.
    """

    def attempt(subject: str) -> tuple[str, Any]:
        try:
            return subject, work(subject)
        except HimceError as error:
            return subject, error

    results, problems, faults = dict(each(attempt, subjects)), Problems(), dict[str, list[str]]()
    for subject, error in results.items():
        if isinstance(error, HimceError):
            text = re.sub(r"\(.*\)|\S*/\S*", "", str(error))
            faults.setdefault(re.sub(rf"(?<!\w){re.escape(subject)}(?!\w)|\d+", "", text), []).append(subject)
    for first, *others in faults.values():
        also = f" The same holds for {some((f'sub-{other}' for other in others), Problems.SHOWN)}."
        problems.add(type(results[first])(f"{results[first]}{also}") if others else results[first])
    problems.raise_any()
    return results


def some(names: Iterable[object], most: int = 8) -> str:
    """A short comma-separated listing for a message."""
    items = [str(name) for name in names]
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if len(items) > most else "")
