"""A series of maps as a measure."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...cohort.coverage import Reason
from ...cohort.measure import UNBOUNDED, Measure
from ...engine.transforms import Support
from ...formats.files import derived_extension, split_extension
from ...formats.maps import Map, MapSpace
from ...runtime.arrays import Array
from ...runtime.errors import DataError, for_subjects
from ...spaces.parcels import Connectome
from ...spaces.space import BrainSpace
from ..producers import POSITIVE
from .gaps import SAMPLED, ScannedMap, checksum
from .names import File
from .series import Series


@dataclass(eq=False)
class MapSeries(Measure):
    """`files` names every map to write, including those of absent sessions. Variances have their `effect`."""

    series: Series
    space: MapSpace
    scans: dict[str, ScannedMap]
    sidecars: dict[str, dict[str, Any]]
    files: dict[str, File]
    effect: "MapSeries | None" = None
    fisher: bool = False  # whether they are correlations
    by_session: bool = False  # whether stacked sessions are reported apart
    overshoot = 0.25  # resampling leaves a little

    def __post_init__(self) -> None:
        self.name, self.subjects, self.measured = self.series.name, list(self.files), self.scans
        self.known, self.room = self.series.producer.bounds or UNBOUNDED, self.space.shared
        self.dtype = np.result_type(*{scan.dtype for scan in self.scans.values()})
        if isinstance(self.space, Connectome):
            self.dtype, self.known = (
                np.float32,
                POSITIVE if self.span[0] >= 0 and self.known == UNBOUNDED else self.known,
            )
        self.template = self.series.entities.get("space", "")
        named = {str(sidecar.get("Units", "")) for sidecar in self.sidecars.values()}
        self.units = (named.pop()[:24] if len(named) == 1 else "") or "the map's units"
        self.qc_extension = derived_extension(split_extension(self.space.reference.name)[1])

    @property
    def is_image(self) -> bool:
        return isinstance(self.space, BrainSpace)

    def seen(self, subject: str) -> Array:
        return self.scans[subject].seen if subject in self.scans else np.zeros(self.space.size, bool)

    def outline(self) -> Array:
        """The count of each subject's observed locations, and then its values at a few."""
        samples = (self.scans[one].sample if one in self.scans else np.full(SAMPLED, np.nan) for one in self.subjects)
        return np.c_[[self.seen(subject).sum() for subject in self.subjects], list(samples)]

    def label(self, subject: str) -> str:
        return subject if self.series.sessions else self.files[subject].subject

    def rows_of(self, session: Series) -> list[str]:
        wanted = session.entities.get("ses")
        return [row for row, file in self.files.items() if not self.series.sessions or file.entities["ses"] == wanted]

    def views(self) -> "list[MapSeries]":
        found = []
        for session in self.series.sessions if self.by_session else ():
            files = {row: self.files[row] for row in self.rows_of(session)}
            view = MapSeries(
                session, self.space, {row: self.scans[row] for row in files if row in self.scans}, self.sidecars, files
            )
            whole = (view.observed == len(files)) & np.isin(
                self.reasons, [Reason.IMPUTED, Reason.LOW_COVERAGE, Reason.OUTSIDE_ROI]
            )
            view.reasons, view.locations = np.where(whole, np.uint8(Reason.COMPLETE), self.reasons), self.locations
            found.append(view)
        return found or [self]

    def masks(self, subject: str) -> list[File]:
        return self.scans[subject].masks if subject in self.scans else []

    def read(self, subject: str) -> Map:
        """A subject's map, still as it was scanned. An absent one is all NaN, in another subject's format."""
        if subject not in self.scans:
            like = self.read(next(iter(self.scans)))
            return replace(like, values=np.full_like(like.values, np.nan))
        path = self.files[subject].path
        found = self.space.read(path)
        if checksum(found.values) != self.scans[subject].checksum:
            raise DataError(f"{path} changed during the run. Run again with --overwrite once the input is final.")
        return found

    def values(self, subject: str) -> Array:
        return self.read(subject).values

    @property
    def span(self) -> tuple[float, float]:
        return min(scan.low for scan in self.scans.values()), max(scan.high for scan in self.scans.values())

    def check(self, support: Support) -> None:
        def check_one(subject: str) -> None:
            support.check(np.array([self.scans[subject].low, self.scans[subject].high]), str(self.files[subject].path))

        for_subjects(check_one, self.scans)

    def subject_columns(self) -> dict[str, list[str]]:
        return {"mask": [self.scans[one].mask_names if one in self.scans else "none" for one in self.subjects]}
