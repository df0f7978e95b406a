"""Other packages' files, which may hold several maps: NIfTI stacks, AFNI's buckets, MGH, GIFTI and CIFTI."""

import html
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from isal import igzip
from nibabel.brikhead import AFNIHeader, AFNIImage, parse_AFNI_header
from nibabel.openers import Opener
from nibabel.volumeutils import array_from_file

from ..runtime import limits
from ..runtime.arrays import Array
from ..runtime.errors import DataError
from .files import SHEETS, reading, split_extension
from .maps import exact_float, stored_zero
from .sheets import read_sheet

# NIfTI's codes for the space of an affine, and for AFNI's header extension.
SCANNER, ALIGNED, TALAIRACH, MNI = 1, 2, 3, 4
AFNI_EXTENSION = 4
# The vertices of one hemisphere in FreeSurfer's templates, and in these and HCP's.
FSAVERAGE = {163842: "fsaverage", 40962: "fsaverage6", 10242: "fsaverage5", 2562: "fsaverage4", 642: "fsaverage3"}
HEMISPHERES = (*FSAVERAGE, 32492, 59292)
_BRICK_TYPES = "u1", "i2", "i4", "f4", "f8", "c8"


def is_column(shape: Sequence[int]) -> bool:
    """FreeSurfer stores a surface's values as a column of voxels, or folds a long one into a few."""
    size = prod(map(int, shape[:3]))
    return (size == max(shape[:3]) >= min(HEMISPHERES)) or (1 in shape[1:2] and bool({size, size / 2} & {*HEMISPHERES}))


