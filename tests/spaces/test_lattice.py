import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.distance import cdist

from himce_bids.spaces.geometry import REACH
from himce_bids.spaces.lattice import Lattice


@pytest.fixture(params=range(3))
def ragged(request):
    """A lattice of 2 mm voxels with an uneven outline, and their indices."""
    rng = np.random.default_rng(request.param)
    indices = np.argwhere(ndimage.gaussian_filter(rng.standard_normal((30, 12, 10)), 2) > -0.03)
    return Lattice(2.0 * indices, indices.astype(float)), indices


def test_the_voxels_around_a_core_are_those_within_reach(ragged):
    lattice, indices = ragged
    core = np.arange(0, 60, 7)
    found, steps = lattice.around(core)
    nearest = cdist(indices, indices[core]).min(1)
    assert set(found) == set(np.flatnonzero(nearest <= REACH))
    np.testing.assert_allclose(steps, nearest[found], rtol=1e-6)


@pytest.mark.parametrize("length", [1, 8, 20])
def test_depth_is_the_distance_to_the_nearest_observed_voxel(ragged, length):
    lattice, indices = ragged
    hole = indices[:, 0] < length
    np.testing.assert_allclose(lattice.depth(np.flatnonzero(hole)), cdist(indices[hole], indices[~hole]).min(1), 1e-6)


def test_near_voxels_include_all_that_share_a_face(ragged):
    lattice, indices = ragged
    touching = cdist(indices, indices) == 1
    assert all(
        set(np.flatnonzero(row)) <= set(near)
        for row, near in zip(touching, lattice.near(np.arange(len(indices))), strict=True)
    )
