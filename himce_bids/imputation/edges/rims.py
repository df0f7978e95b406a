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
from ..patches import pieces
from .dropouts import Dropouts
from .evidence import DEPTHS, EDGES, FARTHEST, LEVEL, LOSS, ROUGHNESS, SOUND_DEPTH, SPOKE, layer_of, spokes, weigh
from .shrinkage import chance_above

# A zone holds about one susceptibility hole: this many mm across, within these numbers of steps.
ZONE_MM, ZONE_STEPS = 64, (16, 40)
# The background of an unmasked map has under this share of the 90th percentile of amplitudes; 98% of cortex has more.
BACKGROUND = 0.15
# Controls per subject. With 24, their mean adds 4% to the variance of a comparison.
PANEL = 24
# The least effects that spoil a rim's first layer, and any further one. In holes cut from real maps, a loss of
# 0.7 lowered 90% coverage by 16 points. Ignoring part of a rim can be worse than trusting all of it, so a further
# layer needs less.
FIRST = {LEVEL: 0.25, LOSS: 0.25, ROUGHNESS: 0.25}
FURTHER = {LEVEL: 0.15, LOSS: 0.15, ROUGHNESS: 0.15}
# Under a half: a missed rim makes intervals too narrow, whereas a false alarm only makes them wider.
SURE = 0.35
# Smoothing that takes a fifth of a layer's signal takes a twentieth of that from the next, which is too little to
# see and, in a positive map, enough to bias the whole hole.
TAIL = 20
# Dividing by less than this would magnify the error of the estimate more than it removes bias.
LEAST_SIGNAL = 0.5
# A dilution that makes a rim this much rougher plainly lowers its amplitude. In simulations, asking for that cut the
# noisy rims that were taken for diluted from 13 to 2%.
VERY_ROUGH = 2
# Stands for no loss where losses are interpolated on the log scale.
LEAST_LOSS = 0.0005
# What trilinear interpolation, or smoothing by two voxels, takes from the voxels that touch a gap.
USUAL_LOSS = 0.2
# A value that has lost more than this is not read at all. One that is read may err by this multiple of its loss.
MOST_READ_LOSS, LOSS_MARGIN = 0.1, 2.0
# A layer's noise is measured against the next layers, which are noisy too, and its worst cells have more. In real maps,
# a margin of 1.5 covered 0.87, and margins from 2.2 to 3.2 covered 0.90. No spoiled cell counts as free of noise.
NOISE_MARGIN, LEAST_NOISE = 2.5, 0.3
# Where this share of a zone's rims is diluted, the other subjects' first layers there are read with doubt too. They may
# have lost as much as their amplitude's standard error, up to the usual loss: unseen, and enough to bias a large hole.
# Interpolation in a map whose mean is zero shows in only a third to three quarters of the rims that it has diluted.
DILUTED_ZONE, FEWEST_DILUTED = 0.25, 2
# The priors gain nothing from more subjects than this, and their memory grows with them.
JUDGED_TOGETHER = 1000
# Depths are ranked in classes that tell a voxel's face, edge and corner neighbours apart.
CLASSES_PER_STEP = 2.5
# A rim without evidence of its own is presumed to be spoiled if its subject's or the cohort's others are.
DILUTED, NOISY, PRESUMED = "diluted", "noisy", "presumed"

# Calls a function on each item, perhaps in threads, and yields the results in order.
InOrder = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]


def _between_layers(depths: Array, values: Array, least: float) -> Array:
    """Spoiling fades geometrically from one layer to the next."""
    return np.exp(np.interp(depths, DEPTHS, np.log(np.maximum(values, least))))


