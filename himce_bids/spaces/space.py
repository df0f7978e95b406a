"""Where the values of a cohort lie. A new kind of data starts with a subclass of `Space`."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..runtime.arrays import Array
from ..runtime.errors import NothingMatched, some
from .geometry import Geometry, Terrain

PLURAL = {"voxel": "voxels", "vertex": "vertices", "column": "columns", "parcel": "parcels", "edge": "edges"}


class Space(ABC):
    """A fixed list of `size` locations, each a `unit`.

    `extent_power` is TFCE's E (Smith and Nichols 2009), and `length_unit` that of the geometry's step.
    """

    size: int
    unit: str
    extent_power = 0.0
    length_unit = "steps"
    # Whether a block of the imputation stays within one region of the atlas.
    regions_are_compact = True
    # Locations of different kinds, such as two tracts, or areas and thicknesses, have different numbers.
    blocks: Array | None = None

    @abstractmethod
    def geometry(self, locations: Array) -> Geometry:
        """The distances between some locations, for imputing them."""

    def neighbours(self, locations: Array) -> Array | None:
        """Pairs (edges, 2) of places in `locations` that touch; None where there are no clusters."""
        return None

    def describe(self, locations: Array) -> dict[str, Array]:
        """The columns by which a table of results says where each location is."""
        return {"location": locations}


class BrainSpace(Space):
    length_unit = "mm"

    @abstractmethod
    def geometry(self, locations: Array) -> Terrain: ...

    @abstractmethod
    def coordinates(self, locations: Array) -> Array: ...

    def describe(self, locations: Array) -> dict[str, Array]:
        return dict(zip("xyz", self.coordinates(locations).T, strict=True))


@dataclass(frozen=True)
class Atlas:
    """A label per location, 0 outside; names by label; and where the medial wall is."""

    labels: Array
    names: dict[int, str]
    wall: Array

    @classmethod
    def whole(cls, size: int) -> "Atlas":
        return cls(np.zeros(size, np.int32), {0: "whole map"}, np.zeros(size, bool))

    def pick(self, wanted: Sequence[str]) -> Array:
        """The locations in the ROIs with the given names or numbers."""
        keys = {key.casefold(): label for label, name in self.names.items() for key in (name, str(label))}
        unknown = [roi for roi in wanted if roi.casefold() not in keys]
        if unknown:
            raise NothingMatched(
                f"--roi {some(unknown)} is not in the atlas. Give numbers or names, such as "
                f"{some(self.names.values(), 5)}."
            )
        chosen = {roi.casefold() for roi in wanted}
        return np.isin(
            self.labels, [label for label, name in self.names.items() if chosen & {name.casefold(), str(label)}]
        )
