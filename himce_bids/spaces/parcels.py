"""The parcels of an atlas, and the edges between them."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..runtime.arrays import Array
from .geometry import Geometry, Points, unordered
from .space import Atlas, Space


@dataclass(frozen=True)
class Nodes:
    """The parcels' names, and their networks and coordinates in mm where those are known."""

    names: list[str]
    networks: list[str] | None = None
    coordinates: list[list[float]] | None = None

    @cached_property
    def by_network(self) -> tuple[list[str], Array]:
        """The networks in the order in which they first appear, and each node's number among them."""
        names = list(dict.fromkeys(self.networks or ()))
        return names, np.array(list(map(names.index, self.networks)) if self.networks else [0] * len(self.names))


class Parcellation(Space):
    nodes: Nodes
    regions_are_compact = False

    @property
    @abstractmethod
    def atlas(self) -> Atlas:
        """The networks as regions."""


class Parcels(Parcellation):
    """They lie near each other as far as the cohort's `values` (n, size) correlate."""

    unit = "parcel"
    values: Array

    @property
    def atlas(self) -> Atlas:
        names, number = self.nodes.by_network
        return (
            Atlas(number + 1, dict(enumerate(names, 1)), np.zeros(self.size, bool)) if names else Atlas.whole(self.size)
        )

    def geometry(self, locations: Array) -> Geometry:
        return unordered(self.values[:, locations])

    def describe(self, locations: Array) -> dict[str, Array]:
        return {"location": np.array(self.nodes.names, object)[locations]}


class Connectome(Parcellation):
    """Each edge once, row by row above the diagonal."""

    unit = "edge"

    @cached_property
    def ends(self) -> Array:
        """The nodes (2, size) of each edge."""
        return np.array(np.triu_indices(len(self.nodes.names), 1))

    @property
    def atlas(self) -> Atlas:
        """Within each network, and between each two."""
        names, number = self.nodes.by_network
        if not names:
            return Atlas.whole(self.size)
        pairs, labels = np.unique(np.sort(number[self.ends], axis=0), axis=1, return_inverse=True)
        words = (f"within {names[a]}" if a == b else f"{names[a]} with {names[b]}" for a, b in pairs.T)
        return Atlas(labels.ravel() + 1, dict(enumerate(words, 1)), np.zeros(self.size, bool))

    def square(self, values: Array, diagonal: float = np.nan) -> Array:
        matrix = np.full((len(self.nodes.names),) * 2, diagonal, np.result_type(values, diagonal))
        matrix[*self.ends] = matrix[*self.ends[::-1]] = values
        return matrix

    def lacking(self, seen: Array) -> Array:
        """A mask of the nodes without any `seen` edge."""
        return np.bincount(self.ends[:, seen].ravel(), minlength=len(self.nodes.names)) == 0

    def geometry(self, locations: Array) -> Geometry:
        return Points(None, self.ends.T[locations].astype(float))

    def describe(self, locations: Array) -> dict[str, Array]:
        return dict(zip(("node_1", "node_2"), np.array(self.nodes.names, object)[self.ends[:, locations]], strict=True))
