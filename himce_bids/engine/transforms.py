"""Monotone transforms and bounds for skewed or bounded maps."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..runtime.arrays import Array
from ..runtime.errors import DataError, UsageError

TRANSFORMS = ("none", "log", "logit", "normal-scores", "fisher-z")
# Values on a bound are moved this share of the range inside it, where the logit is finite.
MARGIN = 1e-3


@dataclass(frozen=True)
class Support:
    """How values are mapped to the Gaussian working scale, and where draws may fall."""

    transform: str = "none"
    bounds: tuple[float, float] = (-np.inf, np.inf)
    donors: int = 0

    def __post_init__(self) -> None:
        if self.transform not in TRANSFORMS:
            raise UsageError(f"Unknown transform {self.transform!r}; choose from {', '.join(TRANSFORMS)}.")
        if len(self.bounds) != 2 or not self.bounds[0] < self.bounds[1]:
            raise UsageError("Bounds must be a lower limit followed by a larger upper limit.")
        if self.donors < 0:
            raise UsageError("The number of donors for predictive mean matching cannot be negative.")

    @property
    def limits(self) -> tuple[float, float]:
        """The bounds, with the transform's own where none were given."""
        low, high = self.bounds
        if self.transform == "fisher-z":
            return max(low, -1), min(high, 1)
        if self.transform in ("log", "logit") and np.isinf(low):
            low = 0.0
        return low, 1.0 if self.transform == "logit" and np.isinf(high) else high

    def check(self, values: Array, name: str) -> None:
        """Refuse observed values that the transform cannot take."""
        low, high = self.limits
        slack = MARGIN * (high - low)
        if self.transform == "log" and np.any(values <= low):
            raise DataError(
                f"{name} has values of {low:g} or less, which the log transform cannot take. "
                "Use normal-scores, or give a smaller lower bound."
            )
        if self.transform in ("logit", "fisher-z") and np.any((values < low - slack) | (values > high + slack)):
            raise DataError(
                f"{name} has values outside {low:g} to {high:g}, which the {self.transform} transform "
                "cannot take. Give the bounds of these values, or use normal-scores."
            )

    def forward(self, Y: Array) -> Array:
        """Y (n, p) on the working scale."""
        low, high = self.limits
        if self.transform == "fisher-z":
            return fisher_z(Y)
        if self.transform == "log":
            return np.log(Y - low)
        if self.transform == "logit":
            return special.logit(np.clip((Y - low) / (high - low), MARGIN, 1 - MARGIN))
        return self.forward_cells(Y, Y) if self.transform == "normal-scores" else Y

    def forward_cells(self, values: Array, Y: Array) -> Array:
        """Further values (n, p) on the working scale that the observed Y (n, p) defines."""
        if self.transform != "normal-scores":
            return self.forward(values)
        result = np.empty(values.shape)
        for j, column in enumerate(Y.T):
            result[:, j] = _extended(values[:, j], *_scores(column))
        return result

    def back(self, draws: Array, columns: Array, Y: Array) -> Array:
        """Draws (m, cells) of the given columns of Y, in Y's units and within the bounds."""
        low, high = self.limits
        if self.transform == "log":
            draws = low + np.exp(np.minimum(draws, 80))
        elif self.transform == "fisher-z":
            draws = np.tanh(draws)
        elif self.transform == "logit":
            draws = low + (high - low) * special.expit(draws)
        elif self.transform == "normal-scores":
            draws = draws.copy()
            for j in np.unique(columns):
                levels, scores = _scores(Y[:, j])
                draws[:, columns == j] = _extended(draws[:, columns == j], scores, levels)
        if self.donors:  # undo rounding, so that each draw is its donor's value exactly
            draws = draws.copy()
            for j in np.unique(columns):
                levels = _scores(Y[:, j])[0]
                nearest = np.searchsorted((levels[1:] + levels[:-1]) / 2, draws[:, columns == j])
                draws[:, columns == j] = levels[nearest]
        return np.clip(draws, low, high)


def fisher_z(correlations: Array) -> Array:
    return np.arctanh(np.clip(correlations, -1 + 1e-7, 1 - 1e-7, dtype=float))


def _scores(column: Array) -> tuple[Array, Array]:
    """A column's distinct observed values, and the normal scores of their mid-ranks."""
    levels, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    return levels, special.ndtri((np.cumsum(counts) - counts / 2) / counts.sum())


def _extended(x: Array, knots: Array, values: Array) -> Array:
    """Linear interpolation that goes on at the average slope, so that draws can pass the sample's range."""
    slope = (values[-1] - values[0]) / (knots[-1] - knots[0]) if len(knots) > 1 else 0.0
    return np.interp(x, knots, values) + slope * (x - np.clip(x, knots[0], knots[-1]))
