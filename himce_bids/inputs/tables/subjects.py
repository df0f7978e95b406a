"""Covariates from tables with a row per subject."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...cohort.design.participants import Participants
from ...formats.files import read_object
from ...formats.tables import Table, read_table
from ...runtime.errors import DataError, NothingMatched, some
from ...runtime.events import Events
from ...runtime.text import fold
from .placeholders import without_codes

ID_NAMES = ("participant_id", "participant", "subject_id", "subject", "sub_id", "sub", "id")
SESSION_NAMES = ("session_id", "session", "ses")
_VISIT = re.compile(
    r"(.+?)[_./-](?:ses(?:sion)?[_-]|(?:ses(?:sion)?|visit|timepoint|tp)[_-]?(?=\d))([^\W_]+)", re.IGNORECASE
)
_PERHAPS_VISIT = re.compile(
    r"(.+?)(?:(?:(?<=\d)|[_.-])(?:(?:ses|visit|wave|scan|run|time|tp|fu|mr|[vtwmy])[_-]?\d+|ses\w+|pre|post|bl|baseline|follow.?up|fu|(?:re)?test))",
    re.IGNORECASE,
)
_CENSORED = re.compile(r"(?:[<>\u2264\u2265]=? ?)?(\d+(?:\.\d+)?) ?\+?")


def bare(label: str, entity: str) -> str:
    return re.sub(rf"^{entity}[-_ ]", "", label, flags=re.IGNORECASE)


def split_visit(label: str) -> tuple[str, str | None]:
    """`sub-01_ses-2` as the subject and the session."""
    found = _VISIT.fullmatch(label)
    return (found[1], found[2]) if found else (label, None)


def warn_of_visits(labels: Iterable[str], remedy: str, events: Events) -> None:
    """Labels that differ only in what looks like a visit would count as independent people."""
    people = defaultdict(list)
    for label in dict.fromkeys(labels):
        found = _VISIT.fullmatch(label) or _PERHAPS_VISIT.fullmatch(label)
        people[found[1] if found else label].append(label)
    if (same := max(people.values(), key=len, default=[]))[1:] and len(same) <= len(people):
        events.warn(f"{some(same, 3)} look like sessions of one person, but count as independent subjects. {remedy}.")


def session_column(table: Table, key: str) -> str | None:
    """A column such as SES is the session only if it tells a subject's rows apart, or is spelt as in BIDS."""
    for name in (own for wanted in SESSION_NAMES for own in table.frame if fold(own) == fold(wanted)):
        cells = table.frame[name]
        if (
            name == "session_id"
            or cells.str.startswith("ses-").any()
            or cells.groupby(table.frame[key]).nunique().max() > 1
        ):
            return str(name)
    return None


def match_labels(cells: pd.Series, labels: Sequence[str], entity: str) -> pd.Series:
    """The label that each cell names: exactly, or else but for letter case and leading zeros; NaN if none."""

    def loose(label: str) -> str:
        number = re.fullmatch(r"0*(\d+?)(?:[.,]0+)?", label)
        return number[1] if number else label.casefold()

    exact = set(labels)
    given = cells.map(lambda cell: cell if cell in exact else bare(cell, entity))
    free: dict[str, list[str]] = {}
    for label in set(labels) - set(given):
        free.setdefault(loose(bare(label, entity)), []).append(label)
    lookup = {label: label for label in labels}
    return given.map(
        lambda cell: lookup.get(cell) or (fitting[0] if len(fitting := free.get(loose(cell), [])) == 1 else np.nan)
    )


def subjects_named(given: Sequence[str], subjects: Sequence[str]) -> list[str]:
    """Those that --exclude-participant names."""
    found = match_labels(pd.Series(given, dtype=object), subjects, "sub")
    if found.isna().any():
        unknown = some(compress(given, found.isna()))
        raise NothingMatched(f"--exclude-participant names {unknown}, but the table's subjects are {some(subjects)}.")
    if set(found) == set(subjects):
        raise NothingMatched("--exclude-participant leaves nobody.")
    return list(found)


def typed_column(table: Table, name: str, events: Events) -> pd.Series:
    """Numbers if the column is mostly numbers, and otherwise text. Absent cells are NaN."""
    cells, numbers = table.frame[name], table.numbers(name)
    odd = cells[numbers.isna() & (cells != "")]
    rescued = odd.map(lambda cell: float(found[1]) if (found := _CENSORED.fullmatch(cell)) else np.nan)
    for unit in ("%", "$", "\u20ac", "\u00a3"):
        if len(odd) and numbers.isna().all() and odd.str.contains(unit, regex=False).all():
            bare_cells = table.frame.assign(**{name: cells.str.replace(unit, "", regex=False).str.strip()})
            amounts = replace(table, frame=bare_cells).numbers(name)
            if amounts[odd.index].notna().all():  # otherwise they are levels, such as bands of income
                return amounts
    lost = odd[rescued.isna()]
    if numbers.isna().all() or len(lost) > 0.25 * (cells != "").sum():
        return table.levels(name, events).replace("", np.nan).astype(object)
    for cell in odd[rescued.notna()].unique():
        events.note(f"{table.path.name}: {cell!r} in {name} was read as {rescued[odd == cell].iloc[0]:g}.")
    if len(lost):
        events.warn(
            f"{table.path.name}: {some(map(repr, lost.unique()))} in the numeric column {name} (line "
            f"{some(lost.index)}) was read as missing."
        )
    return numbers.fillna(rescued.astype(float)).replace([np.inf, -np.inf], np.nan)


