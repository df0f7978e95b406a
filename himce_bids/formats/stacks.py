"""One file with a map for each subject, as randomise and PALM read them."""

from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import BinaryIO

import nibabel as nib
import numpy as np
from isal import igzip

from ..runtime.arrays import Array
from .files import kind_of


def _finite(values: Array) -> Array:
    """Other tools take zero for "no data", and some stop at NaN."""
    return np.where(np.isfinite(values), values, 0)


def write_stack(file: BinaryIO, reference: Path, rows: Iterator[Array], names: Sequence[str]) -> None:
    """Stack maps that lie as the `reference` file's does. Volumes are written one by one."""
    like, kind = nib.load(reference), kind_of(reference.name)
    if kind == "gifti":
        arrays = [nib.gifti.GiftiDataArray(_finite(row).astype("f4"), meta=like.darrays[0].meta) for row in rows]
        file.write(nib.GiftiImage(meta=like.meta, darrays=arrays).to_bytes())
    elif kind == "cifti":
        image = nib.Cifti2Image(_finite(np.array(list(rows))), (nib.cifti2.ScalarAxis(names), like.header.get_axis(1)))
        image.nifti_header.set_intent("ConnDenseScalar", name="ConnDenseScalar")
        file.write(image.to_bytes())
    else:
        first = next(rows)
        header = (nib.Nifti2Header if len(names) > 32767 else type(like.header)).from_header(like.header)
        header.set_data_shape((*like.shape[:3], len(names)))
        header.set_data_dtype(first.dtype)
        header.set_slope_inter(1, 0)
        header.set_data_offset(header.single_vox_offset)
        with igzip.IGzipFile("", "wb", 1, file, mtime=0) as stream:
            stream.write(header.binaryblock.ljust(header.single_vox_offset, b"\0"))
            for row in chain([first], rows):
                stream.write(_finite(row).astype(first.dtype).tobytes())
