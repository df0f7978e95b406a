"""Pooled statistics as maps, by the end of their file names."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...inputs.importing.external_results import ExternalResults
from ...runtime.arrays import Array
from ...runtime.atomic import write_bytes
from ...runtime.errors import CannotCreate, some


def full_map(ending: str, values: Array, where: Array, size: int) -> Array:
    """A statistic on the whole space. Untested locations hold 0, or 1 in a map of p values."""
    neutral = float(ending.startswith("stat-p"))
    # p values, and variances of maps in small units, can underflow single precision.
    full = np.full(size, neutral, np.float64 if neutral or ending == "stat-variance" else np.float32)
    full[where] = np.where(np.isnan(values), neutral, values)
    return full


def write_pooled_maps(
    stem: Path, maps: dict[str, Array], results: ExternalResults, sources: Sequence[Path], overwrite: bool
) -> None:
    """Write maps beside no record. Even `overwrite` spares the `sources`."""
    like, files = results.like, {}
    for ending, values in maps.items():
        for extension, content in like.derive(full_map(ending, values, results.inside, len(results.inside))).items():
            files[stem.with_name(f"{stem.name}_{ending}_statmap{extension}")] = content
    taken = [path for path in files if path.exists()]
    if taken and (not overwrite or {path.resolve() for path in taken} & {path.resolve() for path in sources}):
        raise CannotCreate(f"{some(taken, 2)} exists. Choose another --name or folder, or pass --overwrite.")
    for path, content in files.items():
        write_bytes(path, content)
