"""Which mask a map gets, and what its zeros mean. The result is the set of values that count as missing."""

import json

import nibabel as nib
import numpy as np
import pytest
from cohorts import AFFINE, corner_holes, describe, labels, save, smooth_maps

from himce_bids.inputs.bids.dataset import Dataset
from himce_bids.runtime.errors import DataError
from himce_bids.runtime.events import Events
from himce_bids.runtime.options import Imputing, Inputs

HOLES, MNI = corner_holes(), "space-MNI152NLin6Asym"
EFFECT = "contrast-c_stat-effect_statmap"


def put(root, name, maps, affine=AFFINE):
    folder, _, name = name.rpartition("/")
    for label, data in zip(labels(12), maps, strict=True):
        path = root / f"sub-{label}" / folder / f"sub-{label}_{name}.nii.gz"
        save(path, data.astype("u1" if data.dtype == bool else "f4"), affine)
    return describe(root, 12)


def gaps(root, **options):
    """The first series' missing values, and all that was said."""
    cohort = Dataset(Inputs(root, **options), Events()).cohorts(Imputing(), 1)[0]
    seen = [cohort.measure.seen(label).reshape(HOLES.shape[1:], order="F") for label in labels(12)]
    warnings = " ".join(item["text"] for item in cohort.events.items if item["level"] == "warning")
    return ~np.array(seen), warnings, cohort.events


@pytest.mark.parametrize(
    "name, mask",
    [
        (f"func/task-a_run-1_{MNI}_{EFFECT}", f"func/task-a_run-01_{MNI}_desc-brain_mask"),
        (f"func/task-a_{MNI}_res-2_{EFFECT}", f"func/task-a_echo-1_part-mag_{MNI}_res-02_desc-brain_mask"),
        ("func/task-a_space-MNIInfant+2_stat-alff_boldmap", "func/task-a_space-MNIInfant_cohort-2_desc-brain_mask"),
        (f"func/task-a_{MNI}_reg-36P_desc-smZstd_alff", f"func/task-a_{MNI}_res-derivative_desc-bold_mask"),
        (f"func/task-a_{MNI}_{EFFECT}", f"func/task-a_{MNI}_brainmask"),
        (f"ses-1/perf/ses-1_{MNI}_desc-basil_cbf", f"ses-1/perf/ses-1_{MNI}_label-brain_mask"),
    ],
)
def test_a_maps_own_mask_is_found_under_other_spellings(tmp_path, rng, name, mask):
    root, prep = put(tmp_path / "data", name, 5 + smooth_maps(rng)), put(tmp_path / "prep", mask, ~HOLES)
    found, warnings, events = gaps(root, derivatives=[prep])
    assert np.array_equal(found, HOLES) and "mask" not in warnings
    assert len(events.details) == 12 and events.details[0].endswith(f"sub-01_{mask.split('/')[-1]}.nii.gz.")


@pytest.mark.parametrize(
    "names, mask",
    [
        ([f"task-a_{EFFECT}"], "../prep/func/task-a_desc-brain_mask"),
        ([f"task-a_{EFFECT}"], f"../prep/func/task-a_{MNI}_desc-brain_mask"),
        ([f"ses-{session}_task-a_{MNI}_{EFFECT}" for session in "12"], f"task-a_{MNI}_mask"),
        ([f"task-a_run-{run}_{MNI}_{EFFECT}" for run in "12"], f"task-a_{MNI}_mask"),
        ([f"task-{task}_{MNI}_{EFFECT}" for task in "ab"], f"{MNI}_mask"),
    ],
)
def test_a_mask_in_doubt_erases_nothing_unless_it_is_trusted(tmp_path, rng, names, mask):
    for name in names:
        root = put(tmp_path / "data", name, smooth_maps(rng))
    other = put(tmp_path / ("prep" if ".." in mask else "data"), mask.removeprefix("../prep/"), ~HOLES)
    options = {"derivatives": [other] * (other != root)}
    found, warnings, _ = gaps(root, **options)
    assert not found.any() and "masks of 01, 04, 07, 10" in warnings and "--trust-masks" in warnings
    with pytest.raises(DataError, match=r"sub-01.*would erase.*--trust-masks.*same holds for sub-04"):
        gaps(root, missing="mask", **options)
    assert np.array_equal(gaps(root, trust_masks=True, **options)[0], HOLES)


