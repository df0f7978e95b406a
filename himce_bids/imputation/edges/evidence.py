"""How one subject's values beside its gaps differ from other subjects' values at the same places.

From each sampled cell, a spoke of three more cells leads away from the gap. The same spokes are read in a panel
of subjects who have no gap nearby, and every statistic is computed for them too: their scatter is its error.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...runtime.arrays import Array
from ...spaces.geometry import Terrain

# The least depth of each layer around a gap, in steps. On a grid, the first holds all 26 neighbours of a gap:
# ignoring them costs no more accuracy than ignoring six. The last allows for zeros smoothed by 8 mm at 2 mm.
DEPTHS = np.array([1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14])
EDGES = np.r_[0, DEPTHS[1:] - 0.1, DEPTHS[-1] + 1.9]
# A layer is judged by the cells within this many steps of its least depth, where it is most spoiled.
INNER = 0.35
SPOKE = 4
FARTHEST = int(EDGES[-1]) + SPOKE
# Interpolation, and smoothing that is masked again, spoil little from this depth on.
SOUND_DEPTH = 3.5
# Per layer of a zone. Neighbouring spokes are so alike that more than this many add little.
MOST_SPOKES, FEWEST_SPOKES = 300, 8
# Per subject, which bounds the time at about 0.1 s.
SPOKE_BUDGET = 12_000
FEWEST_CONTROLS = 4
LEVEL, LOSS, ROUGHNESS = range(3)


@dataclass(frozen=True)
class Evidence:
    """Three statistics (3, zones, layers), each 0 for a sound layer, and their standard errors.

    LEVEL is the log of the layer's amplitude over that three steps further out. LOSS is how far its values fall
    short, towards zero, of what deeper ones predict, in SDs of that prediction's error. ROUGHNESS is the log of
    the error's size over its size in deeper layers. Without evidence, the standard error is infinite. `shares`
    (zones, layers) is the share of the signal that a LOSS of 1 amounts to.
    """

    statistics: Array
    errors: Array
    shares: Array


def layer_of(depth: Array) -> Array:
    """Layer numbers from 1; 0 in a gap and beyond the last layer."""
    return (np.searchsorted(EDGES, depth) % len(EDGES)).astype(np.uint8)


def spokes(terrain: Terrain, depth: Array, zones: Array, usable: Array, rng: np.random.Generator) -> Array:
    """Columns (SPOKE, count) of straight runs away from the gaps, from `usable` cells of every layer and zone."""
    band = np.flatnonzero((depth > 0) & (depth < EDGES[-1]) & usable)
    layer = layer_of(depth[band]) - 1
    inner = depth[band] < DEPTHS[layer] + INNER
    band, layer = band[inner], layer[inner]
    group = zones[band] * len(DEPTHS) + layer
    # Layers count for less the deeper they are: few rims reach them, and those are plain to see.
    wanted = np.minimum(MOST_SPOKES * np.minimum(2.5 / DEPTHS[layer], 1) / np.bincount(group)[group], 1)
    path = [band[rng.random(len(band)) < wanted * min(SPOKE_BUDGET / max(wanted.sum(), 1), 1)]]
    cells = np.arange(len(path[0]))
    near = terrain.near(path[0])
    # Ties are broken at random, or spokes would favour one axis.
    path.append(near[cells, (depth[near] + 1e-4 * rng.random(near.shape)).argmax(1)])
    heading = terrain.layout[path[1]] - terrain.layout[path[0]]
    while len(path) < SPOKE:
        near = terrain.near(path[-1])
        ahead = terrain.layout[path[-1]] + heading
        path.append(near[cells, np.sum((terrain.layout[near] - ahead[:, None]) ** 2, axis=2).argmin(1)])
    found = np.array(path)
    return found[:, (depth[found[1:]] > depth[found[0]] + 0.3).all(0) & (found[2:] != found[:-2]).all(0)]


def _ratio(above: Array, below: Array) -> Array:
    return above / np.where(below > 1e-20, below, np.inf)


def _of_others(values: Array, weights: Array) -> Array:
    """For each row of values (rows, ..., cells), the weighted mean of the controls, itself and row 0 left out."""
    weights = np.r_[np.zeros_like(weights[:1]), weights[1:]]
    weighted = values * weights
    return _ratio(weighted.sum(0) - weighted, weights.sum(0) - weights)


def _row_means(values: Array, seen: Array) -> Array:
    return _ratio(values.sum(1), seen.sum(1))[:, None]


def _expected(sizes: Array, seen: Array) -> Array:
    """The sizes (rows, cells) that other subjects lead each one to expect: its own scale times the cell's."""
    scale = _row_means(sizes, seen)
    return scale * _of_others(_ratio(sizes, scale), seen)


