"""Whether a folder may be written to, and how a new one is filled completely or not at all."""

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

from filelock import FileLock, Timeout

from ...formats.files import read_json
from ...runtime.atomic import PARTIAL
from ...runtime.errors import CannotCreate, InputOutputError
from ...runtime.options import Resources

_OWN_FOLDERS = ("derivatives", "draws", "logs", "qc", "group", "work")


def check_location(folder: Path, inputs: Sequence[Path], what: str = "output folder", writable: bool = True) -> None:
    """Refuse a folder that is, or lies in, an input dataset, except below that dataset's derivatives/."""
    folder = folder.resolve()
    for root in (path.resolve() for path in inputs):
        inside = folder.is_relative_to(root) and root / "derivatives" not in folder.parents
        top = root.relative_to(folder).parts[0] if folder in root.parents else ""
        if inside or top in _OWN_FOLDERS or top.startswith("sub-"):
            raise CannotCreate(
                f"The {what} {folder} overlaps the input dataset {root}, which is never written "
                f"to. Choose another, such as {root.parent / 'himce'}."
            )
    existing = next(path for path in (folder, *folder.parents) if path.exists())
    if not existing.is_dir() or ((writable or existing != folder) and not os.access(existing, os.W_OK | os.X_OK)):
        raise CannotCreate(
            f"The {what} {folder} cannot be created or written to, as {existing} is not a "
            "writable folder. Choose another, or change its permissions."
        )


def check_export_location(folder: Path, out: Path) -> None:
    """An export may lie in the output folder, but not among its own files, nor in the input dataset."""
    inside = (
        folder.resolve().relative_to(out.resolve()).parts if folder.resolve().is_relative_to(out.resolve()) else None
    )
    if inside is not None and (not inside or inside[0] in _OWN_FOLDERS or inside[0].startswith("sub-")):
        raise CannotCreate(f"{folder} is part of the output {out}. Choose a new folder.")
    links = read_json(out / "dataset_description.json").get("DatasetLinks", {})
    check_location(folder, [Path(url2pathname(urlparse(link).path)) for link in links.values()])


def check_space(folder: Path, needed: int) -> None:
    free = shutil.disk_usage(next(path for path in (folder, *folder.parents) if path.exists())).free
    if needed > free:
        raise InputOutputError(
            f"{folder} has {free / 1e9:.2f} GB free, but about {needed / 1e9:.2f} GB are "
            "needed. Free some space, lower -m, or choose another folder."
        )


def claim_demo_folder(out: Path, contents: Sequence[Path]) -> None:
    """The demo replaces its `contents` unasked, so it marks the folder as its own."""
    mark = out / ".himce-demo"
    if any(path.exists() for path in contents) and not mark.exists():
        raise CannotCreate(f"{out} already has an input or output folder that is not the demo's. Choose another.")
    out.mkdir(parents=True, exist_ok=True)
    mark.touch()


def check_empty(folder: Path) -> None:
    if folder.is_dir() and any(path.name != PARTIAL for path in folder.iterdir()):
        raise CannotCreate(f"{folder} is not empty, and nothing in it is overwritten. Choose a new folder.")


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """A hidden folder whose content moves up at the end. It lies inside, as `folder` may be a container's mount."""
    check_empty(folder)
    created, hidden = [path for path in (folder, *folder.parents) if not path.exists()], folder / PARTIAL
    hidden.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(hidden / "lock", timeout=0).acquire()
    except Timeout:
        raise CannotCreate(f"Another command is writing to {folder}. Choose another folder.") from None
    try:
        with lock:
            shutil.rmtree(hidden / "content", ignore_errors=True)  # left by a command that was killed
            yield hidden / "content"
            for path in sorted(
                (hidden / "content").iterdir(), key=lambda path: path.name == "dataset_description.json"
            ):
                path.rename(folder / path.name)
    finally:
        shutil.rmtree(hidden, ignore_errors=True)
        for path in created:
            with suppress(OSError):  # it has its content
                path.rmdir()


def check_locations(out: Path, resources: Resources, protected: Sequence[Path]) -> None:
    check_location(out, protected)
    if resources.work_dir:
        check_location(resources.work_dir, protected, "work folder")
