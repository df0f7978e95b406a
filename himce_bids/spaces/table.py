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

    Blocks lie near each other as far as their `values` (n, size) correlate.
    """

    block: Array
    block_names: list[str]
    position: Array | None
    values: Array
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
