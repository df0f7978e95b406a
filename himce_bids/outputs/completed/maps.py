"""The completed maps that one group analysis reads: a series, or the difference between two sessions."""

from collections.abc import Iterator
from functools import cache, cached_property
from itertools import chain
from pathlib import Path, PurePosixPath

import numpy as np

from ...cohort.completed import Completed
from ...cohort.coverage import Reason, usable
from ...cohort.design.visits import visit_label
from ...engine.transforms import fisher_z
from ...formats.files import read_json
from ...formats.maps import MapSpace
from ...formats.spaces import open_space
from ...imputation.edges.judging import NOISY
from ...imputation.edges.rims import LEAST_LOSS
from ...inputs.bids.names import File
from ...inputs.bids.queries import Query, matches_file
from ...inputs.bids.sessions import by_session, name_across
from ...runtime.arrays import Array
from ...runtime.errors import DataError, NothingMatched, UsageError, some
from ...runtime.text import alphanumeric
from ...runtime.threads import in_threads
from ...spaces.parcels import Nodes, Parcellation
from ...spaces.space import Atlas
from ..folder.copies import Copies
from ..folder.names import IMPUTED_MASK, MEAN, RIM, summary_path
from ..folder.record import RunRecord


class StoredMaps(Completed):
    """`terms` holds a sign and a series' name: one, or two for a within-subject difference. If they are
    `stacked`, each is a session, and the rows are visits.

    A sample of variances has the locations of its `effects`. One that is `weighted` has only locations with both.
    """

    prefix, precision = "sub-", np.float32

    def __init__(
        self, name: str, terms: list[tuple[int, str]], out: Path, record: RunRecord, stacked: bool = False
    ) -> None:
        self.name, self.terms, self.out, self.record = name, terms, out, record
        self.series, self.m, self.rims = [record.series[name] for _, name in terms], record.imputations, record.rims
        self.rims = None if self.series[0].nodes else self.rims
        self.copies, self.quality = (
            Copies(out, self.m, record.compact),
            [record.series[own].quality or own for _, own in terms],
        )
        # Each row's subject, and the numbers of the terms that make it up.
        self.sources = {
            one: (one, list(range(len(terms))))
            for one in sorted(set.intersection(*(set(own.maps) for own in self.series)))
        }
        if stacked:
            visits = [(one, own.entities["ses"], at) for at, own in enumerate(self.series) for one in own.maps]
            self.sources = {
                visit_label(one, session): (one, [at]) for one, session, at in sorted(visits, key=lambda own: own[0])
            }
        self.subjects, self.stacked, self.design, self.units = list(self.sources), stacked, {}, {}
        # Sessions that were imputed apart had designs of their own.
        joint = not stacked or all(own in (terms[0][1], *self.series[0].joint_with) for _, own in terms)
        for row, (subject, (at, *_)) in self.sources.items():
            designs = [
                own.design[subject] if number == at else [0.0] * len(next(iter(own.design.values())))
                for number, own in enumerate(self.series[: len(terms) * (not joint)])
            ]
            self.design[row] = [*chain(*designs)] or self.series[at].design[subject]
            self.units[row] = self.series[at].units.get(subject, row) if joint else row
        self.command = record.command or ["himce-bids", "BIDS_DIR", str(out), "participant"]
        self.weighted, self.imputes_covariates = False, record.imputes_covariates
        self.effects: StoredMaps | None = None
        self.variances: StoredMaps | None = None
        names = {series.effect: name for name, series in record.series.items()}
        if all(name in names for _, name in terms):  # the variances of a difference add up
            self.variances = StoredMaps(names[terms[0][1]], [(1, names[name]) for _, name in terms], out, record)
            self.variances.effects = self

    def _qc(self, name: str, ending: str) -> Path:
        series = self.record.series[name]
        return self.out / "qc" / f"{series.quality or name}_desc-{ending}{series.qc_extension}"

    @cached_property
    def space(self) -> MapSpace:  # type: ignore[override]
        series, reference = self.series[0], self._qc(self.terms[0][1], "reason_dseg")
        template, side = series.entities.get("space", ""), series.entities.get("hemi")
        space = open_space(series.kind, [reference], list(map(Path, self.record.meshes)), template, side)
        if isinstance(space, Parcellation):
            space.nodes = Nodes(**series.nodes)
        return space

    def _analysed(self, values: Array) -> Array:
        return fisher_z(values) if self.series[0].fisher else values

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
        who, numbers = self.sources[subject]
        return [File(self.out, PurePosixPath(self.series[at].maps[who])) for at in numbers]

    def _signs(self, subject: str) -> list[int]:
        return [self.terms[at][0] for at in self.sources[subject][1]]

    def _read(self, path: PurePosixPath) -> Array:
        return self.space.read(self.out / path).values[self.locations]

    def imputed(self, subject: str) -> list[Array]:
        masks = (self._read(summary_path(file, *IMPUTED_MASK)) for file in self.files(subject))
        return [np.flatnonzero(mask > 0).astype(np.int32) for mask in masks]

    @cached_property
    def _rim_kinds(self) -> list[dict[str, str]]:
        read = cache(lambda name: read_json(self.out / "qc" / f"{name}_summary.json")["tables"])
        tables = map(read, self.quality)
        return [{row["subject"].removeprefix("sub-"): row["kind"] for row in table.get("rims", [])} for table in tables]

    def kept_rims(self, subject: str) -> list[tuple[Array, Array, bool]]:
        found = []
        for at, file in zip(self.sources[subject][1], self.files(subject), strict=True):
            sign, kinds = self.terms[at][0], self._rim_kinds[at]
            if kind := kinds.get(file.subject) or kinds.get(visit_label(file.subject, file.entities.get("ses", ""))):
                lost = self._read(summary_path(file, *RIM)) * (self._read(summary_path(file, *IMPUTED_MASK)) == 0)
                kept = np.flatnonzero(lost)
                values, lost = self._read(summary_path(file, *MEAN))[kept], lost[kept] - LEAST_LOSS
                found.append((kept, -sign * values * lost / np.maximum(1 - lost, 0.1), kind == NOISY))
        return found

    def mean_rows(self, subjects: list[str], threads: int) -> Iterator[Array]:
        def row(subject: str) -> Array:
            means = (
                self._analysed(self._read(summary_path(file, *MEAN)).astype(float)) for file in self.files(subject)
            )
            return np.sum([sign * mean for sign, mean in zip(self._signs(subject), means, strict=True)], axis=0)

        return in_threads(row, subjects, threads)

    def rows(self, numbers: range, subjects: list[str], threads: int) -> Iterator[Array]:
        def read(sign: int, file: File) -> Array:
            values = self._analysed(self.copies.draws_at(file, self.space, self.locations, numbers))
            if not (whole := np.isfinite(values).all(1)).all():
                raise DataError(
                    f"Imputation {numbers[whole.argmin()] + 1} of {file.relative} has gaps, so it was changed after "
                    "the run. Run the participant level again with --overwrite."
                )
            return values if len(self.terms) == 1 or self.stacked else sign * values.astype(float)

        def row(subject: str) -> Array:
            first, *others = (
                read(sign, file) for sign, file in zip(self._signs(subject), self.files(subject), strict=True)
            )
            return sum(others, first)

        _ = self.locations  # found once, before the threads start
        return in_threads(row, subjects, threads)


