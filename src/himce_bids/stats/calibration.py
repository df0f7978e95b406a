"""How much wider or narrower draws must be, learned from withheld cells.

log(factor) = a curve in the depth of the hole + slopes on the cell's traits + a subject effect, fitted by
penalised quantile regression so that central 90% intervals hold their share of the withheld values. With
thin evidence the priors win and the factor stays near 1.

Errors in a hole also hang together more than the model expects, which matters to the mean of an ROI. So a
learned share of each cell's variance becomes a shift that all gaps of a subject have in common.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..engine.block import Array

LEVEL = 0.9
KNOTS = np.arange(4)  # the curve bends where log2(depth) passes each of these
# Prior SDs, on the log scale. The traits are those of `Cells`, and then roughness x depth.
OVERALL, PER_DOUBLING, SUBJECT = 0.3, 0.2, 0.1
TRAITS = (1.0, 0.3, 2.0, 1.0, 1.0)
# The bridge scales a subject by its fine-scale variance, but deep in a hole its total variance counts. That
# implies a slope of -1 on roughness x depth, where its prior is centred.
SMOOTHNESS = -1.0
# Density of log|z| at its 90% quantile, for Student-like z.
DENSITY = 0.3
# Heavy tails make intervals look too wide while the variance, which pooling uses, is not: so narrow little.
LIMITS = (0.95, 4.0)
GROUP_CELLS = 20
MOST_SHARED = 0.4


@dataclass(frozen=True)
class Cells:
    """What calibration needs to know of each cell. Every array ends in the cells' axis.

    `traits` (4, cells) are each near 0 for a typical cell: the subject's roughness, and the column's log SD,
    the weight of its tails, and the share of subjects that have it.
    """

    subject: Array
    depth: Array
    traits: Array
    draws: Array

    def features(self) -> Array:
        doublings = np.log2(np.maximum(self.depth, 1))
        ramps = np.clip(doublings[:, None] - KNOTS, 0, 1)
        columns = np.ones(len(doublings)), ramps, self.traits.T, self.traits[0] * np.minimum(doublings, 3) / 2
        return np.ascontiguousarray(np.column_stack(columns))


@dataclass(frozen=True)
class Calibration:
    """`shared` is the part of a cell's variance that is moved into one shift per subject and imputation."""

    coefficients: Array
    effects: Array
    shared: float = 0.0

    def factor(self, cells: Cells) -> Array:
        # Unlike a matrix product, this sum rounds alike wherever a cell stands in the array.
        logs = (cells.features() * self.coefficients).sum(1) + self.effects[cells.subject]
        return np.clip(np.exp(logs), *LIMITS)

    def apply(self, cells: Cells, shifts: Array) -> Array:
        """Calibrated draws (m, cells), with unchanged means. `shifts` comes from `subject_shifts`."""
        mean = cells.draws.mean(0)
        deviations = cells.draws - mean
        if self.shared:
            common = cells.draws.std(0, ddof=1) * shifts[:, cells.subject]
            deviations = np.sqrt(1 - self.shared) * deviations + np.sqrt(self.shared) * common
        return mean + self.factor(cells) * deviations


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
    """Add the least shared variance with which the means of groups of cells are covered too."""
    mean = cells.draws.mean(0)
    deviations = calibration.factor(cells) * (cells.draws - mean)
    error = group_means(truth - mean, group)
    if not len(error):
        return calibration
    own = group_means(deviations, group).var(0, ddof=1)
    common = group_means(deviations.std(0, ddof=1), group) ** 2
    shares = np.linspace(0, MOST_SHARED, 41)[:, None]
    covered = np.mean(error**2 <= _half_width(len(deviations)) ** 2 * ((1 - shares) * own + shares * common), 1)
    least = shares[np.argmax(covered >= min(LEVEL, covered.max())), 0]
    return replace(calibration, shared=float(least * len(error) / (len(error) + 20)))


def learn_calibration(cells: Cells, truth: Array, cluster: Array, n: int, aim: float = LEVEL) -> Calibration:
    """Fit on withheld cells. Cells of one `cluster` err together, which sets what each one is worth.

    `aim` is the share that 90% intervals should hold.
    """
    draws = cells.draws
    width = draws.std(0, ddof=1) * _half_width(len(draws))
    use = width > 1e-6 * abs(draws).max(0)
    if use.sum() < 5:
        return Calibration(np.zeros(1 + len(KNOTS) + len(TRAITS)), np.zeros(n))
    needed = np.log(np.maximum(abs(truth - draws.mean(0))[use] / width[use], 1e-6))
    F, subject = cells.features()[use], cells.subject[use]
    cluster = np.unique(cluster[use], return_inverse=True)[1]

    outside = needed > np.quantile(needed, LEVEL)
    sums = np.bincount(cluster, outside - outside.mean())
    variance = LEVEL * (1 - LEVEL)
    worth = DENSITY / variance / max(np.sum(sums**2) / (len(needed) * variance), 1)

    prior = np.r_[OVERALL, np.full(len(KNOTS), PER_DOUBLING), TRAITS] ** -2.0
    centre = SMOOTHNESS * np.eye(F.shape[1])[-1]
    coefficients, effects = centre, np.zeros(n)
    # Fisher scoring with the subject effects eliminated; the information matrix never changes.
    cross = worth * DENSITY * np.array([np.bincount(subject, column, n) for column in F.T])
    own = cross[0] + SUBJECT**-2
    solver = np.linalg.inv(worth * DENSITY * F.T @ F + np.diag(prior) - cross / own @ cross.T)
    for _ in range(40):
        pull = worth * (special.expit((needed - F @ coefficients - effects[subject]) / 0.03) - (1 - aim))
        by_subject = np.bincount(subject, pull, n) - effects / SUBJECT**2
        step = solver @ (F.T @ pull - prior * (coefficients - centre) - cross @ (by_subject / own))
        shift = (by_subject - step @ cross) / own
        largest = max(abs(step).max(), abs(shift).max())
        damping = min(0.7, 0.25 / max(largest, 1e-12))
        coefficients, effects = coefficients + damping * step, effects + damping * shift
        if largest < 2e-3:
            break
    return Calibration(coefficients, effects)
