"""Regenerate the paper's three tables and its figure, with the default method and R mice as further rows.

python benchmarks/paper.py OUT_DIR [--nhanes nhanes2.csv]
"""

import argparse
import io
import shutil
import subprocess
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import markdown, paper_block, r_mice
from matplotlib.figure import Figure

from himce_bids import diagnostics, impute
from himce_bids.qc.evidence import distributions
from himce_bids.report.figures import charts

VARIANTS = {
    "hima": {"method": "hima"},
    "himce-paper, uncalibrated": {"method": "himce-paper", "options": {"calibrate": False}},
    "himce-paper": {"method": "himce-paper"},
    "mice": {"method": "mice"},
    "mvn-da": {"method": "mvn-da"},
    "himce": {},
}
ERRORS = ["rmse", "mae", "seconds", "pit_central", "cov50", "cov90", "cov95"]
PITS = ["pit_mean", "pit_sd", "pit_ks"]
Case = tuple[np.ndarray, np.ndarray, np.ndarray | None, np.ndarray]


def experiment(cases: list[Case]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Scores per method and repeat, and every withheld cell, for cases of (Y, X, coords, hidden)."""
    given = [(np.where(hidden, np.nan, Y), X) for Y, X, _, hidden in cases]
    runs: dict[str, list[tuple[np.ndarray, float]]] = {name: [] for name in VARIANTS}
    for name, settings in VARIANTS.items():
        for seed, (block, case) in enumerate(zip(given, cases, strict=True)):
            start = time.perf_counter()
            completed = impute(*block, coords=case[2], seed=seed, **settings).completed
            runs[name].append((completed, time.perf_counter() - start))
    if shutil.which("Rscript"):
        runs["R mice"] = list(r_mice(given))
    else:
        print("R is not installed, so the R mice row is left out.")
    scores, cells = [], []
    for name, own in runs.items():
        for seed, ((completed, seconds), (Y, _, _, hidden)) in enumerate(zip(own, cases, strict=True)):
            draws, truth = completed[:, hidden], Y[hidden]
            scores.append({"method": name, "seconds": seconds, **diagnostics.score(draws, truth, seed=seed)})
            cells.append(
                pd.DataFrame(
                    {
                        "method": name,
                        "truth": truth,
                        "draw": draws[0],
                        "mean": draws.mean(0),
                        "pit": diagnostics.pit(draws, truth, seed=seed),
                    }
                )
            )
    return pd.DataFrame(scores), pd.concat(cells)


def table(scores: pd.DataFrame, columns: list[str]) -> str:
    return markdown(
        scores.groupby("method", sort=False)[columns].agg(lambda own: f"{own.mean():.3f} ({own.std():.3f})")
    )


def draw_figure(cells: pd.DataFrame, path: Path) -> None:
    shown = [name for name in ("hima", "himce-paper", "mice", "R mice", "himce") if name in set(cells["method"])]
    with charts.style():
        figure = Figure((2.3 * len(shown), 4.6), layout="constrained")
        axes = figure.subplots(2, len(shown), sharey="row")
        for name, (top, bottom) in zip(shown, axes.T, strict=True):
            own = cells[cells["method"] == name]
            charts.overlay(top, distributions(own))
            bars = pd.DataFrame(
                {"pit": np.arange(0.05, 1, 0.1), "all": np.histogram(own["pit"], 10, (0, 1), density=True)[0]}
            )
            charts.pit_bars(bottom, bars, "all")
            top.set(title=name, ylim=(0, 0.65), xlabel="standardised value")
            bottom.set_ylim(0, 3.2)
        figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
        path.write_bytes(charts.png(figure))


def nhanes_cases(path: Path | None, repeats: int, rng: np.random.Generator) -> list[Case]:
    """The 13 complete rows of bmi and chl, standardised, with age group as a score and 30% masking."""
    export = ["Rscript", "-e", "write.csv(mice::nhanes2, row.names = FALSE)"]
    rows = pd.read_csv(path or io.BytesIO(subprocess.check_output(export))).dropna(subset=["bmi", "chl"])
    Y, age = rows[["bmi", "chl"]].to_numpy(float), pd.factorize(rows["age"], sort=True)[0][:, None].astype(float)
    cases: list[Case] = []
    while len(cases) < repeats:
        hidden = rng.random(Y.shape) < 0.3
        if hidden.sum() >= 2 and hidden.sum(0).max() <= 6:
            cases.append(((Y - Y.mean(0)) / Y.std(0), age, None, hidden))
    return cases


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--nhanes", type=Path, help="nhanes2 as CSV (default: taken from R mice)")
    parser.add_argument("--repeats", type=int, default=10, help="simulated blocks; NHANES gets ten times as many masks")
    options, rng = parser.parse_args(), np.random.default_rng(0)
    if not options.nhanes and not shutil.which("Rscript"):
        parser.error("install R with mice, or give --nhanes")
    options.out.mkdir(parents=True, exist_ok=True)
    simulated, cells = experiment([(*paper_block(rng), rng.random((80, 40)) < 0.3) for _ in range(options.repeats)])
    nhanes, _ = experiment(nhanes_cases(options.nhanes, 10 * options.repeats, rng))
    draw_figure(cells, options.out / "densities.png")
    text = "\n\n".join(
        [
            "Table 1",
            table(simulated, ERRORS),
            "Table 2",
            table(simulated, PITS),
            "Table 3",
            table(nhanes, [*ERRORS, "pit_mean", "pit_ks"]),
        ]
    )
    (options.out / "tables.md").write_text(text + "\n")
    print(text)


if __name__ == "__main__":
    main()
