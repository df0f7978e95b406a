"""Cortical thickness on fsaverage5, with patches missing, at both levels.

python examples/surface.py OUT_DIR
"""

import sys
from pathlib import Path

import nibabel as nib
import numpy as np
from nilearn.datasets import fetch_surf_fsaverage
from running import imputations, report, run, start_dataset
from scipy import sparse

top, rng, n = Path(sys.argv[1]), np.random.default_rng(0), 30
name = "sub-{0:02d}/anat/sub-{0:02d}_hemi-L_space-fsaverage5_thickness.shape.gii"

template = fetch_surf_fsaverage("fsaverage5")  # ships with nilearn
sphere, faces = nib.load(template["sphere_left"]).agg_data()
wall = nib.load(template["thick_left"]).agg_data() < 1
edges = sparse.coo_array((np.ones(faces.size), (faces.ravel(), np.roll(faces, 1, axis=1).ravel()))).tocsr()
noise = rng.standard_normal((len(sphere), n))
for _ in range(8):  # smooth along the surface
    noise = (noise + edges @ noise) / (1 + edges.sum(1))[:, None]
truth = (2.5 + 0.3 * noise.T / noise.std() + rng.normal(0, 0.02, noise.T.shape)).astype("f4")
hidden = np.zeros(truth.shape, bool)
for centre in ((-60, 10, -75), (0, 80, -55)):
    for i in rng.choice(n, n // 3, replace=False):
        hidden[i] |= (np.linalg.norm(sphere - rng.normal(centre, 6), axis=1) < rng.uniform(12, 26)) & ~wall

data = start_dataset(top / "data")
for i in range(n):
    path = data / name.format(i)
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(truth[i] * ~(hidden[i] | wall), "shape")]).to_filename(path)

for level in ("participant", "group"):
    run("himce-bids", data, top / "imputed", level)

draws = [[nib.load(folder / name.format(i)).agg_data() for i in range(n)] for folder in imputations(top / "imputed")]
report("Surface", np.array(draws)[:, hidden], truth[hidden])
