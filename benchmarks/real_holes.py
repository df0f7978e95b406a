"""Error and coverage in holes cut from real maps, beside the coverage that the report estimates.

    python benchmarks/real_holes.py ATLAS maps/*.nii.gz

Values are scored in the atlas's ROIs, at voxels that every map has, in SDs of the voxel.
"""

import argparse
import json
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from common import NAME, app, dropout, markdown, read_maps, write_dataset
from nilearn.image import resample_to_img

from himce_bids import diagnostics
from himce_bids.imputation.calibration.spread import group_means


def cut(maps: np.ndarray, affine: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.array([dropout(maps.shape[1:], affine, rng) for _ in maps])


def score(maps: np.ndarray, given: np.ndarray, affine: np.ndarray, atlas: Path) -> dict[str, float]:
    """Run the app on `given`, and compare its draws with `maps`."""
    labels = resample_to_img(atlas, nib.Nifti1Image(maps[0], affine), interpolation="nearest").get_fdata()
    hidden = np.isnan(given)
    scored = hidden & (labels > 0) & np.isfinite(maps).all(0) & (hidden.mean(0) <= 0.5)
    with tempfile.TemporaryDirectory() as folder:
        ages = pd.DataFrame({"age": np.random.default_rng(hidden.sum()).uniform(20, 70, len(maps))})
        data, out = write_dataset(Path(folder, "data"), given, affine, ages), Path(folder, "out")
        app(data, out, "participant", "--atlas", atlas)
        estimate = json.loads(next(out.glob("qc/*_summary.json")).read_text())["validation"]["cov90"]
        draws = [
            np.concatenate([nib.load(copy / NAME.format(i)).get_fdata()[own] for i, own in enumerate(scored)])
            for copy in out.glob("derivatives/imp-*")
        ]
    subject, *voxel = np.nonzero(scored)
    values = np.array([maps[scored], np.nanmean(given[:, *voxel], axis=0), *draws]) / maps[:, *voxel].std(0)
    means = group_means(values, subject * (labels.max() + 1) + labels[*voxel])
    scores = diagnostics.score(values[2:], values[0])
    return {
        "RMSE": scores["rmse"],
        "Mean-fill RMSE": np.sqrt(np.mean((values[1] - values[0]) ** 2)),
        "50% coverage": scores["cov50"],
        "90% coverage": scores["cov90"],
        "As the report estimates it": estimate,
        "Of ROI means": diagnostics.score(means[2:], means[0])["cov90"],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("atlas", type=Path)
    parser.add_argument("maps", type=Path, nargs="+", help="one map per subject, in MNI space")
    parser.add_argument("--repeats", type=int, default=5)
    options, rng = parser.parse_args(), np.random.default_rng(0)
    maps, affine = read_maps(options.maps)
    cohorts = (np.where(cut(maps, affine, rng), np.nan, maps) for _ in range(options.repeats))
    results = pd.DataFrame([score(maps, given, affine, options.atlas) for given in cohorts])
    print(markdown(pd.concat([results, results.agg(["mean", "min", "max"])])))


if __name__ == "__main__":
    main()