@dataclass(frozen=True)
class Rim:
    """One subject's spoiled cells, ascending, and their depths in steps from its gaps.

    `aside` marks the cells that are treated as missing; the others are needed at their location, and serve as
    predictors after a correction. `share` is the part of the subject's first layer that is spoiled.

    `signal` and `noise` (layers,) compare each layer with sound tissue: the share of the amplitude that is left,
    and the ratio of prediction errors. They are NaN where too few other subjects could be compared. `losses`
    (layers,) is the share of the signal that is expected to be lost. `suspects` are cells beside its other gaps that
    look sound, but are set aside because the cohort's pipeline dilutes; they may have the `unseen_loss`.
    """

    cells: Array
    depths: Array
    aside: Array
    share: float
    kind: str
    signal: Array
    noise: Array
    losses: Array
    suspects: Array
    unseen_loss: float = 0.0

    def select(self, wanted: Array, numbers: Array) -> "Rim":
        """The cells in a mask of columns, under the `numbers` that columns have elsewhere."""
        keep, numbers = wanted[self.cells], numbers.astype(np.int32, copy=False)
        cells, suspects = numbers[self.cells[keep]], numbers[self.suspects[wanted[self.suspects]]]
        return replace(self, cells=cells, depths=self.depths[keep], aside=self.aside[keep], suspects=suspects)

    @property
    def hidden(self) -> Array:
        """The cells that count as missing while imputing."""
        return distinct(np.r_[self.cells[self.aside], self.suspects])

    @property
    def reach(self) -> int:
        """The number of layers that hold nine in ten of the spoiled cells."""
        return int(np.quantile(layer_of(self.depths), 0.9, method="higher")) if len(self.depths) else 0

    def lost(self) -> Array:
        """The share of each cell's signal that is lost."""
        return np.where(self.depths > 0, _between_layers(self.depths, self.losses, LEAST_LOSS), 1 - LEAST_SIGNAL)

    def doubts(self) -> Doubts:
        """How wrong the cells that are set aside may be, once corrected. The worst are left out, and not read."""
        # A layer without evidence is taken to be as noisy as the one before it.
        known = np.maximum.accumulate(np.isfinite(self.noise) * np.arange(len(DEPTHS)))
        noise = NOISE_MARGIN * np.sqrt(np.maximum(self.noise[known] ** 2 - 1, 0))
        lost, noise = self.lost(), _between_layers(self.depths, noise, LEAST_NOISE)
        read = self.aside & (lost < MOST_READ_LOSS) & np.isfinite(noise)
        spoiled = Doubts(self.cells[read], (LOSS_MARGIN * lost[read]).astype("f4"), noise[read].astype("f4"))
        unit = np.ones(len(self.suspects), "f4")
        return Doubts.joined([spoiled, Doubts(self.suspects, self.unseen_loss * unit, LEAST_NOISE * unit)])

    def correction(self) -> Array:
        """What each cell is divided by, if it must serve as a predictor after all."""
        return np.maximum(1 + LEAST_LOSS - self.lost(), LEAST_SIGNAL)


_NO_CELLS = np.empty(0, np.int32), np.empty(0, "f4"), np.empty(0, bool)
_UNKNOWN = np.full(len(DEPTHS), np.nan)
UNEXAMINED = Rim(*_NO_CELLS, 0.0, PRESUMED, _UNKNOWN, _UNKNOWN, np.zeros(len(DEPTHS)), _NO_CELLS[0])


@dataclass(frozen=True)
class _Units:
    """The zones in which subjects have a rim, with the evidence (3, units, layers) for each."""

    subject: Array
    zone: Array
    statistics: Array
    errors: Array


def _reaches(units: _Units) -> Array:
    """How many layers are spoiled in each unit. A layer is judged only among units whose last one was spoiled."""
    reach, going, carried = np.zeros(len(units.zone), int), np.arange(len(units.zone)), np.False_

    def exceeds(statistic: int, layer: int, threshold: float) -> Array:
        estimates = units.statistics[statistic, going, layer] * (-1 if statistic == LEVEL else 1)
        errors = units.errors[statistic, going, layer]
        chance = chance_above(threshold, estimates, errors, units.subject[going], units.zone[going])
        return chance > np.where(np.isfinite(errors), SURE, 0.5)

    for layer in range(len(DEPTHS)):
        if not len(going):
            break
        found = {key: exceeds(key, layer, least) for key, least in (FURTHER if layer else FIRST).items()}
        # Amplitudes vary much by nature. A low one counts only beside a loss, or in a taper so steep that prediction
        # follows it.
        steep = units.statistics[LEVEL, going, max(layer - 1, 0)] < np.log(LEAST_SIGNAL)
        found[LEVEL] &= steep | (units.statistics[LOSS, going, layer] > units.errors[LOSS, going, layer])
        spoiled = np.any(list(found.values()), axis=0) | carried
        carried = (exceeds(LOSS, layer, TAIL * FURTHER[LOSS]) & (units.statistics[LEVEL, going, layer] <= 0))[spoiled]
        going = going[spoiled]
        reach[going] += 1
    return reach