@dataclass(frozen=True)
class Bundle:
    """An opened file of `count` maps, each a `kind` of volume, gifti or cifti."""

    path: Path

    @cached_property
    def image(self) -> Any:
        with reading(self.path):
            if self.path.suffix == ".HEAD":  # nibabel refuses sub-bricks of several types, so it reads only the header
                header = AFNIHeader(self._attributes | {"BRICK_TYPES": 3})
                return AFNIImage(np.broadcast_to(np.float32(0), header.get_data_shape()), header.get_affine(), header)
            sequential = {"keep_file_open": True} if self.path.name.endswith(".nii.gz") else {}
            return nib.load(self.path, **sequential)

    @cached_property
    def _attributes(self) -> dict[str, Any]:
        return parse_AFNI_header(str(self.path))

    def _brick(self, number: int) -> Array:
        shape, order = self.image.shape, ">" if self._attributes.get("BYTEORDER_STRING") == "MSB_FIRST" else "<"
        types = [
            np.dtype(order + _BRICK_TYPES[code]) for code in np.resize(self._attributes["BRICK_TYPES"], self.count)
        ]
        names = [self.path.with_suffix(f".BRIK{ending}") for ending in ("", ".gz", ".bz2")]
        path = next((name for name in names if name.exists()), names[0])
        with reading(path), Opener(path) as file:
            offset = prod(shape[:3]) * sum(kind.itemsize for kind in types[:number])
            data = np.array(array_from_file(shape[:3], types[number], file, offset, mmap=False))
        factor = np.resize(self._attributes.get("BRICK_FLOAT_FACS", 0), self.count)[number]
        return data * np.float32(factor) if factor else data

    @cached_property
    def mesh(self) -> tuple[Array, Array] | None:
        """The one that a GIFTI file holds beside its values."""
        parts: Any = self.image.agg_data(("pointset", "triangle")) if isinstance(self.image, nib.GiftiImage) else [()]
        return parts if all(isinstance(part, np.ndarray) for part in parts) else None

    @cached_property
    def kind(self) -> str:
        if isinstance(self.image, nib.Cifti2Image):
            return "cifti"
        if isinstance(self.image, nib.GiftiImage) or is_column(self.image.shape):
            return "gifti"
        return "gifti" if isinstance(self.image, nib.MGHImage) and self.image.shape[1] == 1 else "volume"

    @cached_property
    def _arrays(self) -> list[Array]:
        """A GIFTI file's maps, without any mesh that it holds too."""
        mesh = [nib.nifti1.intent_codes.code[name] for name in ("pointset", "triangle")]
        data = [array.data for array in self.image.darrays if array.intent not in mesh]
        return [column for array in data for column in array.reshape(len(array), -1).T]

    @property
    def count(self) -> int:
        if isinstance(self.image, nib.GiftiImage):
            return len(self._arrays)
        return int(self.image.shape[0] if self.kind == "cifti" else prod(self.image.shape[3:]))

    @property
    def labels(self) -> list[str]:
        """The names of the maps, if the file has any."""
        if isinstance(self.image, nib.GiftiImage):
            names = [array.meta.get("Name", "") for array in self.image.darrays]
            return names if len(names) > 1 and all(names) else []
        header = self.image.header
        if isinstance(header, AFNIHeader):
            return list(header.get_volume_labels() or [])
        if self.kind == "cifti":
            return list(getattr(header.get_axis(0), "name", []))
        for extension in getattr(header, "extensions", []):
            text = extension.get_content().decode("latin-1") if extension.get_code() == AFNI_EXTENSION else ""
            if found := re.search(r'atr_name="BRICK_LABS"[^>]*>(.*?)</AFNI_atr>', text, re.DOTALL):
                # AFNI writes a long text as several quoted pieces.
                return html.unescape("".join(re.findall(r'"([^"]*)"', found[1])) or found[1].strip()).split("~")
        return []

    @property
    def description(self) -> str:
        is_described = isinstance(self.image, nib.analyze.AnalyzeImage)
        return self.image.header["descrip"].item().decode("utf-8", "replace").strip() if is_described else ""

    @property
    def space_code(self) -> int:
        """What the header says of a volume's space."""
        header = self.image.header
        if isinstance(header, AFNIHeader):
            space = str(header.info.get("TEMPLATE_SPACE", ""))
            return MNI if space.startswith("MNI") else SCANNER if space == "ORIG" else TALAIRACH
        return int(header["sform_code"] or header["qform_code"]) if isinstance(self.image, nib.Nifti1Pair) else ALIGNED

    @property
    def extension(self) -> str:
        """Of what `encode` gives."""
        return {"volume": ".nii.gz", "gifti": ".func.gii", "cifti": ".dscalar.nii"}[self.kind]

    def values(self, number: int) -> Array:
        """One map, in a float type that holds it: (x, y, z) for a volume, or else flat."""
        if isinstance(self.image, nib.GiftiImage):
            return self._arrays[number].astype(np.float32)
        shape, proxy = self.image.shape, self.image.dataobj
        if self.kind != "cifti" and not (len(shape) >= 3 and 0 < prod(map(int, shape[:3])) <= limits.VOXELS):
            raise DataError(
                f"{self.path} claims the shape {shape}; maps are 3D, with at most {limits.VOXELS:,} voxels."
            )
        with reading(self.path):
            where = (number,) if self.kind == "cifti" else (..., *np.unravel_index(number, shape[3:] or (1,)))
            if isinstance(self.image, AFNIImage):
                proxy = self._brick(number)
            data = np.array(proxy[where] if self.kind == "cifti" or len(proxy.shape) > 3 else proxy)
        if data.dtype.kind not in "fiu":
            raise DataError(f"{self.path} holds {data.dtype} values. Save it as real numbers.")
        data[data == stored_zero(proxy, data)] = 0
        if self.kind == "gifti":
            return data.ravel(order="F").astype(np.float32)
        return data.astype(exact_float(proxy.dtype))

    def encode(self, values: Array, hemisphere: str | None) -> bytes:
        """One map in this file's space, as compressed NIfTI, GIFTI or CIFTI."""
        if self.kind == "gifti":
            meta = {"AnatomicalStructurePrimary": "CortexLeft" if hemisphere == "L" else "CortexRight"}
            array = nib.gifti.GiftiDataArray(values.astype(np.float32))
            return nib.GiftiImage(meta=nib.gifti.GiftiMetaData(meta), darrays=[array]).to_bytes()
        if self.kind == "cifti":
            image = nib.Cifti2Image(values[None], (nib.cifti2.ScalarAxis([""]), self.image.header.get_axis(1)))
            image.nifti_header.set_intent("ConnDenseScalar", name="ConnDenseScalar")
            return image.to_bytes()
        image = nib.Nifti1Image(values, self.image.affine)
        image.header.set_xyzt_units("mm")
        image.set_sform(self.image.affine, self.space_code or ALIGNED)
        return igzip.compress(image.to_bytes(), compresslevel=1, mtime=0)


