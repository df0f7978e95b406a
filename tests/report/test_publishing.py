"""What goes into a paper: peaks, figures for print, the methods paragraph and its references."""

import re

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from cohorts import AFFINE, SERIES, write_dataset

from himce_bids.report.text.methods import in_words


@pytest.mark.figures
def test_local_peaks_a_figure_for_print_and_references(tmp_path, rng, app):
    grid, summits = np.indices((16, 8, 8)).transpose(1, 2, 3, 0), [(4, 4, 4), (11, 4, 4)]
    shape = sum(
        height * np.exp(-np.sum((grid - at) ** 2, axis=-1) / 10) for height, at in zip((9, 7), summits, strict=True)
    )
    maps = shape + rng.standard_normal((12, 1, 1, 1)) + rng.normal(0, 0.01, (12, *shape.shape))
    maps[0, 0, 0, 0] = np.nan
    for level in ("participant", "group"):
        said = app(
            write_dataset(tmp_path / "data", maps.astype("f4")), out := tmp_path / "out", level, "--permutations", 99
        )
    peaks = pd.read_csv(out / f"group/{SERIES}_contrast-intercept_peaks.tsv", sep="\t")
    np.testing.assert_allclose(peaks[["x", "y", "z"]], nib.affines.apply_affine(AFFINE, summits))
    assert list(peaks["cluster"]) == [1, 1] and "a positive effect means: mean > 0" in said
    assert (out / f"group/figures/{SERIES}_contrast-intercept_fwe.pdf").read_bytes().startswith(b"%PDF")
    text, bibtex = ((out / "logs" / name).read_text() for name in ("methods.md", "methods.bib"))
    assert "1 value was missing, in 1 voxel." in text and not re.search(r"space-|task-", text)
    cited = set(re.findall(r", (\d{4})[;)]", text))
    assert cited == set(re.findall(r"year = {(\d+)}", bibtex)) and "author = {Barnard, J. and Rubin, D. B.}" in bibtex


@pytest.mark.parametrize(
    ("name", "unit", "words"),
    [
        ("task-nback_space-MNI152NLin6Asym_source-faces", "voxel", "the faces contrast maps of the nback task"),
        (
            "ses-postMinuspre_task-main_hemi-L_space-fsLR",
            "vertex",
            "the surface maps of the left hemisphere (post minus pre)",
        ),
        ("ses-all_task-rest_seg-A", "edge", "the connectivity matrices at rest"),
        ("fa", "column", "the fa values"),
    ],
)
def test_a_series_is_named_in_words(name, unit, words):
    assert in_words(name, unit) == words


@pytest.mark.parametrize("origin", [(-90, -126, -72), (0, 0, 0)])
def test_import_suggests_a_space_for_an_mni_box(tmp_path, rng, himce, origin):
    for number in range(5):
        image = nib.Nifti1Image(rng.random((16, 19, 16), "f4"), nib.affines.from_matvec(12 * np.eye(3), origin))
        image.to_filename(tmp_path / f"con_{number}.nii")
    assert ("--space MNI" in himce("import", tmp_path / "data", "--maps", tmp_path / "con_{subject}.nii")) == any(
        origin
    )
