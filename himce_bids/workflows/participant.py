"""`himce-bids ... participant`: check a dataset, and hand its cohorts to a job."""

from pathlib import Path

from ..cohort.settings import settings_for
from ..inputs.bids.dataset import Dataset
from ..outputs.folder.copies import Copies
from ..outputs.folder.location import check_locations
from ..outputs.writers.map_writer import MapWriter
from ..report.text.terminal import Outcome
from ..runtime.errors import Problems
from ..runtime.events import Events
from ..runtime.options import Imputing, Inputs, Invocation
from ..runtime.parallel import cpu_count
from ..runtime.threads import one_thread
from .job import run_job


def run(inputs: Inputs, out: Path, options: Imputing, call: Invocation, compact: bool = False) -> Outcome:
    """All problems are raised together, before any long work."""
    settings_for(options)
    dataset, problems = Dataset(inputs, Events()), Problems()
    with problems.collect():
        check_locations(out, call.resources, dataset.protected)
    with problems.collect(), call.progress("Checking the input", 0), one_thread():
        cohorts = dataset.cohorts(options, min(cpu_count(call.resources), 8))
        subjects = dataset.chosen_subjects(cohorts)
    problems.raise_any()
    return run_job(MapWriter(Copies(out, options.imputations, compact), cohorts, subjects, inputs), options, call)
