"""Draw a table's covariates, codes, counts and skewed columns in their own kind, given its completed values."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from ..cohort.cohort import Cohort
from ..cohort.design.expectations import BATCH
from ..cohort.design.kinds import Kind, Mixed
from ..cohort.measure import ArrayMeasure
from ..cohort.settings import Purpose
from ..engine.chained import ChainedEquations
from ..runtime.arrays import Array
from .absent_rows import COMPONENTS
from .completion import Piece

# Time grows with the cube of the predictors, so runs of successive columns are averaged down to so many.
MOST_PREDICTORS = 150


def _predictors(completed: Iterator[Array]) -> Iterator[Array]:
    """Standardised, with their leading components, so that a wide link needs as few slopes as a focal one."""
    for number, Y in enumerate(completed):
        if not number:
            use = np.ptp(Y, axis=0) > 0
            centre, spread = Y[:, use].mean(0), Y[:, use].std(0)
        Y = (Y[:, use] - centre) / spread
        if Y.shape[1] > MOST_PREDICTORS:
            Y = np.transpose([run.mean(1) for run in np.array_split(Y, MOST_PREDICTORS, axis=1)])
        if not number:
            _, strengths, directions = np.linalg.svd(Y, full_matrices=False)
            count = min(COMPONENTS, Y.shape[1] // 4, np.count_nonzero(strengths > 1e-6))
            weights = directions[:count].T / strengths[:count] * np.sqrt(len(Y))
        yield np.c_[Y, Y @ weights]


def draw_in_kind(
    frame: pd.DataFrame,
    kinds: Mapping[Any, Kind],
    chosen: Collection[Any],
    cohorts: Sequence[Cohort[ArrayMeasure]],
    draws: Sequence[Piece],
) -> dict[Any, Array]:
    """The incomplete columns (m, n) among those with `kinds`, given the cohorts' other columns with their `draws`."""
    if not (wanted := [name for name in kinds if frame[name].isna().any()]):
        return {}
    first, found = cohorts[0], []

    def completed(number: int) -> Array:
        parts = []
        for cohort, (i, j, values) in zip(cohorts, draws, strict=True):
            Y = cohort.measure.Y.copy()
            Y[i, j] = values[number]
            parts.append(Y[:, np.isfinite(Y).all(0) & ~pd.Index(cohort.measure.headers).isin(kinds)])
        return np.hstack(parts)

    mixed = Mixed(frame, kinds, chosen, list(first.dependence.groups) if first.dependence else [])
    predictors, rng = _predictors(map(completed, range(first.settings.m))), first.settings.random(Purpose.KINDS)
    while batch := list(islice(predictors, BATCH)):
        found.append(mixed.values(ChainedEquations(mixed.variables, np.ones((len(frame), 1)), np.array(batch), rng)))
    drawn, headers = (
        {name: np.concatenate([own[name] for own in found]) for name in wanted},
        list(first.measure.headers),
    )
    for name, values in drawn.items():
        if values.dtype.kind == "f":
            limits = (
                first.settings.support.bounds if name in headers else (-np.inf if frame[name].min() < 0 else 0, np.inf)
            )
            values[:] = np.where(frame[name].isna(), np.clip(values, *limits), values)
        if name in headers:
            values[:, first.measure.left[:, headers.index(name)]] = np.nan
    return drawn
