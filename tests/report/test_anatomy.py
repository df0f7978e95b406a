import numpy as np
import pytest
from nilearn.datasets import load_fsaverage, load_mni152_template

from himce_bids.report.figures.anatomy import anatomy_of
from himce_bids.report.figures.cortex_views import Cortex
from himce_bids.report.figures.views import View


def test_the_anatomy_is_nilearns_template_at_the_same_coordinates(rng):
    template = load_mni152_template()
    voxels = rng.permutation(np.argwhere(template.get_fdata() > 0.3))[:500]
    mm = voxels + template.affine[:3, 3]
    brightness = anatomy_of("MNI152NLin2009cAsym", mm).at(mm)
    assert np.corrcoef(brightness, template.get_fdata()[*voxels.T])[0, 1] > 0.9999


@pytest.mark.parametrize("space, offset", [("MNIInfant", 0), ("T1w", 0), ("MNI152NLin6Asym", 200)])
def test_no_anatomy_stands_behind_other_spaces_or_misplaced_maps(rng, space, offset):
    assert anatomy_of(space, rng.normal(offset, 20, (200, 3))) is None


@pytest.mark.parametrize("side, name", [("L", "left"), ("R", "right")])
def test_each_view_of_a_hemisphere_shows_the_side_that_it_names(side, name):
    mesh = load_fsaverage()["pial"].parts[name]
    coords = mesh.coordinates - mesh.coordinates.mean(0)
    found = Cortex(mesh.coordinates, mesh.faces, np.arange(len(coords))).views(side)
    views = [View(title, index, ends=ends, shade=shade) for title, index, ends, shade in found]
    outward = 1 if side == "R" else -1
    directions = {"lateral": (outward, 0, 0), "medial": (-outward, 0, 0), "dorsal": (0, 0, 1), "ventral": (0, 0, -1)}
    for view, (title, direction) in zip(views, directions.items(), strict=True):
        seen = coords[view.index[view.index >= 0]]
        assert view.title == f"{name.title()} {title}" and seen.mean(0) @ direction > 10
        forwards = np.corrcoef(np.nonzero(view.index >= 0)[1], seen[:, 1])[0, 1]
        assert forwards * {("P", "A"): 1, ("A", "P"): -1}[view.ends] > 0.95
