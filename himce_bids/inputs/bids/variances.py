"""The variance maps that belong to a series of effects."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...imputation.coupling import Coupling
from ...runtime.errors import DataError, some
from .cohort import Cohort, CohortSeries
from .names import File
from .series import Series

# Three slopes need few locations.
SAMPLE = 2000


def variance_series(series: Series, files: Mapping[str, Sequence[File]]) -> Series:
    maps = {}
    for subject, effect in series.maps.items():
        wanted = effect.identity | {"stat": "variance"}
        fitting = [file for file in files[subject] if file.identity == wanted and file.kind == effect.kind]
        if fitting and effect.entities.get("stat") == "effect":
            maps[subject] = fitting[0]
    if lacking := [subject for subject in series.maps if subject not in maps]:
        raise DataError(
            f"--variances needs a stat-variance map beside each stat-effect map, but {series.maps[lacking[0]].path} "
            f"has none (subjects {some(lacking)}). Add them, choose other maps with --select, or drop --variances."
        )
    entities, name = series.entities | {"stat": "variance"}, series.name.replace("_measure-effect", "")
    return replace(series, entities=entities, maps=maps, name=f"{name}_measure-variance", effect=series.name)


def learn_coupling(effects: Cohort, effect: CohortSeries, variances: Cohort, variance: CohortSeries) -> Coupling:
    """One pass over a series' effect maps and variance maps, which lie on one space."""
    sample = np.random.default_rng(0).permutation(variance.locations)[:SAMPLE]
    sums, (Y, V) = np.zeros((2, effects.space.size)), np.full((2, len(variances.subjects), len(sample)), np.nan)
    for i, subject in enumerate(variances.subjects):
        if subject in effect.scans:
            values = np.where(effect.seen(subject), effect.read(subject, effects.space).values.astype(float), np.nan)
            sums += np.nan_to_num([values, values**2])
            Y[i] = values[sample]
            V[i] = np.where(variance.seen(subject), variance.read(subject, variances.space).values, np.nan)[sample]
    centre, square = sums / np.maximum(effect.observed, 1)
    return Coupling.learn(centre, np.sqrt(np.maximum(square - centre**2, 0)), sample, Y, V)
