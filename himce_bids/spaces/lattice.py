"""The geometry of voxels on a regular grid, where sums of indices take the place of search trees."""

from functools import cached_property

import numpy as np

from ..runtime.arrays import Array
from .geometry import DEEPEST, REACH, Points

# A hole's depths come from a transform of the whole grid if it has more than this share of it: there the times cross.
LARGE_HOLE = 1 / 40


def _squared_steps(sources: Array, limit: int) -> Array:
    """A distance transform of a 3D mask, one axis at a time. Stopping at `limit` makes it faster than SciPy's."""
    squares = np.where(sources, np.int16(0), np.int16(limit**2))
    for _ in sources.shape:
        before = squares.copy()
        for shift in range(1, min(limit, len(squares))):
            moved = before + np.int16(shift**2)
            np.minimum(squares[shift:], moved[:-shift], out=squares[shift:])
            np.minimum(squares[:-shift], moved[shift:], out=squares[:-shift])
        squares = np.ascontiguousarray(np.moveaxis(squares, 0, -1))
    return squares


class Lattice(Points):
    """Voxels at `coords` in mm, whose `layout` holds their indices."""

    @cached_property
    def _box(self) -> tuple[Array, Array]:
        """The column at each voxel of the bounding box and a margin, or -1; and each column's flat place in it."""
        indices = (self.layout - self.layout.min(0)).astype(int) + 1
        numbers = np.full(indices.max(0) + 2, -1, np.int32)
        places = np.ravel_multi_index(tuple(indices.T), numbers.shape)
        numbers.ravel()[places] = np.arange(len(places))
        return numbers, places

    @cached_property
    def _touching(self) -> Array:
        """The six neighbours of the voxels that have them all. The tree finds the nearest ones of the others."""
        numbers, places = self._box
        strides = np.array(numbers.strides) // numbers.itemsize
        table = numbers.ravel()[places[:, None] + np.r_[strides, -strides]]
        table[(table < 0).any(1)] = -1
        return table

    @cached_property
    def _is_isotropic(self) -> bool:
        some = slice(None, None, len(self.layout) // 200 + 1)
        assert self.coords is not None
        millimetres, steps = (np.linalg.norm(np.diff(x[some], axis=0), axis=1) for x in (self.coords, self.layout))
        return bool(np.allclose(millimetres, self.step * steps, rtol=1e-4))

    def around(self, core: Array) -> tuple[Array, Array]:
        numbers, places = self._box
        indices, reach = np.array(np.unravel_index(places[core], numbers.shape)), int(REACH)
        low = np.maximum(indices.min(1) - reach, 0)
        window = numbers[tuple(map(slice, low, indices.max(1) + reach + 1))]
        sources = np.zeros(window.shape, bool)
        sources[tuple(indices - low[:, None])] = True
        squares = _squared_steps(sources, reach + 1)
        within = (squares <= reach**2) & (window >= 0)
        return window[within], np.sqrt(squares[within], dtype=np.float32)

    def steps_from(self, sources: Array, limit: int) -> Array:
        numbers, places = self._box
        marked = np.zeros(numbers.shape, bool)
        marked.ravel()[places[sources]] = True
        return np.sqrt(_squared_steps(marked, limit).ravel()[places], dtype=np.float32)

    def depth(self, hole: Array) -> Array:
        if len(hole) < LARGE_HOLE * len(self.layout) or not self._is_isotropic:
            return super().depth(hole)
        seen = np.ones(len(self.layout), bool)
        seen[hole] = False
        # Few holes are deep, and the time grows with the limit.
        depth = self.steps_from(seen, int(REACH))[hole]
        return depth if depth.max() < REACH else self.steps_from(seen, int(DEEPEST))[hole]
