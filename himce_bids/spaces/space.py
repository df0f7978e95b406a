"""Where the values of a cohort lie."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..runtime.arrays import Array
from ..runtime.errors import NothingMatched, some

PLURAL = {"voxel": "voxels", "vertex": "vertices", "column": "columns"}


@dataclass(frozen=True)
class Atlas:
    """A label per location, 0 outside; names by label; and where the medial wall is."""

    labels: Array
    names: dict[int, str]
    wall: Array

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
