"""What FEAT, AFNI, SPM, CAT12 and FreeSurfer put beside a map, and how each marks a subject's own space."""

import os
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...formats.bundles import MNI
from ...runtime.arrays import Array
from ...runtime.errors import DataError, some
from .sources import Entry, Source, completed_name

_FEAT_MAP = re.compile(r"(cope|pe|zstat|tstat)(\d+)\.")
_TISSUE = re.compile(r"(s\d*[._]?)?(?P<modulated>m0?)?(?P<warped>w)?r?[pc](?P<number>[1-3])")
_STATISTIC = re.compile(r"(?:^|_)[tz]stat\d|^spm[TF]_|_(?:[TF]stat|Zscr)$")
_MEASURE = re.compile(r"(?<![a-z])(thickness|curv|sulc|area|volume)(?![a-z])")
FSAVERAGE = {163842: "fsaverage", 40962: "fsaverage6", 10242: "fsaverage5", 2562: "fsaverage4", 642: "fsaverage3"}
NATIVE = "is in the subject's own space, where voxels do not correspond between subjects."


@dataclass(frozen=True)
class Naming:
    """The folder and the end of the name that a kind of map gets. Only an effect can have a variance."""

    datatype: str = "func"
    ending: str = "stat-effect_statmap"


def _tissue(source: Source) -> re.Match[str] | None:
    """A bare p1 or c1 could start a subject's label, so it counts only in CAT12's folder or in a T1's name."""
    found = _TISSUE.match(source.path.name) if source.bundle.kind == "volume" else None
    return (
        found if found and (found["warped"] or source.path.parent.name == "mri" or "T1" in source.path.name) else None
    )


def naming_of(source: Source) -> Naming:
    if tissue := _tissue(source):
        label = ("GM", "WM", "CSF")[int(tissue["number"]) - 1]
        return Naming("anat", f"label-{label}{'_desc-modulated' * bool(tissue['modulated'])}_probseg")
    if source.bundle.kind == "gifti" and (measure := _MEASURE.search(source.path.name)):
        return Naming("anat", f"desc-{measure[1]}_morph" if measure[1] in ("area", "volume") else measure[1])
    return Naming()


def is_statistic(source: Source) -> bool:
    return any(map(_STATISTIC.search, (source.path.name, source.label)))


def refuse_native(source: Source, space_given: bool) -> None:
    path, parts = source.path, source.path.absolute().parts
    if "+orig" in path.name:
        raise DataError(f"{path} {NATIVE} Import the +tlrc dataset.")
    if re.fullmatch(rf"[lr]h\.{_MEASURE.pattern}", path.name):
        raise DataError(f"{path} {NATIVE} Import the fsaverage.mgh files that recon-all -qcache writes.")
    if (tissue := _tissue(source)) and not tissue["warped"]:
        raise DataError(f"{path} {NATIVE} Import the warped maps, such as mwp1* or mwc1*.")
    first_level = parts[-2] == "stats" and parts[-3].endswith(".feat") and not re.fullmatch(r"cope\d+\.feat", parts[-3])
    # FEAT may have been given data that fMRIPrep had already put into a template.
    if first_level and not space_given and source.bundle.space_code != MNI:
        raise DataError(
            f"{path} {NATIVE} Import reg_standard/stats/{path.name}, which featregapply makes. If FEAT's input was "
            "already in a template, name that with --space."
        )


def own_variance(source: Source) -> Source | None:
    """FEAT's varcope, or the t statistic that AFNI keeps beside a coefficient."""
    if source.path.name.startswith("cope") and _FEAT_MAP.match(source.path.name):
        path = completed_name(source.path.with_name("var" + source.path.name))
        return Source(path, source.selector) if path else None
    label = re.sub(r"_Coef$", "_Tstat", source.label)
    return Source(source.path, label) if label != source.label and label in source.bundle.labels else None


def own_mask(entry: Entry) -> Source | None:
    path, found = entry.map.path, None
    if path.parent.name == "stats" and _FEAT_MAP.match(path.name):
        found = completed_name(path.parent.with_name("mask"))
    elif stats := re.fullmatch(r"stats\.(.+?)(?:_REML)?(\+tlrc.*|\.nii.*)", path.name):
        found = completed_name(path.with_name(f"mask_epi_anat.{stats[1]}{stats[2]}"))
    return Source(found) if found else None


def variance_of(spread: Source, effect: Array) -> Array:
    """A variance map's values, or those that a t map implies; 0 where that is undefined."""
    values = spread.values()
    if not re.search(r"(?:^|_)tstat\d|^spmT_|_Tstat$", spread.label or spread.path.name):
        if np.count_nonzero(values < 0) > 0.1 * np.count_nonzero(values > 0):
            raise DataError(f"{spread} has many negative values, so it is no variance map. Check --variances.")
        return values
    if np.count_nonzero(values * effect < 0) > 0.01 * np.count_nonzero(values * effect > 0):
        raise DataError(f"{spread} often has another sign than its effect, so it is another contrast's t map.")
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.nan_to_num((effect / values) ** 2, nan=0, posinf=0).astype(effect.dtype)


def contrast_name(source: Source) -> str:
    """The name that the package gave a contrast, or nothing."""
    if spm := re.match(r"(?:SPM contrast -|Contrast) ?\d+: ?(.*)", source.bundle.description):
        return re.sub(r" - (All Sessions|Session 1)$", "", spm[1].strip())
    if (feat := _FEAT_MAP.match(source.path.name)) and feat[1] != "pe":
        folder = next((above for above in source.path.absolute().parents[:3] if above.suffix == ".feat"), None)
        texts = {name: folder / name for name in ("design.lev", "design.con") if folder and (folder / name).is_file()}
        if "design.lev" in texts:  # a higher level keeps the first level's name there
            return texts["design.lev"].read_text("utf-8", "replace").strip()
        listed = texts and re.search(
            rf"/ContrastName{feat[2]}\s(.*)", texts["design.con"].read_text("utf-8", "replace")
        )
        return listed[1].strip().strip('"') if listed else ""
    return source.label if not re.fullmatch(r"#?\d*", source.label) else ""


def common_contrast(entries: Sequence[Entry]) -> str:
    """The contrast's name. SPM and FEAT number contrasts in each subject's own order, so numbers prove nothing."""
    names = defaultdict(list)
    for entry in entries:
        if name := contrast_name(entry.map):
            names[" ".join(name.casefold().split())].append((name, entry))
    if len(names) > 1:
        usual, *others = sorted(names.values(), key=len, reverse=True)
        odd = some((f"{entry.map} is {name!r}" for group in others for name, entry in group), 5)
        raise DataError(
            f"The maps are of different contrasts: {len(usual)} are {usual[0][0]!r}, but {odd}. List each subject's "
            "right file in a --table, or pass --contrast NAME if they are the same."
        )
    return next((group[0][0] for group in names.values()), "")


def template_mesh(entry: Entry, template: str) -> Path | None:
    """FreeSurfer keeps its templates beside the subjects."""
    homes = [
        *entry.map.path.absolute().parents[:3],
        *(Path(os.environ[key]) for key in ("SUBJECTS_DIR",) if key in os.environ),
    ]
    paths = (home / template / "surf" / f"{(entry.hemisphere or '').lower()}h.white" for home in homes)
    return next((path for path in paths if path.is_file()), None)
