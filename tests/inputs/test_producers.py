"""Each pipeline's own names and masks, through the whole app."""

import json

import nibabel as nib
import numpy as np
import pytest
from cohorts import completed, corner_holes, describe, labels, load, save, smooth_maps, validator_errors, write_dataset

SPACE = "space-MNI152NLin2009cAsym"
FUNC = "sub-{0}/func/sub-{0}_task-t_" + SPACE
HALF = "sub-{0}/func/task-t/sub-{0}_task-t_feature-f"
PREP_MASK = "../prep/" + FUNC + "_run-1_desc-brain_mask.nii.gz"
# The maps to impute, maps to leave alone, the mask, and what stands in a gap.
PRODUCERS = {
    "nilearn": (
        ["sub-{0}/sub-{0}_task-t_contrast-c_stat-effect_statmap.nii.gz"],
        [f"sub-{{0}}/sub-{{0}}_task-t_contrast-c_stat-{stat}_statmap.nii.gz" for stat in ("t", "z", "p", "variance")],
        "sub-{0}/sub-{0}_task-t_mask.nii.gz",
        0,
    ),
    "fitlins": (
        [f"node-{node}/sub-{{0}}/sub-{{0}}_contrast-c_stat-effect_statmap.nii.gz" for node in ("run", "subject")],
        ["node-run/sub-{0}/sub-{0}_contrast-c_stat-t_statmap.nii.gz"],
        None,
        0,
    ),
    "halfpipe": ([HALF + "_taskcontrast-c_stat-effect_statmap.nii.gz"], [], HALF + "_taskcontrast-c_mask.nii.gz", 0.3),
    "halfpipe-rest": ([HALF + "_alff.nii.gz", HALF + "_reho.nii.gz"], [], None, np.nan),
    "xcp-d": ([FUNC + f"_stat-{stat}_boldmap.nii.gz" for stat in ("alff", "reho")], [], PREP_MASK, 0.01),
    "qsirecon": (
        [f"sub-{{0}}/dwi/sub-{{0}}_{SPACE}_model-tensor_param-{own}_dwimap.nii.gz" for own in ("fa", "md")],
        ["sub-{0}/dwi/sub-{0}_space-ACPC_model-tensor_param-fa_dwimap.nii.gz"],
        None,
        0,
    ),
    "aslprep": (
        [f"sub-{{0}}/perf/sub-{{0}}_{SPACE}_cbf.nii.gz"],
        [f"sub-{{0}}/perf/sub-{{0}}_{SPACE}_desc-timeseries_cbf.nii.gz"],
        f"sub-{{0}}/perf/sub-{{0}}_{SPACE}_desc-brain_mask.nii.gz",
        0.02,
    ),
    "fmriprep": (
        [f"sub-{{0}}/anat/sub-{{0}}_{SPACE}_label-GM_probseg.nii.gz"],
        ["sub-{0}/anat/sub-{0}_label-GM_probseg.nii.gz", f"sub-{{0}}/anat/sub-{{0}}_{SPACE}_desc-preproc_T1w.nii.gz"],
        f"sub-{{0}}/anat/sub-{{0}}_{SPACE}_desc-brain_mask.nii.gz",
        0,
    ),
    "spm": (["sub-{0}/stats/con_0001.nii"], ["sub-{0}/stats/spmT_0001.nii"], "sub-{0}/stats/mask.nii", np.nan),
    "bidspm": (
        ["sub-{0}/stats/task-t_space-IXI549Space_FWHM-6/con_0001.nii"],
        ["sub-{0}/stats/task-t_space-individual_FWHM-6/con_0001.nii"],
        "sub-{0}/stats/task-t_space-IXI549Space_FWHM-6/mask.nii",
        np.nan,
    ),
    "cat12": (["mri/mwp1sub-{0}_T1w.nii"], ["mri/p1sub-{0}_T1w.nii", "mri/wmsub-{0}_T1w.nii"], None, np.nan),
    "spm-pair": (["sub-{0}/stats/con_0001.hdr"], [], "sub-{0}/stats/mask.hdr", np.nan),
}


