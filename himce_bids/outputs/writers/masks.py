"""Subjects' masks, widened by what was imputed, so that other tools do not drop it again."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...formats.files import derived_extension
from ...formats.maps import Space
from ...inputs.bids.cohort import Cohort
from ...inputs.bids.masks import subject_mask
from ...inputs.bids.names import File
from ...inputs.bids.sidecars import read_sidecar
from ...runtime.arrays import Array
from ...runtime.atomic import json_text
from ...runtime.events import Events
from ..folder.copies import Copies, save
from ..folder.names import IMPUTED_MASK, summary_path
from .completed_maps import spatial_metadata

MASK_ENTITIES = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "hemi", "space", "cohort", "res", "den")


@dataclass(frozen=True)
class MaskUse:
    """A map that a mask applies to, and the input masks that it was read with."""

    file: File
    space: Space
    masks: list[File]
    seen: Callable[[], Array]
    metadata: dict[str, Any]


def mask_name(file: File, masks: Sequence[File]) -> File:
    """Where a map's widened mask goes: under the input mask's name, or else under a plain BIDS name."""
    if len(masks) == 1:
        return masks[0]
    extension = derived_extension(file.extension)
    if "sub-" not in file.stem:
        return File(file.root, file.relative.with_name("mask" + (".nii" if ".nii" in extension else extension)))
    parts = [f"{key}-{file.entities[key]}" for key in MASK_ENTITIES if key in file.entities]
    return File(file.root, file.relative.with_name("_".join([*parts, "desc-brain_mask"]) + extension))


def write_mask(copies: Copies, name: File, uses: Sequence[MaskUse], events: Events) -> None:
    """Widen a mask by what was imputed. Maps may share one, so it gains only where all of them have a value."""
    space = uses[0].space
    uses = [use for use in uses if use.space.size == space.size]
    summaries = [space.read(copies.out / summary_path(use.file, *IMPUTED_MASK)) for use in uses]
    imputed = [summary.values > 0 for summary in summaries]
    widened = np.logical_and.reduce([use.seen() | filled for use, filled in zip(uses, imputed, strict=True)])
    if uses[0].masks:
        widened = subject_mask(uses[0].masks, space, events) | (widened & np.logical_or.reduce(imputed))
    parts = summaries[0].encode(widened.astype(np.uint8), name.extension)
    about = {
        "Type": "Brain",
        "Description": "The subject's mask, widened by the imputed locations.",
        "Sources": [f"bids:input:{use.file.relative}" for use in uses],
    }
    inherited = read_sidecar(uses[0].masks[0]) if uses[0].masks else {}
    about = inherited | spatial_metadata(name, uses[0].metadata | inherited) | about
    parts = {".json": json_text(about).encode(errors="backslashreplace")} | parts
    for folder in copies.folders:
        save(folder, name.sibling(), parts)


def mask_uses(cohorts: list[Cohort]) -> dict[str, tuple[File, list[MaskUse]]]:
    uses: dict[str, tuple[File, list[MaskUse]]] = {}
    for cohort in cohorts:
        for part in cohort.parts:
            for subject, file in part.files.items():
                masks = part.scans[subject].masks if subject in part.scans else []
                name = mask_name(file, masks)
                use = MaskUse(file, cohort.space, masks, partial(part.seen, subject), part.sidecars.get(subject, {}))
                uses.setdefault(str(name.relative), (name, []))[1].append(use)
    return uses
