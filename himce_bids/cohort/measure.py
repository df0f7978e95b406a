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
    sets `reasons`, and makes the modelled `locations` its columns. A subject with several visits counts once for each.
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

    def wanted(self, subject: str) -> Array | np.bool:
        """Where a subject's gaps are to be imputed, as far as the locations allow."""
        return np.True_

    def label(self, subject: str) -> str:
        return subject

    def views(self) -> "Sequence[Measure]":
        """The sets of subjects that are checked and reported apart."""
        return [self]

    def subject_columns(self) -> dict[str, list[str]]:
        """What the report lists about each subject's source."""
        return {}

    @cached_property
    def observed(self) -> Array:
        """How many subjects have each location."""
        return sum(map(self.seen, self.measured), np.zeros(self.space.size, np.int32))

    @cached_property
    def absent(self) -> Array:
        """Which subjects have no value at all."""
        return np.array([not self.seen(subject).any() for subject in self.subjects])

    @property
    def gap_count(self) -> int:
        return int((len(self.subjects) - self.observed[self.reasons == Reason.IMPUTED].astype(int)).sum())


class ArrayMeasure(Measure):
    """Y (subjects, locations), with NaN in its gaps. `headers` names each location's column. Gaps that are `left` are
    not imputed."""

    def __init__(
        self, name: str, space: Space, subjects: list[str], Y: Array, headers: Sequence[Any], known: Any = UNBOUNDED
    ) -> None:
        self.name, self.space, self.subjects, self.Y, self.known, self.dtype = name, space, subjects, Y, known, Y.dtype
        self.headers, self.left = headers, np.zeros(Y.shape, bool)
        self.measured: dict[str, int] = {subject: row for row, subject in enumerate(subjects)}

    def seen(self, subject: str) -> Array:
        return ~np.isnan(self.Y[self.measured[subject]])

    def values(self, subject: str) -> Array:
        return self.Y[self.measured[subject]].copy()

    def wanted(self, subject: str) -> Array:
        return ~self.left[self.measured[subject]]

    @property
    def gap_count(self) -> int:
        return super().gap_count - int(self.left[:, self.reasons == Reason.IMPUTED].sum())

    @property
    def span(self) -> tuple[Array, Array]:
        return np.fmin.reduce(self.Y), np.fmax.reduce(self.Y)

    def check(self, support: Support) -> None:
        for location, span in enumerate(np.transpose(self.span) if support.transform != "none" else ()):
            support.check(span, self.name_at(location))

    def name_at(self, location: int) -> str:
        return f"column {self.headers[location]}"
