"""Matrices and parcels in the layouts of XCP-D, HALFpipe and giga_connectome, through both levels."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from cohorts import AFFINE, NAME, describe, labels, save, smooth_maps, summary, write_dataset
from monte_carlo import assert_coverage, assert_smaller_error
from scipy import stats
from scipy.sparse import csgraph

from himce_bids import permutation_test
from himce_bids.inference.clusters import Neighbourhood, Network, adjacency_of

N, P = 20, 12
NODES = pd.Index([f"LH_{'Vis' if k % 2 else 'Default'}_{k}" for k in range(P)], name="Node")
XCPD = "sub-{0}/func/sub-{0}_task-rest_space-MNI152NLin6Asym_seg-Tiny_stat-pearsoncorrelation_relmat.tsv"
LACKING = (np.arange(N)[:, None] % 4 == 0) & (np.arange(P) < 2)
UPPER = np.triu_indices(P, 1)


def correlations(rng, n=N, p=P, times=80):
    series = rng.standard_normal((n, times, 3)) @ rng.standard_normal((3, p)) + rng.standard_normal((n, times, p))
    matrices = np.array([np.corrcoef(own.T) for own in series]).round(5)
    return (matrices + matrices.mT) / 2


def gapped(matrices, lacking=LACKING):
    return np.where(lacking[:, :, None] | lacking[:, None], np.nan, matrices)


def as_xcpd(path, matrix):
    names = NODES if len(matrix) == P else pd.Index([f"p{k}" for k in range(len(matrix))], name="Node")
    pd.DataFrame(matrix, names, names).to_csv(path, sep="\t", na_rep="n/a")


def as_cifti(path, values):
    brain = nib.cifti2.BrainModelAxis.from_mask(np.ones((P, 1, 1)), "ThalamusLeft", AFFINE)
    parcels = nib.cifti2.ParcelsAxis.from_brain_models([(name, brain[k : k + 1]) for k, name in enumerate(NODES)])
    first = parcels if values.ndim == 2 else nib.cifti2.ScalarAxis(["a"])
    nib.Cifti2Image(np.atleast_2d(values), (first, parcels)).to_filename(path)


def from_xcpd(path):
    return pd.read_csv(path, sep="\t", index_col=0).to_numpy()


def write(root, matrices, name=XCPD, writer=as_xcpd):
    describe(root, len(matrices))
    for label, matrix in zip(labels(len(matrices)), matrices, strict=True):
        (path := root / name.format(label)).parent.mkdir(parents=True, exist_ok=True)
        writer(path, matrix)
    return root


def read(folders, name=XCPD, reader=from_xcpd, n=N):
    return np.array([[reader(folder / name.format(label)) for label in labels(n)] for folder in sorted(folders)])


LAYOUTS = {
    "XCP-D": (XCPD, as_xcpd, from_xcpd),
    "XCP-D 0.6": ("sub-{0}/func/sub-{0}_task-a_atlas-A_measure-pearsoncorrelation_conmat.tsv", as_xcpd, from_xcpd),
    "HALFpipe": (
        "sub-{0}/func/task-a/sub-{0}_task-a_feature-f_atlas-A_desc-correlation_matrix.tsv",
        lambda path, matrix: np.savetxt(path, matrix, "%.10f", "\t"),
        np.loadtxt,
    ),
    "giga_connectome": (
        "sub-{0}/func/sub-{0}_task-a_seg-A_meas-PearsonCorrelation_desc-denoiseSimple_relmat.tsv",
        lambda path, matrix: pd.DataFrame(np.where(np.eye(P), 1, np.nan_to_num(matrix))).to_csv(
            path, sep="\t", index=False
        ),
        lambda path: np.loadtxt(path, skiprows=1),
    ),
    "CIFTI": (XCPD.replace(".tsv", ".pconn.nii"), as_cifti, lambda path: nib.load(path).get_fdata()),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_matrices_come_back_in_their_format_and_are_tested_as_z(tmp_path, rng, app, himce, layout):
    (name, writer, reader), truth, out = LAYOUTS[layout], correlations(rng), tmp_path / "out"
    root, seen = write(tmp_path / "data", gapped(truth), name, writer), np.isfinite(gapped(truth))
    app(root, out, "participant", "--model", "age", "--compact")
    himce("export", out, tmp_path / "copies")
    done = read(tmp_path.glob("copies/*"), name, reader)
    assert np.allclose(done[:, seen], truth[seen], 0, 1e-10) and np.array_equal(done, done.mT) and abs(done).max() <= 1
    assert (done.diagonal(0, 2, 3) == 1).all() and done[:, 0, 0, 1:].std(0).all()
    app(root, out, "group", "--model", "age", "--permutations", 49, "--cluster-p", 0.2)
    found, age = pd.read_csv(next(out.glob("group/*results.tsv")), sep="\t"), 20 + 7 * np.arange(N) % 31
    touching = (np.array(UPPER)[:, None, :, None] == np.array(UPPER)[None, :, None]).any((0, 1))
    expected = permutation_test(
        np.arctanh(done[..., *UPPER]),
        np.c_[np.ones(N), age],
        [0, 1],
        adjacency=touching,
        permutations=49,
        cluster_p=0.2,
    )
    np.testing.assert_allclose(found["z"], expected.z, atol=1e-6)
    assert abs(found["p_nbs"] - expected.p_cluster).max() < 0.05 and found["p_nbs"].min() < 1 and "p_tfce" not in found


def test_draws_beat_the_mean_and_hold_their_level_for_edges_and_strengths(tmp_path, rng, app):
    n, truth = 90, correlations(rng, 90, 30)
    lacking = rng.permuted(np.arange(30) < 3 * (np.arange(n)[:, None] % 3 > 0), axis=1)
    app(
        write(tmp_path / "data", given := gapped(truth, lacking)),
        tmp_path / "out",
        "participant",
        "-m",
        20,
        "--covariates",
    )
    done, hidden = read(tmp_path.glob("out/derivatives/*"), n=n), np.triu(np.isnan(given), 1)
    subject = np.nonzero(hidden)[0]
    assert_smaller_error((done.mean(0) - truth)[hidden] / 0.85, (np.nanmean(given, axis=0) - truth)[hidden], subject)
    assert_coverage(done[:, hidden], truth[hidden], subject, resolution=0.04)
    assert_coverage(done.mean(3)[:, lacking], truth.mean(2)[lacking], np.nonzero(lacking)[0], resolution=0.1)
    claim = summary(tmp_path / "out")["validation"]
    assert abs(claim["cov90"] - 0.9) < 0.04 and claim["roi_means"] > 20 and claim["roi_mean_cov90"] > 0.75


def test_another_visit_tells_of_a_missing_node(tmp_path, rng, app):
    first, name = correlations(rng), XCPD.replace("/func/sub-{0}", "/ses-2/func/sub-{0}_ses-2")
    second = 0.8 * first + 0.2 * correlations(np.random.default_rng(1))
    write(write(tmp_path / "data", first, name.replace("ses-2", "ses-1")), gapped(second), name)
    (tmp_path / "data" / name.format("02")).unlink()
    hidden = np.isnan(gapped(second)) | (np.arange(N) == 1)[:, None, None]
    app(
        tmp_path / "data",
        tmp_path / "out",
        "participant",
        "--model",
        "session + (1 | subject)",
        "--impute-absent-sessions",
        "-m",
        10,
    )
    errors = (read(tmp_path.glob("out/derivatives/*"), name).mean(0) - second)[hidden]
    assert errors.std() < 0.4 * (second - second.mean(0))[hidden].std()
    app(tmp_path / "data", tmp_path / "out", "group", "--model", "session + (1 | subject)", "--permutations", 9)


def test_components_are_those_of_the_graph(rng):
    z, ends = rng.standard_normal(435) * 1.2, np.array(np.triu_indices(30, 1))
    found = Neighbourhood(Network(ends), 2.2, 1).clusters(z)
    nodes = csgraph.connected_components(adjacency_of(ends.T[z > 2.2], 30))[1]
    masses = np.bincount(nodes[ends[0, z > 2.2]], z[z > 2.2] - 2.2)
    assert np.allclose(np.sort(found.masses), np.sort(masses[masses > 0])) and len(found.masses) > 1


@pytest.mark.figures
def test_networks_and_places_come_from_the_datasets_atlas(tmp_path, rng, app):
    truth, out = correlations(rng), tmp_path / "out"
    root = write(tmp_path / "data", gapped(truth))
    save(root / "atlases/atlas-Tiny/atlas-Tiny_dseg.nii.gz", np.arange(1, P + 1, dtype="i2").reshape(3, 2, 2))
    table = pd.DataFrame(
        {"index": range(1, P + 1), "label": NODES, "network_label": np.where(np.arange(P) < 6, "A", "B")}
    )
    table[::-1].to_csv(root / "atlases/atlas-Tiny/atlas-Tiny_dseg.tsv", sep="\t", index=False)
    app(root, out, "participant")
    app(root, out, "group", "--permutations", 39)
    rois = pd.read_csv(next(out.glob("group/*rois.tsv")), sep="\t", index_col="roi")
    within = np.arctanh(truth[:, 6:, 6:][:, *np.triu_indices(6, 1)]).mean(1)
    assert list(rois.index) == ["within A", "A with B", "within B"]
    assert rois.loc["within B", "t"] == pytest.approx(stats.ttest_1samp(within, 0).statistic, 1e-4)
    assert all(
        text in (out / "report.html").read_text() for text in ("Edges on the brain", "missing in whom", "Zalesky")
    )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda frame: frame.iloc[:-3], "neither a square"),
        (lambda frame: frame + np.triu(np.ones((P, P))) / 9, "not symmetric"),
        (lambda frame: frame.iloc[1:, 1:], "differ in LH_Default_0"),
        (lambda frame: frame.iloc[::-1], "rows and its columns differently"),
    ],
)
def test_odd_matrices_are_named(tmp_path, rng, app, spoil, message):
    root = write(tmp_path / "data", truth := correlations(rng))
    spoil(pd.DataFrame(truth[2], NODES, NODES)).to_csv(root / XCPD.format("03"), sep="\t")
    said = app(root, tmp_path / "out", "participant", code=65)
    assert message in said and "sub-03" in said


def test_nodes_in_another_order_are_matched_by_name(tmp_path, rng, app):
    root = write(tmp_path / "data", given := gapped(correlations(rng)))
    app(root, tmp_path / "plain", "participant")
    pd.DataFrame(given[0], NODES, NODES).iloc[::-1, ::-1].to_csv(root / XCPD.format("01"), sep="\t", na_rep="n/a")
    app(root, tmp_path / "out", "participant")
    plain, turned = (from_xcpd(tmp_path / own / "derivatives/imp-01" / XCPD.format("01")) for own in ("plain", "out"))
    assert np.array_equal(plain, turned[::-1, ::-1])


def test_a_stack_of_streamline_counts_keeps_its_zeros_and_its_triangle(tmp_path, rng, app, himce):
    counts = np.triu(rng.poisson(1, (N, P, P)), 1) * 1.0
    counts[1, 3] = counts[1, :, 3] = 0
    counts[0, 0, 1:] = np.nan
    np.save(tmp_path / "all.npy", counts)
    himce(
        "import",
        tmp_path / "data",
        "--stack",
        tmp_path / "all.npy",
        "--participants",
        describe(tmp_path, N) / "participants.tsv",
    )
    assert "02 have nodes with only zeros" in app(tmp_path / "data", tmp_path / "out", "participant")
    done = read(tmp_path.glob("out/derivatives/*"), "sub-{0}/func/sub-{0}_space-common_seg-imported_relmat.tsv")
    assert (done[:, 1:] == counts[1:]).all() and done.min() == 0 and not np.tril(done).any() and done[:, 0, 0].any()


def test_export_mends_indefinite_matrices(tmp_path, rng, app, himce):
    app(write(tmp_path / "data", gapped(correlations(rng, times=14))), tmp_path / "out", "participant")
    himce("export", tmp_path / "out", tmp_path / "copies", "--positive-definite")
    before, after = (read(tmp_path.glob(own)) for own in ("out/derivatives/*", "copies/*"))
    assert np.linalg.eigvalsh(before).min() < 0 < np.linalg.eigvalsh(after).min() and abs(after - before).mean() < 0.01


@pytest.mark.parametrize("ending", ["stat-reho_bold.tsv", "stat-alff_bold.pscalar.nii"])
def test_parcels_beside_maps_wait_to_be_chosen(tmp_path, rng, app, ending):
    values, name = (
        np.where(LACKING, np.nan, rng.uniform(0.3, 0.6, (N, P))),
        XCPD.replace("stat-pearsoncorrelation_relmat.tsv", ending),
    )
    as_row = lambda path, row: pd.DataFrame([row], columns=NODES).to_csv(path, sep="\t", index=False, na_rep="n/a")  # noqa: E731
    root = write_dataset(
        write(tmp_path / "data", values, name, as_row if "tsv" in ending else as_cifti), smooth_maps(rng, N), NAME
    )
    assert "--select extension=." in app(root, tmp_path / "out", "participant", "--dry-run")
    for level in ("participant", "group"):
        app(root, tmp_path / "out", level, "--select", "suffix=bold")
    found = pd.read_csv(next(tmp_path.glob("out/group/*results.tsv")), sep="\t")
    assert list(found["location"]) == list(NODES) and list(found["n_observed"][:3]) == [15, 15, 20]
    np.testing.assert_allclose(found["effect"][2:], values.mean(0)[2:])
