"""GIFTI and CIFTI maps, with the meshes that their distances follow."""

import re
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel import affines
from scipy.spatial import KDTree

from ..runtime import limits
from ..runtime.arrays import Array
from ..runtime.errors import DataError, OptionNeeded, UnsuitableMaps
from ..runtime.events import Events
from ..spaces.mesh import surface_edges, triangle_sides
from ..spaces.surface import Piece, Surface
from .files import reading, split_extension
from .maps import Labels, Map, MapSpace, exact_float, stored_zero

FSAVERAGE5_VERTICES = 10242


def side_of(path: Path) -> str | None:
    """L or R, from a file's name or else from its GIFTI metadata."""
    for side, words in (("L", "L|lh|[Ll]eft"), ("R", "R|rh|[Rr]ight")):
        if re.search(rf"(^|[._-])({words})([._-]|$)", path.name):
            return side
    if ".gii" not in path.suffixes:
        in_folder = re.search(r"(?:^|[._-])([lr])h(?:[._-]|$)", f"{path.parent.parent.name}.{path.parent.name}")
        return in_folder[1].upper() if in_folder else None
    with reading(path):
        image = nib.load(path)
        named = [part.meta.get("AnatomicalStructurePrimary") for part in (image, *image.darrays)]
    return "L" if "CortexLeft" in named else "R" if "CortexRight" in named else None


def for_side(paths: Sequence[Path], side: str | None, flag: str) -> Path:
    """The one of several per-hemisphere files that fits a side."""
    sides = [side_of(path) for path in paths]
    fitting = [path for path, found in zip(paths, sides, strict=True) if found == side or None in (found, side)]
    if len(fitting) != 1:
        raise OptionNeeded(
            f"{flag} needs exactly one file for hemisphere {side or 'of the maps'}, but {len(fitting)} "
            "fit. Give one per hemisphere, with hemi-L or hemi-R in its name."
        )
    return fitting[0]


def _cortex(
    meshes: Sequence[Path], template: str, side: str | None, count: int, vertices: Array, locations: Array
) -> Piece:
    if meshes:
        path = for_side(meshes, side, "--surface-mesh")
    elif count == FSAVERAGE5_VERTICES and template.startswith("fsaverage") and side:
        from nilearn.datasets import fetch_surf_fsaverage

        path = Path(fetch_surf_fsaverage("fsaverage5")["white_left" if side == "L" else "white_right"])
    else:
        raise OptionNeeded(
            "Distances on a surface need its mesh. Give --surface-mesh a .surf.gii file of "
            f"{count} vertices for each hemisphere; only fsaverage5 is built in."
        )
    with reading(path):
        coords, faces = nib.load(path).agg_data(("pointset", "triangle"))
    if len(coords) != count or not len(faces):
        raise DataError(f"{path} is not a mesh of {count} vertices, as the maps have. Give the maps' own mesh.")
    number = np.full(count, -1)
    number[vertices] = locations
    pairs = number[surface_edges(faces, count)], number[triangle_sides(faces)]
    edges, touching = (found[(found >= 0).all(1)] for found in pairs)
    return Piece(side, locations, coords[vertices].astype(float), edges, touching, (coords, faces, number))


def _check_size(path: Path, shape: Sequence[int]) -> None:
    if np.prod(shape, dtype=float) > limits.VOXELS:
        raise DataError(f"{path} claims the shape {tuple(shape)}, above the limit of {limits.VOXELS:,} values.")


class Gifti(Surface, MapSpace):
    def __init__(self, reference: Path, meshes: Sequence[Path], template: str, side: str | None) -> None:
        self.reference, self.meshes, self.template = reference, meshes, template
        self.side = side or side_of(reference)
        self.size = len(self._load(reference)[1])

    @cached_property
    def pieces(self) -> list[Piece]:
        everything = np.arange(self.size)
        return [_cortex(self.meshes, self.template, self.side, self.size, everything, everything)]

    @staticmethod
    def _load(path: Path) -> tuple[Any, Array]:
        with reading(path):
            with path.open("rb") as file:  # parsing a GIFTI file decodes all of its data
                for length in re.findall(rb'Dim0="(\d+)"', file.read(2**16)):
                    _check_size(path, [int(length)])
            image = nib.load(path)
            if not isinstance(image, nib.GiftiImage):
                raise DataError(f"{path} is not a GIFTI file, as the maps are. Give a GIFTI file.")
            if len(image.darrays) != 1 or image.darrays[0].data.squeeze().ndim != 1:
                raise UnsuitableMaps(f"{path} does not hold exactly one map. Choose other maps with --select.")
            data = image.darrays[0].data.ravel()
            single = data.astype(np.float32)  # the only float type that GIFTI allows
            return image, single if np.array_equal(single, data, equal_nan=True) else data.astype(float)

    def holds(self, path: Path) -> bool:
        return len(self._load(path)[1]) == self.size

    def read(self, path: Path) -> Map:
        image, data = self._load(path)
        if len(data) != self.size:
            raise DataError(
                f"{path} has {len(data)} vertices, but {self.reference.name} has {self.size}. "
                "Resample all files to one mesh."
            )

        def encode(values: Array, derived: str | None) -> dict[str, bytes]:
            source = image.darrays[0]
            if derived and values.dtype == float != data.dtype:
                values = np.where(values > 0, np.maximum(values, np.finfo("f4").tiny), values).astype("f4")
            meta = {key: text for key, text in source.meta.items() if not derived or key.startswith("Anatomical")}
            intent = "none" if derived else source.intent
            array = nib.gifti.GiftiDataArray(values, intent, values.dtype, coordsys=source.coordsys, meta=meta)
            content = nib.GiftiImage(meta=image.meta, darrays=[array]).to_bytes(mode="force")
            return {derived or extension: content}

        extension = split_extension(path.name)[1]
        return Map(data, encode, extension)

    def labels(self, path: Path, events: Events) -> Labels:
        values = np.nan_to_num(self.read(path).values).round().astype(np.int32)
        names = nib.load(path).labeltable.get_labels_as_dict()
        names = {int(key): names.get(key) or "" for key in np.unique(values[values > 0])}
        return Labels(np.maximum(values, 0), names, int(np.sum(values > 0)))


