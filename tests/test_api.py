import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from cohorts import lattice
from scipy.spatial.distance import cdist

from himce_bids import impute
from himce_bids.engine.methods import METHODS


def with_gaps(rng, Y, rate=0.2):
    return np.where(rng.random(Y.shape) < rate, np.nan, Y)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("method", METHODS)
def test_observed_cells_stay_draws_are_finite_and_results_follow_the_units(method, seed):
    rng = np.random.default_rng(seed)
    Y, x, coords, _ = lattice(rng, n=int(rng.integers(16, 30)), shape=rng.integers(1, 5, 2))
    Y = with_gaps(rng, Y, 0.15)
    Y[0, 0], seen = np.nan, ~np.isnan(Y)
    seen[0, 0] = False
    draws = impute(Y, x, coords=coords, method=method, m=4, seed=seed).completed
    assert draws.shape == (4, *Y.shape) and draws.dtype == np.float64
    assert np.isfinite(draws).all() and (draws[:, seen] == Y[seen]).all()
    assert (draws[:, ~seen].std(0) > 0).all()
    for unit in (1e-9, 1e6):
        scaled = impute(unit * (Y + 3), 1e4 * x - 7, coords=coords / 1000, method=method, m=4, seed=seed).completed
        np.testing.assert_allclose(scaled / unit - 3, draws, atol=1e-4)


def test_the_seed_fixes_the_values(rng):
    Y = with_gaps(rng, lattice(rng)[0])
    assert np.array_equal(impute(Y, seed=3).completed, impute(Y, seed=3).completed)
    assert not np.array_equal(impute(Y, seed=3).completed, impute(Y, seed=4).completed)


@pytest.mark.parametrize("method", METHODS)
def test_constant_and_duplicated_columns_and_an_empty_row(rng, method):
    Y = lattice(rng, 30, (3, 1))[0]
    Y = np.c_[Y, Y[:, 0], np.full(30, 7.0)]
    given = Y.copy()
    given[0], given[1:4, 3:] = np.nan, np.nan
    draws = impute(given, np.ones((30, 2)), coords=[0, 1, 2, 0, 3], method=method).completed
    assert (draws[:, :, 4] == 7).all()
    assert abs(draws[:, 0, :3]).max() < 6 * Y[:, :3].std()
    if method != "hima":
        assert abs(draws[:, 1:4, 3].mean(0) - Y[1:4, 3]).mean() < 0.5
        assert 0.4 < draws[:, 0, :3].std(0).mean() / Y[:, :3].std() < 2


@pytest.mark.parametrize("method, columns", [("himce", 10), ("mice", 1)])
def test_a_level_that_nobody_shows_gives_wide_but_sane_draws(rng, method, columns):
    Y, _, coords, _ = lattice(rng)
    Y[:8, :columns] = np.nan
    draws = impute(Y, np.arange(40) < 8, coords=coords, method=method).completed[:, :8, :columns]
    assert 1 < draws.std(0).mean() < 6


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "settings",
    [{"transform": "logit"}, {"transform": "normal-scores", "bounds": (0, 1)}, {"bounds": (0, 1)}, {"donors": 5}],
    ids=str,
)
def test_bounded_values_stay_possible(rng, method, settings):
    Y = 1 / (1 + np.exp(2 - 1.5 * lattice(rng, 50, (3, 2))[0]))
    given = with_gaps(rng, Y)
    gaps, draws = np.isnan(given), impute(given, method=method, m=5, **settings).completed
    assert draws.min() >= 0 and draws.max() <= 1
    assert np.corrcoef(draws.mean(0)[gaps], Y[gaps])[0, 1] > 0.5
    if "donors" in settings:
        assert all(np.isin(draws[:, :, j], given[:, j]).all() for j in range(6))


def test_the_log_transform_is_imputing_the_logarithm(rng):
    Y = with_gaps(rng, lattice(rng)[0])
    np.testing.assert_allclose(np.log(impute(np.exp(Y), transform="log").completed), impute(Y).completed, atol=1e-4)


