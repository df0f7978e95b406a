"""Dropouts that were smoothed over, so that no gap marks them.

Where a map's mean is many SDs from zero, as in perfusion or anisotropy, a few such subjects would pull the cohort's
mean down by a whole SD. There the values themselves show the loss.
"""

import warnings

import numpy as np

from ...runtime.arrays import Array
from ...spaces.geometry import Terrain

# A value has dropped out if it and its neighbours lie so many robust SDs from the cohort's median, and have under this
# share of it. At 4 SDs, 1 of 80 small Gaussian maps raised a false alarm.
DROP, MOST_LEFT = 5.0, 0.5
# A dropout then spreads to the touching values that lie so many SDs low.
SPREAD = 3.0


class Dropouts:
    """From a `panel` (subjects, p) with NaN in its gaps."""

    def __init__(self, panel: Array, terrain: Terrain) -> None:
        self.terrain = terrain
        with warnings.catch_warnings(action="ignore"):
            # Only a location where all subjects, or nearly all, have one sign can show it.
            self.columns = np.flatnonzero(abs(np.nansum(np.sign(panel), axis=0)) > 0.9 * np.isfinite(panel).sum(0))
            panel = panel[:, self.columns]
            self.centre = np.nanmedian(panel, axis=0)
            shares = panel / self.centre
            shares /= np.nanmedian(shares, axis=1, keepdims=True)
            spread = 1.4826 * np.nanmedian(abs(shares - 1), axis=0)
            # Few subjects give a rough SD, and one that is too small would raise false alarms.
            self.spread = np.maximum(spread, np.nanmedian(spread))
            self.least = np.minimum(1 - DROP * self.spread, MOST_LEFT)

    def of(self, values: Array, seen: Array) -> Array:
        """A mask of one subject's columns."""
        found, shares, seen = np.zeros(len(values), bool), values[self.columns] / self.centre, seen[self.columns]
        if (telling := seen & (self.least > 0)).any():
            shares = shares / np.median(shares[telling])
            low, rest = (self.columns[telling & (shares < least)] for least in (self.least, 1 - SPREAD * self.spread))
            found[low] = True
            found[low] = found[self.terrain.near(low)].mean(1) >= 0.5
            while (touching := found[self.terrain.near(rest)].any(1)).any():
                found[rest[touching]], rest = True, rest[~touching]
        return found
