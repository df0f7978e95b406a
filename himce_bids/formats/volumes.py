"""NIfTI and Analyze volumes."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from math import prod
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip
from nibabel import affines
from scipy import ndimage

from ..runtime import limits
from ..runtime.arrays import Array
from ..runtime.errors import DataError, HimceError, UnsuitableMaps
from ..runtime.events import Events
from ..spaces.volume import Voxels
from .files import reading, split_extension
from .lattices import Placement, place
from .maps import Labels, Map, MapSpace, exact_float, stored_zero
from .volume_writer import VolumeWriter


def _header_only(path: Path, volumes: int = 1) -> Any:
    """The image with its data unread, if its header claims something sensible."""
    image = nib.load(path)
    if not isinstance(image, nib.analyze.AnalyzeImage):
        raise DataError(f"{path} is not a NIfTI or Analyze volume, as the maps are. Give a volume.")
    shape = tuple(map(int, image.shape))
    if len(shape) < 3 or min(shape) < 1 or prod(shape[:3]) > limits.VOXELS:
        raise DataError(
            f"{path} claims the shape {shape}; volumes must be 3D, with at most "
            f"{limits.VOXELS:,} voxels. Check its header, or resample it."
        )
    if prod(shape[3:]) > volumes:
        raise UnsuitableMaps(
            f"{path} is a 4D series of {prod(shape[3:])} volumes, but one 3D map is needed. "
            "Choose other maps with --select."
        )
    if image.get_data_dtype().kind not in "fiu":
        raise DataError(f"{path} holds {image.get_data_dtype()} values. Save it as real numbers.")
    if not np.isfinite(image.affine).all() or np.linalg.matrix_rank(image.affine[:3, :3]) < 3:
        raise DataError(f"{path} has no usable affine. Mend its header.")
    return image


def _load(path: Path) -> tuple[Any, Array]:
    with reading(path):
        image = _header_only(path)
        proxy = image.dataobj
        scaled, end = (proxy.slope, proxy.inter) != (1, 0), proxy.offset + prod(proxy.shape) * proxy.dtype.itemsize
        dtype = exact_float(proxy.dtype, scaled)
        if path.suffix != ".gz":
            return image, np.asarray(proxy, dtype).copy("F").reshape(image.shape[:3], order="F")
        # Several times faster than zlib, and reading on verifies the checksum.
        content = np.empty(end + 2**20, np.uint8)
        with igzip.open(path) as file:
            content = content[: file.readinto(content)]
        if proxy.dtype == dtype and not scaled and proxy.offset % 8 == 0 and len(content) >= end:
            data = np.frombuffer(content, dtype, prod(proxy.shape), proxy.offset)
        else:
            data = np.asarray(image.from_bytes(content.tobytes()).dataobj, dtype).copy("F")
        return image, data.reshape(image.shape[:3], order="F")


def _describe(shape: Sequence[int], affine: Array) -> str:
    sizes = " x ".join(f"{size:.4g}" for size in affines.voxel_sizes(affine))
    origin = ", ".join(f"{value:.6g}" for value in affine[:3, 3])
    return f"{' x '.join(map(str, shape[:3]))} voxels of {sizes} mm, {''.join(nib.aff2axcodes(affine))} from ({origin})"


class Grid(Voxels, MapSpace):
    def __init__(self, reference: Path) -> None:
        with reading(reference):
            image = _header_only(reference)
        super().__init__(image.shape, image.affine)
        self.reference = reference
        self._shared: tuple[slice, ...] = (slice(None),) * 3

    @classmethod
    def _most_common(cls, paths: Sequence[Path]) -> "Grid":
        """The grid of most maps, so that errors blame the odd ones out."""
        grids, failure = [], None
        for path in paths[:: len(paths) // 50 + 1]:
            try:
                grids.append(cls(path))
            except HimceError as error:
                failure = failure or error
        if failure and not grids:
            raise failure
        near = [(grid.shape, (grid.affine.round(2) + 0.0).tobytes()) for grid in grids]
        exact = [grid.affine.tobytes() for grid in grids]
        votes = Counter([*near, *exact])
        return grids[max(range(len(grids)), key=lambda at: (votes[near[at]], votes[exact[at]]))]

    @classmethod
    def enclosing(cls, paths: Sequence[Path]) -> "Grid":
        """The lattice of most maps, in a box that holds all of the maps on it."""
        grid, boxes = cls._most_common(paths), []
        for path in paths:
            with suppress(HimceError):  # reported when the map is read
                if placement := grid._placement(path):
                    boxes.append((placement.low, placement.high))
        lows, highs = np.moveaxis(np.array(boxes), 1, 0)
        origin = lows.min(0)
        grid.affine = grid.affine @ affines.from_matvec(np.eye(3), origin)
        grid.shape = tuple(map(int, highs.max(0) - origin))
        grid.size, grid._shared = prod(grid.shape), tuple(map(slice, lows.max(0) - origin, highs.min(0) - origin))
        return grid

    @property
    def shared(self) -> Array:
        inside = np.zeros(self.shape, bool, order="F")
        inside[self._shared] = True
        return inside.ravel(order="F")

    def _placement(self, path: Path) -> Placement | None:
        with reading(path):
            image = _header_only(path)
        return place(image.shape, image.affine, self.shape, self.affine)

    def holds(self, path: Path) -> bool:
        return self._placement(path) is not None

    def read(self, path: Path) -> Map:
        image, data = _load(path)
        placement = place(data.shape, image.affine, self.shape, self.affine)
        if placement is None:
            raise DataError(
                f"{path} is on another grid ({_describe(data.shape, image.affine)}) than "
                f"{self.reference.name} ({_describe(self.shape, self.affine)}). Resample all maps to "
                "one template grid, pick another space with --select, or use --exclude-participant."
            )
        writer = VolumeWriter(image, split_extension(path.name)[1], placement)
        zero, copies = stored_zero(image.dataobj, data), writer.compressed_copies if path.suffix == ".gz" else None
        return Map(placement.to_grid(data, np.nan), writer, ".nii.gz", zero, copies)

    def _resample(self, data: Array, affine: Array) -> tuple[Array, bool]:
        """Nearest-neighbour values on this grid, and whether it was another grid."""
        if placement := place(data.shape, affine, self.shape, self.affine):
            return placement.to_grid(data, 0), False
        moved = ndimage.affine_transform(
            data, np.linalg.inv(affine) @ self.affine, output_shape=self.shape, order=0, mode="grid-constant"
        )
        return moved.ravel(order="F"), True

    def mask(self, path: Path, events: Events) -> Array:
        image, data = _load(path)
        inside = data > max(stored_zero(image.dataobj, data), 0)
        values, moved = self._resample(inside.astype(np.uint8), image.affine)
        if moved:
            events.note("Masks on another grid were resampled to the maps' by nearest neighbour.")
        return values > 0

    def labels(self, path: Path, events: Events) -> Labels:
        with reading(path):
            image = _header_only(path, volumes=5000)
            data = _most_probable(path) if prod(image.shape[3:]) > 1 else np.nan_to_num(_load(path)[1])
        if prod(image.shape[3:]) > 1:
            events.note(f"{path.name} is a 4D atlas: each voxel took its most probable label, counted from 1.")
        if abs(data - data.round()).max() > 0.01 or data.min() < -0.01 or data.max() >= 2**31:
            raise DataError(
                f"{path} has labels that are negative or not whole numbers. Give a label image, "
                "resampled by nearest neighbour if at all."
            )
        data = data.round().astype(np.int32)
        values, moved = self._resample(data, image.affine)
        if moved:
            events.note(f"{path.name} was resampled to the maps' grid by nearest neighbour.")
        extent = np.count_nonzero(data) * abs(np.linalg.det(image.affine) / np.linalg.det(self.affine))
        return Labels(values, dict.fromkeys(map(int, np.unique(data[data > 0])), ""), extent)


def _most_probable(path: Path) -> Array:
    image = nib.load(path, keep_file_open=True)
    best, labels = np.zeros(image.shape[:3]), np.zeros(image.shape[:3])
    for number in range(image.shape[3]):
        chance = np.asarray(image.dataobj[:, :, :, number]).reshape(best.shape)
        labels[chance > best] = number + 1
        best = np.fmax(best, chance)
    return labels
