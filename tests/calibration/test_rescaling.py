"""What calibration learns from withheld cells whose true law is known."""

from dataclasses import replace

import numpy as np
import pytest
from monte_carlo import assert_coverage, z_limit

from himce_bids.imputation.calibration.spread import Cells, learn_calibration, learn_shared, subject_shifts


def cells_of(rng, count, subjects=2000):
    depth = rng.choice([1.0, 8.0], count)
    draws = rng.standard_normal((20, count))
    return Cells(rng.integers(subjects, size=count), depth, draws, draws.mean(0))


def test_calibration_learns_that_deep_cells_need_more_width(rng):
    cells = cells_of(rng, 20_000)
    truth = rng.standard_normal(20_000) * np.where(cells.depth > 1, 1.8, 1)
    factor = learn_calibration(cells, truth).factor(cells)
    # The standard error of the log of a 90% quantile of 10,000 cells, whose density there is 0.3.
    margin = z_limit(2) * np.sqrt(0.09 / 10_000) / 0.3
    assert [factor[cells.depth == depth].mean() for depth in (1, 8)] == pytest.approx([1, 1.8], rel=margin)


def test_thin_evidence_moves_the_calibration_little(rng):
    cells = cells_of(rng, 6)
    learned = learn_calibration(cells, np.r_[50, np.zeros(5)])
    assert learned.factor(cells).max() < 2  # without priors, about 30


def test_shared_variance_is_recovered_and_keeps_means(rng):
    cells = cells_of(rng, 40_000, 800)
    truth = np.sqrt(0.8) * rng.standard_normal(40_000) + np.sqrt(0.2) * rng.standard_normal(800)[cells.subject]
    learned = learn_shared(learn_calibration(cells, truth), cells, truth, cells.subject)
    assert learned.shared == pytest.approx(0.2, rel=z_limit(1) * 2 * np.sqrt(0.09 / 800) / 0.3)
    np.testing.assert_allclose(
        learned.apply(cells, subject_shifts(20, 800, rng)).mean(0), cells.draws.mean(0), atol=1e-9
    )


def test_overreach_is_taken_back_where_it_occurs_and_only_there(rng):
    """Predictions are right at depth 1, and pure noise at depth 8."""
    base, departure = cells_of(rng, 20_000), rng.standard_normal(20_000)
    cells = replace(base, draws=5 + base.draws + departure, fit=np.full(20_000, 5.0))
    deep = cells.depth > 1
    truth = 5 + departure * ~deep + rng.standard_normal(20_000)
    mean = learn_calibration(cells, truth).mean(cells)
    np.testing.assert_allclose(mean[~deep], cells.draws.mean(0)[~deep])
    # Only the part of a departure beyond one SD is left, whose variance is 0.15 for a standard normal one.
    assert np.std((mean - truth)[deep]) < 1.02 * 1.17**0.5 < 0.8 * np.std((5 + departure - truth)[deep])


def test_bold_predictions_get_wider_intervals_where_they_err_more(rng):
    base, departure = cells_of(rng, 40_000), rng.choice([0, 3.0], 40_000)
    cells = replace(base, draws=base.draws - base.draws.mean(0) + departure, fit=np.zeros(40_000))
    truth = departure + (1 + departure / 3) * rng.standard_normal(40_000)
    factor = learn_calibration(cells, truth).factor(cells)
    assert [factor[departure == size].mean() for size in (0, 3)] == pytest.approx([1, 2], rel=0.06)


@pytest.mark.parametrize("df", [4, 1000])
def test_intervals_are_right_whatever_the_tails(rng, df):
    cells, truth = cells_of(rng, 40_000, 40_000), 1.3 * rng.standard_t(df, 40_000)
    cells = replace(cells, draws=cells.draws - cells.draws.mean(0), fit=np.zeros(40_000))
    draws = learn_calibration(cells, truth).apply(cells, subject_shifts(20, 30, rng))
    assert_coverage(draws, truth, high=0.91, resolution=0.01)


def test_intervals_are_wider_where_few_subjects_differ_much(rng):
    cells = cells_of(rng, 20_000, 12)
    truth = 1.3 * rng.standard_normal(20_000) * np.linspace(0.5, 2, 12)[cells.subject]
    few, many = (learn_calibration(own, truth) for own in (cells, replace(cells, subject=np.arange(20_000))))
    assert few.factor(cells).mean() > 1.02 * many.factor(cells).mean()
