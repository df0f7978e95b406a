"""Which file is which subject's: from a pattern, a stack or a table."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from ...formats.bundles import HEMISPHERES, half_of
from ...formats.surfaces import side_of
from ...formats.tables import Table
from ...runtime import limits
from ...runtime.errors import DataError, MissingInput, NothingMatched, UsageError, some
from ...runtime.events import Events
from ...runtime.options import Importing
from ...runtime.text import alphanumeric
from ..tables.subjects import bare, match_labels, session_column, split_visit, warn_of_visits
from .packages import own_mask, own_variance, refuse_native
from .patterns import find_files
from .sources import Entry, Source, completed_name, split_selector
from .subject_lists import places_by_name, read_subjects

FILE_COLUMNS = {"map": ("map", "InputFile"), "variance": ("variance",), "mask": ("mask",)}


@dataclass(frozen=True)
class Covariates:
    """A table's further columns, and the subject and session (or NaN) of each row."""

    table: Table
    columns: list[str]
    subjects: pd.Series
    sessions: pd.Series | None


def _label(text: str, entity: str, where: object) -> str:
    label = alphanumeric(bare(text, entity))
    if not label:
        raise DataError(f"{where}: {text!r} has no Latin letter or digit, of which BIDS labels are made. Rename it.")
    return label


def _entry(name: str, session: str | None, source: Source, where: object) -> Entry:
    subject, session = (name, session) if session else split_visit(name)
    side = side_of(source.path) if source.bundle.kind == "gifti" else None
    return Entry(subject, _label(subject, "sub", where), source, session and _label(session, "ses", where), side)


def _by_hemisphere(entry: Entry) -> list[Entry]:
    """A file of both hemispheres has the left one first."""
    source = entry.map
    if source.bundle.kind != "gifti":
        return [entry]
    size, mesh = len(source.values()), source.bundle.mesh
    if size / 2 in HEMISPHERES or (mesh and not entry.hemisphere and half_of(mesh, "L")):
        files = {role: own for role in FILE_COLUMNS if (own := getattr(entry, role))}
        return [
            replace(entry, hemisphere=side, **{role: replace(own, half=side) for role, own in files.items()})
            for side in "LR"
        ]
    if not entry.hemisphere:
        raise DataError(
            f"{source.path} holds a surface's vertices, but does not say of which hemisphere. Put lh. or rh. into "
            "its name."
        )
    return [entry]


def _covariates(table: Table, key: str, subjects: pd.Series, skip: Sequence[str | None] = ()) -> Covariates:
    session = session_column(table, key)
    sessions = table.frame[session] if session else table.frame[key].map(lambda cell: split_visit(cell)[1] or "")
    sessions = sessions.map(lambda cell: alphanumeric(bare(cell, "ses"))) if any(sessions) else None
    return Covariates(
        table, [name for name in table.frame if name not in (key, session, "\\", *skip)], subjects, sessions
    )


def _without(entries: list[Entry], excluded: Sequence[str]) -> list[Entry]:
    labels = {alphanumeric(bare(name, "sub")) for name in excluded}
    if unknown := labels - {entry.subject for entry in entries}:
        raise NothingMatched(f"--exclude-participant names {some(sorted(unknown))}, who have no map.")
    if all(entry.subject in labels for entry in entries):
        raise NothingMatched("--exclude-participant leaves nobody to import.")
    return [entry for entry in entries if entry.subject not in labels]


