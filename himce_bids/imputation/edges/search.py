"""Look for spoiled rims in one series, and decide what becomes of each of their cells."""

from collections.abc import Sequence
from functools import partial
from math import ceil

import numpy as np

from ...inputs.bids.cohort import Cohort, CohortSeries
from ...runtime.events import Progress
from ...runtime.spill import Spill
from ...runtime.threads import in_threads
from .rims import Rim, RimSearch, set_aside

# An edge that nearly everyone shares is no gap: there is nobody to compare with, and nothing to impute beyond it.
LEAST_SHARE = 0.1
# Rims are set aside only while this share of the cohort is left at a location, and two more than imputing needs.
# With a third left, chains on real maps needed ten times as many sweeps, and many did not converge.
KEPT_SHARE = 0.5


def _rims_of(cohort: Cohort, part: CohortSeries, spill: Spill, threads: int) -> Sequence[Rim]:
    """Each subject's rim, by location, within the part of the map that is modelled."""
    subjects, space = list(part.scans), cohort.space
    enough = part.observed >= max(LEAST_SHARE * len(subjects), 2)
    enough[part.locations] = True
    domain = np.flatnonzero(enough & ~cohort.atlas.wall)
    search = RimSearch(
        space.geometry(domain),
        len(subjects),
        lambda i: part.seen(subjects[i])[domain],
        lambda i: part.read(subjects[i], space).values[domain],
        partial(in_threads, threads=threads),
        spill,
    )
    modelled = np.isin(domain, part.locations, kind="table")
    rims = spill.shelf(rim.select(modelled, domain) for rim in search.run())
    floor = max(cohort.floor + 2, ceil(KEPT_SHARE * len(subjects)))
    return spill.shelf(set_aside(rims, part.observed, floor))


def find_rims(cohort: Cohort, spill: Spill, threads: int, progress: Progress) -> None:
    if cohort.rims != "trust":
        with progress("Examining the rims of gaps", 0):
            for part in cohort.parts:
                part.rims = _rims_of(cohort, part, spill, threads)