@pytest.mark.parametrize("producer", PRODUCERS)
def test_producer(producer, app, rng, tmp_path):
    wanted, others, mask, filler = PRODUCERS[producer]
    root, out, hidden = describe(tmp_path / "data", 12), tmp_path / "out", corner_holes()
    maps = {name: np.clip(0.2 + 0.2 * smooth_maps(rng), 1e-3, 1) for name in wanted + others}
    for name, truth in maps.items():
        truth[truth < 0.01] = 0 if producer in ("fmriprep", "cat12") else 0.01
        for label, data, gap in zip(labels(12), truth, hidden, strict=True):
            kind = nib.Spm2AnalyzeImage if name.endswith(".hdr") else nib.Nifti1Image
            save(root / name.format(label), np.where(gap, np.float32(filler), data), kind=kind)
            if mask:
                save(root / mask.format(label), (~gap).astype("u1"), kind=kind)
    app(root, out, "participant", *(["--derivatives", tmp_path / "prep"] if mask == PREP_MASK else []))

    first = out / "derivatives/imp-01"
    for name in wanted:
        draws = completed(out, 12, name)
        assert (draws[:, ~hidden] == maps[name][~hidden]).all()
        assert np.corrcoef(draws.mean(0)[hidden], maps[name][hidden])[0, 1] > 0.3
        assert draws.min() >= 0 or not any(own in name for own in ("probseg", "param-", "alff", "reho"))
    assert not any((first / name.format("01")).exists() for name in others)
    assert not mask or load(first / mask.format("01").removeprefix("../prep/")).all()
    assert len(list(out.glob("qc/*_summary.json"))) == len(wanted)
    app(root, out, "group")
    assert len(list(out.glob("group/*contrast-intercept_stat-t_statmap.nii.gz"))) == len(wanted)
    assert validator_errors(out) == validator_errors(first) == []


@pytest.mark.parametrize(
    "space, suffix",
    [
        ("MNIPediatricAsym_cohort-1_res-2", "stat-alff_boldmap"),
        ("study_res-2", "stat-alff_boldmap"),
        ("MNIInfant+2_res-1", "label-GM_probseg"),
    ],
)
def test_a_valid_input_gives_valid_datasets(app, rng, tmp_path, space, suffix):
    name = "sub-{0}/anat/sub-{0}_" if "probseg" in suffix else "sub-{0}/func/sub-{0}_task-a_"
    maps = np.where(corner_holes(), np.nan, 0.5 + smooth_maps(rng) / 10)
    root, out = write_dataset(tmp_path / "data", maps, f"{name}space-{space}_{suffix}.nii.gz"), tmp_path / "out"
    if "probseg" in suffix:
        (root / "probseg.json").write_text('{"Resolution": "3 mm", "SpatialReference": "https://example.org/t.nii"}')
    (root / ".bidsignore").write_text("*boldmap.*\n")
    rows = "".join(
        f"sub-{label}\t{20 + i if i else '89+'}\t{i % 2 + 1}\t{'+-'[i % 2]}\n" for i, label in enumerate(labels(12))
    )
    (root / "participants.tsv").write_text("participant_id\tage\tsex\tcarrier\n" + rows)
    levels = {"sex": {"Levels": {"1": "male", "2": "female"}}, "carrier": {"Levels": {"+": "yes", "-": "no"}}}
    (root / "participants.json").write_text(json.dumps(levels))
    assert validator_errors(root) == []
    app(root, out, "participant")
    first = out / "derivatives/imp-01"
    assert validator_errors(out) == validator_errors(first) == []
    assert (first / "participants.tsv").read_text() == (root / "participants.tsv").read_text()
    assert len(list(first.glob(f"sub-01/*/*space-{space}_desc-brain_mask.nii.gz"))) == 1
