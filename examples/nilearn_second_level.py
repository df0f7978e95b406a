"""Fit nilearn's SecondLevelModel to every imputation, and pool the maps with `himce pool`.

himce demo demo-output
python examples/nilearn_second_level.py demo-output/output pooled
"""

import sys
from pathlib import Path

import pandas as pd
from nilearn.glm.second_level import SecondLevelModel
from nilearn.masking import intersect_masks
from running import run

imputed, results = map(Path, sys.argv[1:3])
results.mkdir(parents=True, exist_ok=True)
folders = sorted(imputed.glob("derivatives/imp-*"))
subjects = pd.read_csv(folders[0] / "participants.tsv", sep="\t")
design = pd.DataFrame({"age": subjects["age"] - subjects["age"].mean(), "intercept": 1.0})
mask = intersect_masks(sorted(folders[0].glob("sub-*/func/*_mask.nii.gz")), threshold=1, connected=False)

effects, variances = [], []
for folder in folders:
    maps = [next(folder.glob(f"{subject}/func/*_statmap.nii.gz")) for subject in subjects["participant_id"]]
    fitted = SecondLevelModel(mask_img=mask).fit(maps, design_matrix=design).compute_contrast("age", output_type="all")
    for paths, name in ((effects, "effect_size"), (variances, "effect_variance")):
        paths.append(results / f"{folder.name}_{name}.nii.gz")
        fitted[name].to_filename(paths[-1])

dof = len(design) - design.shape[1]
run(
    "himce",
    "pool",
    results,
    "--name",
    "age",
    "--dof",
    dof,
    "--effects",
    *effects,
    "--variances",
    *variances,
    "--overwrite",
)
