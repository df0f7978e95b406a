import json
import shlex
from pathlib import Path

import nibabel as nib
import numpy as np
import packages
import pandas as pd
import pytest
from cohorts import AFFINE, contents, load, save, validator_errors
from packages import DENSITY, EFFECTS, HOLES, NAMES, VARIANCES
from scipy.spatial import ConvexHull

FEAT = "fsl/{subject}/task.feat/reg_standard/stats/cope2"


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    packages.people(tmp_path)
    return tmp_path


def imported(here, ending):
    return np.array([load(next(here.glob(f"data/sub-{name}/**/*{ending}.nii.gz"))) for name in NAMES])


@pytest.mark.parametrize(
    "layout, options, contrast, has_variances",
    [
        (packages.feat, ["--maps", FEAT], "faces > houses", True),
        (packages.afni, ["--maps", "afni/stats.{subject}+tlrc[faces#0_Coef]"], "faces#0_Coef", True),
        (packages.afni, ["--maps", "afni/bucket_{subject}.nii.gz'[faces#0_Coef]'"], "faces#0_Coef", True),
        (packages.spm, ["--maps", "spm/{subject}/con_0001.nii"], "faces", False),
        (packages.spm, ["--maps", "s*/{subject}/con_0001", "--variances", "spm/{subject}/spmT_0001"], "faces", True),
        (packages.stack, ["--stack", "all_copes.nii.gz"], None, False),
    ],
)
def test_every_subject_gets_its_own_map(here, himce, layout, options, contrast, has_variances):
    layout(here)
    before = contents(here)
    text = himce("import", "data", *options, "--participants", "people.tsv")
    assert before.items() < contents(here).items() and f"with {HOLES.sum()} values to impute" in text
    assert np.array_equal(imported(here, "effect_statmap")[~HOLES], EFFECTS[~HOLES])
    assert ("--variances" in text) == has_variances
    if has_variances:
        np.testing.assert_allclose(imported(here, "variance_statmap")[~HOLES], VARIANCES[~HOLES], rtol=1e-5)
    path = next(here.glob("data/sub-s10/func/*effect_statmap.json"))
    sidecar, line = json.loads(path.read_text()), next(line for line in text.splitlines() if "sub-s10" in line)
    assert sidecar.get("Contrast") == contrast
    assert line.endswith("[9]") if "--stack" in options else "s10" in line[8:] and "s10" in sidecar["Sources"][0]
    assert np.array_equal(nib.load(path.with_suffix(".nii.gz")).affine, AFFINE)
    table = pd.read_csv("data/participants.tsv", sep="\t", index_col=0)
    assert table["age"]["sub-s10"] == 20 + 7 * 9 % 31


def test_a_table_with_sessions_gives_a_valid_dataset(here, himce, app):
    packages.feat(here)
    rows = [
        f"P_{i}, {session},..\\fsl\\{name}\\task.feat\\reg_standard\\stats\\cope{number}.nii.gz,"
        f"{20 + i + number},{i % 2},../fsl/{name}/task.feat/reg_standard/mask"
        for i, name in enumerate(NAMES)
        for number, session in ((1, "pre"), (2, "post"))
    ]
    (here / "lists").mkdir()
    (here / "lists/maps.csv").write_text("\n".join(["Subj,session,InputFile,age,sex,mask", *rows]), "utf-16")
    assert "different contrasts" in himce("import", "data", "--table", "lists/maps.csv", code=65)
    himce("import", "data", "--table", "lists/maps.csv", "--contrast", "faces")
    assert np.array_equal(load(next(here.glob("data/sub-P3/ses-pre/func/*effect*.gz"))), -EFFECTS[3] * ~HOLES[3])
    assert (here / "data/sub-P3/sub-P3_sessions.tsv").read_text() == "session_id\tage\nses-post\t25\nses-pre\t24\n"
    assert app("data", "out", "participant", "--dry-run").count("covariates: age, sex") == 2
    assert validator_errors(here / "data") == []


def test_in_tissue_maps_zero_is_a_value(here, himce, app):
    packages.cat12(here)
    assert "Nothing is missing" in himce("import", "bare", "--maps", "cat/mri/mwp1{subject}.nii")
    himce("import", "data", "--maps", "cat/mri/mwp1{subject}.nii", "--masks", "cat/masks/{subject}.nii")
    app("data", "out", "participant")
    filled = np.array(
        [load(next(here.glob(f"out/derivatives/imp-01/sub-{name}/anat/*probseg.nii.gz"))) for name in NAMES]
    )
    assert np.array_equal(filled[~HOLES], DENSITY[~HOLES]) and not DENSITY[~HOLES].all() and filled[HOLES].mean() > 0.1
    assert validator_errors(here / "data") == validator_errors(here / "out/derivatives/imp-01") == []


def test_freesurfer_maps_and_stacks_keep_their_vertices_and_bring_their_mesh(here, himce, app):
    maps = packages.freesurfer(here)
    himce("import", "data", "--maps", "freesurfer/{subject}/surf/?h.thickness.fwhm10.fsaverage5.mgh")
    for side, expected in zip("LR", maps, strict=True):
        path = here / f"data/sub-s2/anat/sub-s2_hemi-{side}_space-fsaverage5_thickness.func.gii"
        assert np.array_equal(nib.load(path).agg_data(), expected[1])
    save(here / "lh.thickness.mgh", maps[0, :, :642].T[:, None, None], np.eye(4), nib.MGHImage)
    options = "import", "small", "--stack", "lh.thickness.mgh", "--participants", "people.tsv"
    assert "--surface-mesh" in himce(*options, code=64)
    (here / "fsaverage3/surf").mkdir(parents=True)
    coords = nib.load(packages.fetch_surf_fsaverage("fsaverage5")["sphere_left"]).agg_data("pointset")[:642]
    nib.freesurfer.write_geometry(here / "fsaverage3/surf/lh.white", coords, ConvexHull(coords).simplices)
    himce(*options)
    assert "subjects: 12" in app("small", "out", "participant", "--dry-run")


