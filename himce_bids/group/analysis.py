"""One group analysis: its design, checked before any map is read."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..cohort.design.contrasts import Contrast, check_rank, parse_contrasts
from ..cohort.design.formulas import model_matrix
from ..inference.designs import outside_span
from ..inference.shuffles import Shuffles
from ..inputs.bids.dataset import Dataset
from ..inputs.bids.participants import read_participants, sessions_of
from ..inputs.tables.subjects import Participants
from ..outputs.completed.maps import CompletedSample
from ..outputs.completed.verification import check_quality_files, check_subjects, rerun
from ..outputs.folder.record import AnalysisRecord
from ..runtime.arrays import Array
from ..runtime.errors import CannotCreate, DataError, some
from ..runtime.events import Events
from ..runtime.options import Testing


@dataclass
class GroupAnalysis:
    """`shifted` marks the subjects whose imputed values the sensitivity analysis moves."""

    sample: CompletedSample
    options: Testing
    matrix: pd.DataFrame
    contrasts: list[Contrast]
    shuffles: list[Shuffles | None]
    shifted: Array
    concerns: list[str]
    events: Events

    @property
    def key(self) -> str:
        """The start of its files' names, below group/."""
        return f"{self.options.name}/{self.sample.name}" if self.options.name else self.sample.name

    @property
    def folder(self) -> str:
        return f"group/{self.options.name}" if self.options.name else "group"

    def record(self, files: Iterable[str] = ()) -> AnalysisRecord:
        settings: dict[str, Any] = {"model": self.options.model or "1", "subjects": list(self.matrix.index)}
        settings |= {"exchangeability": self.options.exchangeability} if self.options.exchangeability else {}
        settings |= {"mixed_effects": True} if self.options.mixed_effects else {}
        return AnalysisRecord(settings, list(files), [contrast.name for contrast in self.contrasts])

    def refuse_to_replace_other_results(self) -> None:
        before, now = self.sample.record.group.get(self.key), self.record()
        if before and (before.settings != now.settings or not set(before.contrasts) <= set(now.contrasts)):
            raise CannotCreate(
                f"{self.sample.out / self.folder} holds results for {self.sample.name} from another model, sample or "
                "set of contrasts. Give this analysis a --name of its own, or replace them with --overwrite."
            )

    def describe(self) -> str:
        return (
            f"{self.sample.name}: {len(self.matrix)} subjects; columns {', '.join(self.matrix)}; "
            f"contrasts {', '.join(contrast.name for contrast in self.contrasts)}"
        )


def _congeniality(sample: CompletedSample, matrix: pd.DataFrame, formula: str) -> list[str]:
    """An imputation model that lacks a term fills the gaps as if its effect were zero."""
    concerns, series = [], sample.series[0]
    design = np.array([series.design[subject] for subject in matrix.index])
    lacking = matrix.columns[outside_span(design, matrix.to_numpy())]
    if len(lacking):
        concerns.append(
            f"{some(lacking)} was not in the imputation model, which biases its test towards zero at "
            f"imputed locations. To mend this, run: {rerun(sample, ['--model', formula])}"
        )
    if len(sample.terms) > 1 and sample.terms[1][1] not in series.joint_with:
        concerns.append(
            "The two sessions were imputed apart, which overstates the noise of their difference. To "
            f"mend this, run: {rerun(sample, ['--joint-sessions'])}"
        )
    return concerns


def _shifted(option: str | None, participants: Participants, subjects: pd.Index) -> Array:
    if option is None:
        return np.ones(len(subjects), bool)
    name, _, level = option.partition("=")
    column = participants.find(name)
    if column is None:
        raise DataError(f"--shift-group names {name!r}; the subjects' tables have: {some(participants.frame, 30)}.")
    values = (
        participants.frame[column]
        .reindex(subjects)
        .map(lambda value: f"{value:g}" if isinstance(value, float) else value)
    )
    chosen = (values.str.casefold() == level.casefold()).to_numpy(bool)
    if not chosen.any():
        raise DataError(f"--shift-group: no subject has {column} = {level}; the levels are {some(values.unique())}.")
    return chosen


