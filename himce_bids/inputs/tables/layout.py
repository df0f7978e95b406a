"""Wide and long tables as subject-by-column blocks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...cohort.design.participants import Participants
from ...cohort.design.visits import SESSION, visit_label, with_visits
from ...cohort.measure import ArrayMeasure
from ...formats.tables import PLAIN_NUMBER, Table, read_table
from ...runtime import limits
from ...runtime.arrays import Array
from ...runtime.errors import DataError, UsageError, some
from ...runtime.events import Events
from ...runtime.text import fold
from ...spaces.space import Atlas
from ...spaces.table import TableSpace
from ..producers import blocks_by_name, known_ranges
from .placeholders import CODES, without_codes, without_zeros
from .subjects import (
    ID_NAMES,
    SESSION_NAMES,
    add_by_visit,
    add_columns,
    bare,
    column_descriptions,
    session_column,
    subjects_named,
    warn_of_visits,
)


@dataclass(frozen=True)
class ColumnRoles:
    """Which of a table's columns play which part."""

    id: str | None = None
    values: Sequence[str] = ()
    block: str | None = None
    position: Sequence[str] = ()
    split_names: str | None = None
    covariate_table: Path | None = None
    decimal: str | None = None
    exclude_participant: Sequence[str] = ()
    session: str | None = None
    impute_absent_sessions: bool = False
    impute_absent_groups: bool = False
    kind: Sequence[str] = ()
    missing: str = "auto"
    missing_codes: Sequence[float] | None = None


@dataclass(frozen=True)
class ValueCells:
    """Y (n, p), and for each cell where it goes in the output frame: its row, and its column's name."""

    name: str
    Y: Array
    rows: Array
    headers: Array


@dataclass(frozen=True)
class Layout:
    """A table's text to write back, with NaN in its gaps. Column j of Y is `block[j]` at `position[j]`."""

    frame: pd.DataFrame
    descriptions: dict[str, Any]
    subjects: list[str]
    participants: Participants
    measures: list[ValueCells]
    block: Array
    block_names: list[str]
    position: Array | None
    roles: ColumnRoles  # with every column that was found

    @property
    def is_long(self) -> bool:
        return bool(self.roles.block or self.roles.position)

    @property
    def atlas(self) -> Atlas:
        return Atlas(self.block + 1, dict(enumerate(self.block_names, 1)), np.zeros(len(self.block), bool))

    def measure(self, name: str, cells: ValueCells) -> ArrayMeasure:
        space = TableSpace(
            self.block,
            self.block_names,
            self.position,
            cells.Y,
            None if self.is_long else cells.headers,
            blocks_by_name(cells.headers),
        )
        low, high = np.array(known_ranges(cells.headers))
        # A measure that is never negative stays so, and one that is never zero stays well above it.
        least = pd.Series(np.fmin.reduce(cells.Y)).groupby(cells.headers).transform("min").to_numpy()
        low = np.where(least >= 0, least / 2, low)
        return ArrayMeasure(name, space, self.subjects, cells.Y, list(cells.headers), (low, high))


def _numbers(table: Table, name: str) -> pd.Series:
    values, cells = table.numbers(name), table.frame[name]
    text = cells[values.isna() & (cells != "")]
    if len(text):
        raise DataError(
            f"{table.path}, line {text.index[0]}: {text.iloc[0]!r} in column {name!r} is not a number. "
            "Write a number, or n/a if it is missing."
        )
    return values.replace([np.inf, -np.inf], np.nan)


def _value_columns(table: Table, columns: ColumnRoles, taken: Sequence[str], events: Events) -> list[str]:
    if columns.values:
        names = list(dict.fromkeys(table.require(name, "--values") for name in columns.values))
        if set(names) & set(taken):
            raise UsageError(f"{some(set(names) & set(taken))} cannot be in --values and have another part too.")
        return names
    others = [name for name in table.frame if name not in taken]
    names = [name for name in others if table.numbers(name).notna().sum() > (table.frame[name] != "").sum() / 2]
    if not names:
        raise DataError(f"{table.path} has no numeric column to impute. Name the columns with --values.")
    events.note(f"Numeric columns taken as values: {some(names)}. Choose others with --values and --covariates.")
    return names


def _required(table: Table, name: str, values: pd.Series) -> pd.Series:
    empty = table.frame.index[table.frame[name] == ""]
    if len(empty):
        raise DataError(
            f"{table.path}, line {some(empty)}: the column {name!r} is empty. Fill it in on every row, "
            "and remove totals and notes below the table."
        )
    return values


def _without_placeholders(cells: ValueCells, text: pd.DataFrame, columns: ColumnRoles, events: Events) -> ValueCells:
    """Codes and zeros that are gaps are emptied, in the `text` too."""
    Y = cells.Y.copy()
    for name, at in pd.Series(cells.headers).groupby(cells.headers, sort=False).indices.items():
        if np.isin(Y[:, at], [0, *CODES, *(columns.missing_codes or ())]).any():
            found = without_codes(Y[:, at], name, columns.missing_codes, events)
            Y[:, at] = without_zeros(found, name, columns.missing, events)
            text.loc[cells.rows[:, at][np.isnan(Y[:, at]) & ~np.isnan(cells.Y[:, at])], name] = np.nan
    return replace(cells, Y=Y)


