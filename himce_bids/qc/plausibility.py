"""A check that needs no rehearsal: are the imputed values anywhere near what other subjects have there?"""

import numpy as np
import pandas as pd

from ..imputation.completion import Completion
from ..imputation.scales import FAINT, deviations
from ..runtime.arrays import Array


def _spread(residuals: Array) -> Array:
    return np.sqrt(np.nanmean(residuals**2, axis=0))


def distances(completion: Completion) -> pd.DataFrame:
    """For each subject's gaps in each ROI-sized piece, the `cells` and their mean `square` distance from the cohort.

    A cell's distance is that of its mean draw from the observed mean, in SDs of the column, over the same for the
    subject's observed cells. Sound imputations stay under 1 on average, since means vary less than data.
    `column` is one of the piece's columns.
    """
    cohort_draws, plan = completion.cohort_draws, completion.plan
    table = pd.DataFrame({"subject": [], "column": [], "cells": [], "square": []})
    if not cohort_draws.finished():
        return table
    scales = cohort_draws.scales[0]
    sample = deviations(cohort_draws.support.forward(cohort_draws.values(plan.sample, 0)), scales)
    # In the faint background of an unmasked map, a negligible difference would be many SDs.
    least = max(FAINT * np.quantile(_spread(sample), 0.9) * plan.is_map, np.finfo(np.float32).tiny)
    usual = np.nansum((sample / np.maximum(_spread(sample), least)) ** 2, axis=1)
    usual = np.maximum(usual / np.maximum(np.isfinite(sample).sum(1), 1), 1)
    piece, parts = plan.parcels, []
    for patch in cohort_draws.finished():
        Y = cohort_draws.support.forward(cohort_draws.values(patch.core, 0))
        residuals = deviations(Y, scales)
        centre, spread = np.nanmean(Y - residuals * scales[:, None], axis=0), np.maximum(_spread(residuals), least)
        i, j, means = completion.means(patch)
        # A column that never varies keeps its value, up to the rounding of single precision.
        squares = ((means - centre[j]) / np.maximum(scales[i] * spread[j], 1e-5 * abs(centre[j]))) ** 2 / usual[i]
        _, first, group = np.unique(piece[patch.core[j]] * len(scales) + i, return_index=True, return_inverse=True)
        parts.append((i[first], patch.core[j[first]], np.bincount(group), np.bincount(group, squares)))
    table = pd.DataFrame(dict(zip(table, map(np.concatenate, zip(*parts, strict=True)), strict=True)))
    sums = table.groupby(["subject", piece[table["column"]]]).agg({"column": "first", "cells": "sum", "square": "sum"})
    return sums.assign(square=sums["square"] / sums["cells"]).reset_index("subject").reset_index(drop=True)