class Cifti(Surface, MapSpace):
    def __init__(self, reference: Path, meshes: Sequence[Path], template: str) -> None:
        self.reference, self.meshes, self.template = reference, meshes, template
        self.axis = self._load(reference)[0].header.get_axis(1)
        self.size = len(self.axis)

    @cached_property
    def pieces(self) -> list[Piece]:
        pieces = []
        for name, where, part in self.axis.iter_structures():
            locations = np.arange(self.size)[where]
            if part.surface_mask.any():
                side = "L" if name.endswith("LEFT") else "R"
                pieces.append(_cortex(self.meshes, self.template, side, part.nvertices[name], part.vertex, locations))
            else:
                tree = KDTree(part.voxel)
                edges, touching = (locations[tree.query_pairs(reach, output_type="ndarray")] for reach in (1.8, 1.1))
                pieces.append(Piece(None, locations, affines.apply_affine(part.affine, part.voxel), edges, touching))
        return pieces

    def describe(self, locations: Array) -> dict[str, Array]:
        """Rows skip the medial wall and run on through the structures, so they are not the meshes' numbers."""
        vertex, names = self.axis.vertex[locations], self.axis.name[locations]
        structure = np.array([name.removeprefix("CIFTI_STRUCTURE_") for name in names], object)
        return super().describe(locations) | {
            "vertex": np.where(vertex < 0, np.array(None), vertex),
            "structure": structure,
        }

    @staticmethod
    def _load(path: Path) -> tuple[Any, Array]:
        with reading(path):
            image = nib.load(path)
            if not isinstance(image, nib.Cifti2Image) or not hasattr(image.header.get_axis(1), "vertex"):
                raise DataError(f"{path} is not a dense CIFTI file, as the maps are. Give a dense CIFTI file.")
            _check_size(path, image.shape)
            if image.shape[0] != 1:
                raise UnsuitableMaps(f"{path} holds {image.shape[0]} maps, but one is needed. Split the file.")
            proxy = image.dataobj
            return image, np.asarray(proxy, exact_float(proxy.dtype, (proxy.slope, proxy.inter) != (1, 0)))[0].copy()

    def holds(self, path: Path) -> bool:
        return bool(self._load(path)[0].header.get_axis(1) == self.axis)

    def read(self, path: Path) -> Map:
        image, data = self._load(path)
        if image.header.get_axis(1) != self.axis:
            raise DataError(
                f"{path} has other grayordinates ({len(data)}) than {self.reference.name} "
                f"({self.size}). Resample all files to one template."
            )

        def encode(values: Array, derived: str | None) -> dict[str, bytes]:
            header = (nib.cifti2.ScalarAxis([""]), self.axis) if derived else image.header
            result = nib.Cifti2Image(values[None], header)
            name = b"" if derived else image.nifti_header["intent_name"].item()
            result.nifti_header.set_intent("ConnDenseScalar", name=name or "ConnDenseScalar")
            return {".dscalar.nii": result.to_bytes()}

        return Map(data, encode, ".dscalar.nii", stored_zero(image.dataobj, data))

    def labels(self, path: Path, events: Events) -> Labels:
        """Match grayordinates by structure and number, as atlases often keep the medial wall."""
        image, data = self._load(path)

        def keys(axis: Any) -> Any:
            return zip(axis.name, axis.vertex, map(tuple, axis.voxel), strict=True)

        theirs = image.header.get_axis(1)
        if any(theirs.nvertices.get(name, count) != count for name, count in self.axis.nvertices.items()):
            raise DataError(f"{path} is on another mesh than {self.reference.name}. Resample it to the maps' mesh.")
        lookup = dict(zip(keys(theirs), np.nan_to_num(data).round().astype(np.int32), strict=True))
        values = np.maximum([lookup.get(key, 0) for key in keys(self.axis)], 0).astype(np.int32)
        table = getattr(image.header.get_axis(0), "label", [{}])[0]
        names = {int(key): table.get(key, ("",))[0] for key in np.unique(data[data > 0]).astype(int)}
        return Labels(values, names, int(np.sum(data > 0)))