def _blocks(name: str | None, participants: Participants, subjects: pd.Index) -> Array | None:
    if name is None:
        return None
    column = participants.require(name, "--exchangeability")
    levels = participants.frame[column].reindex(subjects)
    if levels.isna().any():
        raise DataError(
            f"{participants.sources[column]}: {column}, which --exchangeability names, is missing for "
            f"{some(subjects[levels.isna()])}. Fill it in, or use --exclude-participant."
        )
    return pd.factorize(levels)[0]


def _shuffles(
    matrix: pd.DataFrame, contrast: Contrast, blocks: Array | None, options: Testing, events: Events
) -> Shuffles | None:
    """Raises only if the user asked for a test that cannot be made."""
    if not options.shuffles:
        return None
    try:
        shuffles = Shuffles(
            matrix.to_numpy(), contrast.matrix, options.shuffles, options.random_seed, blocks, options.mixed_effects
        )
        if blocks is not None and shuffles.flips:
            events.warn(
                f"The test of {contrast.name} flips each subject's sign, so --exchangeability has no part in it. Sign "
                "flips allow sites to differ in variance, but not subjects to be related."
            )
        return shuffles
    except DataError as error:
        if options.permutations or options.exchangeability:
            raise DataError(
                f"The contrast {contrast.name} cannot be permuted: {error}. Choose other contrasts with --contrast, "
                "or drop --exchangeability."
            ) from None
        events.warn(f"The contrast {contrast.name} has no familywise p maps: {error}.")
        return None


def prepare(sample: CompletedSample, dataset: Dataset, options: Testing, threads: int) -> GroupAnalysis:
    source = dataset.inputs.bids_dir
    if not any(os.path.lexists(source / name) for name in sample.series[0].maps.values()):
        raise DataError(f"{source} is not the dataset that {sample.out} was imputed from. Give that one.")
    if options.mixed_effects and not sample.variances:
        raise DataError(
            f"--mixed-effects needs the variance maps of {sample.name}, completed too. "
            f"Run: {rerun(sample, ['--variances'])}"
        )
    sample.weighted = options.mixed_effects
    check_quality_files(sample)
    events = Events()
    excluded = dataset.labels(dataset.inputs.exclude_participant, "--exclude-participant", sample.record.subjects)
    subjects = [subject for subject in sample.subjects if subject not in excluded]
    if excluded:
        events.note(
            f"Left out by --exclude-participant: {some(sorted(excluded))}. They still informed the imputations."
        )
    unpaired = {subject for series in sample.series for subject in series.maps} - set(sample.subjects)
    if unpaired:
        events.warn(f"Left out, as they lack one of the two sessions: {', '.join(sorted(unpaired))}.")
    sessions = sessions_of({subject: sample.files(subject)[-1] for subject in subjects}, subjects, {})
    if len(sample.terms) > 1 and options.model:
        events.note(
            f"Covariates that change between sessions are taken from session {sample.series[-1].entities['ses']}."
        )
    participants = Participants(pd.DataFrame(index=pd.Index(subjects)))
    if options.model or options.shift_group or options.exchangeability:
        participants = read_participants(dataset.roots, subjects, [*dataset.known, *subjects], sessions, events)
    model = model_matrix(options.model or "1", participants, events)
    if model.dropped:
        events.warn(f"Left out, as a term of the model is missing for them: {', '.join(model.dropped)}.")
    check_rank(model.matrix)
    contrasts = parse_contrasts(options.contrast, model.terms)
    blocks = _blocks(options.exchangeability, participants, model.matrix.index)
    shuffles = [_shuffles(model.matrix, contrast, blocks, options, events) for contrast in contrasts]
    for read in (sample, *[sample.variances] * options.mixed_effects):
        assert read is not None
        check_subjects(read, source, list(model.matrix.index), threads, events)
    if not len(sample.locations):
        raise DataError(f"{sample.name} has no location that is complete or imputed. See the report.")
    return GroupAnalysis(
        sample,
        options,
        model.matrix,
        contrasts,
        shuffles,
        _shifted(options.shift_group, participants, model.matrix.index),
        _congeniality(sample, model.matrix, options.model or "1"),
        events,
    )
