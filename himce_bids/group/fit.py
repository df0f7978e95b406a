"""Read the completed datasets one subject at a time, and pool their fits."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain, product
from pathlib import Path

import numpy as np

from ..cohort.design.contrasts import check_rank
from ..inference.dependence import MOST_COLUMNS, Dependence
from ..inference.designs import Design
from ..inference.models.available_cases import AvailableCases
from ..inference.models.interface import GroupModel, Pooling
from ..inference.models.linear import LinearModel
from ..inference.models.mixed import MixedModel
from ..inference.models.sandwich import SandwichModel, check_units
from ..inference.rubin import Pooled, PooledTest, blanked
from ..runtime.arrays import Array
from ..runtime.errors import DataError
from ..runtime.options import Invocation
from ..runtime.parallel import cpu_count
from ..runtime.spill import Mapped, Spill
from ..runtime.threads import in_threads
from .analysis import GroupAnalysis
from .sensitivity import RimBias


@dataclass
class GroupFit:
    """Per contrast, the results at each location, at each ROI, and at each location under every shift.

    The variance of an ROI's mean is unknown, so ROIs are never weighted. `at_risk` is where kept rims can bias a test.
    At the `unknown` locations no test is made, as it would rest on imputed values alone.
    """

    model: GroupModel
    roi_model: GroupModel
    maps: list[Pooled | PooledTest]
    rois: list[Pooled | PooledTest]
    roi_means: Pooled | PooledTest
    shifts: dict[float, list[Pooled | PooledTest]]
    available: AvailableCases
    imputed_share: Array
    at_risk: list[Array]
    unknown: list[Array]
    dependence: Dependence | None
    complete_cases: list[Pooled | PooledTest]


def _sums(analysis: GroupAnalysis, dependence: Dependence | None, size: int, mean: bool = False) -> GroupModel:
    """For the analysis's own design, or for the plain `mean`."""
    design, contrasts = analysis.matrix.to_numpy(), [contrast.matrix for contrast in analysis.contrasts]
    if mean:
        design, contrasts = np.ones((len(design), 1)), [np.ones((1, 1))]
    return (
        SandwichModel(design, contrasts, size, dependence, None if mean else analysis.designs)
        if dependence
        else LinearModel(design, contrasts, size)
    )


def _complete_cases(analysis: GroupAnalysis, dependence: Dependence | None, size: int) -> list[GroupModel]:
    """For comparison, the model of the rows that lack no covariate, if some do and the rest can carry it."""
    rows, contrasts = ~analysis.lacking.any(axis=1).to_numpy(), {own.name: own.matrix for own in analysis.contrasts}
    if dependence and not rows.all():
        with suppress(DataError):
            check_rank(analysis.matrix[rows])
            check_units(design := analysis.matrix.to_numpy()[rows], contrasts, dependence.among(rows), "")
            return [SandwichModel(design, list(contrasts.values()), size, dependence.among(rows))]
    return []


def _mixed(analysis: GroupAnalysis, changing: Array, spill: Spill, threads: int) -> GroupModel:
    """`changing` marks where the effects differ between imputations, and gains where the variances do."""
    variances, subjects = analysis.sample.variances, list(analysis.matrix.index)
    assert variances is not None
    for terms in in_threads(variances.imputed, subjects, threads):
        changing[np.concatenate(terms)] = True

    def rows(number: int | None) -> Iterable[Array]:
        if number is None:
            return variances.mean_rows(subjects, threads)
        return (row for (row,) in variances.rows(range(number, number + 1), subjects, threads))

    design, contrasts = analysis.matrix.to_numpy(), [contrast.matrix for contrast in analysis.contrasts]
    return MixedModel(design, contrasts, len(changing), rows, np.flatnonzero(changing), spill, threads)


