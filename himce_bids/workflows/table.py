"""`himce table`: check a table, impute each measure, write them in the long format of R mice, and report."""

from pathlib import Path

from ..imputation.completion import Completion
from ..imputation.impute import complete
from ..inputs.tables.cohort import TableCohort, read_table_cohorts
from ..inputs.tables.layout import ColumnRoles
from ..outputs.folder.location import check_location
from ..outputs.folder.logs import logging_to
from ..outputs.folder.output import Output
from ..outputs.writers.imputed_table import IMPUTED_TABLE, planned_table_record, write_imputed_table
from ..report.page import write_report
from ..report.table_quality import assess_table
from ..report.text.outcome import Outcome
from ..runtime.checkpoints import FolderCheckpoints
from ..runtime.events import Progress, no_progress
from ..runtime.options import Imputing, Resources
from ..runtime.threads import one_thread


def impute_measure(cohort: TableCohort, output: Output, resources: Resources, progress: Progress) -> Completion:
    completion = complete(
        cohort.draws(FolderCheckpoints(output.work / cohort.name, resources.share)), resources, progress
    )
    cohort.mark_failed(completion.failed_columns())
    assess_table(cohort, completion, output.root)
    return completion


def run(
    path: Path,
    out: Path,
    columns: ColumnRoles,
    options: Imputing,
    resources: Resources,
    *,
    overwrite: bool = False,
    progress: Progress = no_progress,
) -> Outcome:
    check_location(out, [])
    cohorts = read_table_cohorts(path, columns, options)
    with Output(out, resources.work_dir) as output:
        output.claim(planned_table_record(cohorts, columns, options), overwrite)
        with logging_to(out, "table", output.job, *(cohort.events for cohort in cohorts)), one_thread():
            finished = [(cohort, impute_measure(cohort, output, resources, progress)) for cohort in cohorts]
            write_imputed_table(out / IMPUTED_TABLE, cohorts[0].layout, options.imputations, finished)
            with output.record() as record:
                outcome = write_report(out, record)
            output.leave(True)
    return Outcome.joined([outcome, Outcome([f"Completed tables: {out / IMPUTED_TABLE}"])])