@dataclass(frozen=True)
class SheetBundle:
    """Matrices or parcels' values: one as text or CIFTI, or several in a NumPy file."""

    path: Path
    kind = "sheet"
    labels, description, mesh, space_code = list[str](), "", None, ALIGNED

    @cached_property
    def _sheets(self) -> tuple[Array, list[str] | None]:
        if self.path.suffix != ".npy":
            return (sheet := read_sheet(self.path)).values[None], sheet.names
        with reading(self.path):
            values = np.load(self.path, mmap_mode="r", allow_pickle=False)
        if (
            values.dtype.kind not in "fiu"
            or not 0 < values.ndim < 4
            or (values.ndim > 1 and values.shape[-1] != values.shape[-2])
        ):
            raise DataError(
                f"{self.path} holds {values.dtype} values of shape {values.shape}. Save a square matrix of numbers, "
                "or a stack of shape (subjects, nodes, nodes)."
            )
        return (values if values.ndim == 3 else values[None]), None

    @property
    def count(self) -> int:
        return len(self._sheets[0])

    @property
    def extension(self) -> str:
        return split_extension(self.path.name)[1] if self.path.suffix == ".nii" else ".tsv"

    def values(self, number: int) -> Array:
        return np.array(self._sheets[0][number], float)

    def encode(self, values: Array, hemisphere: str | None) -> bytes:
        if self.path.suffix == ".nii":
            return read_sheet(self.path).render(values)
        names = pd.Index(self._sheets[1] or range(1, len(values) + 1), name="Node")
        frame = pd.DataFrame(np.atleast_2d(values), names if values.ndim == 2 else None, names)
        return frame.to_csv(sep="\t", index=values.ndim == 2, na_rep="n/a", lineterminator="\n").encode()


def open_bundle(path: Path) -> Any:
    return (SheetBundle if path.name.endswith((*SHEETS, ".csv", ".txt", ".npy", ".1D", ".dat")) else Bundle)(path)


def read_mesh(path: Path) -> tuple[Array, Array]:
    """The vertices and the faces of a mesh in GIFTI's or FreeSurfer's format."""
    with reading(path):
        is_gifti = path.name.endswith((".gii", ".gii.gz"))
        coords, faces = (
            nib.load(path).agg_data(("pointset", "triangle")) if is_gifti else nib.freesurfer.read_geometry(path)
        )
        return coords.astype(np.float32), faces.astype(np.int32)


def half_of(mesh: tuple[Array, Array], side: str) -> tuple[Array, Array] | None:
    """One hemisphere of a mesh that holds the left and then the right one; None if it is no such mesh."""
    (coords, faces), half, right = mesh, len(mesh[0]) // 2, side == "R"
    if len(coords) % 2 or np.ptp(faces // half, axis=1).any():
        return None
    return coords[half * right :][:half], faces[(faces[:, 0] >= half) == right] - half * right


def mesh_as_gifti(mesh: tuple[Array, Array]) -> bytes:
    parts = (mesh[0].astype(np.float32), "pointset"), (mesh[1].astype(np.int32), "triangle")
    return nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(*part) for part in parts]).to_bytes()
