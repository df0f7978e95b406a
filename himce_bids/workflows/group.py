"""`himce-bids ... group`: fit every imputation, pool, permute, threshold, and add to the report."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from ..cohort.completed import rerun
from ..cohort.design.participants import Participants
from ..cohort.design.visits import SESSION, groups_by_subject
from ..formats.parcels import SheetSpace
from ..group.analysis import GroupAnalysis, plan_analysis
from ..group.families import ContrastTest, in_families
from ..group.fit import fit
from ..group.permutation import permute
from ..inputs.bids.atlas import read_atlas, read_mask
from ..inputs.bids.dataset import Dataset
from ..inputs.bids.layout import check_dataset
from ..inputs.bids.nodes import find_nodes
from ..inputs.bids.participants import read_participants, read_visits, sessions_of
from ..outputs.completed.maps import StoredMaps, choose_samples
from ..outputs.completed.verification import check_quality_files, check_subjects
from ..outputs.folder.location import check_locations
from ..outputs.folder.logs import logging_to
from ..outputs.folder.output import Output
from ..outputs.folder.record import AnalysisRecord, RunRecord, finished_run
from ..report.group_results import group_results
from ..report.page import write_report
from ..report.text.terminal import Outcome
from ..runtime.errors import CannotCreate, DataError, Problems, UsageError, some
from ..runtime.events import Events
from ..runtime.options import Inputs, Invocation, Testing
from ..runtime.parallel import cpu_count
from ..runtime.threads import one_thread
from ..spaces.parcels import Nodes
from .participant import open_dataset


def _restrict(sample: StoredMaps, inputs: Inputs, events: Events) -> None:
    if isinstance(space := sample.space, SheetSpace) and (inputs.atlas or inputs.atlas_labels):
        space.nodes = Nodes(space.header or [str(number + 1) for number in range(len(space.nodes.names))])
        space.nodes = find_nodes(space, sample.files(sample.subjects[0])[0], inputs, events)
        sample.atlas = space.atlas
    elif inputs.atlas_labels and not inputs.atlas:
        raise UsageError("--atlas-labels needs --atlas.")
    elif inputs.atlas:
        has_data = sample.quality_map("coverage_statmap") > 0
        sample.atlas = read_atlas(inputs.atlas, inputs.atlas_labels, sample.space, has_data, events)
    if inputs.mask:
        sample.allowed = read_mask(inputs.mask, sample.space, events)
    if inputs.roi:
        sample.allowed = sample.allowed & sample.atlas.pick(inputs.roi)
    if inputs.mask or inputs.roi:
        if not len(sample.locations):
            raise DataError(
                f"No complete or imputed location of {sample.name} lies inside --mask and --roi. Widen them."
            )
        events.note(f"Tests and corrections are restricted to {len(sample.locations):,} locations by --mask or --roi.")


def _prepare(sample: StoredMaps, dataset: Dataset, options: Testing, threads: int) -> GroupAnalysis:
    source, events, difference = (
        dataset.inputs.bids_dir,
        Events(list(dataset.events.items)),
        bool(options.session_difference),
    )
    if not any(os.path.lexists(source / name) for name in sample.series[0].maps.values()):
        raise DataError(f"{source} is not the dataset that {sample.out} was imputed from. Give that one.")
    if options.mixed_effects and not sample.variances:
        raise DataError(
            f"--mixed-effects needs the variance maps of {sample.name}, completed too. Run: "
            + rerun(sample.command, "--variances")
        )
    sample.weighted = options.mixed_effects
    check_quality_files(sample)
    _restrict(sample, dataset.inputs, events)
    excluded = dataset.labels(dataset.inputs.exclude_participant, "--exclude-participant", sample.record.subjects)
    subjects = [subject for subject in sample.subjects if sample.sources[subject][0] not in excluded]
    if excluded:
        events.note(
            f"Left out by --exclude-participant: {some(sorted(excluded))}. They still informed the imputations."
        )
    if difference and (unpaired := {one for series in sample.series for one in series.maps} - set(sample.subjects)):
        events.warn(f"Left out, as they lack one of the two sessions: {', '.join(sorted(unpaired))}.")
    if difference and options.model:
        events.note(
            f"Covariates that change between sessions are taken from session {sample.series[-1].entities['ses']}."
        )
    participants = Participants(pd.DataFrame(index=pd.Index(subjects)))
    if sample.stacked:
        files = [sample.files(row)[0] for row in subjects]
        visits = pd.DataFrame([(file.subject, file.entities["ses"]) for file in files], subjects, ["subject", SESSION])
        participants = read_visits(
            dataset.roots, visits, [*dataset.known, *visits["subject"]], events, dataset.inputs.missing_codes
        )
    elif options.model or options.shift_group or options.exchangeability:
        sessions = sessions_of({subject: sample.files(subject)[-1] for subject in subjects}, subjects, {})
        participants = read_participants(
            dataset.roots, subjects, [*dataset.known, *subjects], sessions, events, dataset.inputs.missing_codes
        )
    analysis = plan_analysis(sample, participants, options, events)
    for read in filter(None, (sample, sample.variances if options.mixed_effects else None)):
        check_subjects(read, source, list(analysis.matrix.index), threads, events)
    if difference and sample.terms[1][1] not in sample.series[0].joint_with:
        analysis.concerns.append(
            "The two sessions were imputed apart, which overstates the noise of their difference. To mend this, run: "
            + rerun(sample.command, "--joint-sessions")
        )
    return analysis


def _record(analysis: GroupAnalysis, files: Iterable[str] = ()) -> AnalysisRecord:
    options = analysis.options
    settings: dict[str, Any] = {"model": options.model or "1", "subjects": list(analysis.matrix.index)}
    for name in ("exchangeability", "mixed_effects", "robust", "alternative", "correct_over"):
        settings |= {name: value} if (value := getattr(options, name)) != getattr(Testing(), name) else {}
    return AnalysisRecord(settings, list(files), [contrast.name for contrast in analysis.contrasts])


def _analyse(analyses: list[GroupAnalysis], output: Output, call: Invocation) -> Iterator[Outcome]:
    """Analyses that are corrected together."""
    tests = []
    for analysis in analyses:
        fitted = fit(analysis, output.scratch, call)
        permuted = permute(analysis, fitted, output.scratch, call)
        tests += [ContrastTest(analysis, fitted, at, own) for at, own in enumerate(permuted)]
    tests = in_families(tests, analyses[0].options.correct_over)
    for analysis in analyses:
        files, outcome = group_results(output.root, [test for test in tests if test.analysis is analysis])
        output.replace_analysis(analysis.key, _record(analysis, files), files)
        with output.record() as record:
            write_report(output.root, record)
        yield outcome


def run_analyses(analyses: list[GroupAnalysis], out: Path, record: RunRecord, call: Invocation) -> Outcome:
    """For any kind of data."""
    for analysis in () if call.overwrite else analyses:
        before, now = record.group.get(analysis.key), _record(analysis)
        if before and (before.settings != now.settings or not set(before.contrasts) <= set(now.contrasts)):
            raise CannotCreate(
                f"{out / analysis.folder} holds results for {analysis.sample.name} from another model, sample or "
                "set of contrasts. Give this analysis a --name of its own, or replace them with --overwrite."
            )
    over = analyses[0].options.correct_over
    for kind, count in (("series", len(analyses)), ("contrasts", len(analyses[0].contrasts))):
        if kind in over and count == 1:
            analyses[0].events.warn(f"--correct-over {kind} changes nothing, as there is only one.")
    if call.dry_run:
        return Outcome.joined(Outcome([analysis.describe()], analysis.concerns) for analysis in analyses)
    earlier = (analysis.events for analysis in analyses)
    with Output(out, call.resources.work_dir) as output, logging_to(out, "group", output.job, *earlier), one_thread():
        output.visit()
        batches = [analyses] if "series" in over else [[analysis] for analysis in analyses]
        outcomes = [outcome for batch in batches for outcome in _analyse(batch, output, call)]
    places = f"{'Results' if record.is_table else 'Maps and tables'}: {out / analyses[0].folder}"
    return Outcome.joined([*outcomes, Outcome([places, f"Report: {out / 'report.html'}"])])


def run(inputs: Inputs, out: Path, options: Testing, call: Invocation) -> Outcome:
    """One analysis per series. All problems are raised together, before any model is fitted."""
    if inputs.participant_label:
        raise UsageError("The group level analyses all subjects; leave some out with --exclude-participant.")
    check_dataset(inputs.bids_dir, inputs.skip_bids_validation)
    record, problems, analyses = finished_run(out), Problems(), []
    record.meshes = list(map(str, inputs.meshes)) or record.meshes
    earlier = [path for path in map(Path, record.derivatives) if path.is_dir()]
    codes = record.identity.get("missing_codes") if inputs.missing_codes is None else inputs.missing_codes
    dataset = open_dataset(replace(inputs, derivatives=inputs.derivatives or earlier, missing_codes=codes))
    dataset.check_meshes(series.kind for series in record.series.values())
    check_locations(out, call.resources, dataset.protected)
    for sample in choose_samples(
        out, record, dataset.queries(), options.session_difference, groups_by_subject(options.model)
    ):
        with problems.collect():
            analyses.append(_prepare(sample, dataset, options, cpu_count(call.resources)))
    problems.raise_any()
    return run_analyses(analyses, out, record, call)
