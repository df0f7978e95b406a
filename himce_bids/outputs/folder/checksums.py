"""SHA-256 checksums of what a run read and wrote: a file per subject in logs/checksums/, and one for the QC files."""

import json
from collections.abc import Collection, Iterable, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path

from ...formats.files import sha256
from ...runtime.atomic import write_json

FOLDER = "logs/checksums"
QC = "qc"


@dataclass(frozen=True)
class Checksums:
    """`read` is keyed by paths below the input dataset, or absolute ones for others; `written` by output paths."""

    read: dict[str, str]
    written: dict[str, str]


def checksum_file(name: str) -> str:
    return f"{FOLDER}/{name}.json"


def record_checksums(out: Path, name: str, written: Iterable[Path], read: Mapping[str, str]) -> None:
    sums = {path.relative_to(out).as_posix(): sha256(path) for path in written if path.exists()}
    write_json(out / checksum_file(name), asdict(Checksums(dict(read), sums)))


def read_checksums(out: Path, name: str) -> Checksums | None:
    """None if the list is gone or damaged."""
    try:
        return Checksums(**json.loads((out / checksum_file(name)).read_bytes()))
    except (FileNotFoundError, ValueError, TypeError):
        return None


def altered(root: Path, sums: Mapping[str, str], only: Collection[str] | None = None) -> list[Path]:
    """The files that are gone or differ."""
    paths = ((root / name, wanted) for name, wanted in sums.items() if only is None or name in only)
    return [path for path, wanted in paths if not path.is_file() or sha256(path) != wanted]


def is_intact(out: Path, name: str, read: Mapping[str, str]) -> bool:
    """Whether the files are as they were written, from inputs with these checksums."""
    sums = read_checksums(out, name)
    return sums is not None and sums.read == read and not altered(out, sums.written)
