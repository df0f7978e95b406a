"""Completed tables, in the long format of R mice."""

import csv
import hashlib
import io
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...cohort.cohort import Cohort
from ...cohort.design.kinds import MOST_CODES, Kind
from ...cohort.measure import ArrayMeasure
from ...formats.table_writer import inert, inert_frame, tab_separated
from ...imputation.completion import Piece
from ...imputation.impute import Imputed, Workspace, all_draws
from ...imputation.in_kind import draw_in_kind
from ...inputs.tables.layout import ColumnRoles, Layout
from ...inputs.tables.variables import Variables
from ...runtime.arrays import Array
from ...runtime.atomic import atomic_write, write_json
from ...runtime.text import fold
from ..folder.checksums import QC, checksum_file
from ..folder.names import IMPUTED_TABLE, REPORT_FILES
from ..folder.record import RunRecord
from .writer import Checksummed, Writer, series_record


def _in_kind(draws: Array, subjects: Array, Y: Array) -> Array:
    """Draws (m, cells) for the `subjects`' gaps in Y: a subject's constant, a code or a whole number, if Y holds
    such."""
    observed, lowest = Y[np.isfinite(Y)], np.fmin.reduce(Y, axis=1)
    if np.isfinite(Y).sum(1).max() > 1 and np.array_equal(lowest, np.fmax.reduce(Y, axis=1), equal_nan=True):
        draws = np.where(np.isnan(lowest[subjects]), draws, lowest[subjects])
    if len(levels := np.unique(observed)) <= min(MOST_CODES, len(observed) / 3):
        return levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, draws)]
    return draws if (levels % 1).any() else np.maximum(draws.round(), np.ceil(draws.min(initial=np.inf)))


def _cell(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else inert(value)


class TableWriter(Writer):
    def __init__(
        self, out: Path, cohorts: list[Cohort], layout: Layout, columns: ColumnRoles, variables: Variables
    ) -> None:
        self.variables, self._drawn = variables, list[Piece]()
        self.out, self.layout, self.columns = out, layout, columns
        self.cohorts: list[Cohort[ArrayMeasure]] = cohorts
        self.subjects, self.m, self._text = set(layout.subjects), cohorts[0].settings.m, tab_separated(layout.frame)
        self.groups = {"table": Checksummed([IMPUTED_TABLE, *["imputed.json"] * bool(layout.descriptions)], {})}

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

    def _cells(self) -> Iterator[tuple[str, Array, Array]]:
        """A column's name, some rows of the text, and their draws (m, rows)."""
        layout, variables = self.layout, self.variables
        continuous = {
            fold(item.partition("=")[0]) for item in self.columns.kind if item.endswith(f"={Kind.CONTINUOUS}")
        }
        for cells, cohort, (i, j, draws) in zip(layout.measures, self.cohorts, self._drawn, strict=True):
            for name in np.unique(cells.headers[j]):
                own, observed = (
                    (cells.headers[j] == name) & ~cohort.measure.left[i, j],
                    cells.Y[:, cells.headers == name],
                )
                yield (
                    name,
                    cells.rows[i[own], j[own]],
                    draws[:, own] if fold(name) in continuous else _in_kind(draws[:, own], i[own], observed),
                )
        drawn, rows = (
            draw_in_kind(variables.frame, variables.kinds, variables.chosen, self.cohorts, self._drawn),
            layout.measures[0].rows,
        )
        owner = np.empty(len(layout.frame), int)
        owner[rows] = np.arange(len(rows))[:, None]
        for name, values in variables.frame.items():
            # What is known of a subject also fills its rows that lack it.
            if name in layout.frame and (name in drawn or name not in layout.roles.values):
                wanted = values.notna() | ((name in drawn) & ~variables.left.get(name, np.False_))
                empty = np.flatnonzero(layout.frame[name].isna().to_numpy() & wanted.to_numpy()[owner])
                filled = drawn[name] if name in drawn else np.tile(values.to_numpy(object), (self.m, 1))
                yield name, empty, np.vectorize(_cell, [object])(filled[:, owner[empty]])

    def write(self, imputed: Imputed, pending: set[str], workspace: Workspace) -> None:
        """The original as imputation 0, then each completed table."""
        self._drawn.append(all_draws(imputed))
        if imputed.cohort is not self.cohorts[-1]:
            return
        layout, filled = self.layout, list(self._cells())
        frame = inert_frame(layout.frame)
        text = np.c_[np.zeros(len(frame), int), frame.index + 1, frame.fillna("NA").to_numpy(object)]
        if layout.descriptions:
            write_json(self.out / "imputed.json", layout.descriptions)
        with atomic_write(self.out / IMPUTED_TABLE) as file:
            for number in range(self.m + 1):
                text[:, 0] = number
                for name, rows, draws in filled if number else ():
                    text[rows, 2 + layout.frame.columns.get_loc(name)] = np.where(
                        pd.isna(own := draws[number - 1]), "NA", own.astype(object)
                    )
                writer = csv.writer(lines := io.StringIO(), delimiter="\t", lineterminator="\n")
                writer.writerows([[".imp", ".id", *frame]] * (number == 0) + text.tolist())
                file.write(lines.getvalue().encode())

    def finish(self, record: RunRecord) -> list[str]:
        return [f"Completed tables: {self.out / IMPUTED_TABLE}"]
