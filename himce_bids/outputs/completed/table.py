"""The completed measures of imputed.tsv."""

import ast
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pandas as pd

from ...cohort.completed import CompletedArray, rerun
from ...cohort.design.covariates import choose_covariates
from ...cohort.design.formulas import formula_variables
from ...formats.files import require_file
from ...formats.table_writer import inert
from ...inputs.tables.layout import ColumnRoles, Layout, ValueCells, read_layout
from ...runtime.arrays import Array
from ...runtime.errors import DataError
from ...runtime.events import Events
from ..folder.checksums import QC
from ..folder.names import IMPUTED_TABLE
from ..folder.record import RunRecord, SeriesRecord
from .verification import check_files


def migrated(record: RunRecord, path: Path, covariate_table: Path | None) -> RunRecord:
    """Formats 1 and 2 kept only the options, as text. The roles and the design follow from them and the table."""
    if record.roles:
        return record
    given = {key: text for key, text in record.identity["columns"].items() if text != "None"}
    given |= {key: ast.literal_eval(given[key]) for key in ("values", "position")}
    named, model, events = record.identity["covariates"], record.identity["model"], Events()
    roles = ColumnRoles(**given, covariate_table=covariate_table, missing="nan", missing_codes=[])
    layout = read_layout(path, roles, [*(named or []), *formula_variables(model)], events, carry=False)
    design = dict(zip(layout.subjects, choose_covariates(layout.participants, named, model, events)[0], strict=True))
    series = {name: SeriesRecord(design=design) for name in record.series}
    return replace(record, roles=asdict(layout.roles), series=series)


def _numbers(frame: pd.DataFrame, cells: ValueCells) -> Array:
    """A measure's values (n, p) in one imputation's rows."""
    Y = np.empty(cells.Y.shape)
    for name in np.unique(cells.headers):
        where = cells.headers == name
        Y[:, where] = pd.to_numeric(frame[inert(name)], errors="coerce").to_numpy(float)[cells.rows[:, where]]
    return np.where(np.isfinite(Y), Y, np.nan)


def stored_measures(out: Path, record: RunRecord, path: Path, layout: Layout) -> list[CompletedArray]:
    """The measures of a `layout` that was read from the input again, which must still be what was imputed."""
    command = record.command or ["himce", "table", str(path), str(out)]
    if record.format_version > 2:
        check_files(command, out, "table")
        check_files(command, out, QC, (".tsv",))
    require_file(out / IMPUTED_TABLE)
    gaps, draws = [np.isnan(cells.Y) for cells in layout.measures], list[list[Array]]()
    key, size = layout.roles.id, len(layout.frame)
    options = {"sep": "\t", "keep_default_na": False, "na_values": ["NA"]}
    with pd.read_csv(
        out / IMPUTED_TABLE, chunksize=size, low_memory=False, converters={inert(key): str}, **options
    ) as frames:
        for number, frame in enumerate(frames):
            same = (
                len(frame) == size
                and (frame[".imp"] == number).all()
                and set(map(inert, layout.roles.values)) <= set(frame)
            )
            same = same and (key is None or list(frame[inert(key)]) == list(layout.frame[key].map(inert)))
            found = [_numbers(frame, cells) for cells in layout.measures] if same else []
            pairs = zip(found, (cells.Y for cells in layout.measures), strict=True)
            if not same or not (number or all(np.allclose(*pair, 1e-12, 0, equal_nan=True) for pair in pairs)):
                raise DataError(
                    f"{path} is not the table that {out} was imputed from: its values or rows differ. Give that one, "
                    f"or impute this one: {rerun(command)}"
                )
            draws.append([Y[own] for Y, own in zip(found, gaps, strict=True)])
    names = dict(zip(record.roles["values"], record.series, strict=False))
    samples = []
    for cells, *own in zip(layout.measures, *draws[1:], strict=True):
        name = names[cells.name] if layout.is_long else next(iter(record.series))
        samples.append(
            CompletedArray(layout.measure(name, cells), np.array(own), layout.atlas, record.series[name].design)
        )
        samples[-1].units, samples[-1].imputes_covariates = record.series[name].units, record.imputes_covariates
        samples[-1].command, samples[-1].order = command, np.argsort(cells.rows.min(0), kind="stable")
    return samples
