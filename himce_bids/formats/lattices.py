"""Where an array lies on a grid of the same voxels, in any axis order and bounding box."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from nibabel import affines, orientations

from ..runtime.arrays import Array

# Two lattices are the same if no corner differs by more than this share of a voxel.
TOLERANCE = 0.02
# Boxes that share less of the smaller one are not two crops of one template.
LEAST_OVERLAP = 0.5
_UNTURNED = np.c_[np.arange(3.0), np.ones(3)]


@dataclass(frozen=True)
class Placement:
    """After the flips and swaps `there`, the array fills the grid's indices from `low` up to `high`."""

    there: Array
    back: Array
    low: Array
    high: Array
    grid: tuple[int, ...]

    @property
    def whole(self) -> bool:
        return not self.low.any() and tuple(self.high) == self.grid

    def _overlap(self, origin: Array | int) -> tuple[slice, ...]:
        return tuple(map(slice, np.maximum(self.low, 0) - origin, np.minimum(self.high, self.grid) - origin))

    def to_grid(self, data: Array, beyond: float) -> Array:
        """The grid's values in Fortran order, with `beyond` where the array does not reach."""
        data = orientations.apply_orientation(data, self.there)
        if self.whole:
            return data.ravel(order="F")
        values = np.full(self.grid, beyond, data.dtype, order="F")
        values[self._overlap(0)] = data[self._overlap(self.low)]
        return values.ravel(order="F")

    def from_grid(self, values: Array) -> Array:
        data = values.reshape(self.grid, order="F")
        if not self.whole:
            inside, data = data[self._overlap(0)], np.zeros(self.high - self.low, values.dtype, order="F")
            data[self._overlap(self.low)] = inside
        return orientations.apply_orientation(data, self.back)


def place(shape: Sequence[int], affine: Array, grid: tuple[int, ...], grid_affine: Array) -> Placement | None:
    """None if the voxels differ from the grid's."""
    if tuple(shape[:3]) == grid and np.array_equal(affine, grid_affine):
        return Placement(_UNTURNED, _UNTURNED, np.zeros(3, int), np.array(grid), grid)
    theirs, ours = orientations.io_orientation(affine), orientations.io_orientation(grid_affine)
    there = orientations.ornt_transform(theirs, ours)
    sizes = np.array(shape[:3])[np.argsort(there[:, 0])]
    turned = affine @ orientations.inv_ornt_aff(there, shape[:3])
    low = np.linalg.solve(grid_affine, turned[:, 3])[:3].round().astype(int)
    corners = np.array(list(product(*[(0, size - 1) for size in sizes])))
    apart = affines.apply_affine(turned, corners) - affines.apply_affine(grid_affine, corners + low)
    overlap = np.maximum(np.minimum(low + sizes, grid) - np.maximum(low, 0), 0).prod()
    if abs(apart).max() > TOLERANCE * affines.voxel_sizes(grid_affine).min() or overlap < LEAST_OVERLAP * min(
        sizes.prod(), np.prod(grid)
    ):
        return None
    return Placement(there, orientations.ornt_transform(ours, theirs), low, low + sizes, grid)