def _innovations(values: Array, seen: Array, deep: Array) -> Array:
    """What is left of each spoke's first cell (rows, cells), given the cohort's mean and the spoke's other cells.

    Each subject's prediction weights are fitted on its own `deep` spokes, as subjects differ in smoothness.
    """
    variances = _row_means(((values[:, -1] - _of_others(values[:, -1], seen)) * seen) ** 2, seen)
    deviations = (values - _of_others(values, _ratio(seen, variances)[:, None])) * seen[:, None]
    standard = (
        _ratio(deviations, _expected(abs(deviations[:, 1:]).mean(1), seen)[:, None]).compress(deep, 2).astype(float)
    )
    # No single spoke may set the weights.
    standard /= np.maximum(np.sqrt(np.mean(standard**2, axis=1, keepdims=True)) / 3, 1)
    gram = standard @ standard.transpose(0, 2, 1)
    ridge = (1e-6 * gram[:, 1:2, 1:2] + 1e-12) * np.eye(SPOKE - 1)
    weights = np.linalg.solve(gram[:, 1:, 1:] + ridge, gram[:, 1:, :1]).astype(values.dtype)
    return deviations[:, 0] - np.sum(weights * deviations[:, 1:], axis=1)


def _statistics(values: Array, seen: Array, depth: Array, zone: Array, zones: int) -> tuple[Array, Array, Array]:
    """The statistics (3, rows, zones, layers) of all rows, NaN where unknown; their spokes; and the shares."""
    group = zone * len(DEPTHS) + layer_of(depth) - 1
    member = sparse.csr_array(
        (np.ones(len(group), "f4"), (group, np.arange(len(group)))), (zones * len(DEPTHS), len(group))
    )

    def totals(cells: Array) -> Array:
        return (member @ cells.T).T.reshape(len(cells), zones, len(DEPTHS)).astype(float)

    ends = abs(values[:, 0]), abs(values[:, -1])
    scale = _row_means(ends[1], seen)
    first, last = (totals(np.minimum(_ratio(end, scale * _of_others(_ratio(end, scale), seen)), 10)) for end in ends)
    errors = _innovations(values, seen, depth >= min(SOUND_DEPTH, np.median(depth)))
    unit = _expected(abs(errors), seen)
    predicted, errors = _ratio(values[:, 0] - errors, unit), _ratio(errors, unit)
    predicted = np.sign(predicted) * np.sqrt(abs(predicted))  # so that a few large values do not decide
    counts, sizes = totals(seen), totals(abs(errors))
    # Each layer is compared with the next three, which are near enough to be the same part of the brain.
    deeper = np.tri(len(DEPTHS), k=-1) - np.tri(len(DEPTHS), k=-4)
    usual = _ratio(sizes @ deeper, counts @ deeper)
    with np.errstate(divide="ignore", invalid="ignore"):
        amplitude = totals(predicted**2)
        shortfall = -totals(errors * predicted) / np.sqrt(amplitude * counts)
        found = np.array(
            [np.log(first / last), shortfall / (usual * np.sqrt(np.pi / 2)), np.log(sizes / counts / usual)]
        )
    enough = (counts >= FEWEST_SPOKES) & (counts @ deeper >= FEWEST_SPOKES)
    return np.where(enough & np.isfinite(found).all(0), found, np.nan), counts, _ratio(usual * counts, amplitude)[0]


def weigh(subject: Array, panel: Array, depth: Array, zone: Array, zones: int) -> Evidence:
    """Evidence from a subject's spokes (SPOKE, count), which start at `depth` from its gaps, in `zone` (count,).

    `panel` (controls, SPOKE, count) holds other subjects' values, with NaN in and near their own gaps.
    """
    shape = 3, zones, len(DEPTHS)
    values = np.r_[subject[None], panel]
    seen = np.isfinite(values).all(1)
    use = seen[0] & (seen[1:].sum(0) >= FEWEST_CONTROLS)
    if use.sum() < 3 * FEWEST_SPOKES or not subject[:, use].any():
        return Evidence(np.zeros(shape), np.full(shape, np.inf), np.zeros(shape[1:]))
    values = np.where(seen[:, None], values, 0).compress(use, 2)  # unlike indexing, this keeps the layout
    values = (values / abs(values[0]).mean()).astype(np.float32)
    found, counts, shares = _statistics(values, seen.compress(use, 1).astype(np.float32), depth[use], zone[use], zones)
    valid = np.isfinite(found[0])
    found, controls = np.nan_to_num(found), valid[1:].sum(0)
    # A control that has only some of the spokes errs more, though less so than if spokes were independent.
    weights = np.sqrt(_ratio(counts[1:], counts[0])) * valid[1:]
    centre = _ratio(np.sum(weights * found[:, 1:], axis=1), weights.sum(0) + 1)
    variance = _ratio(np.sum(weights * (found[:, 1:] - centre[:, None]) ** 2, axis=1), controls - 1)
    known = valid[0] & (controls >= FEWEST_CONTROLS)
    return Evidence((found[:, 0] - centre) * known, np.where(known, np.sqrt(variance) + 1e-3, np.inf), shares)
