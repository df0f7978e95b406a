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
from ..producers import measure_word
from .sources import Entry, Source, completed_name

_FEAT_MAP = re.compile(r"(cope|pe|zstat|tstat)(\d+)\.")
_TISSUE = re.compile(r"(s\d*[._]?)?(?P<modulated>m0?)?(?P<warped>w)?r?[pc](?P<number>[1-3])")
_STATISTIC = re.compile(r"(?:^|_)[tz]stat\d|^spm[TF]_|_(?:[TF]stat|Zscr)$")
_SPM_NAME = re.compile(
    r"(?:(?P<contrast>SPM contrast -|Contrast) ?\d+:|spm_spm:beta \(\d+\) -|SPM.*contrast \d+:) ?(?P<name>.*)"
)
_MEASURE = re.compile(r"(?<![a-z])(thickness|curv|sulc|area|volume)(?![a-z])")
# What a name says of a map of uncertainty. The first that fits counts.
_SPREAD_NAMES = {
    "variances": r"varcope|variance|(?<![a-z])(ces|gamma)?var(?![a-z])",
    "standard-errors": r"st(an)?d(ard)?[ ._-]?err|sterr|(?<![a-z])(?<!acq-)sem?(?![a-z0-9])",
    "t-maps": r"(?<![a-z])t[._-]?(stat|map|val|score)|spmt_|(?<![a-z0-9])t(?![a-z0-9])",
    "other": r"(?<![a-z])[zf][._-]?(stat|map|val|sco?r)|spmf_|stat-[zfp](?![a-z])|(?<![a-z0-9])z(?![a-z0-9])"
    "|resms|sigmasq",
}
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
    if source.bundle.kind == "sheet" and source.values().ndim == 2:
        return Naming("func", "relmat")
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


def spread_kind(source: Source, subject: str = "") -> str | None:
    """Which of variances, standard-errors and t-maps a map's label or name says that it holds."""
    for name in (source.label, source.path.name):
        name = re.sub(
            r"(?<=[a-z]{2})(?=(SE|Var)(?![a-z]))", "_", name.replace(subject, "") if len(subject) > 1 else name
        )
        for kind in (kind for kind, pattern in _SPREAD_NAMES.items() if re.search(pattern, name.lower())):
            if kind == "other":
                raise DataError(
                    f"By its name, {source} holds no variances, standard errors or t values. Give one of those."
                )
            return kind
    return None


def variance_of(effect: Array, values: Array, kind: str, source: object) -> Array:
    """The variances that a map of this kind implies; 0 where they are undefined."""
    if kind != "t-maps":
        if np.count_nonzero(values < 0) > 0.1 * np.count_nonzero(values > 0):
            raise DataError(
                f"{source} has many negative values, so it is no variance map. Check the files' names and order."
            )
        return values if kind == "variances" else np.maximum(values, 0) ** 2
    if np.count_nonzero(values * effect < 0) > 0.01 * np.count_nonzero(values * effect > 0):
        raise DataError(
            f"{source} often has another sign than its effect, so it is another contrast's t map. Check the order."
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.nan_to_num((effect / values) ** 2, nan=0, posinf=0).astype(effect.dtype)


def _feat_names(source: Source) -> list[str]:
    """At a higher level, the first level's name and then its own."""
    feat = _FEAT_MAP.match(source.path.name)
    folder = next((above for above in source.path.absolute().parents[:3] if above.suffix == ".feat"), None)
    if not feat or feat[1] == "pe" or not folder:
        return []
    patterns = {"design.lev": "(.*)", "design.con": rf"/ContrastName{feat[2]}\s(.*)"}
    texts = {name: (folder / name).read_text("utf-8", "replace") for name in patterns if (folder / name).is_file()}
    return [found[1].strip().strip('"') for name, text in texts.items() if (found := re.search(patterns[name], text))]


def contrast_names(entry: Entry) -> tuple[str, str]:
    """The name that the package gave a contrast, for file names; and all that it says of it, for comparing."""
    source = entry.map
    if spm := _SPM_NAME.match(source.bundle.description):
        name = re.sub(r" - (All Sessions|Session 1)$", "", spm["name"].strip())
        return name * bool(spm["contrast"]), name
    if names := _feat_names(source):
        return names[0], ", ".join(names)
    own = rf"(?<![^\W_])(sub-)?{re.escape(entry.known_as)}(?![^\W_])"  # HCP's maps are named 100307_Thickness
    name = re.sub(rf"^{own}[_. -]*|[_. -]+{own}", "", source.label) if not re.fullmatch(r"#?\d*", source.label) else ""
    return name, name


def common_contrast(entries: Sequence[Entry]) -> str:
    """The contrast's name. SPM and FEAT number contrasts in each subject's own order, so numbers prove nothing."""
    names = defaultdict(list)
    for entry in entries:
        if name := contrast_names(entry)[1]:
            names[" ".join(name.casefold().split())].append((name, entry))
    if len(names) > 1:
        usual, *others = sorted(names.values(), key=len, reverse=True)
        odd = some((f"{entry.map} is {name!r}" for group in others for name, entry in group), 5)
        raise DataError(
            f"The maps are of different contrasts: {len(usual)} are {usual[0][0]!r}, but {odd}. List each subject's "
            "right file in a --table, or pass --contrast NAME if they are the same."
        )
    return next((contrast_names(group[0][1])[0] for group in names.values()), "")


def measure_of(entry: Entry) -> str:
    """A word for what a map holds, by its file's name or its label."""
    name = f"{entry.map.path.name} {entry.map.label}".replace(entry.known_as, " ")
    is_contrast = entry.variance or _SPM_NAME.match(entry.map.bundle.description)
    return "contrast" if is_contrast else measure_word(name, "file") or "unknown"


def template_mesh(entry: Entry, template: str) -> Path | None:
    """FreeSurfer keeps its templates beside the subjects."""
    homes = [
        *entry.map.path.absolute().parents[:3],
        *(Path(os.environ[key]) for key in ("SUBJECTS_DIR",) if key in os.environ),
    ]
    paths = (home / template / "surf" / f"{(entry.hemisphere or '').lower()}h.white" for home in homes)
    return next((path for path in paths if path.is_file()), None)
