"""A geometry whose distances follow the edges of a surface, and never cross a sulcus or a midline."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..runtime.arrays import Array
from .geometry import DEEPEST, REACH, distinct

# Most vertices of a triangulated surface have six neighbours.
TOUCHING = 6
# Of the flattened patch: two for a sheet, and three more for its curvature.
DIMENSIONS = 5


def triangle_sides(faces: Array) -> Array:
    return np.r_[faces[:, [0, 1]], faces[:, [1, 2]], faces[:, [2, 0]]]


def surface_edges(faces: Array, count: int) -> Array:
    """Pairs (edges, 2) of vertices on one triangle or on two that share a side.

    The second kind straightens shortest paths, which would otherwise zigzag along the triangles.
    """
    sides = triangle_sides(faces)
    graph = sparse.coo_array((np.ones(len(sides)), tuple(sides.T)), shape=(count, count)).tocsr()
    graph = ((graph + graph.T) > 0).astype(np.int16)
    return np.transpose(sparse.triu(graph + (graph @ graph >= 2), 1).nonzero())


class Mesh:
    """Columns at `coords` (p, 3), joined by `edges` (edges, 2) that list each pair once."""

    def __init__(self, coords: Array, edges: Array) -> None:
        p = len(coords)
        lengths = np.maximum(np.linalg.norm(coords[edges[:, 0]] - coords[edges[:, 1]], axis=1), 1e-6)
        self.step = float(np.quantile(lengths, 0.25)) if len(lengths) else 1.0
        graph = sparse.coo_matrix((lengths / self.step, tuple(edges.T.astype(np.int32))), shape=(p, p)).tocsr()
        self.graph = graph + graph.T
        self.layout = (coords - coords.min(0)) / self.step
        # Pieces that no edge joins are laid out far apart, so that no patch spans two of them.
        self.layout[:, 0] += csgraph.connected_components(self.graph)[1] * (self.layout.max() + 2 * REACH) * 2

    @cached_property
    def _touching(self) -> Array:
        edges = self.graph.tocoo()
        order = np.lexsort((edges.data, edges.row))
        rank = np.arange(len(order)) - self.graph.indptr[edges.row[order]]
        table = np.repeat(np.arange(len(self.layout))[:, None], TOUCHING, axis=1)
        keep = order[rank < TOUCHING]
        table[edges.row[keep], rank[rank < TOUCHING]] = edges.col[keep]
        return table

    def _from(self, sources: Array, limit: float) -> Array:
        return csgraph.dijkstra(self.graph, indices=sources, min_only=True, limit=limit)

    def steps_from(self, sources: Array, limit: int) -> Array:
        return np.minimum(self._from(np.flatnonzero(sources), limit), limit).astype(np.float32)

    def near(self, columns: Array) -> Array:
        return self._touching[columns]

    def around(self, core: Array) -> tuple[Array, Array]:
        distances = self._from(core, REACH)
        return np.flatnonzero(np.isfinite(distances)), distances[np.isfinite(distances)]

    def axes(self, columns: Array) -> tuple[Array, ...]:
        """Flatten the columns by classical scaling: a kernel on raw geodesics need not be valid."""
        local = np.flatnonzero(np.isfinite(self._from(columns, REACH / 2)))
        positions = np.searchsorted(local, columns)
        distances = csgraph.dijkstra(self.graph[local][:, local], indices=positions)[:, positions]
        squares = np.where(np.isfinite(distances), distances, 10 * DEEPEST) ** 2
        squares = squares - squares.mean(0)
        values, vectors = np.linalg.eigh(-0.5 * (squares - squares.mean(1, keepdims=True)))
        return (vectors[:, -DIMENSIONS:] * np.sqrt(np.maximum(values[-DIMENSIONS:], 0)),)

    def depth(self, hole: Array) -> Array:
        rim = distinct(self.graph[hole].indices, without=hole)
        return np.minimum(self._from(rim, DEEPEST)[hole], DEEPEST) if len(rim) else np.full(len(hole), DEEPEST)
