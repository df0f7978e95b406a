"""Vertices of the cortex, and the subcortical voxels that CIFTI keeps beside them."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..runtime.arrays import Array
from .mesh import Mesh
from .space import BrainSpace


@dataclass(frozen=True)
class Piece:
    """A hemisphere or a subcortical structure. Distances follow its `edges`, and clusters the `touching` ones."""

    side: str | None
    locations: Array
    coords: Array
    edges: Array
    touching: Array
    mesh: tuple[Array, Array, Array] | None = None  # all vertices, the faces, and each vertex's location or -1


class Surface(BrainSpace):
    unit, extent_power = "vertex", 1.0

    @property
    @abstractmethod
    def pieces(self) -> list[Piece]: ...

    def describe(self, locations: Array) -> dict[str, Array]:
        return super().describe(locations) | {"vertex": locations}

    def coordinates(self, locations: Array) -> Array:
        return np.concatenate([piece.coords for piece in self.pieces])[locations]

    def _among(self, pairs: Sequence[Array], locations: Array) -> Array:
        number = np.full(self.size, -1)
        number[locations] = np.arange(len(locations))
        edges = number[np.concatenate(pairs)]
        return edges[(edges >= 0).all(1)]

    def geometry(self, locations: Array) -> Mesh:
        return Mesh(self.coordinates(locations), self._among([piece.edges for piece in self.pieces], locations))

    def neighbours(self, locations: Array) -> Array:
        return self._among([piece.touching for piece in self.pieces], locations)
