"""Cut regions into compact patches, give each a halo, and order them into waves."""

from dataclasses import dataclass
from math import ceil

import numpy as np

from ..engine.default.model import AMPLE_ROWS
from ..runtime.arrays import Array
from ..spaces.geometry import REACH, Geometry, Repeated, distinct
from .holes import Holes

# A patch's own columns and those that touch them number at most the first; farther ones fill it up to the second.
# Time sets the size: a sweep grows with the square of the columns, and its set-up with their cube. In two real cohorts,
# a first number of 290 took 1.4 times as long, and had 3% less error in one and the same in the other.
NEAR_COLUMNS = 370
PATCH_COLUMNS = 400
# Arrays over time need a halo at each time. With the first number above, their error rose by 1 to 5%.
NEAR_COLUMNS_OVER_TIME = 290
# In real gaps, a set of k times that size needs about k to this power patches.
CUT_POWER = 1.15
# A column's chance to be in a halo falls with these powers of its distance, and of the share that lacks it.
# Columns in a shell grow with its radius squared, so a power above 3 keeps most of the sample near.
DISTANCE_POWER, COVERAGE_POWER = 3.5, 6
# The greatest extent, in steps, of a parcel: about that of an atlas ROI, or of a hole.
PARCEL = 20


@dataclass(frozen=True)
class Patch:
    """`core` columns are imputed here; `halo` columns only predict.

    Patches of one wave do not touch and run side by side. Each conditions on the draws of earlier waves.
    """

    index: int
    core: Array
    halo: Array
    wave: int = 0

    @property
    def columns(self) -> Array:
        return np.r_[self.core, self.halo]


def halves(columns: Array, layout: Array, share: float = 0.5) -> tuple[Array, Array]:
    """Cut a set across its longest axis: where it is in pieces, or else between two planes of the grid."""
    points = layout[columns]
    along = points[:, np.argmax(points.std(0).round(6))]
    order = np.argsort(along, kind="stable")
    edges = np.flatnonzero(np.diff(along[order]) > 0) + 1
    chasms = np.flatnonzero(np.diff(along[order]) > REACH) + 1
    edges = chasms if len(chasms) else edges
    cut = edges[np.argmin(abs(edges - share * len(order)))] if len(edges) else len(order) // 2
    return columns[np.sort(order[:cut])], columns[np.sort(order[cut:])]


def pieces(columns: Array, layout: Array, extent: float) -> list[Array]:
    """Halve a set until no piece is more than `extent` steps across."""
    if np.ptp(layout[columns], axis=0).max() <= extent:
        return [columns]
    return [piece for part in halves(columns, layout) for piece in pieces(part, layout, extent)]


def _cores(columns: Array, geometry: Geometry) -> list[Array]:
    size = len(distinct(np.c_[columns, geometry.near(columns)]))
    most = NEAR_COLUMNS_OVER_TIME if isinstance(geometry, Repeated) else NEAR_COLUMNS
    if size <= most or len(columns) == 1:
        return [columns]
    # Three full patches rather than four thin ones, and likewise for more. Each cut adds columns that touch.
    count = max(ceil((size / most) ** CUT_POWER), 2)
    share = count // 2 / count
    return [core for part in halves(columns, geometry.layout, share) for core in _cores(part, geometry)]


def _lacking(holes: Holes) -> Array:
    """A mask (p, subjects) of the gaps of evenly spaced subjects."""
    subjects = np.unique(np.linspace(0, len(holes.rows) - 1, AMPLE_ROWS).round().astype(int))
    lacking = np.zeros((holes.p, len(subjects)), bool)
    for at, i in enumerate(subjects):
        lacking[holes.rows[i], at] = True
    return lacking


def _halo(core: Array, holes: Holes, lacking: Array, rng: np.random.Generator) -> Array:
    """All touching columns, and a sample of farther ones that thins out with distance.

    Each subject spends a share of the sample, in proportion to its gaps in the core, on columns that it has.
    So even a patch deep inside a hole sees the rim of that hole.
    """
    touching = distinct(holes.geometry.near(core), without=core)
    found, distance = holes.geometry.around(core)
    other = ~np.isin(found, np.r_[core, touching], kind="table")
    found, closeness = found[other], np.maximum(distance[other], 1).astype("f4") ** -DISTANCE_POWER
    room = max(PATCH_COLUMNS - len(core) - len(touching), 0)
    if room >= len(found):
        return distinct(np.r_[touching, found])
    need = lacking[core].sum(0)
    has = (~lacking.take(found, 0)[:, need > 0]).astype("f4")
    shares = (need[need > 0] / np.maximum(closeness @ has, 1e-3 * closeness.sum())).astype("f4")
    wanted = has @ shares + 1e-3 * (shares.sum() or 1)
    weight = closeness * wanted * (holes.observed[found] / len(holes.rows)) ** COVERAGE_POWER
    return distinct(np.r_[touching, found[np.argpartition(rng.exponential(size=len(found)) / weight, room)[:room]]])


def plan_patches(holes: Holes, targets: Array, regions: Array, blocks: Array | None = None) -> list[Patch]:
    """Patches for the `targets` (p,) mask. No core crosses a border of `regions` (p,); halos do, within `blocks`
    (p,)."""
    patches: list[Patch] = []
    blocks = np.zeros(len(targets), int) if blocks is None else blocks
    for own in (blocks == number for number in np.unique(blocks[targets])):
        whole = [Patch(0, np.flatnonzero(own & targets), np.flatnonzero(own & ~targets))]
        for patch in whole if own.sum() <= PATCH_COLUMNS else _in_waves(holes, own & targets, regions):
            patches.append(Patch(len(patches), patch.core, patch.halo[own[patch.halo]], patch.wave))
    return patches


def _in_waves(holes: Holes, targets: Array, regions: Array) -> list[Patch]:
    geometry, wanted = holes.geometry, np.flatnonzero(targets)
    cores = [core for r in np.unique(regions[wanted]) for core in _cores(wanted[regions[wanted] == r], geometry)]
    # Well-covered patches go first, so that draws grow inwards from the rim of a hole.
    cores.sort(key=lambda core: -holes.observed[core].mean())
    wave_of, patches = np.full(len(targets), -1), []
    lacking = _lacking(holes)
    touched: dict[int, set[int]] = {}
    owner = np.full(len(targets), -1)
    for index, core in enumerate(cores):
        owner[core] = index
    for index, core in enumerate(cores):
        ring = geometry.near(core)
        taken = set(np.unique(wave_of[ring])) | touched.get(index, set())
        wave = min(set(range(len(taken) + 1)) - taken)
        wave_of[core] = wave
        for other in np.unique(owner[ring]):
            touched.setdefault(other, set()).add(wave)
        halo = _halo(core, holes, lacking, np.random.default_rng(index))
        patches.append(Patch(index, core, halo, wave))
    return patches
