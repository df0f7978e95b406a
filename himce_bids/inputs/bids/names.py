"""Entities of derivative file names, including those that no specification lists."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePosixPath

from ...formats.files import kind_of, split_extension
from ...runtime.text import alphanumeric

BIDS_VERSION = "1.10.0"
DATATYPES = ("anat", "func", "dwi", "perf", "pet", "fmap")
# BIDS's indices, and labels that producers pad in different ways.
_NUMBERED = ("run", "echo", "flip", "inv", "split", "chunk", "cohort", "res")
# The entities that tell one subject's acquisitions apart.
ACQUISITION = ("ses", "task", "acq", "ce", "trc", "rec", "dir", "run", "echo", "part")
# Labels that a study's sites or scanners give in different ways to the same measurement.
JOINED = ("ses", "acq", "ce", "rec", "dir", "run", "datatype")
_LONG = {
    "subject": "sub",
    "session": "ses",
    "acquisition": "acq",
    "reconstruction": "rec",
    "direction": "dir",
    "ceagent": "ce",
    "tracer": "trc",
    "resolution": "res",
    "density": "den",
    "description": "desc",
    "hemisphere": "hemi",
    "segmentation": "seg",
}


def short_key(key: str) -> str:
    """An entity as file names spell it."""
    return _LONG.get(key, key)


def canonical(entities: Mapping[str, str]) -> dict[str, str]:
    """Entities in one spelling: indices are numbers, and `space-X+2` is `space-X_cohort-2`."""
    found = dict(entities)
    if "+" in found.get("space", ""):
        found["space"], _, found["cohort"] = found["space"].partition("+")
    return found | {key: str(int(found[key])) for key in _NUMBERED if found.get(key, "").isdecimal()}


@dataclass(frozen=True)
class File:
    """An image of one subject, inside a dataset."""

    root: Path
    relative: PurePosixPath

    @property
    def path(self) -> Path:
        return self.root / self.relative

    @property
    def stem(self) -> str:
        return split_extension(self.relative.name)[0]

    @property
    def extension(self) -> str:
        return split_extension(self.relative.name)[1]

    @property
    def kind(self) -> str:
        return kind_of(self.relative.name)

    @cached_property
    def entities(self) -> dict[str, str]:
        """Every key-value pair of the name and its folders, with `suffix`, `datatype`, `analysis` and `prefix`.

        `analysis` holds the folders that are neither, such as SPM's, and `prefix` what SPM or CAT12 put before
        `sub-`. SPM's con_0001 is contrast 0001.
        """
        found: dict[str, str] = {}
        plain = []
        for folder in self.relative.parts[:-1]:
            if pair := re.fullmatch(r"([a-z]+)-([^_]+)", folder):
                found[pair[1]] = pair[2]
            elif folder in DATATYPES:
                found["datatype"] = folder
            else:
                plain.append(folder)
        rest, named, stem = [], {}, self.stem
        if prefixed := re.fullmatch(r"([^-]+?)[._]?(sub-.*)", stem):
            named["prefix"], stem = prefixed.groups()
        for part in stem.split("_"):
            key, dash, value = part.partition("-")
            if dash:
                named[key] = value
            else:
                rest.append(part)
        if spm := re.fullmatch(r"(s?\d*w?con|spmT|spmF|beta|ess)_(\d+)", "_".join(rest)):
            named["contrast"], rest = spm[2], [spm[1]]
        found = {key: value for key, value in found.items() if key not in named} | named
        if plain:
            found["analysis"] = "/".join(plain).replace(f"sub-{found.get('sub')}", "sub")
        return found | {"suffix": "_".join(rest)}

    @cached_property
    def identity(self) -> dict[str, str]:
        """The entities for comparing, with the space that bidspm names only in a folder."""
        in_folder = re.search(r"(?:^|[/_])space-([^/_]+)", self.entities.get("analysis", ""))
        return canonical(({"space": in_folder[1]} if in_folder else {}) | self.entities)

    @property
    def subject(self) -> str:
        return self.entities["sub"]

    def sibling(self, extension: str = "") -> PurePosixPath:
        """The same name with another extension, or with none."""
        return self.relative.with_name(self.stem + extension)

    def derived(self, description: str, suffix: str | None = None) -> PurePosixPath:
        """The name, without extension, of a map that describes this one."""
        *parts, last = self.stem.split("_")
        if not self.stem.startswith("sub-") or "-" in last:
            parts, last = [f"sub-{self.subject}", f"source-{alphanumeric(self.stem)}"], "statmap"
        if suffix and last not in ("statmap", "boldmap", "dwimap"):
            description = alphanumeric(last) + description.capitalize()
        existing = self.entities.get("desc")
        description = existing + description[0].upper() + description[1:] if existing else description
        parts = [part for part in parts if not part.startswith("desc-")]
        return self.relative.with_name("_".join([*parts, f"desc-{description}", suffix or last]))
