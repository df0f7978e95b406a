"""himce-bids as the step after fMRIPrep and a first-level model.

    python examples/after_fmriprep.py RAW_DATASET TASK CONTRAST

RAW_DATASET holds events files, and fMRIPrep's output in derivatives/fmriprep. CONTRAST is in nilearn's
notation, such as "faces - houses".
"""

import sys
from pathlib import Path

from nilearn.glm import save_glm_to_bids
from nilearn.glm.first_level import first_level_from_bids
from nilearn.masking import intersect_masks
from running import run

raw, task, contrast = Path(sys.argv[1]), sys.argv[2], sys.argv[3]
first_level, imputed = raw / "derivatives" / "first-level", raw / "derivatives" / "himce"

models = first_level_from_bids(
    raw,
    task,
    "MNI152NLin2009cAsym",
    derivatives_folder="derivatives/fmriprep",
    smoothing_fwhm=6,
    minimize_memory=False,
    confounds_strategy=("motion",),
    confounds_motion="basic",
)
for model, images, events, confounds in zip(*models, strict=True):
    # With the subject's own masks, what it lacks stays a gap, and what others lack is not cut from it.
    masks = [str(image).replace("desc-preproc_bold", "desc-brain_mask") for image in images]
    model.mask_img = intersect_masks(masks, threshold=1, connected=False)
    model.fit(images, events, confounds)
    save_glm_to_bids(model, {"main": contrast}, out_dir=first_level)

# Covariates come from the raw dataset's participants.tsv.
for level in ("participant", "group"):
    run("himce-bids", first_level, imputed, level)
