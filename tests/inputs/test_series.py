"""Which files form a series, and which series are imputed."""

from pathlib import Path, PurePosixPath

import nibabel as nib
import numpy as np
import pytest
from cohorts import AFFINE, NAME, SERIES, SHAPE, describe, labels, load, save, summary, write_dataset

from himce_bids.inputs.bids.names import File
from himce_bids.inputs.bids.queries import parse_queries
from himce_bids.inputs.bids.series import select_series
from himce_bids.runtime.events import Events

END = "_space-MNI_stat-effect_statmap.nii"


def select(names, *wanted, join=()):
    """The sizes of the series, and the warnings. Each name is the subject's number and the rest of a file's name."""
    files = [File(Path(), PurePosixPath(f"sub-{i}/{name.format(f'sub-{i}')}")) for i, name in names]
    events = Events()
    found = select_series(Path(), files, parse_queries(wanted, None, []), join, events)
    return sorted(len(series.maps) for series in found), str([i for i in events.items if i["level"] == "warning"])


@pytest.mark.parametrize(
    "name, key",
    [
        (lambda i: "{}_run-" + ("01" if i < 5 else "1") + END, None),
        (lambda i: "{}" + "_run-1" * (i < 5) + END, "run"),
        (lambda i: "{}_acq-site" + "AB"[i % 2] + END, "acq"),
        (lambda i: f"ses-{2020 + i}/func/{{}}_ses-{2020 + i}" + END, "ses"),
        (lambda i: "mri/smwp1{}_T1w.nii", None),
        (lambda i: "anat/s6.mwc1{}_T1w.nii", None),
        (lambda i: "{}_hemi-L" + END.replace(".nii", ".gii"), None),
    ],
)
def test_one_cohort_is_one_series(name, key):
    sizes, warnings = select([(i, name(i)) for i in range(12)])
    assert sizes == [12] and (f"differ in {key}" in warnings if key else warnings == "[]")


def test_true_repeats_stay_apart_and_the_option_that_joins_is_named():
    names = [(i, f"{{}}_ses-{session}" + "_run-1" * (i < 5) + END) for i in range(12) for session in "ab"]
    assert select(names)[0] == [12, 12]
    names = [(i, "{}" + END) for i in range(10)] + [(i, f"{{}}_run-{run}" + END) for i in (10, 11) for run in "12"]
    sizes, warnings = select(names)
    assert sizes == [2, 2, 10] and "--select run=,1" in warnings and select(names, "run=,1")[0] == [12]
    names = [(i, "{}_task-" + ("faces" if i < 5 else "Faces") + END) for i in range(12)]
    sizes, warnings = select(names)
    assert sizes == [5, 7] and "--join task" in warnings and select(names, join=["task"])[0] == [12]


def test_joined_sessions_take_each_subjects_own_covariates(cohort, app, tmp_path):
    root, ages = describe(tmp_path / "joined"), [20 + 7 * i % 31 for i in range(12)]
    for label, data, age in zip(labels(12), cohort.given, ages, strict=True):
        save(root / f"sub-{label}/ses-v{label}/sub-{label}_ses-v{label}{END}", data)
        (root / f"sub-{label}/sub-{label}_sessions.tsv").write_text(f"session_id\tage\nses-x\t1\nses-v{label}\t{age}\n")
    for level in ("participant", "group"):
        app(root, cohort.out, level, "--model", "age")
    assert list(np.loadtxt(next(cohort.out.glob("group/*design.tsv")), skiprows=1, usecols=2)) == ages


def test_unusable_series_are_skipped_unless_chosen(cohort, app, rng):
    for i, label in enumerate(labels(12)):
        save(cohort.root / NAME.format(label).replace("contrast-b", "contrast-F"), rng.random((*SHAPE, 2)))
        surface = nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(rng.random(90 + i, "f4"))])
        surface.to_filename(cohort.root / f"sub-{label}/sub-{label}_hemi-L_thickness.shape.gii")
    dry = cohort.root, cohort.out, "participant", "--dry-run"
    text = app(*dry)
    assert text.count("was skipped") == 2 and "4D series" in text and "own space" in text and SERIES in text
    assert "was skipped" in app(*dry, "--select", "task=a")
    assert "4D series" in app(*dry, "--select", "contrast=b,F", code=65)
    assert "own space" in app(*dry, "--select", "suffix=thickness", code=65)


