"""Atlas labels on the maps' locations, and their names."""

import re
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

import numpy as np

from ...formats.files import kind_of, split_extension
from ...formats.maps import MapSpace
from ...formats.surfaces import Gifti, for_side
from ...formats.tables import read_table
from ...runtime.arrays import Array
from ...runtime.errors import DataError, OptionNeeded, some
from ...runtime.events import Events
from ...spaces.parcels import Parcellation
from ...spaces.space import Atlas
from ...spaces.surface import Surface
from .layout import enclosing_datasets
from .names import File
from .sidecars import applicable

INDEX_NAMES = ("index", "id", "label_id", "roi_id", "value", "number", "no", "label", "roi")
NAME_NAMES = ("name", "label_name", "roi_name", "region_name", "region", "label", "roi", "abbreviation")
OUTSIDE = "outside the atlas"
# An atlas is in another space if it overlaps the data in less than this share of either.
LEAST_OVERLAP = 0.2
_WALL = re.compile(r"medial.?wall|^unknown$|^\?\?\?$", re.IGNORECASE)


def read_names(path: Path, events: Events) -> dict[int, str]:
    """Names by label, from a table with a header or in FreeSurfer's form without one."""
    table = read_table(path, INDEX_NAMES + NAME_NAMES, events, headerless=("index", "name"))
    numeric = [c for name in INDEX_NAMES if (c := table.find(name)) and table.numbers(c).notna().mean() > 0.5]
    texts = [c for name in NAME_NAMES if (c := table.find(name)) and c not in numeric[:1]]
    if not numeric or not texts:
        raise DataError(f"{path} needs the columns index and name; it has: {some(table.frame)}.")
    names: dict[int, str] = {}
    for line, label, name in zip(table.frame.index, table.numbers(numeric[0]), table.frame[texts[0]], strict=True):
        if np.isnan(label):
            events.warn(f"{path.name}, line {line}, has no numeric index and was skipped.")
        elif label % 1 or names.setdefault(int(label), name) != name:
            raise DataError(
                f"{path}, line {line}: the index {label:g} is repeated or not whole. Give each label one row."
            )
    return names


def own_file(paths: Sequence[Path], space: MapSpace) -> Path:
    fitting = [path for path in paths if kind_of(path.name) == kind_of(space.reference.name)]
    if isinstance(space, Gifti) and fitting:
        return for_side(fitting, space.side, "--atlas or --mask")
    if len(fitting) != 1:
        raise OptionNeeded(
            f"Of {some(paths)}, exactly one file must be in the format of {space.reference.name}. "
            "Give one that is, or choose other maps with --select."
        )
    return fitting[0]


def read_mask(paths: Sequence[Path], space: MapSpace, events: Events) -> Array:
    return space.mask(own_file(paths, space), events)


def names_table(path: Path) -> Path | None:
    """The table of the atlas's own name, or else the one that it inherits in any dataset around it."""
    beside = [path.with_name(split_extension(path.name)[0] + end) for end in (".tsv", ".csv", ".txt")]
    path = path.absolute()
    top = [path.parent, *enclosing_datasets(path)][-1]
    folders = [folder for folder in reversed(path.parents) if folder.is_relative_to(top)]
    as_labels = File(path.parent, PurePosixPath(path.name.replace("_probseg.", "_dseg.")))
    inherited = reversed(applicable(as_labels, folders, ".tsv"))
    return next((candidate for candidate in (*beside, *inherited) if candidate.exists()), None)


def read_atlas(paths: Sequence[Path], table: Path | None, space: MapSpace, has_data: Array, events: Events) -> Atlas:
    if isinstance(space, Parcellation):
        return space.atlas
    if not paths:
        return Atlas.whole(space.size)
    path = own_file(paths, space)
    labels, names, extent = space.labels(path, events)
    table = table or names_table(path)
    if table is not None:
        events.note(f"ROI names come from {table.name}.")
        listed = read_names(table, events)
        if set(listed) == {label - 1 for label in names} and 0 in listed and len(names) > 1:
            events.warn(f"{table.name} counts from 0 and the atlas from 1, so its indices were raised by one.")
            listed = {label + 1: name for label, name in listed.items()}
        if names.keys() - listed.keys():
            events.warn(f"{table.name} has no name for the labels {some(sorted(names.keys() - listed.keys()))}.")
        names = {label: listed.get(label) or name for label, name in names.items()}
    names = {label: name or f"ROI {label}" for label, name in names.items()}
    present = set(np.unique(labels))
    lost = [name for label, name in names.items() if label not in present]
    inside = np.count_nonzero(has_data & (labels > 0))
    if inside <= LEAST_OVERLAP * min(extent, has_data.sum()):
        raise DataError(
            f"{path} barely overlaps the maps: {inside:,} of its locations have data. Give an atlas "
            "in the maps' template space."
        )
    if lost:
        events.warn(f"{len(lost)} ROIs have no {space.unit} on the maps' grid and were lost: {some(lost)}.")
    wall = np.zeros(space.size, bool)
    if isinstance(space, Surface):
        for piece in space.pieces:
            piece_labels = labels[piece.locations]
            if piece.side or isinstance(space, Gifti):
                wall[piece.locations] = np.isin(piece_labels, [0, *(key for key in names if _WALL.search(names[key]))])
    return Atlas(labels, {0: OUTSIDE} | names, wall)
