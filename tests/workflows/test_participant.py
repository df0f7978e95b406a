import json

import numpy as np
import pytest
from cohorts import NAME, SERIES, completed, contents, describe, load, save, summary, write_dataset

from himce_bids.engine.default import himce
from himce_bids.engine.methods import METHODS


def test_outputs_of_a_plain_run(cohort, app):
    before = contents(cohort.root)
    text = app(cohort.root, cohort.out, "participant", "-m", 6)
    draws, hidden = completed(cohort.out, 12), cohort.hidden
    assert len(draws) == 6 and draws.dtype == np.float32 and (draws[:, ~hidden] == cohort.truth[~hidden]).all()
    assert np.mean((draws.mean(0) - cohort.truth)[hidden] ** 2) < 0.7 * cohort.truth.var()
    assert f"Recovered {hidden.any(0).sum()} voxels" in text
    stem = str(cohort.out / NAME.format("01")).removesuffix("statmap.nii.gz")
    assert np.array_equal(load(stem + "desc-imputed_mask.nii.gz"), hidden[0])
    np.testing.assert_allclose(load(stem + "desc-mean_statmap.nii.gz"), draws[:, 0].mean(0), atol=1e-5)
    np.testing.assert_allclose(load(stem + "desc-sd_statmap.nii.gz"), draws[:, 0].std(0, ddof=1), atol=1e-5)
    np.testing.assert_allclose(load(cohort.out / f"qc/{SERIES}_desc-coverage_statmap.nii.gz"), 1 - hidden.mean(0))
    assert json.loads((cohort.out / "dataset_description.json").read_text())["HimceFormatVersion"] == 3
    assert contents(cohort.root) == before and not (cohort.out / "work").exists()


def test_values_depend_on_the_seed_alone(cohort, app, tmp_path):
    def run(name, *options):
        app(cohort.root, tmp_path / name, "participant", *options)
        return {key: own for key, own in contents(tmp_path / name).items() if key.endswith(".nii.gz")}

    whole, subset = run("whole"), run("subset", "--participant_label", "sub-04", "07")
    assert run("parallel", "--nprocs", 2, "--mem-mb", 1) == whole
    assert subset.items() < whole.items() and not any("sub-01" in name for name in subset)
    assert run("seeded", "--random-seed", 1) != whole


@pytest.mark.parametrize("unit", [1e-9, 1e6])
def test_results_follow_the_units(cohort, app, tmp_path, unit):
    app(cohort.root, cohort.out, "participant")
    app(write_dataset(tmp_path / "scaled", cohort.given * np.float32(unit)), tmp_path / "o", "participant")
    np.testing.assert_allclose(completed(tmp_path / "o", 12) / unit, completed(cohort.out, 12), atol=5e-3)


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"himce"}))
def test_every_method_runs_with_its_options(cohort, app, tmp_path, method):
    root = write_dataset(tmp_path / "small", cohort.given[:, :6, :2, :2])
    option = "iterations=2" if method == "mice" else "burn_in=2"
    app(root, cohort.out, "participant", "--method", method, "--method-option", option, "--transform", "normal-scores")
    assert completed(cohort.out, 12).all()
    assert summary(cohort.out)["method_options"][option[:-2]] == 2


def test_nothing_missing_is_said_plainly(cohort, app):
    assert "Nothing is missing" in app(write_dataset(cohort.root, cohort.truth), cohort.out, "participant")
    assert (completed(cohort.out, 12) == cohort.truth).all()


def test_series_are_imputed_apart_and_can_be_selected(cohort, app, tmp_path):
    other = NAME.replace("contrast-b", "contrast-c")
    write_dataset(cohort.root, np.where(cohort.hidden, 0, 100 + cohort.truth), other)
    app(cohort.root, cohort.out, "participant")
    assert abs(completed(cohort.out, 12)).max() < 10 and completed(cohort.out, 12, other).min() > 90
    (tmp_path / "filter.json").write_text('{"maps": {"contrast": ["b"], "session": null}}')
    for option in (["--select", "contrast=b"], ["--bids-filter-file", tmp_path / "filter.json"]):
        text = app(cohort.root, tmp_path / "dry", "participant", "--dry-run", *option)
        assert "source-b" in text and "source-c" not in text
    assert f"to impute: {cohort.hidden.sum()}" in text and "covariates: age" in text and "Memory" in text
    assert not (tmp_path / "dry").exists()
    text = app(cohort.root, tmp_path / "dry", "participant", "--select", "contrast=z", code=18)
    assert "contrast=c" in text and "--select" in text


