"""Each subject's gaps, and rehearsals in which subjects borrow the gaps of others."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from math import ceil
from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Array
from ..runtime.spill import IN_MEMORY, SparseTable, Spill
from ..runtime.threads import in_threads
from ..spaces.geometry import Geometry, distinct

# Rehearsals go on until this many subjects have borrowed a hole. Each lends to a third of the cohort at
# most, so that the cohort stays much as it is. Coverage varies by about 0.1 between subjects, so 24 measure it to 0.02.
BORROWERS = 24
# Column numbers -> a value for each subject there (n, len(columns)).
Table = Callable[[Array], Array]


class Doubts(NamedTuple):
    """A subject's hidden columns whose values are still read, with `Readings.lost` and `Readings.noise` for each."""

    columns: Array = np.empty(0, np.int32)
    lost: Array = np.empty(0, np.float32)
    noise: Array = np.empty(0, np.float32)

    @classmethod
    def joined(cls, parts: Sequence["Doubts"]) -> "Doubts":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def among(self, columns: Array) -> "Doubts":
        keep = np.isin(self.columns, columns, kind="table")
        return Doubts(*(array[keep] for array in self))


class Holes:
    """The missing columns of each subject, in ascending order, and how deep each lies in its hole.

    `rims` holds the part of each row that only counts as missing: it is hidden, but its draws are not used.
    """

    def __init__(
        self,
        rows: Sequence[Array],
        geometry: Geometry,
        rims: Sequence[Array] = (),
        doubts: Sequence[Doubts] = (),
        spill: Spill = IN_MEMORY,
        threads: int = 1,
    ) -> None:
        self.rows, self.geometry, self.spill, self.threads = rows, geometry, spill, threads
        self.rims = rims or [np.empty(0, np.int32)] * len(rows)
        self.doubts = doubts or [Doubts()] * len(rows)
        self.p = len(geometry.layout)

    @cached_property
    def observed(self) -> Array:
        """How many subjects have each column."""
        counts = np.full(self.p, len(self.rows))
        for hole in self.rows:
            counts[hole] -= 1
        return counts

    @cached_property
    def depths(self) -> Sequence[Array]:
        def depth(hole: Array) -> Array:
            return np.maximum(self.geometry.depth(hole), 1).astype("f4") if len(hole) else np.empty(0, "f4")

        return self.spill.shelf(in_threads(depth, self.rows, self.threads))

    @cached_property
    def depth(self) -> Table:
        """Depths in steps; 0 marks an observed cell."""
        return SparseTable(zip(self.rows, self.depths, strict=True), self.p, "f4", self.spill)

    @cached_property
    def in_rim(self) -> Table:
        """A mask of `rims`."""
        return SparseTable(((rim, np.ones(len(rim), bool)) for rim in self.rims), self.p, bool, self.spill)

    @cached_property
    def lost(self) -> Table:
        return SparseTable(((each.columns, each.lost) for each in self.doubts), self.p, "f4", self.spill)

    @cached_property
    def noise(self) -> Table:
        """It is positive exactly where a hidden value is read."""
        return SparseTable(((each.columns, each.noise) for each in self.doubts), self.p, "f4", self.spill)


class Rehearsal:
    """The cohort's `real` holes, except that the `borrowers` have the `changed` ones. It has the same tables."""

    def __init__(self, real: Holes, borrowers: Array, changed: Holes) -> None:
        self.real, self.borrowers, self.changed = real, borrowers, changed
        self.depth, self.in_rim, self.lost, self.noise = (
            partial(self._table, name) for name in ("depth", "in_rim", "lost", "noise")
        )

    def _table(self, name: str, columns: Array) -> Array:
        values = getattr(self.real, name)(columns)
        values[self.borrowers] = getattr(self.changed, name)(columns)
        return values

    def withheld(self) -> Iterator[Array]:
        """Each borrower's columns that it really has, and whose draws are compared with them."""
        for i, hole, rim in zip(self.borrowers, self.changed.rows, self.changed.rims, strict=True):
            yield distinct(hole, without=np.r_[rim, self.real.rows[i]])


def borrow_holes(
    holes: Holes, wanted: Sequence[Array], floor: int, rng: np.random.Generator, subjects: Array | None = None
) -> list[Rehearsal]:
    """Copies of the cohort in which some subjects also lack what another subject really lacks.

    Scattered hold-outs are far easier than holes, so only borrowed holes tell how the real ones fare.
    `wanted` holds the part of each subject's gaps that is to be imputed, and so worth rehearsing.
    A hole is lent with its spoiled rim, so the borrower's predictors are as poor as the lender's.
    A borrowed cell is spared where its column would keep fewer than `floor` subjects.
    Rows of the same `subjects` (n,) borrow and lend together, as a hole often recurs at every visit.
    """
    members = np.argsort(subjects := np.arange(len(wanted)) if subjects is None else subjects, kind="stable")
    visits = np.split(members, np.flatnonzero(np.diff(subjects[members])) + 1)
    n, lenders = len(visits), [who for who, own in enumerate(visits) if any(len(wanted[i]) for i in own)]
    size = min(ceil(n / 3), 2 * BORROWERS)
    rounds = min(ceil(BORROWERS / size), 3)
    order = np.resize(rng.permutation(n), rounds * size)
    queue: list[int] = []
    rehearsals = []
    for chosen in order.reshape(rounds, size):
        borrowers = np.concatenate([visits[who] for who in chosen])
        rows, rims = [holes.rows[i] for i in borrowers], [holes.rims[i] for i in borrowers]
        doubts, observed = [holes.doubts[i] for i in borrowers], holes.observed.copy()
        for who in chosen:
            if not set(queue) - {who}:
                queue = list(rng.permutation(lenders))
            other = next((own for own in queue if own != who), None)
            if other is None:
                continue
            queue.remove(other)
            for at, lender in zip(np.flatnonzero(np.isin(borrowers, visits[who])), visits[other], strict=False):
                extra = distinct(np.r_[wanted[lender], holes.rims[lender]], without=rows[at])
                extra = extra[observed[extra] > floor]
                observed[extra] -= 1
                rows[at] = distinct(np.r_[rows[at], extra])
                rims[at] = distinct(np.r_[rims[at], distinct(extra, without=wanted[lender])])
                doubts[at] = Doubts.joined([doubts[at], holes.doubts[lender].among(extra)])
        if observed.sum() < holes.observed.sum():
            changed = Holes(rows, holes.geometry, rims, doubts, threads=holes.threads)
            rehearsals.append(Rehearsal(holes, borrowers, changed))
    return rehearsals
