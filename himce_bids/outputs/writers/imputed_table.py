"""Completed tables, in the long format of R mice."""

import hashlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...cohort.cohort import Cohort
from ...formats.table_writer import inert, inert_frame, tab_separated
from ...imputation.impute import Imputed, Workspace
from ...inputs.tables.layout import ColumnRoles, Layout
from ...runtime.arrays import Array
from ...runtime.atomic import atomic_write, write_json
from ..folder.checksums import QC, checksum_file
from ..folder.names import IMPUTED_TABLE, REPORT_FILES
from ..folder.record import RunRecord
from .writer import Checksummed, Writer, series_record

MOST_CODES = 10


def _in_kind(draws: Array, subjects: Array, Y: Array) -> Array:
    """Draws (m, cells) for the `subjects`' gaps in Y: a subject's constant, a code or a whole number, if Y holds
    such."""
    observed, lowest = Y[np.isfinite(Y)], np.fmin.reduce(Y, axis=1)
    if np.isfinite(Y).sum(1).max() > 1 and np.array_equal(lowest, np.fmax.reduce(Y, axis=1), equal_nan=True):
        draws = np.where(np.isnan(lowest[subjects]), draws, lowest[subjects])
    if len(levels := np.unique(observed)) <= min(MOST_CODES, len(observed) / 3):
        return levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, draws)]
    return draws if (levels % 1).any() else np.maximum(draws.round(), np.ceil(draws.min(initial=np.inf)))


class TableWriter(Writer):
    def __init__(self, out: Path, cohorts: list[Cohort], layout: Layout, columns: ColumnRoles) -> None:
        self.out, self.cohorts, self.layout, self.columns = out, cohorts, layout, columns
        self.subjects, self.m, self._text = set(layout.subjects), cohorts[0].settings.m, tab_separated(layout.frame)
        self.groups = {"table": Checksummed([IMPUTED_TABLE, *["imputed.json"] * bool(layout.descriptions)], {})}
        self._cells: list[tuple[str, Array, Array]] = []

    def planned(self, identity: dict[str, Any]) -> RunRecord:
        identity = identity | {
            "table": hashlib.sha256(self._text.encode()).hexdigest(),
            "columns": {key: str(value) for key, value in asdict(self.columns).items() if key != "covariate_table"},
        }
        files = [*self.groups["table"].files, *REPORT_FILES, *self.quality_files, *map(checksum_file, ("table", QC))]
        series = {own.measure.name: series_record(own, {row: row for row in own.subjects}) for own in self.cohorts}
        extra = self.columns.covariate_table
        roles = asdict(self.layout.roles) | {"covariate_table": extra and str(extra.resolve())}
        return RunRecord(identity, self.m, files, series, roles=roles)

    def output_bytes(self) -> int:
        return (self.m + 1) * (len(self._text) + 20 * sum(cohort.measure.gap_count for cohort in self.cohorts))

    def write(self, imputed: Imputed, pending: set[str], workspace: Workspace) -> None:
        """The original as imputation 0, then each completed table."""
        layout, locations = self.layout, imputed.cohort.measure.locations
        cells = layout.measures[self.cohorts.index(imputed.cohort)]
        for i, j, draws in imputed.completion.cells(np.arange(len(layout.subjects))):
            headers, rows = cells.headers[locations[j]], cells.rows[i, locations[j]]
            for name in np.unique(headers):
                own, observed = headers == name, cells.Y[:, cells.headers == name]
                self._cells.append((name, rows[own], _in_kind(draws[:, own], i[own], observed)))
        if imputed.cohort is not self.cohorts[-1]:
            return
        frame = inert_frame(layout.frame)
        values = {inert(name): frame[inert(name)].to_numpy(object, copy=True) for name, _, _ in self._cells}
        if layout.descriptions:
            write_json(self.out / "imputed.json", layout.descriptions)
        with atomic_write(self.out / IMPUTED_TABLE) as file:
            for number in range(self.m + 1):
                for name, rows, draws in self._cells if number else ():
                    values[inert(name)][rows] = draws[number - 1]
                index = pd.DataFrame({".imp": number, ".id": layout.frame.index + 1})
                table = pd.concat([index, frame.assign(**values)], axis=1)
                file.write(tab_separated(table, absent="NA", header=number == 0).encode())

    def finish(self, record: RunRecord) -> list[str]:
        return [f"Completed tables: {self.out / IMPUTED_TABLE}"]