def _from_pattern(options: Importing, events: Events) -> tuple[list[Entry], Covariates | None]:
    assert options.maps is not None
    if "{subject}" not in options.maps:
        raise UsageError("--maps needs {subject} where the subject's name stands, as in 'spm/{subject}/con_0001.nii'.")
    found = find_files(options.maps, "--maps")
    names = {fields["subject"] for fields, _ in found}
    twins = {name for name in names if re.search(r"_REML\w+$", name) or name.removesuffix("_REML") in names - {name}}
    if any(name.endswith("_REML") for name in twins):
        events.warn(f"{len(twins)} _REML datasets were left out. To import those, write {{subject}}_REML in --maps.")
    entries = [
        _entry(fields["subject"].removesuffix("_REML"), fields.get("session"), source, source.path)
        for fields, source in found
        if fields["subject"] not in twins
    ]
    entries = _without(entries, options.exclude_participant)
    if options.participants is None:
        return entries, None
    table, key = read_subjects(options.participants, events)
    labels, cells = (
        sorted({entry.subject for entry in entries}),
        table.frame[key].map(lambda cell: split_visit(cell)[0]),
    )
    subjects = match_labels(cells, labels, "sub")
    subjects = subjects.fillna(match_labels(cells.map(lambda cell: alphanumeric(bare(cell, "sub"))), labels, "sub"))
    if unlisted := sorted(set(labels) - set(subjects)):
        raise DataError(
            f"{table.path} has no row for {some(unlisted)}; it lists {some(cells, 4)}. Make {{subject}} stand for the "
            "text in the table, add rows, or leave those out with --exclude-participant."
        )
    if subjects.isna().any():
        events.warn(f"{table.path.name} lists {some(cells[subjects.isna()])}, who have no map or were left out.")
    return entries, _covariates(table, key, subjects)


def _from_stack(options: Importing, events: Events) -> tuple[list[Entry], Covariates]:
    assert options.stack is not None
    if options.participants is None:
        raise UsageError("A stack names no subjects. Give --participants, with one row for each map, in its order.")
    table, key = read_subjects(options.participants, events)
    session, path = session_column(table, key), completed_name(options.stack) or options.stack
    if (count := Source(path).bundle.count) != len(table.frame):
        raise DataError(
            f"{path} holds {count} maps, but {table.path} has {len(table.frame)} rows. Give one row for each map, in "
            "the stack's order."
        )
    entries = [
        _entry(row[key], row[session] if session else None, Source(path, str(number)), f"{table.path}, line {line}")
        for number, (line, row) in enumerate(table.frame.iterrows())
    ]
    covariates = _covariates(table, key, pd.Series([entry.subject for entry in entries], table.frame.index))
    if places := places_by_name(Source(path), entries):
        events.note("The stack's maps were matched to the table by their names.")
        return [replace(entries[row], map=Source(path, str(places[row]))) for row in np.argsort(places)], covariates
    events.warn("A stack is matched to the table by order alone. Check the list: a shell puts cope10 before cope2.")
    return entries, covariates


def _from_table(path: Path, events: Events) -> tuple[list[Entry], Covariates]:
    table, key = read_subjects(path, events, FILE_COLUMNS["map"])
    columns, session = {role: table.find(*names) for role, names in FILE_COLUMNS.items()}, session_column(table, key)
    if columns["map"] is None:
        raise DataError(f"{path} has no column named map; it has: {some(table.frame)}. Add one, with each file's path.")

    def source(cell: str, line: int) -> Source:
        name, selector = split_selector(cell.removesuffix("\\"))
        tried = [path.parent / Path(text).expanduser() for text in (name, name.replace("\\", "/")) if text]
        if found := next(filter(None, map(completed_name, tried)), None):
            return Source(found, selector)
        raise MissingInput(f"{path}, line {line}: there is no file {name!r}. Paths are relative to the table.")

    entries = []
    for line, row in table.frame.iterrows():
        files = {
            role: source(row[name], line) for role, name in columns.items() if name and (row[name] or role == "map")
        }
        entry = _entry(row[key], row[session] or None if session else None, files["map"], f"{path}, line {line}")
        entries.append(replace(entry, variance=files.get("variance"), mask=files.get("mask")))
    subjects = pd.Series([entry.subject for entry in entries], table.frame.index)
    return entries, _covariates(table, key, subjects, list(columns.values()))


