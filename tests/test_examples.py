import json
import re
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from cohorts import describe, labels, load, save, summary
from nilearn.glm.first_level import compute_regressor

EXAMPLES = Path(__file__).parents[1] / "examples"


def test_a_plain_folder_is_imported_imputed_and_pooled_through_nilearn(cohort, app, himce, tmp_path):
    pairs = zip(labels(12), cohort.given, strict=True)
    maps = [save(tmp_path / f"maps/con_{label}.img", own[..., None], kind=nib.Spm2AnalyzeImage) for label, own in pairs]
    root = tmp_path / "imported"
    himce(
        "import",
        root,
        "--maps",
        maps[0].with_name("con_{subject}.img"),
        "--participants",
        cohort.root / "participants.tsv",
    )
    for level in ("participant", "group"):
        app(root, cohort.out, level, "--model", "age")
    subprocess.run([sys.executable, EXAMPLES / "nilearn_second_level.py", cohort.out, tmp_path / "pooled"], check=True)
    ours = load(next(cohort.out.glob("group/*contrast-age_stat-z_statmap.nii.gz")))
    np.testing.assert_allclose(load(tmp_path / "pooled/contrast-age_stat-z_statmap.nii.gz"), ours, atol=1e-3)


def test_after_fmriprep_recovers_the_effect_where_a_subject_was_cut_off(tmp_path, rng):
    raw, n, scans, shape = describe(tmp_path / "raw", 6), 6, 60, (9, 8, 6)
    (raw / "dataset_description.json").write_text(json.dumps({"Name": "raw", "BIDSVersion": "1.10.0"}))
    prepared = describe(raw / "derivatives/fmriprep")
    events = pd.DataFrame({"onset": [10, 50, 90], "duration": 16, "trial_type": "faces"})
    response = compute_regressor((events["onset"], events["duration"], np.ones(3)), "glover", 2.0 * np.arange(scans))[0]
    motion = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
    for i, label in enumerate(labels(n)):
        stem = f"sub-{label}/func/sub-{label}_task-a"
        space = prepared / f"{stem}_space-MNI152NLin2009cAsym"
        bold = (100 + rng.normal(0, 1, (*shape, scans)) + (3 + rng.normal(0, 0.2)) * response[:, 0]).astype("f4")
        mask = np.ones(shape, "u1")
        mask[:, :, 4:] = i > 0
        save(Path(f"{space}_desc-preproc_bold.nii.gz"), bold)
        save(Path(f"{space}_desc-brain_mask.nii.gz"), mask)
        Path(f"{space}_desc-preproc_bold.json").write_text(json.dumps({"RepetitionTime": 2, "StartTime": 0}))
        confounds = pd.DataFrame(rng.normal(0, 0.05, (scans, 6)), columns=motion)
        confounds.to_csv(prepared / f"{stem}_desc-confounds_timeseries.tsv", sep="\t", index=False)
        (prepared / f"{stem}_desc-confounds_timeseries.json").write_text("{}")
        save(raw / f"{stem}_bold.nii.gz", bold)
        events.to_csv(raw / f"{stem}_events.tsv", sep="\t", index=False)
    subprocess.run([sys.executable, EXAMPLES / "after_fmriprep.py", raw, "a", "faces"], check=True)
    out = raw / "derivatives/himce"
    assert summary(out)["recovered"] == 9 * 8 * 2
    np.testing.assert_allclose(load(next(out.glob("group/*stat-effect_statmap.nii.gz"))), 3, atol=0.6)


def test_the_longitudinal_example_finds_its_effect(tmp_path):
    said = subprocess.check_output([sys.executable, EXAMPLES / "longitudinal.py", tmp_path], text=True)
    estimate, inside, outside = map(
        float, re.search(r"estimated as ([\d.]+)\.\n(\d+) of .* and (\d+) outside", said).groups()
    )
    assert abs(estimate - 0.5) < 0.1 and inside > 10 and outside <= 1


def test_combat_after_imputing_removes_the_sites_and_keeps_the_slope():
    said = subprocess.check_output([sys.executable, EXAMPLES / "combat.py"], text=True)
    before, after, slope, truth = map(float, re.findall(r"-?\d\.\d+", said))
    assert abs(before - 0.2) < 0.05 and abs(after) < 0.02 and abs(slope - truth) < 0.0015
