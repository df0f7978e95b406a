import numpy as np
import pytest
from cohorts import NAME, SERIES, completed, corner_holes, load, smooth_maps, write_dataset
from scipy import optimize

from himce_bids import pool

N, VARIANCE = 20, NAME.replace("stat-effect", "stat-variance")


@pytest.fixture
def study(cohort, rng):
    """Variances differ between subjects, and grow with the effect. One is zero where its effect is not."""
    cohort.hidden, scales = corner_holes(N), rng.lognormal(0, 0.4, (N, 1, 1, 1))
    effects = smooth_maps(rng, N)
    cohort.variances = (0.3 * scales**2 * (1 + effects**2) * np.exp(0.2 * smooth_maps(rng, N))).astype("f4")
    write_dataset(cohort.root, np.where(cohort.hidden, 0, effects * scales).astype("f4"))
    cohort.lacking = cohort.hidden.copy()
    cohort.lacking[1, 7, 7, 5] = True
    write_dataset(cohort.root, cohort.variances * ~cohort.lacking, VARIANCE)
    return cohort


def reml(y, v):
    def deviance(tau2):
        w = 1 / (v + tau2)
        return np.log(w.sum()) - np.log(w).sum() + w @ (y - w @ y / w.sum()) ** 2

    w = 1 / (v + optimize.minimize_scalar(deviance, bounds=(0, 20), options={"xatol": 1e-9}).x)
    return w @ y / w.sum(), 1 / w.sum()


def test_variances_are_completed_with_their_effects_and_weigh_the_subjects(study, app, tmp_path):
    app(study.root, study.out, "participant", "--variances", "-m", 10)
    app(study.root, tmp_path / "plain", "participant", "-m", 10)
    Y, V = (completed(study.out, N, name).astype(float) for name in (NAME, VARIANCE))
    assert np.array_equal(Y, completed(tmp_path / "plain", N))
    assert V.min() > 0 and (V[:, ~study.lacking] == study.variances[~study.lacking]).all()
    sizes, logs = (values[:, study.hidden] - values[:, study.hidden].mean(0) for values in (abs(Y), np.log(V)))
    assert np.corrcoef(sizes.ravel(), logs.ravel())[0, 1] > 0.5

    app(study.root, study.out, "group", "--mixed-effects", "--permutations", 19, "--shift", 2)
    stem = f"{study.out}/group/{SERIES}_contrast-intercept_stat-"
    assert len(list(study.out.glob("group/*summary.json"))) == 1
    for at in [(0, 0, 0), (7, 7, 5), (5, 5, 5)]:
        y, v, gap = Y[:, :, *at], V[:, :, *at], study.hidden[:, *at]
        for name, shift in (("z", 0), ("z_desc-shiftPlus2", 2 * y[0, ~gap].std(ddof=1))):
            fits = np.array([reml(own + shift * gap, variances) for own, variances in zip(y, v, strict=True)])
            assert load(f"{stem}{name}_statmap.nii.gz")[at] == pytest.approx(pool(*fits.T, dof=N - 1).z, abs=1e-5)
    z, p = (load(f"{stem}{name}_statmap.nii.gz").ravel() for name in ("z", "p_desc-voxelfwe"))
    assert (np.diff(p[np.argsort(abs(z))]) <= 0).all() and p.min() < p.max() == 1 and np.mean(p <= 0.05) < 0.01
    assert "restricted maximum likelihood" in (study.out / "logs/methods.md").read_text()
    assert "--overwrite" in app(study.root, study.out, "group", code=73)
    assert "--variances --overwrite" in app(study.root, tmp_path / "plain", "group", "--mixed-effects", code=65)


def test_absent_and_false_variance_maps_are_named(study, app):
    dry = study.root, study.out, "participant", "--variances", "--dry-run"
    (study.root / VARIANCE.format("04")).write_bytes((study.root / NAME.format("04")).read_bytes())
    assert "sub-04" in (text := app(*dry, code=65)) and "no variance map" in text
    (study.root / VARIANCE.format("04")).unlink()
    assert "has none (subjects 04)" in app(*dry, code=65)
