"""Irregular visits, some of them missed, in which patients decline faster than controls in one region.

python examples/longitudinal.py OUT_DIR
"""

import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from running import run, start_dataset
from scipy import ndimage

top, rng, n, shape = Path(sys.argv[1]), np.random.default_rng(0), 30, (12, 12, 8)
data, region = start_dataset(top / "data"), np.zeros(shape, bool)
region[2:7, 2:7, :4] = True


def field() -> np.ndarray:
    values = ndimage.gaussian_filter(rng.standard_normal(shape), 1.2, mode="wrap")
    return values / values.std()


subjects, patient = [f"sub-{i + 1:02d}" for i in range(n)], np.arange(n) % 2
people = pd.DataFrame({"participant_id": subjects, "group": np.where(patient, "patient", "control")})
people.to_csv(data / "participants.tsv", sep="\t", index=False)
for subject, ill in zip(subjects, patient, strict=True):
    own, slope = field(), 0.1 * field() - 0.5 * ill * region
    visits = pd.DataFrame(
        {"session_id": ["ses-1", "ses-2", "ses-3"], "years": np.r_[0, rng.uniform(0.5, 2, 2).cumsum()]}
    )
    visits = visits[np.r_[True, rng.random(2) < 0.8]]
    for session, years in visits.to_numpy():
        values = own + years * slope + 0.5 * field()
        values[:5, :5, : rng.integers(-4, 4).clip(0)] = np.nan
        path = (
            data / subject / session / "anat" / f"{subject}_{session}_space-MNI152NLin6Asym_stat-effect_statmap.nii.gz"
        )
        path.parent.mkdir(parents=True, exist_ok=True)
        nib.Nifti1Image(values.astype("f4"), np.diag([3, 3, 3, 1])).to_filename(path)
    visits.to_csv(data / subject / f"{subject}_sessions.tsv", sep="\t", index=False)

model = "--model", "group * years + (1 + years | subject)"
run("himce-bids", data, top / "out", "participant", *model, "--compact")
run("himce-bids", data, top / "out", "group", *model, "--contrast", "group:years", "--permutations", 199)

effect, p = (
    nib.load(next(top.glob(f"out/group/*stat-{name}_statmap.nii.gz"))).get_fdata()
    for name in ("effect", "p_desc-voxelfwe")
)
print(f"The patients' extra decline is 0.50 a year in the region, and was estimated as {-effect[region].mean():.2f}.")
print(f"{np.sum(p[region] <= 0.05)} of its {region.sum()} voxels pass, and {np.sum(p[~region] <= 0.05)} outside it.")
