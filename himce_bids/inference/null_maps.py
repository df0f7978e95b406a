"""z maps of one dataset under shuffles of the null model's residuals (Freedman and Lane 1983)."""

from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np
from scipy import special

from ..runtime.arrays import Array
from .rubin import TINY

# Locations -> the subjects' values there (n, len(locations)).
Reader = Callable[[Array], Array]
# Values handled at a time: few enough to stay in the processor's cache.
CHUNK_VALUES = 2**17
# With this many points, interpolation errs by under 1e-7 in z, far below the tolerance for ties.
TABLE_POINTS = 2**14


class NullMaps(Protocol):
    n: int
    size: int

    def z(self, orders: Array, signs: Array) -> Array:
        """Maps (shuffles, size) in single precision; see `Shuffles.batches`."""


def chunks(n: int, size: int) -> Iterator[Array]:
    step = max(CHUNK_VALUES // n, 256)
    return (np.arange(start, min(start + step, size)) for start in range(0, size, step))


class NormalScores:
    """z from the sums of squares of q tested columns and of the residual, by a table: SciPy's functions are too slow.

    The table is over u = sqrt(log(1 + tested / residual)), in which z is nearly straight.
    """

    def __init__(self, q: int, dof: float) -> None:
        self.top = min(5.5, 45 / np.sqrt(dof))
        tail = special.betainc(dof / 2, q / 2, np.exp(-(np.linspace(0, self.top, TABLE_POINTS + 1) ** 2)))
        self.table = -special.ndtri(np.clip(tail / 2 if q == 1 else tail, TINY, 1 - 1e-16))
        self.slopes = np.append(np.diff(self.table), 0)

    def __call__(self, scores: Array, residual: Array) -> Array:
        """`scores` (..., q, v) are orthonormal. One score gives its sign to z."""
        ratio = np.sum(scores**2, axis=-2) / np.maximum(residual, TINY)
        place = np.minimum(np.sqrt(np.log1p(ratio)) * (TABLE_POINTS / self.top), TABLE_POINTS)
        below = place.astype(np.int32)
        z = self.table.take(below) + self.slopes.take(below) * (place - below)
        return np.copysign(z, scores[..., 0, :]) if scores.shape[-2] == 1 else z
