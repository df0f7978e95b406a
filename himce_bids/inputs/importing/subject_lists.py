"""Who the subjects are: from a table, FSL's design.mat, FreeSurfer's FSGD file, or the names of a stack's maps."""

import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from ...formats.files import require_file
from ...formats.tables import Table, read_table
from ...runtime.errors import DataError, some
from ...runtime.events import Events
from ..tables.subjects import ID_NAMES
from .sources import Entry, Source

ID_COLUMNS = (*ID_NAMES, "subj")


def _lines(path: Path) -> list[list[str]]:
    require_file(path)
    return [line.split() for line in path.read_bytes().decode("utf-8", "replace").splitlines() if line.strip()]


def _design_matrix(path: Path, events: Events) -> pd.DataFrame:
    """Its rows have no names."""
    lines = _lines(path)
    rows = lines[lines.index(["/Matrix"]) + 1 :] if ["/Matrix"] in lines else []
    if len(set(map(len, rows))) != 1:
        raise DataError(f"{path} is not a design.mat of FSL's. Give that, or a table with a participant_id column.")
    events.warn(f"{path.name} names no subjects, so they were numbered in its order, and its columns named EV1, EV2...")
    frame = pd.DataFrame(rows, dtype=object).rename(columns=lambda number: f"EV{number + 1}")
    frame.insert(0, "participant_id", [f"{number + 1:0{len(str(len(rows)))}d}" for number in range(len(rows))])
    return frame


def _group_descriptor(path: Path) -> pd.DataFrame:
    lines = [
        line[: next((at for at, word in enumerate(line) if word[0] == "#"), None)] or [""] for line in _lines(path)
    ]
    names = ["participant_id", "class", *next((rest for tag, *rest in lines if tag.lower() == "variables"), [])]
    rows = [rest for tag, *rest in lines if tag.lower() == "input"]
    if set(map(len, rows)) != {len(names)} or len(set(names)) < len(names):
        raise DataError(
            f"{path} needs Input lines with a subject, a class and a value for each of its Variables. Mend it."
        )
    return pd.DataFrame(rows, columns=names, dtype=object)


def read_subjects(path: Path, events: Events, keys: Sequence[str] = ()) -> tuple[Table, str]:
    """The table, and its column of subjects."""
    if path.suffix == ".mat":
        return Table(path, _design_matrix(path, events), " "), "participant_id"
    if path.is_file() and path.stat().st_size < 2**24 and b"groupdescriptorfile" in path.read_bytes()[:2000].lower():
        return Table(path, _group_descriptor(path), " "), "participant_id"
    table = read_table(path, [*ID_COLUMNS, *keys], events)
    key = table.find(*ID_COLUMNS)
    if key is None:
        raise DataError(f"{path} has no participant_id column; it has: {some(table.frame)}. Add one.")
    if table.frame.empty or (table.frame[key] == "").any():
        lines = table.frame.index[table.frame[key] == ""]
        raise DataError(f"{path} has no subject{f' in line {some(lines)}' * bool(len(lines))}. Give every row one.")
    return table, key


def places_by_name(stack: Source, entries: Sequence[Entry]) -> list[int] | None:
    """Each entry's place in a stack whose maps are named after their subjects; None if they are not."""

    def words(text: str) -> str:
        return " ".join(["", *re.findall(r"[^\W_]+", re.sub(r"(?i)(?<![^\W_])(sub|ses)-", "", text).casefold()), ""])

    labels = list(map(words, stack.bundle.labels))
    if not labels or all(re.fullmatch(r" (map|col|column|vol|volume|frame)? ?\d{0,3} ", label) for label in labels):
        return None
    found, clashes = [], []
    for entry in entries:
        who, visit = words(entry.known_as), words(entry.session or "")
        fitting = [at for at, label in enumerate(labels) if who in label]
        fitting = [at for at in fitting if visit in labels[at].replace(who, " ", 1)] if fitting[1:] else fitting
        found += fitting * (len(fitting) == 1)
        clashes += [entry.known_as] * (len(fitting) != 1)
    if len(set(found)) == len(entries):
        return found
    if len(set(found)) > len(entries) / 2:
        others = (name for at, name in enumerate(stack.bundle.labels) if at not in found)
        raise DataError(
            f"The maps of {stack.path} are named after subjects, but no single one after {some(clashes)}. The other "
            f"names are {some(others)}. Mend --participants."
        )
    return None
