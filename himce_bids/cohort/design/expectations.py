"""Designs for subjects who lack a covariate.

A drawn covariate must depend on the data that it acts on, and no summary of a map carries a focal effect. So a
subject's row of the design is its expectation given the model's other variables, under coefficients that are drawn for
each imputation (regression calibration). That leaves every location's slopes unbiased. Such rows are noisier than the
others.
"""

from collections.abc import Callable, Collection, Sequence

import numpy as np
import pandas as pd

from ...engine.block import design
from ...engine.chained import ChainedEquations
from ...runtime.arrays import Array
from ...runtime.errors import HimceError
from ..settings import Purpose
from .kinds import Kind, Mixed, kind_of

# Stratified draws per gap. The mean of so many has under a hundredth of one's variance.
STRATA = 16
# Imputations that are drawn together.
BATCH = 20


def stand_ins(values: pd.Series) -> pd.Series:
    """Filled with evenly spaced observed values, so that the column keeps its levels, mean and spread."""
    seen, gaps = values.dropna().sort_values(), values.index[values.isna()]
    return values.fillna(
        seen.iloc[((np.arange(len(gaps)) + 0.5) * len(seen) / max(len(gaps), 1)).astype(int)].set_axis(gaps)
    )


def expected_designs(
    frame: pd.DataFrame,
    factors: Collection[str],
    known: Array,
    evaluate: Callable[[pd.DataFrame], Array],
    groups: Sequence[Array],
    m: int,
    seed: int,
) -> Array:
    """(m, n, k), where `evaluate` makes the design of complete variables. The `known` columns involve no gap."""
    kinds = {
        name: Kind.CATEGORICAL if name in factors or values.dtype.kind != "f" else kind_of(values) or Kind.CONTINUOUS
        for name, values in frame.items()
    }
    mixed, n, found = Mixed(frame, kinds, kinds, groups), len(frame), []
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0, Purpose.COVARIATES)))
    for first in range(0, m, BATCH):
        chains = ChainedEquations(mixed.variables, design(known, n), np.empty((min(BATCH, m - first), n, 0)), rng)
        total = np.zeros(1)
        for stratum in range(STRATA):
            chains.step((stratum, STRATA))
            drawn = pd.DataFrame({name: values.ravel() for name, values in mixed.values(chains, rounded=False).items()})
            try:
                total = total + evaluate(drawn)
            except HimceError:  # a spline or a logarithm is undefined beyond the observed range
                total = total + evaluate(
                    drawn.assign(
                        **{
                            name: drawn[name].clip(own.min(), own.max())
                            for name, own in frame.select_dtypes("number").items()
                        }
                    )
                )
        found.append(total.reshape(len(chains.data), n, -1) / STRATA)
    return np.concatenate(found)
