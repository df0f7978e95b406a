"""`himce demo`: simulate a cohort, run both levels, and score the result against the withheld truth."""

from pathlib import Path

import nibabel as nib
import numpy as np

from ..outputs.folder.location import claim_demo_folder
from ..outputs.folder.names import imputation_folders
from ..qc.scores import score
from ..report.text.terminal import Outcome
from ..runtime.options import Imputing, Inputs, Invocation, Testing
from . import group, participant
from .simulation import MAP_NAME, Simulated, simulate_cohort, write_cohort

MODEL = "age + group"
# Enough for p values down to 0.005, and quick.
PERMUTATIONS = 199


def run(out: Path, seed: int, call: Invocation, simulate_only: bool = False) -> Outcome:
    data, results, options = out / "input", out / "output", Imputing(random_seed=seed, model=MODEL)
    claim_demo_folder(out, [data, results])
    with call.progress("Simulating a cohort", 0):
        cohort = simulate_cohort(np.random.default_rng(seed))
        write_cohort(data, cohort)
    if simulate_only:
        return Outcome(
            [f"Simulated {len(cohort.table)} subjects, whose maps lack {cohort.hidden.sum():,} values: {data}"]
        )
    imputed = participant.run(Inputs(data), results, options, call)
    pooled = group.run(Inputs(data), results, Testing(MODEL, permutations=PERMUTATIONS), call)
    against = score_demo(cohort, results, options.imputations)
    return Outcome(
        [*imputed.lines[:-1], *pooled.lines[:-1], against, pooled.lines[-1]],
        imputed.concerns + pooled.concerns,
        imputed.failed,
    )


def score_demo(cohort: Simulated, results: Path, m: int) -> str:
    draws = np.array(
        [
            np.concatenate(
                [
                    nib.load(folder / MAP_NAME.format(label)).get_fdata(dtype="f4")[hidden]
                    for label, hidden in zip(cohort.table.index, cohort.hidden, strict=True)
                ]
            )
            for folder in imputation_folders(results, m)
        ]
    )
    filled, voxel = draws.all(0), np.nonzero(cohort.hidden)[1:]
    spread = cohort.truth.std(0)[voxel]
    mean = (np.sum(cohort.truth * ~cohort.hidden, axis=0) / np.maximum((~cohort.hidden).sum(0), 1))[voxel]
    truth = cohort.truth[cohort.hidden]
    scores = score((draws / spread)[:, filled], (truth / spread)[filled])
    simple = np.sqrt(np.mean(((mean - truth) / spread)[filled] ** 2))
    return (
        f"Against the truth that the simulation hid ({filled.sum():,} values):\n"
        f"  RMSE {scores['rmse']:.2f} voxel SDs (voxel-mean filling: {simple:.2f})\n"
        f"  50/90/95% intervals covered {scores['cov50']:.1%}, {scores['cov90']:.1%} and {scores['cov95']:.1%}"
    )
