"""Clusters and threshold-free cluster enhancement, on any sparse adjacency."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..runtime.arrays import Array
from . import tfce

# The power of extent in TFCE of volumes (Smith and Nichols 2009).
EXTENT_POWER = 0.5


def oriented(z: Array, tail: int) -> Array:
    """Large where z is extreme: in the upper `tail` (1), as for any F test, in the lower (-1), or in either (0)."""
    return z * tail if tail else abs(z)


def adjacency_of(pairs: Array, size: int) -> sparse.csr_array:
    """A symmetric matrix from the neighbouring `pairs` (edges, 2)."""
    rows, columns = np.r_[pairs, pairs[:, ::-1]].T.astype(np.int32)
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=(size, size))


class Network(NamedTuple):
    """Locations that are edges, with these `ends` (2, edges). Edges touch if they share a node (Zalesky et al.
    2010)."""

    ends: Array


def label_clusters(signs: Array, adjacency: sparse.csr_array | Network) -> tuple[Array, Array]:
    """The locations with a sign of 1 or -1, and a number from 0 for the connected piece of one sign that each is in."""
    members = np.flatnonzero(signs)
    if isinstance(adjacency, Network):  # each sign has its own copy of the nodes
        ends = 2 * adjacency.ends[:, members] + (signs[members] > 0)
        nodes = sparse.coo_array(
            (np.ones(len(members), bool), tuple(ends.astype(np.int32))), (ends.max(initial=0) + 1,) * 2
        )
        return members, np.unique(csgraph.connected_components(nodes, directed=False)[1][ends[0]], return_inverse=True)[
            1
        ]
    graph = adjacency[members][:, members].tocoo()
    alike = signs[members[graph.row]] == signs[members[graph.col]]
    graph = sparse.coo_array((graph.data[alike], (graph.row[alike], graph.col[alike])), graph.shape)
    return members, csgraph.connected_components(graph, directed=False)[1]


@dataclass(frozen=True)
class Clusters:
    """The locations above a threshold, the cluster that each is in, and each cluster's mass."""

    members: Array
    labels: Array
    masses: Array

    def spread(self, values: Array, size: int, outside: float) -> Array:
        """A map that holds each cluster's value."""
        full = np.full(size, outside, float)
        full[self.members] = values[self.labels]
        return full


@dataclass(frozen=True)
class Neighbourhood:
    """How a z map's locations hang together. Only clusters in the `tail` count; see `oriented`."""

    adjacency: sparse.csr_array | Network
    threshold: float
    tail: int
    extent_power: float = EXTENT_POWER

    def clusters(self, z: Array, inside: Array | bool = True) -> Clusters:
        """A cluster's mass is the sum of |z| - threshold (Bullmore et al. 1999)."""
        signs = (oriented(z, self.tail) > self.threshold) * np.where(z > 0, np.int8(1), np.int8(-1))
        members, labels = label_clusters(signs * inside, self.adjacency)
        return Clusters(members, labels, np.bincount(labels, abs(z[members]).astype(float) - self.threshold))

    @property
    def has_tfce(self) -> bool:
        return not isinstance(self.adjacency, Network)

    @cached_property
    def _edges(self) -> Array:
        return np.array(sparse.triu(self.adjacency, 1, "coo").coords, np.intp)

    def enhance(self, z: Array) -> Array:
        """TFCE of one map, for each sign apart."""
        first, second = (z * (self.tail or 1) > 0).take(self._edges)
        edges = self._edges.compress(first & second if self.tail else first == second, axis=1)
        return tfce.enhance(np.maximum(oriented(z, self.tail), 0), edges, self.extent_power)
