"""Dropouts that were smoothed over, so that no gap marks them, or only a part of them.

A few such subjects would pull down the cohort's SD, and in a positive map its mean. They show as places where a map's
amplitude is far under that of the others.
"""

import numpy as np

from ...runtime.arrays import Array
from ...spaces.geometry import Terrain

# A value has dropped out if the log amplitude around it is so many robust SDs under the cohort's, and has under this
# share of the signal left.
DROP, LEAST_SIGNAL = 5.0, 0.5
# Some values are that low by chance. So they count only if one, in that map or in the panel, has under this share left.
VANISHED = 0.03


class Dropouts:
    """From a `panel` (subjects, p) with NaN in its gaps. `usual` (p,) is the cohort's median log amplitude."""

    def __init__(self, panel: Array, terrain: Terrain) -> None:
        self.near = np.ascontiguousarray(terrain.near(np.arange(panel.shape[1])).T)
        logs = np.array([self._log_amplitude(row) for row in panel])
        some = slice(None, None, panel.shape[1] // 2000 + 1)
        logs -= np.array([_median(row) for row in logs[:, some] - _quartiles(logs[:, some])[1]])[:, None]
        low, self.usual, high = _quartiles(logs)
        # A map of one sign, such as a tissue probability, comes near zero by nature unless its SD is small. That is
        # taken from the upper quartile, which dropouts do not reach.
        signed = (panel < 0).any(0) & (panel > 0).any(0)
        spread = np.where(signed, high - low, 2 * (high - self.usual)) / 1.349
        # Few subjects give a rough SD, and one that is too small would raise false alarms.
        least = -DROP * np.fmax(spread, _median(spread[some]))
        self.some, self.least = some, np.where(signed | (least > -1), np.minimum(least, np.log(LEAST_SIGNAL)), -np.inf)
        self.is_usual = self._vanishes(logs - self.usual)

    def _vanishes(self, logs: Array) -> bool:
        return bool(np.any(logs < np.minimum(self.least, np.log(VANISHED))))

    def _log_amplitude(self, values: Array) -> Array:
        """Of the mean size of each value and its neighbours, in which a gap counts as the value itself."""
        sizes = abs(values).astype(np.float32)
        total = sum((np.where(np.isnan(other := sizes[near]), sizes, other) for near in self.near), sizes)
        return np.log(total + np.finfo(np.float32).tiny)

    def of(self, values: Array) -> Array:
        """One subject's columns, from its values (p,) with NaN in its gaps."""
        logs = self._log_amplitude(values) - self.usual
        logs -= _median(logs[self.some])
        found = (logs < self.least) & (self.is_usual or self._vanishes(logs))
        low = np.flatnonzero(found)
        return low[found[self.near[:, low]].sum(0) > 1].astype(np.int32)  # a lone value can be near zero by chance


def _median(values: Array) -> float:
    return float(np.median(values[seen])) if (seen := np.isfinite(values)).any() else 0.0


def _quartiles(values: Array) -> Array:
    """(3, p) of each column's finite values; NumPy's own function loops over the columns."""
    places = np.outer([0.25, 0.5, 0.75], np.maximum(np.isfinite(values).sum(0) - 1, 0)).round().astype(int)
    return np.take_along_axis(np.sort(values, axis=0), places, 0)