@pytest.mark.parametrize(
    "mask",
    [
        "func/task-a_desc-brain_mask",
        "func/task-a_space-T1w_desc-brain_mask",
        f"func/task-b_{MNI}_desc-brain_mask",
        f"func/task-a_{MNI}_label-GM_mask",
        f"func/task-a_{MNI}_desc-eroded_mask",
        f"func/task-a_{MNI}_contrast-other_mask",
        f"anat/{MNI}_desc-brain_mask",
    ],
)
def test_other_masks_are_never_used(tmp_path, rng, mask):
    root = put(tmp_path / "data", f"func/task-a_{MNI}_{EFFECT}", smooth_maps(rng))
    found, warnings, _ = gaps(root, derivatives=[put(tmp_path / "prep", mask, ~HOLES)], trust_masks=True)
    assert not found.any() and "not even in --derivatives" in warnings


def test_a_region_a_tissue_or_a_mask_on_another_grid_is_no_brain_mask(tmp_path, rng):
    root = put(tmp_path / "a", f"anat/{MNI}_label-GM_probseg", abs(smooth_maps(rng)) / 5)
    put(put(root, f"anat/{MNI}_label-GM_mask", ~HOLES), f"anat/{MNI}_mask", ~HOLES)
    (root / "mask.json").write_text(json.dumps({"Type": "Lesion"}))
    assert not gaps(root)[0].any()
    root = put(put(tmp_path / "b", EFFECT, smooth_maps(rng)), "mask", ~HOLES, AFFINE * [1.1, 1, 1, 1])
    assert not gaps(root)[0].any()


@pytest.mark.parametrize(
    "name, is_value, warned",
    [
        ("dwi/{}_model-noddi_param-isovf_dwimap", True, False),
        ("dwi/{}_model-noddi_param-icvf_desc-modulated_dwimap", True, False),
        ("perf/{}_desc-basilGM_cbf", True, False),
        ("func/task-a_{}_lfcdb", True, False),
        ("anat/{}_MWFmap", True, False),
        ("dwi/{}_model-tensor_param-fa_dwimap", False, False),
        ("dwi/{}_model-new_param-new_dwimap", False, True),
        ("anat/{}_novel", False, True),
    ],
)
def test_zeros_inside_the_mask(tmp_path, rng, name, is_value, warned):
    zeros = np.zeros_like(HOLES)
    zeros[:3, 6:8, 5:7, 3] = True
    root = put(tmp_path, name.format(MNI), (0.5 + smooth_maps(rng) / 10) * ~HOLES * ~zeros)
    put(root, name.format(MNI).split(MNI)[0] + f"{MNI}_desc-brain_mask", ~HOLES)
    found, warnings, events = gaps(root)
    assert np.array_equal(found, HOLES if is_value else HOLES | zeros)
    assert ("12 zeros inside the masks of 01, 02, 03" in warnings) == warned
    assert ("Zero was taken to be a measured value" in str(events.items)) == is_value
    assert np.array_equal(gaps(root, missing="mask")[0], HOLES)


def test_the_integer_code_nearest_zero_is_zero_in_maps_and_masks(tmp_path, rng):
    maps = np.where(HOLES, 0, smooth_maps(rng))
    maps[abs(maps) < 1e-3] *= 100
    root = put(tmp_path, f"{MNI}_{EFFECT}", maps)
    for path, data in zip(sorted(root.glob("sub-*/*.gz")), maps, strict=True):
        nib.Nifti1Image(data, AFFINE, dtype="i2").to_filename(path)
        assert nib.load(path).get_fdata().all()
    assert np.array_equal(gaps(root)[0], HOLES)
    for path, hole in zip(sorted(root.glob("sub-*/*.gz")), HOLES, strict=True):
        mask = nib.Nifti1Image((~hole * 100).astype("i2"), AFFINE)
        mask.header.set_slope_inter(0.01, 0.002)
        mask.to_filename(path.with_name(path.name.replace(EFFECT, "mask")))
    assert np.array_equal(gaps(root, missing="mask")[0], HOLES)
