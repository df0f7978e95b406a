"""Find the spoiled rims of a cohort's gaps.

A rim is judged per subject and zone of the brain: one map can have a smoothed edge and a cleanly cut hole.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...runtime.arrays import Array
from ...runtime.spill import IN_MEMORY, Spill
from ...spaces.geometry import Terrain, distinct
from ..holes import Doubts
from ..patches import PARCEL, pieces
from ..scales import faint
from .dropouts import LEAST_SIGNAL, Dropouts
from .evidence import (
    DEPTHS,
    EDGES,
    FARTHEST,
    FEWEST_CONTROLS,
    SOUND_DEPTH,
    layer_of,
    spokes,
    weigh,
)
from .judging import DILUTED, PRESUMED, describe, judge

# A zone holds about one susceptibility hole.
ZONE_MM = 64
# Controls per subject. With 24, their mean adds 4% to the variance of a comparison.
PANEL = 24
# Stands for none where losses and noise are interpolated on the log scale.
LEAST_LOSS = 0.0005
# A layer's error is measured against the next layers, which err too, and its worst cells have more than its mean.
MARGIN = 2.5
# Depths are ranked in classes that tell a voxel's face, edge and corner neighbours apart.
CLASSES_PER_STEP = 2.5

# Calls a function on each item, perhaps in threads, and yields the results in order.
InOrder = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]


@dataclass(frozen=True)
class Rim:
    """One subject's spoiled cells, ascending, and their depths in steps from its gaps.

    Each cell has `lost` a share of its signal, and has `added` noise in the unit of `Readings.noise`. `aside` marks the
    cells that are treated as missing; the others are needed at their location, and serve as predictors after a
    correction. `share` is the part of the subject's first layer that is spoiled.

    `signal` and `noise` (layers,) compare each layer with sound tissue: the share of the amplitude that is left,
    and the ratio of prediction errors. They are NaN where too few other subjects could be compared.
    """

    cells: Array
    depths: Array
    lost: Array
    added: Array
    aside: Array
    share: float
    kind: str
    signal: Array
    noise: Array

    def select(self, wanted: Array, numbers: Array) -> "Rim":
        """The cells in a mask of columns, under the `numbers` that columns have elsewhere."""
        keep = wanted[self.cells]
        arrays = {name: getattr(self, name)[keep] for name in ("depths", "lost", "added", "aside")}
        return replace(self, cells=numbers[self.cells[keep]].astype(np.int32), **arrays)

    @property
    def reach(self) -> int:
        """The number of layers that hold nine in ten of the spoiled cells."""
        return int(np.quantile(np.maximum(layer_of(self.depths), 1), 0.9, method="higher")) if len(self.depths) else 0

    def doubts(self) -> Doubts:
        """How wrong the cells that are set aside may be, once corrected. Those beyond correction are not read."""
        read = self.aside & (self.lost < 1 - LEAST_SIGNAL)
        return Doubts(self.cells[read], MARGIN * (self.lost / self.correction())[read], MARGIN * self.added[read])

    def correction(self) -> Array:
        """What each cell is divided by. Less would magnify the error of the estimate more than it removes bias."""
        return np.maximum(1 + LEAST_LOSS - self.lost, LEAST_SIGNAL)


_NONE, _UNKNOWN = np.empty(0, "f4"), np.full(len(DEPTHS), np.nan)
UNEXAMINED = Rim(np.empty(0, np.int32), _NONE, _NONE, _NONE, np.empty(0, bool), 0.0, PRESUMED, _UNKNOWN, _UNKNOWN)


def _between_layers(values: Array, unit: Array, depths: Array) -> Array:
    """Each cell's value, from those (units, layers) of its unit. Spoiling fades geometrically between layers."""
    logs, (part, layer) = np.log(np.maximum(values, LEAST_LOSS)), np.modf(np.interp(depths, DEPTHS, range(len(DEPTHS))))
    before, after = (logs[unit, np.minimum(layer.astype(int) + step, len(DEPTHS) - 1)] for step in (0, 1))
    return np.exp(before + part * (after - before)).astype("f4")


