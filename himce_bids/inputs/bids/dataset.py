"""From a BIDS dataset to checked cohorts, ready to impute."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from ...cohort.coverage import Reason, classify, in_model
from ...cohort.design.covariates import choose_covariates
from ...cohort.settings import settings_for, with_known_bounds
from ...engine.block import design
from ...formats.maps import Space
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
from ..tables.subjects import Participants, bare
from . import layout
from .atlas import read_atlas, read_mask
from .cohort import Cohort, CohortSeries
from .gaps import scan_series
from .masks import is_mask
from .names import File, short_key
from .participants import read_participants, sessions_of
from .queries import Query, parse_queries, singles_out
from .series import Series, select_series, space_of
from .sidecars import read_sidecar
from .variances import variance_series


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
        self._spaces: dict[str, Space] = {}

    @cached_property
    def files(self) -> list[File]:
        return layout.index(self.inputs.bids_dir)

    @cached_property
    def known(self) -> list[str]:
        return sorted({file.subject for file in self.files})

    @cached_property
    def by_subject(self) -> dict[str, list[File]]:
        """Each subject's images, with its masks in --derivatives."""
        found = defaultdict(list)
        others = [file for root in self.inputs.derivatives for file in layout.index(root) if is_mask(file)]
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

    def _space(self, series: Series) -> Space:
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
        queries = parse_queries(inputs.select, inputs.bids_filter_file, inputs.session_label)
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
        self, group: list[Series], subjects: list[str], options: Imputing, events: Events
    ) -> tuple[Array, list[str], Participants]:
        designs, names = [], []
        for series in group:
            sessions = sessions_of(series.maps, subjects, series.entities)
            found = read_participants(self.roots, subjects, self.known, sessions, events)
            X, used = choose_covariates(found, options.covariates, options.model, events)
            designs.append(X)
            names += used
        return design(np.hstack(designs), len(subjects)), list(dict.fromkeys(names)), found.only(names)

    def cohort(self, group: list[Series], options: Imputing, threads: int, effects: Cohort | None = None) -> Cohort:
        """Read and check all that one cohort needs, and raise its problems together. Variances name their `effects`."""
        inputs, events, problems = self.inputs, Events(list(self.events.items)), Problems()
        first, subjects = group[0], sorted({subject for series in group for subject in series.maps})
        with problems.collect():
            X, covariates, participants = self._covariates(group, subjects, options, events)
        scans, sidecars, space = [], [], None
        with problems.collect():
            space = effects.space if effects else self._space(first if len(group) == 1 else _together(group))
        if space is None:
            problems.raise_any()
        assert space is not None
        for series in group:
            with problems.collect():
                sidecars.append({subject: read_sidecar(file) for subject, file in series.maps.items()})
            with problems.collect():
                scans.append(scan_series(series, space, self.by_subject, inputs, threads, events))
        counts = [sum((scan.seen for scan in scanned.values()), np.zeros(space.size, np.int32)) for scanned in scans]
        has_data = counts[0] > 0 if counts else np.ones(space.size, bool)
        with problems.collect():
            atlas = read_atlas(inputs.atlas, inputs.atlas_labels, space, has_data, events)
            chosen = atlas.pick(inputs.roi) if inputs.roi else np.ones(space.size, bool)
        with problems.collect():
            allowed = read_mask(inputs.mask, space, events) if inputs.mask else np.ones(space.size, bool)
        settings = replace(settings_for(options), screen=inputs.rims != "trust")
        for series, scanned in zip(group, scans, strict=True) if len(scans) == len(group) else ():
            beyond: dict[str, HimceError] = {}
            for subject, scan in scanned.items():
                try:
                    settings.support.check(np.array([scan.low, scan.high]), str(series.maps[subject].path))
                except DataError as error:
                    beyond[subject] = error
            problems.add_by_fault(beyond)
        problems.raise_any()

        if options.bounds is None:
            every = [scan for scanned in scans for scan in scanned.values()]
            settings = with_known_bounds(
                settings,
                first.producer.bounds,
                min(scan.low for scan in every),
                max(scan.high for scan in every),
                events,
            )
        parts, start, floor = [], 0, max(limits.OBSERVED, X.shape[1] + 3)
        for series, scanned, metadata, observed in zip(group, scans, sidecars, counts, strict=True):
            files = dict(series.maps)
            absent = [subject for subject in subjects if subject not in files]
            if absent and inputs.impute_absent_sessions:
                model = next(iter(files.values()))
                files = {subject: files.get(subject) or _for_subject(model, subject) for subject in subjects}
                events.warn(
                    f"{series.name} is wholly imputed for {some(absent)}, who have no such map. Their "
                    "sidecars say WhollyImputed."
                )
            reasons = classify(observed, len(files), options.min_coverage, floor, allowed & ~atlas.wall, chosen)
            if lost := np.count_nonzero(in_model(reasons) & ~space.shared):
                events.warn(
                    f"{lost:,} voxels of {series.name} are not imputed, as they lie beyond some maps' bounding boxes "
                    "and each output keeps its input's extent. To recover them, pad those maps to the common box."
                )
            reasons[~space.shared & (observed > 0)] = Reason.CROPPED
            locations = np.flatnonzero(in_model(reasons))
            if not len(locations):
                raise DataError(
                    f"No {space.unit} of {series.name} is seen in {floor} subjects and in a share of "
                    f"{options.min_coverage:g} of them{' inside --mask' * bool(inputs.mask)}. Check that "
                    "the maps are aligned, or lower --min-coverage."
                )
            parts.append(CohortSeries(series, scanned, metadata, files, observed, reasons, locations, start, chosen))
            start += len(locations)
        events.note(
            f"A {space.unit} is imputed if at least {options.min_coverage:.0%} of subjects, and no fewer "
            f"than {floor}, have it."
        )
        if len(group) > 1:
            events.note(
                f"Sessions were imputed jointly, in the order {', '.join(series.entities['ses'] for series in group)}."
            )
        return Cohort(
            parts, subjects, space, atlas, X, covariates, participants, settings, events, floor, inputs.rims, effects
        )

    def cohorts(self, options: Imputing, threads: int) -> list[Cohort]:
        problems, cohorts = Problems(), []
        if (self.inputs.roi or self.inputs.atlas_labels) and not self.inputs.atlas:
            raise UsageError("--roi and --atlas-labels need --atlas.")
        for group in self.groups():
            with problems.collect():
                variances = [variance_series(series, self.by_subject) for series in group if self.inputs.variances]
                cohorts.append(self.cohort(group, options, threads))
                if variances:
                    on_log_scale = replace(
                        options, transform="log", bounds=None, random_seed=options.random_seed + 2**32
                    )
                    cohorts.append(self.cohort(variances, on_log_scale, threads, cohorts[-1]))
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
