import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
from cohorts import labels, load, save

EXAMPLES = Path(__file__).parents[1] / "examples"


def test_a_plain_folder_is_arranged_imputed_and_pooled_through_nilearn(cohort, app, tmp_path):
    pairs = zip(labels(12), cohort.given, strict=True)
    maps = [save(tmp_path / f"maps/con_{label}.img", own[..., None], kind=nib.Spm2AnalyzeImage) for label, own in pairs]
    root = tmp_path / "arranged"
    subprocess.run([sys.executable, EXAMPLES / "arrange_as_bids.py", root, *maps], check=True)
    (root / "participants.tsv").write_bytes((cohort.root / "participants.tsv").read_bytes())
    for level in ("participant", "group"):
        app(root, cohort.out, level, "--model", "age")
    subprocess.run([sys.executable, EXAMPLES / "nilearn_second_level.py", cohort.out, tmp_path / "pooled"], check=True)
    ours = load(next(cohort.out.glob("group/*contrast-age_stat-z_statmap.nii.gz")))
    np.testing.assert_allclose(load(tmp_path / "pooled/contrast-age_stat-z_statmap.nii.gz"), ours, atol=1e-3)
