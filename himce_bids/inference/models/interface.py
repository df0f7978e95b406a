"""What the group level asks of a model. A new model is one class, and the loop over imputations never changes."""

from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from ...runtime.arrays import Array
from ..null_maps import NullMaps, Reader
from ..rubin import Moments, Pooled, PooledTest, combine, combine_test
from ..thresholds import one_sided


class Estimates(NamedTuple):
    """One contrast in one completed dataset: `effects` (v, q), their `covariance` (v, q, q), and a typical row's
    residual `variance` (v,)."""

    effects: Array
    covariance: Array
    variance: Array


class Fit(Protocol):
    """One completed dataset, which is handed over row by row."""

    def add(self, row: Array) -> None: ...

    def estimates(self) -> list[Estimates]:
        """For each contrast."""


class GroupModel(Protocol):
    """A design and its contrasts at v locations. `dofs` holds each contrast's complete-data degrees of freedom.

    A fit keeps about `footprint` numbers per location.
    """

    dofs: list[float]
    footprint: float

    def start(self, imputation: int) -> Fit: ...

    def null_maps(self, means: Reader, contrast: int) -> NullMaps:
        """From the mean of the imputations."""


class Pooling:
    """One contrast over the imputations, in memory that does not grow with them."""

    def __init__(self, dof: float) -> None:
        self.dof, self._effects, self._within, self._variance = dof, Moments(), np.zeros(1), np.zeros(1)

    def add(self, estimates: Estimates) -> None:
        self._effects.add(estimates.effects)
        self._within, self._variance = self._within + estimates.covariance, self._variance + estimates.variance

    @property
    def variance(self) -> Array:
        return self._variance / self._effects.count

    def result(self, method: str, exact: Array, tail: int = 0) -> Pooled | PooledTest:
        """`exact` marks where nothing was imputed, so that rounding is not taken for disagreement."""
        m, effects = self._effects.count, self._effects.mean
        within, between = self._within / m, self._effects.covariance * ~exact[:, None, None]
        if effects.shape[1] > 1:
            return combine_test(effects, within, between, m, self.dof, method)
        pooled = combine(effects[:, 0], within[:, 0, 0], between[:, 0, 0], m, self.dof, method)
        return replace(pooled, p=one_sided(pooled.p, pooled.effect, tail))
