"""From a BIDS dataset to checked cohorts, ready to impute."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path, PurePosixPath

import numpy as np
import pandas as pd

from ...cohort.cohort import Cohort
from ...cohort.design.covariates import choose_covariates
from ...cohort.design.participants import Participants
from ...cohort.design.visits import SESSION, dependence_of, groups_by_subject, session_order, visit_label
from ...cohort.settings import settings_for
from ...formats.files import SHEET_KINDS
from ...formats.maps import MapSpace
from ...formats.sheets import read_sheet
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
from ...spaces.parcels import Connectome, Parcels
from ..producers import MEASURE_KEY
from ..tables.subjects import bare, warn_of_visits
from . import layout
from .atlas import read_atlas, read_mask
from .gaps import scan_series
from .maps import MapSeries
from .masks import is_mask
from .names import File, short_key
from .participants import read_participants, read_visits, sessions_of
from .queries import Query, parse_queries, singles_out, warn_of_unknown
from .series import Series, select_series, space_of, stacked, variance_series
from .sessions import by_session
from .sidecars import read_sidecar


def _for_subject(file: File, subject: str) -> File:
    """The name that a map would have for another subject."""
    name = re.sub(rf"sub-{re.escape(file.subject)}(?=[_/.])", f"sub-{subject}", str(file.relative))
    return File(file.root, PurePosixPath(name))


def _holds_correlations(maps: MapSeries, options: Imputing, events: Events) -> bool:
    """By the matrices' name, or by their range and their diagonal of ones."""
    (low, high), named = maps.span, maps.series.producer.correlation
    if low < -1.001 or high > 1.001:
        if named:
            events.warn(
                f"{maps.name} is named a correlation, but spans {low:.3g} to {high:.3g}. It is taken as it is, as "
                "Fisher's z would be."
            )
        return False
    diagonal = read_sheet(maps.space.reference).values.diagonal()
    ones = np.isfinite(diagonal).any() and np.allclose(diagonal[np.isfinite(diagonal)], 1, atol=1e-3)
    if found := bool(named or ones or options.transform == "fisher-z"):
        events.note("The matrices hold correlations, which are imputed and analysed as Fisher's z.")
    elif low < 0:
        events.warn(f"{maps.name} may hold correlations, but does not say so. If it does, pass --transform fisher-z.")
    return found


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
        if self.inputs.surface_mesh and not {"gifti", "cifti"} & set(kinds):
            self.events.warn("--surface-mesh was not used, as the maps are no surfaces.")

    def _space(self, series: Series) -> MapSpace:
        if series.name not in self._spaces:
            self._spaces[series.name] = space_of(series, self.inputs, self.events)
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

    def series(self, model: str | None) -> list[Series]:
        """The chosen series without excluded subjects, with the sessions stacked that are imputed together."""
        inputs = self.inputs
        queries, joint = self.queries(), inputs.joint_sessions or groups_by_subject(model)
        chosen = select_series(
            inputs.bids_dir, self.files, queries, list(map(short_key, inputs.join)), self.events, joint
        )
        excluded = self.labels(inputs.exclude_participant, "--exclude-participant")
        if excluded:
            self.events.note(f"Left out of the model and the output: {some(sorted(excluded))}.")
        chosen = [
            replace(series, maps={key: file for key, file in series.maps.items() if key not in excluded})
            for series in chosen
        ]
        if joint:
            chosen = list(
                map(stacked, by_session((own for own in chosen if own.maps), lambda own: (own.entities, own.kind)))
            )
        if (inputs.joint_sessions or inputs.impute_absent_sessions) and not any(series.sessions for series in chosen):
            raise UsageError(
                "--joint-sessions needs the same type of map in at least two sessions; found only "
                f"{some(own.name for own in chosen)}. Remove the flag, or widen the selection."
                if joint
                else "--impute-absent-sessions needs --joint-sessions, or (1 | subject) in --model."
            )
        large = [series for series in chosen if len(series.maps) >= limits.OBSERVED]
        if small := [series for series in chosen if len(series.maps) < limits.OBSERVED]:
            few = some((f"{series.name} has {len(series.maps)} subjects" for series in small), 4)
            few += f", and imputation needs at least {limits.OBSERVED}"
            if not large:
                raise DataError(f"{few}. Choose other maps with --select, or add subjects.")
            self.events.warn(f"{few}. Such maps were skipped.")
        for series in large:
            if len(series.maps) > limits.SUBJECTS:
                raise DataError(f"{series.name} has more than the limit of {limits.SUBJECTS:,} subjects. Split it.")
        large = self._usable(large, queries)
        self.check_meshes(series.kind for series in large)
        if inputs.variances:
            large = [series for series in large if series.entities.get("stat") != "variance"] or large
        return large

    def _covariates(
        self, series: Series, files: Mapping[str, File], options: Imputing, outline: Array | None, events: Events
    ) -> tuple[Array, list[str], Participants]:
        rows, codes = list(files), self.inputs.missing_codes
        warn_of_visits(
            (file.subject for file in files.values()),
            "Give each person one label, and each visit a ses- entity",
            events,
        )
        if series.sessions:
            visits = pd.DataFrame(
                [(file.subject, file.entities["ses"]) for file in files.values()], rows, ["subject", SESSION]
            )
            found = read_visits(self.roots, visits, self.known, events, codes)
        else:
            found = read_participants(
                self.roots, rows, self.known, sessions_of(files, rows, series.entities), events, codes
            )
        apart = bool(series.sessions) and not groups_by_subject(options.model)
        X, names = choose_covariates(
            found, options.covariates, options.model, events, outline, apart, options.impute_covariates
        )
        return X, names, found

    def _files(self, series: Series, events: Events, share: float) -> dict[str, File]:
        """Every map to write, by its row's label."""
        files, subjects = dict(series.maps), sorted({file.subject for file in series.maps.values()})
        for own in series.sessions if self.inputs.impute_absent_sessions else ():
            if len(own.maps) < share * len(subjects):
                events.warn(
                    f"Too few subjects have {own.name} for --min-coverage, so it is not imputed for the others."
                )
            elif absent := [subject for subject in subjects if subject not in own.maps]:
                files |= {
                    visit_label(subject, own.entities["ses"]): _for_subject(own.first, subject) for subject in absent
                }
                events.warn(
                    f"{own.name} is wholly imputed for {some(absent)}, who have no such map. Their sidecars say "
                    "WhollyImputed."
                )
        return dict(
            sorted(files.items(), key=lambda item: (item[1].subject, session_order(item[1].entities.get("ses", ""))))
        )

    def _read(self, series: Series, space: MapSpace, files: dict[str, File], threads: int, events: Events) -> MapSeries:
        problems, sidecars = Problems(), {}
        with problems.collect():
            sidecars = {row: read_sidecar(file) for row, file in series.maps.items()}
        if len(measures := {str(sidecar.get(MEASURE_KEY, "")) for sidecar in sidecars.values()}) == 1:
            series = replace(series, measure=measures.pop())
        with problems.collect():
            scans = scan_series(series, space, self.by_subject, self.inputs, threads, events)
        problems.raise_any()
        return MapSeries(series, space, scans, sidecars, files)

    def cohort(
        self, series: Series, options: Imputing, threads: int, effect: MapSeries | None = None
    ) -> Cohort[MapSeries]:
        """Read and check all that one cohort needs, and raise its problems together. Variances name their `effect`."""
        inputs, events, problems, space, maps = self.inputs, Events(list(self.events.items)), Problems(), None, None
        files = self._files(series, events, options.min_coverage)
        with problems.collect():
            space = effect.space if effect else self._space(series)
            maps = self._read(series, space, files, threads, events)
        with problems.collect():
            outline = None if maps is None else (effect or maps).outline()
            X, covariates, participants = self._covariates(series, files, options, outline, events)
            dependence = dependence_of(participants, options.model, options.time, events)
        if space:
            with problems.collect():
                has_data = maps.observed > 0 if maps else np.ones(space.size, bool)
                atlas = read_atlas(inputs.atlas, inputs.atlas_labels, space, has_data, events)
                chosen = atlas.pick(inputs.roi) if inputs.roi else np.True_
            with problems.collect():
                allowed = read_mask(inputs.mask, space, events) if inputs.mask else np.True_
        problems.raise_any()
        assert maps is not None
        maps.effect, maps.by_session = effect, not groups_by_subject(options.model)
        if series.sessions:
            events.note(
                "Sessions were imputed jointly, in the order "
                f"{some((own.entities['ses'] for own in series.sessions), 20)}."
            )
        if isinstance(space, Parcels):
            space.values = np.array([np.where(maps.seen(row), maps.values(row), np.nan) for row in maps.measured])
        if isinstance(space, Connectome) and _holds_correlations(maps, options, events):
            maps.fisher, maps.known, maps.units = True, (-1, 1), "r"
            options = replace(options, transform="fisher-z" if options.transform == "none" else options.transform)
        if inputs.rims == "replace" and not maps.is_image:
            events.warn(f"--rims was not used for {series.name}, as only images have them.")
        settings = replace(settings_for(options), screen=inputs.rims != "trust", stream=int(bool(effect)))
        known = covariates, participants.only(covariates), allowed, chosen
        return Cohort(
            maps,
            atlas,
            X,
            settings,
            events,
            *known,
            rims=inputs.rims if maps.is_image else None,
            dependence=dependence,
            prefix="sub-",
        )

    def cohorts(self, options: Imputing, threads: int) -> list[Cohort[MapSeries]]:
        problems, cohorts = Problems(), []
        for series in self.series(options.model):
            if (
                (self.inputs.roi or self.inputs.atlas_labels)
                and not self.inputs.atlas
                and series.kind not in SHEET_KINDS
            ):
                raise UsageError("--roi and --atlas-labels need --atlas.")
            with problems.collect():
                variances = self.inputs.variances and variance_series(series, self.by_subject)
                cohorts.append(self.cohort(series, options, threads))
                if variances:
                    on_log_scale = replace(options, transform="log", bounds=None)
                    cohorts.append(self.cohort(variances, on_log_scale, threads, cohorts[-1].measure))
        problems.raise_any()
        return cohorts

    def chosen_subjects(self, cohorts: list[Cohort]) -> set[str]:
        """Whose files this job writes."""
        everyone = {file.subject for cohort in cohorts for file in cohort.measure.files.values()}
        subjects = self.labels(self.inputs.participant_label, "--participant-label") or everyone
        if subjects - everyone:
            raise NothingMatched(
                f"--participant-label names {some(sorted(subjects - everyone))}, who are "
                "excluded or have none of the chosen maps. Remove them from it."
            )
        return subjects
