"""How much wider or narrower draws must be, learned from withheld cells.

log(factor) = a curve in the depth of the hole + slopes on the cell's traits + a subject effect, fitted by
penalised quantile regression so that central 90% intervals hold their share of the withheld values. With
thin evidence the priors win and the factor stays near 1.

Errors in a hole also hang together more than the model expects, which matters to the mean of an ROI. So a
learned share of each cell's variance becomes a shift that all gaps of a subject have in common. And errors have
heavier tails than the draws, so the draws are stretched at the ends and drawn in at the middle.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ...runtime.arrays import Array
from .reliance import KNOTS, learn_falls, ramps, reliance

LEVEL = 0.9
# Prior SDs, on the log scale. The traits are those of `Cells`, and then roughness x depth.
# They are weak: each lets its term change the width by tens of percent over the range that it has in real maps.
OVERALL_SD, PER_DOUBLING_SD, SUBJECT_SD = 0.3, 0.2, 0.1
TRAIT_SDS = (1.0, 0.3, 2.0, 1.0, 1.0)
# The bridge scales a subject by its fine-scale variance, but deep in a hole its total variance counts. That
# implies a slope of -1 on roughness x depth, where its prior is centred.
SMOOTHNESS_SLOPE = -1.0
# Density of log|z| at its 90% quantile, for Student-like z.
DENSITY = 0.3
# Heavy tails make intervals look too wide while the variance, which pooling uses, is not: so narrow little.
FACTOR_LIMITS = (0.95, 4.0)
# A mean over fewer cells is hardly an ROI mean.
GROUP_CELLS = 20
# A cap, so that most of the variance keeps the spatial pattern that the model gave it.
MOST_SHARED = 0.4
# A map has few ROI-sized holes, so the coverage of their means strays about three times as far as that of its cells.
SHARED_AIM = 0.93
# Candidate shapes for `stretch_tails`. Real maps have needed 0.3 to 0.7.
TAILS = np.linspace(0, 1, 6)
# Enough to measure a 50% coverage to 0.005.
TAIL_CELLS = 10_000


@dataclass(frozen=True)
class Cells:
    """What calibration needs to know of each cell. Every array ends in the cells' axis.

    `traits` (4, cells) are each near 0 for a typical cell: the subject's roughness, and the column's log SD,
    the weight of its tails, and the share of subjects that have it. `fit` is what the covariates alone predict.
    `depth` is negative in a wholly absent row, whose draws lean on no neighbour and stay as they are.
    """

    subject: Array
    depth: Array
    traits: Array
    draws: Array
    fit: Array

    @property
    def clearness(self) -> Array:
        """1 in a column of typical spread or more, and near 0 in the faint background of an unmasked map."""
        return np.exp(2 * np.minimum(self.traits[1], 0))

    def depth_curves(self) -> Array:
        """The basis of `reliance`: the background has its own curve, or it would set that of the cortex."""
        curves, clear = ramps(self.depth), self.clearness[:, None]
        return np.ascontiguousarray(np.c_[curves * clear, curves * (1 - clear)])

    def features(self) -> Array:
        doublings = np.log2(np.maximum(self.depth, 1))
        smooth_and_deep = self.traits[0] * np.minimum(doublings, 3) / 2
        columns = np.ones(len(doublings)), ramps(self.depth), self.traits.T, smooth_and_deep
        return np.ascontiguousarray(np.column_stack(columns))


@dataclass(frozen=True)
class Calibration:
    """`shared` is the part of a cell's variance that is moved into one shift per subject and imputation.

    `falls` is the argument of `reliance`, and `tails` that of `stretch_tails`.
    """

    coefficients: Array
    effects: Array
    falls: Array
    shared: float = 0.0
    tails: float = 0.0

    def mean(self, cells: Cells) -> Array:
        return cells.fit + reliance(self.falls, cells.depth_curves()) * (cells.draws.mean(0) - cells.fit)

    def factor(self, cells: Cells) -> Array:
        # Unlike a matrix product, this sum rounds alike wherever a cell stands in the array.
        logs = (cells.features() * self.coefficients).sum(1) + self.effects[cells.subject]
        return np.clip(np.exp(logs), *FACTOR_LIMITS)

    def apply(self, cells: Cells, shifts: Array) -> Array:
        """Calibrated draws (m, cells). `shifts` comes from `subject_shifts`."""
        deviations = cells.draws - cells.draws.mean(0)
        if self.shared:
            common = cells.draws.std(0, ddof=1) * shifts[:, cells.subject]
            deviations = np.sqrt(1 - self.shared) * deviations + np.sqrt(self.shared) * common
        return np.where(
            cells.depth > 0, self.mean(cells) + self.factor(cells) * stretch_tails(deviations, self.tails), cells.draws
        )


def stretch_tails(deviations: Array, shape: float) -> Array:
    """Johnson's sinh(shape z) of each cell's centred draws (m, cells), with the same mean and 90% interval."""
    if not shape:
        return deviations
    spread, edge = deviations.std(0, ddof=1), special.ndtri((1 + LEVEL) / 2)
    stretched = np.sinh(shape * deviations / np.where(spread > 0, spread, 1)) * (edge / np.sinh(shape * edge) * spread)
    return stretched - stretched.mean(0)


def subject_shifts(m: int, n: int, rng: np.random.Generator) -> Array:
    """Normal numbers (m, n) with mean 0 and SD 1 for each subject."""
    shifts = rng.standard_normal((m, n))
    return (shifts - shifts.mean(0)) / shifts.std(0, ddof=1)


def _half_width(m: int) -> float:
    """Half the central interval for a new value, in SDs of m normal draws."""
    return float(special.stdtrit(m - 1, (1 + LEVEL) / 2) * np.sqrt(1 + 1 / m))


def group_means(values: Array, group: Array) -> Array:
    """Means (..., groups) of values (..., cells) over the groups that have at least GROUP_CELLS cells."""
    _, index, sizes = np.unique(group, return_inverse=True, return_counts=True)
    sums = np.array([np.bincount(index, row) for row in np.atleast_2d(values)])
    return (sums / sizes)[:, sizes >= GROUP_CELLS].reshape(*values.shape[:-1], (sizes >= GROUP_CELLS).sum())


def learn_shared(calibration: Calibration, cells: Cells, truth: Array, group: Array) -> Calibration:
    """Add the least shared variance that covers the means of groups of cells too. Background hardly counts."""
    deviations = calibration.factor(cells) * (cells.draws - cells.draws.mean(0))
    error = group_means(truth - calibration.mean(cells), group)
    if not len(error):
        return calibration
    independent = group_means(deviations, group).var(0, ddof=1)
    common = group_means(deviations.std(0, ddof=1), group) ** 2
    shares = np.linspace(0, MOST_SHARED, 41)[:, None]
    inside = error**2 <= _half_width(len(deviations)) ** 2 * ((1 - shares) * independent + shares * common)
    covered = np.average(inside, axis=1, weights=group_means(cells.clearness, group))
    least = shares[np.argmax(covered >= min(SHARED_AIM, covered.max())), 0]
    return replace(calibration, shared=float(least * len(error) / (len(error) + 20)))


def learn_tails(calibration: Calibration, cells: Cells, truth: Array, aim: float = 0.5) -> Calibration:
    """Add the least weight of tails with which 50% intervals hold no more than `aim` of the values."""
    some = slice(None, None, len(truth) // TAIL_CELLS + 1)
    deviations = (calibration.factor(cells) * (cells.draws - cells.draws.mean(0)))[:, some]
    error, m = (truth - calibration.mean(cells))[some], len(deviations)
    # The chance that a randomised rank lies in the middle half.
    middle = np.clip((m + 1) / 4 + 0.5 - abs(np.arange(m + 1) - m / 2), 0, 1)
    ranks = [(stretch_tails(deviations, shape) < error).sum(0) for shape in TAILS]
    held = np.average(middle[ranks], axis=1, weights=cells.clearness[some])
    return replace(calibration, tails=float(np.interp(-aim, -np.minimum.accumulate(held), TAILS)))


def learn_calibration(cells: Cells, truth: Array, cluster: Array, n: int, aim: float = LEVEL) -> Calibration:
    """Fit on withheld cells. Cells of one `cluster` err together, which sets what each one is worth.

    `aim` is the share that 90% intervals should hold.
    """
    draws = cells.draws
    width = draws.std(0, ddof=1) * _half_width(len(draws))
    use = width > 1e-6 * abs(draws).max(0)
    if use.sum() < 5:
        return Calibration(np.zeros(1 + len(KNOTS) + len(TRAIT_SDS)), np.zeros(n), np.zeros(2 * len(KNOTS)))
    F, subject, curves = cells.features()[use], cells.subject[use], cells.depth_curves()[use]
    cluster = np.unique(cluster[use], return_inverse=True)[1]
    mean, spread = draws.mean(0)[use], draws.std(0, ddof=1)[use]
    departure, error = (mean - cells.fit[use]) / spread, (truth[use] - mean) / spread
    falls = learn_falls(departure, error, curves, cluster)
    error += (1 - reliance(falls, curves)) * departure
    needed = np.log(np.maximum(abs(error) / _half_width(len(draws)), 1e-6))

    outside = needed > np.quantile(needed, LEVEL)
    sums = np.bincount(cluster, outside - outside.mean())
    variance = LEVEL * (1 - LEVEL)
    worth = DENSITY / variance / max(np.sum(sums**2) / (len(needed) * variance), 1)

    prior = np.r_[OVERALL_SD, np.full(len(KNOTS), PER_DOUBLING_SD), TRAIT_SDS] ** -2.0
    centre = SMOOTHNESS_SLOPE * np.eye(F.shape[1])[-1]
    coefficients, effects = centre, np.zeros(n)
    # Fisher scoring with the subject effects eliminated; the information matrix never changes.
    cross = worth * DENSITY * np.array([np.bincount(subject, column, n) for column in F.T])
    information = cross[0] + SUBJECT_SD**-2
    solver = np.linalg.inv(worth * DENSITY * F.T @ F + np.diag(prior) - cross / information @ cross.T)
    for _ in range(40):
        pull = worth * (special.expit((needed - F @ coefficients - effects[subject]) / 0.03) - (1 - aim))
        by_subject = np.bincount(subject, pull, n) - effects / SUBJECT_SD**2
        step = solver @ (F.T @ pull - prior * (coefficients - centre) - cross @ (by_subject / information))
        shift = (by_subject - step @ cross) / information
        largest = max(abs(step).max(), abs(shift).max())
        damping = min(0.7, 0.25 / max(largest, 1e-12))
        coefficients, effects = coefficients + damping * step, effects + damping * shift
        if largest < 2e-3:
            break
    return Calibration(coefficients, effects, falls)
