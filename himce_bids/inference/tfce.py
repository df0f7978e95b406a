"""Threshold-free cluster enhancement (Smith and Nichols 2009), as an exact integral on any graph.

As the threshold falls, clusters grow by one location at a time and join at saddles. Each location is first assigned to
the peak that it climbs to, so that only the saddles between those few basins need a loop.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..runtime.arrays import Array

HEIGHT_POWER = 2.0


def _basins(count: int, lower: Array, higher: Array) -> Array:
    """For locations numbered from the highest down, the number of the peak that each climbs to."""
    above = (own := np.arange(count, dtype=np.int32)).copy()
    np.minimum.at(above, lower, higher)
    peaks = np.cumsum(above == own, dtype=np.int32) - 1
    while not np.array_equal(further := above.take(above), above):
        above = further
    return peaks.take(above)


def _joins(basin: Array, lower: Array, higher: Array) -> tuple[Array, Array]:
    """For each basin, the one that absorbs its cluster, and the location at which it does; beyond the last if none."""
    count, size, first, second = len(basin), int(basin.max()) + 1, basin.take(lower), basin.take(higher)
    across = np.flatnonzero(first != second)
    first, second = first.take(across), second.take(across)
    pairs = np.minimum(first, second) * np.int64(size) + np.maximum(first, second)
    pairs, saddles = np.divmod(np.sort(pairs * count + lower.take(across)), count)
    highest = np.flatnonzero(np.diff(pairs, prepend=-1))
    ends = tuple(end.astype(np.int32) for end in np.divmod(pairs[highest], size))
    forest = csgraph.minimum_spanning_tree(sparse.csr_array((saddles[highest] + 1.0, ends), (size, size))).tocoo()
    order = np.argsort(forest.data)
    parent, at, members = list(range(size)), [count] * size, [1] * size
    for a, b, saddle in zip(
        *(own[order].astype(int).tolist() for own in (*forest.coords, forest.data - 1)), strict=True
    ):
        while parent[a] != a:
            a = parent[a]
        while parent[b] != b:
            b = parent[b]
        if members[a] < members[b]:  # which keeps the chains of parents short
            a, b = b, a
        parent[b], at[b] = a, saddle
        members[a] += members[b]
    return np.array(parent, np.int32), np.array(at, np.int32)


def enhance(heights: Array, edges: Array, extent_power: float) -> Array:
    """The integral of extent(h)^E h^H from 0 to each of the non-negative `heights`. `edges` is (2, pairs)."""
    count, order = len(heights), np.argsort(-heights)
    rank = np.empty(count, np.int32)
    rank[order] = np.arange(count)
    first, second = rank.take(edges)
    lower, higher = np.maximum(first, second), np.minimum(first, second)
    cluster = _basins(count, lower, higher)
    parent, at = _joins(cluster, lower, higher)
    # A location joins the cluster that has absorbed its basin by then.
    moving = np.flatnonzero(at.take(cluster) <= np.arange(count))
    while len(moving):
        cluster[moving] = further = parent.take(cluster.take(moving))
        moving = moving[at.take(further) <= moving]
    own = total = np.bincount(cluster)
    parent, depth = np.append(cluster, len(own))[at], 0
    while not np.array_equal(grown := own + np.bincount(parent, total, len(own) + 1)[:-1], total):
        total, depth = grown, depth + 1
    # Cluster by cluster, from its peak down: the extent, and the integral from each location to the next.
    along, ends = np.argsort(cluster.astype(np.min_scalar_type(len(own))), kind="stable"), own.cumsum()
    extent = np.cumsum(1 + np.bincount(at, total, count + 1).take(along)) - np.repeat(total.cumsum() - total, own)
    levels = np.append(heights.take(order).astype(float), 0) ** (HEIGHT_POWER + 1) / (HEIGHT_POWER + 1)
    below = np.roll(level := levels.take(along), -1)
    below[ends - 1] = levels[at]
    sums = np.append(np.cumsum((extent**extent_power * (level - below))[::-1])[::-1], 0)
    within, base = np.zeros(count + 1), np.zeros(len(own) + 1)
    within[along] = sums[:-1] - np.repeat(sums[ends], own)
    for _ in range(depth):
        base[:-1] = within[at] + base[parent]
    return (within[:-1] + base.take(cluster)).take(rank)
