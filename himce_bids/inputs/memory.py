"""Arrays and frames in memory as cohorts."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..cohort.cohort import Cohort
from ..cohort.measure import UNBOUNDED, ArrayMeasure
from ..cohort.settings import Settings
from ..runtime.arrays import Array
from ..runtime.errors import DataError, some
from ..runtime.events import Events
from ..spaces.geometry import Geometry, Points, Repeated, unordered
from ..spaces.space import Atlas, Space
from .producers import blocks_by_name, known_ranges
from .tables.placeholders import CODES, suspected_codes


@dataclass(eq=False)
class ArraySpace(Space):
    """The locations of Y (n, places), or of Y (n, places, times) in its order."""

    Y: Array
    coords: Array | None
    times: Array | None
    unit = "column"

    def __post_init__(self) -> None:
        self.size = self.Y[0].size

    def geometry(self, locations: Array) -> Geometry:
        """All locations are modelled."""
        places = self.Y.shape[1]
        space = (
            unordered(np.moveaxis(self.Y, 1, -1).reshape(-1, places)) if self.coords is None else Points(self.coords)
        )
        return space if self.times is None else Repeated(space, *np.divmod(locations, len(self.times)), self.times)


def array_cohort(space: ArraySpace, names: Any, X: Array, settings: Settings, basis: Array | None) -> Cohort:
    """Every column must be imputed, so the floor is the least that the model allows. `names` label the columns."""
    subjects, floor = list(map(str, range(len(X)))), X.shape[1] + 2
    headers = range(space.size) if names is None else list(names)
    space.blocks = None if names is None or space.coords is not None else blocks_by_name(names)
    known = UNBOUNDED if names is None else known_ranges(names)
    measure = ArrayMeasure("Y", space, subjects, space.Y.reshape(len(X), -1), headers, known)
    if len(scarce := np.flatnonzero(measure.observed < min(floor, len(X)))):
        raise DataError(
            f"Columns {some(headers[j] for j in scarce)} of Y have fewer than {floor} observed values, "
            f"the least for {floor - 3} covariates. Drop those columns, or use fewer covariates."
        )
    events = Events()
    for j in np.flatnonzero(np.isin(measure.Y, CODES).any(0)).tolist():
        if sure := suspected_codes(measure.Y[:, j])[0]:
            events.warn(
                f"{sure[0]:.10g} lies far from the other values of {measure.name_at(j)}. If it means missing, make "
                "it NaN."
            )
    return Cohort(measure, Atlas.whole(space.size), X, settings, events, floor=floor, basis=basis)
