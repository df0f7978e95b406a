"""Coverage of tables and of the demo, through the commands."""

import re
from functools import partial

import numpy as np
from cohorts import LONG_TABLE, imputed_table, summary
from monte_carlo import assert_coverage, assert_mean, z_limit

from himce_bids.workflows import demo


def test_long_profiles_with_absent_rows_are_calibrated(profiles, himce, tmp_path):
    frame, hidden = profiles
    frame[~hidden].sample(frac=1, random_state=0).to_csv(tmp_path / "long.tsv", sep="\t", index=False)
    himce("table", tmp_path / "long.tsv", tmp_path / "out", *LONG_TABLE)
    table = imputed_table(tmp_path / "out").merge(frame[hidden], on=["who", "tract", "node"], suffixes=("", "_true"))
    draws = table.pivot(index=".imp", columns=".id", values="score").to_numpy()
    assert np.isnan(draws[0]).all()
    cells = table.groupby(".id").first()
    truth, fill = cells["score_true"].to_numpy(), cells["tract"].map(frame.groupby("tract")["score"].mean()).to_numpy()
    assert_coverage(draws[1:], truth, cells["who"], resolution=0.12)
    # The truth rises one for one with a right prediction's departure from the mean.
    departure = draws[1:].mean(0) - fill
    assert_mean((truth - fill) * departure / np.mean(departure**2), 1, clusters=cells["who"], resolution=1)


def test_the_demo_runs_both_levels_and_is_calibrated(himce, tmp_path, monkeypatch):
    """On coarser voxels; the tutorial's test has the usual ones."""
    monkeypatch.setattr(demo, "simulate_cohort", partial(demo.simulate_cohort, voxel_mm=6))
    text = himce("demo", tmp_path, "--random-seed", 1)
    error, simple = map(float, re.search(r"RMSE (\S+) voxel SDs \(voxel-mean filling: (\S+)\)", text).groups())
    assert error < 0.8 * simple
    held = float(re.search(r"covered \S+%, (\S+)%", text)[1]) / 100
    assert abs(held - 0.91) < z_limit(1) * summary(tmp_path / "output")["validation"]["cov90_se"]
    assert list(tmp_path.glob("output/group/*contrast-age_stat-z_statmap.nii.gz"))
