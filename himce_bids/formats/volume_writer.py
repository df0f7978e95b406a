"""The bytes of a NIfTI or Analyze file."""

import io
import struct
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib

from ..runtime.arrays import Array
from .lattices import Placement


class VolumeWriter:
    """Writes values in one input file's format, orientation and extent. Its header is rendered once per type."""

    def __init__(self, image: Any, extension: str, placement: Placement) -> None:
        self.image, self.extension, self.placement = image, extension, placement
        self._frames: dict[Any, dict[str, bytes]] = {}

    def _render(self, data: Array, derived: str | None) -> dict[str, bytes]:
        """Every file's bytes without the data, which end the image file."""
        source = self.image
        if derived:
            kind = nib.Nifti2Image if max(data.shape) > 32767 else nib.Nifti1Image
            image = (nib.Nifti1Pair if derived == ".hdr" else kind)(data, source.affine)
            image.header.set_xyzt_units("mm")
            if isinstance(source, nib.Nifti1Pair):
                image.set_sform(source.affine, int(source.header["sform_code"] or source.header["qform_code"]) or 2)
        else:
            header = source.header.as_byteswapped("=")
            if hasattr(header, "extensions"):
                header.extensions[:] = source.header.extensions
            header.set_data_dtype(data.dtype)
            image = type(source)(data.reshape(source.shape), source.affine, header)
        files = {kind: io.BytesIO() for kind, _ in image.files_types}
        image.to_file_map(image.make_file_map(files))
        parts = {extension: files[kind].getvalue() for kind, extension in image.files_types}
        main = ".img" if ".img" in parts else ".nii"
        return parts | {main: parts[main][: -data.nbytes]}

    def _frame(self, data: Array, derived: str | None) -> dict[str, bytes]:
        if (data.dtype, derived) not in self._frames:
            self._frames[data.dtype, derived] = self._render(data, derived)
        return self._frames[data.dtype, derived]

    def compressed_copies(self, values: Array, locations: Array, draws: Array) -> Iterator[dict[str, bytes]]:
        """A .nii.gz file for each row of draws at the `locations`."""
        data, numbers = self.placement.from_grid(values), np.zeros(len(values), np.int32)
        numbers[locations] = np.arange(1, len(locations) + 1)
        numbers = self.placement.from_grid(numbers).ravel(order="F")
        places, header = np.flatnonzero(numbers), self._frame(data, None)[".nii"]
        content = bytearray(header) + data.ravel(order="F").data
        body = np.frombuffer(content, data.dtype, offset=len(header))
        template = GzipTemplate(content, len(header) + places * data.itemsize, data.itemsize)
        for row in draws:
            body[places] = row[numbers[places] - 1]
            yield {".nii.gz": template.compress()}

    def __call__(self, values: Array, derived: str | None) -> dict[str, bytes]:
        data = self.placement.from_grid(values)
        parts, body = self._frame(data, derived), data.ravel(order="F").data
        if ".img" in parts:
            return parts | {".img": parts[".img"] + body}
        if (derived or self.extension) == ".nii.gz":
            return {".nii.gz": igzip.compress(parts[".nii"] + body, compresslevel=1, mtime=0)}
        return {".nii": parts[".nii"] + body}


# Shared stretches shorter than this are not worth the 100 bytes and 20 microseconds that a cut costs.
SHORTEST_STRETCH = 4096
# RFC 1952: deflate, with no name and no time. RFC 1951: an empty last block.
HEADER, LAST_BLOCK = b"\x1f\x8b\x08\0\0\0\0\0\0\xff", b"\x03\0"


class GzipTemplate:
    """`content` may change between calls of `compress`, in the `width` bytes from each of the ascending `offsets`.

    A full flush ends a stretch on a whole byte and forgets it, so the stretches join up to one ordinary gzip member.
    """

    def __init__(self, content: bytearray, offsets: Array, width: int) -> None:
        self.content, self._packer = memoryview(content), isal_zlib.compressobj(1, wbits=-15)
        breaks = np.flatnonzero(np.diff(offsets) > SHORTEST_STRETCH)
        starts, ends = np.r_[offsets[:1], offsets[breaks + 1]], np.r_[offsets[breaks], offsets[-1:]] + width
        # Shared and changing stretches take turns.
        self.stretches = list(pairwise([0, *np.c_[starts, ends].ravel().tolist(), len(content)]))
        self.parts = [b"" if at % 2 else self._deflate(*stretch) for at, stretch in enumerate(self.stretches)]

    def _deflate(self, start: int, end: int) -> bytes:
        if start == end:
            return b""
        return self._packer.compress(self.content[start:end]) + self._packer.flush(isal_zlib.Z_FULL_FLUSH)

    def compress(self) -> bytes:
        self.parts[1::2] = [self._deflate(*stretch) for stretch in self.stretches[1::2]]
        trailer = struct.pack("<II", isal_zlib.crc32(self.content), len(self.content) % 2**32)
        return b"".join([HEADER, *self.parts, LAST_BLOCK, trailer])
