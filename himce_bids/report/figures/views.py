"""Flat pictures of each kind of space, in which every pixel knows its location."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from nibabel import affines, orientations
from scipy import ndimage

from ...runtime.arrays import Array
from ...spaces.space import PLURAL, Space
from ...spaces.surface import Surface
from ...spaces.table import TableSpace
from ...spaces.volume import Voxels
from .cortex_views import Cortex

# Pictures show so many voxels around the data.
BOX_MARGIN = 2
# More hemispheres than this in a row are too small to read.
MOST_HEMISPHERES = 4


@dataclass(frozen=True)
class View:
    """A picture: `index` (height, width) holds a location for each pixel, or -1. An `aspect` of 0 fills any frame.

    `ends` names the directions at its left and right. A slice has `to_mm` (3, 3), which takes (row, column, 1) to
    coordinates. A surface has its `shade` (height, width), from 0 to 1 and NaN beside it.
    """

    title: str
    index: Array
    aspect: float = 1.0
    ends: tuple[str, str] = ("", "")
    to_mm: Array | None = None
    shade: Array | None = None


class Box(NamedTuple):
    """Location numbers in an array whose axes point right, forwards and up, and that array's affine."""

    numbers: Array
    affine: Array


def box_around(space: Voxels, inside: Array) -> Box:
    turn = orientations.io_orientation(space.affine)
    numbers = orientations.apply_orientation(
        np.arange(space.size, dtype=np.int32).reshape(space.shape, order="F"), turn
    )
    affine = space.affine @ orientations.inv_ornt_aff(turn, space.shape)
    if not inside.any():
        return Box(numbers, affine)
    tight = ndimage.find_objects(inside[numbers].astype(np.uint8))[0]
    low = [max(axis.start - BOX_MARGIN, 0) for axis in tight]
    cut = tuple(slice(start, axis.stop + BOX_MARGIN) for start, axis in zip(low, tight, strict=True))
    return Box(numbers[cut], affine @ affines.from_matvec(np.eye(3), low))


def _slices(space: Voxels, inside: Array, weight: Array, count: int) -> list[View]:
    """Slices with the subject's left on the left, at quantiles of the weight along each axis."""
    numbers, affine = box_around(space, inside)
    mass, sizes = (weight if weight.any() else inside)[numbers].astype(float), affines.voxel_sizes(affine)
    views = []
    for axis, slices in ((2, count - 2 * (count // 4)), (0, count // 4), (1, count // 4)):
        across, up = (other for other in range(3) if other != axis)
        along = mass.sum((across, up))
        cuts = np.searchsorted(along.cumsum(), (np.arange(slices) + 0.5) / max(slices, 1) * along.sum())
        for cut in np.unique([along.argmax()] if slices == 1 else cuts):
            picture = numbers.take(cut, axis).T[::-1]
            corner = affine[:3, 3] + cut * affine[:3, axis] + (len(picture) - 1) * affine[:3, up]
            to_mm = np.c_[-affine[:3, up], affine[:3, across], corner]
            title = f"{'xyz'[axis]} = {round(to_mm[axis] @ [*np.array(picture.shape) / 2, 1])} mm"
            views.append(View(title, picture, sizes[up] / sizes[across], ("L", "R") if axis else ("P", "A"), to_mm))
    return views


@lru_cache(maxsize=1)
def _hemispheres(space: Surface) -> list[View]:
    found = (view for piece in space.pieces if piece.mesh for view in Cortex(*piece.mesh).views(piece.side))
    return [View(title, index, ends=ends, shade=shade) for title, index, ends, shade in found]


def views(space: Space, inside: Array, weight: Array, count: int) -> list[View]:
    """About `count` pictures of the `inside` mask that show most of the `weight`."""
    if isinstance(space, Voxels):
        return _slices(space, inside, weight, count)
    if isinstance(space, Surface) and (sides := _hemispheres(space)):
        shown = [np.sum(weight[view.index[view.index >= 0]]) for view in sides]
        return [sides[at] for at in sorted(np.argsort(shown, kind="stable")[::-1][: min(count, MOST_HEMISPHERES)])]
    if isinstance(space, TableSpace) and space.position is not None:
        across = np.unique(space.position, axis=0, return_inverse=True)[1].ravel()
        index = np.full((space.block.max() + 1, across.max() + 1), -1)
        index[space.block, across] = np.arange(len(across))
        return [View("one row per block; position from left to right", index, 0)]
    return [View(f"{PLURAL[space.unit]}, in the file's order", np.arange(space.size)[None], 0)]