def find_rims(
    terrain: Terrain, gaps: Sequence[int], read: Callable[[int], Array], each: InOrder = map, spill: Spill = IN_MEMORY
) -> Sequence[Rim]:
    """`read(i)` gives subject i's values (p,) on the terrain, with NaN in its `gaps[i]` gaps."""
    n, members = len(gaps), np.argsort(gaps, kind="stable")[:PANEL]
    panel = np.array(list(each(read, members)))
    dropouts, zones = Dropouts(panel, terrain), np.zeros(len(terrain.layout), np.int32)
    for number, piece in enumerate(pieces(np.arange(len(zones)), terrain.layout, max(ZONE_MM / terrain.step, PARCEL))):
        zones[piece] = number
    # Wide tapers in the background of an unmasked map say nothing of a hole in the brain beside them.
    zones[:] = np.unique(2 * zones + faint(np.exp(np.nan_to_num(dropouts.usual, nan=-np.inf))), return_inverse=True)[1]

    def depth_of(values: Array, dropped: Array, limit: float) -> Array:
        """Steps from the gaps and dropouts."""
        sources = np.isnan(values)
        sources[dropped] = True
        return terrain.steps_from(sources, int(limit) + 1) if sources.any() else np.full(len(values), FARTHEST, "f4")

    for row, depth in zip(panel, each(lambda row: depth_of(row, dropouts.of(row), SOUND_DEPTH), panel), strict=True):
        row[depth <= SOUND_DEPTH] = np.nan
    usable = np.isfinite(panel).sum(0) >= FEWEST_CONTROLS

    def examine(i: int) -> tuple[Array, ...]:
        """The subject's dropouts, and the zones in which it has a rim, with the evidence (3, zones, layers)."""
        depth = depth_of(values := read(i), dropped := dropouts.of(values), FARTHEST)
        path = spokes(terrain, depth, zones, usable, np.random.default_rng(i))
        others = panel.take(path, axis=1).compress(members != i, 0)
        found = weigh(values[path], others, depth[path[0]], zones[path[0]], zones.max() + 1)
        own = np.unique(zones[(depth > 0) & (depth < EDGES[1])])
        return (
            dropped,
            own,
            found.statistics[:, own].astype("f4"),
            found.errors[:, own].astype("f4"),
            found.shares[None, own],
        )

    examined = spill.shelf(each(examine, range(n)))
    counts = [len(own[1]) for own in examined]
    if not any(counts):
        return [UNEXAMINED] * n
    statistics, errors, (shares,) = (np.hstack([own[at] for own in examined]) for at in (2, 3, 4))
    groups = np.array([np.repeat(range(n), counts), np.concatenate([own[1] for own in examined])])
    # The priors gain nothing from more units than these, and their memory grows with them.
    parts = np.array_split(np.arange(sum(counts)), sum(counts) // 20_000 + 1)
    judged = (judge(statistics[:, own], errors[:, own], shares[own], groups[:, own]) for own in parts)
    (reach, lost, added), firsts = map(np.concatenate, zip(*judged, strict=True)), np.cumsum([0, *counts])

    def rim(i: int) -> Rim:
        (dropped, own, *_), units = examined[i], np.arange(*firsts[i : i + 2])
        if not len(dropped) and not reach[units].any():
            kind, signal, noise = describe(statistics[:, units], errors[:, units], 0)
            return replace(UNEXAMINED, kind=kind, signal=signal, noise=noise)
        farthest, unit = np.zeros(zones.max() + 1), np.zeros(zones.max() + 1, int)
        farthest[own], unit[own] = EDGES[reach[units]], units
        depth = depth_of(read(i), dropped, max(farthest.max(), EDGES[1]))
        first = (depth > 0) & (depth <= EDGES[1])
        cells = distinct(np.r_[np.flatnonzero((depth > 0) & (depth <= farthest[zones])), dropped]).astype(np.int32)
        depths, unit, units = depth[cells], unit[zones[cells]], units[reach[units] > 0]
        kind, signal, noise = describe(statistics[:, units], errors[:, units], reach[units].max(initial=0))
        return Rim(
            cells,
            depths,
            np.where(depths > 0, _between_layers(lost, unit, depths), 1 - LEAST_SIGNAL),
            _between_layers(added, unit, depths),
            np.ones(len(cells), bool),
            first[cells].sum() / max(first.sum(), 1),
            DILUTED if len(dropped) and kind == PRESUMED else kind,
            signal,
            noise,
        )

    return spill.shelf(each(rim, range(n)))


def set_aside(rims: Sequence[Rim], observed: Array, floor: int) -> Iterator[Rim]:
    """The rims with those cells set aside that can be done without.

    A column that `observed` (p,) subjects have keeps `floor` of them: its cells farthest from their gaps. The cohort's
    cells are counted by class of depth, so they are never all held at once.
    """
    left = np.maximum(observed.astype(int) - floor, 0)
    for rim in rims:
        left[rim.cells] -= 1
    # Only the columns with more such cells than they can spare need counts.
    scarce, number = np.flatnonzero(left < 0), np.cumsum(left < 0) - 1

    def ranked(rim: Rim) -> tuple[Array, tuple[Array, Array]]:
        short = left[rim.cells] < 0
        return short, (number[rim.cells[short]], (CLASSES_PER_STEP * rim.depths[short]).astype(int))

    counts = np.zeros((len(scarce), int(CLASSES_PER_STEP * EDGES[-1]) + 1), np.int32)
    for rim in rims:
        counts[ranked(rim)[1]] += 1
    room = (observed[scarce, None] - floor - counts.cumsum(1) + counts).astype(np.int32)
    for rim in rims:
        short, places = ranked(rim)
        aside = ~short
        aside[short] = room[places] > 0
        room[places] -= 1
        yield replace(rim, aside=aside)
