from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from monte_carlo import FALSE_ALARM, z_limit
from scipy import stats

from himce_bids import diagnostics
from himce_bids.qc.summary import _associations


def test_calibrated_draws_score_as_theory_says(rng):
    draws, truth = rng.standard_normal((20, 40_000)), rng.standard_normal(40_000)
    scores = diagnostics.score(draws, truth, bounds=(-2, 2))
    expected = {
        "rmse": np.sqrt(1.05), "mae": np.sqrt(2.1 / np.pi), "crps": 1 / np.sqrt(np.pi), "cov50": 0.5, "cov90": 0.9,
        "cov95": 0.95, "pit_mean": 0.5, "pit_sd": 12**-0.5, "pit_ks": 0, "pit_central": 0.2,
        "support_violations": 2 * stats.norm.cdf(-2), "mean_gap": 0, "sd_gap": 0, "iqr_gap": 0, "qq_gap": 0,
    }  # fmt: skip
    assert scores == pytest.approx(expected, abs=z_limit(15) * 1.6 / np.sqrt(40_000))  # the IQR errs most
    assert scores["pit_ks"] == pytest.approx(stats.kstest(diagnostics.pit(draws, truth), "uniform").statistic)


def test_gaps_show_a_shift_and_a_wrong_spread(rng):
    scores = diagnostics.score(rng.normal(1, 2, (20, 20_000)), rng.standard_normal(20_000))
    assert [scores[key] for key in ("mean_gap", "sd_gap", "iqr_gap")] == pytest.approx(
        [1, 1, 1.349], abs=z_limit(3) * 1.7 / np.sqrt(20_000)
    )
    assert scores["pit_mean"] < 0.4


def test_no_spread_still_scores_0_475_and_ties_are_uniform(rng):
    flat = np.zeros((20, 20_000))
    assert diagnostics.score(flat, rng.standard_normal(20_000))["cov95"] == pytest.approx(
        0.475, abs=z_limit(1) * 0.5 / np.sqrt(20_000)
    )
    assert stats.kstest(diagnostics.pit(flat, flat[0]), "uniform").pvalue > FALSE_ALARM


def test_crps_is_its_definition(rng):
    draws, truth = rng.standard_normal((7, 5)), rng.standard_normal(5)
    expected = abs(draws - truth).mean(0) - abs(draws[:, None] - draws).sum((0, 1)) / (2 * 7 * 6)
    np.testing.assert_allclose(diagnostics.crps(draws, truth), expected)


def test_pseudo_missing_takes_a_mask_and_skips_real_gaps(rng):
    Y, hide = rng.standard_normal((20, 4)), np.zeros((20, 4), bool)
    Y[0, 0], hide[:3, 0] = np.nan, True
    assert np.array_equal(diagnostics.pseudo_missing(Y, hide=hide, repeats=1).truth, Y[1:3, 0])


def test_rank_tests_of_missingness_equal_scipys(rng):
    people = pd.DataFrame({"age": rng.integers(20, 30, 40) * 1.0, "site": rng.choice(list("abc"), 40)})
    share = (rng.random(40) + 0.05 * people["age"] + 0.3 * (people["site"] == "a")).round(1).to_numpy()
    cohort = SimpleNamespace(participants=SimpleNamespace(frame=people), covariates=[])
    found = _associations(cohort, SimpleNamespace(subjects=people.index), share).set_index("covariate")["p"]
    assert found["age"] == pytest.approx(stats.spearmanr(people["age"], share).pvalue)
    assert found["site"] == pytest.approx(stats.kruskal(*(share[people["site"] == own] for own in "abc")).pvalue)
