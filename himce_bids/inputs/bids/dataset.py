"""From a BIDS dataset to checked cohorts, ready to impute."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from ...cohort.cohort import Cohort
from ...cohort.design.covariates import choose_covariates
from ...cohort.design.participants import Participants
from ...cohort.settings import settings_for
from ...engine.block import design
from ...formats.maps import MapSpace
from ...runtime import limits
from ...runtime.arrays import Array
from ...runtime.errors import (
    DataError,
    HimceError,
    MissingInput,
    NothingMatched,
    OptionNeeded,
    Problems,
    UnsuitableMaps,
    UsageError,
    some,
)
from ...runtime.events import Events
from ...runtime.options import Imputing, Inputs
from ..producers import MEASURE_KEY
from ..tables.subjects import bare, warn_of_visits
from . import layout
from .atlas import read_atlas, read_mask
from .gaps import scan_series
from .maps import MapSeries
from .masks import is_mask
from .names import File, short_key
from .participants import read_participants, sessions_of
from .queries import Query, parse_queries, singles_out, warn_of_unknown
from .series import Series, select_series, space_of, variance_series
from .sidecars import read_sidecar


def _natural(label: str) -> list[Any]:
    return [int(piece) if piece.isdigit() else piece for piece in re.split(r"(\d+)", label)]


def _for_subject(file: File, subject: str) -> File:
    """The name that a map would have for another subject."""
    name = re.sub(rf"sub-{re.escape(file.subject)}(?=[_/.])", f"sub-{subject}", str(file.relative))
    return File(file.root, PurePosixPath(name))


def _together(group: Sequence[Series]) -> Series:
    """Several sessions' maps as one series, to find the space that holds them all."""
    maps = {str(file.relative): file for series in group for file in series.maps.values()}
    return replace(group[0], maps=maps, name=" ".join(series.name for series in group))


