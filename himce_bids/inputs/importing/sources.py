"""A map in another package's file, and the maps that belong to one subject."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from ...formats.bundles import Bundle, open_bundle
from ...formats.files import require_file
from ...runtime.arrays import Array
from ...runtime.errors import DataError, some

# What FSL and AFNI let users leave out of a file's name.
ENDINGS = ("", ".nii.gz", ".nii", ".HEAD", "HEAD", ".hdr")
_SELECTOR = re.compile(r"(.*?)['\"]?\[([^\[\]/]+)\]['\"]?")


@lru_cache(maxsize=8)
def _opened(path: Path, changed: int) -> Bundle:
    """A stack stays open, or each of its maps would be sought from the start of a compressed file."""
    return open_bundle(path)


def split_selector(text: str) -> tuple[str, str | None]:
    """`stats+tlrc[faces#0_Coef]` as the file and the label."""
    text = text.strip().strip("'\"") if text.strip()[:1] in ("'", '"') else text.strip()
    found = _SELECTOR.fullmatch(text)
    return (found[1], found[2]) if found else (text, None)


def header_of(path: Path) -> Path:
    """The file by which a pair of files is opened."""
    return path.with_name(re.sub(r"\.img$", ".hdr", re.sub(r"\.BRIK(\.gz|\.bz2)?$", ".HEAD", path.name)))


def completed_name(path: Path) -> Path | None:
    """The existing file that a name stands for."""
    options = (header_of(path.with_name(path.name + ending)) for ending in ENDINGS)
    return next((option for option in options if option.is_file() or option.is_symlink()), None)


@dataclass(frozen=True)
class Source:
    """`selector` is a label, or a number from 0, that picks one of the file's maps, and `half` one of its
    hemispheres."""

    path: Path
    selector: str | None = None
    half: str | None = None

    def __str__(self) -> str:
        return f"{self.path}[{self.selector}]" if self.selector else str(self.path)

    @property
    def bundle(self) -> Bundle:
        require_file(self.path)
        return _opened(self.path, self.path.stat().st_mtime_ns)

    @property
    def number(self) -> int:
        labels, count = self.bundle.labels, self.bundle.count
        if (
            labels.count(self.selector or "") == 1
            and self.selector
            and not (self.selector.isdecimal() and int(self.selector) < count)
        ):
            return labels.index(self.selector)
        if count == 1 if self.selector is None else self.selector.isdecimal() and int(self.selector) < count:
            return int(self.selector or 0)
        fault = f"has no single map [{self.selector}]" if self.selector else f"holds {count} maps"
        fix = f"one of {some(labels, 20)}" if labels else f"a number from 0 to {count - 1}, or use --stack"
        raise DataError(f"{self.path} {fault}. Put in brackets after its name {fix}.")

    @property
    def label(self) -> str:
        return self.bundle.labels[self.number] if len(self.bundle.labels) == self.bundle.count else ""

    def values(self) -> Array:
        values = self.bundle.values(self.number)
        return np.array_split(values, 2)[self.half == "R"] if self.half else values


@dataclass(frozen=True)
class Entry:
    """One map of one subject, who is `known_as` something in the source and `subject` in the dataset."""

    known_as: str
    subject: str
    map: Source
    session: str | None = None
    hemisphere: str | None = None
    variance: Source | None = None
    mask: Source | None = None

    @property
    def key(self) -> tuple[str, str | None, str | None]:
        return self.subject, self.session, self.hemisphere


def entries_by_subject(entries: Iterable[Entry]) -> dict[str, list[Entry]]:
    found = defaultdict(list)
    for entry in entries:
        found[entry.subject].append(entry)
    return found
