"""Correlation kernels that the inverse-Wishart prior is centred on.

A kernel is evaluated once per distinct distance, of which a grid has few, and then spread over the
matrix by an index.
"""

from typing import Protocol

import numpy as np
from scipy.spatial.distance import pdist, squareform

from ...runtime.arrays import Array


class Factor(Protocol):
    index: Array
    lags: Array
    step: float
    bounds: list[tuple[float, float]]

    def table(self, theta: Array) -> Array:
        """Kernel values (..., lags), one per value of `index`, for parameters (count, ...)."""

    def start(self, variogram: Array, pairs: Array) -> Array:
        """First guess from half mean squared differences (p, p) and the counts behind them."""


def _distinct_lags(lags: Array) -> tuple[Array, Array]:
    """The distinct lags, from 0, and each one's place among them. A grid's have whole squares, and need no sort."""
    squares = (lags**2).round()
    if not len(lags) or squares.max() > len(lags) or abs(lags**2 - squares).max() > 1e-6:
        distinct, index = np.unique(np.r_[0, lags.round(9)], return_inverse=True)
        return distinct, index[1:]
    present = np.bincount(whole := squares.astype(int)) > 0
    present[0] = True
    return np.sqrt(np.flatnonzero(present)), (present.cumsum() - 1)[whole]


class Spatial:
    """exp(-(d/r)^a) + w / (1 + (d/R)^2) + g [d = 0], scaled to 1 at d = 0.

    The parameters are log r, a, log w, log R and log g. Distances are counted in steps between
    neighbouring columns, so that the unit of the coordinates does not matter.
    """

    def __init__(self, coords: Array, step: float | None = None) -> None:
        distances = pdist(coords)
        if step is None:
            nearest = squareform(np.where(distances > 0, distances, np.inf))
            np.fill_diagonal(nearest, np.inf)
            step = float(np.median(nearest.min(1))) if distances.any() else 1.0
        self.step = step
        self.lags, index = _distinct_lags(distances / step)
        self.index = squareform(index)
        self.bounds = [(-1.5, 5.0), (0.4, 2.0), (-7.0, 3.0), (0.5, 6.0), (-9.0, 4.0)]

    def table(self, theta: Array) -> Array:
        theta = theta[..., None]
        reach, far_weight, far_reach, nugget = np.exp(theta[[0, 2, 3, 4]])
        near = np.exp(-np.minimum((self.lags / reach) ** theta[1], 60))
        far = far_weight / (1 + (self.lags / far_reach) ** 2)
        return (near + far + nugget * (self.lags == 0)) / (1 + far_weight + nugget)

    def start(self, variogram: Array, pairs: Array) -> Array:
        lags = self.lags[self.index]
        points = []
        for low, high in ((0.5, 1.2), (1.7, 2.4)):
            weight = pairs * ((lags > low) & (lags < high))
            if weight.sum():
                gap = np.clip(np.average(variogram, weights=weight), 1e-3, 0.95)
                points.append((np.log(np.average(lags, weights=weight)), np.log(-np.log1p(-gap))))
        power, reach = 1.0, 0.0
        if len(points) == 2:
            power = np.clip((points[1][1] - points[0][1]) / (points[1][0] - points[0][0]), 0.8, 1.95)
        if points:
            reach = np.clip(points[0][0] - points[0][1] / power, -1, 4)
        nugget = points[0][1] - 3.5 if points else -2.0
        return np.array([reach, power, -1.5, max(reach + 1, 1), nugget])


class Exchangeable:
    """HIMA's target: one correlation between all places, tanh-scaled to the range their count allows."""

    def __init__(self, labels: Array, count: float | None = None) -> None:
        self.index = (labels[:, None] != labels).astype(int)
        self.step = count or float(len(np.unique(labels)))
        self.lags = np.array([0, np.inf])
        self.lowest = -1 / max(self.step - 1, 1)
        self.bounds = [(-2.5, 4.0)]

    def table(self, theta: Array) -> Array:
        return np.where(self.lags == 0, 1, self.lowest + (1 - self.lowest) * (1 + np.tanh(theta[0, ..., None])) / 2)

    def start(self, variogram: Array, pairs: Array) -> Array:
        weight = pairs * self.index
        mean = 1 - np.average(variogram, weights=weight) if weight.sum() else 0.0
        return np.arctanh(np.clip([2 * (mean - self.lowest) / (1 - self.lowest) - 1], -0.9, 0.99))


class Kernel:
    """The elementwise product of one factor per axis: a Kronecker product on a full space-time grid."""

    # Keeps the matrix invertible when two columns share every coordinate.
    JITTER = 1e-6

    def __init__(self, axes: tuple[Array, ...], steps: tuple[float, ...] = ()) -> None:
        self.factors: list[Factor] = [
            (Exchangeable if axis.ndim == 1 else Spatial)(axis, steps[a] if steps else None)
            for a, axis in enumerate(axes)
        ]
        self.axes = axes
        self.steps = tuple(factor.step for factor in self.factors)
        self.bounds = [bound for factor in self.factors for bound in factor.bounds]
        self._cuts = np.cumsum([len(factor.bounds) for factor in self.factors])[:-1]

    def on(self, axes: tuple[Array, ...]) -> "Kernel":
        """The same kernel for other columns."""
        same = all(np.array_equal(a, b) for a, b in zip(axes, self.axes, strict=True))
        return self if same else Kernel(axes, self.steps)

    def _parts(self, theta: Array) -> list[Array]:
        thetas = np.split(theta, self._cuts)
        return [f.table(parameters).take(f.index) for f, parameters in zip(self.factors, thetas, strict=True)]

    def matrix(self, theta: Array) -> Array:
        matrix, *others = self._parts(theta)
        for part in others:
            matrix *= part
        matrix.flat[:: len(matrix) + 1] += self.JITTER
        return matrix

    def gradient(self, theta: Array, slope: Array) -> Array:
        """Chain rule from a slope (p, p) with respect to the matrix to one with respect to theta."""
        parts = self._parts(theta) if len(self.factors) > 1 else []
        gradient = []
        for a, (factor, parameters) in enumerate(zip(self.factors, np.split(theta, self._cuts), strict=True)):
            weight = slope
            for part in parts[:a] + parts[a + 1 :]:
                weight = weight * part
            tables = factor.table(parameters[:, None] + 1e-7 * np.eye(len(parameters), len(parameters) + 1))
            totals = np.bincount(factor.index.ravel(), weight.ravel(), len(factor.lags))
            gradient.append((tables[:-1] - tables[-1]) @ totals / 1e-7)
        return np.concatenate(gradient)

    def start(self, residuals: Array) -> Array:
        """Moment estimates from standardised residuals (n, p) with NaN in the gaps."""
        seen = (~np.isnan(residuals)).astype(float)
        values = np.nan_to_num(residuals)
        pairs, squares = seen.T @ seen, (values**2).T @ seen
        variogram = (squares + squares.T - 2 * values.T @ values) / np.maximum(squares + squares.T, 1e-12)
        starts = []
        for factor in self.factors:
            alone = pairs
            for other in self.factors:
                if other is not factor:
                    alone = alone * (other.index == 0)
            starts.append(factor.start(variogram, alone))
        return np.clip(np.concatenate(starts), *np.array(self.bounds).T)