def choose_samples(
    out: Path, record: RunRecord, queries: list[Query], difference: list[str] | None, stacked: bool = False
) -> list[StoredMaps]:
    """One sample per series, per difference, or per series over all of its sessions."""
    chosen = {
        name: series
        for name, series in record.series.items()
        if not series.effect
        and all(matches_file(File(out, PurePosixPath(path)), queries) for path in series.maps.values())
    }
    if not chosen:
        raise NothingMatched(
            f"No imputed type of map matches. {out} has: {some(record.series, 20)}. Change --select or --session-label."
        )
    groups = by_session(chosen, lambda name: (chosen[name].entities, chosen[name].kind))
    if stacked and not difference:
        return [
            StoredMaps(name_across(own) if own[1:] else own[0], [(1, name) for name in own], out, record, bool(own[1:]))
            for own in groups
        ]
    if not difference:
        return [StoredMaps(name, [(1, name)], out, record) for name in chosen]
    later, earlier = (label.removeprefix("ses-") for label in difference)
    if later == earlier:
        raise UsageError("--session-difference needs two different sessions.")
    samples = [
        StoredMaps(
            sessions[later].replace(f"ses-{alphanumeric(later)}", f"ses-{alphanumeric(f'{later}Minus{earlier}')}"),
            [(1, sessions[later]), (-1, sessions[earlier])],
            out,
            record,
        )
        for sessions in ({chosen[name].entities.get("ses"): name for name in own} for own in groups)
        if later in sessions and earlier in sessions
    ]
    if not samples:
        raise NothingMatched(
            f"No type of map was imputed in both sessions {later} and {earlier}. {out} has: {some(chosen, 20)}."
        )
    return samples
