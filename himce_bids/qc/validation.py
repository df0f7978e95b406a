"""How the run's own imputations fare on observed cells that its rehearsals withheld."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..imputation.calibration.spread import group_means
from ..imputation.completion import Completion
from ..runtime.arrays import Array
from .scores import LEVELS, coverage, crps, pit


@dataclass(frozen=True)
class Validation:
    """One row per withheld cell, and the PIT of each mean over an ROI-sized part of a hole.

    `truth`, `mean`, `draw` and `fill` are in SDs of the voxel, from its observed mean; `fill` is the mean of
    the subjects that the rehearsal still saw.
    """

    cells: pd.DataFrame
    mean_pit: Array


def validate(completion: Completion) -> Validation | None:
    cells, cohort_draws, plan = completion.withheld, completion.cohort_draws, completion.plan
    if cells is None:
        return None
    draws, (truth, fill, centre, spread) = completion.cross_fitted(), np.empty((4, len(cells.truth)))
    key = plan.owner[cells.column] * len(plan.runs) + cells.run
    for batch in np.split(np.arange(len(key)), np.flatnonzero(np.diff(key)) + 1):
        core = plan.patches[plan.owner[cells.column[batch[0]]]].core
        given, seen = cohort_draws.values(core, 0), cohort_draws.values(core, cells.run[batch[0]])
        j = np.searchsorted(core, cells.column[batch])
        draws[:, batch] = cohort_draws.back(draws[:, batch], core, j, seen)
        truth[batch], fill[batch] = given[cells.subject[batch], j], np.nanmean(seen, axis=0)[j]
        centre[batch], spread[batch] = np.nanmean(given, axis=0)[j], np.nanstd(given, axis=0)[j]
    keep = spread > 1e-12 * abs(centre)
    if not keep.any():
        return None
    draws, truth, fill = ((values - centre)[..., keep] / spread[keep] for values in (draws, truth, fill))
    table = pd.DataFrame(
        {
            "subject": cells.subject[keep],
            "region": plan.regions[cells.column[keep]],
            "column": cells.column[keep],
            "depth": abs(cells.depth[keep]),
            "truth": truth,
            "mean": draws.mean(0),
            "draw": draws[0],
            "fill": fill,
            "pit": pit(draws, truth),
            "crps": crps(draws, truth),
        }
    )
    means = group_means(truth, completion.parcels[keep])
    return Validation(table, pit(group_means(draws, completion.parcels[keep]), means) if len(means) else means)


def summarise(cells: pd.DataFrame) -> dict[str, float]:
    """Error and coverage of some withheld cells. The standard error counts subjects, not cells."""
    pits = cells["pit"].to_numpy()
    covered, subject = abs(pits - 0.5) <= 0.45, cells["subject"].to_numpy()
    subjects = len(np.unique(subject))
    scatter = np.sum(np.bincount(subject, covered - covered.mean()) ** 2)
    error = np.sqrt(scatter * subjects / (subjects - 1)) / len(cells) if subjects > 1 else np.nan
    return {
        "withheld": len(cells),
        "borrowers": subjects,
        "rmse": float(np.sqrt(np.mean((cells["mean"] - cells["truth"]) ** 2))),
        "rmse_mean_fill": float(np.sqrt(np.mean((cells["fill"] - cells["truth"]) ** 2))),
        "crps": float(cells["crps"].mean()),
        **{f"cov{level}": coverage(pits, level / 100) for level in LEVELS},
        "cov90_se": float(np.maximum(error, np.sqrt(0.09 / len(cells)))),
    }
