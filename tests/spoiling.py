"""Cohorts whose gaps have rims as pipelines leave them. Each pipeline returns the truth and the given maps."""

import numpy as np
from cohorts import smooth_maps, write_dataset
from scipy import ndimage

from himce_bids.imputation.edges.rims import find_rims
from himce_bids.spaces.lattice import Lattice

SHAPE = (22, 20, 14)


def maps_and_holes(rng, n=20, shape=SHAPE, radius=4.2):
    """Every other subject lacks a ball, in one of two places."""
    index = np.moveaxis(np.indices(shape), 0, -1)
    centres = [np.multiply(shape, (0.25 + 0.5 * (i % 4 > 0), 0.5, 0.5)) + rng.normal(0, 0.7, 3) for i in range(n)]
    holes = [np.linalg.norm(index - centre, axis=-1) < radius * (i % 2 == 0) for i, centre in enumerate(centres)]
    return smooth_maps(rng, n, shape), np.array(holes)


def _blur(maps, sigma):
    return ndimage.gaussian_filter(maps, (0, sigma, sigma, sigma), mode="nearest")


def clean(maps, holes, rng):
    return maps, np.where(holes, np.nan, maps)


def resampled(maps, holes, rng):
    shifts = rng.uniform(0.25, 0.5, (len(maps), 3)) * rng.choice([-1, 1], (len(maps), 3))
    truth, given = (
        np.array([ndimage.shift(one, shift, order=1, mode="nearest") for one, shift in zip(own, shifts, strict=True)])
        for own in (maps, maps * ~holes)
    )
    return truth, np.where(holes, np.nan, given)


def smoothed(maps, holes, rng):
    return _blur(maps, 0.8), np.where(holes, np.nan, _blur(maps * ~holes, 0.8))


def smoothed_zeros(maps, holes, rng):
    """Not masked again, so that only the hole's core stays zero."""
    given = _blur(maps * ~holes, 0.6)
    return _blur(maps, 0.6), np.where(given == 0, np.nan, given)


def noisy(maps, holes, rng):
    beside = ndimage.binary_dilation(holes, np.ones((1, 3, 3, 3)))
    return maps, np.where(holes, np.nan, maps + beside * rng.standard_normal(maps.shape).astype("f4"))


def spoiled_dataset(tmp_path, rng, pipeline, offset=8):
    maps, holes = maps_and_holes(rng, radius=3.6)
    truth, given = pipeline(maps + np.float32(offset), holes, rng)
    return write_dataset(tmp_path / "data", given), truth, given, holes


def voxel_lattice(shape):
    indices = np.argwhere(np.ones(shape)).astype(float)
    return Lattice(3 * indices, indices, 3.0)


def search_rims(given):
    Y = given.reshape(len(given), -1)
    return find_rims(voxel_lattice(given.shape[1:]), np.isnan(Y).sum(1), lambda i: Y[i].copy())
