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
from .rims import PRESUMED, UNEXAMINED, Rim, RimSearch, set_aside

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
    search = RimSearch(
        cohort.space.geometry(domain),
        len(subjects),
        lambda i: part.seen(subjects[i])[domain],
        lambda i: part.values(subjects[i])[domain],
        partial(in_threads, threads=threads),
        spill,
    )
    modelled = np.isin(domain, part.locations, kind="table")
    rims = spill.shelf(rim.select(modelled, domain) for rim in search.run())
    floor = max(cohort.floor + 2, ceil(KEPT_SHARE * len(subjects)))
    return spill.shelf(set_aside(rims, part.observed, floor))


class Screened:
    def __init__(self, cohort: Cohort, spill: Spill, threads: int, progress: Progress) -> None:
        self.cohort, self._rims = cohort, {}
        self._rows = {part: {subject: i for i, subject in enumerate(part.measured)} for part in cohort.parts}
        self._completed = {part: set(part.subjects) for part in cohort.parts}
        self._target = np.concatenate([part.reasons[part.locations] == Reason.IMPUTED for part in cohort.parts])
        if cohort.rims in ("keep", "replace"):
            with progress("Examining the rims of gaps", 0):
                self._rims = {part: _rims_of(cohort, part, spill, threads) for part in cohort.parts}

    def rim(self, part: Measure, subject: str) -> Rim:
        return self._rims[part][self._rows[part][subject]] if self._rims and subject in part.measured else UNEXAMINED

    def replaced(self, part: Measure, subject: str) -> Array:
        """The locations at which a subject's observed values give way to draws, which takes evidence of its own."""
        rim, chosen = self.rim(part, subject), np.broadcast_to(self.cohort.chosen, part.space.size)
        return rim.cells[rim.aside & chosen[rim.cells] & (self.cohort.rims == "replace" and rim.kind != PRESUMED)]

    def holes_of(self, subject: str) -> tuple[Array, Array, Array, Doubts]:
        """A subject's missing columns, those to draw, those that are only hidden, and those that are still read."""
        gaps, drawn, hidden, read = [], [], [UNEXAMINED.cells], [Doubts()]
        for part in self.cohort.parts:
            gaps.append(gap := part.start + np.flatnonzero(~part.seen(subject)[part.locations]).astype(np.int32))
            drawn.append(gap[self._target[gap] & (subject in self._completed[part])])
            if (rim := self.rim(part, subject)) is not UNEXAMINED:
                aside, replaced, doubted = rim.hidden, self.replaced(part, subject), rim.doubts()
                gaps.append(part.to_columns(aside))
                drawn.append(part.to_columns(replaced))
                hidden.append(part.to_columns(distinct(aside, without=replaced)))
                read.append(doubted._replace(columns=part.to_columns(doubted.columns)))
        missing, wanted = np.sort(np.concatenate(gaps)), np.sort(np.concatenate(drawn))
        return missing, wanted, np.concatenate(hidden), Doubts.joined(read)

    def _predictors(self, part: Measure, subject: str) -> Array:
        """A subject's values, with the dilution of its rim divided out. Matched draws must stay observed values."""
        values, rim = part.values(subject), self.rim(part, subject)
        if len(rim.cells) and not self.cohort.settings.support.donors:
            seen = values[part.seen(subject)]
            values[rim.cells] = np.clip(values[rim.cells] / rim.correction(), seen.min(), seen.max())
        return values

    def row(self, subject: str, columns: Array) -> Array:
        """A subject's values at some ascending columns; NaN in an absent session."""
        values = np.full(len(columns), np.nan, self.cohort.dtype)
        for part in self.cohort.parts:
            if subject in part.measured:
                within = slice(*np.searchsorted(columns, [part.columns.start, part.columns.stop]))
                values[within] = self._predictors(part, subject)[part.locations[columns[within] - part.start]]
        return values
