"""`himce-bids ... participant`: check, impute, write, report."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from ..cohort.settings import settings_for
from ..imputation.completion import Completion
from ..imputation.edges.search import find_rims
from ..inputs.bids.cohort import Cohort
from ..inputs.bids.dataset import Dataset
from ..outputs.folder.location import check_location
from ..report.page import write_report
from ..report.text.dry_run import dry_run_text
from ..report.text.outcome import Outcome
from ..runtime.errors import Problems
from ..runtime.events import STATUS, Events, Progress, log, no_progress, timed
from ..runtime.options import Imputing, Inputs, Resources
from ..runtime.parallel import cpu_count
from ..runtime.threads import meanwhile, one_thread
from .job import Job, planned_record, start_job


def check_inputs(
    inputs: Inputs, out: Path, options: Imputing, resources: Resources, progress: Progress
) -> tuple[list[Cohort], set[str]]:
    """The cohorts, and the subjects to write. All problems are raised together, before any long work."""
    settings_for(options)
    dataset, problems = Dataset(inputs, Events()), Problems()
    with problems.collect():
        check_location(out, dataset.protected)
        if resources.work_dir:
            check_location(resources.work_dir, dataset.protected, "work folder")
    with problems.collect(), progress("Checking the input", 0), one_thread():
        cohorts = dataset.cohorts(options, min(cpu_count(resources), 8))
        subjects = dataset.chosen_subjects(cohorts)
    problems.raise_any()
    return cohorts, subjects


def assess(cohort: Cohort, completion: Completion, out: Path) -> None:
    from ..report.cohort_quality import assess_cohort  # its libraries load while the maps are written

    with timed("Checking the imputations"):
        assess_cohort(cohort, completion, out)


def impute_cohort(cohort: Cohort, job: Job) -> None:
    log.log(STATUS, f"{' and '.join(part.series.name for part in cohort.parts)}: {len(cohort.subjects)} subjects.")
    find_rims(cohort, job.spill, job.threads(cohort), job.progress)
    completion = job.impute(cohort)
    with meanwhile(partial(assess, cohort, completion, job.output.root), job.threads(cohort)):
        job.write_maps(cohort, completion)


def run(
    inputs: Inputs,
    out: Path,
    options: Imputing,
    resources: Resources,
    *,
    dry_run: bool = False,
    overwrite: bool = False,
    compact: bool = False,
    progress: Progress = no_progress,
    command: Sequence[str] = (),
) -> Outcome:
    cohorts, subjects = check_inputs(inputs, out, options, resources, progress)
    if dry_run:
        return Outcome([dry_run_text(cohorts, subjects, resources, compact)])
    planned = planned_record(cohorts, inputs, options, compact, command)
    with (
        one_thread(),
        start_job(inputs.bids_dir, out, planned, cohorts, subjects, resources, progress, overwrite) as job,
    ):
        if job.has_work:
            for cohort in cohorts:
                impute_cohort(cohort, job)
            job.write_masks(cohorts[0].events)
            job.write_checksums()
        else:
            log.log(STATUS, "These subjects were already finished with the same inputs and settings.")
        with job.finishing() as record:
            return write_report(out, record)
