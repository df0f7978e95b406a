"""A matrix or a row of parcels' values: as text with or without names, or as CIFTI's pconn or pscalar."""

import csv
import io
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
import orjson

from ..runtime import limits
from ..runtime.arrays import Array
from ..runtime.errors import DataError, UnsuitableMaps
from ..runtime.events import Events
from .files import reading
from .tables import PLAIN_NUMBER, decode

_GAPS = dict.fromkeys(("", "n/a", "N/A", "NA", "na", "null", "NULL", "None", "#N/A", "<NA>"), "nan")


class Sheet(NamedTuple):
    """`values` is (p, p) or (p,), and `render` gives the content of a file like this one with others."""

    names: list[str] | None
    values: Array
    render: Callable[[Array], bytes]


def _is_number(cell: str) -> bool:
    return cell in _GAPS or cell.lower() == "nan" or bool(PLAIN_NUMBER.fullmatch(cell.replace(",", ".", 1)))


def _cells(path: Path) -> tuple[list[list[str]], str]:
    text = decode(path, np.inf, Events())
    lines = [line for line in text.split("\n") if line.strip() and not line.startswith("# ")]
    delimiter = next((mark for mark in "\t;," if lines and mark in lines[-1]), " ")
    if '"' in text or f"{delimiter} " in text or delimiter == " ":
        rows = csv.reader((line.strip(" ") for line in lines), delimiter=delimiter, skipinitialspace=True)
        return [[cell.strip() for cell in row] for row in rows], delimiter
    return [line.split(delimiter) for line in lines], delimiter


def _margins(rows: list[list[str]], path: Path) -> tuple[int, int, list[str] | None]:
    """How many rows and columns hold names, and the names. Numbers alone count as names only if the shape says so."""
    height, width, top, left = len(rows), len(rows[-1]), rows[0], [row[0] for row in rows]
    worded, titled = not all(map(_is_number, left[1:])), not all(map(_is_number, top))
    if (height == width + 1 and not worded) or (height == 2 and not worded and (titled or width > 2)):
        return 1, 0, top
    if height == 1 or width == 1:
        return int(titled), 0, None
    if worded and width == 2 < height + (not _is_number(top[-1])):
        return (start := int(not _is_number(top[-1]))), 1, left[start:]
    if height + 1 == width and (worded or all(map(str.isdecimal, left))):
        return 0, 1, left
    if height == width and (
        worded or titled or (not top[0] and len(set(top)) == len(top) and all(map(str.isdecimal, top[1:])))
    ):
        if top[1 - width :] != left[1:]:
            raise DataError(
                f"{path} names its rows and its columns differently. Give both the same nodes, in one order."
            )
        return 1, 1, left[1:]
    if height != width:
        raise UnsuitableMaps(
            f"{path} has {height} rows and {width} columns, so it is neither a square matrix nor one value per parcel. "
            "Choose other files, or compute the matrices first."
        )
    return 0, 0, None


def _numbers(cells: list[str]) -> Array:
    """Most spellings are JSON's too, whose parser is as exact and several times faster."""
    text = ",".join(cells).replace("n/a", "null").replace("nan", "null")
    with suppress(ValueError, TypeError):
        if (
            "ue" not in text
            and "se" not in text
            and (values := np.array(orjson.loads(f"[{text}]"), float)).shape == (len(cells),)
        ):
            return values
    return np.fromiter(map(float, map(_GAPS.get, cells, cells)), float, len(cells))


def _text(path: Path) -> Sheet:
    with reading(path):
        rows, delimiter = _cells(path)
    if not rows:
        raise DataError(f"{path} is empty. Mend it, or leave the subject out.")
    if all(row[-1] == "" for row in rows) and len(rows[-1]) > len(rows):
        rows = [row[:-1] for row in rows]  # a separator ends each line
    skipped, indexed, names = _margins(rows, path)
    if ragged := [number for number, row in enumerate(rows[skipped:], 1 + skipped) if len(row) != len(rows[-1])]:
        raise DataError(f"{path}, row {ragged[0]}, has another number of cells than the last. Mend it.")
    cells = [cell for row in rows[skipped:] for cell in row[indexed:]]
    if delimiter != "," and any("," in cell for cell in cells[:200]):
        cells = [cell.replace(",", ".") for cell in cells]
    try:
        values = _numbers(cells)
    except ValueError as error:
        raise DataError(
            f"{path} has a cell that is no number ({error}). Write a number, or n/a if it is missing."
        ) from None
    shape = len(rows) - skipped, len(rows[-1]) - indexed
    if names and 1 in shape and len(names) != len(values):
        raise DataError(f"{path} has {len(names)} names for {len(values)} values. Mend it.")

    def render(new: Array) -> bytes:
        """Cells that keep their value keep their spelling."""
        new, texts = new.ravel(), np.array(cells, object)
        changed = (new != values) & (np.isfinite(new) | np.isfinite(values))
        texts[changed & (new == 0)] = "0"
        distinct, index = np.unique(new[changed := changed & (new != 0)], return_inverse=True)
        texts[changed] = np.array(
            ["n/a" if own != own else repr(own).removesuffix(".0") for own in distinct.tolist()], object
        )[index]
        csv.writer(head := io.StringIO(), delimiter=delimiter, lineterminator="\n").writerows(rows[:skipped])
        starts = (_quoted(row[0], delimiter) + delimiter if indexed else "" for row in rows[skipped:])
        lines = (
            f"{start}{delimiter.join(line)}\n"
            for start, line in zip(starts, texts.reshape(shape).tolist(), strict=True)
        )
        return (head.getvalue() + "".join(lines)).encode()

    return Sheet(names, values if 1 in shape else values.reshape(shape), render)


def _quoted(name: str, delimiter: str) -> str:
    return '"{}"'.format(name.replace('"', '""')) if re.search(f'[{delimiter}"]', name) else name


def _cifti(path: Path) -> Sheet:
    with reading(path):
        image = nib.load(path)
        first, parcels = (image.header.get_axis(at) for at in (0, 1))
        is_matrix = isinstance(first, nib.cifti2.ParcelsAxis)
        if np.prod(image.shape, dtype=float) > limits.VOXELS or not isinstance(parcels, nib.cifti2.ParcelsAxis):
            raise DataError(f"{path} is not a parcellated CIFTI file. Give a pconn or pscalar file.")
        if (first != parcels) if is_matrix else len(first) != 1:
            raise UnsuitableMaps(
                f"{path} holds neither one square matrix nor one map. Choose other files with --select."
            )
        values = np.asarray(image.dataobj, float)

    def render(new: Array) -> bytes:
        single = new.astype("f4")
        data = single if np.array_equal(single, new, equal_nan=True) else new.astype(float)
        result = nib.Cifti2Image(data.reshape(image.shape), image.header)
        intent = "ConnParcels" if is_matrix else "ConnParcelScalr"
        result.nifti_header.set_intent(intent, name=intent)
        return result.to_bytes()

    return Sheet(list(map(str, parcels.name)), values if is_matrix else values[0], render)


def read_sheet(path: Path) -> Sheet:
    return _cifti(path) if path.suffix == ".nii" else _text(path)