def _split(names: Sequence[str], separator: str) -> pd.DataFrame:
    blocks, _, positions = zip(*(name.rpartition(separator) for name in names), strict=True)
    numbers = [float(text) if PLAIN_NUMBER.fullmatch(text.strip()) else np.nan for text in positions]
    places = pd.DataFrame({"block": blocks, "position": numbers})
    if (odd := places.duplicated() | ~np.isfinite(places["position"])).any():
        raise DataError(
            f"With --split-names, each value column must be a block, {separator!r} and its own number, as "
            f"in CST{separator}12. These are not: {some(np.array(names)[odd].tolist())}. Rename them, or list "
            "them in --covariates."
        )
    return places


def _by_visit(
    table: Table,
    ids: pd.Series,
    key: str | None,
    session: str | None,
    place: list[str],
    columns: ColumnRoles,
    events: Events,
) -> tuple[Table, pd.Series, pd.DataFrame | None]:
    """The table, perhaps with a row for each missed visit; its rows' labels; and each label's subject and session."""
    if not session:
        if columns.impute_absent_sessions:
            raise UsageError("--impute-absent-sessions needs --session, the column that names the visit.")
        warn_of_visits(ids, "Give each person one label, and name the visit with --session", events)
        return table, ids, None
    if not key or session in (key, *place):
        raise UsageError("--session needs --id, and a column that has no other part.")
    frame = table.frame
    seen = pd.crosstab(ids, _required(table, session, frame[session])) > 0
    if columns.impute_absent_sessions:
        if len(rare := seen.columns[seen.mean() < 0.5]):
            events.warn(f"Under half of the subjects have session {some(rare)}, so it is not imputed for the others.")
        absent = seen.drop(columns=rare).stack().loc[lambda has: ~has].index.to_frame(index=False, name=[key, session])
        by_subject = frame.replace("", np.nan).groupby(ids)
        kept = [
            name
            for name in frame
            if name in place or (by_subject[name].nunique().max() <= 1 and name not in columns.values)
        ]
        added = by_subject[kept].first().loc[absent[key]].reset_index(drop=True).assign(**absent)
        frame = pd.concat([frame, added.set_axis(frame.index.max() + 1 + added.index)]).fillna("")
        events.note(f"Rows were added for {len(added):,} missed visits.")
    visits = pd.DataFrame({"subject": frame[key], SESSION: frame[session].map(lambda cell: bare(cell, "ses"))})
    labels = visit_label(visits["subject"], visits[SESSION])
    return replace(table, frame=frame), labels, visits.set_axis(labels.to_numpy()).drop_duplicates()


