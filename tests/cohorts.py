"""Small seeded cohorts, and ways to write and read them as datasets."""

import gzip
import json
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.spatial.distance import cdist

from himce_bids.inference.models.interface import Pooling

SHAPE = (9, 8, 6)
AFFINE = np.array([[3.0, 0, 0, -12], [0, 3, 0, -9], [0, 0, 3, -6], [0, 0, 0, 1]])
NAME = "sub-{0}/func/sub-{0}_task-a_space-MNI152NLin6Asym_contrast-b_stat-effect_statmap.nii.gz"
SERIES = "task-a_space-MNI152NLin6Asym_source-b"
BIN = Path(sys.executable).parent
SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"


def lattice(rng, n=40, shape=(5, 4), reach=4.0):
    """Y, a covariate with slope 0.5, coordinates, and the true covariance."""
    coords = np.argwhere(np.ones(shape)).astype(float)
    sigma = 0.95 * np.exp(-cdist(coords, coords) / reach) + 0.05 * np.eye(len(coords))
    x = rng.standard_normal((n, 1))
    return 0.5 * x + rng.standard_normal((n, len(coords))) @ np.linalg.cholesky(sigma).T, x, coords, sigma


def smooth_maps(rng, n=12, shape=SHAPE, sigma=1.2):
    maps = ndimage.gaussian_filter(rng.standard_normal((n, *shape)), (0, sigma, sigma, sigma), mode="wrap")
    return (maps / maps.std() + 0.05 * rng.standard_normal(maps.shape)).astype("f4")


def corner_holes(n=12, shape=SHAPE):
    """Every third subject lacks a ball around one corner."""
    distance = np.linalg.norm(np.moveaxis(np.indices(shape), 0, -1), axis=-1)
    return np.array([distance < (3 + 0.5 * (i % 4)) * (i % 3 == 0) for i in range(n)])


def labels(n):
    return [f"{i + 1:02d}" for i in range(n)]


def save(path, data, affine=AFFINE, kind=nib.Nifti1Image):
    path.parent.mkdir(parents=True, exist_ok=True)
    kind(data, affine).to_filename(path)
    return path


def describe(root, n=None):
    root.mkdir(parents=True, exist_ok=True)
    description = {"Name": "test", "BIDSVersion": "1.10.0", "DatasetType": "derivative", "GeneratedBy": [{"Name": "t"}]}
    (root / "dataset_description.json").write_text(json.dumps(description))
    if n:
        rows = [f"sub-{label}\t{20 + (7 * i) % 31}\t{'abc'[i // 2 % 3]}" for i, label in enumerate(labels(n))]
        (root / "participants.tsv").write_text("\n".join(["participant_id\tage\tgroup", *rows]) + "\n")
    return root


def write_dataset(root, maps, name=NAME):
    describe(root, len(maps))
    for label, data in zip(labels(len(maps)), maps, strict=True):
        save(root / name.format(label), data)
    return root


def load(path):
    return np.asarray(nib.load(path).dataobj)


def completed(out, n, name=NAME):
    """All imputations, (m, n, x, y, z)."""
    folders = sorted((out / "derivatives").glob("imp-*"))
    return np.array([[load(folder / name.format(label)) for label in labels(n)] for folder in folders])


def validator_errors(folder):
    done = subprocess.run([BIN / "bids-validator-deno", folder, "--json"], capture_output=True, text=True)
    return [issue for issue in json.loads(done.stdout)["issues"]["issues"] if issue["severity"] == "error"]


def summary(out):
    (path,) = (out / "qc").glob("*_summary.json")
    return json.loads(path.read_text())


def contents(root):
    """Every file's bytes, but for logs. They are unzipped, as ISA-L now and then packs the same bytes differently."""
    files = (path for path in root.rglob("*") if path.is_file() and path.relative_to(root).parts[0] != "logs")
    stored = {str(path.relative_to(root)): path.read_bytes() for path in files}
    return {name: gzip.decompress(data) if data[:2] == b"\x1f\x8b" else data for name, data in stored.items()}


LONG_TABLE = ["--id", "who", "--block", "tract", "--position", "node"]


def imputed_table(out):
    return pd.read_csv(out / "imputed.tsv", sep="\t", dtype={"subject": str})


def pooled(model, completed, contrast=0):
    """A group model's result for completed data (m, n, p)."""
    pooling = Pooling(model.dofs[contrast])
    for number, rows in enumerate(completed):
        fit = model.start(number)
        for row in rows:
            fit.add(row)
        pooling.add(fit.estimates()[contrast])
    return pooling.result("barnard-rubin", np.zeros(completed.shape[2], bool))
