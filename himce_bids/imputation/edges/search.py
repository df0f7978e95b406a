"""A cohort as the imputation sees it, with its spoiled rims treated as missing."""

from collections.abc import Sequence
from functools import partial
from math import ceil

import numpy as np

from ...cohort.cohort import Cohort
from ...cohort.coverage import Reason
from ...cohort.measure import Measure
from ...runtime.arrays import Array
from ...runtime.events import Progress
from ...runtime.spill import Spill
from ...runtime.threads import in_threads
from ...spaces.geometry import distinct
from ...spaces.space import BrainSpace
from ..holes import Doubts
from .judging import PRESUMED
from .rims import UNEXAMINED, Rim, find_rims, set_aside

# An edge that nearly everyone shares is no gap: there is nobody to compare with, and nothing to impute beyond it.
LEAST_SHARE = 0.1
# Rims are set aside only while this share of the cohort is left at a location, and two more than imputing needs.
# With a third left, chains on real maps needed ten times as many sweeps, and many did not converge.
KEPT_SHARE = 0.5


def _rims_of(cohort: Cohort, part: Measure, spill: Spill, threads: int) -> Sequence[Rim]:
    """Each subject's rim, by location, within the part of the map that is modelled."""
    subjects = list(part.measured)
    enough = part.observed >= max(LEAST_SHARE * len(subjects), 2)
    enough[part.locations] = True
    domain = np.flatnonzero(enough & ~cohort.atlas.wall)
    assert isinstance(cohort.space, BrainSpace)

    def read(i: int) -> Array:
        return np.where(part.seen(subjects[i]), part.values(subjects[i]), np.nan)[domain]

    gaps = [int(np.count_nonzero(~part.seen(subject)[domain])) for subject in subjects]
    found = find_rims(cohort.space.geometry(domain), gaps, read, partial(in_threads, threads=threads), spill)
    modelled = np.isin(domain, part.locations, kind="table")
    rims = spill.shelf(rim.select(modelled, domain) for rim in found)
    floor = max(cohort.floor + 2, ceil(KEPT_SHARE * len(subjects)))
    return spill.shelf(set_aside(rims, part.observed, floor))


class Screened:
    def __init__(self, cohort: Cohort, spill: Spill, threads: int, progress: Progress) -> None:
        self.cohort, self.measure = cohort, cohort.measure
        self._rows = {subject: i for i, subject in enumerate(self.measure.measured)}
        self._target = self.measure.reasons[self.measure.locations] == Reason.IMPUTED
        self._rims: Sequence[Rim] = ()
        if cohort.rims in ("keep", "replace"):
            with progress("Examining the edges of gaps", 0):
                self._rims = _rims_of(cohort, self.measure, spill, threads)

    def rim(self, subject: str) -> Rim:
        return self._rims[self._rows[subject]] if self._rims and subject in self._rows else UNEXAMINED

    def replaced(self, subject: str) -> Array:
        """The locations at which a subject's observed values give way to draws, which takes evidence of its own."""
        rim, chosen = self.rim(subject), np.broadcast_to(self.cohort.chosen, self.measure.space.size)
        return rim.cells[rim.aside & chosen[rim.cells] & (self.cohort.rims == "replace" and rim.kind != PRESUMED)]

    def _columns(self, locations: Array) -> Array:
        return np.searchsorted(self.measure.locations, locations).astype(np.int32)

    def holes_of(self, subject: str) -> tuple[Array, Array, Array, Doubts]:
        """A subject's missing columns, those to draw, those that are only hidden, and those that are still read."""
        gap = np.flatnonzero(~self.measure.seen(subject)[self.measure.locations]).astype(np.int32)
        if (rim := self.rim(subject)) is UNEXAMINED:
            asked = np.broadcast_to(self.measure.wanted(subject), self.measure.space.size)[self.measure.locations[gap]]
            return gap, gap[self._target[gap] & asked], gap[:0], Doubts()
        aside, replaced, doubted = (
            self._columns(rim.cells[rim.aside]),
            self._columns(self.replaced(subject)),
            rim.doubts(),
        )
        missing, wanted = np.sort(np.r_[gap, aside]), np.sort(np.r_[gap[self._target[gap]], replaced])
        return (
            missing,
            wanted,
            distinct(aside, without=replaced),
            doubted._replace(columns=self._columns(doubted.columns)),
        )

    def row(self, subject: str, columns: Array) -> Array:
        """A subject's values, with the dilution of its rim divided out. Matched draws must stay observed values."""
        if subject not in self._rows:
            return np.full(len(columns), np.nan)
        values, rim = self.measure.values(subject), self.rim(subject)
        if len(rim.cells) and not self.cohort.settings.support.donors:
            seen = values[self.measure.seen(subject)]
            values[rim.cells] = np.clip(values[rim.cells] / rim.correction(), seen.min(), seen.max())
        return values[self.measure.locations[columns]]