def test_a_design_matrix_names_a_stacks_rows(here, himce):
    packages.stack(here)
    (here / "design.mat").write_text(
        "/NumWaves 2\n/NumPoints 12\n/Matrix\n" + "".join(f"1 {i}.5e+00\n" for i in range(12))
    )
    himce("import", "data", "--stack", "all_copes", "--participants", "design.mat")
    assert (here / "data/participants.tsv").read_text().splitlines()[10] == "sub-10\t1\t9.5e+00"


def rename_contrast(root):
    image = nib.load(root / "spm/s7/con_0001.nii", mmap=False)
    image.header["descrip"] = "SPM contrast - 1: houses"
    image.to_filename(root / "spm/s7/con_0001.nii")


@pytest.mark.parametrize(
    "layouts, options, code, message",
    [
        ([packages.feat], ["--maps", FEAT.replace("reg_standard/", "")], 65, "featregapply"),
        ([packages.feat], ["--maps", FEAT.replace("cope2", "cope?.nii.gz")], 65, "two maps of s1"),
        ([packages.cat12], ["--maps", "cat/mri/p1{subject}.nii"], 65, "own space"),
        ([packages.afni], ["--maps", "afni/stats.{subject}+tlrc"], 65, "one of Full_Fstat, faces#0_Coef"),
        ([packages.afni], ["--maps", "afni/stats.{subject}+tlrc[1]", "--masks", "none/{subject}"], 66, "No file fits"),
        ([packages.afni], ["--maps", "afni/stats.{subject}+tlrc[0]"], 65, "different contrasts"),
        ([packages.spm, rename_contrast], ["--maps", "spm/{subject}/con_0001.nii"], 65, "s7/con_0001.nii is 'houses'"),
        ([packages.spm], ["--maps", "spm/s{subject}/con_0001.nii", "--participants", "people.tsv"], 65, "no row for"),
        ([packages.spm], ["--maps", "spm/{sub}/con_0001.nii"], 64, "{subject}"),
        ([packages.stack], ["--stack", "all_copes.nii.gz"], 64, "--participants"),
        (
            [lambda root: save(root / "a.nii", np.ones((3, 3, 3, 11), "f4"))],
            ["--stack", "a.nii", "--participants", "people.tsv"],
            65,
            "holds 11 maps, but people.tsv has 12 rows",
        ),
        (
            [packages.spm, lambda root: save(root / "spm/s3/con_0001.nii", EFFECTS[0], AFFINE * [1.2, 1, 1, 1])],
            ["--maps", "spm/{subject}/con_0001.nii"],
            65,
            "s3/con_0001.nii is on another grid",
        ),
        (
            [packages.spm, lambda root: save(root / "spm/s9/con_0001.nii", 0 * EFFECTS[0])],
            ["--maps", "spm/{subject}/con_0001.nii"],
            65,
            "s9/con_0001.nii is empty",
        ),
    ],
)
def test_what_cannot_be_right_is_refused_and_leaves_nothing(here, himce, layouts, options, code, message):
    for layout in layouts:
        layout(here)
    assert message in himce("import", "new/data", *options, code=code) and not (here / "new").exists()


@pytest.mark.parametrize("section", ["FSL", "AFNI", "SPM", "CAT12", "FreeSurfer", "Stacks"])
def test_each_recipe_of_the_manual_ends_in_a_corrected_map(here, himce, app, section):
    layouts = {"FSL": packages.feat, "Stacks": packages.stack}
    (layouts.get(section) or getattr(packages, section.lower()))(here)
    text = (Path(__file__).parents[2] / "docs/packages.md").read_text().split(f"\n## {section}")[1].split("\n## ")[0]
    for command, *words in (shlex.split(line) for line in text.splitlines() if line.startswith("    himce")):
        himce(*words) if command == "himce" else app(*words, "--permutations", 19)
    p = [nib.load(path) for path in here.glob("out/group/*tfcefwe*")]
    p = [image.agg_data() if section == "FreeSurfer" else image.get_fdata() for image in p]
    assert len(p) == 1 + (section == "FreeSurfer") and all(own.min() < 1 for own in p)
    # Two recipes test the mean, which is 2 SDs. The others test covariates without an effect.
    found = np.mean(np.array(p).round(6) == 0.05)
    assert found > 0.9 if section in ("AFNI", "Stacks") else found < 0.1


def test_higher_level_feat_folders_and_a_group_result_among_the_subjects(here, himce):
    for name, effect, hole in zip([*NAMES, "group"], [*EFFECTS, EFFECTS[0]], [*HOLES, HOLES[0]], strict=True):
        for stem, values in {"stats/cope1": effect, "stats/varcope1": effect**2, "mask": ~hole * 1.0}.items():
            save(here / f"{name}.gfeat/cope3.feat/{stem}.nii.gz", values)
    options = "import", "data", "--maps", "{subject}.gfeat/cope3.feat/stats/cope1", "--participants", "people.tsv"
    assert "no row for group" in himce(*options, code=65)
    assert f"12 subjects, with {HOLES.sum()} values" in himce(*options, "--exclude-participant", "group")
    assert np.array_equal(imported(here, "variance_statmap"), EFFECTS**2)
    assert "not empty" in himce(*options, code=73)
