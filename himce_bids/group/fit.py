"""Read the completed datasets one subject at a time, and pool their fits."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain, product
from pathlib import Path

import numpy as np

from ..inference.designs import Design
from ..inference.models.available_cases import AvailableCases
from ..inference.models.interface import GroupModel, Pooling
from ..inference.models.linear import LinearModel
from ..inference.models.mixed import MixedModel
from ..inference.rubin import Pooled, PooledTest, blanked
from ..runtime.arrays import Array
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


def _model(analysis: GroupAnalysis, marks: Sequence[Array], changing: Array, spill: Spill, threads: int) -> GroupModel:
    """`changing` marks where the effects differ between imputations, and gains where the variances do."""
    variances, subjects, size = analysis.sample.variances, list(analysis.matrix.index), len(changing)
    design, contrasts = analysis.matrix.to_numpy(), [contrast.matrix for contrast in analysis.contrasts]
    if not (variances and analysis.options.mixed_effects):
        return LinearModel(design, contrasts, size, marks)
    for terms in in_threads(variances.imputed, subjects, threads):
        changing[np.concatenate(terms)] = True

    def rows(number: int | None) -> Iterable[Array]:
        if number is None:
            return variances.mean_rows(subjects, threads)
        return (row for (row,) in variances.rows(range(number, number + 1), subjects, threads))

    return MixedModel(design, contrasts, size, marks, rows, np.flatnonzero(changing), spill, threads)


def fit(analysis: GroupAnalysis, scratch: Path | None, call: Invocation) -> GroupFit:
    sample, options, subjects = analysis.sample, analysis.options, list(analysis.matrix.index)
    design, contrasts = analysis.matrix.to_numpy(), [contrast.matrix for contrast in analysis.contrasts]
    size, threads, budget = len(sample.locations), cpu_count(call.resources), 2 * call.resources.share
    imputed = call.resources.spill(scratch).shelf(in_threads(sample.imputed, subjects, threads))
    # In a difference, only the first session's imputed values move: moving both would cancel.
    marks = Mapped(
        lambda i: imputed[i][0][: size * int(analysis.shifted[i])], range(len(subjects) * bool(options.shift))
    )
    available = AvailableCases(Design(design), Mapped(partial(reduce, np.union1d), imputed), size)
    share, spread = np.zeros((2, size))
    share[available.where] = 1 - available.counts / len(subjects)
    changing, regions = share > 0, len(sample.regions[0])
    model, roi_model = (
        _model(analysis, marks, changing, Spill(budget, scratch), threads),
        LinearModel(design, contrasts, regions),
    )
    models = model, roi_model, LinearModel(np.ones((len(subjects), 1)), [np.ones((1, 1))], regions)
    pools = [list(map(Pooling, own.dofs)) for own in (*models, *[model] * len(options.shift))]

    # A pass takes as many imputations as the budget has room for: their fits, and the rows being read.
    step = int(max(budget // (8 * (model.footprint + threads) * size), 1))
    with call.progress("Fitting imputations", sample.m) as advance:
        for first in range(0, sample.m, step):
            numbers = range(sample.m)[first : first + step]
            fits = [[own.start(number) for own in models] for number in numbers]
            for i, rows in enumerate(sample.rows(numbers, subjects, threads)):
                if not first:
                    available.add(i, rows[0])
                for row, (by_location, *by_region) in zip(rows, fits, strict=True):
                    by_location.add(row)
                    means = sample.roi_means(row)
                    for own in by_region:
                        own.add(means)
            spread[available.where] = available.spread
            for own_fits in fits:
                found = [own.estimates() for own in own_fits] + [
                    own_fits[0].estimates(by * spread) for by in options.shift
                ]
                for pooling, estimates in zip(chain(*pools), chain(*found), strict=True):
                    pooling.add(estimates)
                advance()

    exact = [~changing, *[sample.roi_means(share) == 0] * 2, *[~changing] * len(options.shift)]
    maps, rois, (roi_means,), *shifted = (
        [pooling.result(options.df_method, where) for pooling in own] for own, where in zip(pools, exact, strict=True)
    )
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
    shifts = dict(zip(options.shift, shifted, strict=True))
    return GroupFit(model, roi_model, maps, rois, roi_means, shifts, available, share, at_risk, unknown)
