"""Where a cohort's columns lie. Readers choose the geometry; everything after them is shared."""

from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ..runtime.arrays import Array

# In steps between neighbouring columns: how far a halo reaches, and the depth given to a gap that has no
# observed column around it at all. Twelve voxels are two to four times the usual smoothing.
REACH = 12.0
DEEPEST = 32.0


class Geometry(Protocol):
    @property
    def layout(self) -> Array:
        """Positions (p, d) along which large regions are cut into patches."""

    @property
    def step(self) -> float:
        """The distance between neighbouring columns."""

    def near(self, columns: Array) -> Array:
        """The columns (len(columns), k) that touch each column; a column stands in for absent ones."""

    def around(self, core: Array) -> tuple[Array, Array]:
        """Columns within reach of a set, and their distance from it in steps."""

    def axes(self, columns: Array) -> tuple[Array, ...]:
        """What the kernel sees of the columns; see `Block.axes`."""

    def depth(self, hole: Array) -> Array:
        """For each of one subject's missing columns, the steps to the nearest observed one."""


def distinct(columns: Array, without: Array | None = None) -> Array:
    """Sorted column numbers without repeats; NumPy's set functions are several times slower on these."""
    found = np.sort(columns, axis=None)
    keep = np.ones(len(found), bool)
    keep[1:] = found[1:] > found[:-1]
    if without is not None and len(found):
        unwanted = np.zeros(found[-1] + 1, bool)
        unwanted[without[without <= found[-1]]] = True
        keep &= ~unwanted[found]
    return found[keep]


