"""Visits, families and families of tests, through the commands."""

import json

import numpy as np
import pandas as pd
import pytest
from cohorts import (
    NAME,
    completed,
    corner_holes,
    imputed_table,
    labels,
    load,
    save,
    smooth_maps,
    summary,
    write_dataset,
)
from monte_carlo import assert_coverage, assert_mean, assert_smaller_error
from scipy import special, stats

from himce_bids import permutation_test

VISIT, N = NAME.replace("/func/sub-{0}", "/ses-{1}/func/sub-{0}_ses-{1}"), 18


def statistic(out, ending, folder="group"):
    (path,) = (out / folder).glob(f"*{ending}_statmap.nii.gz")
    return load(path)


def test_dated_visits_with_changing_ages_are_stacked(tmp_path, rng, app):
    root, out = write_dataset(tmp_path / "data", []), tmp_path / "out"
    pd.DataFrame({"participant_id": labels(N), "family": np.arange(N) // 2}).to_csv(
        root / "participants.tsv", sep="\t", index=False
    )
    for i, (label, own) in enumerate(zip(labels(N), smooth_maps(rng, N), strict=True)):
        ages = rng.uniform(60, 70) + np.sort(rng.uniform(0, 5, 1 + i % 3))
        dates = [f"20{10 + visit}01{1 + i:02d}" for visit in range(len(ages))]
        for age, date, noise, hole in zip(
            ages, dates, smooth_maps(rng, 3), corner_holes(N)[i:] if i < 15 else corner_holes(3), strict=False
        ):
            save(root / VISIT.format(label, date), np.where(hole, 0, own + 0.5 * noise + 0.2 * age).astype("f4"))
        pd.DataFrame({"session_id": dates, "age": ages}).to_csv(
            root / f"sub-{label}/sub-{label}_sessions.tsv", sep="\t", index=False
        )
    model = "--model", "age + (1 + age | family/subject)"
    app(root, out, "participant", *model, "--compact")
    assert summary(out)["subjects"] == 36 and "comes from age" in json.dumps(summary(out)["events"])
    said = app(root, out, "group", *model, "--permutations", 19, "--shift", 1)
    assert "With 9 levels of family" in said and "imputation model" not in said and "for independent" not in said
    assert abs(np.median(statistic(out, "stat-effect")) - 0.2) < 0.02
    errors = (statistic(out, "stat-effect") - 0.2) / np.sqrt(statistic(out, "stat-variance"))
    assert 0.4 < np.mean(errors**2) < 2.5 and statistic(out, "stat-dof").max() < 9
    assert list(pd.read_csv(next(out.glob("group/*design.tsv")), sep="\t"))[:2] == ["participant_id", "session_id"]
    assert "clustered by family (9 clusters)" in (out / "logs/methods.md").read_text()


def test_two_visits_give_the_paired_test_and_welchs(tmp_path, rng, app):
    root, out, maps = write_dataset(tmp_path / "data", smooth_maps(rng, N)), tmp_path / "out", smooth_maps(rng, 2 * N)
    for session, own in (("pre", maps[:N]), ("post", maps[N:] + maps[:N])):
        write_dataset(root, np.where(corner_holes(N), 0, own), VISIT.replace("{1}", session))
    chosen, whole, arm = ("--session-label", "pre", "post"), ~corner_holes(N).any(0), np.arange(N) // 2 % 3 == 0
    app(root, out, "participant", *chosen)
    assert "for independent" in app(root, out, "group", "--model", "session + (1 | subject)")
    np.testing.assert_allclose(
        statistic(out, "stat-t")[whole], stats.ttest_1samp(maps[N:], 0).statistic[whole], atol=1e-4
    )
    app(
        root,
        out,
        "group",
        "--session-difference",
        "post",
        "pre",
        "--model",
        "I(group == 'a')",
        "--robust",
        "--name",
        "welch",
    )
    expected = stats.ttest_ind(maps[N:][arm], maps[N:][~arm], equal_var=False).statistic
    np.testing.assert_allclose(statistic(out, "stat-t", "group/welch")[whole], expected[whole], atol=1e-4)
    assert "must be nested" in app(root, out, "group", "--model", "(1 | subject) + (1 | session)", code=65)
    assert "C(group)" in app(root, out, "group", "--model", "(1 | group/subject)", code=65)


@pytest.mark.parametrize("option", [("--joint-sessions",), ("--model", "session + (1 | subject)")])
def test_a_missed_visit_is_drawn_without_bias(tmp_path, rng, app, option):
    """Subjects with a high level drop out."""
    n, root = 90, tmp_path / "data"
    Y = (
        0.5 * smooth_maps(rng, 2 * n, sigma=0.6).reshape(2, n, 9, 8, 6)
        + 0.6 * smooth_maps(rng, n)
        + rng.normal(0, 0.8, (n, 1, 1, 1))
    )
    left = rng.random(n) < special.expit(4 * Y[0].mean((1, 2, 3)) - 1)
    for session in (0, 1):
        write_dataset(root, Y[session].astype("f4"), name := VISIT.replace("{1}", str(session)))
    for label in np.array(labels(n))[left]:
        (root / name.format(label)).unlink()
    app(root, tmp_path / "out", "participant", *option, "--impute-absent-sessions", "--covariates", "-m", 10)
    draws, subject = completed(tmp_path / "out", n, name)[:, left], np.indices(Y[1, left].shape)[0]
    assert_mean(draws.mean(0) - Y[1, left], 0, clusters=subject, resolution=0.1)
    assert_coverage(draws, Y[1, left], subject, low=0.88, resolution=0.03)


def test_visits_inform_each_other_by_their_distance_in_time(tmp_path, rng, himce):
    who, visit = np.indices((80, 3)).reshape(2, -1)
    days = (np.c_[np.zeros(80), rng.choice([20, 980], 80), np.full(80, 1000)] + rng.uniform(0, 9, (80, 3))).ravel()
    Y = np.linalg.cholesky(
        0.95 * (who[:, None] == who) * np.exp(-abs(days[:, None] - days) / 700) + 0.05 * np.eye(240)
    ) @ rng.standard_normal((240, 8))
    hidden = ((visit == 1) & (who % 2 == 0))[:, None] & ((np.arange(8) < 5) | (who[:, None] % 4 == 0))
    frame = pd.DataFrame(np.where(hidden, np.nan, Y), columns=list("abcdefgh")).assign(
        id=who, visit=visit, days=days, order=visit
    )
    frame.to_csv(tmp_path / "in.tsv", sep="\t", index=False)
    draws = {}
    for time in ("days", "order"):
        himce(
            "table",
            tmp_path / "in.tsv",
            tmp_path / time,
            "--session",
            "visit",
            "--time",
            time,
            "--values",
            *"abcdefgh",
            "--covariates",
        )
        draws[time] = imputed_table(tmp_path / time)[list("abcdefgh")].to_numpy().reshape(21, 240, 8)[1:, hidden]
    assert_smaller_error(*(own.mean(0) - Y[hidden] for own in draws.values()), np.nonzero(hidden)[0])
    assert_coverage(draws["days"], Y[hidden], np.nonzero(hidden)[0], resolution=0.08)
    assert "(1 | subject) was added" in himce(
        "table", tmp_path / "in.tsv", tmp_path / "days", "group", "--model", "days"
    )


def test_a_table_gets_rows_for_missed_visits(tmp_path, rng, himce):
    who, visit = (index[3:] for index in np.indices((20, 2)).reshape(2, -1))
    frame = pd.DataFrame(
        {"id": who, "session_id": [f"ses-{own}" for own in visit], "a": rng.random(37), "b": rng.random(37)}
    )
    frame.to_csv(tmp_path / "in.tsv", sep="\t", index=False)
    pd.DataFrame({"id": range(1, 20), "arm": list("xy" * 10)[1:]}).to_csv(
        tmp_path / "people.tsv", sep="\t", index=False
    )
    options = (
        "--model",
        "arm * session + (1 | id)",
        "--impute-absent-sessions",
        "--covariate-table",
        tmp_path / "people.tsv",
    )
    for level in ("participant", "group"):
        himce("table", tmp_path / "in.tsv", tmp_path / "out", level, *options)
    last = imputed_table(tmp_path / "out").iloc[-1]
    assert list(last[[".id", "id", "session_id", "arm"]]) == [38, 1, "ses-0", "y"] and last.notna().all()


def test_one_correction_over_series_and_contrasts(cohort, app, rng):
    first, second = (smooth_maps(rng) + 1 for _ in range(2))
    write_dataset(cohort.root, first), write_dataset(cohort.root, second, NAME.replace("task-a", "task-b"))
    app(cohort.root, cohort.out, "participant")
    app(cohort.root, cohort.out, "group", "--correct-over", "series", "--alternative", "greater", "--permutations", 99)
    both = np.hstack([first.reshape(12, -1), second.reshape(12, -1)])
    expected = permutation_test(both[None], np.ones((12, 1)), [1], permutations=99, alternative="greater")
    np.testing.assert_allclose(statistic(cohort.out, "task-a*voxelfwe").ravel(), expected.p_voxel[:432])
    passed = stats.false_discovery_control(stats.ttest_1samp(both, 0, alternative="greater").pvalue) <= 0.05
    assert np.array_equal(statistic(cohort.out, "task-a*desc-fdr").ravel() != 0, passed[:432])