def column_descriptions(table: Path, events: Events) -> dict[str, Any]:
    """What the sidecar beside a table says of its columns."""
    path = table.with_name(table.name.removesuffix(".gz")).with_suffix(".json")
    try:
        return read_object(path) if path.exists() else {}
    except DataError as error:
        events.warn(f"A sidecar was not used: {error}")
        return {}


def add_columns(
    found: Participants,
    table: Table,
    subjects: pd.Series,
    events: Events,
    skip: Sequence[str | None] = (),
    complete: bool = False,
    described: Mapping[str, Any] | None = None,
) -> None:
    """Take the columns that are still new from a table whose rows belong to `subjects` (NaN: nobody)."""
    table, described = (
        replace(table, frame=table.frame[subjects.notna()]),
        described or column_descriptions(table.path, events),
    )
    subjects, taken = subjects.dropna(), {fold(name) for name in found.frame}
    for name in table.frame:
        is_main = table.path.name == "participants.tsv" and fold(name) not in map(fold, found.main)
        if name not in skip and (is_main or fold(name) not in taken):
            found.cells[name] = table.as_read(name).groupby(subjects).first().reindex(found.frame.index)
            found.descriptions |= {name: described[name]} if name in described else {}
            found.main += [name] * is_main
        if name in skip or fold(name) in taken:
            continue
        try:
            column, remarks = typed_column(table, name, events), Events(quiet=True)
        except DataError as error:
            found.unreadable[name] = error
            continue
        if column.dtype.kind == "f":
            column = pd.Series(without_codes(column.to_numpy(), name, found.codes, remarks), column.index)
        values, found.remarks[name] = column.groupby(subjects), remarks.warnings
        torn = values.nunique().loc[lambda counts: counts > 1].index
        if len(torn):
            problem = DataError(
                f"{table.path} has rows for {some(torn)} that disagree on {name}. Keep one row for each."
            )
            if complete:
                raise problem
            found.unreadable[name] = problem
            continue
        found.frame[name] = values.first().reindex(found.frame.index)
        found.sources[name] = table.path
        found.unlisted[name] = sorted(set(found.frame.index) - set(subjects)) if complete else []


def _in_sessions(cells: pd.Series, owners: pd.Series, sessions: Mapping[str, str]) -> pd.Series:
    """Which rows are of their subject's session."""
    keep, wanted = ~owners.isin(list(sessions)), owners.map(sessions)
    for session, rows in cells.groupby(wanted):
        keep[rows.index] = match_labels(rows, [str(session)], "ses").notna()
    return keep


def add_subject_table(
    found: Participants,
    path: Path,
    sessions: Mapping[str, str],
    known: Sequence[str],
    events: Events,
    complete: bool,
    keys: Sequence[str] = (),
) -> None:
    table = read_table(path, (*keys, *ID_NAMES), events)
    key = table.find(*keys, *ID_NAMES)
    if key is None:
        raise DataError(f"{path} has no participant_id column; it has: {some(table.frame)}. Add one.")
    owners = match_labels(table.frame[key], known, "sub")
    extra = table.frame[key][owners.isna() & (table.frame[key] != "")]
    if complete and len(extra):
        events.warn(f"{path.name} lists {some(extra)}, for whom there are no data.")
    found.order = found.order or list(owners.dropna()) * complete
    session = table.find(*SESSION_NAMES[:1])
    keep = owners.isin(found.frame.index) & (_in_sessions(table.frame[session], owners, sessions) if session else True)
    add_columns(found, table, owners.where(keep), events, (key, session), complete)


def add_by_visit(
    found: Participants, path: Path, visits: pd.DataFrame | None, events: Events, keys: Sequence[str]
) -> None:
    """Join a table with a row for each subject, or for each visit."""
    if visits is None:
        return add_subject_table(found, path, {}, list(found.frame.index), events, True, keys)
    parts, before = [], list(found.frame)
    for _, own in visits.groupby(visits.groupby("subject").cumcount()):
        part = replace(found, frame=found.frame.loc[own.index, before].set_axis(own["subject"]), cells={})
        add_subject_table(part, path, dict(own.to_numpy()), list(visits["subject"]), events, True, keys)
        parts.append((part.frame.set_axis(own.index), pd.DataFrame(part.cells, own["subject"]).set_axis(own.index)))
    found.frame, cells = (pd.concat(frames).reindex(found.frame.index) for frames in zip(*parts, strict=True))
    found.cells |= dict(cells)
