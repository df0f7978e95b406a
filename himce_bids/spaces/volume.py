"""Voxels on a regular grid, numbered in Fortran order."""

from collections.abc import Sequence
from math import prod

import numpy as np
from nibabel import affines

from ..runtime.arrays import Array
from .lattice import Lattice
from .space import BrainSpace


class Voxels(BrainSpace):
    unit, extent_power = "voxel", 0.5

    def __init__(self, shape: Sequence[int], affine: Array) -> None:
        self.shape, self.affine = tuple(map(int, shape[:3])), affine
        self.size = prod(self.shape)

    def _indices(self, locations: Array) -> Array:
        return np.transpose(np.unravel_index(locations, self.shape, order="F"))

    def coordinates(self, locations: Array) -> Array:
        return affines.apply_affine(self.affine, self._indices(locations))

    def geometry(self, locations: Array) -> Lattice:
        step = float(affines.voxel_sizes(self.affine).min())
        return Lattice(self.coordinates(locations), self._indices(locations).astype(float), step)

    def neighbours(self, locations: Array) -> Array:
        number = np.full(self.size, -1, np.int32)
        number[locations] = np.arange(len(locations))
        along = (np.moveaxis(number.reshape(self.shape, order="F"), axis, 0) for axis in range(3))
        pairs = np.concatenate([np.c_[planes[:-1].ravel(), planes[1:].ravel()] for planes in along])
        return pairs[(pairs >= 0).all(1)]
