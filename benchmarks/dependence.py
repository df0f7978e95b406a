"""Sandwich errors: error rates in whole brains, power beside lme4, and speed beside least squares.

    python benchmarks/dependence.py [errors] [power] [speed] [--maps 'maps/{session}_{subject}.nii.gz']

errors takes real maps of two conditions, with their own gaps. power needs R with lme4.
"""

import argparse
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import joblib
import nibabel as nib
import numpy as np
import pandas as pd
from common import app, cohort, faces, markdown
from scipy import stats

from himce_bids import permutation_test

LME4 = """
suppressMessages(library(lme4)); data <- read.csv(commandArgs(TRUE)[1]); data$y <- data$y0
fit <- suppressMessages(lmer(as.formula(commandArgs(TRUE)[2]), data)); start <- proc.time()[3]
t <- sapply(grep("^y[0-9]", names(data)), function(j) coef(summary(suppressMessages(refit(fit, data[[j]]))))[4, 3])
cat(proc.time()[3] - start, t)
"""


def one_null_study(Y: np.ndarray, coords: np.ndarray, seed: int, n: int = 30) -> dict[str, list[float]]:
    """Y is (m, subjects, 2, voxels). A random third of the subjects are a group."""
    rng = np.random.default_rng(seed)
    Y, group = Y[:, rng.permutation(Y.shape[1])[:n]].astype(float), np.arange(n) % 3 == 0
    subject, condition = np.indices((n, 2)).reshape(2, -1)
    X = np.c_[np.ones(2 * n), condition - 0.5, group[subject], (condition - 0.5) * group[subject]]
    rows, noisy = Y.reshape(len(Y), 2 * n, -1), (Y - Y.mean((0, 1)))[:, :, 0] * (1 + group[:, None])
    tests = {
        "Groups, over both conditions": (rows, X, np.eye(4)[2], {"groups": subject}),
        "Group by condition": (rows, X, np.eye(4)[3], {"groups": subject}),
        "F test of both": (rows, X, np.eye(4)[2:], {"groups": subject}),
        "A third with twice the SD, robust": (noisy, X[::2, [0, 2]], [0, 1], {"robust": True}),
        "The same, by permutation": (noisy, X[::2, [0, 2]], [0, 1], {}),
    }
    found = {}
    for name, (*model, options) in tests.items():
        result = permutation_test(*model, adjacency=faces(coords), permutations=39, seed=seed, **options)
        z = abs(result.z) > 1.96 if np.ndim(model[2]) == 1 else result.z > 1.645
        found[name] = [z.mean(), *(own.min() <= 0.05 for own in (result.p_voxel, result.p_cluster, result.p_tfce))]
    return found


def errors(pattern: str, studies: int) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        data, out = Path(folder, "data"), Path(folder, "out")
        subprocess.run(
            [Path(sys.executable).with_name("himce"), "import", data, "--maps", pattern],
            check=True,
            capture_output=True,
        )
        app(data, out, "participant", "--model", "session + (1 | subject)", "-m", 5)
        inside = np.isin(nib.load(next(out.glob("qc/*reason_dseg*"))).get_fdata(), [1, 2])
        copies = (sorted(copy.glob("sub-*/*/*/*statmap.nii.gz")) for copy in out.glob("derivatives/imp-*"))
        Y = np.array([[nib.load(path).get_fdata(dtype="f4")[inside] for path in paths] for paths in copies])
    Y = Y.reshape(5, -1, 2, inside.sum())
    found = joblib.Parallel(-1)(joblib.delayed(one_null_study)(Y, np.argwhere(inside), seed) for seed in range(studies))
    rates = {name: np.mean([study[name] for study in found], axis=0) for name in found[0]}
    return pd.DataFrame(rates, ["Uncorrected", "Maximum", "Cluster mass", "TFCE"]).T


