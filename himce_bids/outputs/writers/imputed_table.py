"""Completed tables, in the long format of R mice."""

import hashlib
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd

from ...cohort.settings import identity_of, settings_for
from ...formats.table_writer import inert, inert_frame, tab_separated
from ...imputation.completion import Completion
from ...inputs.tables.cohort import TableCohort
from ...inputs.tables.layout import ColumnRoles, Layout
from ...runtime.atomic import atomic_write, write_json
from ...runtime.options import Imputing
from ..folder.names import REPORT_FILES, qc_files
from ..folder.record import RunRecord, SeriesRecord

IMPUTED_TABLE = "imputed.tsv"


def write_imputed_table(path: Path, layout: Layout, m: int, finished: list[tuple[TableCohort, Completion]]) -> None:
    """The original as imputation 0, then each completed table."""
    cells = []
    for cohort, completion in finished:
        for i, j, draws in completion.cells(np.arange(len(layout.subjects))):
            headers, rows = cohort.measure.headers[cohort.columns[j]], cohort.measure.rows[i, cohort.columns[j]]
            cells += [(name, rows[headers == name], draws[:, headers == name]) for name in np.unique(headers)]
    frame = inert_frame(layout.frame)
    values = {inert(name): frame[inert(name)].to_numpy(object, copy=True) for name, _, _ in cells}
    if layout.descriptions:
        write_json(path.with_suffix(".json"), layout.descriptions)
    with atomic_write(path) as file:
        for number in range(m + 1):
            for name, rows, draws in cells if number else ():
                values[inert(name)][rows] = draws[number - 1]
            index = pd.DataFrame({".imp": number, ".id": layout.frame.index + 1})
            table = pd.concat([index, frame.assign(**values)], axis=1)
            file.write(tab_separated(table, absent="NA", header=number == 0).encode())


def planned_table_record(cohorts: list[TableCohort], columns: ColumnRoles, options: Imputing) -> RunRecord:
    identity = identity_of(settings_for(options), options) | {
        "table": hashlib.sha256(tab_separated(cohorts[0].layout.frame).encode()).hexdigest(),
        "columns": {key: str(value) for key, value in asdict(columns).items() if key != "covariate_table"},
    }
    files = [IMPUTED_TABLE, *REPORT_FILES, *(file for cohort in cohorts for file in qc_files(cohort.name))]
    files += ["imputed.json"] * bool(cohorts[0].layout.descriptions)
    return RunRecord(identity, options.imputations, files, {cohort.name: SeriesRecord() for cohort in cohorts})
