"""Multiply imputed data, as a group analysis reads them."""

import shlex
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..inference.clusters import adjacency_of
from ..runtime.arrays import Array
from ..spaces.space import Space


class Completed(ABC):
    """The m completed datasets of the `subjects`, at those `locations` of a space where all of them have a value.

    Of each location, `labels` holds its region, and `recovered` whether some subject lacked it. `design` holds each
    subject's row of the imputation model, and `command` the words that made the imputations.
    """

    name: str
    m: int
    space: Space
    subjects: list[str]
    locations: Array
    labels: Array
    names: Mapping[int, str]
    recovered: Array
    design: Mapping[str, Sequence[float]]
    command: Sequence[str] = ()
    variances: "Completed | None" = None
    precision: Any = np.float64  # of the mean imputation that is permuted
    prefix = ""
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

    def rerun(self, *flags: str, overwrite: bool = True) -> str:
        """The command that imputes, with further flags; the last --model given is the one that counts."""
        return shlex.join([*self.command, *flags, *["--overwrite"] * overwrite])

    @cached_property
    def adjacency(self) -> sparse.csr_array | None:
        pairs = self.space.neighbours(self.locations)
        return None if pairs is None else adjacency_of(pairs, len(self.locations))

    def roi_names(self, labels: Iterable[int]) -> list[str]:
        return [self.names[label] for label in labels]

    @cached_property
    def regions(self) -> tuple[Array, Array, Array]:
        """The ROIs' labels, each location's place among them, and their sizes."""
        return np.unique(self.labels, return_inverse=True, return_counts=True)

    def roi_means(self, values: Array) -> Array:
        return np.bincount(self.regions[1], values) / self.regions[2]