def test_frames_keep_their_labels_and_covariates_are_matched_by_index(rng):
    Y, x, _, _ = lattice(rng, 20, (2, 2))
    frame = pd.DataFrame(with_gaps(rng, Y), [f"s{i}" for i in range(20)], list("abcd")).astype({"a": "Float64"})
    X = pd.DataFrame({"age": x[:, 0], "site": ["p", "q"] * 10}, frame.index)
    result = impute(frame, X[::-1], m=2)
    assert result.frames[1].index.equals(frame.index) and list(result.frames[1]) == list("abcd")
    expected = impute(frame.to_numpy(float, na_value=np.nan), np.c_[x, np.arange(20) % 2], m=2).completed
    np.testing.assert_allclose(result.frames[1], expected[1])
    with pytest.raises(ValueError, match="one row for each label"):
        impute(frame, X.reset_index(drop=True))


@pytest.mark.parametrize(
    "change, message",
    [
        ({"Y": np.ones(5)}, "subjects x columns"),
        ({"Y": [["a", "b"]]}, "array of numbers"),
        ({"Y": np.c_[np.arange(8), np.full(8, np.nan)]}, "Columns 1 of Y have fewer"),
        ({"X": np.ones(3)}, "one row for each"),
        ({"X": np.full(8, np.nan)}, "X has missing"),
        ({"X": np.eye(8)}, "fewer covariates"),
        ({"coords": np.ones((5, 3))}, "coords must"),
        ({"method": "magic"}, "Unknown method"),
        ({"m": 0}, "between 1 and"),
        ({"transform": "log"}, "log transform cannot"),
        ({"bounds": (1, 0)}, "lower limit"),
        ({"times": [1, 2]}, "need a Y of shape"),
    ],
)
def test_bad_input_is_explained(rng, change, message):
    Y = rng.standard_normal((8, 2))
    Y[0, 0] = np.nan
    with pytest.raises(ValueError, match=message):
        impute(**({"Y": Y} | change))


def test_unconverged_chains_warn(rng):
    Y = with_gaps(rng, lattice(rng, 20, (3, 3))[0], 0.45)
    with pytest.warns(UserWarning, match="max_sweeps"):
        impute(Y, options={"max_sweeps": 1})


def test_impute_loads_no_imaging_or_plotting_library():
    code = (
        "import sys, numpy as np, himce_bids; Y = np.random.rand(9, 4); Y[0, 0] = np.nan; himce_bids.impute(Y);"
        "print(*{'nibabel', 'nilearn', 'matplotlib', 'bids', 'pandas'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


@pytest.mark.parametrize(
    "wrong",
    [
        {"m": "3"},
        {"m": 2.5},
        {"seed": None},
        {"bounds": "ab"},
        {"bounds": 1},
        {"method": []},
        {"options": [1]},
        {"donors": "5"},
        {"transform": None},
        {"coords": "xyz"},
        {"X": object()},
        {"Y": None},
        {"Y": [[1j, 2]]},
    ],
)
def test_arguments_of_a_wrong_type_raise_value_errors(rng, wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        impute(**{"Y": np.r_[rng.random((9, 3)), [[np.nan, 1, 1]]]} | wrong)


@pytest.mark.parametrize("kind", [object, str])
def test_numbers_in_untyped_columns_are_numbers(rng, kind):
    Y, X = pd.DataFrame(np.r_[rng.random((11, 3)), [[np.nan, 1, 1]]]), pd.DataFrame({"dose": np.arange(12) % 5 / 2})
    np.testing.assert_array_equal(impute(Y.astype(object), X.astype(kind), m=2).completed, impute(Y, X, m=2).completed)


def test_an_outlier_beside_a_gap_does_not_spoil_it(rng):
    coords = np.argwhere(np.ones((10, 8))).astype(float)
    truth = rng.multivariate_normal(np.zeros(80), np.exp(-((cdist(coords, coords) / 3) ** 2)) + 1e-3 * np.eye(80), 30)
    hidden = (np.arange(30) < 6)[:, None] & (coords[:, 0] < 3)
    clean = np.where(hidden, np.nan, truth)
    spiked = clean + 6 * np.eye(30, 80, 25) * (np.arange(30) < 6)[:, None]
    errors = [np.std((impute(Y, coords=coords).completed.mean(0) - truth)[hidden]) for Y in (clean, spiked)]
    assert errors[1] < 1.5 * errors[0]
