"""Missing covariates, columns of other kinds, and several blocks, against simulated truth."""

import numpy as np
import pandas as pd
import pytest
from monte_carlo import assert_coverage, assert_mean, assert_smaller_error
from scipy import special, stats

from himce_bids import impute
from himce_bids.cohort.design.formulas import model_matrix
from himce_bids.cohort.design.participants import Participants
from himce_bids.cohort.design.visits import with_visits
from himce_bids.runtime.events import Events


def participants(frame):
    frame = frame.rename(index=str).astype(dict.fromkeys(frame.select_dtypes(exclude="number"), object))
    return Participants(frame, dict.fromkeys(frame, "table"), {name: [] for name in frame})


def gaps(rng, cause):
    return rng.random(len(cause)) < special.expit(cause - 0.8)


def test_expected_designs_equal_closed_forms(rng):
    age = rng.standard_normal(4000)
    score, hand = (
        0.6 * age + 0.8 * rng.standard_normal(4000),
        np.where(age + rng.standard_normal(4000) > 0, "right", "left"),
    )
    frame = pd.DataFrame({"age": age, "score": score, "hand": hand})
    frame = frame.assign(score=frame["score"].mask(gaps(rng, age)), hand=frame["hand"].mask(gaps(rng, -age)))
    model = model_matrix("age * score + I(score ** 2) + age * hand", participants(frame), Events(), 20)
    expected = {"score": 0.6 * age, "age:score": 0.6 * age**2, "I(score ** 2)": 0.36 * age**2 + 0.64}
    expected |= {"hand[T.right]": stats.norm.cdf(age), "age:hand[T.right]": age * stats.norm.cdf(age)}
    for column, values in expected.items():
        lacks, found = (
            model.lacking["hand" if "hand" in column else "score"].to_numpy(),
            model.matrix[column].to_numpy(),
        )
        assert np.sqrt(np.mean((found - values)[lacks] ** 2)) < 0.12 * max(values[lacks].std(), 0.5), column
    assert not model.dropped and np.allclose(
        model.matrix["score"][frame["score"].notna().to_numpy()], frame["score"].dropna()
    )


def test_a_visit_borrows_a_covariate_from_the_others_and_a_subject_has_one_sex(rng):
    subject, visit = np.indices((300, 3)).reshape(2, -1)
    weight = rng.normal(70, 10, 300)[subject] + rng.standard_normal(900)
    frame = pd.DataFrame({"weight": weight, "sex": rng.choice(["f", "m"], 300)[subject]})
    frame = frame.assign(
        weight=frame["weight"].mask((visit == 2) & (subject % 2 == 0)), sex=frame["sex"].mask(subject < 40)
    )
    visits = pd.DataFrame({"subject": subject, "session": visit}).astype(str).rename(index=str)
    model = model_matrix(
        "weight + sex + (1 | subject)", with_visits(participants(frame), visits, Events()), Events(), 5
    )
    assert np.std((model.matrix["weight"] - weight)[model.lacking["weight"]]) == pytest.approx(1.5**0.5, rel=0.2)
    sex = model.designs[:, :120, list(model.matrix).index("sex[T.m]")].reshape(5, 40, 3)
    assert np.ptp(sex, axis=2).max() == 0 and 0.3 < sex.mean() < 0.7


