"""Which of a subject's masks belongs to a map, and how sure that is."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...formats.maps import MapSpace
from ...runtime.arrays import Array
from ...runtime.events import Events
from ..producers import producer_of
from .names import ACQUISITION, File
from .series import NATIVE_SPACES
from .sidecars import read_sidecar

# A mask that has one of these, where the map has none, belongs to another map or outlines a region.
_EXCLUSIVE = {"hemi", "label", "seg", "atlas", "roi", "analysis", "node", "prefix", "feature", "contrast"}
_EXCLUSIVE |= {"taskcontrast", "seed", "map", "component", "stat", "model", "param"}
# These may differ between a map and its mask: a mask can be resampled, and C-PAC has `res-derivative`.
_LOOSE = {"res", "desc", "suffix"}


@dataclass(frozen=True)
class MaskChoice:
    """A map's masks: several only where it pools several runs. `doubt` says why they may be another map's."""

    masks: list[File]
    doubt: str = ""


def is_mask(file: File) -> bool:
    return file.entities["suffix"] in ("mask", "brainmask")


def _fits(file: File, mask: File) -> bool:
    """A later pipeline may extend a label, as `hash-a` to `hash-a+b`."""
    ours, theirs = file.identity, {key: value for key, value in mask.identity.items() if value.lower() != "brain"}
    space, its_space = ours.get("space", "").lower(), theirs.pop("space", "").lower()
    return (
        mask.kind == file.kind
        and theirs.get("desc", "").lower() in producer_of(ours).mask_descriptions
        and all(
            f"{ours[key]}+".startswith(f"{value}+")
            for key, value in theirs.items()
            if key in ours and key not in _LOOSE
        )
        and not (theirs.keys() - ours.keys()) & _EXCLUSIVE
        and "label" not in theirs
        and (space == its_space or (not space and its_space not in NATIVE_SPACES) or _beside(file, mask))
        and not ("task" in ours and theirs.get("datatype") == "anat")
    )


def _beside(file: File, mask: File) -> bool:
    """Whether a mask without a space lies with a map that has one, as nilearn may write them."""
    return "space" not in mask.identity and mask.path.parent == file.path.parent and "desc" not in mask.identity


def _doubt(file: File, mask: File, own: Sequence[File], masks: Sequence[File]) -> str:
    """Why a mask that fits by name may still be another map's. `own` holds all of the subject's maps."""
    ours, theirs = file.identity, mask.identity
    if "space" in theirs and "space" not in ours:
        return "the map names no space"
    if "space" not in theirs:
        twins = (other for other in masks if other.identity.items() >= theirs.items() and "space" in other.identity)
        if mask.root != file.root or "space" in ours or any(other.root == mask.root for other in twins):
            return "it names no space, and may be in the subject's own"
    if theirs.get("datatype") == "anat" and "datatype" not in ours:
        return "it is an anatomical mask"
    for key in ACQUISITION:
        if key in ours and key not in theirs and len({other.identity.get(key, ours[key]) for other in own}) > 1:
            return f"it names no {key}, and the subject has several"
        rivals = {other.identity.get(key) for other in masks}
        if key not in ours and key in theirs and key not in ("run", "dir", "echo", "part") and len(rivals) > 1:
            return f"the map names no {key}, and the subject has masks of several"
    return ""


def masks_for(file: File, files: Sequence[File], space: MapSpace) -> MaskChoice:
    """The best of the masks among a subject's `files`, in all datasets."""
    masks = [mask for mask in files if is_mask(mask) and _fits(file, mask)]
    masks = [mask for mask in masks if read_sidecar(mask).get("Type", "Brain") not in ("ROI", "Lesion", "Face")]
    own = [other for other in files if other.root == file.root and other.entities["suffix"] == file.entities["suffix"]]
    ranked = []
    for mask in masks:
        shared, on_grid = len(mask.identity.items() & file.identity.items()), space.holds(mask.path)
        doubt = _doubt(file, mask, own, masks)
        if not on_grid and not ("space" in mask.identity and "space" in file.identity):
            continue  # with no name to say otherwise, another grid means another space
        named = "space" in mask.identity
        rank = not doubt, named and bool(doubt), on_grid, shared, mask.root == file.root, -len(mask.identity)
        ranked.append((rank, mask, doubt))
    best = [(mask, doubt) for rank, mask, doubt in ranked if rank == max(rank for rank, _, _ in ranked)]
    if len({mask.identity.get("space") for mask, _ in best}) > 1:
        return MaskChoice([])
    return MaskChoice([mask for mask, _ in best], best[0][1] if best else "")


def subject_mask(masks: Sequence[File], space: MapSpace, events: Events) -> Array:
    """Where all of a map's masks agree."""
    return np.logical_and.reduce([space.mask(mask.path, events) for mask in masks])
