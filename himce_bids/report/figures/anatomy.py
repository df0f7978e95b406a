"""The anatomy behind pictures of maps in MNI space: the ICBM 152 2009a T1 that comes with nilearn."""

from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import nibabel as nib
import numpy as np
from isal import igzip
from scipy import ndimage

from ...runtime.arrays import Array

# Read without importing nilearn, which takes longer than drawing all of the pictures.
FILE = "datasets/data/mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz"
# Adult templates that agree with it to a few millimetres. `himce import` calls an unnamed one MNI.
KNOWN_SPACES = "MNI152", "MNIColin27", "MNI305", "ICBM452", "IXI549"
# A wrong name must not put a map on the wrong anatomy: this share of its voxels has to lie in the template's brain.
# An unmasked map in the template's bounding box has a quarter.
LEAST_INSIDE = 0.2


@dataclass(frozen=True)
class Anatomy:
    brightness: Array
    from_mm: Array

    def at(self, coordinates: Array) -> Array:
        """The brightness, up to 1, at coordinates (..., 3); NaN outside the brain."""
        indices = np.moveaxis(nib.affines.apply_affine(self.from_mm, coordinates), -1, 0)
        values = ndimage.map_coordinates(self.brightness, indices, np.float32, order=1) / 255
        return np.where(values > 0.08, values, np.nan)


@cache
def _template() -> Anatomy | None:
    package = find_spec("nilearn")
    if not package or not package.origin or not (path := Path(package.origin).parent / FILE).exists():
        return None
    image = nib.Nifti1Image.from_bytes(igzip.decompress(path.read_bytes()))
    stored = image.dataobj.get_unscaled()
    brightness = stored if stored.dtype == np.uint8 else (stored * (255 / stored.max())).astype(np.uint8)
    return Anatomy(brightness, np.linalg.inv(image.affine))


def anatomy_of(space: str, coordinates: Array) -> Anatomy | None:
    """For maps with this `space` entity, which have data at some `coordinates`."""
    template = _template() if space == "MNI" or space.startswith(KNOWN_SPACES) else None
    return template if template and np.isfinite(template.at(coordinates)).mean() >= LEAST_INSIDE else None
