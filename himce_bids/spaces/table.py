"""The columns of a table."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..runtime.arrays import Array
from .geometry import REACH, Geometry, Points, Repeated, spacing, unordered
from .space import Space


@dataclass(eq=False)
class TableSpace(Space):
    """Column j is in `block[j]`, at `position[j]` if there are positions.

    Blocks lie near each other as far as their `values` (n, size) correlate. A wide table's columns have `headers`.
    """

    block: Array
    block_names: list[str]
    position: Array | None
    values: Array
    headers: Array | None = None
    unit, extent_power = "column", 2.0

    def __post_init__(self) -> None:
        self.size, self.regions_are_compact = len(self.block), self.position is not None

    def geometry(self, locations: Array) -> Geometry:
        """Blocks along one shared axis get a separable kernel; with more axes, each block stands alone."""
        Y = self.values[:, locations]
        if self.position is None:
            return unordered(Y)
        block, position = np.unique(self.block[locations], return_inverse=True)[1], self.position[locations]
        if position.shape[1] > 1 or block.max() == 0:
            return Points(np.c_[position, block * 100 * REACH * spacing(np.unique(position, axis=0))])
        times, time = np.unique(position[:, 0], return_inverse=True)
        means = pd.DataFrame((Y - np.nanmean(Y, axis=0)).T).groupby(block).mean().T.to_numpy()
        return Repeated(unordered(means), block, time, times)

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