def test_tables_that_do_not_match_the_maps(cohort, app):
    table, dry = cohort.root / "participants.tsv", (cohort.root, cohort.out, "participant", "--dry-run")
    table.write_text(table.read_text().replace("sub-05", "sub-77"))
    assert "has no row for 05" in app(*dry, code=65)
    text = app(*dry, "--exclude-participant", "05")
    assert "lists sub-77" in text and "subjects: 11" in text
    assert "subjects: 12" in app(*dry, "--covariates")
    table.unlink()
    assert "no participants.tsv" in app(*dry)


def test_covariates_come_from_the_raw_dataset_and_output_may_lie_in_derivatives(cohort, app, tmp_path):
    raw = describe(tmp_path / "my study", 12)
    root = write_dataset(raw / "derivatives" / "first level", cohort.given)
    (root / "participants.tsv").unlink()
    app(root, root / "derivatives" / "himce out", "participant")
    app(root, root / "derivatives" / "himce out", "participant")
    assert summary(root / "derivatives" / "himce out")["covariates"] == ["age"]
    for bad in (root, root / "results", root / "sub-01", raw):
        assert "overlaps the input" in app(root, bad, "participant", "--overwrite", code=73)


def test_a_failed_block_is_named_and_never_filled(cohort, app, tmp_path, monkeypatch):
    atlas, real, calls = np.ones(cohort.given.shape[1:], "i2"), himce.learn_target, []
    atlas[2:] = 2

    def fail_first(*arguments):
        calls.append(1)
        return real(*arguments) if len(calls) > 1 else np.linalg.cholesky(-np.eye(2))

    monkeypatch.setattr(himce, "learn_target", fail_first)
    text = app(cohort.root, cohort.out, "participant", "--atlas", save(tmp_path / "a.nii", atlas), code=70)
    failed = load(cohort.out / f"qc/{SERIES}_desc-reason_dseg.nii.gz") == 6
    name = f"in ROI {atlas[failed][0]}"
    assert name in text and name in (cohort.out / "report.html").read_text()
    draws = completed(cohort.out, 12)
    assert (draws[:, :, failed] == cohort.given[:, failed]).all() and draws[:, :, ~failed].all()


@pytest.mark.parametrize(
    "options, code, message",
    [
        (["session"], 17, "participant or group"),
        (["participant", "--frobnicate"], 64, "--help"),
        (["participant", "-m", 10**6], 64, "between 1 and 500"),
        (["participant", "--min-coverage", 50], 64, "share between"),
        (["participant", "--roi", 1], 64, "need --atlas"),
        (["participant", "--model", "age +"], 64, "cannot be evaluated"),
        (["participant", "--participant-label", "99"], 18, "names 99"),
        (["participant", "--atlas", "none.nii"], 66, "none.nii"),
        (["participant", "--missing", "mask"], 65, "--derivatives"),
        (["participant", "--transform", "logit"], 65, "outside 0 to 1"),
        (["participant", "--model", "C(age)"], 65, "cannot carry"),
        (["participant", "--joint-sessions"], 64, "two sessions"),
        (["group"], 66, "no participant run"),
    ],
)
def test_exit_codes(cohort, app, options, code, message):
    assert message in app(cohort.root, cohort.out, *options, code=code)


def test_a_folder_that_is_no_dataset(cohort, app):
    app(cohort.root / "absent", cohort.out, "participant", code=66)
    (cohort.root / "dataset_description.json").unlink()
    assert "--skip-bids-validation" in app(cohort.root, cohort.out, "participant", code=16)
    app(cohort.root, cohort.out, "participant", "--skip-bids-validation")