def _losses(signal: Array, error: Array, reach: int) -> Array:
    """Each layer's measured loss, shrunk towards a usual one: in a map whose mean is zero, it is hard to measure.

    The usual loss fades from the first layer's to a TAIL-th of it in the last. Its prior SD is as large as itself.
    """
    losses, fading = np.zeros(len(DEPTHS)), TAIL ** (-1 / max(reach - 1, 1))
    for layer in range(min(reach + 1, len(DEPTHS))):
        usual = losses[layer - 1] * fading if layer else USUAL_LOSS
        weight = usual**2 / (usual**2 + (error[layer] * signal[layer]) ** 2) if np.isfinite(signal[layer]) else 0
        measured = np.clip(np.nan_to_num(1 - signal[layer]), usual / 2, losses[layer - 1] if layer else 1)
        losses[layer] = usual + weight * (measured - usual)
    return losses


def _profile(statistics: Array, errors: Array, reach: int) -> tuple[str, Array, Array, Array]:
    """A rim's kind, signal, noise and losses, from the precision-weighted evidence (3, units, layers) of its zones."""
    weights = errors**-2.0
    with np.errstate(divide="ignore", invalid="ignore"):
        means, level_error = (statistics * weights).sum(1) / weights.sum(1), weights[LEVEL].sum(0) ** -0.5
    logs = means[LEVEL]
    # Each level is relative to the cell at the end of its spoke, which may be diluted itself.
    for layer in reversed(range(reach)):
        outer = np.searchsorted(DEPTHS, DEPTHS[layer] + SPOKE - 1)
        logs[layer] += min(np.nan_to_num(logs[outer]), 0) if outer < reach else 0
    signal, noise, loss = np.exp(logs), np.exp(means[ROUGHNESS]), means[LOSS, 0]
    # Uneven dilution is rough too, and noise in a predictor looks like a loss; the amplitude tells them apart.
    fainter = logs[0] < (level_error[0] if noise[0] < VERY_ROUGH else 0)
    faded = signal[0] < LEAST_SIGNAL or (loss > (noise[0] - 1) / 2 and fainter)
    diluted = faded or means[ROUGHNESS, 0] < FIRST[ROUGHNESS]
    kind = PRESUMED if np.isnan(loss) else DILUTED if diluted else NOISY
    return kind, signal, noise, _losses(signal, level_error, reach) if diluted else np.zeros(len(DEPTHS))


