"""Errors that a user can cause, each with its exit code from the BIDS execution specification."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager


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

    def add_by_fault(self, errors: Mapping[str, HimceError]) -> None:
        """Add errors by subject, with one message for all that differ only in their paths, numbers and details."""
        faults: dict[str, list[str]] = {}
        for subject, error in errors.items():
            text = re.sub(r"\(.*\)|\S*/\S*", "", str(error))
            faults.setdefault(re.sub(rf"(?<!\w){re.escape(subject)}(?!\w)|\d+", "", text), []).append(subject)
        for first, *others in faults.values():
            also = f" The same holds for {some((f'sub-{other}' for other in others), self.SHOWN)}."
            self.add(type(errors[first])(f"{errors[first]}{also}") if others else errors[first])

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


def some(names: Iterable[object], most: int = 8) -> str:
    """A short comma-separated listing for a message."""
    items = [str(name) for name in names]
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if len(items) > most else "")
