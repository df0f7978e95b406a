"""The estimators give what the commands give, as objects of the kind that they took."""

import gc
import pickle

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from cohorts import AFFINE, NAME, corner_holes, labels, load, smooth_maps
from nilearn.datasets import load_fsaverage
from nilearn.surface import InMemoryMesh, SurfaceImage
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from himce_bids import MultipleImputer, PooledModel, pool

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def pooled_t(completed, x):
    fits = [[stats.linregress(x, y) for y in own.T] for own in completed]
    slopes, errors = (np.array([[getattr(fit, name) for fit in own] for own in fits]) for name in ("slope", "stderr"))
    return pool(slopes, errors**2, dof=len(x) - 2).t


def test_images_equal_the_commands(cohort, app):
    for level in ("participant", "group"):
        app(cohort.root, cohort.out, level, "--model", "age", "-m", 3, "--permutations", 30)
    people, paths = (
        pd.read_csv(cohort.root / "participants.tsv", sep="\t"),
        [NAME.format(label) for label in labels(12)],
    )
    imputer = clone(MultipleImputer(3, model="age")).fit([cohort.root / path for path in paths], covariates=people)
    folder, imputer = imputer._folder.path, pickle.loads(pickle.dumps(imputer))
    gc.collect()
    assert not folder.exists() and imputer.verdict_["level"] in ("good", "caution")
    theirs = np.stack([load(cohort.out / "derivatives/imp-03" / path) for path in paths], -1)
    np.testing.assert_array_equal(imputer.completed_[2].get_fdata(), theirs)
    model = PooledModel("age", n_permutations=30).fit(imputer)
    for name, ending in {"z_score": "z", "effect_variance": "variance", "p_tfce": "p_desc-tfcefwe"}.items():
        ours = model.compute_contrast("age", name)
        np.testing.assert_array_equal(
            ours.get_fdata(), load(next(cohort.out.glob(f"group/*_stat-{ending}_statmap.nii.gz")))
        )
    assert np.allclose(ours.affine, AFFINE) and "Familywise error, by 30" in model.generate_report("age")._repr_html_()


def test_a_4d_image_of_visits_with_a_mask(rng):
    maps = np.where(np.repeat(corner_holes(8), 2, 0), np.nan, smooth_maps(rng, 16)).astype("f4")
    visits = pd.DataFrame({"subject": np.repeat(np.arange(8, 0, -1), 2), "session": ["post", "pre"] * 8})
    imputer = MultipleImputer(2, model="session").fit(
        nib.Nifti1Image(np.moveaxis(maps, 0, -1), AFFINE), covariates=visits
    )
    done = np.moveaxis(imputer.completed_[0].get_fdata(), -1, 0)
    assert np.array_equal(done[np.isfinite(maps)], maps[np.isfinite(maps)]) and np.isfinite(done).all()
    whole = np.isfinite(maps).all(0)
    t = (
        PooledModel("session", mask_img=nib.Nifti1Image(whole.astype("u1"), AFFINE))
        .fit(imputer)
        .compute_contrast("session", "stat")
        .get_fdata()
    )
    np.testing.assert_allclose(t, np.where(whole, stats.ttest_rel(done[::2], done[1::2]).statistic, 0), atol=1e-4)


def test_frames_are_matched_by_index_and_keep_their_categories(rng):
    index, age = pd.Index([f"p {i}" for i in range(30)]), rng.uniform(20, 70, 30)
    frame = pd.DataFrame(rng.standard_normal((30, 3)) + age[:, None] / 20, index, [7, "=b", "c"]).assign(
        hand=pd.Categorical(["l", "r"] * 15)
    )
    frame = frame.mask(rng.random(frame.shape) < 0.15)
    imputer = MultipleImputer(3).fit(frame, covariates=pd.DataFrame({"age": age}, index)[::-1])
    assert all(own.notna().all(axis=None) and own.mask(frame.isna()).equals(frame) for own in imputer.completed_)
    found = PooledModel("age").fit(imputer).compute_contrast("age", "all")
    assert list(found["stat"].index) == [7, "=b", "c"]
    np.testing.assert_allclose(found["stat"], pooled_t([own.iloc[:, :3].to_numpy() for own in imputer.completed_], age))
    np.testing.assert_allclose(found["effect_size"] / found["effect_variance"] ** 0.5, found["stat"])


def test_connectomes_come_back_as_matrices(rng):
    matrices, age = (
        np.array([np.corrcoef(rng.standard_normal((7, 40)) + rng.standard_normal(40)) for _ in range(16)]),
        rng.random(16),
    )
    matrices[::4, 0] = matrices[::4, :, 0] = np.nan
    imputer = MultipleImputer(3, model="age").fit(matrices, covariates=pd.DataFrame({"age": age}))
    done, upper = np.array(imputer.completed_), np.triu_indices(7, 1)
    assert (
        np.allclose(done, done.swapaxes(2, 3))
        and np.allclose(done.diagonal(0, 2, 3), 1)
        and np.allclose(done[:, 1], matrices[1])
    )
    model = PooledModel("age", n_permutations=19).fit(imputer)
    np.testing.assert_allclose(
        model.compute_contrast("age", "stat")[upper], pooled_t(np.arctanh(done[..., *upper]), age), atol=1e-5
    )
    assert model.compute_contrast("age", "p_cluster").shape == (7, 7)


def test_surface_images(rng):
    meshes, values = {}, {}
    for part, mesh in load_fsaverage()["pial"].parts.items():
        used, faces = np.unique(mesh.faces[(mesh.coordinates[mesh.faces][..., 1] > 60).all(1)], return_inverse=True)
        meshes[part] = InMemoryMesh(coords := mesh.coordinates[used], faces.reshape(-1, 3))
        values[part] = np.sin(coords @ rng.normal(0, 0.2, (3, 10))) + rng.normal(0, 0.1, (len(used), 10))
        values[part][np.ix_(coords[:, 1] > 65, [0, 1])] = np.nan
    imputer = MultipleImputer(2).fit(SurfaceImage(meshes, values))
    done = np.array([own.data.parts["right"] for own in imputer.completed_])
    assert np.isfinite(done).all() and np.allclose(done[..., 2:], values["right"][:, 2:], atol=1e-6)
    np.testing.assert_allclose(
        PooledModel().fit(imputer).compute_contrast(output_type="effect_size").data.parts["right"],
        done.mean((0, 2)),
        atol=1e-5,
    )


def test_mistakes_are_named_in_the_words_of_python(rng, tmp_path):
    frame = pd.DataFrame(rng.standard_normal((12, 2)), columns=["a", "b"]).mask(np.eye(12, 2) > 0)
    with pytest.raises(NotFittedError):
        PooledModel().fit(MultipleImputer())
    for settings, words in (
        ({"rims": "trust"}, "does not apply"),
        ({"missing": "all"}, "one of"),
        ({"covariate_names": ["x"]}, "^covariate_names names"),
    ):
        with pytest.raises(ValueError, match=words):
            MultipleImputer(**settings).fit(frame)
    (tmp_path / "mine.txt").touch()
    with pytest.raises(Exception, match="empty"):
        MultipleImputer(output_dir=tmp_path).fit(frame)
    imputer = MultipleImputer(2, output_dir=tmp_path / "kept").fit(frame)
    model = PooledModel().fit(imputer)
    with pytest.raises(ValueError, match="no p_cluster"):
        model.compute_contrast(output_type="p_cluster")
    imputer.fit(frame + 1)
    with pytest.raises(ValueError, match="fitted again"):
        model.compute_contrast()
