"""Coverage beside spoiled rims, through the whole app."""

import nibabel as nib
import numpy as np
import pytest
import spoiling
from cohorts import completed, describe, labels, summary, write_dataset
from monte_carlo import assert_coverage, assert_mean, covered, mean_and_margin, z_limit
from scipy import ndimage
from scipy.spatial import ConvexHull
from scipy.spatial.distance import cdist
from spoiling import search_rims, spoiled_dataset


@pytest.mark.parametrize("pipeline", [spoiling.resampled, spoiling.smoothed, spoiling.noisy])
def test_spoiled_rims_are_kept_but_mislead_neither_draws_nor_report(tmp_path, rng, app, pipeline):
    root, truth, given, holes = spoiled_dataset(tmp_path, rng, pipeline)
    text = app(root, tmp_path / "out", "participant", "-m", 20)
    draws, found = completed(tmp_path / "out", 20), summary(tmp_path / "out")
    assert (draws[:, ~holes] == given[~holes]).all()
    subject, claim = np.nonzero(holes)[0], found["validation"]
    assert_coverage(draws[:, holes], truth[holes], subject, resolution=0.25)
    held, margin = mean_and_margin(covered(draws[:, holes], truth[holes]), subject)
    assert abs(claim["cov90"] - held) < np.hypot(margin, z_limit(1) * claim["cov90_se"])
    errors = (draws.mean(0) - truth)[holes]
    shared = 10**-0.5  # all holes share the error of the mean of the ten subjects who have that place
    assert_mean(errors, -shared, shared, subject, resolution=1)
    assert_mean(errors**2 - (np.nanmean(given, axis=0) - truth)[holes] ** 2, -np.inf, 0, subject, resolution=1)
    assert [row["subject"] for row in found["tables"]["rims"]] == [f"sub-{own}" for own in labels(20)[::2]]
    assert "10 subjects have" in text and "--rims replace" in text and found["verdict"]["level"] == "caution"
    cause = "low signal" if pipeline is spoiling.noisy else "masked, then"
    assert cause in (tmp_path / "out/report.html").read_text()


def test_sound_rims_lose_nothing(tmp_path, rng, app):
    root, truth, _, holes = spoiled_dataset(tmp_path, rng, spoiling.clean)
    errors = []
    for option in ("trust", "replace"):
        app(root, tmp_path / option, "participant", "--rims", option, "-m", 20)
        draws = completed(tmp_path / option, 20)
        errors.append((draws.mean(0) - truth)[holes].std())
    assert (draws[:, ~holes] == truth[~holes]).all() and errors[1] < 1.02 * errors[0]
    assert summary(tmp_path / "replace")["verdict"]["level"] != "bad"
    assert "None was affected" in (tmp_path / "replace/report.html").read_text()


def test_surfaces_have_rims_too(tmp_path, rng, app):
    count, n, name = 2500, 80, "sub-{0}/anat/sub-{0}_hemi-L_space-ball_thickness.shape.gii"
    z, turn = np.linspace(-1, 1, count + 2)[1:-1], np.arange(count) * np.pi * (3 - 5**0.5)
    coords = 30 * np.c_[np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z]
    distance, mesh = cdist(coords, coords), tmp_path / "hemi-L.surf.gii"
    parts = (coords.astype("f4"), "pointset"), (ConvexHull(coords).simplices.astype("i4"), "triangle")
    nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(*part) for part in parts]).to_filename(mesh)
    field, blur = rng.standard_normal((n, count)) @ np.exp(-((distance / 5) ** 2)), np.exp(-((distance / 2.5) ** 2))
    maps, blur = 2.5 + 0.3 * field / field.std(), blur / blur.sum(0)
    holes = distance[rng.integers(count, size=n)] < 9 * (np.arange(n) % 2)[:, None]
    root, given = describe(tmp_path / "data", n), np.where(holes, np.nan, (maps * ~holes) @ blur).astype("f4")
    for label, values in zip(labels(n), given, strict=True):
        (root / name.format(label)).parent.mkdir(parents=True)
        nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(values, "shape")]).to_filename(root / name.format(label))
    app(root, tmp_path / "out", "participant", "--surface-mesh", mesh, "-m", 20)
    folders = tmp_path.glob("out/derivatives/*")
    draws = np.array([[nib.load(own / name.format(label)).agg_data() for label in labels(n)] for own in folders])
    assert summary(tmp_path / "out")["rims"]["kinds"] == {"diluted": 40}
    truth, subject = (maps @ blur)[holes], np.nonzero(holes)[0]
    assert_mean((draws[:, holes].mean(0) - truth) / 0.3, 0, clusters=subject, resolution=0.5)
    assert_coverage(draws[:, holes], truth, subject, resolution=0.15)


def test_sound_rims_raise_hardly_any_alarm():
    shares = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        maps, holes = spoiling.maps_and_holes(rng)
        maps = (maps + 8 * (seed % 2)) * rng.lognormal(0, 0.5, (len(maps), 1, 1, 1))
        shares += [rim.share for rim in search_rims(spoiling.clean(maps, holes, rng)[1])[::2]]
    assert_mean(shares, 0, 0.02, resolution=0.06)


def test_dropouts_that_were_smoothed_over_do_not_drag_a_positive_map_down(tmp_path, rng, app):
    """Half of the holes are too small to leave a gap."""
    distance = np.linalg.norm(np.indices((22, 22, 22)).T - 10.5, axis=-1)
    holes = distance < np.resize([6, 0, 0, 3, 0, 0], 24)[:, None, None, None]
    maps = ndimage.gaussian_filter(rng.standard_normal(holes.shape), (0, 1, 1, 1), mode="wrap")
    given = ndimage.gaussian_filter((8 + maps / maps.std()) * ~holes, (0, 1, 1, 1), truncate=2)
    app(write_dataset(tmp_path / "data", given.astype("f4")), tmp_path / "out", "participant", "-m", 20)
    gaps = given == 0
    assert gaps.any((1, 2, 3)).sum() == 4 and len(summary(tmp_path / "out")["tables"]["rims"]) == 8
    assert abs(completed(tmp_path / "out", 24)[:, gaps].mean() - 8) < 0.4
