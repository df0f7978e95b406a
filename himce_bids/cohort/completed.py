"""Multiply imputed data, as a group analysis reads them."""

import shlex
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
from scipy import sparse

from ..inference.clusters import Network, adjacency_of
from ..runtime.arrays import Array
from ..spaces.parcels import Connectome
from ..spaces.space import Atlas, Space
from .measure import ArrayMeasure


def rerun(command: Sequence[str], *flags: str, overwrite: bool = True) -> str:
    """The command that imputes, with further flags; the last --model given is the one that counts."""
    return shlex.join([*command, *flags, *["--overwrite"] * overwrite])


class Completed(ABC):
    """The m completed datasets of the `subjects`, at those `locations` of a space where all of them have a value.

    They lie inside `allowed`, and `recovered` says of each whether some subject lacked it. `design` holds each
    subject's row of the imputation model, and `command` the words that made the imputations.
    """

    name: str
    m: int
    space: Space
    subjects: list[str]
    locations: Array
    atlas: Atlas
    recovered: Array
    design: Mapping[str, Sequence[float]]
    command: Sequence[str] = ()
    variances: "Completed | None" = None
    precision: Any = np.float64  # of the mean imputation that is permuted
    order: Array | slice = slice(None)  # of the space's locations in a table of results
    allowed: Array | np.bool = np.True_
    units: Mapping[str, Any] = MappingProxyType({})
    prefix = ""
    imputes_covariates = False
    rims: str | None = None

    @abstractmethod
    def rows(self, numbers: range, subjects: list[str], threads: int) -> Iterator[Array]:
        """Each subject's values (imputations, locations) in some of the imputations."""

    @abstractmethod
    def mean_rows(self, subjects: list[str], threads: int) -> Iterator[Array]:
        """Each subject's mean over the imputations."""

    @abstractmethod
    def imputed(self, subject: str) -> list[Array]:
        """The places among the locations that were imputed for a subject; for a difference, in each of its terms."""

    def kept_rims(self, subject: str) -> list[tuple[Array, Array, bool]]:
        """Per term with a spoiled rim: its places that were not replaced, their expected error, and if noisy."""
        return []

    @cached_property
    def adjacency(self) -> sparse.csr_array | Network | None:
        if isinstance(self.space, Connectome):
            return Network(self.space.ends[:, self.locations])
        pairs = self.space.neighbours(self.locations)
        return None if pairs is None else adjacency_of(pairs, len(self.locations))

    @cached_property
    def labels(self) -> Array:
        return self.atlas.labels[self.locations]

    def independent(self, subjects: Iterable[str]) -> int:
        """How many independent units the imputation saw in these rows."""
        return len({self.units.get(subject, subject) for subject in subjects})

    def roi_names(self, labels: Iterable[int]) -> list[str]:
        return [self.atlas.names[label] for label in labels]

    @cached_property
    def regions(self) -> tuple[Array, Array, Array]:
        """The ROIs' labels, each location's place among them, and their sizes."""
        return np.unique(self.labels, return_inverse=True, return_counts=True)

    def roi_means(self, values: Array) -> Array:
        return np.bincount(self.regions[1], values) / self.regions[2]


class CompletedArray(Completed):
    """A measure in memory, and the `draws` (m, gaps) for its gaps in row-major order; NaN where there are none."""

    def __init__(
        self, measure: ArrayMeasure, draws: Array, atlas: Atlas, design: Mapping[str, Sequence[float]]
    ) -> None:
        self.measure, self.draws, self.design, self.m = measure, draws, design, len(draws)
        self.name, self.space, self.subjects, self.atlas = measure.name, measure.space, measure.subjects, atlas
        gaps = np.isnan(measure.Y)
        self._starts, lacking = np.r_[0, gaps.sum(1).cumsum()], np.nonzero(gaps)[1][np.isnan(draws).any(0)]
        self.locations = np.setdiff1d(np.arange(self.space.size), lacking)
        self.recovered = gaps[:, self.locations].sum(0) > 0

    def _filled(self, subject: str, draws: Array) -> Array:
        i = self.measure.measured[subject]
        rows = np.tile(self.measure.Y[i], (len(draws), 1))
        rows[:, ~self.measure.seen(subject)] = draws[:, self._starts[i] : self._starts[i + 1]]
        return rows[:, self.locations]

    def rows(self, numbers: range, subjects: list[str], threads: int) -> Iterator[Array]:
        return (self._filled(subject, self.draws[numbers.start : numbers.stop]) for subject in subjects)

    def mean_rows(self, subjects: list[str], threads: int) -> Iterator[Array]:
        mean = self.draws.mean(0, keepdims=True)
        return (self._filled(subject, mean)[0] for subject in subjects)

    def imputed(self, subject: str) -> list[Array]:
        return [np.flatnonzero(~self.measure.seen(subject)[self.locations])]
