"""Codes, zeros and spellings that must not be taken for what they seem."""

import numpy as np
import pandas as pd
import pytest
from cohorts import imputed_table

from himce_bids import impute
from himce_bids.formats.tables import Table
from himce_bids.inputs.producers import Zero, measure_named
from himce_bids.inputs.tables.placeholders import suspected_codes, without_zeros
from himce_bids.inputs.tables.subjects import split_visit, warn_of_visits
from himce_bids.runtime.events import Events


@pytest.mark.parametrize(
    ("rest", "odd", "sure", "possible"),
    [
        (range(5, 20), [-9999], [-9999], []),
        (range(20, 80), [999, 777], [777, 999], []),
        (range(0, 30), [99], [], [99]),
        (range(60, 97), [99, 98], [], []),
        (range(700, 1400, 13), [999], [], []),
        ([1, 2], [9], [], [9]),
        (range(0, 8), [-1, -3], [], [-3, -1]),
        (range(0, 8), [-1, -2], [], []),
        ([0, 1], [-1], [], []),
        ([0, 1], [-999], [-999], []),
    ],
)
def test_codes_are_told_from_values(rest, odd, sure, possible):
    assert suspected_codes(np.array([*rest, *odd], float)) == (sure, possible)


@pytest.mark.parametrize(
    ("name", "option", "is_gap", "warned"),
    [
        ("lh_insula_thickness", "auto", True, True),
        ("dti_fa", "auto", True, True),
        ("dti_fa", "nan", False, False),
        ("Left-Amygdala", "auto", False, True),
        ("Left-Amygdala", "zero", True, False),
        ("streamlines", "auto", False, False),
    ],
)
def test_zeros_go_by_the_kind_of_measure(rng, name, option, is_gap, warned):
    Y, events = np.r_[np.zeros((2, 1)), rng.normal(0.5, 0.05, (20, 1))], Events()
    assert np.isnan(without_zeros(Y, name, option, events)).sum() == 2 * is_gap and bool(events.warnings) == warned


def test_zeros_among_small_volumes_are_values(rng):
    Y = np.r_[np.zeros((5, 1)), rng.exponential(50, (20, 1))]
    assert np.array_equal(without_zeros(Y, "lesion_volume", "auto", Events()), Y)


@pytest.mark.parametrize(
    ("name", "zero", "bounds"),
    [
        ("GM_mod_merg_s3", Zero.VALUE, (0, np.inf)),
        ("all_FA_wm", Zero.GAP, (0, 1)),
        ("FreeWater", Zero.VALUE, (0, 1)),
        ("cope1_GM", Zero.GAP, None),
        ("result", Zero.UNKNOWN, None),
    ],
)
def test_files_say_what_they_hold(name, zero, bounds):
    assert (measure_named(name, "file").zero, measure_named(name, "file").bounds) == (zero, bounds)


@pytest.mark.parametrize(
    ("spellings", "count"), [("AA Aa aa", 3), ("B/B B/b b/b", 3), ("A a", 2), ("M m F f", 2), ("no No NO yes", 2)]
)
def test_levels_are_never_merged_in_silence(tmp_path, spellings, count):
    table, events = Table(tmp_path / "a.tsv", pd.DataFrame({"x": spellings.split() * 3}), "\t"), Events()
    assert table.levels("x", events).nunique() == count and bool(events.warnings) == (count < len(spellings.split()))


def test_visits_in_labels():
    assert list(map(split_visit, ["sub-01_ses-pre", "p7_visit2", "Moses1", "s_sessler"])) == [
        *[("sub-01", "pre"), ("p7", "2")],
        *[("Moses1", None), ("s_sessler", None)],
    ]
    for labels, warned in (("a_v1 a_v2 b_v1", True), ("1pre 1post 2pre", True), ("site_t1 site_t2 site_t3", False)):
        warn_of_visits(labels.split(), "", events := Events())
        assert bool(events.warnings) == warned


def test_a_coded_covariate_is_not_fitted(cohort, app):
    table = pd.read_csv(cohort.root / "participants.tsv", sep="\t")
    table.loc[[1, 4], "age"] = -9999, 55
    table.assign(unused=table["age"]).to_csv(cohort.root / "participants.tsv", sep="\t", index=False)
    said = app(cohort.root, cohort.out, "participant", "--model", "age", "--covariates")
    assert "age has -9999" in said and "unused" not in said
    app(cohort.root, cohort.out, "participant", "--model", "age", "--missing-codes", -9999, 55, "--overwrite")
    assert "for them: 02, 05" in app(cohort.root, cohort.out, "group", "--model", "age")


def test_a_table_gets_nothing_impossible(tmp_path, rng, himce):
    who, week = np.indices((24, 4)).reshape(2, -1)
    frame = pd.DataFrame({"id": who, "week": week, "arm": who % 2, "rating": (who % 8 == 0) * week})
    frame = frame.assign(lesions=rng.lognormal(3, 1.5, 96).round() + 1, stage=rng.choice([0, 0.5, 2], 96))
    frame.loc[5, "lesions"] = -9999
    frame[(who % 4 > 0) | (week < 2)].to_csv(tmp_path / "in.tsv", sep="\t", index=False)
    himce("table", tmp_path / "in.tsv", tmp_path / "out", "--position", "week", "--values", "lesions", "stage", "arm")
    table = imputed_table(tmp_path / "out")
    original, done = table[table[".imp"] == 0], table[table[".imp"] > 0]
    assert original["lesions"].isna().sum() == 13 and original["rating"].isna().sum() == 12
    assert (done["arm"] == done["id"] % 2).all() and set(done["stage"]) == {0, 0.5, 2}
    assert (done["lesions"] > 0).all() and not (done["lesions"] % 1).any()


def test_arrays_name_codes_and_wrong_bounds(rng):
    Y = np.where(rng.random((30, 3)) < 0.1, np.nan, rng.normal(50, 5, (30, 3)))
    with pytest.raises(ValueError, match="bounds"):
        impute(Y, bounds=(0, 1), m=2)
    with pytest.warns(UserWarning, match="bounds keeps draws in 0 to 50"):
        impute(Y, bounds=(0, 50), m=2)
    with pytest.warns(UserWarning, match="-999 lies far"):
        impute(np.r_[Y, [[50, -999, 50]]], m=2)
