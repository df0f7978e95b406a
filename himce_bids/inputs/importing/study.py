"""The checked list of maps to import, with the names that they will have."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from ...formats.bundles import FSAVERAGE, MNI, SCANNER, half_of, mesh_as_gifti, read_mesh
from ...formats.lattices import place
from ...formats.surfaces import FSAVERAGE5_VERTICES, for_side
from ...runtime import limits
from ...runtime.errors import DataError, UsageError, for_subjects
from ...runtime.events import Events
from ...runtime.options import Importing
from ...runtime.text import alphanumeric
from ..producers import Zero, measure_named, measure_word
from .listing import Covariates, list_entries
from .packages import (
    Naming,
    common_contrast,
    is_statistic,
    measure_of,
    naming_of,
    spread_kind,
    template_mesh,
)
from .sources import Entry, Source, entries_by_subject


@dataclass(frozen=True)
class ImportedStudy:
    """`meshes` holds a GIFTI file's content for each hemisphere that needs one."""

    entries: list[Entry]
    covariates: Covariates | None
    naming: Naming
    space: str
    contrast: str
    measure: str
    meshes: dict[str, bytes]

    def stem(self, entry: Entry, role: str) -> PurePosixPath:
        """The name of an entry's map, variance or mask, without its extension."""
        who = [f"sub-{entry.subject}", *[f"ses-{entry.session}"] * bool(entry.session)]
        is_effect, label = self.naming == Naming(), alphanumeric(self.contrast.replace("#0_Coef", ""))
        parts = [*who, *["task-main"] * is_effect, *[f"hemi-{entry.hemisphere}"] * bool(entry.hemisphere)]
        ending = f"contrast-{label}_" * (is_effect and bool(label)) + self.naming.ending
        ending = {"map": ending, "variance": ending.replace("stat-effect", "stat-variance"), "mask": "desc-brain_mask"}[
            role
        ]
        return PurePosixPath(
            *who,
            self.naming.datatype,
            "_".join([*parts, f"space-{self.space}", *["seg-imported"] * (entry.map.bundle.kind == "sheet"), ending]),
        )


def _lies_on(source: Source, other: Source) -> bool:
    ours, theirs = source.bundle, other.bundle
    if ours.kind != theirs.kind or ours.kind != "volume":
        return ours.kind == theirs.kind and source.values().shape == other.values().shape
    return place(ours.image.shape, ours.image.affine, theirs.image.shape[:3], theirs.image.affine) is not None


def _check_spaces(entries: Sequence[Entry]) -> None:
    """All maps of a hemisphere lie on one grid or mesh, and each variance map on that of its effect."""
    usual = {}
    for side in {entry.hemisphere for entry in entries}:
        first = [entry.map for entry in entries if entry.hemisphere == side][:3]
        usual[side] = max(first, key=lambda one: sum(_lies_on(other, one) for other in first))

    def check(subject: str) -> None:
        for entry in by_subject[subject]:
            _ = entry.map.number  # raises if the selector fits no map
            if not _lies_on(entry.map, usual[entry.hemisphere]):
                raise DataError(
                    f"{entry.map} is on another grid or mesh than {usual[entry.hemisphere]}, as maps in a subject's "
                    "own space are. Resample all maps to one template."
                )
            if entry.variance and not _same_box(entry.variance, entry.map):
                raise DataError(f"{entry.variance} is not on the grid of {entry.map}. Give that map's variance.")

    for_subjects(check, by_subject := entries_by_subject(entries))


def _same_box(source: Source, other: Source) -> bool:
    is_volume = source.bundle.kind == "volume"
    return _lies_on(source, other) and (not is_volume or source.bundle.image.shape[:3] == other.bundle.image.shape[:3])


def _space(first: Source) -> str:
    if first.bundle.kind == "volume":
        return "MNI" if first.bundle.space_code == MNI else "common"
    if first.bundle.kind == "sheet":
        return "common"
    # fs_LR 164k has as many vertices as fsaverage, in another order.
    named = re.search(r"(?i)fs.?LR|fsaverage_LR", "/".join(first.path.parts[-3:]))
    if first.bundle.kind == "cifti" or (named and len(first.values()) in FSAVERAGE):
        return "fsLR"
    return FSAVERAGE.get(len(first.values()), "common")


def _looks_like_mni(image: Any) -> bool:
    """Whether its box is one of those in which packages save MNI maps: around the brain, with the origin at the
    anterior commissure."""
    corners = apply_affine(image.affine, list(product(*[(0, size - 1) for size in image.shape[:3]])))
    low, high = corners.min(0), corners.max(0)
    return bool(
        np.all((low > (-101, -140, -90)) & (low < (-65, -100, -40)) & (high > (65, 65, 70)) & (high < (101, 105, 120)))
    )


