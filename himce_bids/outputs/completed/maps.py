"""The completed maps that one group analysis reads: a series, or the difference between two sessions."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from ...cohort.completed import Completed
from ...cohort.coverage import Reason, usable
from ...formats.files import read_json
from ...formats.maps import MapSpace
from ...formats.spaces import open_space
from ...imputation.edges.rims import LEAST_LOSS, NOISY
from ...inputs.bids.names import File
from ...inputs.bids.queries import Query, matches_file
from ...runtime.arrays import Array
from ...runtime.errors import DataError, NothingMatched, UsageError, some
from ...runtime.text import alphanumeric
from ...runtime.threads import in_threads
from ...spaces.space import Atlas
from ..folder.copies import Copies
from ..folder.names import IMPUTED_MASK, MEAN, RIM, summary_path
from ..folder.record import RunRecord


class StoredMaps(Completed):
    """`terms` holds a sign and a series' name: one, or two for a within-subject difference.

    A sample of variances has the locations of its `effects`. One that is `weighted` has only locations with both.
    """

    prefix, precision = "sub-", np.float32

    def __init__(self, name: str, terms: list[tuple[int, str]], out: Path, record: RunRecord) -> None:
        self.name, self.terms, self.out, self.record = name, terms, out, record
        self.series, self.m, self.rims = [record.series[name] for _, name in terms], record.imputations, record.rims
        self.subjects = sorted(set.intersection(*(set(series.maps) for series in self.series)))
        self.copies, self.design = Copies(out, self.m, record.compact), self.series[0].design
        self.command = record.command or ["himce-bids", "BIDS_DIR", str(out), "participant"]
        self.weighted = False
        self.effects: StoredMaps | None = None
        self.variances: StoredMaps | None = None
        names = {series.effect: name for name, series in record.series.items()}
        if all(name in names for _, name in terms):  # the variances of a difference add up
            self.variances = StoredMaps(names[terms[0][1]], [(1, names[name]) for _, name in terms], out, record)
            self.variances.effects = self

    def _qc(self, name: str, ending: str) -> Path:
        return self.out / "qc" / f"{name}_desc-{ending}{self.record.series[name].qc_extension}"

    @cached_property
    def space(self) -> MapSpace:  # type: ignore[override]
        series, reference = self.series[0], self._qc(self.terms[0][1], "reason_dseg")
        template, side = series.entities.get("space", ""), series.entities.get("hemi")
        return open_space(series.kind, [reference], list(map(Path, self.record.meshes)), template, side)

    def quality_map(self, ending: str) -> Array:
        return self.space.read(self._qc(self.terms[0][1], ending)).values

    def cohort_mean(self) -> Array | None:
        """Kept only for volumes in an unknown template, and not by format 1."""
        return self.quality_map("mean_statmap") if self._qc(self.terms[0][1], "mean_statmap").exists() else None

    def _reasons(self, terms: list[tuple[int, str]]) -> Array:
        return np.array([self.space.read(self._qc(name, "reason_dseg")).values for _, name in terms])

    @cached_property
    def locations(self) -> Array:  # type: ignore[override]
        if self.effects:
            return self.effects.locations
        terms = self.terms + (self.variances.terms if self.variances and self.weighted else [])
        return np.flatnonzero(usable(self._reasons(terms)).all(0) & self.allowed & ~self.atlas.wall)

    @cached_property
    def atlas(self) -> Atlas:  # type: ignore[override]
        names = {int(label): name for label, name in self.series[0].regions.items()}
        return Atlas(self.quality_map("atlas_dseg").astype(int), names, np.zeros(self.space.size, bool))

    @cached_property
    def recovered(self) -> Array:  # type: ignore[override]
        return np.any(self._reasons(self.terms)[:, self.locations] == Reason.IMPUTED, axis=0)

    def files(self, subject: str) -> list[File]:
        return [File(self.out, PurePosixPath(series.maps[subject])) for series in self.series]

    def _read(self, path: PurePosixPath) -> Array:
        return self.space.read(self.out / path).values[self.locations]

    def imputed(self, subject: str) -> list[Array]:
        masks = (self._read(summary_path(file, *IMPUTED_MASK)) for file in self.files(subject))
        return [np.flatnonzero(mask > 0).astype(np.int32) for mask in masks]

    @cached_property
    def _rim_kinds(self) -> list[dict[str, str]]:
        tables = [read_json(self.out / "qc" / f"{name}_summary.json")["tables"] for _, name in self.terms]
        return [{row["subject"].removeprefix("sub-"): row["kind"] for row in table.get("rims", [])} for table in tables]

    def kept_rims(self, subject: str) -> list[tuple[Array, Array, bool]]:
        found = []
        for (sign, _), file, kinds in zip(self.terms, self.files(subject), self._rim_kinds, strict=True):
            if subject in kinds:
                lost = self._read(summary_path(file, *RIM)) * (self._read(summary_path(file, *IMPUTED_MASK)) == 0)
                kept = np.flatnonzero(lost)
                values, lost = self._read(summary_path(file, *MEAN))[kept], lost[kept] - LEAST_LOSS
                found.append((kept, -sign * values * lost / np.maximum(1 - lost, 0.1), kinds[subject] == NOISY))
        return found

    def mean_rows(self, subjects: list[str], threads: int) -> Iterator[Array]:
        def row(subject: str) -> Array:
            means = (self._read(summary_path(file, *MEAN)).astype(float) for file in self.files(subject))
            return np.sum([sign * mean for (sign, _), mean in zip(self.terms, means, strict=True)], axis=0)

        return in_threads(row, subjects, threads)

    def rows(self, numbers: range, subjects: list[str], threads: int) -> Iterator[Array]:
        def read(sign: int, file: File) -> Array:
            values = self.copies.draws_at(file, self.space, self.locations, numbers)
            if not (whole := np.isfinite(values).all(1)).all():
                raise DataError(
                    f"Imputation {numbers[whole.argmin()] + 1} of {file.relative} has gaps, so it was changed after "
                    "the run. Run the participant level again with --overwrite."
                )
            return values if len(self.terms) == 1 else sign * values.astype(float)

        def row(subject: str) -> Array:
            first, *others = (read(sign, file) for (sign, _), file in zip(self.terms, self.files(subject), strict=True))
            return sum(others, first)

        _ = self.locations  # found once, before the threads start
        return in_threads(row, subjects, threads)


def choose_samples(
    out: Path, record: RunRecord, queries: list[Query], difference: list[str] | None
) -> list[StoredMaps]:
    """One sample per series. Sessions are never stacked: one subject's maps are not independent."""
    chosen = {
        name: series
        for name, series in record.series.items()
        if not series.effect
        and all(matches_file(File(out, PurePosixPath(path)), queries) for path in series.maps.values())
    }
    if not chosen:
        raise NothingMatched(
            f"No imputed series matches. {out} has: {some(record.series, 20)}. Change --select or --session-label."
        )
    if not difference:
        return [StoredMaps(name, [(1, name)], out, record) for name in chosen]
    later, earlier = (label.removeprefix("ses-") for label in difference)
    if later == earlier:
        raise UsageError("--session-difference needs two different sessions.")
    sessions: dict[Any, dict[str, str]] = defaultdict(dict)
    for name, series in chosen.items():
        rest = frozenset((key, value) for key, value in series.entities.items() if key != "ses")
        sessions[rest, series.kind][series.entities.get("ses", "")] = name
    samples = [
        StoredMaps(
            by_session[later].replace(f"ses-{alphanumeric(later)}", f"ses-{alphanumeric(f'{later}Minus{earlier}')}"),
            [(1, by_session[later]), (-1, by_session[earlier])],
            out,
            record,
        )
        for by_session in sessions.values()
        if later in by_session and earlier in by_session
    ]
    if not samples:
        raise NothingMatched(
            f"No series was imputed in both sessions {later} and {earlier}. {out} has: {some(chosen, 20)}."
        )
    return samples
