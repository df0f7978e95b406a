"""The rearrangements of subjects that leave a null hypothesis's distribution unchanged."""

from collections.abc import Iterator
from itertools import combinations, islice, product
from math import comb, prod
from typing import Any

import numpy as np

from ..runtime.arrays import Array
from ..runtime.errors import DataError
from .designs import nuisance_of, outside_span


def _orders(labels: Array) -> Iterator[Array]:
    """One permutation for each distinct arrangement of the labels."""
    places = np.arange(len(labels))
    first = labels == labels[0]
    if first.all():
        yield places
        return
    for chosen in combinations(places, first.sum()):
        rest = np.delete(places, chosen)
        for inner in _orders(labels[~first]):
            order = np.empty(len(labels), int)
            order[list(chosen)], order[rest] = places[first], places[~first][inner]
            yield order


def _arrangements(labels: Array) -> int:
    counts = np.unique(labels, return_counts=True)[1]
    return prod(comb(int(total), int(count)) for total, count in zip(counts.cumsum(), counts, strict=True))


class Shuffles:
    """`count` shuffles other than the data as they are: all that there are if `exhaustive`, or else random ones.

    Subjects are permuted within `blocks` if the null model has an intercept. Otherwise permuting would not move
    the mean that is tested, and their signs are flipped, as they also are on request.
    """

    def __init__(
        self,
        design: Array,
        contrast: Array,
        wanted: int,
        seed: int,
        blocks: Array | None = None,
        flip: bool = False,
        one_sided: bool = False,
        enumerate_all: bool = True,
    ) -> None:
        self.n, self.seed, nuisance = len(design), seed, nuisance_of(design, contrast)
        self.flips = flip or bool(outside_span(nuisance, np.ones((self.n, 1)))[0])
        self._members = [np.flatnonzero(blocks == block) for block in np.unique(blocks)] if blocks is not None else []
        self._members = self._members or [np.arange(self.n)]
        self._rows = np.unique(design, axis=0, return_inverse=True)[1].ravel()
        if self.flips:  # flipping all signs changes no two-sided statistic
            self._free = self.n - (not one_sided)
            self.possible = 2**self._free
        else:
            self.possible = prod(_arrangements(self._rows[members]) for members in self._members)
            between = np.array([np.isin(np.arange(self.n), members) for members in self._members], float).T
            if len(self._members) > 1 and np.linalg.matrix_rank(np.c_[between, design], 1e-8 * abs(design).max()) < (
                np.linalg.matrix_rank(np.c_[between, nuisance], 1e-8) + len(contrast)
            ):
                raise DataError(
                    "the tested effect lies between the exchangeability blocks, within which nothing moves it"
                )
        if self.n - design.shape[1] < 2 and nuisance.shape[1] > 1:
            raise DataError("with one degree of freedom left, the residuals of the other terms are not exchangeable")
        self.exhaustive = enumerate_all and self.possible <= wanted + 1
        self.count = self.possible - 1 if self.exhaustive else wanted

    @classmethod
    def of_units(cls, count: int, wanted: int, seed: int, **options: Any) -> "Shuffles":
        """A sign for each independent unit."""
        return cls(np.ones((count, 1)), np.ones((1, 1)), wanted, seed, **options)

    def _every(self) -> Iterator[tuple[Array, Array]]:
        same, ones = np.arange(self.n), np.ones(self.n)
        if self.flips:
            yield from (
                (same, np.r_[ones[self._free :], signs])
                for signs in islice(product([1, -1], repeat=self._free), 1, None)
            )
            return
        for orders in product(*(_orders(self._rows[members]) for members in self._members)):
            order = same.copy()
            for members, inner in zip(self._members, orders, strict=True):
                order[members] = members[inner]
            if not np.array_equal(self._rows[order], self._rows):
                yield order, ones

    def _random(self) -> Iterator[tuple[Array, Array]]:
        rng = np.random.default_rng(self.seed)
        for _ in range(self.count):
            order = np.arange(self.n)
            for members in () if self.flips else self._members:
                order[members] = rng.permutation(members)
            yield order, rng.choice([-1.0, 1], self.n) if self.flips else np.ones(self.n)

    def batches(self, size: int) -> Iterator[tuple[Array, Array]]:
        """For each subject, the row of the design that it meets (size, n), and its sign (size, n)."""
        shuffles = self._every() if self.exhaustive else self._random()
        while batch := list(islice(shuffles, size)):
            orders, signs = zip(*batch, strict=True)
            yield np.array(orders), np.array(signs)
