"""`himce-bids ... participant`: check a dataset, and hand its cohorts to a job."""

from pathlib import Path

from ..cohort.settings import settings_for
from ..inputs.bids.dataset import Dataset
from ..outputs.folder.copies import Copies
from ..outputs.folder.location import check_location, check_locations
from ..outputs.writers.map_writer import MapWriter
from ..report.text.terminal import Outcome
from ..runtime.errors import Problems
from ..runtime.events import Events
from ..runtime.options import Imputing, Inputs, Invocation
from ..runtime.parallel import cpu_count
from ..runtime.threads import one_thread
from .job import run_job


def open_dataset(inputs: Inputs) -> Dataset:
    dataset = Dataset(inputs, Events())
    if inputs.bids_database_dir:
        check_location(inputs.bids_database_dir, dataset.protected, "folder for the index", writable=False)
    return dataset


def run(inputs: Inputs, out: Path, options: Imputing, call: Invocation, compact: bool = False) -> Outcome:
    """All problems are raised together, before any long work."""
    settings_for(options)
    dataset, problems = open_dataset(inputs), Problems()
    with problems.collect():
        check_locations(out, call.resources, dataset.protected)
    with problems.collect(), call.progress("Checking the input", 0), one_thread():
        cohorts = dataset.cohorts(options, min(cpu_count(call.resources), 8))
        subjects = dataset.chosen_subjects(cohorts)
    problems.raise_any()
    return run_job(MapWriter(Copies(out, options.imputations, compact), cohorts, subjects, inputs), options, call)
