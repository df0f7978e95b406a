"""Tables on the path that maps take: the group level, resuming, checksums and bounds."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cohorts import LONG_TABLE, SHARED, imputed_table, lattice
from rlang import run_r
from scipy import sparse, stats

from himce_bids import impute, permutation_test, pool, pool_test
from himce_bids.engine.default import himce as method

N, NAMES = 36, ["thalamus", "=putamen", "caudate", "rare"]


@pytest.fixture
def wide(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Y, x, _, _ = lattice(rng, N, (4, 1))
    frame = pd.DataFrame(np.where(rng.random(Y.shape) < [0.2, 0.2, 0, 0.9], np.nan, Y + x), columns=NAMES)
    frame = frame.assign(subject=[f"{i:03d}" for i in range(N)], age=x, site=list("abc") * 12)
    frame.to_csv("in.csv", index=False)
    return frame


@pytest.fixture
def table(himce):
    return lambda *words, code=0: himce("table", "in.csv", "out", *words, code=code)


def results(contrast="age", series="table"):
    return pd.read_csv(f"out/group/{series}_contrast-{contrast}_results.tsv", sep="\t")


def copies():
    return [own.rename(columns={"'=putamen": "putamen"}) for _, own in imputed_table(Path("out")).groupby(".imp")][1:]


@pytest.mark.figures
def test_results_equal_independent_fits(wide, table):
    options = "--model", "age + site", "-m", 5, "--permutations", 99, "--shift", -1, "--shift-group", "site=a"
    for level in ("participant", "group"):
        said = table(*options, level)
    found, joint, data = results(), results("site"), copies()
    assert list(found["location"]) == ["thalamus", "'=putamen", "caudate", "rare"] and found.iloc[3, 1:].isna().all()
    assert list(found["n_observed"][:3]) == list(wide[NAMES[:3]].count()) and "3 columns pass FDR" in said
    fits = [smf.ols("putamen ~ age + site", own).fit() for own in data]
    expected = pool([fit.params["age"] for fit in fits], [fit.bse["age"] ** 2 for fit in fits], dof=N - 4)
    assert found["se"][1] == pytest.approx(expected.variance**0.5)
    for name in ("effect", "t", "dof", "p", "fmi"):
        assert found[name][1] == pytest.approx(getattr(expected, name))
    F = pool_test([fit.params.iloc[1:3] for fit in fits], [fit.cov_params().iloc[1:3, 1:3] for fit in fits], dof=N - 4)
    assert (joint["F"][1], joint["p"][1]) == pytest.approx((float(F.F), float(F.p)))
    np.testing.assert_allclose(joint["p_fdr"][:3], stats.false_discovery_control(joint["p"][:3]))
    completed = np.array([own[["thalamus", "putamen", "caudate"]] for own in data])
    test = permutation_test(completed, fits[0].model.exog, np.eye(4)[1:3], permutations=99)
    np.testing.assert_allclose(joint["p_fwe"][:3], test.p_voxel)
    moved = -wide["thalamus"].std() * (wide["thalamus"].isna() & (wide["site"] == "a")).to_numpy()
    fits = [smf.ols("y ~ age + site", own.assign(y=own["thalamus"] + moved)).fit() for own in data]
    shifted = pool([fit.params["age"] for fit in fits], [fit.bse["age"] ** 2 for fit in fits], dof=N - 4)
    assert found["z_at_shift_-1"][0] == pytest.approx(shifted.z) and "p_cluster" not in found
    page = Path("out/report.html").read_text()
    assert "Group analysis" in page and "Results for site" in page and "voxel" not in page.split("<script>")[0].lower()


@pytest.mark.figures
def test_profiles_get_clusters_that_end_with_their_block(profiles, table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame, hidden = profiles
    frame["arm"] = frame["who"].str[1:].astype(int) % 2
    planted = ((frame["tract"] == "arc") & (frame["node"] > 21)) | ((frame["tract"] == "cst") & (frame["node"] < 6))
    frame["score"] = (frame["score"] + 2.5 * frame["arm"] * planted).mask(hidden)
    frame[::-1].to_csv("in.csv", index=False)
    table(*LONG_TABLE, "--model", "arm", "-m", 4)
    table("group", "--model", "arm", "--permutations", 199)
    found = results("arm", "score")
    assert list(found["block"][::30]) == ["unc", "cst", "arc"] and list(found["position"][:2]) == [29, 28]
    completed = np.array([own["score"].to_numpy().reshape(40, 90) for own in copies()])
    along = sparse.diags_array(np.arange(1, 90) % 30 > 0, offsets=1, dtype=float)
    design = np.c_[np.ones(40), np.arange(40)[::-1] % 2]
    test = permutation_test(completed, design, [0, 1], adjacency=along, permutations=199)
    np.testing.assert_allclose(found["p_cluster"], test.p_cluster)
    clusters = pd.read_csv("out/group/score_contrast-arm_clusters_fwe.tsv", sep="\t").query("p_fwe < 0.05")
    assert sorted(clusters[["block", "start", "end"]].to_numpy().tolist()) == [["arc", 22, 29], ["cst", 0, 5]]
    assert (found["p_tfce"][planted[:90][::-1].to_numpy()] < 0.05).all()


def test_a_dry_run_writes_nothing_and_a_finished_run_is_checked_and_mended(wide, table):
    assert f"to impute: {wide[NAMES[:3]].isna().sum().sum()}" in table("--dry-run", "--covariates", "age")
    assert not Path("out").exists() and "himce table" in table("group", code=66)
    table("--covariates", "age", "-m", 2)
    assert "already finished" in table("--covariates", "age", "-m", 2)
    before = Path("out/imputed.tsv").read_bytes()
    Path("out/imputed.tsv").write_bytes(before.replace(b"0.1", b"0.2"))
    remedy = table("group", code=65).split("run: ")[1]
    assert "Mending" in table(*shlex.split(remedy)[4:]) and Path("out/imputed.tsv").read_bytes() == before
    wide.assign(scanner=["x", "y"] * 18).to_csv("in.csv", index=False)
    assert "scanner[T.y] was not in the imputation model" in table("group", "--model", "scanner", "--dry-run")
    for changed in (wide.assign(caudate=wide["caudate"] + 1), wide[::-1], wide[1:], pd.concat([wide[1:], wide[:1]])):
        changed.to_csv("in.csv", index=False)
        assert "is not the table" in table("group", code=65)


def test_an_interrupted_table_resumes(profiles, table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    score = profiles[0]["score"].mask(profiles[1])
    profiles[0].assign(score=score, other=score**2).to_csv("in.csv", index=False)
    real, calls = method.learn_target, []

    def stop_at_the_second(*arguments):
        calls.append(1)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(method, "learn_target", stop_at_the_second)
    table(*LONG_TABLE, "-m", 2, code=130)
    assert "incomplete" in table("group", code=66)
    assert "Resuming: 1 of 3" in table(*LONG_TABLE, "-m", 2) and len(calls) == 7
    assert table("group", "--values", "other", "--dry-run").startswith("other: 40 subjects")


def test_the_group_level_keeps_to_the_imputations_columns(wide, table):
    table("-m", 2, "--exclude-participant", 1)
    said = table("group", "--model", "age", "--exclude-participant", "001", "002", "--permutations", 0)
    assert "age was imputed as a value" in said and "age" not in list(results()["location"])
    assert len(pd.read_csv("out/group/table_design.tsv", sep="\t")) == N - 2 and len(copies()[0]) == N - 1
    assert "--id differs" in table("group", "--id", "site", code=64)
    assert "--values names site" in table("group", "--values", "site", code=64)


def test_columns_keep_the_range_that_their_names_imply(rng, table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Y = np.where(rng.random((40, 4)) < 0.3, np.nan, rng.beta(0.6, 0.6, (40, 4))) - [0, 0, 0, 0.1]
    frame = pd.DataFrame(Y, columns=["CST_FA", "lh_cuneus_thickness", "gain", "thickness_change"])
    with pytest.warns(UserWarning, match="thickness_change should lie"):
        arrays = pd.concat(impute(frame).frames)
    frame.to_csv("in.csv", index=False)
    assert "thickness_change should lie in 0 to inf" in table()
    for drawn in (arrays, pd.concat(copies())):
        assert drawn["CST_FA"].between(0, 1).all() and drawn["lh_cuneus_thickness"].min() >= 0
        assert drawn["lh_cuneus_thickness"].max() > 1 and drawn["thickness_change"].min() < -0.2


def test_the_fewest_values_that_were_ever_imputed_draw_a_warning(rng):
    with pytest.warns(UserWarning, match="Fewer than 5 subjects have column 0"):
        assert np.isfinite(impute(np.r_[rng.random((3, 1)), [[np.nan]] * 9]).completed).all()


@pytest.mark.parametrize(
    ("side", "heading"),
    [("two-sided", "increase with youth, or the reverse"), ("less", "the reverse of increase with youth")],
)
def test_negative_findings_are_not_headed_as_an_increase(wide, table, side, heading):
    wide.assign(youth=-wide["age"]).drop(columns="age").to_csv("in.csv", index=False)
    for level in ("participant", "group"):
        said = table(level, "--model", "youth + site", "-m", 3, "--permutations", 0, "--alternative", side)
    assert "positive in 0 and negative in 3" in said and f"<b>{heading}:</b>" in Path("out/report.html").read_text()


@pytest.mark.skipif(not (SHARED / "qtim.tsv.gz").exists(), reason="the QTIM table is absent")
def test_real_regions_equal_r_mice(table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = pd.read_csv(SHARED / "qtim.tsv.gz", sep="\t").drop_duplicates("participant_id")[:200]
    frame[["participant_id", "age", "sex", "Lhippo", "Lamyg", "Rthal"]].to_csv("in.csv", index=False)
    for level in ("participant", "group"):
        table(level, "--model", "age + sex", "-m", 5)
    theirs = run_r(
        "imp <- suppressWarnings(as.mids(read.delim(args[1]))); fits <- with(imp, lm(Lhippo ~ age + sex));"
        "s <- summary(pool(fits))[2, ]; say(s$estimate, s$std.error, s$df, s$p.value)",
        "out/imputed.tsv",
    )
    np.testing.assert_allclose(results().loc[0, ["effect", "se", "dof", "p"]].astype(float), theirs, rtol=1e-6)
