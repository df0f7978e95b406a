"""What can be said of a file before its format is known."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..runtime.errors import DataError, HimceError, InputOutputError, MissingInput


def require_file(path: Path) -> None:
    if path.is_symlink() and not path.exists():
        raise MissingInput(
            f"{path} is a link to content that is not there. If this is a DataLad dataset, fetch it with `datalad get`."
        )
    if not path.is_file():
        raise MissingInput(f"{path} does not exist or is not a file. Check the path.")


def read_json(path: Path) -> Any:
    require_file(path)
    try:
        return json.loads(path.read_bytes())
    except ValueError as error:
        raise DataError(f"{path} is not valid JSON ({error}). Mend it.") from None


_CIFTI = ("dscalar", "dlabel", "dtseries", "dconn", "pscalar", "ptseries", "pconn")
_GIFTI = ("func", "shape", "label", "surf", "time", "coord", "topo", "rgba", "vector")
EXTENSIONS = (*(f".{kind}.nii" for kind in _CIFTI), *(f".{kind}.gii" for kind in _GIFTI), ".nii.gz", ".dense.tsv")
SHEET_KINDS = ("text", "parcellated")
SHEETS = (".tsv", ".pconn.nii", ".pscalar.nii")


def split_extension(name: str) -> tuple[str, str]:
    extension = next((end for end in EXTENSIONS if name.endswith(end)), Path(name).suffix)
    return name.removesuffix(extension), extension


def kind_of(name: str) -> str:
    if name.endswith(SHEETS):
        return "text" if name.endswith(".tsv") else "parcellated"
    if name.endswith((".gii", ".gii.gz")):
        return "gifti"
    return "cifti" if name.endswith((".dscalar.nii", ".dlabel.nii")) else "volume"


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a damaged file makes the libraries raise into one clear error."""
    require_file(path)
    try:
        yield
    except (HimceError, MemoryError):
        raise
    except PermissionError:
        raise InputOutputError(f"{path} is not readable. Check its permissions.") from None
    except Exception as error:
        with path.open("rb") as file:
            pointer = file.read(30).startswith((b"/annex/", b"version https://git-lfs"))
        fix = (
            "It is a placeholder; fetch it with `datalad get` or `git lfs pull`."
            if pointer
            else ("It is truncated or damaged; copy or compute it again.")
        )
        raise DataError(
            f"{path} cannot be read ({str(error).splitlines()[0] if str(error) else 'no data'}). {fix}"
        ) from None


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def image_files(path: Path) -> list[Path]:
    """The files that hold an image: two for an Analyze or NIfTI pair."""
    return [path, path.with_suffix(".img")] if path.suffix == ".hdr" else [path]


def derived_extension(extension: str) -> str:
    return ".nii.gz" if extension in (".nii", ".hdr") else extension


def read_object(path: Path) -> dict[str, Any]:
    content = read_json(path)
    if not isinstance(content, dict):
        raise DataError(f"{path} must hold a JSON object. Mend it.")
    return content
