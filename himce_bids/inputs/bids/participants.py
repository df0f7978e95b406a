"""What a dataset's tables say about its subjects."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from ...cohort.design.participants import Participants
from ...cohort.design.visits import with_visits
from ...formats.tables import Table, read_table
from ...runtime.errors import DataError
from ...runtime.events import Events
from ..tables.subjects import SESSION_NAMES, add_columns, add_subject_table, column_descriptions, match_labels
from .names import File


def sessions_of(maps: Mapping[str, File], subjects: Sequence[str], entities: Mapping[str, str]) -> dict[str, str]:
    """Each subject's session in a series: its map's, or for a subject without one, that of all maps."""
    found = {subject: (maps[subject].entities if subject in maps else entities).get("ses") for subject in subjects}
    return {subject: session for subject, session in found.items() if session}


def _sessions_table(root: Path, sessions: Mapping[str, str], events: Events) -> tuple[Table, pd.Series]:
    """All subjects' rows for their sessions, from their own sessions.tsv files."""
    frames, owners = [], []
    for subject, session in sessions.items():
        path = root / f"sub-{subject}" / f"sub-{subject}_sessions.tsv"
        if path.is_symlink() or path.exists():
            table = read_table(path, SESSION_NAMES, events)
            key = table.find(*SESSION_NAMES)
            if key is None:
                raise DataError(f"{path} has no session_id column. Add one.")
            rows = table.frame[match_labels(table.frame[key], [session], "ses").notna()].drop(columns=key)
            frames.append(rows)
            owners += [subject] * len(rows)
    frame = pd.concat(frames, ignore_index=True).fillna("") if frames else pd.DataFrame()
    return Table(root / "sub-*" / "sub-*_sessions.tsv", frame, "\t"), pd.Series(owners, dtype=object)


def read_participants(
    roots: Sequence[Path],
    subjects: Sequence[str],
    known: Sequence[str],
    sessions: Mapping[str, str],
    events: Events,
    codes: Sequence[float] | None = None,
    timed: bool = False,
) -> Participants:
    """Join the roots' sessions, participants and phenotype tables; the first to have a column gives it.

    `known` lists every subject that has some map, so that only rows for nobody draw a warning.
    """
    found = Participants(pd.DataFrame(index=pd.Index(subjects, dtype=object)), codes=codes)
    for root in roots if sessions else ():
        tables = [root / "sessions.tsv", *(root / f"sub-{one}" / f"sub-{one}_sessions.tsv" for one in sessions)]
        described = {name: entry for path in tables for name, entry in column_descriptions(path, events).items()}
        skipped = "participant_id", None if timed else "acq_time"
        add_columns(found, *_sessions_table(root, sessions, events), events, skipped, described=described)
    main = [path for root in roots if (path := root / "participants.tsv").is_symlink() or path.exists()]
    for path in main:
        add_subject_table(found, path, sessions, known, events, complete=True)
    if not main:
        events.warn("There is no participants.tsv, so no covariates come from it.")
    for root in roots:
        for path in [*root.glob("sessions.tsv"), *sorted(root.glob("phenotype/*.tsv"))]:
            try:
                add_subject_table(found, path, sessions, known, events, complete=False)
            except DataError as error:
                events.warn(f"A table was not used: {error}")
    return found


def read_visits(
    roots: Sequence[Path], visits: pd.DataFrame, known: Sequence[str], events: Events, codes: Sequence[float] | None
) -> Participants:
    """With a row for each of the `visits`, which have a subject and a session. All first visits are read together, and
    so on."""
    parts, whole = [], Participants(pd.DataFrame(), codes=codes)
    for _, own in visits.groupby(visits.groupby("subject").cumcount()):
        found = read_participants(roots, list(own["subject"]), known, dict(own.to_numpy()), events, codes, timed=True)
        parts.append(found.frame.set_axis(own.index))
        for name in ("sources", "unreadable", "descriptions", "remarks"):
            setattr(
                whole, name, getattr(found, name) | {key: value for key, value in getattr(whole, name).items() if value}
            )
        whole.cells |= {name: whole.cells.get(name, cells).combine_first(cells) for name, cells in found.cells.items()}
        whole.main, whole.order = whole.main or found.main, whole.order or found.order
        whole.unlisted = found.unlisted | whole.unlisted
    whole.frame = pd.concat(parts).reindex(visits.index)
    if "acq_time" in whole.frame:
        dates = pd.to_datetime(whole.frame["acq_time"].astype(str), format="ISO8601", errors="coerce", utc=True)
        whole.frame["acq_time"] = (dates - dates.groupby(visits["subject"]).transform("min")).dt.total_seconds() / 86400
        events.note("acq_time counts the days since each subject's first visit.")
    return with_visits(whole, visits, events)
