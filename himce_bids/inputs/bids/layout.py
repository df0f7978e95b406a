"""A dataset's folders, and the images in them."""

import os
import re
import tempfile
from contextlib import nullcontext
from pathlib import Path, PurePosixPath
from typing import Any

from filelock import FileLock

from ...formats.files import SHEETS, read_json, split_extension
from ...runtime.errors import DataError, InvalidDataset, MissingInput
from ...runtime.events import Events
from ..producers import UNDESCRIBED
from .names import File

MAP_EXTENSIONS = (".nii.gz", ".nii", ".hdr", ".func.gii", ".shape.gii", ".gii", ".dscalar.nii", ".dense.tsv", *SHEETS)
# Of the many tables in a dataset, these hold parcels.
_PARCELLATED = re.compile(r"(?!.*_(timeseries|dseg|nodeindices)\.).*(_(atlas|seg)-|_(relmat|conmat|matrix)\.)")
DESCRIPTION = "dataset_description.json"
_NOT_DATA = ("code", "stimuli", "sourcedata", "derivatives", "log", "logs", "work", "atlases")
# pybids's own configurations miss names with a prefix. Other entities, known to BIDS or not, are read by `File`.
_CONFIGURATION = {"name": "himce-bids", "entities": [{"name": "subject", "pattern": r"sub-([^_/\\.]+)"}]}


def check_dataset(root: Path, skip_validation: bool) -> None:
    if not root.is_dir():
        raise MissingInput(
            f"The input dataset {root} is not a folder. Check the path, and in a container that it is mounted."
        )
    if not skip_validation:
        path = root / DESCRIPTION
        try:
            valid = isinstance(read_json(path), dict)
        except (DataError, MissingInput):
            valid = not os.path.lexists(path) and any(
                any(root.glob(f"sub-*/{'*/' * depth}*_{UNDESCRIBED}-*")) for depth in range(4)
            )
        if not valid:
            raise InvalidDataset(
                f"{path} is missing or is not a JSON object, so this is not a BIDS dataset. "
                "Add it, or pass --skip-bids-validation."
            )


def source_datasets(root: Path) -> list[Path]:
    """The datasets whose derivatives/ folders hold `root`, nearest first."""
    return [folder.parent for folder in root.parents if folder.name == "derivatives"]


def enclosing_datasets(root: Path) -> list[Path]:
    """The same, and any other described dataset above it."""
    sources = source_datasets(root)
    return [folder for folder in root.parents if folder in sources or os.path.lexists(folder / DESCRIPTION)]


class _Ignored:
    """What pybids leaves out, in the form of a pattern: all but images, and folders that hold no data or loop."""

    def __init__(self, root: Path) -> None:
        self.root = root

    def search(self, name: str) -> bool:
        path = self.root / name[1:]
        if not path.is_dir():
            unrelated = path.suffix == ".tsv" and not _PARCELLATED.match(path.name)
            return unrelated or split_extension(path.name)[1] not in (*MAP_EXTENSIONS, ".label.gii")
        if "sub-" in name:
            os.scandir(path).close()  # pybids passes over what it cannot read, but no subject may drop out unnoticed
        loops = path.is_symlink() and any(path.resolve() == above.resolve() for above in path.absolute().parents)
        return loops or path.name == "figures" or name[1:] in _NOT_DATA


def _layout(root: Path, database: Path | None = None, reset: bool = False) -> Any:
    import bids  # slow to load, and of no use to tables or workers

    indexer = bids.BIDSLayoutIndexer(False, [_Ignored(root)], index_metadata=False, config_filename=".none")
    options = {"database_path": database, "reset_database": reset}
    return bids.BIDSLayout(root, validate=False, config=[_CONFIGURATION], indexer=indexer, **options)


def _files(root: Path, layout: Any) -> list[File]:
    paths = (PurePosixPath(Path(name).relative_to(layout.root)) for name in layout.get(return_type="filename"))
    files = (File(root, path) for path in sorted(paths, key=lambda path: (path.parent.parts, path.name)))
    return [file for file in files if "sub" in file.entities]


def _kept(root: Path, database: Path, events: Events) -> list[File]:
    """From the index in a folder, which is made anew if a folder that it lists has changed since."""
    from sqlalchemy.exc import SQLAlchemyError

    database.mkdir(parents=True, exist_ok=True)
    stored = database / "layout_index.sqlite"
    with FileLock(database / ".lock") if os.access(database, os.W_OK) else nullcontext():
        if stored.exists():
            try:
                layout = _layout(root, database)
                ours = list(layout.config) == [_CONFIGURATION["name"]] and Path(layout.root) == root.absolute()
            except (SQLAlchemyError, ValueError):  # damaged, or of a dataset that is gone
                ours = False
            if not ours:  # such as fMRIPrep's index of the raw data
                return _kept(root, database / "himce-bids", events)
            files = _files(root, layout)
            folders = {root, *(root / folder for file in files for folder in file.relative.parents)}
            if all(folder.is_dir() and folder.stat().st_mtime_ns < stored.stat().st_mtime_ns for folder in folders):
                return files
            events.note(f"{root} has changed since the index in {database} was made, so it was indexed again.")
        return _files(root, _layout(root, database if os.access(database, os.W_OK) else None, reset=True))


def index(root: Path, database: Path | None, events: Events) -> list[File]:
    """The maps and matrices of subjects, by pybids."""
    try:
        return _kept(root, database, events) if database else _files(root, _layout(root))
    except (TypeError, AttributeError, UnicodeError):
        # pybids stops at a description of an unusual shape, so it gets to see the dataset without one.
        with tempfile.TemporaryDirectory() as folder:
            for path in (path for path in root.absolute().iterdir() if path.name != DESCRIPTION):
                Path(folder, path.name).symlink_to(path)
            return _files(root, _layout(Path(folder)))
