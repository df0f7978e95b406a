"""Tables with real patterns of gaps, beside softImpute, missForest, Amelia and miceforest.

    python benchmarks/tables.py qtim.tsv.gz ms_dti.tsv.gz [--rscript Rscript OTHER/bin/Rscript]

Each R package runs in the first R that has it. miceforest needs lightgbm 4.6.
"""

import argparse
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from common import markdown
from threadpoolctl import threadpool_limits

from himce_bids import diagnostics, impute

M, SLOPE = 10, 0.5


def masked(measures: pd.DataFrame, n: int, rng: np.random.Generator) -> tuple[np.ndarray, pd.DataFrame]:
    """Complete rows in SDs, after a covariate x with a planted slope; and the same with others' gaps where x is
    high."""
    gaps = measures.isna().to_numpy()
    Y = rng.permutation(measures.to_numpy()[~gaps.any(1)])[:n]
    x = rng.standard_normal(len(Y))
    Y = np.c_[x, (Y - Y.mean(0)) / Y.std(0) + SLOPE * x[:, None]]
    hidden = (
        rng.choice(gaps[gaps.any(1) & (gaps.mean(1) < 0.6)], len(Y)) & (x + rng.standard_normal(len(Y)) > 0.3)[:, None]
    )
    return Y, pd.DataFrame(np.where(np.pad(hidden, ((0, 0), (1, 0))), np.nan, Y)).add_prefix("v")


def in_python(name: str, frames: list[pd.DataFrame], along: bool) -> Iterator[tuple[np.ndarray, float]]:
    if name == "miceforest":
        import miceforest

    for frame in frames:
        start, x, Y = time.perf_counter(), frame.to_numpy()[:, :1], frame.to_numpy()[:, 1:]
        if name == "miceforest":
            kernel = miceforest.ImputationKernel(frame, M, random_state=0, save_all_iterations_data=False)
            kernel.mice(2, num_threads=1)
            done = [kernel.complete_data(number) for number in range(M)]
        else:
            done = [
                np.c_[x, own] for own in impute(Y, x, m=M, coords=np.arange(Y.shape[1]) if along else None).completed
            ]
        yield np.array(done), time.perf_counter() - start


def in_r(name: str, frames: list[pd.DataFrame], programs: list[str]) -> Iterator[tuple[np.ndarray, float]]:
    program = next(
        own for own in programs if not subprocess.run([own, "-e", f"library({name})"], capture_output=True).returncode
    )
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{number}.csv") for number in range(len(frames))]
        for path, frame in zip(paths, frames, strict=True):
            frame.to_csv(path, index=False)
        seconds = subprocess.check_output([program, Path(__file__).with_name("peers.R"), name, str(M), *paths]).split()
        for path, frame, own in zip(paths, frames, seconds, strict=True):
            yield pd.read_csv(path).to_numpy().reshape(-1, *frame.shape), float(own)


def scores(truth: np.ndarray, given: pd.DataFrame, done: np.ndarray, seconds: float) -> dict[str, float]:
    gaps, x = given.isna().to_numpy(), truth[:, 0] - truth[:, 0].mean()
    return {
        "RMSE": np.sqrt(np.mean((done.mean(0) - truth)[gaps] ** 2)),
        "90% coverage": diagnostics.score(done[:, gaps], truth[gaps])["cov90"] if len(done) > 1 else np.nan,
        "Bias of the slope": np.average(x @ (done.mean(0) - truth) / (x @ x), weights=gaps.sum(0)),
        "Seconds": seconds,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("qtim")
    parser.add_argument("ms_dti")
    parser.add_argument("--rscript", nargs="+", default=["Rscript"])
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--methods", nargs="+", default=["himce", "softImpute", "missForest", "Amelia", "miceforest"])
    options, rng = parser.parse_args(), np.random.default_rng(0)
    thickness = pd.read_csv(options.qtim, sep="\t").drop_duplicates("family_id").filter(like="thickavg")
    tract = pd.read_csv(options.ms_dti, sep="\t").query("visit == 1").filter(like="rcst")
    for title, measures, n in (("Thickness", thickness, 150), ("Tract", tract, 90)):
        truths, frames = zip(*(masked(measures, n, rng) for _ in range(options.repeats)), strict=True)
        rows = {}
        for name in options.methods:
            with threadpool_limits(1):
                runs = (
                    in_python(name, frames, title == "Tract")
                    if name in ("himce", "miceforest")
                    else in_r(name, frames, options.rscript)
                )
                found = pd.DataFrame(
                    scores(truth, frame, *run) for truth, frame, run in zip(truths, frames, runs, strict=True)
                )
            rows[f"{title}, {name}"] = {key: f"{own.mean():.3f} ({own.sem():.3f})" for key, own in found.items()}
        print(markdown(pd.DataFrame(rows).T), flush=True)


if __name__ == "__main__":
    main()