class RimSearch:
    """`seen(i)` gives subject i's mask (p,) on the terrain, and `read(i)` its values (p,)."""

    def __init__(
        self,
        terrain: Terrain,
        n: int,
        seen: Callable[[int], Array],
        read: Callable[[int], Array],
        each: InOrder = map,
        spill: Spill = IN_MEMORY,
    ) -> None:
        self.terrain, self.n, self.seen, self.read, self.each, self.spill = terrain, n, seen, read, each, spill
        self.gaps = np.array([np.count_nonzero(~seen(i)) for i in range(n)])
        panel = each(lambda i: np.where(seen(i), read(i), np.nan), np.argsort(self.gaps, kind="stable")[:PANEL])
        dropouts = Dropouts(np.array(list(panel)), terrain)
        self.dropped: Sequence[Array] = [_NO_CELLS[0]] * n
        if (dropouts.least > 0).any():  # they count as gaps here, and are spoiled at depth 0
            self.dropped = spill.shelf(
                each(lambda i: np.flatnonzero(dropouts.of(read(i), seen(i))).astype(np.int32), range(n))
            )
            self.gaps += list(map(len, self.dropped))
        self.zones = np.zeros(len(terrain.layout), np.int32)
        extent = float(np.clip(ZONE_MM / terrain.step, *ZONE_STEPS))
        for number, piece in enumerate(pieces(np.arange(len(self.zones)), terrain.layout, extent)):
            self.zones[piece] = number
        self.members = np.argsort(self.gaps, kind="stable")[:PANEL]
        if self.gaps.any():
            self.zones = np.unique(2 * self.zones + self._background(), return_inverse=True)[1].astype(np.int32)
        self.count = self.zones.max() + 1

    def _background(self) -> Array:
        """Where the cohort's values are faint. Wide tapers there say nothing of a hole in the brain beside them."""
        totals, counts = np.zeros((2, len(self.zones)))
        for i, sizes in zip(self.members, self.each(lambda i: abs(self.read(i)), self.members), strict=True):
            seen = self.seen(i)
            if sizes[seen].any():
                totals[seen] += sizes[seen] / sizes[seen].mean()
                counts += seen
        amplitude = totals / np.maximum(counts, 1)
        return amplitude < BACKGROUND * np.quantile(amplitude, 0.9)

    def _depth(self, i: int, layers: int | None = None) -> Array:
        """Steps from a subject's gaps, perhaps only as far as it takes to tell some layers from the rest."""
        if not self.gaps[i]:
            return np.full(len(self.zones), FARTHEST, np.float32)
        gaps = ~self.seen(i)
        gaps[self.dropped[i]] = True
        return self.terrain.steps_from(gaps, FARTHEST if layers is None else int(EDGES[layers]) + 1)

    def _gather(self, reach: Array) -> _Units:
        """The evidence, with controls that lie beyond their own rims, as far as `reach` (n, zones) knows them."""

        def control(i: int) -> Array:
            sound = (
                self._depth(i, max(reach[i].max(), int(SOUND_DEPTH)))
                > np.maximum(EDGES[reach[i]], SOUND_DEPTH)[self.zones]
            )
            return np.where(sound, self.read(i), np.nan)

        panel = np.array(list(self.each(control, self.members)))

        def examine(i: int) -> tuple[Array, ...]:
            depth = self._depth(i)
            path = spokes(self.terrain, depth, self.zones, np.random.default_rng(i))
            others = panel.take(path, axis=1).compress(self.members != i, 0)
            found = weigh(self.read(i)[path], others, depth[path[0]], self.zones[path[0]], self.count)
            zones = np.unique(self.zones[(depth > 0) & (depth < EDGES[1])])
            return np.full(len(zones), i), zones, found.statistics[:, zones], found.errors[:, zones]

        subject, zone, statistics, errors = zip(*self.each(examine, np.flatnonzero(self.gaps)), strict=True)
        return _Units(np.concatenate(subject), np.concatenate(zone), np.hstack(statistics), np.hstack(errors))

    def _judge(self, units: _Units) -> Array:
        reach = np.zeros((self.n, self.count), int)
        subjects = np.unique(units.subject)
        for group in np.array_split(subjects, len(subjects) // JUDGED_TOGETHER + 1):
            some = np.isin(units.subject, group)
            part = _Units(units.subject[some], units.zone[some], units.statistics[:, some], units.errors[:, some])
            reach[part.subject, part.zone] = _reaches(part)
        return reach

    def run(self) -> Sequence[Rim]:
        if not self.gaps.any():
            return [UNEXAMINED] * self.n
        units = self._gather(np.zeros((self.n, self.count), int))
        reach = self._judge(units)
        if np.count_nonzero(reach[self.members] > SOUND_DEPTH) > 0.1 * np.count_nonzero(reach[self.members]):
            # Wide rims had spoiled the controls too. Look again without them, wherever enough controls are left.
            again = self._gather(reach)
            better = again.errors < units.errors
            statistics = np.where(better, again.statistics, units.statistics)
            units = _Units(units.subject, units.zone, statistics, np.minimum(again.errors, units.errors))
            reach = self._judge(units)

        def rim(i: int) -> Rim:
            zones = np.arange(*np.searchsorted(units.subject, [i, i + 1]))
            cells, depths, share = np.empty(0, np.int32), np.empty(0, "f4"), 0.0
            if reach[i].any():
                zones, depth = zones[reach[i, units.zone[zones]] > 0], self._depth(i, reach[i].max())
                cells = np.flatnonzero((depth > 0) & (depth <= EDGES[reach[i]][self.zones])).astype(np.int32)
                depths = depth[cells]
                share = np.count_nonzero(depths <= EDGES[1]) / np.count_nonzero((depth > 0) & (depth <= EDGES[1]))
            order = np.argsort(cells := np.r_[cells, self.dropped[i]])
            cells, depths = cells[order], np.r_[depths, np.zeros(len(self.dropped[i]), "f4")][order]
            profile = _profile(units.statistics[:, zones], units.errors[:, zones], reach[i].max())
            return Rim(cells, depths, np.ones(len(cells), bool), share, *profile, cells[:0])

        def with_suspects(i: int) -> Rim:
            depth = self._depth(i, 1)
            beside = (depth > 0) & (depth <= EDGES[1]) & (doubted & (reach[i] == 0))[self.zones]
            errors = np.minimum(units.errors[LEVEL, slice(*np.searchsorted(units.subject, [i, i + 1])), 0], USUAL_LOSS)
            unseen = float(np.median(errors)) if len(errors) else 0.0
            return replace(rims[i], suspects=np.flatnonzero(beside).astype(np.int32), unseen_loss=unseen)

        rims = self.spill.shelf(self.each(rim, range(self.n)))
        diluted = np.array([found.kind == DILUTED for found in rims])[:, None] & (reach > 0)
        # A steep taper never goes unseen, so it casts no doubt on other subjects' rims.
        diluted[units.subject, units.zone] &= units.statistics[LEVEL, :, 0] > np.log(LEAST_SIGNAL)
        doubted = diluted.sum(0) >= np.maximum(
            DILUTED_ZONE * np.bincount(units.zone, minlength=self.count), FEWEST_DILUTED
        )
        return self.spill.shelf(self.each(with_suspects, range(self.n))) if doubted.any() else rims


def set_aside(rims: Sequence[Rim], observed: Array, floor: int) -> Iterator[Rim]:
    """The rims with those cells set aside that can be done without.

    A column that `observed` (p,) subjects have keeps `floor` of them: its cells farthest from their gaps. Mere
    suspects are kept first. The cohort's cells are counted by class of depth, so they are never all held at once.
    """
    left = np.maximum(observed.astype(int) - floor, 0)
    for rim in rims:
        left[np.r_[rim.cells, rim.suspects]] -= 1
    # Only the columns with more such cells than they can spare need counts.
    scarce, classes = np.flatnonzero(left < 0), int(CLASSES_PER_STEP * EDGES[-1]) + 2
    number = np.cumsum(left < 0) - 1

    def ranked(rim: Rim) -> tuple[Array, tuple[Array, Array]]:
        cells = np.r_[rim.cells, rim.suspects]
        ranks = np.r_[(CLASSES_PER_STEP * rim.depths).astype(int), np.full(len(rim.suspects), classes - 1)]
        short = left[cells] < 0
        return short, (number[cells[short]], ranks[short])

    counts = np.zeros((len(scarce), classes), np.int32)
    for rim in rims:
        counts[ranked(rim)[1]] += 1
    room = (observed[scarce, None] - floor - counts.cumsum(1) + counts).astype(np.int32)
    for rim in rims:
        short, places = ranked(rim)
        aside = ~short
        aside[short] = room[places] > 0
        room[places] -= 1
        yield replace(rim, aside=aside[: len(rim.cells)], suspects=rim.suspects[aside[len(rim.cells) :]])
