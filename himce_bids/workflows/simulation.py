"""A simulated cohort of first-level contrast maps on the MNI template that nilearn ships."""

from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel import affines
from scipy import ndimage, special

from ..formats.table_writer import write_table
from ..inputs.bids.names import BIDS_VERSION
from ..runtime.arrays import Array
from ..runtime.atomic import write_bytes, write_json

MAP_NAME = "sub-{0}/func/sub-{0}_task-reward_space-MNI152NLin2009aSym_contrast-win_stat-effect_statmap.nii.gz"
# Orbitofrontal cortex and both inferior temporal lobes, in mm.
SUSCEPTIBLE = ((0, 38, -18), (-50, -24, -26), (50, -24, -26))


@dataclass(frozen=True)
class Simulated:
    """`truth` and `hidden` are (subjects, x, y, z)."""

    truth: Array
    hidden: Array
    affine: Array
    table: pd.DataFrame


def simulate_cohort(rng: np.random.Generator, n: int = 40, voxel_mm: int = 4) -> Simulated:
    """Smooth maps with effects of age and group; older subjects lose more to susceptibility."""
    from nilearn.datasets import load_mni152_brain_mask, load_mni152_gm_template

    mask = load_mni152_brain_mask(resolution=voxel_mm)
    brain, grey = mask.get_fdata() > 0, load_mni152_gm_template(resolution=voxel_mm).get_fdata()
    xyz = affines.apply_affine(mask.affine, np.moveaxis(np.indices(brain.shape), 0, -1))

    def field(sigma_mm: float) -> Array:
        values = ndimage.gaussian_filter(rng.standard_normal(brain.shape), sigma_mm / voxel_mm, mode="wrap")
        return values / values.std()

    def distance(centre: Array | tuple[int, ...]) -> Array:
        return np.linalg.norm(xyz - centre, axis=-1)

    def blob(centre: tuple[int, ...]) -> Array:
        return np.exp(-0.5 * (distance(centre) / 12) ** 2)

    age, patient = rng.uniform(20, 75, n).round(), np.arange(n) % 2
    pattern, networks = 0.6 * field(9) * grey, [field(12) for _ in range(3)]
    older = (age - age.mean()) / age.std()
    truth, hidden = np.zeros((n, *brain.shape), "f4"), np.zeros((n, *brain.shape), bool)
    for i in range(n):
        noise = (
            0.75 * field(4.5)
            + 0.5 * field(11)
            + 0.1 * field(0.1)
            + sum(0.2 * rng.normal() * network for network in networks)
        )
        effects = 2.2 * patient[i] * blob((0, 42, -12)) - 1.1 * older[i] * blob((-50, -22, -18))
        truth[i] = brain * (pattern + effects + rng.lognormal(0, 0.2) * (0.6 + 0.5 * grey) * noise)
        for centre in SUSCEPTIBLE:
            if rng.random() < special.expit(0.8 * older[i] - 0.9):
                hidden[i] |= distance(centre + rng.normal(0, 4, 3)) + 1.5 * field(6) < rng.uniform(10, 20)
        if rng.random() < 0.3:
            hidden[i] |= xyz[..., 2] + rng.normal(0, 0.1) * xyz[..., 1] > rng.uniform(58, 72)
    table = pd.DataFrame(
        {"age": age, "sex": rng.choice(["F", "M"], n), "group": np.where(patient, "patient", "control")},
        [f"{i + 1:02d}" for i in range(n)],
    )
    return Simulated(truth, hidden & brain, mask.affine, table)


def write_cohort(root: Path, cohort: Simulated) -> None:
    """Write the maps with zeros in their gaps, as nilearn and FitLins do."""
    from isal import igzip

    write_json(
        root / "dataset_description.json",
        {
            "Name": "Simulated cohort",
            "BIDSVersion": BIDS_VERSION,
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": "himce demo"}],
        },
    )
    write_table(
        root / "participants.tsv",
        cohort.table.rename(index="sub-{}".format).rename_axis("participant_id").reset_index(),
    )
    for label, truth, hidden in zip(cohort.table.index, cohort.truth, cohort.hidden, strict=True):
        image = nib.Nifti1Image(np.where(hidden, 0, truth), cohort.affine)
        write_bytes(root / MAP_NAME.format(label), igzip.compress(image.to_bytes(), mtime=0))
