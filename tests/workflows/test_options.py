"""No option is ignored, and no test rests on imputed values alone."""

import json

import numpy as np
import pandas as pd
import pytest
from cohorts import NAME, SERIES, SHAPE, labels, load, save, smooth_maps, summary, write_dataset

from himce_bids import impute, permutation_test
from himce_bids.cli.common import repeatable
from himce_bids.cohort.settings import Purpose, Settings


def result(out, ending, contrast="intercept"):
    return load(out / f"group/{SERIES}_contrast-{contrast}_stat-{ending}_statmap.nii.gz")


def test_the_group_level_obeys_its_mask_and_atlas(cohort, app, tmp_path):
    write_dataset(cohort.root, np.where(cohort.hidden, 0, cohort.truth + 0.6))
    app(cohort.root, cohort.out, "participant")
    app(cohort.root, cohort.out, "group", "--permutations", 99)
    whole, regions = result(cohort.out, "p_desc-voxelfwe"), (np.indices(SHAPE, "i2")[0] // 3).astype("i2")
    app(cohort.root, cohort.out, "group", "--permutations", 99, "--mask", save(tmp_path / "m.nii", regions % 2))
    small = result(cohort.out, "p_desc-voxelfwe")
    assert np.array_equal(result(cohort.out, "t") != 0, regions == 1)
    assert (small <= whole)[regions == 1].all() and (small < whole).any()
    assert "restricted to a mask of 144 voxels" in (cohort.out / "logs/methods.md").read_text()
    app(cohort.root, cohort.out, "group", "--atlas", save(tmp_path / "atlas.nii", regions), "--roi", 2)
    rois = pd.read_csv(cohort.out / f"group/{SERIES}_contrast-intercept_rois.tsv", sep="\t")
    assert list(rois["roi"]) == ["ROI 2"] and rois["mean"][0] == pytest.approx(cohort.truth[:, 6:].mean() + 0.6, 1e-4)


def test_what_has_no_effect_is_named(cohort, app, tmp_path):
    (path := tmp_path / "filter.json").write_text('{"bold": {"aquisition": null}, "blod": {}}')
    idle = "--surface-mesh", path, "--bids-filter-file", path, "--trust-masks", "--alpha", 0.01
    said = app(cohort.root, cohort.out, "participant", *idle)
    assert all(word in said for word in ("--surface-mesh was not", "aquisition", "blod", "--trust-masks", "--alpha"))
    said = app(cohort.root, cohort.out, "group", "-m", 3, "--rims", "replace", "--cluster-p", 0.01)
    assert "does not use --rims," in said and "--imputations" not in said and "--cluster-p was not used" in said


@pytest.mark.parametrize(
    ("content", "tasks"),
    [
        ({"t1w": {"reconstruction": None}, "bold": {"task": "a", "suffix": "bold"}}, "a"),
        ({"t1w": {"acquisition": "mprage"}}, "ab"),
        ({"bold": {"task": "^B", "regex_search": True, "run": "<Query.NONE: 1>"}}, "b"),
    ],
)
def test_filter_files_mean_what_they_do_to_fmriprep(cohort, app, tmp_path, content, tasks):
    write_dataset(cohort.root, cohort.given, NAME.replace("task-a", "task-b"))
    (tmp_path / "filter.json").write_text(json.dumps(content))
    said = app(cohort.root, cohort.out, "participant", "--dry-run", "--bids-filter-file", tmp_path / "filter.json")
    assert "".join(task for task in "ab" if f"task={task}" in said) == tasks


def test_a_site_without_data_is_not_tested(tmp_path, rng, app):
    maps, site = smooth_maps(rng, 21), np.arange(21) // 2 % 3
    maps[site == 2] += 3
    maps[site == 2, :, :, -1] = 0
    root, out = write_dataset(tmp_path / "data", maps), tmp_path / "out"
    app(root, out, "participant", "--model", "age + group")
    said = app(root, out, "group", "--model", "age + group", "--contrast", "group", "age", "group[b]")
    assert "group was not tested at 72 of the voxels, where no subject with group = c" in said
    assert not result(out, "z", "group")[..., -1].any() and result(out, "z_desc-fdr", "group")[..., -2].all()
    assert result(out, "z", "age").all() and result(out, "z", "groupB").all()
    X, Y = np.eye(3)[site], np.where(maps == 0, np.nan, maps)[:, 0, 0]
    with pytest.warns(UserWarning, match="Columns 5 were not tested"):
        z = permutation_test(impute(Y, X, m=3).completed, X, [1, 0, -1], permutations=9).z
    assert np.array_equal(np.isnan(z), np.arange(6) == 5)


def test_the_covariate_that_matters_is_chosen_wherever_it_stands(cohort, app, rng):
    table = pd.DataFrame(rng.standard_normal((12, 8)), [f"sub-{one}" for one in labels(12)], list("abcdefgh"))
    table["h"] += 20 * cohort.hidden.any((1, 2, 3))
    table.rename_axis("participant_id").to_csv(cohort.root / "participants.tsv", sep="\t")
    assert "covariates: h, " in app(cohort.root, cohort.out, "participant", "--dry-run")


def test_maps_without_gaps_get_no_green_verdict(cohort, app):
    write_dataset(cohort.root, cohort.truth)
    assert "cut to the intersection" in app(cohort.root, cohort.out, "participant")
    assert summary(cohort.out)["verdict"]["level"] == "caution"


def test_having_a_gap_is_no_outlier(cohort, app):
    app(cohort.root, cohort.out, "participant")
    assert "many gaps" not in [row["flag"] for row in summary(cohort.out)["tables"]["subjects"]]


def test_a_leading_overwrite_keeps_the_paths():
    assert repeatable("himce-bids", ["--overwrite", "in", "out", "group"]) == ["himce-bids", "in", "out", "group"]


def test_random_streams_differ():
    settings = [Settings(None, seed=seed, stream=stream) for seed in (0, 1, 2**32) for stream in (0, 1)]
    keys = [
        *((purpose,) for purpose in Purpose),
        *((Purpose.BLOCKS, block, run) for block in range(3) for run in (0, 1)),
    ]
    states = [tuple(own.sequence(*key).generate_state(2)) for own in settings for key in keys]
    assert len(set(states)) == len(states)
