"""The published calibration: blend with HIMA, recentre each column, and rescale if that helps."""

from dataclasses import dataclass, replace

import numpy as np

from ...runtime.arrays import Array
from ..ranks import rank_pit, uniform_distance

# The paper describes this map in words, so these values are our definition of it.
HELD_SHARE = 0.1
# Each column's map is shrunk towards "HIMCE as it is" with the weight of this many held-out cells.
PRIOR_CELLS = 20
SCALES = (0.9, 1.1, 1.2, 1.3, 1.4, 1.5)
# The most that a scale may add to the Kolmogorov-Smirnov distance of the PIT, or to the QQ gap.
TOLERANCE = 0.01


@dataclass(frozen=True)
class CellMap:
    """centre = a + b (w HIMCE + (1 - w) HIMA) per column, and one scale for the deviations."""

    a: Array
    b: Array
    w: Array
    scale: float = 1.0

    def apply(self, draws: Array, baseline: Array, columns: Array) -> Array:
        mean, w = draws.mean(0), self.w[columns]
        centre = self.a[columns] + self.b[columns] * (w * mean + (1 - w) * baseline)
        return centre + self.scale * (draws - mean)


def hold_out(missing: Array, floor: int, rng: np.random.Generator) -> Array:
    """A random share of the observed cells, sparing columns that would keep fewer than `floor`."""
    held = ~missing & (rng.random(missing.shape) < HELD_SHARE)
    return held & ((~missing & ~held).sum(0) >= floor)


def learn_map(draws: Array, baseline: Array, truth: Array, columns: Array, p: int, rng: np.random.Generator) -> CellMap:
    """Fit the map on held-out cells: HIMCE's draws (m, cells), HIMA's means, the truth, their columns."""

    def total(values: Array) -> Array:
        return np.bincount(columns, values, p)

    def shrunk_slope(x: Array, y: Array, least: float = 1e-12) -> Array:
        return total(x * y) / (total(x**2) + PRIOR_CELLS * max(np.mean(x**2), least))

    mean = draws.mean(0)
    w = 1 - np.clip(shrunk_slope(baseline - mean, truth - mean), 0, 1)
    blend = baseline + w[columns] * (mean - baseline)
    a = shrunk_slope(np.ones(len(truth)), truth - blend)
    # A few held-out cells may all be predicted near 0, which says nothing about the slope.
    b = 1 + shrunk_slope(blend, truth - blend - a[columns], least=0.25)
    jitter, grid = rng.random(len(truth)), np.linspace(0.05, 0.95, 19)

    def faults(candidate: CellMap) -> Array:
        mapped = candidate.apply(draws, baseline, columns)
        pit = rank_pit(mapped, truth, jitter)
        gap = sum(abs(np.mean(abs(pit - 0.5) <= level / 2) - level) for level in (0.5, 0.9, 0.95))
        shape = np.mean(abs(np.quantile(mapped, grid) - np.quantile(truth, grid)))
        return np.array([gap, uniform_distance(pit), shape])

    best = CellMap(a, b, w)
    unscaled = faults(best)
    smallest = unscaled[0]
    for candidate in (replace(best, scale=scale) for scale in SCALES):
        found = faults(candidate)
        if found[0] < smallest and np.all(found[1:] <= unscaled[1:] + TOLERANCE):
            best, smallest = candidate, found[0]
    return best
