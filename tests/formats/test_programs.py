"""Files that AFNI and Connectome Workbench wrote, against those programs' own reading. See programs/make.sh."""

from pathlib import Path

import numpy as np
from nibabel import affines

from himce_bids.formats.bundles import MNI, Bundle
from himce_bids.formats.surfaces import Cifti

FILES = Path(__file__).with_name("programs")


def test_a_bucket_of_bytes_floats_and_scaled_shorts():
    bundle, dump = Bundle(FILES / "bucket+tlrc.HEAD"), np.loadtxt(FILES / "bucket.txt")
    indices = dump[:, :3].astype(int)
    assert bundle.labels == ["mask", "faces#0_Coef", "faces#0_Tstat"] and bundle.space_code == MNI
    np.testing.assert_allclose([bundle.values(at)[*indices.T] for at in range(3)], dump[:, 6:].T, rtol=1e-5)
    np.testing.assert_allclose(affines.apply_affine(bundle.image.affine, indices), dump[:, 3:6] * [-1, -1, 1])


def test_a_row_of_cifti_is_named_by_its_structure_and_vertex(monkeypatch):
    monkeypatch.setattr(Cifti, "coordinates", lambda _, rows: np.zeros((len(rows), 3)))
    rows, vertices = np.loadtxt(FILES / "right.txt", int).T
    found = Cifti(FILES / "dense.dscalar.nii", [], "").describe(rows)
    assert list(found["vertex"]) == list(vertices) != list(rows) and set(found["structure"]) == {"CORTEX_RIGHT"}
