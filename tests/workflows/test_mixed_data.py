"""Missing covariates and kinds of column, from the command line."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cohorts import imputed_table
from monte_carlo import assert_mean
from rlang import run_r
from scipy import special

from himce_bids import impute

N = 90


@pytest.fixture
def frame(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    age, ill = rng.normal(50, 10, N).round(1), np.arange(N) % 3 > 0
    frame = (
        pd.DataFrame(rng.standard_normal((N, 5)) + age[:, None] / 20)
        .add_prefix("roi")
        .assign(
            age=age,
            hand=rng.choice(["left", "=right", "both"], N),
            site=rng.integers(1, 4, N),
            stage=rng.choice(["mild", "moderate", "severe"], N),
            lesions=rng.poisson(rng.gamma(1, 8, N)),
            severity=np.where(ill, rng.normal(30, 4, N), np.nan),
            note=[f"seen on day {i}" for i in range(N)],
        )
    )
    frame = frame.mask(rng.random(frame.shape) < 0.12).assign(
        id=range(101, 101 + N), group=np.where(ill, "patient", "control")
    )
    frame.to_csv("in.csv", index=False)
    return frame


@pytest.fixture
def table(himce):
    return lambda *words, code=0: himce("table", "in.csv", "out", "-m", 4, *words, code=code)


def copies():
    return imputed_table(Path("out")).query("`.imp` > 0")


def test_the_imputed_table_is_complete_but_for_gaps_by_design(frame, table):
    said = table("--model", "age + hand + C(site)", "--kind", "stage=ordered:mild,moderate,severe", "-v")
    done = copies()
    assert (
        list(done.columns[done.isna().any()]) == ["severity", "note"]
        and "Nobody with group = control has severity" in said
    )
    assert done["severity"].isna().equals(done["group"] == "control")
    assert set(done["hand"]) == {"left", "'=right", "both"} and set(done["site"]) == {1, 2, 3}
    assert (
        set(done["lesions"]) <= set(frame["lesions"])
        and done.groupby(".id")["age"].nunique().gt(1).tolist() == frame["age"].isna().tolist()
    )
    for words in (
        "categorical, given the other columns: hand, site",
        "ordered, given the other columns: stage",
        "count",
    ):
        assert f"Drawn as {words}" in said
    table("--impute-absent-groups", "--overwrite")
    assert copies()["severity"].notna().all()


def test_mice_uses_every_row(frame, table):
    table("--model", "age + hand")
    recipe = (
        'imp <- mice::as.mids(read.delim("out/imputed.tsv")); cat(nobs(with(imp, lm(roi0 ~ age + hand))$analyses[[1]]))'
    )
    assert run_r(recipe) == [N]


@pytest.mark.parametrize(
    ("kind", "code", "words"),
    [
        ("age", 64, "COLUMN=KIND"),
        ("height=count", 64, "COLUMN=KIND"),
        ("age=normal", 64, "one of continuous"),
        ("age=count", 65, "whole numbers"),
        ("hand=binary", 65, "two values"),
        ("stage=ordered", 65, "its order"),
        ("stage=ordered:mild,severe", 65, "level moderate"),
    ],
)
def test_a_kind_that_cannot_be_is_refused(frame, table, kind, code, words):
    assert words in table("--kind", kind, code=code)


def test_subjects_stay_only_if_asked(frame, table):
    model = "--model", "bs(age, df=3) + hand * group", "--permutations", 19
    table(*model)
    assert "--impute-covariates" in table("group", *model)
    table(*model, "--impute-covariates", "--overwrite")
    said = table("group", *model)
    assert "Left out" not in said and "was not in the imputation model" not in said
    design, lacking = (
        pd.read_csv(f"out/group/table_{name}.tsv", sep="\t", index_col=0) for name in ("design", "lacking")
    )
    assert len(design) == N and lacking.sum().to_dict() == frame[["age", "hand"]].isna().sum().to_dict()
    gain = pd.read_csv("out/group/table_contrast-group_gain.tsv", sep="\t", index_col=0)
    assert gain.loc["Only subjects with every covariate", "relative_se"] > 0.9
    assert "lack a covariate, and were kept" in Path("out/report.html").read_text()
    assert "regression calibration" in Path("out/logs/methods.md").read_text()
    assert "Nobody with group = control has severity" in table("group", "--model", "age + severity", "--name", "ill")
    assert len(pd.read_csv("out/group/ill/table_design.tsv", sep="\t")) == N * 2 // 3
    assert "needs --model" in table("--impute-covariates", code=64)


@pytest.mark.parametrize("visits", [1, 2])
def test_a_focal_confounder_leaves_tests_valid(frame, table, rng, visits):
    n, subject = 300, np.repeat(np.arange(300), visits)
    age = rng.standard_normal(n)[subject]
    score = 0.6 * age + 0.6 * rng.standard_normal(n)[subject] + 0.5 * rng.standard_normal(len(age))
    Y = (
        rng.standard_normal((len(age), 300))
        + rng.standard_normal((n, 300))[subject]
        + np.outer(score, np.arange(300) < 20)
    )
    known = rng.random(len(age)) > special.expit(age - 0.8)
    rows = {
        "id": subject,
        "session_id": np.arange(len(age)) % visits,
        "age": age,
        "score": np.where(known, score, np.nan),
    }
    pd.DataFrame(Y.round(3)).add_prefix("y").assign(**rows).drop(columns=["session_id"] * (visits == 1)).to_csv(
        "in.csv", index=False
    )
    model = "--model", "age + score" + " + (1 | subject)" * (visits > 1), "--impute-covariates"
    table(*model)
    table("group", *model, "--contrast", "age", "--permutations", 0)
    found = pd.read_csv("out/group/table_contrast-age_results.tsv", sep="\t")
    assert abs(found["effect"][:20].mean()) < 0.1 and found["fmi"][:20].min() > 0
    assert_mean(found["p"][20:] < 0.05, 0.05, resolution=0.06)
    if visits == 1:
        dropping = [sm.OLS(y[known], sm.add_constant(np.c_[age, score][known])).fit().params[1] for y in Y.T[20:]]
        assert found["effect"][20:].var() < 0.85 * np.var(dropping)


def test_frames_keep_their_categories_and_leave_gaps_by_design(frame):
    given = frame.drop(columns=["note", "id"])
    with pytest.warns(UserWarning, match="group = control has severity.*impute_absent_groups=True"):
        result = impute(given, m=2, kinds={"site": "categorical"})
    done = result.frames[1]
    assert done.drop(columns="severity").notna().all(axis=None) and done["severity"].isna().sum() == N // 3
    assert done["hand"].astype(object).where(given["hand"].notna()).tolist()[:3] == given["hand"].tolist()[:3]
    assert result.missing.sum() == given.isna().sum().sum() - N // 3
    assert np.isfinite(impute(given, m=2, impute_absent_groups=True).completed).all()
    with pytest.raises(ValueError, match="data frame"):
        impute(given.filter(like="roi").to_numpy(), kinds={0: "count"})
