"""Subjects' masks, widened by what was imputed, so that other tools do not drop it again."""

from collections.abc import Iterable, Sequence
from pathlib import PurePosixPath

import numpy as np

from ...formats.files import derived_extension
from ...inputs.bids.maps import MapSeries
from ...inputs.bids.masks import subject_mask
from ...inputs.bids.names import File
from ...inputs.bids.sidecars import read_sidecar
from ...runtime.atomic import json_text
from ...runtime.events import Events
from ..folder.copies import Copies, save
from ..folder.names import IMPUTED_MASK, summary_path
from .completed_maps import spatial_metadata

MASK_ENTITIES = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "hemi", "space", "cohort", "res", "den")


# A series, and the row of it that a mask applies to.
Use = tuple[MapSeries, str]


def mask_name(file: File, masks: Sequence[File]) -> File:
    """Where a map's widened mask goes: under the input mask's name, or else under a plain BIDS name."""
    if len(masks) == 1:
        return masks[0]
    extension = derived_extension(file.extension)
    if "sub-" not in file.stem:
        return File(file.root, file.relative.with_name("mask" + (".nii" if ".nii" in extension else extension)))
    parts = [f"{key}-{file.entities[key]}" for key in MASK_ENTITIES if key in file.entities]
    return File(file.root, file.relative.with_name("_".join([*parts, "desc-brain_mask"]) + extension))


def write_mask(copies: Copies, name: File, uses: Sequence[Use], events: Events) -> None:
    """Widen a mask by what was imputed. Maps may share one, so it gains only where all of them have a value."""
    first, subject = uses[0]
    space, masks = first.space, first.masks(subject)
    uses = [(use, row) for use, row in uses if use.space.size == space.size]
    summaries = [space.read(copies.out / summary_path(use.files[row], *IMPUTED_MASK)) for use, row in uses]
    imputed = [summary.values > 0 for summary in summaries]
    widened = np.logical_and.reduce([use.seen(row) | filled for (use, row), filled in zip(uses, imputed, strict=True)])
    if masks:
        widened = subject_mask(masks, space, events) | (widened & np.logical_or.reduce(imputed))
    parts = summaries[0].encode(widened.astype(np.uint8), name.extension)
    about = {
        "Type": "Brain",
        "Description": "The subject's mask, widened by the imputed locations.",
        "Sources": [f"bids:input:{use.files[row].relative}" for use, row in uses],
    }
    inherited = read_sidecar(masks[0]) if masks else {}
    about = inherited | spatial_metadata(name, first.sidecars.get(subject, {}) | inherited) | about
    parts = {".json": json_text(about).encode(errors="backslashreplace")} | parts
    for folder in copies.folders:
        save(folder, name.sibling(), parts)


def mask_uses(parts: Iterable[MapSeries]) -> list[tuple[File, list[Use]]]:
    """Each mask to write, and the series whose maps it applies to."""
    uses: dict[PurePosixPath, tuple[File, list[Use]]] = {}
    for part in parts:
        for subject, file in part.files.items():
            name = mask_name(file, part.masks(subject))
            uses.setdefault(name.relative, (name, []))[1].append((part, subject))
    return list(uses.values())
