import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cohorts import LONG_TABLE, SHARED, imputed_table, lattice
from rlang import run_r

from himce_bids import pool


@pytest.fixture
def wide(rng, tmp_path):
    Y, x, _, _ = lattice(rng, 30, (4, 1))
    frame = pd.DataFrame(np.where(rng.random(Y.shape) < 0.2, np.nan, Y), columns=[f"cst_{j}" for j in range(4)])
    frame = frame.assign(subject=[f"{i:03d}" for i in range(30)], age=x, site=["a", "b"] * 15)
    frame.to_csv(tmp_path / "wide.csv", index=False)
    return frame


@pytest.mark.figures
def test_r_mice_reads_and_pools_the_output(wide, himce, tmp_path):
    himce("table", tmp_path / "wide.csv", tmp_path / "out", "--model", "age + site", "--split-names", "_", "-m", 5)
    table = imputed_table(tmp_path / "out")
    pd.testing.assert_frame_equal(table[table[".imp"] == 0].iloc[:, 2:], wide, rtol=1e-14, check_dtype=False)
    assert table[table[".imp"] > 0].notna().all(axis=None) and list(table[".id"][:31]) == [*range(1, 31), 1]
    theirs = run_r(
        "imp <- suppressWarnings(as.mids(read.delim(args[1]))); p <- pool(with(imp, lm(cst_1 ~ age)))$pooled;"
        "say(imp$m, p$estimate[2], p$t[2])",
        tmp_path / "out/imputed.tsv",
    )
    fits = [smf.ols("cst_1 ~ age", table[table[".imp"] == m]).fit() for m in range(1, 6)]
    ours = pool([fit.params["age"] for fit in fits], [fit.bse["age"] ** 2 for fit in fits])
    np.testing.assert_allclose(theirs, [5, ours.effect, ours.variance], rtol=1e-6)


def test_a_column_without_a_position_is_named(wide, himce, tmp_path):
    wide.assign(score=np.linspace(0, 1, len(wide))).to_csv(tmp_path / "t.csv", index=False)
    said = himce("table", tmp_path / "t.csv", tmp_path / "out", "--covariates", "age", "--split-names", "_", code=65)
    assert "These are not: score. Rename them, or list them in --covariates." in said


def test_a_european_spreadsheet_gives_the_same_result(wide, himce, tmp_path):
    text = "Export of 3 May;;\r\n\r\n" + wide.to_csv(
        sep=";", decimal=",", index=False, na_rep="#N/A", lineterminator="\r\n"
    )
    (tmp_path / "excel.csv").write_text(text, "utf-16", newline="")
    for name in ("wide", "excel"):
        himce("table", tmp_path / f"{name}.csv", tmp_path / name, "--covariates", "age", "-m", 2)
    assert (tmp_path / "wide/imputed.tsv").read_bytes() == (tmp_path / "excel/imputed.tsv").read_bytes()


def test_bad_tables_are_explained(profiles, himce, tmp_path):
    frame, path = profiles[0].astype({"score": object}), tmp_path / "long.csv"
    frame.to_csv(path, index=False)
    assert "line 3: p0 already has a row" in himce("table", path, tmp_path / "out", "--id", "who", code=65)
    assert "no column 'depth'" in himce("table", path, tmp_path / "out", *LONG_TABLE, "depth", code=65)
    frame.assign(who=frame["who"].replace("p1", "Mean")).to_csv(path, index=False)
    assert "line 92: 'Mean' is a summary" in himce("table", path, tmp_path / "out", *LONG_TABLE, code=65)
    frame.loc[5, "score"] = "<0.1"
    frame.to_csv(path, index=False)
    assert "line 7: '<0.1'" in himce("table", path, tmp_path / "out", *LONG_TABLE, code=65)


def test_other_measures_of_a_long_table_are_not_taken_for_broken_covariates(himce, tmp_path, rng):
    frame = pd.DataFrame({"id": np.repeat(range(12), 5), "node": np.tile(range(5), 12), "md": rng.random(60)})
    frame = frame.assign(y=np.r_[np.nan, rng.random(59)], age=np.r_[99, 20 + frame["id"][1:]])
    frame.to_csv(tmp_path / "t.csv", index=False)
    words = ["table", tmp_path / "t.csv", tmp_path / "out", "--id", "id", "--position", "node", "--values", "y"]
    said = himce(*words)
    assert "disagree on age" in said and "disagree on md" not in said
    assert "disagree on md" in himce(*words, "--covariates", "md", code=65)


@pytest.mark.skipif(not (SHARED / "afq").exists(), reason="the AFQ sample is absent")
def test_real_tract_profiles(himce, tmp_path):
    columns = ["--id", "subjectID", "--block", "tractID", "--position", "nodeID", "--values", "fa", "-m", 2]
    himce("table", SHARED / "afq/nodes.csv", tmp_path, *columns)
    before, after, _ = (own["fa"] for _, own in imputed_table(tmp_path).groupby(".imp"))
    assert after.isna().sum() < before.isna().sum() and after.dropna().between(0, 1).all()


def test_cells_that_are_not_imputed_are_written_as_they_were_read(wide, himce, tmp_path):
    frame = wide.round(2).map(lambda cell: f"{cell:.3f}" if isinstance(cell, float) else cell).replace("nan", "NA")
    frame = frame.assign(carrier=["+", "-"] * 15, band=["$0-20k", "$20K+", "$20k+"] * 10, years=["89+", "040"] * 15)
    frame.to_csv(tmp_path / "t.csv", index=False)
    (tmp_path / "t.json").write_text('{"carrier": {"Levels": {"+": "yes", "-": "no"}}}')
    himce("table", tmp_path / "t.csv", tmp_path / "out", "--covariates", "age", "years", "-m", 2)
    written = pd.read_csv(tmp_path / "out/imputed.tsv", sep="\t", dtype=str, keep_default_na=False)
    for _, table in written.groupby(".imp"):
        assert ((table[list(frame)].to_numpy() == frame) | (frame == "NA")).all(axis=None)
    assert '"-": "no"' in (tmp_path / "out/imputed.json").read_text()
