"""The marginal model against R's clubSandwich, and its bootstrap against refitting."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cohorts import pooled
from monte_carlo import assert_mean
from scipy import linalg, stats

from himce_bids import permutation_test
from himce_bids.inference.dependence import Dependence
from himce_bids.inference.models.sandwich import SandwichModel

STUDY, EXPECTED = (
    pd.read_csv(Path(__file__).parent / f"references/club_sandwich{end}.tsv", sep="\t") for end in ("", "_results")
)
X, FAMILY = np.c_[np.ones(len(STUDY)), STUDY[["age", "b", "c"]]], STUDY["family"].to_numpy()


def fitted(Y, contrast, dependence):
    return pooled(SandwichModel(X, [contrast], Y.shape[1], dependence), np.array([Y, Y]))


@pytest.mark.parametrize("row", list(EXPECTED.itertuples()), ids=lambda row: f"{row.correlation}-{row.columns}")
def test_t_and_f_equal_club_sandwich(row):
    units = np.arange(len(X)) if np.isnan(row.correlation) else FAMILY
    contrast = np.eye(4)[list(map(int, row.columns.split()))]
    offset = 1e6 * (row.columns != "0")
    found = fitted(
        STUDY[["y"]].to_numpy() + offset, contrast, Dependence(units[None], strength=np.nan_to_num(row.correlation))
    )
    statistic = found.t if len(contrast) == 1 else found.F
    assert np.r_[statistic, found.dof, found.p] == pytest.approx([row.statistic, row.dof, row.p], rel=1e-6)


@pytest.mark.parametrize("columns", [[2], [1, 2, 3]])
def test_a_bootstrap_sample_is_a_refit(rng, columns):
    dependence, contrast = Dependence(FAMILY[None], strength=0.4), np.eye(4)[columns]
    Y, signs, root = (
        rng.standard_normal((len(X), 5)),
        rng.choice([-1.0, 1], (3, 17)),
        dependence.correlation(0.5).toarray(),
    )
    null = np.linalg.solve(root, np.delete(X, columns, 1))
    maker = np.eye(len(X)) - null @ np.linalg.pinv(null)
    adjust = linalg.fractional_matrix_power(maker * (FAMILY[:, None] == FAMILY), -0.5).real
    expected = [
        fitted(root @ (own[FAMILY - 1, None] * adjust @ maker @ np.linalg.solve(root, Y)), contrast, dependence).z
        for own in signs
    ]
    found = SandwichModel(X, [contrast], 5, dependence).null_maps(lambda at: Y[:, at], 0).z(None, signs)
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_correlations_of_families_subjects_and_times_are_recovered(rng):
    subject, times = np.arange(600) // 3, rng.uniform(0, 6, 600)
    truth = Dependence(np.array([subject // 2, subject]), times, np.array([0.25, 0.25, 0.5]), 2.0, 0.8)
    found = Dependence(truth.groups, times).fitted(truth.correlation(0.5) @ rng.standard_normal((600, 300)))
    assert abs(found.correlation() - truth.correlation()).max() < 0.04


def test_the_familywise_error_holds_with_a_small_noisy_group_and_random_slopes(rng):
    subject, time = np.indices((24, 3)).reshape(2, -1)
    group, found = subject < 8, []
    design = np.c_[np.ones(72), time, group, time * group]
    for seed in range(300):
        Y = (rng.standard_normal((24, 8))[subject] * time[:, None] + rng.standard_normal((72, 8))) * (
            1 + group[:, None]
        )
        found.append(
            permutation_test(Y[None], design, [0, 0, 0, 1], groups=subject, permutations=39, seed=seed).p_voxel.min()
        )
    assert_mean(np.array(found) <= 0.1, 0.1, resolution=0.07)


@pytest.mark.parametrize("alternative", ["greater", "less"])
def test_one_sided_sign_flips_equal_scipy(rng, alternative):
    y = rng.normal(0.4, 1, 8)
    found = permutation_test(y[None, :, None], np.ones((8, 1)), [1], alternative=alternative)
    assert found.p_voxel[0] == pytest.approx(
        stats.permutation_test((y,), np.mean, permutation_type="samples", alternative=alternative).pvalue
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": np.arange(len(X)) % 4}, "at least 6"),
        ({"groups": FAMILY}, "too few levels"),
        ({"groups": [1]}, "a label for each"),
    ],
)
def test_what_cannot_be_valid_is_refused(rng, options, message):
    with pytest.raises(ValueError, match=message):
        permutation_test(rng.random((1, len(X), 2)), np.c_[X, FAMILY == 1], np.eye(5)[4], **options)