def read_layout(
    path: Path, columns: ColumnRoles, covariates: Sequence[str], events: Events, carry: bool = True
) -> Layout:
    """A table is long, with one row per subject and place, if a block or a position column is named.

    With `carry`, its columns that are constant within each subject are covariates, and no values.
    """
    hints = [columns.id] if columns.id else ID_NAMES
    most_rows = np.inf if columns.block or columns.position else limits.SUBJECTS
    table = read_table(path, [*hints, *columns.values, *columns.position], events, (), columns.decimal, most_rows)
    if table.frame.empty:
        raise DataError(f"{path} has a header but no rows.")
    key = table.require(columns.id, "--id") if columns.id else table.find(*ID_NAMES)
    block = table.require(columns.block, "--block") if columns.block else None
    position = [table.require(name, "--position") for name in columns.position]
    place = [block, *position] if block else position
    if place and (key is None or columns.split_names):
        raise UsageError("A long table needs --id, and no --split-names.")
    ids = (
        _required(table, key, table.frame[key]) if key else pd.Series(table.frame.index.astype(str), table.frame.index)
    )
    if columns.exclude_participant:
        kept = ~ids.isin(subjects_named(columns.exclude_participant, list(ids.unique())))
        table, ids = replace(table, frame=table.frame[kept]), ids[kept]
        events.note(f"Left out of the model and the output: {some(columns.exclude_participant)}.")
    summaries = ids[ids.str.fullmatch(r"(grand )?total|sum|mean|average|median|sd|std|stdev", case=False)]
    if len(summaries):
        raise DataError(
            f"{path}, line {summaries.index[0]}: {summaries.iloc[0]!r} is a summary, not a subject. Remove that row."
        )
    if key is None:
        events.warn(f"{path.name} has no column of identifiers, so each row is a subject. Name one with --id.")
    session = table.require(columns.session, "--session") if columns.session else None
    if key and not session and pd.concat([ids.rename(".id"), table.frame[place]], axis=1).duplicated().any():
        session = session_column(table, key)
    table, ids, visits = _by_visit(table, ids, key, session, place, columns, events)
    covariate_columns = [found for name in covariates if (found := table.find(name))]
    constant = (table.frame.replace("", np.nan).groupby(ids).nunique() <= 1).all()
    carried = list(constant.index[constant]) if place and carry and ids.duplicated().any() else []
    names = _value_columns(
        table, columns, [key or "", session or "", *place, *covariate_columns, *carried * (not columns.values)], events
    )

    frame = table.frame.replace("", np.nan).assign(
        **{name: _numbers(table, name) for name in names},
        **{name: _required(table, name, _numbers(table, name)) for name in position},
        **({block: _required(table, block, table.levels(block, events))} if block else {}),
    )
    subject, subjects = pd.factorize(ids)
    twice = pd.concat([ids.rename(".id"), frame[place]], axis=1).duplicated()
    if twice.any():
        line = frame.index[twice][0]
        raise DataError(
            f"{path}, line {line}: {ids[line]} already has a row{' for this block and position' * bool(place)}"
            ". Remove repeats, or name what tells rows apart with --session, --block and --position."
        )
    if len(subjects) > limits.SUBJECTS:
        raise DataError(f"{path} has more than the limit of {limits.SUBJECTS:,} subjects. Split it.")
    participants = Participants(
        pd.DataFrame(index=pd.Index(subjects, dtype=object)), codes=columns.missing_codes, identifier=key or ""
    )
    rest = [name for name in table.frame if name not in (key, *place, *names)]
    varying = (frame[rest].groupby(ids).nunique() > 1).mean() > 0.5
    if others := [name for name in rest if varying[name] and name not in covariate_columns]:
        events.note(f"Columns that vary within subjects and are copied unchanged: {some(others)}.")
        rest = [name for name in rest if name not in others]
    add_columns(participants, replace(table, frame=table.frame[rest]), ids, events)
    if columns.covariate_table:
        add_by_visit(participants, columns.covariate_table, visits, events, hints)
    if visits is not None:
        if session and (
            fold(session) in map(fold, SESSION_NAMES) or session not in covariate_columns
        ):  # it becomes the factor
            participants.frame = participants.frame.drop(columns=session, errors="ignore")
        participants = with_visits(participants, visits, events)

    text = pd.DataFrame({name: table.frame[name] if name == key else table.as_read(name) for name in table.frame})
    frame, text, n = frame.reset_index(drop=True), text.reset_index(drop=True), len(subjects)
    if place:
        places = frame[place].drop_duplicates().sort_values(place, ignore_index=True)
        if n * len(places) > limits.TABLE_CELLS:
            raise DataError(
                f"{path} has {len(places):,} distinct places for {n} subjects, above the limit of "
                f"{limits.TABLE_CELLS:,} cells. Put all subjects on the same positions."
            )
        rows = np.full((n, len(places)), -1)
        rows[subject, pd.MultiIndex.from_frame(places).get_indexer(pd.MultiIndex.from_frame(frame[place]))] = (
            frame.index
        )
        i, j = np.nonzero(rows < 0)
        if len(i):
            events.note(f"{len(i):,} rows that other subjects have were absent, and were added as missing.")
            rows[i, j] = len(frame) + np.arange(len(i))
            added = text[place].iloc[rows.max(0, where=rows < len(frame), initial=0)[j]]
            added = added.assign(
                **{
                    name: cells.to_numpy()[i]
                    for name, cells in participants.cells.items()
                    if name in rest and constant[name]
                }
            )
            text = pd.concat(
                [text, added.assign(**{str(key): table.frame[key].groupby(subject).first().to_numpy()[i]})],
                ignore_index=True,
            )
            frame = frame.reindex(text.index)
            subject = np.r_[subject, i]
        measures = [
            ValueCells(name, frame[name].to_numpy(float)[rows], rows, np.full(len(places), name)) for name in names
        ]
    else:
        places = _split(names, columns.split_names) if columns.split_names else pd.DataFrame({"block": names})
        block, position = "block", ["position"] * bool(columns.split_names)
        rows = np.repeat(np.arange(n)[:, None], len(names), axis=1)
        measures = [ValueCells("table", frame[names].to_numpy(float), rows, np.array(names))]
    measures = [_without_placeholders(cells, text, columns, events) for cells in measures]
    joined = {name: cells.to_numpy()[subject] for name, cells in participants.cells.items() if name not in text}
    text = text.assign(**joined)
    for name in (name for name, values in participants.frame.items() if values.dtype.kind == "f"):
        participants.use(name, events)
        coded = np.isin(pd.to_numeric(text[name], errors="coerce"), [*CODES, *(columns.missing_codes or ())])
        text[name] = text[name].mask(coded & participants.frame[name].isna().to_numpy()[subject])
    descriptions = participants.descriptions | column_descriptions(path, events)
    codes, block_names = pd.factorize(places[block] if block else pd.Series("all", places.index))
    return Layout(
        text,
        {name: entry for name, entry in descriptions.items() if name in text or not isinstance(entry, dict)},
        list(subjects),
        participants,
        measures,
        codes,
        list(block_names),
        places[position].to_numpy(float) if position else None,
        replace(columns, id=key, values=names, session=session),
    )
