"""`himce-bids ... group`: fit every imputation, pool, permute, threshold, and add to the report."""

from dataclasses import replace
from pathlib import Path

from ..group.analysis import GroupAnalysis, prepare
from ..group.fit import fit
from ..group.permutation import permute
from ..inputs.bids.dataset import Dataset
from ..inputs.bids.layout import check_dataset
from ..inputs.bids.queries import parse_queries
from ..outputs.completed.maps import choose_samples, finished_run
from ..outputs.folder.location import check_location
from ..outputs.folder.logs import logging_to
from ..outputs.folder.output import Output
from ..report.group_results import group_results
from ..report.page import write_report
from ..report.text.outcome import Outcome
from ..runtime.errors import Problems, UsageError
from ..runtime.events import Events, Progress, no_progress
from ..runtime.options import Inputs, Resources, Testing
from ..runtime.parallel import cpu_count
from ..runtime.threads import one_thread


def check_analyses(
    inputs: Inputs, out: Path, options: Testing, resources: Resources, overwrite: bool
) -> list[GroupAnalysis]:
    """One analysis per series. All problems are raised together, before any model is fitted."""
    if inputs.participant_label:
        raise UsageError("The group level analyses all subjects; leave some out with --exclude-participant.")
    check_dataset(inputs.bids_dir, inputs.skip_bids_validation)
    record, problems, analyses = finished_run(out), Problems(), []
    record.meshes = list(map(str, inputs.meshes)) or record.meshes
    earlier = [path for path in map(Path, record.derivatives) if path.is_dir()]
    dataset = Dataset(replace(inputs, derivatives=inputs.derivatives or earlier), Events())
    check_location(out, dataset.protected)
    if resources.work_dir:
        check_location(resources.work_dir, dataset.protected, "work folder")
    queries = parse_queries(inputs.select, inputs.bids_filter_file, inputs.session_label)
    for sample in choose_samples(out, record, queries, options.session_difference):
        with problems.collect():
            analyses.append(prepare(sample, dataset, options, cpu_count(resources)))
            if not overwrite:
                analyses[-1].refuse_to_replace_other_results()
    problems.raise_any()
    return analyses


def analyse(analysis: GroupAnalysis, output: Output, resources: Resources, progress: Progress) -> Outcome:
    fitted = fit(analysis, output.scratch, resources, progress)
    permuted = permute(analysis, output.scratch, resources, progress)
    files, outcome = group_results(analysis, fitted, permuted)
    output.replace_analysis(analysis.key, analysis.record(files), files)
    with output.record() as record:
        write_report(output.root, record)
    return outcome


def run(
    inputs: Inputs,
    out: Path,
    options: Testing,
    resources: Resources,
    *,
    dry_run: bool = False,
    overwrite: bool = False,
    progress: Progress = no_progress,
) -> Outcome:
    analyses = check_analyses(inputs, out, options, resources, overwrite)
    if dry_run:
        return Outcome.joined(Outcome([analysis.describe()], analysis.concerns) for analysis in analyses)
    earlier = (analysis.events for analysis in analyses)
    with Output(out, resources.work_dir) as output, logging_to(out, "group", output.job, *earlier), one_thread():
        output.visit()
        outcomes = [analyse(analysis, output, resources, progress) for analysis in analyses]
    places = f"Maps and tables: {out / analyses[0].folder}\nReport: {out / 'report.html'}"
    return Outcome.joined([*outcomes, Outcome([places])])