def spacing(points: Array) -> float:
    """The median distance from a point to the nearest other one."""
    if len(points) < 2:
        return 1.0
    distances = KDTree(points).query(points[:: len(points) // 2000 + 1], k=list(range(2, 10)))[0]
    nearest = np.where(distances > 0, distances, np.inf).min(1)
    return float(np.median(nearest[np.isfinite(nearest)])) if np.isfinite(nearest).any() else 1.0


class Points:
    """Columns at Euclidean coordinates.

    `layout`, in steps, decides which columns touch. Voxel indices serve there, so that thick slices still
    touch. Without `coords` the layout only groups the columns, and the kernel treats them all alike.
    """

    def __init__(self, coords: Array | None, layout: Array | None = None, step: float | None = None) -> None:
        self.coords = coords
        self.step = step or (1.0 if coords is None else spacing(coords))
        if layout is None:
            assert coords is not None
            layout = ((coords - coords.min(0)) / self.step).round(6)
        self.layout: Array = layout

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.layout, balanced_tree=False)

    @cached_property
    def _touching(self) -> Array:
        return np.full((len(self.layout), 2 * min(self.layout.shape[1], 3)), -1, np.int32)

    def near(self, columns: Array) -> Array:
        table = self._touching
        found = table.take(columns, 0)
        if found.min(initial=0) < 0:
            new = distinct(columns[(found < 0).any(1)])
            ranks = list(range(2, table.shape[1] + 2))
            nearest = self._tree.query(self.layout[new], k=ranks, distance_upper_bound=REACH)[1]
            table[new] = np.where(nearest < len(table), nearest, new[:, None])
            found = table.take(columns, 0)
        return found

    def around(self, core: Array) -> tuple[Array, Array]:
        points = self.layout[core]
        middle = points.mean(0)
        radius = min(np.linalg.norm(points - middle, axis=1).max(), REACH) + REACH
        found = np.array(self._tree.query_ball_point(middle, radius, return_sorted=False), dtype=int)
        found = distinct(np.r_[found, self.near(core).ravel()])
        # Single precision around the middle is exact enough to weigh candidates, and much faster than a tree.
        inner, others = (points - middle).astype("f4"), (self.layout[found] - middle).astype("f4")
        squares = (np.sum(inner**2, axis=1)[:, None] - 2 * inner @ others.T).min(0) + np.sum(others**2, axis=1)
        distances = np.sqrt(np.maximum(squares, 0), dtype=float).round(2)
        return found[distances <= REACH], distances[distances <= REACH]

    def axes(self, columns: Array) -> tuple[Array, ...]:
        return (columns if self.coords is None else self.coords[columns],)

    def depth(self, hole: Array) -> Array:
        if self.coords is None:
            return np.ones(len(hole))
        rim = distinct(self.near(hole), without=hole)
        if not len(rim):
            return np.full(len(hole), DEEPEST)
        inner, outer = self.coords[hole], self.coords[rim]
        distances = cdist(inner, outer).min(1) if len(rim) < 100 else KDTree(outer).query(inner)[0]  # which is faster
        return np.minimum(distances / self.step, DEEPEST)


def unordered(Y: Array) -> Points:
    """A geometry for columns without coordinates, in which correlated columns share patches."""
    standard = np.nan_to_num(Y - np.nanmean(Y, axis=0))
    standard /= np.maximum(np.linalg.norm(standard, axis=0), np.finfo(float).tiny)
    _, strength, directions = np.linalg.svd(standard, full_matrices=False)
    scores = directions[:3].T * strength[:3]
    scores *= np.sign(scores[abs(scores).argmax(0), np.arange(scores.shape[1])])
    return Points(None, (scores / spacing(scores)).round(4))


class Repeated:
    """Places of another geometry, each seen at several times. Column j is `place[j]` at `time[j]`."""

    # Up to this many times, all of a place's times stay in one patch.
    FEW = 6

    def __init__(self, space: Geometry, place: Array, time: Array, times: Array) -> None:
        self.space, self.place, self.time, self.times = space, place, time, times
        self.step = space.step
        self.column = np.full((len(space.layout), len(times)), -1)
        self.column[place, time] = np.arange(len(place))
        self.few = len(times) <= self.FEW
        self.layout = np.c_[space.layout[place], time * (1e-3 if self.few else 1)]

    def near(self, columns: Array) -> Array:
        place, time = self.place[columns], self.time[columns, None]
        count = len(self.times)
        others = np.arange(count) if self.few else np.clip(time + np.array([-1, 1]), 0, count - 1)
        found = np.c_[self.column[self.space.near(place), time], self.column[place[:, None], others]]
        return np.where(found < 0, columns[:, None], found)

    def around(self, core: Array) -> tuple[Array, Array]:
        places, distances = self.space.around(np.unique(self.place[core]))
        lag = abs(np.arange(len(self.times))[:, None] - np.unique(self.time[core])).min(1)
        apart = np.hypot(distances[:, None], np.minimum(lag, 0.5) if self.few else lag)
        found = self.column[places]
        keep = (found >= 0) & (apart <= REACH)
        return found[keep], apart[keep]

    def axes(self, columns: Array) -> tuple[Array, ...]:
        places, index = np.unique(self.place[columns], return_inverse=True)
        return self.space.axes(places)[0][index], self.times[self.time[columns], None]

    def depth(self, hole: Array) -> Array:
        depth = np.empty(len(hole))
        for t in np.unique(self.time[hole]):
            now = self.time[hole] == t
            depth[now] = self.space.depth(self.place[hole[now]])
        if self.few:
            return depth
        seen = self.column >= 0
        seen[self.place[hole], self.time[hole]] = False
        ticks = np.arange(len(self.times))
        before = np.maximum.accumulate(np.where(seen, ticks, -np.inf), axis=1)
        after = np.minimum.accumulate(np.where(seen, ticks, np.inf)[:, ::-1], axis=1)[:, ::-1]
        return np.minimum(depth, np.minimum(ticks - before, after - ticks)[self.place[hole], self.time[hole]])


class Terrain(Geometry, Protocol):
    """A geometry that can have rims."""

    def steps_from(self, sources: Array, limit: int) -> Array:
        """Each column's distance in steps from the nearest of the `sources` (p,) mask, up to `limit`."""
