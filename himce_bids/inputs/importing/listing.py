"""Which file is which subject's: from a pattern, a stack or a table."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from ...formats.surfaces import side_of
from ...formats.tables import Table, read_table
from ...runtime import limits
from ...runtime.errors import DataError, MissingInput, NothingMatched, UsageError, some
from ...runtime.events import Events
from ...runtime.options import Importing
from ...runtime.text import alphanumeric
from ..tables.subjects import ID_NAMES, SESSION_NAMES, bare, match_labels
from .packages import own_mask, own_variance, refuse_native
from .patterns import find_files
from .sources import Entry, Source, completed_name, split_selector

SUBJECT_COLUMNS = (*ID_NAMES, "subj")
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


def _entry(subject: str, session: str | None, source: Source, where: object) -> Entry:
    is_surface = re.search(r"\.(gii|mg[hz])$", source.path.name) and source.bundle.kind == "gifti"
    side = side_of(source.path) if is_surface else None
    if is_surface and side is None:
        raise DataError(f"{source.path} does not say which hemisphere it holds. Put lh. or rh. into its name.")
    return Entry(subject, _label(subject, "sub", where), source, session and _label(session, "ses", where), side)


def _read_subjects(path: Path, events: Events, keys: Sequence[str] = ()) -> tuple[Table, str]:
    if path.suffix == ".mat":
        return _design_matrix(path, events), "participant_id"
    table = read_table(path, [*SUBJECT_COLUMNS, *keys], events)
    key = table.find(*SUBJECT_COLUMNS)
    if key is None:
        raise DataError(f"{path} has no participant_id column; it has: {some(table.frame)}. Add one.")
    if table.frame.empty or (table.frame[key] == "").any():
        lines = table.frame.index[table.frame[key] == ""]
        raise DataError(f"{path} has no subject{f' in line {some(lines)}' * bool(len(lines))}. Give every row one.")
    return table, key


def _design_matrix(path: Path, events: Events) -> Table:
    """FSL's design.mat, whose rows have no names."""
    _, found, body = (path.read_bytes() if path.is_file() else b"").decode("latin-1").partition("/Matrix")
    rows = [line.split() for line in body.splitlines() if line.strip()]
    if not found or len(set(map(len, rows))) != 1:
        raise DataError(f"{path} is not a design.mat of FSL's. Give that, or a table with a participant_id column.")
    events.warn(f"{path.name} names no subjects, so they were numbered in its order, and its columns named EV1, EV2...")
    frame = pd.DataFrame(rows, dtype=object).rename(columns=lambda number: f"EV{number + 1}")
    frame.insert(0, "participant_id", [f"{number + 1:0{len(str(len(rows)))}d}" for number in range(len(rows))])
    return Table(path, frame, " ")


def _covariates(table: Table, key: str, subjects: pd.Series, skip: Sequence[str | None] = ()) -> Covariates:
    session = table.find(*SESSION_NAMES)
    sessions = table.frame[session].map(lambda cell: alphanumeric(bare(cell, "ses"))) if session else None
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
    if twins := {name for name in names if re.sub(r"_REML(var|beta)?$", "", name) in names - {name}}:
        events.warn(f"{len(twins)} _REML datasets were left out. To import those, write {{subject}}_REML in --maps.")
    entries = [
        _entry(fields["subject"].removesuffix("_REML"), fields.get("session"), source, source.path)
        for fields, source in found
        if fields["subject"] not in twins
    ]
    entries = _without(entries, options.exclude_participant)
    if options.participants is None:
        return entries, None
    table, key = _read_subjects(options.participants, events)
    labels, cells = sorted({entry.subject for entry in entries}), table.frame[key]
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
    table, key = _read_subjects(options.participants, events)
    session, path = table.find(*SESSION_NAMES), completed_name(options.stack) or options.stack
    if (count := Source(path).bundle.count) != len(table.frame):
        raise DataError(
            f"{path} holds {count} maps, but {table.path} has {len(table.frame)} rows. Give one row for each map, in "
            "the stack's order."
        )
    entries = [
        _entry(row[key], row[session] if session else None, Source(path, str(number)), f"{table.path}, line {line}")
        for number, (line, row) in enumerate(table.frame.iterrows())
    ]
    events.warn("A stack is matched to the table by order alone. Check the list: a shell puts cope10 before cope2.")
    return entries, _covariates(table, key, pd.Series([entry.subject for entry in entries], table.frame.index))


def _from_table(path: Path, events: Events) -> tuple[list[Entry], Covariates]:
    table, key = _read_subjects(path, events, FILE_COLUMNS["map"])
    columns, session = {role: table.find(*names) for role, names in FILE_COLUMNS.items()}, table.find(*SESSION_NAMES)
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
            return [replace(source, selector=entry.map.selector) for entry in entries]
        if flag == "--masks" and source.bundle.count == 1:
            return [source] * len(entries)
        need = f"a stack of {len(entries)} maps, but {source} has {source.bundle.count}" if stacked else "{subject}"
        raise DataError(f"{flag} needs {need}.")
    files = defaultdict(list)
    for fields, source in found:
        other = _entry(fields.get("subject", "all"), fields.get("session"), source, source.path)
        files[other.key].append(source)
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
    return _with_companions(entries, options, events), covariates
