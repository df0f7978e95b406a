"""Permutation tests against exact enumeration, SciPy's labelling and a direct sum for TFCE."""

import itertools

import numpy as np
import pytest
from cohorts import smooth_maps
from scipy import ndimage, sparse, stats
from scipy.spatial.distance import cdist

from himce_bids import permutation_test, pool
from himce_bids.inference.clusters import Neighbourhood
from himce_bids.inference.shuffles import Shuffles

SHAPE = (5, 4, 3)
COORDS = np.argwhere(np.ones(SHAPE))
ADJACENCY = sparse.csr_array(cdist(COORDS, COORDS) == 1)


def direct_tfce(z, extent_power=0.5):
    """Between two values of the map, no cluster changes; so the integral is a finite sum."""
    total, heights = np.zeros(z.shape), np.r_[0, np.sort(z[z > 0])]
    for low, high in itertools.pairwise(heights):
        labels = ndimage.label(z >= high)[0]
        total += (labels > 0) * np.bincount(labels.ravel())[labels] ** extent_power * (high**3 - low**3) / 3
    return total


def statistics(Y, X, C, cluster_p):
    """The maps (3, p) of |z|, cluster mass and TFCE."""
    slopes, dof = np.linalg.lstsq(X, Y)[0], len(X) - X.shape[1]
    variance, effects = np.sum((Y - X @ slopes) ** 2, axis=0) / dof, C @ slopes
    F = np.sum(effects * np.linalg.solve(C @ np.linalg.inv(X.T @ X) @ C.T, effects), axis=0) / variance / len(C)
    p, sides = stats.f.sf(F, len(C), dof), 2 if len(C) == 1 else 1
    z = (stats.norm.isf(p / sides) * (np.sign(effects[0]) if sides == 2 else 1)).reshape(SHAPE)
    threshold, mass, enhanced = stats.norm.isf(cluster_p / sides), np.zeros(SHAPE), np.zeros(SHAPE)
    for signed in (z, -z)[:sides]:
        labels = ndimage.label(signed > threshold)[0]
        mass += (labels > 0) * np.bincount(labels.ravel(), (signed - threshold).ravel())[labels]
        enhanced += direct_tfce(signed)
    return np.array([abs(z) if sides == 2 else z, mass, enhanced]).reshape(3, -1)


AGE = np.array([3.0, 1, 4, 1.5, 9, 2.6, 5])
FLIPS = [np.diag(signs) for signs in itertools.product([1, -1], repeat=6)]


def permutations(*blocks):
    orders = itertools.product(*map(itertools.permutations, blocks))
    return [np.eye(sum(map(len, blocks)))[list(itertools.chain(*order))] for order in orders]


@pytest.mark.parametrize(
    "columns, contrast, shuffles, blocks",
    [
        ([[1] * 6], [[1]], FLIPS, None),
        ([[1] * 6, AGE[:6]], [[1, 0]], FLIPS, None),
        ([[1] * 5, [0, 0, 1, 1, 1]], [[0, -1]], permutations(range(5)), None),
        ([[1, 1, 0, 0, 0], [0, 0, 1, 1, 1], AGE[:5]], [[1, -1, 0]], permutations(range(5)), None),
        ([[1] * 5, [0, 1, 1, 0, 0], [0, 0, 0, 1, 1]], [[0, 1, 0], [0, 0, 1]], permutations(range(5)), None),
        ([[1] * 6, AGE[:6], [0, 0, 0, 1, 1, 1]], [[0, 1, 0]], permutations(range(3), range(3, 6)), list("aaabbb")),
    ],
)
def test_p_values_equal_exact_enumeration(rng, columns, contrast, shuffles, blocks):
    X, C = np.array(columns, float).T, np.array(contrast, float)
    Y = smooth_maps(rng, len(X), SHAPE, 0.7).reshape(len(X), -1) + 2 * np.outer(X @ C[0], COORDS[:, 0] < 2)
    nuisance = X @ (np.eye(X.shape[1]) - np.linalg.pinv(C) @ C)
    fitted = nuisance @ np.linalg.pinv(nuisance, 1e-9) @ Y
    maxima = np.array([statistics(fitted + P @ (Y - fitted), X, C, 0.1).max(1) for P in shuffles])
    expected = (maxima[:, :, None] >= statistics(Y, X, C, 0.1) - 1e-9).mean(0)
    result = permutation_test(
        Y[None], X, np.squeeze(C, 0) if len(C) == 1 else C, adjacency=ADJACENCY, cluster_p=0.1, exchangeability=blocks
    )
    assert result.exhaustive and expected.min() < 0.5
    np.testing.assert_allclose([result.p_voxel, result.p_cluster, result.p_tfce], expected)


@pytest.mark.parametrize("power", [0.5, 1])
def test_tfce_equals_a_direct_sum(rng, power):
    z = 3 * smooth_maps(rng, 1, SHAPE, 0.6)[0].round(1)
    enhanced = Neighbourhood(ADJACENCY, 3, 0, power).enhance(z.ravel())
    np.testing.assert_allclose(enhanced, (direct_tfce(z, power) + direct_tfce(-z, power)).ravel(), rtol=1e-5)


def test_the_observed_map_is_rubins_and_the_result_depends_on_the_seed_alone(rng):
    completed = np.tile(smooth_maps(rng, 16, SHAPE).reshape(16, -1).astype(float) + 2, (4, 1, 1))
    completed[:, :5, :20] += rng.standard_normal((4, 5, 20))
    completed[:, :, -1] = 3

    def run(**options):
        return permutation_test(completed, np.ones((16, 1)), [1], adjacency=ADJACENCY, permutations=99, **options)

    result = run()
    expected = pool(completed.mean(1), completed.var(1, ddof=1) / 16, dof=15).z
    np.testing.assert_allclose(result.z, expected, rtol=1e-5)
    assert result.p_tfce.min() == 0.01 and result.p_voxel[-1] == 1 and not result.exhaustive
    assert np.array_equal(run(workers=3).p_tfce, result.p_tfce) and not np.array_equal(
        run(seed=1).p_tfce, result.p_tfce
    )
    assert permutation_test(completed, np.ones((16, 1)), [1], permutations=9).p_cluster is None


def test_random_permutations_stay_within_their_blocks(rng):
    blocks, X = rng.integers(3, size=30), np.c_[np.ones(30), rng.random(30)]
    orders = np.concatenate([order for order, _ in Shuffles(X, np.array([[0.0, 1]]), 50, 0, blocks).batches(8)])
    assert (blocks[orders] == blocks).all() and len(np.unique(orders, axis=0)) == 50


@pytest.mark.parametrize(
    "wrong, message",
    [
        ({"exchangeability": [0, 1] * 4}, "between the exchangeability blocks"),
        ({"exchangeability": range(8)}, "cannot be permuted"),
        ({"contrast": [0, 0]}, "independent rows"),
        ({"contrast": [1]}, "must be"),
        ({"design": np.ones((8, 2))}, "independent columns"),
        ({"completed": np.full((1, 8, 3), np.nan)}, "no missing"),
        ({"adjacency": ADJACENCY}, "shape"),
        ({"permutations": 0}, "at least 1"),
        ({"cluster_p": 3.1}, "between 0 and"),
    ],
)
def test_bad_input_is_explained(rng, wrong, message):
    given = {"completed": rng.random((2, 8, 3)), "design": np.c_[np.ones(8), [0, 1] * 4], "contrast": [0, 1]}
    with pytest.raises(ValueError, match=message):
        permutation_test(**given | wrong)