def test_halfpipe_needs_no_description(cohort, app, tmp_path):
    root = write_dataset(tmp_path / "half", cohort.given, "sub-{0}/func/task-a/sub-{0}_task-a_feature-f_alff.nii.gz")
    (root / "dataset_description.json").unlink()
    assert "subjects: 12" in app(root, cohort.out, "participant", "--dry-run")


def test_other_bounding_boxes_keep_their_extent(cohort, app):
    taller = np.concatenate([np.full((*SHAPE[:2], 1), 7, "f4"), cohort.given[0]], axis=2)
    moved = AFFINE @ nib.affines.from_matvec(np.eye(3), [0, 0, -1])
    nib.Nifti1Image(taller, moved).as_reoriented([[1, -1], [0, 1], [2, 1]]).to_filename(cohort.root / NAME.format("01"))
    save(cohort.root / NAME.format("02"), cohort.given[1, :-1])
    assert f"{8 * 6} voxels of {SERIES} are not imputed" in app(cohort.root, cohort.out, "participant")
    first, second = (nib.load(cohort.out / "derivatives/imp-02" / NAME.format(label)) for label in ("01", "02"))
    assert np.array_equal(first.affine, nib.load(cohort.root / NAME.format("01")).affine) and second.shape == (8, 8, 6)
    filled = nib.as_closest_canonical(first).get_fdata()
    assert filled.all() and np.array_equal(filled[taller != 0], taller[taller != 0])
    assert np.corrcoef(filled[taller == 0], cohort.truth[0][cohort.hidden[0]])[0, 1] > 0.2
    app(cohort.root, cohort.out, "group")
    effect = load(cohort.out / f"group/{SERIES}_contrast-intercept_stat-effect_statmap.nii.gz")
    np.testing.assert_allclose(effect[5:8], cohort.truth.mean(0)[5:8], atol=1e-5)
    assert not effect[8].any()


def test_tables_are_inherited_from_every_enclosing_dataset(cohort, app, tmp_path):
    raw = describe(tmp_path / "raw", 12)
    root = write_dataset(describe(raw / "derivatives/qsirecon") / "derivatives/noddi", cohort.given)
    (root / "participants.tsv").unlink()
    atlas = save(raw / "derivatives/atlases/atlas-A/tpl-X_atlas-A_res-02_dseg.nii.gz", np.ones(SHAPE, "i2"))
    (raw / "atlas-A_dseg.tsv").write_text("index\tname\n1\t視覚野\n")
    (atlas.parent / "atlas-B_dseg.tsv").write_text("index\tname\n1\twrong\n")
    app(root, cohort.out, "participant", "--atlas", atlas, "--roi", "視覚野")
    assert summary(cohort.out)["covariates"] == ["age"]


def test_many_maps_with_one_fault_get_one_message(cohort, app):
    for i, label in enumerate(labels(12)[:4]):
        save(cohort.root / NAME.format(label), cohort.given[0], AFFINE * [1.1 + i / 10, 1, 1, 1])
    for label in ("07", "08"):
        save(cohort.root / NAME.format(label), 0 * cohort.given[0])
    text = app(cohort.root, cohort.out, "participant", code=65)
    assert "2 problems" in text and "holds for sub-02, sub-03, sub-04." in text and "holds for sub-08." in text


def test_too_many_subjects_are_refused_before_any_map_is_read(cohort, app, monkeypatch):
    monkeypatch.setattr("himce_bids.runtime.limits.SUBJECTS", 11)
    monkeypatch.delattr(nib, "load")
    assert "limit of 11 subjects" in app(cohort.root, cohort.out, "participant", code=65)
