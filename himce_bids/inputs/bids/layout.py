"""A dataset's folders, and the images in them."""

import os
from collections.abc import Iterator
from itertools import islice
from pathlib import Path, PurePosixPath

from ...formats.files import read_json, split_extension
from ...runtime.errors import DataError, InvalidDataset, MissingInput
from ..producers import UNDESCRIBED
from .names import File

MAP_EXTENSIONS = (".nii.gz", ".nii", ".hdr", ".func.gii", ".shape.gii", ".gii", ".dscalar.nii")
DESCRIPTION = "dataset_description.json"
_NOT_DATA = ("code", "stimuli", "sourcedata", "derivatives", "log", "logs", "work")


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
            valid = not os.path.lexists(path) and any(UNDESCRIBED in file.entities for file in islice(_walk(root), 200))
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


def _walk(root: Path) -> Iterator[File]:
    def refuse(error: OSError) -> None:
        if "sub-" in str(Path(error.filename).relative_to(root)):  # a subject must not drop out unnoticed
            raise error

    for folder, inner, names in os.walk(root, onerror=refuse, followlinks=True):
        relative = PurePosixPath(Path(folder).relative_to(root))
        inner[:] = sorted(
            name
            for name in inner
            if not (name.startswith(".") or name == "figures" or (name in _NOT_DATA and not relative.parts))
            and not _loops(Path(folder, name))
        )
        for name in sorted(names):
            if not name.startswith(".") and split_extension(name)[1] in (*MAP_EXTENSIONS, ".label.gii"):
                file = File(root, relative / name)
                if "sub" in file.entities:
                    yield file


def _loops(folder: Path) -> bool:
    return folder.is_symlink() and any(folder.resolve() == above.resolve() for above in folder.absolute().parents)


def index(root: Path) -> list[File]:
    """The images of subjects. pybids would miss prefixed names, and drop the entities that it does not know."""
    return list(_walk(root))
