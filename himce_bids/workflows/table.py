"""`himce table`: check a table, and hand its cohorts to a job."""

from pathlib import Path

from ..inputs.tables.cohort import read_table_cohorts
from ..inputs.tables.layout import ColumnRoles
from ..outputs.folder.location import check_locations
from ..outputs.writers.imputed_table import TableWriter
from ..report.text.terminal import Outcome
from ..runtime.options import Imputing, Invocation
from .job import run_job


def run(path: Path, out: Path, columns: ColumnRoles, options: Imputing, call: Invocation) -> Outcome:
    check_locations(out, call.resources, [])
    layout, cohorts = read_table_cohorts(path, columns, options)
    return run_job(TableWriter(out, cohorts, layout, columns), options, call)
