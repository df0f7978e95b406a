"""The columns of a table."""

from dataclasses import dataclass

import numpy as np

from ..runtime.arrays import Array
from .geometry import REACH, Geometry, Points, spacing, unordered
from .space import Space


@dataclass(eq=False)
class TableSpace(Space):
    """Column j is in `block[j]`, at `position[j]` if there are positions.

    Without positions, columns lie near each other as far as their `values` (n, size) correlate. A wide table's have
    `headers`.
    """

    block: Array
    block_names: list[str]
    position: Array | None
    values: Array
    headers: Array | None = None
    blocks: Array | None = None
    unit, extent_power = "column", 2.0

    def __post_init__(self) -> None:
        self.size, self.regions_are_compact = len(self.block), self.position is not None
        self.blocks = self.block if self.position is not None else self.blocks

    def geometry(self, locations: Array) -> Geometry:
        """Each block counts its positions in its own steps, and lies out of the others' reach."""
        if self.position is None:
            return unordered(self.values[:, locations])
        block, steps = self.block[locations], self.position[locations].copy()
        for own in (block == number for number in np.unique(block)):
            steps[own] = (steps[own] - steps[own].min(0)) / spacing(steps[own])
        return Points(np.c_[steps, block * 100 * REACH], step=1.0)

    def neighbours(self, locations: Array) -> Array | None:
        """Successive positions of one block, where they lie along one axis."""
        if self.position is None or self.position.shape[1] > 1:
            return None
        order, place = np.lexsort((self.position[:, 0], self.block)), np.full(self.size, -1)
        place[locations] = np.arange(len(locations))
        pairs = place[np.c_[order[:-1], order[1:]][np.diff(self.block[order]) == 0]]
        return pairs[(pairs >= 0).all(1)]

    def describe(self, locations: Array) -> dict[str, Array]:
        found = {} if self.headers is None else {"location": self.headers}
        if self.position is not None or self.headers is None:
            found["block"] = np.array(self.block_names, object)[self.block]
        for number, axis in enumerate(() if self.position is None else self.position.T):
            found[f"position_{number + 1}" if number else "position"] = axis
        return {name: column[locations] for name, column in found.items()}