class Dataset:
    """The input's files, and the series that the user's selection picks."""

    def __init__(self, inputs: Inputs, events: Events) -> None:
        self.inputs, self.events = inputs, events
        root = inputs.bids_dir
        layout.check_dataset(root, inputs.skip_bids_validation)
        for folder in inputs.derivatives:
            if not folder.is_dir():
                raise MissingInput(f"--derivatives {folder} is not a folder. Check the path.")
        self.roots = [root, *inputs.derivatives, *layout.enclosing_datasets(root.resolve())]
        self.protected = [root, *inputs.derivatives, *layout.source_datasets(root.resolve())]
        self._spaces: dict[str, MapSpace] = {}

    def _index(self, root: Path) -> list[File]:
        return layout.index(root, self.inputs.bids_database_dir, self.events)

    @cached_property
    def files(self) -> list[File]:
        return self._index(self.inputs.bids_dir)

    @cached_property
    def known(self) -> list[str]:
        return sorted({file.subject for file in self.files})

    @cached_property
    def by_subject(self) -> dict[str, list[File]]:
        """Each subject's images, with its masks in --derivatives."""
        found = defaultdict(list)
        others = [file for root in self.inputs.derivatives for file in self._index(root) if is_mask(file)]
        for file in self.files + others:
            found[file.subject].append(file)
        return found

    def labels(self, given: Sequence[str], flag: str, former: Sequence[str] = ()) -> set[str]:
        """The subjects that an option names. They are the dataset's, or among its `former` ones."""
        labels = {bare(label, "sub") for label in given}
        if unknown := labels - {*self.known, *former}:
            raise NothingMatched(
                f"{flag} names {some(sorted(unknown))}, but the dataset's subjects are {some(self.known)}."
            )
        return labels

    def queries(self) -> list[Query]:
        queries = parse_queries(self.inputs.select, self.inputs.bids_filter_file, self.inputs.session_label)
        warn_of_unknown(queries, self.inputs.join, self.files, self.events)
        return queries

    def check_meshes(self, kinds: Iterable[str]) -> None:
        if self.inputs.surface_mesh and set(kinds) == {"volume"}:
            self.events.warn("--surface-mesh was not used, as the maps are volumes.")

    def _space(self, series: Series) -> MapSpace:
        if series.name not in self._spaces:
            self._spaces[series.name] = space_of(series, self.inputs)
        return self._spaces[series.name]

    def _usable(self, chosen: list[Series], queries: Sequence[Query]) -> list[Series]:
        """Skip the series of a kind that cannot be imputed, unless the user asked for them or there is no other."""
        faults = {}
        for series in chosen:
            try:
                self._space(series)
            except (UnsuitableMaps, OptionNeeded) as error:
                faults[series.name] = error
            except HimceError:
                pass  # raised again with the cohort's other problems
        usable = [series for series in chosen if series.name not in faults]
        for series in (series for series in chosen if series.name in faults):
            if not usable or singles_out(queries, series.first, [other.first for other in usable]):
                usable.append(series)
            else:
                self.events.warn(f"{series.name} was skipped. {faults[series.name]}")
        return usable

    def groups(self) -> list[list[Series]]:
        """The chosen series without excluded subjects, grouped as they are imputed."""
        inputs = self.inputs
        queries = self.queries()
        chosen = select_series(inputs.bids_dir, self.files, queries, list(map(short_key, inputs.join)), self.events)
        excluded = self.labels(inputs.exclude_participant, "--exclude-participant")
        if excluded:
            self.events.note(f"Left out of the model and the output: {some(sorted(excluded))}.")
        chosen = [
            replace(series, maps={key: file for key, file in series.maps.items() if key not in excluded})
            for series in chosen
        ]
        large = [series for series in chosen if len(series.maps) >= limits.OBSERVED]
        if small := [series for series in chosen if len(series.maps) < limits.OBSERVED]:
            few = some((f"{series.name} has {len(series.maps)} subjects" for series in small), 4)
            few += f", and imputation needs at least {limits.OBSERVED}"
            if not large:
                raise DataError(f"{few}. Choose another series with --select, or add subjects.")
            self.events.warn(f"{few}. Such series were skipped.")
        for series in large:
            if len(series.maps) > limits.SUBJECTS:
                raise DataError(f"{series.name} has more than the limit of {limits.SUBJECTS:,} subjects. Split it.")
        large = self._usable(large, queries)
        self.check_meshes(series.kind for series in large)
        if inputs.variances:
            large = [series for series in large if series.entities.get("stat") != "variance"] or large
        if not inputs.joint_sessions:
            return [[series] for series in large]
        groups = defaultdict(list)
        for series in sorted(large, key=lambda member: _natural(member.entities.get("ses", ""))):
            rest = frozenset((key, value) for key, value in series.entities.items() if key != "ses")
            groups[rest, series.kind, "ses" in series.entities].append(series)
        if all(len(group) == 1 for group in groups.values()):
            raise UsageError(
                "--joint-sessions needs the same series in at least two sessions; found only "
                f"{some(series.name for series in large)}. Remove the flag, or widen the selection."
            )
        return list(groups.values())

    def _covariates(
        self, group: list[Series], subjects: list[str], options: Imputing, outline: Array | None, events: Events
    ) -> tuple[Array, list[str], Participants]:
        deoutline, names = [], []
        warn_of_visits(subjects, "Give each person one label, and each visit a ses- entity", events)
        for series in group:
            sessions = sessions_of(series.maps, subjects, series.entities)
            found = read_participants(self.roots, subjects, self.known, sessions, events, self.inputs.missing_codes)
            X, used = choose_covariates(found, options.covariates, options.model, events, outline)
            deoutline.append(X)
            names += used
        return design(np.hstack(deoutline), len(subjects)), list(dict.fromkeys(names)), found.only(names)

    def _read(self, series: Series, space: MapSpace, subjects: list[str], threads: int, events: Events) -> MapSeries:
        files, problems, sidecars = dict(series.maps), Problems(), {}
        with problems.collect():
            sidecars = {subject: read_sidecar(file) for subject, file in series.maps.items()}
        if len(measures := {str(sidecar.get(MEASURE_KEY, "")) for sidecar in sidecars.values()}) == 1:
            series = replace(series, measure=measures.pop())
        with problems.collect():
            scans = scan_series(series, space, self.by_subject, self.inputs, threads, events)
        problems.raise_any()
        if self.inputs.impute_absent_sessions and (absent := [one for one in subjects if one not in files]):
            files = {subject: files.get(subject) or _for_subject(series.first, subject) for subject in subjects}
            events.warn(
                f"{series.name} is wholly imputed for {some(absent)}, who have no such map. Their sidecars say "
                "WhollyImputed."
            )
        return MapSeries(series, space, scans, sidecars, files)

    def cohort(
        self, group: list[Series], options: Imputing, threads: int, effects: Sequence[MapSeries] = ()
    ) -> Cohort[MapSeries]:
        """Read and check all that one cohort needs, and raise its problems together. Variances name their `effects`."""
        inputs, events, problems = self.inputs, Events(list(self.events.items)), Problems()
        subjects, parts, space = sorted({subject for series in group for subject in series.maps}), [], None
        with problems.collect():
            space = effects[0].space if effects else self._space(group[0] if len(group) == 1 else _together(group))
        for series in group:
            with problems.collect():
                parts += [self._read(series, space, subjects, threads, events)] if space else []
        with problems.collect():
            outline = (effects or parts)[0].outline(subjects) if parts else None
            X, covariates, participants = self._covariates(group, subjects, options, outline, events)
        if space is None:
            problems.raise_any()
        assert space is not None
        with problems.collect():
            has_data = parts[0].observed > 0 if parts else np.ones(space.size, bool)
            atlas = read_atlas(inputs.atlas, inputs.atlas_labels, space, has_data, events)
            chosen = atlas.pick(inputs.roi) if inputs.roi else np.True_
        with problems.collect():
            allowed = read_mask(inputs.mask, space, events) if inputs.mask else np.True_
        problems.raise_any()
        for part, effect in zip(parts, effects, strict=False):
            part.effect = effect
        if len(group) > 1:
            order = ", ".join(series.entities["ses"] for series in group)
            events.note(f"Sessions were imputed jointly, in the order {order}.")
        settings = replace(settings_for(options), screen=inputs.rims != "trust", stream=int(bool(effects)))
        known = covariates, participants, allowed, chosen
        return Cohort(parts, subjects, atlas, X, settings, events, *known, rims=inputs.rims, prefix="sub-")

    def cohorts(self, options: Imputing, threads: int) -> list[Cohort[MapSeries]]:
        problems, cohorts = Problems(), []
        if (self.inputs.roi or self.inputs.atlas_labels) and not self.inputs.atlas:
            raise UsageError("--roi and --atlas-labels need --atlas.")
        for group in self.groups():
            with problems.collect():
                variances = [variance_series(series, self.by_subject) for series in group if self.inputs.variances]
                cohorts.append(self.cohort(group, options, threads))
                if variances:
                    on_log_scale = replace(options, transform="log", bounds=None)
                    cohorts.append(self.cohort(variances, on_log_scale, threads, cohorts[-1].parts))
        problems.raise_any()
        return cohorts

    def chosen_subjects(self, cohorts: list[Cohort]) -> set[str]:
        """Whose files this job writes."""
        everyone = {subject for cohort in cohorts for subject in cohort.subjects}
        subjects = self.labels(self.inputs.participant_label, "--participant-label") or everyone
        if subjects - everyone:
            raise NothingMatched(
                f"--participant-label names {some(sorted(subjects - everyone))}, who are "
                "excluded or have none of the chosen maps. Remove them from it."
            )
        return subjects
