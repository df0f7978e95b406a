"""Connectomes: familywise error with real patterns of missing nodes, and a large cohort through both levels.

    python benchmarks/connectomes.py [errors] [scale] [--matrices matrices.npy]

errors takes real correlation matrices (subjects, nodes, nodes), with NaN for the nodes that some subjects lack.
"""

import argparse
import contextlib
import io
import json
import tempfile
from collections.abc import Iterable
from pathlib import Path
from unittest import mock

import joblib
import numpy as np
import pandas as pd
from common import app, markdown

from himce_bids.cli.app import main as in_process

NAME = "sub-{0:04d}/func/sub-{0:04d}_task-rest_space-MNI152NLin6Asym_seg-A_stat-pearsoncorrelation_relmat.tsv"


def write(root: Path, matrices: Iterable[np.ndarray], covariates: pd.DataFrame) -> Path:
    for i, matrix in enumerate(matrices):
        (path := root / NAME.format(i)).parent.mkdir(parents=True)
        names = [f"p{k}" for k in range(len(matrix))]
        rows = ("\t".join([name, *map(repr, row)]) for name, row in zip(names, matrix.tolist(), strict=True))
        path.write_text("\n".join(["\t".join(["Node", *names]), *rows, ""]).replace("nan", "n/a"))
    (root / "dataset_description.json").write_text(json.dumps({"Name": "benchmark", "BIDSVersion": "1.10.0"}))
    covariates.rename(index="sub-{:04d}".format).to_csv(
        root / "participants.tsv", sep="\t", index_label="participant_id"
    )
    return root


def one_cohort(matrices: np.ndarray, seed: int, n: int = 60, terms: int = 8) -> pd.DataFrame:
    """A third of the subjects get a real pattern, the more often the higher their null covariates are."""
    rng, lacking = np.random.default_rng(seed), np.isnan(matrices).sum(2) >= matrices.shape[1] - 1
    patterns, X = (
        lacking[lacking.any(1) & (lacking.mean(1) < 0.5)],
        pd.DataFrame(rng.standard_normal((n, terms))).add_prefix("x"),
    )
    hidden = rng.choice(patterns, n) & ((X.sum(axis=1) + rng.normal(0, 2, n)).rank() > 2 * n / 3).to_numpy()[:, None]
    given = np.where(hidden[:, :, None] | hidden[:, None], np.nan, rng.permutation(matrices[~lacking.any(1)])[:n])
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch("himce_bids.report.group_results.connectome_pictures", lambda *_: {".png": b"", "_fwe.png": b""}),
        contextlib.redirect_stdout(said := io.StringIO()),
        contextlib.redirect_stderr(said),
    ):
        places = [str(write(Path(folder, "data"), given, X)), f"{folder}/out"]
        for level in (["participant", "--compact"], ["group", "--permutations", "99"]):
            code = in_process([*places, *level, "--model", " + ".join(X), "--nprocs", "1", "--random-seed", str(seed)])
            assert code == 0, said.getvalue()
        tables = [pd.read_csv(path, sep="\t") for path in Path(folder).glob("out/group/*results.tsv")]
    return pd.DataFrame(
        {"Uncorrected, at imputed edges": (own["p"][own["n_observed"] < 0.9 * n] <= 0.05).mean()}
        | dict((own[["p_fwe", "p_nbs", "p_fdr"]].min() <= 0.05) * 1.0)
        for own in tables
    )


def scale(n: int = 1000, p: int = 400) -> pd.DataFrame:
    """Three in ten subjects lack 1 to 20 parcels."""
    rng = np.random.default_rng(0)
    loadings = rng.standard_normal((17, p)) / 4

    def subject() -> np.ndarray:
        matrix = np.corrcoef((rng.standard_normal((200, 17)) @ loadings + rng.standard_normal((200, p))).T)
        lacking = rng.choice(60, rng.integers(1, 21) * (rng.random() < 0.3), replace=False)
        matrix[lacking] = matrix[:, lacking] = np.nan
        return (matrix + matrix.T) / 2

    with tempfile.TemporaryDirectory() as folder:
        data = write(Path(folder, "data"), (subject() for _ in range(n)), pd.DataFrame({"age": rng.uniform(20, 70, n)}))
        levels = {"participant": ["--compact"], "group": []}
        rows = {level: app(data, f"{folder}/out", level, *own, "--model", "age") for level, own in levels.items()}
    return pd.DataFrame(rows, ["Seconds", "Largest process, MB"]).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=("errors", "scale"))
    parser.add_argument("--matrices", type=Path)
    options = parser.parse_args()
    if "errors" in options.parts:
        found = pd.concat(
            joblib.Parallel(-1)(joblib.delayed(one_cohort)(np.load(options.matrices), seed) for seed in range(12))
        )
        print(markdown(found.mean().to_frame(f"{len(found)} null tests").T))
    if "scale" in options.parts:
        print(markdown(scale()))


if __name__ == "__main__":
    main()
