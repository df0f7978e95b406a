"""What is known of the subjects."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from ...runtime.errors import DataError, some
from ...runtime.events import Events
from ...runtime.text import fold


@dataclass
class Participants:
    """One row per subject, or per visit; columns are float or text.

    `unlisted` holds, per column, the subjects that its participants.tsv lacks altogether. `unreadable` holds
    the error for columns that are ambiguous, which matters only if they are used. `cells` holds the columns as they
    were read, and `descriptions` their sidecars' entries; there, participants.tsv comes before other tables.
    """

    frame: pd.DataFrame
    sources: dict[str, Path] = field(default_factory=dict)
    unlisted: dict[str, list[str]] = field(default_factory=dict)
    unreadable: dict[str, DataError] = field(default_factory=dict)
    cells: dict[str, pd.Series] = field(default_factory=dict)
    descriptions: dict[str, Any] = field(default_factory=dict)
    main: list[str] = field(default_factory=list)  # the columns of participants.tsv
    order: list[str] = field(default_factory=list)  # of the subjects in it
    codes: Sequence[float] | None = None  # as --missing-codes
    remarks: dict[str, list[str]] = field(default_factory=dict)  # warnings that matter only if a column is used

    visits: pd.DataFrame | None = None  # each row's subject and session, if rows are visits
    identifier: str = "participant_id"  # the column of subjects

    @property
    def subjects(self) -> pd.Series:
        """Whose each row is."""
        return self.frame.index.to_series() if self.visits is None else self.visits["subject"].reindex(self.frame.index)

    def use(self, name: str, events: Events) -> None:
        for text in self.remarks.get(name, ()):
            events.warn(text)

    def only(self, used: Sequence[str]) -> "Participants":
        """The columns of participants.tsv, and the used ones of other tables."""
        names = {fold(name) for name in (*self.main, *used)}
        frame = self.frame[[name for name in self.frame if fold(name) in names]]
        shadowed = {name for name in self.cells if name not in self.main and fold(name) in map(fold, self.main)}
        cells = {name: cells for name, cells in self.cells.items() if fold(name) in names and name not in shadowed}
        return replace(self, frame=frame, cells=cells)

    def is_coded(self, name: str) -> bool:
        """Whether a sidecar gives a level to each of a column's values."""
        entry = self.descriptions.get(name)
        levels = entry.get("Levels") if isinstance(entry, dict) else None
        return isinstance(levels, dict) and set(self.cells[name].dropna()) <= set(levels)

    def find(self, name: str) -> str | None:
        names = [*self.frame, *self.unreadable]
        found = name if name in names else next((c for c in names if fold(c) == fold(name)), None)
        if found in self.unreadable:
            raise self.unreadable[found]
        return found

    def require(self, name: str, flag: str) -> str:
        found = self.find(name)
        if found is None:
            raise DataError(
                f"{flag} names {name!r}, which is in none of the subjects' tables. They have: "
                f"{some(self.frame, 30) or 'no columns'}."
                + " In a formula, put a name with spaces or signs in backticks."
                * any(name in re.split(r"[^\w.]", column) for column in self.frame)
            )
        return found
