"""One quantity that the subjects have at the locations of a space, with gaps."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..engine.transforms import Support
from ..runtime.arrays import Array
from ..spaces.space import Space
from .coverage import Reason

UNBOUNDED = -np.inf, np.inf


class Measure(ABC):
    """`measured` lists the subjects with data, and `subjects` also those whose data are wholly imputed.

    `known` is the range that this kind of measure cannot leave: two numbers, or two for each location. A `Cohort`
    sets `reasons`, and makes the modelled `locations` its columns from `start` on.
    """

    name: str
    space: Space
    subjects: list[str]
    measured: Collection[str]
    dtype: Any
    known: Any = UNBOUNDED
    units = "the table's units"
    template = ""
    # The share of their span by which observed values may leave the known range.
    overshoot = 0.0
    # Where every subject's output has room for a value.
    room: Array | np.bool = np.True_
    reasons: Array
    locations: Array
    start: int

    @abstractmethod
    def seen(self, subject: str) -> Array:
        """A mask of the subject's observed locations."""

    @abstractmethod
    def values(self, subject: str) -> Array:
        """A new array of the subject's values, which mean nothing outside `seen`."""

    @property
    @abstractmethod
    def span(self) -> tuple[Any, Any]:
        """The least and the greatest observed value, overall or at each location."""

    @abstractmethod
    def check(self, support: Support) -> None:
        """Refuse the values that a transform cannot take."""

    def name_at(self, location: int) -> str:
        """For a message about one location."""
        return self.name

    def subject_columns(self) -> dict[str, list[str]]:
        """What the report lists about each subject's source."""
        return {}

    @cached_property
    def observed(self) -> Array:
        """How many subjects have each location."""
        return sum(map(self.seen, self.measured), np.zeros(self.space.size, np.int32))

    @property
    def gap_count(self) -> int:
        return int((len(self.subjects) - self.observed[self.reasons == Reason.IMPUTED].astype(int)).sum())

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + len(self.locations))

    def holds(self, columns: Array) -> Array:
        return (columns >= self.columns.start) & (columns < self.columns.stop)

    def to_columns(self, locations: Array) -> Array:
        return (self.start + np.searchsorted(self.locations, locations)).astype(np.int32)

    def draws_of(self, columns: Array, draws: Array) -> tuple[Array, Array]:
        """This measure's locations and draws, from a subject's columns and draws in the whole cohort."""
        within = self.holds(columns)
        return self.locations[columns[within] - self.start], draws[:, within]


class ArrayMeasure(Measure):
    """Y (subjects, locations), with NaN in its gaps. `headers` names each location's column."""

    def __init__(
        self, name: str, space: Space, subjects: list[str], Y: Array, headers: Sequence[Any], known: Any = UNBOUNDED
    ) -> None:
        self.name, self.space, self.subjects, self.Y, self.known, self.dtype = name, space, subjects, Y, known, Y.dtype
        self.headers = headers
        self.measured: dict[str, int] = {subject: row for row, subject in enumerate(subjects)}

    def seen(self, subject: str) -> Array:
        return ~np.isnan(self.Y[self.measured[subject]])

    def values(self, subject: str) -> Array:
        return self.Y[self.measured[subject]].copy()

    @property
    def span(self) -> tuple[Array, Array]:
        return np.fmin.reduce(self.Y), np.fmax.reduce(self.Y)

    def check(self, support: Support) -> None:
        for location, span in enumerate(np.transpose(self.span) if support.transform != "none" else ()):
            support.check(span, self.name_at(location))

    def name_at(self, location: int) -> str:
        return f"column {self.headers[location]}"