def _meshes(entries: Sequence[Entry], space: str, given: Sequence[Path]) -> dict[str, bytes]:
    if entries[0].map.bundle.kind == "cifti":
        return {side: mesh_as_gifti(read_mesh(for_side(given, side, "--surface-mesh"))) for side in "LR" if given}
    meshes = {}
    for side, entry in {entry.hemisphere: entry for entry in entries if entry.hemisphere}.items():
        count = len(entry.map.values())
        path = for_side(given, side, "--surface-mesh") if given else template_mesh(entry, space)
        mesh = read_mesh(path) if path else entry.map.bundle.mesh
        if not path and count == FSAVERAGE5_VERTICES and space.startswith("fsaverage"):
            continue
        if mesh is None:
            raise UsageError(
                f"{entry.map} has {count} vertices, and their mesh was not found. Give --surface-mesh the surfaces of "
                "their template, such as fsaverage/surf/lh.white and rh.white, or HCP's midthickness files."
            )
        mesh = (len(mesh[0]) == 2 * count and half_of(mesh, side)) or mesh
        if len(mesh[0]) != count:
            raise DataError(f"{path} has {len(mesh[0])} vertices, but {entry.map} has {count}. Give the maps' mesh.")
        meshes[side] = mesh_as_gifti(mesh)
    return meshes


def _measure(options: Importing, entry: Entry, naming: Naming, events: Events) -> str:
    """Needed only where the new name does not say it."""
    if naming.ending.endswith("relmat"):
        if options.measure:
            raise UsageError("--measure is for maps. Matrices with a diagonal of ones are taken for correlations.")
        return ""
    if options.measure and not measure_word(options.measure, "file"):
        raise UsageError("--measure takes contrast, or a measure such as FA, MD, ICVF, FW, GM, CBF, ReHo or thickness.")
    measure = options.measure or (
        ""
        if naming != Naming()
        else "contrast"
        if options.contrast and measure_of(entry) == "unknown"
        else measure_of(entry)
    )
    if measure not in ("", "unknown") and measure_named(measure, "file").zero == Zero.VALUE:
        events.note(f"The maps hold {measure}, so their zeros are values. If they do not, pass --measure.")
    return measure


def read_study(options: Importing, events: Events) -> ImportedStudy:
    entries, covariates = list_entries(options, events)
    _check_spaces(entries)
    first, kinds = entries[0].map, Counter(naming_of(entry.map) for entry in entries)
    naming = kinds.most_common(1)[0][0]
    if odd := next((entry.map for entry in entries if naming_of(entry.map) != naming), None):
        raise DataError(f"{odd} is another kind of map than the others ({naming.ending}). Import one kind at a time.")
    if naming != Naming() and any(entry.variance for entry in entries):
        raise DataError(f"{first} is not a contrast map, so it takes no variance map. Leave those out.")
    if is_statistic(first):
        events.warn(f"{first} is a test statistic, which becomes an effect. Group models usually take the contrast.")
    if first.bundle.kind == "volume" and first.bundle.space_code == SCANNER and not options.space:
        events.warn(f"The header of {first.path} says scanner coordinates. Make sure that the maps are in a template.")
    if (count := len({entry.subject for entry in entries})) < limits.OBSERVED:
        events.warn(f"Only {count} subjects were found, and imputation needs {limits.OBSERVED}.")
    # A stack's labels are its subjects', if anything.
    contrast = options.contrast or ("" if options.stack else common_contrast(entries))
    space = options.space or _space(first)
    if space == "common" and first.bundle.kind == "volume" and _looks_like_mni(first.bundle.image):
        events.warn(
            "The maps look like MNI space, but their header does not say so. If they are, import them with --space "
            "MNI152NLin6Asym, or their own template's name, and the report will show the anatomy."
        )
    if options.surface_mesh and first.bundle.kind == "volume":
        events.warn("--surface-mesh was not used, as the maps are volumes.")
    if entries[0].variance and spread_kind(entries[0].variance, entries[0].known_as) == "standard-errors":
        events.warn(f"By its name, {entries[0].variance.path.name} holds standard errors, so they were squared.")
    measure, meshes = _measure(options, entries[0], naming, events), _meshes(entries, space, options.surface_mesh)
    return ImportedStudy(entries, covariates, naming, space, contrast, measure, meshes)