def _survey(
    analysis: GroupAnalysis, available: AvailableCases, dependence: Dependence | None, threads: int
) -> Dependence | None:
    """A first pass, for the observed values' SD and the working correlation. `available` gets its rows."""
    sample, some = analysis.sample, []
    for i, (row,) in enumerate(sample.rows(range(1), list(analysis.matrix.index), threads)):
        available.add(i, row)
        some.append(row[:: len(row) // MOST_COLUMNS + 1].astype(float))
    return dependence and dependence.fitted(available.design.residuals(np.array(some)))


def fit(analysis: GroupAnalysis, scratch: Path | None, call: Invocation) -> GroupFit:
    sample, options, subjects = analysis.sample, analysis.options, list(analysis.matrix.index)
    design, contrasts = analysis.matrix.to_numpy(), [contrast.matrix for contrast in analysis.contrasts]
    size, threads, budget = len(sample.locations), cpu_count(call.resources), 2 * call.resources.share
    imputed = call.resources.spill(scratch).shelf(in_threads(sample.imputed, subjects, threads))
    available = AvailableCases(Design(design), Mapped(partial(reduce, np.union1d), imputed), size)
    share, spread = np.zeros((2, size))
    share[available.where] = 1 - available.counts / len(subjects)
    changing, regions = share > 0, len(sample.regions[0])
    dependence = None if analysis.groups is None else Dependence(analysis.groups.to_numpy(int).T)
    if surveyed := bool(options.shift or (dependence and dependence.units.count < len(subjects))):
        dependence = _survey(analysis, available, dependence, threads)
        spread[available.where] = available.spread
    model = (
        _mixed(analysis, changing, Spill(budget, scratch), threads)
        if options.mixed_effects
        else _sums(analysis, dependence, size)
    )
    roi_model, shifts = _sums(analysis, dependence, regions), options.shift
    dropping, is_complete = _complete_cases(analysis, dependence, size), ~analysis.lacking.any(axis=1).to_numpy()
    models = model, roi_model, _sums(analysis, dependence, regions, mean=True), *[model] * len(shifts), *dropping
    pools = [list(map(Pooling, own.dofs)) for own in models]
    # A pass takes as many imputations as the budget has room for: their fits, and the rows being read.
    step = int(max(budget // (8 * (model.footprint * (len(models) - 2) + threads) * size), 1))
    with call.progress("Fitting imputations", sample.m) as advance:
        for first in range(0, sample.m, step):
            numbers = range(sample.m)[first : first + step]
            fits = [[own.start(number) for own in models] for number in numbers]
            for i, rows in enumerate(sample.rows(numbers, subjects, threads)):
                if not (first or surveyed):
                    available.add(i, rows[0])
                moved = np.zeros(size if shifts else 0)
                if shifts and analysis.shifted[i]:  # in a difference, only in the first session: both would cancel
                    moved[imputed[i][0]] = spread[imputed[i][0]]
                for row, own_fits in zip(rows, fits, strict=True):
                    means = sample.roi_means(row)
                    given = row, means, means, *(row + by * moved for by in shifts), *[row] * int(is_complete[i])
                    for own, values in zip(own_fits, given, strict=False):
                        own.add(values)
            for own_fits in fits:
                found = [own.estimates() for own in own_fits]
                for pooling, estimates in zip(chain(*pools), chain(*found), strict=True):
                    pooling.add(estimates)
                advance()

    fixed, whole = analysis.designs is None, sample.roi_means(share) == 0
    exact = [~changing & fixed, whole & fixed, whole, *[~changing & fixed] * len(shifts), *[~changing] * len(dropping)]
    maps, rois, (roi_means,), *shifted = (
        [pooling.result(options.df_method, where, tail) for pooling, tail in zip(own, analysis.tails, strict=False)]
        for own, where in zip(pools, exact, strict=True)
    )
    complete_cases = shifted.pop() if dropping else []
    unknown = [available.unknown(contrast) for contrast in contrasts]
    for at, where in enumerate(unknown):
        rois[at] = blanked(rois[at], sample.roi_means(np.bincount(where, minlength=size)) > 0.5)
        for results in (maps, *shifted):
            results[at] = blanked(results[at], where)
    biases = [RimBias(available.design, contrast, size) for contrast in contrasts]
    for i, rims in enumerate(in_threads(sample.kept_rims, subjects, threads)):
        for rim, bias in product(rims, biases):
            bias.add(i, *rim)
    at_risk = [bias.at_risk(pooling.variance) for bias, pooling in zip(biases, pools[0], strict=True)]
    tested = maps, rois, roi_means, dict(zip(shifts, shifted, strict=True))
    return GroupFit(model, roi_model, *tested, available, share, at_risk, unknown, dependence, complete_cases)
