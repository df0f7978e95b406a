from dataclasses import replace

import numpy as np
import pytest
import spoiling
from scipy import ndimage, stats
from spoiling import search_rims, voxel_lattice

from himce_bids.imputation.edges.judging import EFFECTS, posterior
from himce_bids.imputation.edges.rims import UNEXAMINED, set_aside
from himce_bids.imputation.holes import Holes, borrow_holes


def test_steps_equal_scipys_distance_transform(rng):
    for shape in ((30, 7, 9), (4, 1, 25)):
        sources = rng.random(shape) < 0.002
        sources[0, 0, 0] = True
        expected = np.minimum(ndimage.distance_transform_edt(~sources), 6).ravel()
        np.testing.assert_allclose(voxel_lattice(shape).steps_from(sources.ravel(), 6), expected, rtol=1e-6)


@pytest.mark.parametrize("offset", [0, 8])
@pytest.mark.parametrize(
    "pipeline, kind",
    [("resampled", "diluted"), ("smoothed", "diluted"), ("smoothed_zeros", "diluted"), ("noisy", "noisy")],
)
def test_each_kind_of_rim_is_found_and_named(rng, pipeline, kind, offset):
    maps, holes = spoiling.maps_and_holes(rng)
    truth, given = getattr(spoiling, pipeline)(maps + offset, holes, rng)
    rims = search_rims(given)
    found = np.zeros((len(maps), maps[0].size), bool)
    for row, rim in zip(found, rims, strict=True):
        row[rim.cells] = True
    error = np.nan_to_num(given - truth).reshape(found.shape) ** 2
    assert error[found].sum() > 0.9 * error.sum() and not found[1::2].any()
    assert np.mean([rim.kind == kind for rim in rims[::2]]) >= 0.8


def test_subjects_and_holes_may_come_from_different_pipelines(rng):
    maps, holes = spoiling.maps_and_holes(rng, shape=(48, 16, 14))
    given = spoiling.smoothed(maps + 8, holes, rng)
    given = np.where((np.arange(20) < 10)[:, None, None, None], given[1], np.where(holes, np.nan, given[0]))
    given[0, 34:39, 5:11, 4:10] = np.nan  # cut cleanly, far from this subject's diluted hole
    rims = search_rims(given)
    assert [i for i, rim in enumerate(rims) if len(rim.cells)] == [0, 2, 4, 6, 8]
    assert np.unravel_index(rims[0].cells, maps.shape[1:])[0].max() < 24


def test_the_measured_dilution_is_the_smoothed_mask(rng):
    maps, holes = spoiling.maps_and_holes(rng)
    truth, given = spoiling.smoothed(maps + 30, holes, rng)
    rim = search_rims(given)[0]
    before = (given[0] / truth[0]).ravel()[rim.cells]
    assert abs(before / rim.correction() - 1).mean() < 0.5 * abs(before - 1).mean()


def test_a_location_keeps_its_least_spoiled_subjects():
    rims = [replace(UNEXAMINED, cells=np.array([0, 1]), depths=np.array([depth, 1.0])) for depth in (2, 1, 3)]
    assert [rim.aside.tolist() for rim in set_aside(rims, np.array([7, 9]), 5)] == [[True] * 2] * 2 + [[False, True]]


def test_a_hole_is_lent_with_its_rim(rng):
    gap, rim, none = np.arange(10, 20), np.r_[8, 9, 20, 21], np.empty(0, int)
    holes = Holes([np.union1d(gap, rim)] + [none] * 8, voxel_lattice((30, 1, 1)), rims=[rim] + [none] * 8)
    lent = [
        (np.flatnonzero(run.depth(np.arange(30))[i]), np.flatnonzero(run.in_rim(np.arange(30))[i]))
        for run in borrow_holes(holes, [gap] + [none] * 8, 0, rng)
        for i in range(1, 9)
    ]
    lent = [own for own in lent if len(own[0])]
    assert len(lent) == 8 and all(np.array_equal(row, holes.rows[0]) and np.array_equal(own, rim) for row, own in lent)


def test_weak_evidence_counts_when_the_cohort_shares_it(rng):
    groups, errors, others = np.array([np.arange(40), np.zeros(40, int)]), np.full(40, 0.3), rng.normal(0, 0.3, 39)
    alone, shared = (posterior(np.r_[0.5, own], errors, groups)[0] @ (EFFECTS > 0.25) for own in (others, others + 0.6))
    assert alone < 0.2 and shared > 0.8


def test_posterior_means_come_near_those_under_the_true_prior(rng):
    effects, groups = rng.choice([0, 1.0], 400), np.array([np.arange(400), np.zeros(400, int)])
    estimates = effects + 0.3 * rng.standard_t(7, 400)
    none, some = stats.t(7, [[0], [1]], 0.3).pdf(estimates)
    ours, best = posterior(estimates, np.full(400, 0.3), groups) @ EFFECTS, some / (none + some)
    assert np.std(ours - effects) < 1.15 * np.std(best - effects) < np.std(estimates - effects)


@pytest.mark.parametrize("offset", [0, 8])
def test_a_dropout_without_a_gap_is_found_in_its_subject_alone(rng, offset):
    maps, holes = spoiling.maps_and_holes(rng, radius=3.2)
    holes[1:] = False
    given = ndimage.gaussian_filter((maps + offset) * ~holes, (0, 0.8, 0.8, 0.8), mode="nearest")
    rims = search_rims(given)
    assert given.all() and [i for i, rim in enumerate(rims) if len(rim.cells)] == [0]
    assert np.isin(np.flatnonzero(ndimage.gaussian_filter(1.0 * holes[0], 0.8) > 0.75), rims[0].cells).mean() > 0.9


def test_the_natural_zeros_of_a_tissue_map_are_no_dropouts(rng):
    maps, holes = spoiling.maps_and_holes(rng)
    rims = search_rims(spoiling.clean(np.clip(0.4 + 0.3 * maps, 0, 1), holes, rng)[1])
    assert all(rim.depths.all() for rim in rims)


@pytest.mark.parametrize("offset", [5, 7, 9])
def test_the_lowest_values_of_a_positive_map_are_no_dropouts(rng, offset):
    maps = ndimage.gaussian_filter(rng.standard_normal((30, *spoiling.SHAPE)), (0, 1.7, 1.7, 1.7), mode="wrap")
    assert not any(len(rim.cells) for rim in search_rims(offset + maps / maps.std()))
