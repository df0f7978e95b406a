"""Files that describe an image, found by BIDS inheritance."""

import os
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import Any

from ...formats.files import read_object
from .names import File


@lru_cache(maxsize=64)
def _listing(folder: Path, extension: str, changed: int) -> list[str]:
    """A dataset's top folder has an entry per subject, and would otherwise be listed once for each."""
    return sorted(name for name in os.listdir(folder) if not name.startswith(".") and name.endswith(extension))  # noqa: PTH208


def applicable(file: File, folders: Iterable[Path], extension: str) -> list[Path]:
    """The files in `folders` whose entities the image has too: folder by folder, the most specific last."""
    found = []
    for folder in folders:
        names = _listing(folder, extension, folder.stat().st_mtime_ns)
        fitting = [File(folder, PurePosixPath(name)) for name in names]
        fitting = [other for other in fitting if other.identity.items() <= file.identity.items()]
        found += [other.path for other in sorted(fitting, key=lambda other: len(other.identity))]
    return found


def read_sidecar(file: File) -> dict[str, Any]:
    """A map's metadata, with what it inherits from the folders above it."""
    paths = applicable(file, (file.root / folder for folder in reversed(file.relative.parents)), ".json")
    if (own := file.root / file.sibling(".json")) not in paths and own.exists():
        paths.append(own)
    return {key: value for path in paths for key, value in read_object(path).items()}
