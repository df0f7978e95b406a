import numpy as np
import pytest
from scipy import ndimage

from himce_bids.cohort.settings import Settings
from himce_bids.engine.methods import choose_method
from himce_bids.imputation.cohort_draws import CohortDraws
from himce_bids.imputation.completion import Completion
from himce_bids.imputation.holes import Holes, borrow_holes
from himce_bids.imputation.patches import PATCH_COLUMNS, plan_patches
from himce_bids.imputation.plan import Plan
from himce_bids.runtime import parallel
from himce_bids.runtime.checkpoints import FolderCheckpoints, MemoryCheckpoints, PatchResult
from himce_bids.runtime.spill import Columns, Spill
from himce_bids.spaces.geometry import Points
from himce_bids.spaces.mesh import Mesh, surface_edges


@pytest.fixture
def balls(rng):
    coords = np.argwhere(np.ones((20, 20, 12))).astype(float)
    missing = np.array([np.linalg.norm(coords - rng.normal(8, 2, 3), axis=1) < 6 * (i < 5) for i in range(15)])
    return coords, missing, Holes([np.flatnonzero(row) for row in missing], Points(2 * coords))


def test_patches_cover_each_gap_once_inside_one_region_and_never_touch_within_a_wave(balls):
    coords, missing, holes = balls
    regions = (coords[:, 0] > 7).astype(int)
    patches = plan_patches(holes, missing.any(0), regions)
    assert np.array_equal(np.sort(np.concatenate([own.core for own in patches])), np.flatnonzero(missing.any(0)))
    assert any(len(set(regions[own.halo])) > 1 for own in patches)
    for patch in patches:
        assert len(set(regions[patch.core])) == 1 and len(set(patch.columns)) == len(patch.columns) <= PATCH_COLUMNS
        rivals = [other.core for other in patches if other.wave == patch.wave and other is not patch]
        assert not any(np.isin(holes.geometry.near(patch.core), core).any() for core in rivals)


def test_depth_is_the_distance_transform(balls):
    _, missing, holes = balls
    expected = ndimage.distance_transform_edt(missing[0].reshape(20, 20, 12)).ravel()
    np.testing.assert_allclose(holes.depths[0], expected[missing[0]], rtol=1e-6)


def test_borrowed_holes_have_real_shapes_and_spare_thin_columns(balls, rng):
    *_, holes = balls
    for rehearsal in borrow_holes(holes, holes.rows, 0, rng):
        for own, more in zip(holes.rows, map(np.flatnonzero, rehearsal.depth(np.arange(holes.p))), strict=True):
            assert any(np.array_equal(more, np.union1d(own, other)) for other in holes.rows)
    assert (
        min((own.depth(np.arange(holes.p)) == 0).sum(0).min() for own in borrow_holes(holes, holes.rows, 9, rng)) == 9
    )


def test_a_cells_calibration_in_validation_is_not_learned_from_its_own_subject(rng):
    Y = rng.standard_normal((30, 12))
    Y[:10, :6] = np.nan
    holes = Holes([np.flatnonzero(np.isnan(row)) for row in Y], Points(np.arange(12.0)[:, None]))
    field = CohortDraws(
        Plan(holes, np.ones((30, 1)), Settings(choose_method("himce"))), lambda j: Y[:, j], MemoryCheckpoints()
    )
    field.impute()
    completion = Completion(field)
    before, own = completion.cross_fitted(), completion.withheld.subject == completion.withheld.subject[0]
    completion.withheld.truth[own] += 100
    after = completion.cross_fitted()
    assert np.array_equal(before[:, own], after[:, own]) and not np.array_equal(before, after)


def test_mesh_distances_go_around_a_fold():
    """A sheet folded like a hairpin, whose two walls lie half a step apart."""
    along, across = np.divmod(np.arange(60 * 8), 8)
    coords = np.c_[np.minimum(along, 59 - along), across, 0.5 * (along >= 30)].astype(float)
    corner = np.flatnonzero((along < 59) & (across < 7))
    faces = np.r_[np.c_[corner, corner + 1, corner + 8], np.c_[corner + 1, corner + 9, corner + 8]]
    mesh = Mesh(coords, surface_edges(faces, len(coords)))
    assert along[mesh.around(np.arange(8))[0]].max() < 15
    assert mesh.depth(np.flatnonzero(along < 10))[0] == pytest.approx(10, rel=0.1)
    flat = mesh.axes(np.arange(len(coords)))[0]
    assert np.linalg.norm(flat[0] - flat[59 * 8]) == pytest.approx(58.5, rel=0.1)


def test_columns_read_the_same_from_disk_as_from_memory(rng, tmp_path):
    Y, needed = rng.standard_normal((9, 30)), np.arange(0, 60, 2)
    for budget in (500, 10**6):
        columns = Columns(9, needed, float, Spill(budget, tmp_path / str(budget)), Y)
        assert np.array_equal(columns(np.array([8, 2])), Y[:, [4, 1]])
    assert [folder.name for folder in tmp_path.iterdir()] == ["500"]


def test_a_damaged_checkpoint_counts_as_absent(tmp_path):
    FolderCheckpoints(tmp_path, 0).put(0, PatchResult([np.ones((20, 500))], {"memory": [0.01]}))
    assert FolderCheckpoints(tmp_path, 0).has(0)
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:5000] + b"\1" + path.read_bytes()[5001:])
    assert not FolderCheckpoints(tmp_path, 0).has(0)


def test_default_workers_respect_slurm_and_the_machine(monkeypatch):
    monkeypatch.setattr(parallel.joblib, "cpu_count", lambda: 8)
    monkeypatch.delenv("SLURM_CPUS_ON_NODE", raising=False)
    for allocation, expected in (("3", 3), ("64", 8), ("", 8)):
        monkeypatch.setenv("SLURM_CPUS_PER_TASK", allocation)
        assert parallel.granted_cpus() == expected


def test_large_rehearsals_take_turns_so_that_every_parcel_and_borrower_is_kept(monkeypatch):
    coords = np.argwhere(np.ones((60, 60))).astype(float)
    rows = [np.flatnonzero(np.hypot(*(coords - coords[i * 171]).T) < 15) for i in range(21)]

    def plan():
        return Plan(Holes(rows, Points(coords)), np.ones((21, 1)), Settings(choose_method("himce")))

    whole = plan()
    assert np.array_equal(whole.drawn[:, 1:], whole.withheld[:, 1:] > 0)
    monkeypatch.setattr("himce_bids.imputation.plan.REHEARSED_CELLS", 100)
    monkeypatch.setattr("himce_bids.imputation.plan.LEAST_REHEARSED", 1 / 3)
    thinned = plan()
    everywhere = (thinned.withheld[:, 1:] > 0).all(1)
    assert thinned.drawn[:, 0].all() and (thinned.drawn[everywhere, 1:].sum(1) == 1).all()
    assert thinned.drawn.any(0).all()
