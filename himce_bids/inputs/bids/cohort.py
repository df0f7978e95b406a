"""A checked cohort: its subjects, their maps and gaps, and the plan for imputing them."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...cohort.coverage import Reason
from ...cohort.settings import Settings
from ...formats.files import derived_extension, split_extension
from ...formats.maps import Map, Space
from ...imputation.edges.rims import PRESUMED, UNEXAMINED, Rim
from ...imputation.holes import Doubts, Holes
from ...imputation.plan import Plan
from ...runtime.arrays import Array
from ...runtime.errors import DataError
from ...runtime.events import Events
from ...runtime.spill import IN_MEMORY, Shelf, Spill
from ...runtime.threads import in_threads
from ...spaces.geometry import Geometry, Repeated, distinct
from ...spaces.space import Atlas
from ..tables.subjects import Participants
from .gaps import ScannedMap, checksum
from .names import File
from .series import Series


@dataclass
class CohortSeries:
    """One series of a cohort. Its `locations` are the cohort's columns from `start` on."""

    series: Series
    scans: dict[str, ScannedMap]
    sidecars: dict[str, dict[str, Any]]
    files: dict[str, File]  # every map to write, including those of absent sessions
    observed: Array
    reasons: Array
    locations: Array
    start: int
    chosen: Array  # where --roi lets values be imputed
    rims: Sequence[Rim] = ()  # in the order of `scans`, if they were examined

    @cached_property
    def _places(self) -> dict[str, int]:
        return {subject: at for at, subject in enumerate(self.scans)}

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + len(self.locations))

    def seen(self, subject: str) -> Array:
        return self.scans[subject].seen if subject in self.scans else np.zeros(len(self.reasons), bool)

    def rim(self, subject: str) -> Rim:
        return self.rims[self._places[subject]] if self.rims and subject in self.scans else UNEXAMINED

    def to_columns(self, locations: Array) -> Array:
        return (self.start + np.searchsorted(self.locations, locations)).astype(np.int32)

    def draws_of(self, columns: Array, draws: Array) -> tuple[Array, Array]:
        """This series' locations and draws, from a subject's columns and draws in the whole cohort."""
        within = (columns >= self.columns.start) & (columns < self.columns.stop)
        return self.locations[columns[within] - self.start], draws[:, within]

    def read(self, subject: str, space: Space) -> Map:
        """A subject's map, still as it was scanned. An absent one is all NaN, in another subject's format."""
        if subject not in self.scans:
            like = self.read(next(iter(self.scans)), space)
            return replace(like, values=np.full_like(like.values, np.nan))
        path = self.files[subject].path
        found = space.read(path)
        if checksum(found.values) != self.scans[subject].checksum:
            raise DataError(f"{path} changed during the run. Run again with --overwrite once the input is final.")
        return found