def test_draws_of_each_kind_are_calibrated(rng):
    """None but the binary column follows the model that draws it."""
    n, found = 1500, {}
    Y = rng.standard_normal((n, 6)) + rng.standard_normal((n, 1))
    truth = (
        pd.DataFrame(Y)
        .add_prefix("y")
        .assign(
            binary=(Y[:, 0] + rng.standard_normal(n) > 0.5) * 1.0,
            site=pd.Categorical.from_codes(
                np.argmax(np.c_[Y[:, 1], Y[:, 2], 0 * Y[:, :2]] + rng.gumbel(size=(n, 4)), axis=1), list("abcd")
            ),
            grade=pd.Categorical.from_codes(
                np.digitize(Y[:, 3] + rng.logistic(size=n), [-2, 0, 1]), list("zyxw"), ordered=True
            ),
            count=rng.poisson(np.exp(0.5 + 0.5 * Y[:, 4])) * 1.0,
            volume=rng.gamma(3, np.exp(0.6 * Y[:, 5])),
        )
    )
    given = truth.assign(
        **{
            name: truth[name].mask(gaps(rng, Y[:, at] / 2))
            for at, name in zip([0, 1, 3, 4, 5], truth.columns[6:], strict=True)
        }
    )
    frames = impute(given).frames
    for name in truth.columns[6:]:
        lacks = given[name].isna()
        assert all(
            frame[name].dtype == truth[name].dtype and frame[name][~lacks].equals(truth[name][~lacks])
            for frame in frames
        )
        draws, true = np.array([frame[name][lacks] for frame in frames]), truth[name][lacks].to_numpy()
        if name == "volume":
            assert draws.min() > 0
            assert_coverage(draws, true, resolution=0.05)
            continue
        assert set(draws.ravel()) <= set(given[name].dropna())
        for level in pd.Series(true).value_counts().index[:4]:
            # Half of the draws rank the gaps, and the others must match the truth in the likelier and the less likely.
            likely = (share := np.mean(draws[:10] == level, axis=0)) > share.mean()
            found[name] = np.mean(true[likely] == level) - np.mean(true[~likely] == level)
            for part in (likely, ~likely):
                assert_mean(
                    np.mean(draws[10:, part] == level, axis=0) - (true[part] == level), -0.03, 0.03, resolution=0.15
                )
    assert found["binary"] > 0.4


@pytest.mark.parametrize("reach", [3, 40])
def test_a_drawn_confounder_leaves_slopes_nearly_unbiased(rng, reach):
    """Drawn from age alone, it would give age a slope of 0.12, and get 0.39 itself."""
    errors = []
    for seed in range(12):
        age = rng.standard_normal(200)
        score = 0.6 * age + 0.8 * rng.standard_normal(200)
        Y = (
            0.8 * rng.standard_normal((200, 40))
            + 0.6 * rng.standard_normal((200, 1))
            + 0.6 * np.outer(score, np.arange(40) < reach)
        )
        frame = pd.DataFrame(Y).assign(score=np.where(gaps(rng, age), np.nan, score))
        draws = impute(frame, age, seed=seed, m=5).completed[:, :, -1]
        slopes = [np.linalg.lstsq(np.c_[np.ones(200), age, own], Y[:, :3])[0][1:].mean(1) for own in (score, *draws)]
        errors.append(np.mean(slopes[1:], axis=0) - slopes[0])
    for own in np.transpose(errors):
        assert_mean(own, -0.05, 0.05, resolution=0.1)


def test_another_block_helps_where_it_can_and_does_no_harm_otherwise(rng):
    level, names = (
        rng.standard_normal((2, 160, 1)),
        [f"{kind}_{k}" for kind in ("thickness", "area") for k in range(15)],
    )
    Y = 10 + np.repeat(level[[0, 0]], 15, axis=2).swapaxes(0, 1).reshape(160, 30) + 0.5 * rng.standard_normal((160, 30))
    hidden = np.zeros(Y.shape, bool)
    hidden[:40, :15] = True
    given = pd.DataFrame(np.where(hidden, np.nan, Y), columns=names)
    unrelated = given.assign(**{name: rng.permutation(given[name]) for name in names[15:]})
    both, beside, alone = (impute(own).completed[:, :40, :15] for own in (given, unrelated, given[names[:15]]))
    errors = [own.mean(0) - Y[:40, :15] for own in (both, beside, alone)]
    assert_smaller_error(errors[0], errors[2], np.indices((40, 15))[0])
    assert errors[0].std() < 0.7 and errors[1].std() == pytest.approx(errors[2].std(), rel=0.03)
