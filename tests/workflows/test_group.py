import json
import shlex

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cohorts import NAME, SERIES, completed, corner_holes, labels, load, save, smooth_maps, write_dataset
from nilearn.glm import threshold_stats_img
from nilearn.glm.second_level import SecondLevelModel

from himce_bids import pool, pool_test

N, MODEL = 24, "age + C(group)"


@pytest.fixture
def study(cohort, app, rng):
    """A cohort with an effect of age where the gaps are, imputed under MODEL."""
    cohort.hidden = corner_holes(N)
    write_dataset(cohort.root, np.ones((N, 1, 1, 1), "f4"))
    cohort.table = pd.read_csv(cohort.root / "participants.tsv", sep="\t")
    maps = smooth_maps(rng, N)
    maps[:, :4, :4, :4] += 0.2 * (cohort.table["age"].to_numpy("f4") - 35)[:, None, None, None]
    write_dataset(cohort.root, np.where(cohort.hidden, 0, maps))
    app(cohort.root, cohort.out, "participant", "--model", MODEL, "-m", 5)
    cohort.map = lambda contrast, stat: load(
        cohort.out / f"group/{SERIES}_contrast-{contrast}_stat-{stat}_statmap.nii.gz"
    )
    cohort.tsv = lambda name: pd.read_csv(cohort.out / f"group/{SERIES}_contrast-age_{name}.tsv", sep="\t")
    return cohort


def fits_at(study, values):
    return [smf.ols("y ~ " + MODEL, study.table.assign(y=y.astype(float))).fit() for y in values]


def pooled_age(fits):
    return pool([fit.params["age"] for fit in fits], [fit.bse["age"] ** 2 for fit in fits], dof=N - 4)


def test_maps_and_tables_match_independent_fits(study, app):
    contrasts = ["age", "group", "bc=C(group)[T.b] - C(group)[T.c]"]
    text = app(study.root, study.out, "group", "--model", MODEL, "--contrast", *contrasts)
    assert "not in the imputation model" not in text
    draws, gaps = completed(study.out, N), study.hidden.any(0)
    fits = fits_at(study, draws[:, :, 1, 0, 1])
    for stat, expected in vars(pooled_age(fits)).items():
        assert study.map("age", stat)[1, 0, 1] == pytest.approx(expected, rel=1e-6)
    joint = pool_test(
        [fit.params.iloc[1:3] for fit in fits], [fit.cov_params().iloc[1:3, 1:3] for fit in fits], dof=N - 4
    )
    assert study.map("group", "p")[1, 0, 1] == pytest.approx(joint.p, rel=1e-6)
    difference = np.mean([fit.params.iloc[1] - fit.params.iloc[2] for fit in fits])
    assert study.map("bc", "effect")[1, 0, 1] == pytest.approx(difference, rel=1e-6)
    assert study.tsv("rois")["p"][0] == pytest.approx(
        pooled_age(fits_at(study, draws.mean((2, 3, 4), float))).p, rel=1e-4
    )

    images = [nib.load(study.root / NAME.format(label)) for label in labels(N)]
    everywhere = nib.Nifti1Image(np.ones(gaps.shape, "u1"), images[0].affine)
    design = pd.DataFrame(fits[0].model.exog, columns=["one", "b", "c", "age"])
    theirs = (
        SecondLevelModel(mask_img=everywhere)
        .fit(images, design_matrix=design)
        .compute_contrast("age", output_type="all")
    )
    for ours, name in (("effect", "effect_size"), ("t", "stat"), ("z", "z_score")):
        np.testing.assert_allclose(study.map("age", ours)[~gaps], theirs[name].get_fdata()[~gaps], rtol=1e-4, atol=1e-5)
    z = nib.Nifti1Image(study.map("age", "z"), images[0].affine)
    for control in ("fdr", "bonferroni"):
        kept = threshold_stats_img(z, everywhere, alpha=0.05, height_control=control)[0].get_fdata() != 0
        assert kept.any() and np.array_equal(study.map("age", f"z_desc-{control}") != 0, kept)
    clusters, passed = study.tsv("clusters"), study.map("age", "z_desc-fdr") != 0
    assert clusters["size"].sum() == passed.sum()
    assert clusters["imputed_share"] @ clusters["size"] == pytest.approx(study.hidden.mean(0)[passed].sum(), rel=1e-4)
    assert list(study.tsv("gain")["tested"]) == [(~gaps).sum(), gaps.size, gaps.size]


