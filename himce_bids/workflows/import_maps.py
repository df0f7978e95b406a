"""`himce import`: list another package's maps, check them, and write them as a BIDS derivative dataset."""

from pathlib import Path

from ..cohort.cohort import Cohort
from ..inputs.bids.dataset import Dataset
from ..inputs.importing.study import read_study
from ..outputs.folder.location import check_empty, check_location, staging
from ..outputs.writers.imported_dataset import write_dataset
from ..report.text.terminal import Outcome, import_outcome
from ..runtime.errors import HimceError
from ..runtime.events import Events, Progress, no_progress
from ..runtime.options import Importing, Imputing, Inputs
from ..runtime.parallel import granted_cpus


def read_back(destination: Path, events: Events) -> list[Cohort]:
    """Read the dataset as the participant level will, to say now what it would refuse."""
    try:
        return Dataset(Inputs(destination), events).cohorts(Imputing(covariates=[]), granted_cpus())
    except HimceError as error:
        events.warn(f"The dataset was written, but himce-bids will not take it as it is. {error}")
        return []


def run(options: Importing, destination: Path, progress: Progress = no_progress) -> Outcome:
    events = Events()
    check_location(destination, [])
    check_empty(destination)
    study = read_study(options, events)
    with staging(destination) as folder:
        write_dataset(folder, destination.resolve().name, study, events, progress)
    return import_outcome(study, read_back(destination, events), destination)