def power(locations: int = 1000) -> pd.DataFrame:
    """A difference in slopes, with 2 to 4 irregular visits. Half of the locations have it. lme4 fits a random
    intercept."""
    rows, rng = {}, np.random.default_rng(0)
    for n, slopes in ((12, 0), (30, 0), (100, 0), (30, 0.5)):
        subject = np.repeat(np.arange(n), rng.integers(2, 5, n))
        years, group, real = rng.uniform(0, 3, len(subject)), subject % 2, np.arange(locations) % 2 == 1
        own, Y = (
            rng.standard_normal((2, n, locations))[:, subject],
            0.6 * rng.standard_normal((len(subject), locations)),
        )
        Y += 0.8 * own[0] + years[:, None] * (slopes * own[1] + np.outer(group, real) * (2.4 + 3 * slopes) / n**0.5)
        X, start = np.c_[np.ones(len(Y)), years, group, years * group], time.perf_counter()
        z = permutation_test(Y[None], X, [0, 0, 0, 1], groups=subject, permutations=1).z
        seconds = time.perf_counter() - start
        with tempfile.NamedTemporaryFile(suffix=".csv") as file:
            pd.DataFrame(Y).add_prefix("y").assign(subject=subject, t=years, g=group).to_csv(file.name, index=False)
            said = subprocess.check_output(
                ["Rscript", "-e", LME4, file.name, "y ~ t * g + (1 | subject)"], stderr=subprocess.DEVNULL
            )
        theirs, *t = map(float, said.split())
        found = abs(z) > 1.96, np.abs(t) > stats.t.ppf(0.975, len(Y) - n - 2)
        rates = [own[where].mean() for where in (~real, real) for own in found]
        rows[f"{n} subjects{', random slopes' * bool(slopes)}"] = [*rates, theirs / seconds]
    return pd.DataFrame(rows, ["False positives", "lme4's", "Power", "lme4's power", "Times faster"]).T


def speed() -> pd.DataFrame:
    rows = {}
    with tempfile.TemporaryDirectory() as folder:
        data, out = cohort(Path(folder, "data"), 40, 2), Path(folder, "out")
        table = pd.read_csv(data / "participants.tsv", sep="\t").assign(family=np.arange(40) // 2)
        table.to_csv(data / "participants.tsv", sep="\t", index=False)
        app(data, out, "participant", "--model", "age", "--compact")
        for name, options in {
            "Least squares": ["age"],
            "Robust": ["age", "--robust"],
            "Families": ["age + (1 | family)"],
        }.items():
            memory = app(data, out, "group", "--overwrite", "--permutations", 100, "--model", *options)[1]
            log = max(out.glob("logs/*_group_*.log")).read_text()
            fit, shuffles = (float(re.search(rf"{step}.* took ([\d.]+)", log)[1]) for step in ("Fitting", "Permuting"))
            rows[f"{name}, 40 maps at 2 mm"] = [fit, shuffles / 100, memory]
    for n in (100, 1000, 10_000):
        rng, seconds = np.random.default_rng(0), []
        Y, X = rng.standard_normal((1, 2 * n, 1000)), np.c_[np.ones(2 * n), rng.standard_normal((2 * n, 3))]
        for count in (1, 201):
            start = time.perf_counter()
            permutation_test(Y, X, [0, 1, 0, 0], groups=np.arange(2 * n) // 2, permutations=count)
            seconds.append(time.perf_counter() - start)
        rows[f"{n} subjects at 2 visits, 1,000 columns"] = [seconds[0], (seconds[1] - seconds[0]) / 200, np.nan]
    return pd.DataFrame(rows, ["Fit, s", "One shuffle, s", "Largest process, MB"]).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=("errors", "power", "speed"))
    parser.add_argument("--maps")
    parser.add_argument("--studies", type=int, default=100)
    options = parser.parse_args()
    for part in options.parts:
        print(
            markdown(
                errors(options.maps, options.studies) if part == "errors" else {"power": power, "speed": speed}[part]()
            ),
            flush=True,
        )


if __name__ == "__main__":
    main()