def test_shifts_move_one_groups_imputed_values(study, app):
    options = ["--contrast", "age", "--shift", "-0.5", "30", "--shift-group", "group=B"]
    app(study.root, study.out, "group", "--model", MODEL, *options)
    values, gap = completed(study.out, N)[:, :, 0, 0, 0].astype(float), study.hidden[:, 0, 0, 0]
    values -= 0.5 * values[0, ~gap].std(ddof=1) * (gap & (study.table["group"] == "b").to_numpy())
    assert study.map("age", "z_desc-shiftMinus0p5")[0, 0, 0] == pytest.approx(
        pooled_age(fits_at(study, values)).z, rel=1e-5
    )
    largest = study.tsv("clusters").iloc[0]
    assert largest["kept_at_shift_-0.5"] > 0.8 > 0.5 > largest["kept_at_shift_30"] and not largest["survives"]


def test_the_congeniality_guard_gives_a_command_that_mends_it(study, app):
    group = (study.root, study.out, "group", "--model", "age * group")
    (line,) = [own for own in app(*group).splitlines() if "not in the imputation model" in own]
    assert "age:group[T.b]" in line
    app(*shlex.split(line.split("run: ")[1])[1:])
    assert "not in the imputation model" not in app(*group)


def test_errors_dropped_subjects_and_earlier_results(study, app):
    group = (study.root, study.out, "group", "--model")
    assert "'weight'" in app(*group, "weight", code=65)
    assert "The columns are: Intercept, age" in app(*group, "age", "--contrast", "group", code=65)
    assert "rank deficient" in app(*group, "age + I(2 * age)", code=65)
    study.table.assign(age=study.table["age"].mask(study.table.index == 2)).to_csv(
        study.root / "participants.tsv", sep="\t"
    )
    assert "missing for them: 03" in app(*group, "age")
    assert json.loads((study.out / f"group/{SERIES}_summary.json").read_text())["subjects"] == N - 1
    assert "--overwrite" in app(*group, "group", code=73)
    app(*group, "group", "--overwrite")
    assert not list(study.out.glob("group/*contrast-age*"))
    (study.out / "derivatives/imp-04" / NAME.format("07")).unlink()
    assert "imp-04" in app(*group, "group", code=66)


def test_a_partial_run_is_not_pooled(cohort, app):
    app(cohort.root, cohort.out, "participant", "--participant-label", "01")
    assert "incomplete: 02, 03" in app(cohort.root, cohort.out, "group", code=66)


@pytest.mark.parametrize("kind", ["variances", "standard-errors", "t-maps"])
def test_other_tools_maps_are_pooled(himce, rng, tmp_path, kind):
    effects, variances = rng.standard_normal((4, 3, 3, 3)), rng.uniform(0.5, 2, (4, 3, 3, 3))
    spreads = {"variances": variances, "standard-errors": variances**0.5, "t-maps": effects / variances**0.5}[
        kind
    ].copy()
    spreads[2, 0, 0, 0] = 0
    first, second = (
        [save(tmp_path / f"{name}{i}.nii", own[i]) for i in range(4)] for name, own in (("e", effects), ("s", spreads))
    )
    command = ["pool", tmp_path / "out", "--dof", 17, "--effects", *first, f"--{kind}", *second]
    himce(*command)
    p = load(tmp_path / "out/contrast-pooled_stat-p_statmap.nii.gz").ravel()
    assert p[0] == 1
    np.testing.assert_allclose(p[1:], pool(effects, variances, dof=17).p.ravel()[1:])
    himce(*command, code=73)
    himce(*command[:-1], code=64)
