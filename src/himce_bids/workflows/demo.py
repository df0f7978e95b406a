"""`himce demo`: simulate a cohort, run both levels, and score the result against the withheld truth."""

from pathlib import Path

import nibabel as nib
import numpy as np

from ..dataset.output import imputation_folders
from ..dataset.simulation import MAP_NAME, simulate_cohort, write_cohort
from ..errors import CannotCreate
from ..report.page import Outcome
from ..stats.scores import score
from . import group, participant
from .options import Imputing, Inputs, Progress, Resources, Testing

MODEL = "age + group"
MARK = ".himce-demo"


def run(out: Path, seed: int, resources: Resources, progress: Progress) -> Outcome:
    data, results, options = out / "input", out / "output", Imputing(random_seed=seed, model=MODEL)
    if (data.exists() or results.exists()) and not (out / MARK).exists():
        raise CannotCreate(f"{out} already has an input or output folder that is not the demo's. Choose another.")
    out.mkdir(parents=True, exist_ok=True)
    (out / MARK).touch()
    with progress("Simulating a cohort", 0):
        cohort = simulate_cohort(np.random.default_rng(seed))
        write_cohort(data, cohort)
    imputed = participant.run(Inputs(data), results, options, resources, overwrite=True, progress=progress)
    pooled = group.run(Inputs(data), results, Testing(MODEL), resources, overwrite=True, progress=progress)

    draws = np.array(
        [
            np.concatenate(
                [
                    nib.load(folder / MAP_NAME.format(label)).get_fdata(dtype="f4")[hidden]
                    for label, hidden in zip(cohort.table.index, cohort.hidden, strict=True)
                ]
            )
            for folder in imputation_folders(results, options.imputations)
        ]
    )
    filled, voxel = draws.all(0), np.nonzero(cohort.hidden)[1:]
    spread = cohort.truth.std(0)[voxel]
    mean = (np.sum(cohort.truth * ~cohort.hidden, axis=0) / np.maximum((~cohort.hidden).sum(0), 1))[voxel]
    truth = cohort.truth[cohort.hidden]
    scores = score((draws / spread)[:, filled], (truth / spread)[filled])
    simple = np.sqrt(np.mean(((mean - truth) / spread)[filled] ** 2))
    against = (
        f"Against the truth that the simulation withheld ({filled.sum():,} values):\n"
        f"  RMSE {scores['rmse']:.2f} voxel SDs (voxel-mean filling: {simple:.2f})\n"
        f"  50/90/95% intervals held {scores['cov50']:.1%}, {scores['cov90']:.1%} and {scores['cov95']:.1%}"
    )
    return Outcome(
        [*imputed.lines[:-1], *pooled.lines[:-1], against, pooled.lines[-1]],
        imputed.concerns + pooled.concerns,
        imputed.failed,
    )
