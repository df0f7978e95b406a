"""Formulas and contrasts, against designs built by hand and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from himce_bids.cohort.design.contrasts import parse_contrasts
from himce_bids.cohort.design.formulas import formula_variables, model_matrix
from himce_bids.inputs.bids.participants import read_participants
from himce_bids.runtime.errors import DataError, UsageError
from himce_bids.runtime.events import Events

N = 30
ODD_NAMES = ["mean.fd", "年齢", "อายุ", "âge", "scale", "C", "log", "class", "2back", "I", "np", "Sum", "column_0_"]


@pytest.fixture
def table(tmp_path, rng):
    subjects = [f"{i:02d}" for i in range(N)]
    frame = pd.DataFrame({"age": rng.uniform(20, 70, N).round(1), "group": list("abc") * 10, "one": "north"})
    frame = frame.assign(site=[1, 2, 3, 4, 5] * 6, **{name: rng.random(N).round(3) for name in [*ODD_NAMES, "a b-c"]})
    frame.assign(participant_id=subjects).to_csv(tmp_path / "participants.tsv", sep="\t", index=False)
    participants = read_participants([tmp_path], subjects, subjects, {}, Events())

    def model(formula):
        model.events = Events()
        return model_matrix(formula, participants, model.events)

    model.frame = frame
    return model


@pytest.mark.parametrize(
    "ours, theirs",
    [
        ("center(age) * group", None),
        ("scale(age, ddof=0) + C(site)", "standardize(age) + C(site)"),
        ("poly(age, 3)", "age + I(age**2) + I(age**3)"),
        ("bs(age, df=5)", None),
        ("log(age) + np.sqrt(age) + {age**2}", "np.log(age) + np.sqrt(age) + I(age**2)"),
        ("I(age - age.mean()) + I(age > 40)", None),
        ("0 + C(group, contr.sum) + age", "0 + group + age"),
        ("C(group, Treatment(reference='b')) / age", None),
        ("~ (age + site) ** 2", "age * site"),
        ("I((group == 'a') & (age < 50))", None),
    ],
)
def test_fits_equal_statsmodels(table, rng, ours, theirs):
    X, y = table(ours).matrix.to_numpy(), rng.standard_normal(N)
    expected = smf.ols(f"y ~ {theirs or ours}", table.frame[["age", "group", "site"]].assign(y=y)).fit()
    assert X.shape[1] == len(expected.params)
    np.testing.assert_allclose(X @ np.linalg.lstsq(X, y)[0], expected.fittedvalues, atol=1e-6)


@pytest.mark.parametrize("name", [*ODD_NAMES, "`a b-c`", "Q('a b-c')"])
def test_columns_may_have_any_name(table, name):
    column = "a b-c" if "a b" in name else name
    model, values = table(f"{name} + center({name}):age"), table.frame[column]
    np.testing.assert_allclose(model.matrix, np.c_[np.ones(N), values, (values - values.mean()) * table.frame["age"]])
    assert formula_variables(f"scale({name})") == [column] == [model.matrix.columns[1]]
    assert [contrast.matrix.argmax() for contrast in parse_contrasts([], model.terms)] == [1, 2]
    np.testing.assert_array_equal(parse_contrasts([f"x=2 * `{column}`"], model.terms)[0].matrix, [[0, 2, 0]])


@pytest.mark.parametrize(
    "formula",
    [
        "I(np.savetxt('MARK', age) or age)",
        "I(age.to_csv('MARK'))",
        "{open('MARK', 'w') and age}",
        "I(__import__('os').mkdir('MARK'))",
        "I(center(age).tofile('MARK'))",
        "I(center(age) . tofile ('MARK'))",
        "I([age.to_csv('MARK') for _ in 'a'][0])",
        "I((lambda: age)())",
        "I(f'{age.to_csv(\"MARK\")}')",
        "I(age.mean.__self__)",
        "I(age * 9**9**9)",
        "poly(age, 10**6)",
        "(age + site + scale) ** 999",
        "age | group",
        "age * (1 | site)",
        "age ~ group",
        "age ** 2",
        "age^2",
        "log(group)",
        "lag(age)",
        "age + (",
        "C(age > 40, levels=[True])",
    ],
)
def test_anything_else_is_refused_and_never_runs(table, tmp_path, formula):
    with pytest.raises((UsageError, DataError), match="--model"):
        table(formula.replace("MARK", str(tmp_path / "mark")))
    assert not (tmp_path / "mark").exists()


def test_a_model_that_would_differ_from_the_formula_is_said_or_refused(table):
    model = table("C(group, levels=['c', 'a'])")
    assert model.dropped == [f"{i:02d}" for i in range(1, N, 3)] and "level b of group" in str(table.events.items)
    assert list(model.matrix.iloc[:, 1]) == [1, 0] * 10
    assert len(table("C(site, levels=[2, 1])").matrix) == 12
    for formula, message in [
        ("age + one", "one is north for every subject"),
        ("C(group, levels=['a', 'z'])", "'z' of group, which no subject has"),
        ("C(group, levels=['a'])", "group is a for every"),
        ("C(age > 0)", "has one level"),
        ("log(age - 30)", "not finite for"),
        ("a b-c", "--model"),
    ]:
        with pytest.raises((DataError, UsageError), match=message):
            table(formula)


@pytest.mark.parametrize(
    "text, expected",
    [
        ("d=group[T.b] - group[T.c]", [[0, 0, 1, -1]]),
        ("d=group[B]\u2212C(group)[c]", [[0, 0, 1, -1]]),
        ("d=(b + c) / 2 - 1e-1*age", [[0, -0.1, 0.5, 0.5]]),
        ("d=-age, intercept + group[c]", [[0, -1, 0, 0], [1, 0, 0, 1]]),
        ("group[b] = group[c]", [[0, 0, 1, -1]]),
        ("age", [[0, 1, 0, 0]]),
        ("group", [[0, 0, 1, 0], [0, 0, 0, 1]]),
    ],
)
def test_contrasts_take_short_names(table, text, expected):
    terms = table("center(age) + C(group, levels=['a', 'b', 'c'])").terms
    np.testing.assert_allclose(parse_contrasts([text], terms)[0].matrix, expected)


@pytest.mark.parametrize(
    "text", ["group[a]", "group = age", "d=age * age", "d=group - age", "d=age + 1", "d=age / 0", ""]
)
def test_other_contrasts_are_refused(table, text):
    with pytest.raises((DataError, UsageError), match="--contrast"):
        parse_contrasts([text], table("age + group").terms)


@pytest.mark.parametrize(
    ("formula", "text", "words"),
    [
        ("1", "intercept", "mean > 0"),
        ("age", "intercept", "mean > 0, where the other terms are zero"),
        ("age + group", "age", "increase with age"),
        ('C(group, Treatment("c"))', "group[a]", "group a > c"),
        ("group", "group[c] - group[b]", "c > b"),
        ("group", "b = a", "b > a"),
        ("group", "group", "any effect of group"),
        ("age * group", "age", "increase with age, at group = a"),
        ("age * group", "age:group[b]", "(increase with age) x (group b > a)"),
        ("group", "d=2 * b - c", "2 * b - c > 0"),
    ],
)
def test_a_contrast_says_its_direction(table, formula, text, words):
    assert parse_contrasts([text], table(formula).terms)[0].direction == words
