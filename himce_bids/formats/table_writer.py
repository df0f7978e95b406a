"""Tables as TSV that a spreadsheet will not run."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from ..runtime.atomic import write_text
from .tables import PLAIN_NUMBER

_HARMLESS = re.compile(rf"{PLAIN_NUMBER.pattern}|[+/-]+", re.IGNORECASE)


def inert(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if isinstance(value, str) and value[:1] in ("=", "+", "-", "@") and not _HARMLESS.fullmatch(value):
        return "'" + value
    return value


def inert_frame(frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.rename(columns=inert)
    return frame.assign(**{name: frame[name].map(inert) for name in frame if frame[name].dtype.kind == "O"})


def tab_separated(frame: pd.DataFrame, absent: str = "n/a", digits: str | None = None, header: bool = True) -> str:
    """The text of a frame that is already inert."""
    return frame.to_csv(sep="\t", index=False, na_rep=absent, float_format=digits, header=header, lineterminator="\n")


def table_text(frame: pd.DataFrame, digits: str | None = "%.6g") -> str:
    return tab_separated(inert_frame(frame), digits=digits)


def write_table(path: Path, frame: pd.DataFrame, digits: str | None = "%.6g") -> None:
    write_text(path, table_text(frame, digits=digits))
