"""How much wider or narrower draws must be, learned from held-out cells.

log(factor) is a curve in the depth of the hole, plus a slope on how far the prediction departs from the cohort's fit.
It is fitted by penalised quantile regression, so that central 90% intervals cover their share of the held-out values.
With thin evidence the prior wins and the factor stays near 1.

Errors in a hole also hang together more than the model expects, which matters to the mean of an ROI. So a
learned share of each cell's variance becomes a random effect that all gaps of a subject have in common.

The real gaps belong to other subjects than the held-out ones, and too narrow is the worse fault. So both aim above 90%,
by the standard error that the differences between subjects, or between ROIs, give to the coverage.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from ...runtime.arrays import Array
from .reliance import KNOTS, PRIOR_SD, learn_falls, ramps, reliance

LEVEL = 0.9
# Heavy tails make intervals look too wide while the variance, which pooling uses, is not: so narrow little.
FACTOR_LIMITS = (0.95, 4.0)
# A mean over fewer cells is hardly an ROI mean.
GROUP_CELLS = 20
# A cap, so that most of the variance keeps the spatial pattern that the model gave it.
MOST_SHARED = 0.4


@dataclass(frozen=True)
class Cells:
    """What calibration needs to know of each cell. Every array ends in the cells' axis.

    `fit` is what the covariates alone predict. `depth` is negative in a wholly absent row, whose draws lean on no
    neighbour and stay as they are.
    """

    subject: Array
    depth: Array
    draws: Array
    fit: Array

    @cached_property
    def spread(self) -> Array:
        return self.draws.std(0, ddof=1)

    @cached_property
    def departure(self) -> Array:
        """Of the mean draw from the fit, in SDs of the draws."""
        return (self.draws.mean(0) - self.fit) / np.where(self.spread > 0, self.spread, np.inf)

    def features(self) -> Array:
        columns = np.ones(len(self.depth)), ramps(self.depth), np.log1p(self.departure**2) / 2
        return np.ascontiguousarray(np.column_stack(columns))


@dataclass(frozen=True)
class Calibration:
    """`shared` is the part of a cell's variance that is moved into one effect per subject and imputation.

    `falls` is the argument of `reliance`.
    """

    coefficients: Array
    falls: Array
    shared: float = 0.0

    def mean(self, cells: Cells) -> Array:
        return (
            cells.draws.mean(0) - (1 - reliance(self.falls, cells.depth)) * cells.departure.clip(-1, 1) * cells.spread
        )

    def factor(self, cells: Cells) -> Array:
        # Unlike a matrix product, this sum rounds alike wherever a cell stands in the array.
        logs = (cells.features() * self.coefficients).sum(1)
        return np.clip(np.exp(logs), *FACTOR_LIMITS)

    def apply(self, cells: Cells, shifts: Array) -> Array:
        """Calibrated draws (m, cells). `shifts` comes from `subject_shifts`."""
        deviations = cells.draws - cells.draws.mean(0)
        if self.shared:
            common = cells.spread * shifts[:, cells.subject]
            deviations = np.sqrt(1 - self.shared) * deviations + np.sqrt(self.shared) * common
        return np.where(cells.depth > 0, self.mean(cells) + self.factor(cells) * deviations, cells.draws)


def subject_shifts(m: int, n: int, rng: np.random.Generator) -> Array:
    """Normal numbers (m, n) with mean 0 and SD 1 for each subject."""
    shifts = rng.standard_normal((m, n))
    return (shifts - shifts.mean(0)) / shifts.std(0, ddof=1)


def _half_width(m: int) -> float:
    """Half the central interval for a new value, in SDs of m normal draws."""
    return float(special.stdtrit(m - 1, (1 + LEVEL) / 2) * np.sqrt(1 + 1 / m))


def _aim(share: float) -> float:
    """The upper end of Wilson's interval of one standard error, for LEVEL among values that each weigh `share`."""
    return float((LEVEL + share / 2 + np.sqrt(share * LEVEL * (1 - LEVEL) + share**2 / 4)) / (1 + share))


def group_means(values: Array, group: Array) -> Array:
    """Means (..., groups) of values (..., cells) over the groups that have at least GROUP_CELLS cells."""
    _, index, sizes = np.unique(group, return_inverse=True, return_counts=True)
    sums = np.array([np.bincount(index, row) for row in np.atleast_2d(values)])
    return (sums / sizes)[:, sizes >= GROUP_CELLS].reshape(*values.shape[:-1], (sizes >= GROUP_CELLS).sum())


def learn_shared(calibration: Calibration, cells: Cells, truth: Array, group: Array) -> Calibration:
    """Add the least shared variance that covers the means of groups of cells too, shrunk where groups are few."""
    error = group_means(truth - calibration.mean(cells), group)
    if not len(error):
        return calibration
    deviations = calibration.factor(cells) * (cells.draws - cells.draws.mean(0))
    independent = group_means(deviations, group).var(0, ddof=1)
    common = group_means(deviations.std(0, ddof=1), group) ** 2
    shares = np.linspace(0, MOST_SHARED, 41)[:, None]
    covered = np.mean(
        error**2 <= _half_width(len(deviations)) ** 2 * (independent + shares * (common - independent)), 1
    )
    least = shares[np.argmax(covered >= min(_aim(1 / len(error)), covered.max())), 0]
    return replace(calibration, shared=float(least * len(error) / (len(error) + 20)))


def learn_calibration(cells: Cells, truth: Array) -> Calibration:
    """Fit on held-out cells. Those of one subject err together, which sets what each one is worth."""
    mean, spread = cells.draws.mean(0), cells.spread
    use, coefficients = spread > 1e-6 * abs(mean), np.zeros(2 + len(KNOTS))
    if use.sum() < len(coefficients):
        return Calibration(coefficients, np.zeros(len(KNOTS)))
    depth, subject = cells.depth[use], cells.subject[use]
    departure, error = cells.departure[use], (truth - mean)[use] / spread[use]
    falls = learn_falls(departure, error, depth, subject)
    error += (1 - reliance(falls, depth)) * departure.clip(-1, 1)
    needed = np.log(np.maximum(abs(error) / _half_width(len(cells.draws)), 1e-6))

    outside, variance = needed > np.quantile(needed, LEVEL), LEVEL * (1 - LEVEL)
    inflation = max(np.sum(np.bincount(subject, outside - outside.mean()) ** 2) / (len(needed) * variance), 1)
    edge = special.ndtri((1 + LEVEL) / 2)
    density = edge * np.sqrt(2 / np.pi) * np.exp(-(edge**2) / 2)  # of log|z| at its quantile
    F, worth, aim = (
        cells.features()[use],
        density / variance / inflation,
        _aim((inflation - 1) / len(depth)),
    )
    # Fisher scoring of a slightly smoothed check loss; the information matrix never changes.
    solver = np.linalg.inv(worth * density * F.T @ F + np.eye(F.shape[1]) / PRIOR_SD**2)
    for _ in range(40):
        pull = worth * (special.expit((needed - F @ coefficients) / 0.03) - (1 - aim))
        step = solver @ (F.T @ pull - coefficients / PRIOR_SD**2)
        coefficients = coefficients + step * min(0.7, PRIOR_SD / (largest := abs(step).max() + 1e-12))
        if largest < 2e-3:
            break
    return Calibration(coefficients, falls)
