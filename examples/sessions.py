"""Two sessions that correlate at 0.7, imputed apart and jointly, and then their difference.

python examples/sessions.py OUT_DIR
"""

import sys
from pathlib import Path

import nibabel as nib
import numpy as np
from running import imputations, report, run, start_dataset
from scipy import ndimage

top, rng = Path(sys.argv[1]), np.random.default_rng(0)
n, shape = 30, (16, 16, 10)
name = "sub-{0:02d}/ses-{1}/func/sub-{0:02d}_ses-{1}_task-a_space-MNI152NLin6Asym_stat-effect_statmap.nii.gz"

noise = ndimage.gaussian_filter(rng.standard_normal((2, n, *shape)), (0, 0, 1.2, 1.2, 1.2), mode="wrap")
noise = noise / noise.std() + 0.1 * rng.standard_normal(noise.shape)
truth = np.stack([noise[0], 0.7 * noise[0] + np.sqrt(1 - 0.7**2) * noise[1]])
distance = np.linalg.norm(np.argwhere(np.ones(shape)) - rng.normal((8, 8, 2), 1, (2, n, 1, 3)), axis=-1)
hidden = (distance < 5.5 * (rng.random((2, n, 1)) < 0.25)).reshape(truth.shape)
cells = [(session, i) for session in range(2) for i in range(n)]

data = start_dataset(top / "data")
for session, i in cells:
    path = data / name.format(i, session + 1)
    path.parent.mkdir(parents=True, exist_ok=True)
    values = np.where(hidden[session, i], np.nan, truth[session, i]).astype("f4")
    nib.Nifti1Image(values, np.diag([3, 3, 3, 1])).to_filename(path)

for label, flags in (("apart", []), ("joint", ["--joint-sessions"])):
    run("himce-bids", data, top / label, "participant", "--min-coverage", 0.2, *flags)
run("himce-bids", data, top / "joint", "group", "--session-difference", 2, 1)

for label in ("apart", "joint"):
    draws = [
        np.concatenate([nib.load(folder / name.format(i, own + 1)).get_fdata()[hidden[own, i]] for own, i in cells])
        for folder in imputations(top / label)
    ]
    report(f"Sessions {label}", np.array(draws), truth[hidden])