@dataclass
class Cohort:
    """What is imputed together: one series, or with --joint-sessions the same series in several sessions."""

    parts: list[CohortSeries]
    subjects: list[str]
    space: Space
    atlas: Atlas
    X: Array
    covariates: list[str]
    participants: Participants
    settings: Settings
    events: Events
    floor: int  # the fewest subjects with which a location is imputed
    rims: str
    effects: "Cohort | None" = None  # of a cohort of variance maps

    @cached_property
    def dtype(self) -> Any:
        return np.result_type(*{scan.dtype for part in self.parts for scan in part.scans.values()})

    def _geometry(self) -> Geometry:
        if len(self.parts) == 1:
            return self.space.geometry(self.parts[0].locations)
        places, place = np.unique(np.concatenate([part.locations for part in self.parts]), return_inverse=True)
        time = np.repeat(np.arange(len(self.parts)), [len(part.locations) for part in self.parts])
        return Repeated(self.space.geometry(places), place, time, np.arange(float(len(self.parts))))

    def replaced(self, part: CohortSeries, subject: str) -> Array:
        """The locations at which a subject's observed values give way to draws, which takes evidence of its own."""
        rim = part.rim(subject)
        return rim.cells[rim.aside & part.chosen[rim.cells] & (self.rims == "replace" and rim.kind != PRESUMED)]

    def _holes_of(self, subject: str, target: Array) -> tuple[Array, Array, Array, Doubts]:
        """A subject's missing columns, those to draw, those that are only hidden, and those that are still read."""
        gaps, drawn, hidden, read = [], [], [], []
        for part in self.parts:
            gap = part.start + np.flatnonzero(~part.seen(subject)[part.locations]).astype(np.int32)
            rim, replaced = part.rim(subject), self.replaced(part, subject)
            aside, doubted = rim.hidden, rim.doubts()
            gaps += [gap, part.to_columns(aside)]
            drawn += [gap[target[gap] & (subject in part.files)], part.to_columns(replaced)]
            hidden.append(part.to_columns(distinct(aside, without=replaced)))
            read.append(doubted._replace(columns=part.to_columns(doubted.columns)))
        return (
            np.sort(np.concatenate(gaps)),
            np.sort(np.concatenate(drawn)),
            np.concatenate(hidden),
            Doubts.joined(read),
        )

    def plan(self, spill: Spill = IN_MEMORY, threads: int = 1) -> Plan:
        target = np.concatenate([part.reasons[part.locations] == Reason.IMPUTED for part in self.parts])
        rows, wanted, rims, doubts = shelves = [Shelf[Any](spill) for _ in range(4)]
        for found in in_threads(partial(self._holes_of, target=target), self.subjects, threads):
            for shelf, item in zip(shelves, found, strict=True):
                shelf.append(item)
        regions = np.concatenate([self.atlas.labels[part.locations] for part in self.parts])
        return Plan(Holes(rows, self._geometry(), rims, doubts, spill, threads), self.X, self.settings, regions, wanted)

    def _predictors(self, part: CohortSeries, subject: str) -> Array:
        """A subject's map, with the dilution of its rim divided out. Matched draws must stay observed values."""
        values, rim, scan = part.read(subject, self.space).values, part.rim(subject), part.scans[subject]
        if not self.settings.support.donors:
            values[rim.cells] = np.clip(values[rim.cells] / rim.correction(), scan.low, scan.high)
        return values

    def row(self, subject: str, columns: Array) -> Array:
        """What the imputation sees of a subject at some ascending columns; NaN in an absent session."""
        values = np.full(len(columns), np.nan, self.dtype)
        for part in self.parts:
            if subject in part.scans:
                within = slice(*np.searchsorted(columns, [part.columns.start, part.columns.stop]))
                values[within] = self._predictors(part, subject)[part.locations[columns[within] - part.start]]
        return values

    def mark_failed(self, failed: Array) -> None:
        """Record the columns (a mask) whose blocks failed numerically."""
        for part in self.parts:
            part.reasons[part.locations[failed[part.columns]]] = Reason.FAILED

    @property
    def qc_extension(self) -> str:
        return derived_extension(split_extension(self.space.reference.name)[1])

    def identity(self) -> dict[str, Any]:
        """Digests of every input that shapes this cohort's output."""

        def digest(*arrays: Array) -> str:
            return hashlib.sha256(b"".join(np.ascontiguousarray(array).tobytes() for array in arrays)).hexdigest()[:16]

        sample = np.arange(0, self.space.size, self.space.size // 5000 + 1)
        shared = {
            "covariate values": digest(self.X.round(8) + 0.0),
            "atlas": digest(self.atlas.labels),
            "grid or mesh": digest(self.space.coordinates(sample).round(3) + 0.0),
        }
        return {
            part.series.name: shared
            | {
                "mask or ROIs": digest(part.reasons),
                "sidecars or ROI names": digest(np.array(json.dumps([part.sidecars, self.atlas.names]))),
                "maps": {str(part.files[subject].relative): scan.digest[:16] for subject, scan in part.scans.items()},
            }
            for part in self.parts
        }
