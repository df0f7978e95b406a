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


def mask_name(file: File, masks: Sequence[File]) -> File:
    """Where a map's widened mask goes: under the input mask's name, or else under a plain BIDS name."""
    if len(masks) == 1:
        return masks[0]
    extension = derived_extension(file.extension)
    if "sub-" not in file.stem:
        return File(file.root, file.relative.with_name("mask" + (".nii" if ".nii" in extension else extension)))
    parts = [f"{key}-{file.entities[key]}" for key in MASK_ENTITIES if key in file.entities]
    return File(file.root, file.relative.with_name("_".join([*parts, "desc-brain_mask"]) + extension))


def write_mask(copies: Copies, name: File, uses: Sequence[MapSeries], events: Events) -> None:
    """Widen a mask by what was imputed. Maps may share one, so it gains only where all of them have a value."""
    space, subject, masks = uses[0].space, name.subject, uses[0].masks(name.subject)
    uses = [use for use in uses if use.space.size == space.size]
    summaries = [space.read(copies.out / summary_path(use.files[subject], *IMPUTED_MASK)) for use in uses]
    imputed = [summary.values > 0 for summary in summaries]
    widened = np.logical_and.reduce([use.seen(subject) | filled for use, filled in zip(uses, imputed, strict=True)])
    if masks:
        widened = subject_mask(masks, space, events) | (widened & np.logical_or.reduce(imputed))
    parts = summaries[0].encode(widened.astype(np.uint8), name.extension)
    about = {
        "Type": "Brain",
        "Description": "The subject's mask, widened by the imputed locations.",
        "Sources": [f"bids:input:{use.files[subject].relative}" for use in uses],
    }
    inherited = read_sidecar(masks[0]) if masks else {}
    about = inherited | spatial_metadata(name, uses[0].sidecars.get(subject, {}) | inherited) | about
    parts = {".json": json_text(about).encode(errors="backslashreplace")} | parts
    for folder in copies.folders:
        save(folder, name.sibling(), parts)


def mask_uses(parts: Iterable[MapSeries]) -> list[tuple[File, list[MapSeries]]]:
    """Each mask to write, and the series whose maps it applies to."""
    uses: dict[PurePosixPath, tuple[File, list[MapSeries]]] = {}
    for part in parts:
        for subject, file in part.files.items():
            name = mask_name(file, part.masks(subject))
            uses.setdefault(name.relative, (name, []))[1].append(part)
    return list(uses.values())
