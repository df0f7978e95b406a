"""Whose map it is, what it holds and where it lies."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from cohorts import AFFINE, load, save
from nilearn.datasets import fetch_surf_fsaverage
from packages import DENSITY, EFFECTS, HOLES, NAMES, VARIANCES, N, brik, people
from scipy.spatial import ConvexHull

from himce_bids import pool

GAPPED = EFFECTS * ~HOLES


@pytest.fixture(autouse=True)
def _in_its_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    people(tmp_path)


def imported(root, subject, ending="*effect*.nii.gz"):
    (path,) = root.glob(f"data/sub-{subject}/**/{ending}")
    return path


def test_a_stack_is_matched_by_its_names_and_goes_back_in_its_order(tmp_path, himce, app):
    order = np.roll(np.arange(N), 5)
    brik(tmp_path / "all+tlrc", {f"{NAMES[i]}_faces": GAPPED[i] for i in order})
    himce("import", "data", "--stack", "all+tlrc", "--participants", "people.tsv")
    assert all(np.array_equal(load(imported(tmp_path, name)), GAPPED[i]) for i, name in enumerate(NAMES))
    app("data", "out", "participant")
    himce("export", "out", "back", "--stack", "--uncompressed")
    back = np.moveaxis(load(next(tmp_path.glob("back/imp-01/*.nii"))), -1, 0)
    assert np.array_equal(back * ~HOLES[order], GAPPED[order]) and not list(tmp_path.glob("back/**/*.gz"))
    brik(tmp_path / "odd+tlrc", {name.replace("s3", "s33"): effect for name, effect in zip(NAMES, GAPPED, strict=True)})
    assert "after s3" in himce("import", "odd", "--stack", "odd+tlrc", "--participants", "people.tsv", code=65)


def test_sessions_are_split_off_and_ses_stays_a_covariate(tmp_path, himce):
    names = [f"sub-{i // 2}_ses-{i % 2}" for i in range(N)]
    paths = [save(tmp_path / f"con_{name}.nii", effect) for name, effect in zip(names, GAPPED, strict=True)]
    pd.DataFrame({"ID": names, "age": range(N)}).to_csv("visits.csv", index=False)
    himce("import", "data", "--maps", "con_{subject}.nii", "--participants", "visits.csv")
    assert (tmp_path / "data/sub-2/sub-2_sessions.tsv").read_text() == "session_id\tage\nses-0\t4\nses-1\t5\n"
    pd.DataFrame({"ID": NAMES, "map": paths, "SES": range(N)}).to_csv("maps.csv", index=False)
    himce("import", "other", "--table", "maps.csv")
    assert list(pd.read_csv("other/participants.tsv", sep="\t")["SES"]) == list(range(N))


def test_a_group_descriptor_lists_the_subjects(tmp_path, himce):
    save(tmp_path / "all.nii.gz", np.moveaxis(GAPPED, 0, -1))
    rows = "".join(f"Input {name} {'AB'[i % 2]} {30 + i}\n" for i, name in enumerate(NAMES))
    (tmp_path / "study.fsgd").write_text(
        f"GroupDescriptorFile 1\nClass A\nClass B\nVariables Age\n#Input x A 1\n{rows}"
    )
    himce("import", "data", "--stack", "all.nii.gz", "--participants", "study.fsgd")
    assert list(pd.read_csv("data/participants.tsv", sep="\t").iloc[3]) == ["sub-s4", "B", 33]


@pytest.mark.parametrize("text", ["spm_spm:beta (0002) - Sn(1) {}*bf(1)", "SPM{{T_[90.0]}} - contrast 2: {}"])
def test_other_regressors_are_not_pooled(tmp_path, himce, text):
    for i, name in enumerate(NAMES):
        image = nib.Nifti1Image(GAPPED[i], AFFINE)
        image.header["descrip"] = text.format("errors" if i == 3 else "faces")
        image.to_filename(f"{name}.nii")
    assert "errors" in himce("import", "data", "--maps", "{subject}.nii", code=65)


@pytest.mark.parametrize(
    ("name", "kept", "warned"), [("GM_merg", True, False), ("all", False, True), ("all_copes", False, False)]
)
def test_a_map_keeps_its_kind(tmp_path, himce, app, name, kept, warned):
    save(tmp_path / f"{name}.nii", np.moveaxis(DENSITY, 0, -1))
    save(tmp_path / "masks.nii", np.moveaxis(~HOLES, 0, -1).astype("u1"))
    himce("import", "data", "--stack", f"{name}.nii", "--masks", "masks.nii", "--participants", "people.tsv")
    said = app("data", "out", "participant", "--dry-run")
    assert (f"to impute: {HOLES.sum()}\n" in said) == kept and ("zeros inside the masks" in said) == warned


@pytest.mark.parametrize(
    ("name", "values"),
    [("ContrastSE", VARIANCES**0.5), ("stat-t_map", EFFECTS / VARIANCES**0.5), ("acq-se_var", VARIANCES)],
)
def test_spreads_are_converted_by_their_names(tmp_path, himce, name, values):
    for subject, effect, spread in zip(NAMES, EFFECTS, values, strict=True):
        save(tmp_path / subject / "con.nii", effect), save(tmp_path / subject / f"{name}.nii", spread)
        save(tmp_path / subject / "zstat1.nii", spread)
    himce("import", "data", "--maps", "{subject}/con.nii", "--variances", f"{{subject}}/{name}.nii")
    np.testing.assert_allclose(load(imported(tmp_path, "s2", "*variance*.gz")), VARIANCES[1], rtol=1e-5)
    assert json.loads(imported(tmp_path, "s2", "*effect*.json").read_text())["Sources"] == ["bids:source:s2/con.nii"]
    assert "zstat1" in himce(
        "import", "z", "--maps", "{subject}/con.nii", "--variances", "{subject}/zstat1.nii", code=65
    )


def test_reml_results_alone_and_sub_bricks_to_pool(tmp_path, himce):
    for name, effect, variance in zip(NAMES, EFFECTS, VARIANCES, strict=True):
        brik(tmp_path / f"stats.{name}_REML+tlrc", {"a#0_Coef": effect, "a#0_Tstat": effect / variance**0.5})
        brik(tmp_path / f"stats.{name}_REMLvar+tlrc", {"a": effect, "b": effect})
    himce("import", "data", "--maps", "stats.{subject}+tlrc[a#0_Coef]", "--participants", "people.tsv")
    assert np.array_equal(load(imported(tmp_path, "s2")), EFFECTS[1])
    effects, ts = ([f"stats.{name}_REML+tlrc[a#0_{kind}]" for name in NAMES] for kind in ("Coef", "Tstat"))
    himce("pool", "pooled", "--dof", 20, "--effects", *effects, "--t-maps", *ts)
    expected = pool(EFFECTS, VARIANCES, dof=20).t
    np.testing.assert_allclose(load("pooled/contrast-pooled_stat-t_statmap.nii.gz"), expected, rtol=1e-4)


@pytest.mark.parametrize("name", ["both.mgh", "both.nii.gz", "both.gii"])
def test_both_hemispheres_in_one_file(tmp_path, himce, rng, name):
    values = rng.random((5, 2 * 642), "f4")
    coords, faces = nib.load(fetch_surf_fsaverage("fsaverage5")["sphere_left"]).agg_data()
    faces = ConvexHull(coords[:642]).simplices.astype("i4")
    parts = (np.r_[coords[:642], -coords[:642]], "pointset"), (np.r_[faces, faces + 642], "triangle")
    mesh = [nib.gifti.GiftiDataArray(*part) for part in parts]
    nib.GiftiImage(darrays=mesh).to_filename("mesh.surf.gii")
    for subject, row in zip(NAMES, values, strict=False):
        if name == "both.gii":
            nib.GiftiImage(darrays=[*mesh, nib.gifti.GiftiDataArray(row)]).to_filename(f"{subject}.{name}")
        else:
            save(
                tmp_path / f"{subject}.{name}",
                row[:, None, None],
                kind=nib.MGHImage if "mgh" in name else nib.Nifti1Image,
            )
    himce(
        "import", "data", "--maps", f"{{subject}}.{name}", *["--surface-mesh", "mesh.surf.gii"] * (name != "both.gii")
    )
    assert np.array_equal(nib.load(imported(tmp_path, "s2", "*hemi-R*.gii")).agg_data(), values[1, 642:])
    right = nib.load(next(tmp_path.glob("data/meshes/hemi-R*"))).agg_data()
    assert np.array_equal(right[0], -coords[:642]) and np.array_equal(right[1], faces)