def _companions(entries: Sequence[Entry], pattern: str, flag: str, stacked: bool) -> list[Source]:
    """For each entry, the one file that a further pattern finds. Without {subject}, a mask may serve everyone."""
    found = find_files(pattern, flag)
    if "{subject}" not in pattern and len(found) == 1:
        source = found[0][1]
        if stacked and source.bundle.count == len(entries):
            return [replace(source, selector=str(at)) for at in places_by_name(source, entries) or range(len(entries))]
        if flag == "--masks" and source.bundle.count == 1:
            return [source] * len(entries)
        need = f"a stack of {len(entries)} maps, but {source} has {source.bundle.count}" if stacked else "{subject}"
        raise DataError(f"{flag} needs {need}.")
    files, is_reml = defaultdict[object, list[Source]](list), "_REML" in entries[0].map.path.name
    for fields, source in found:
        other = _entry(fields.get("subject", "all").removesuffix("_REML"), fields.get("session"), source, source.path)
        files[other.key] += [source] * (fields.get("subject", "").endswith("_REML") <= is_reml)
    chosen = [files.get(entry.key) or files.get((entry.subject, None, entry.hemisphere), []) for entry in entries]
    if odd := [entry.known_as for entry, sources in zip(entries, chosen, strict=True) if len(sources) != 1]:
        raise DataError(f"{flag} {pattern} must find exactly one file for each map, but does not for {some(odd)}.")
    return [sources[0] for sources in chosen]


def _with_companions(entries: list[Entry], options: Importing, events: Events) -> list[Entry]:
    for role, flag, pattern in (("variance", "--variances", options.variances), ("mask", "--masks", options.masks)):
        if pattern:
            found = list[Source | None](_companions(entries, pattern, flag, options.stack is not None))
        else:
            own = (own_variance(entry.map) if role == "variance" else own_mask(entry) for entry in entries)
            found = [getattr(entry, role) or source for entry, source in zip(entries, own, strict=True)]
        if any(found) and not all(found):
            lacking = [entry.known_as for entry, source in zip(entries, found, strict=True) if not source]
            events.warn(f"No {role} was found for {some(lacking)}, though others have one. Name them with {flag}.")
        entries = [replace(entry, **{role: source}) for entry, source in zip(entries, found, strict=True)]  # type: ignore[arg-type]
    return entries


def _refuse_repeats(entries: Sequence[Entry]) -> None:
    first: dict[object, Entry] = {}
    for entry in entries:
        other = first.setdefault(entry.subject.casefold(), entry)
        if bare(other.known_as, "sub") != bare(entry.known_as, "sub"):
            raise DataError(f"{other.known_as} and {entry.known_as} would both be sub-{entry.subject}. Rename one.")
        if (other := first.setdefault(entry.key, entry)) is not entry:
            raise DataError(
                f"{other.map} and {entry.map} are two maps of {entry.known_as}. Keep one, or give their sessions."
            )
        if (other := first.setdefault((entry.map.path.resolve(), entry.map.selector), entry)) is not entry:
            raise DataError(f"{entry.map} is given for both {other.known_as} and {entry.known_as}. Mend one.")
    if len({entry.subject for entry in entries}) > limits.SUBJECTS:
        raise DataError(f"There are more than the limit of {limits.SUBJECTS:,} subjects. Split the study.")


def list_entries(options: Importing, events: Events) -> tuple[list[Entry], Covariates | None]:
    covariates: Covariates | None
    if options.table:
        entries, covariates = _from_table(options.table, events)
    else:
        entries, covariates = _from_stack(options, events) if options.stack else _from_pattern(options, events)
    _refuse_repeats(entries)
    for entry in entries:
        refuse_native(entry.map, options.space is not None)
    warn_of_visits(
        (entry.known_as for entry in entries), "Put {session} into --maps, or a session column into the table", events
    )
    return [half for entry in _with_companions(entries, options, events) for half in _by_hemisphere(entry)], covariates
