"""Which patches and rehearsals a pattern of gaps calls for."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..cohort.settings import Purpose, Settings
from ..inference.dependence import Dependence
from ..runtime.arrays import Array
from ..spaces.geometry import Geometry, distinct
from .holes import Holes, Rehearsal, borrow_holes
from .patches import PARCEL, PATCH_COLUMNS, Patch, pieces, plan_patches

# Calibration rescales draws around their mean, which needs this many even when fewer are kept.
CHAINS = 20
# A subject's scale is estimated on so many columns, with an error of a few percent even in smooth maps. Cohorts of
# thousands take fewer, down to a patch's, to keep within so many values.
SAMPLED_COLUMNS, SAMPLED_CELLS = 4000, 4_000_000
# Calibration's precision is set by the number of borrowed holes, not by their size. So where the rehearsals would
# withhold more cells than this, in the atlas or outside it, each takes only some of the parcels, but at least a tenth.
REHEARSED_CELLS, LEAST_REHEARSED = 20_000, 0.1


# The values in a block of edges, which bounds its memory.
EDGE_CELLS = 1_000_000


class Plan:
    """Everything that follows from the pattern of gaps, before any value is read.

    Run 0 is the cohort as it is; the others are rehearsals. `wanted` holds, per subject, the gaps that are
    to be imputed: all, by default. Draws are kept within `bounds` (2, p). With `across_regions`, the
    regions serve only for reporting. Columns with `ends` (2, p) are edges, which are imputed by nodes.
    No patch or halo leaves its one of a table's `blocks` (p,). Only a brain map, `is_map`, has a faint background.
    """

    def __init__(
        self,
        holes: Holes,
        X: Array,
        settings: Settings,
        regions: Array | None = None,
        wanted: Sequence[Array] | None = None,
        basis: Array | None = None,
        bounds: Array | None = None,
        across_regions: bool = False,
        dependence: Dependence | None = None,
        ends: Array | None = None,
        blocks: Array | None = None,
        is_map: bool = False,
    ) -> None:
        self.holes, self.X, self.settings, self.basis = holes, X, settings, basis
        self.geometry: Geometry = holes.geometry
        self.dependence, self.ends, self.is_map = dependence, ends, is_map
        self.blocks = blocks if blocks is not None and np.ptp(blocks) else None
        n, p = len(X), holes.p
        self.bounds = np.tile([[-np.inf], [np.inf]], p) if bounds is None else bounds
        self.regions = np.zeros(p, int) if regions is None else regions
        self.borders = np.full(p, self.regions[0]) if across_regions else self.regions
        self.wanted = holes.rows if wanted is None else wanted
        self.targets = np.zeros(p, bool)
        for hole in self.wanted:
            self.targets[hole] = True
        if ends is not None and self.targets.any():
            cores = np.array_split(np.arange(p), min(n * p // EDGE_CELLS + 1, p))
            self.patches = [Patch(index, core, core[:0]) for index, core in enumerate(cores)]
        elif settings.one_block and self.targets.any():
            self.patches = [Patch(0, np.flatnonzero(self.targets), np.flatnonzero(~self.targets))]
        else:
            self.patches = plan_patches(holes, self.targets, self.borders, self.blocks)
        self.owner = np.full(p, -1)
        for patch in self.patches:
            self.owner[patch.core] = patch.index
        self.rehearsals: list[Rehearsal] = []
        if self.patches and (settings.validate or settings.calibrated):
            subjects = dependence.groups[-1] if dependence and dependence.times is not None else None
            floor = max(X.shape[1] + 3, n // 4)
            self.rehearsals = borrow_holes(holes, self.wanted, floor, settings.random(Purpose.HOLDOUT), subjects)
        self.runs: list[Holes | Rehearsal] = [holes, *self.rehearsals]
        chains = max(settings.m, CHAINS) if settings.method.is_default else settings.m
        self.chains = [chains] + [CHAINS] * (len(self.runs) - 1)
        sampled = np.clip(SAMPLED_CELLS // n, PATCH_COLUMNS, SAMPLED_COLUMNS)
        self.sample = np.sort(np.random.default_rng(0).permutation(p)[:sampled])

    @cached_property
    def beside_sample(self) -> Array:
        """A column that touches each sampled one, in all directions alike."""
        near = self.geometry.near(self.sample)
        return near[np.arange(len(near)), np.arange(len(near)) % near.shape[1]]

    @cached_property
    def watched(self) -> Array:
        """Where convergence counts. A column's gaps that are there by design have only their prior, and mix slowly."""
        watched = self.targets.copy()
        for hole, wanted, rim in () if self.is_map else zip(self.holes.rows, self.wanted, self.holes.rims, strict=True):
            watched[distinct(hole, without=np.r_[wanted, rim])] = False
        return watched

    def pieces(self, regions: Array, extent: float) -> Array:
        """Number the imputed columns (p,) by their piece of a region."""
        piece, count, columns = np.zeros(self.holes.p, int), 0, np.flatnonzero(self.targets)
        for region in np.unique(regions[columns]):
            for part in pieces(columns[regions[columns] == region], self.geometry.layout, extent):
                piece[part], count = count, count + 1
        return piece

    @cached_property
    def parcels(self) -> Array:
        return self.pieces(self.borders, PARCEL)

    @cached_property
    def withheld(self) -> Array:
        """How many cells (patches, runs) each rehearsal would withhold in each patch."""
        counts = np.zeros((len(self.patches) + 1, len(self.runs)))
        for number, rehearsal in enumerate(self.rehearsals, 1):
            for columns in rehearsal.withheld():
                counts[:, number] += np.bincount(self.owner[columns] + 1, minlength=len(counts))
        return counts[1:]

    @cached_property
    def drawn(self) -> Array:
        """Whether each patch is drawn in each run (patches, runs). The runs take turns with the parcels."""
        drawn = np.ones(self.withheld.shape, bool)
        if self.ends is not None:
            return drawn
        middles = np.array([patch.core[len(patch.core) // 2] for patch in self.patches], int)
        for stratum in (self.regions[middles] > 0, self.regions[middles] == 0):
            share = max(REHEARSED_CELLS / max(self.withheld[stratum].sum(), 1), LEAST_REHEARSED)
            turn = np.unique(self.parcels[middles[stratum]], return_inverse=True)[1][:, None]
            phase = turn * (5**0.5 - 1) / 2 + np.arange(len(self.runs) - 1) / max(len(self.runs) - 1, 1)
            drawn[stratum, 1:] = phase % 1 < share
        drawn[:, 1:] &= self.withheld[:, 1:] > 0
        return drawn

    def needed(self) -> Array:
        """The only columns whose values are ever read."""
        sampled = [self.sample, self.beside_sample] if self.dependence else [self.sample]
        return distinct(np.concatenate([*sampled, *(patch.columns for patch in self.patches)]))
