"""Group a dataset's maps into series, and choose among them."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...cohort.design.visits import visit_label
from ...formats.bundles import is_column
from ...formats.files import SHEET_KINDS
from ...formats.maps import MapSpace
from ...formats.parcels import SheetSpace
from ...formats.spaces import open_space
from ...formats.volumes import Grid
from ...runtime.errors import DataError, NothingMatched, UnsuitableMaps, some
from ...runtime.events import STATUS, Events, log
from ...runtime.options import Inputs
from ...runtime.text import alphanumeric
from ...spaces.space import BrainSpace
from ..producers import Producer, is_known_suffix, measure_named, producer_of
from .atlas import own_file
from .layout import MAP_EXTENSIONS
from .names import JOINED, File
from .nodes import find_nodes
from .queries import Query, matches_file
from .sessions import name_across

NATIVE_SPACES = {
    "t1w",
    "t2w",
    "anat",
    "func",
    "acpc",
    "individual",
    "fsnative",
    "native",
    "orig",
    "scanner",
    "boldref",
    "bold",
    "sbref",
    "run",
    "session",
    "dwi",
    "asl",
    "aslref",
}


@dataclass(frozen=True)
class Series:
    """The maps that share every entity but the subject."""

    entities: dict[str, str]
    maps: dict[str, File]
    twins: list[File] = field(default_factory=list)  # further files of subjects in `maps`
    name: str = ""
    sessions: Sequence["Series"] = ()  # where `maps` holds all their visits
    measure: str = ""  # what imported maps hold, if their names do not say
    effect: str = ""  # for variance maps that are completed with a series of effects, its name

    @property
    def first(self) -> File:
        return next(iter(self.maps.values()))

    @property
    def kind(self) -> str:
        return self.first.kind

    @property
    def producer(self) -> Producer:
        return measure_named(self.measure, "file") if self.measure else producer_of(self.entities)

    def describe(self) -> str:
        return " ".join(f"{key}={value}" for key, value in self.entities.items() if key != "datatype")


def _key(file: File, without: Collection[str] = ()) -> Any:
    return frozenset((key, value) for key, value in file.identity.items() if key not in ("sub", *without)), file.kind


def _grouped(files: Iterable[File], without: Collection[str] = ()) -> list[list[File]]:
    groups: dict[Any, list[File]] = defaultdict(list)
    for file in files:
        groups[_key(file, without)].append(file)
    return list(groups.values())


def _series(files: Sequence[File]) -> Series:
    """The entities that all files share, in the spelling of the first."""
    files = sorted(files, key=lambda file: file.subject)
    first = files[0]
    shared = [key for key in first.entities if all(file.identity.get(key) == first.identity[key] for file in files)]
    maps = {file.subject: file for file in files}
    entities = {key: first.entities[key] for key in shared if key != "sub"}
    return Series(entities, maps, [file for file in files if maps[file.subject] is not file])


def _differing(files: Sequence[File]) -> list[str]:
    keys = dict.fromkeys(key for file in files for key in file.identity if key != "sub")
    return [key for key in keys if len({file.identity.get(key) for file in files}) > 1]


def _one_each(files: Sequence[File]) -> bool:
    return len({file.subject for file in files}) == len(files)


def all_series(files: Sequence[File], join: Sequence[str] = ()) -> list[Series]:
    """Maps that differ only in how they were acquired are one series, if no subject has two of them."""
    found = []
    for family in _grouped(files, [*JOINED, *join]):
        if _one_each(family):
            found.append(_series(family))
            continue
        # Sessions, say, may be true repeats, while the runs within each are named in different ways.
        needed = [key for key in JOINED if key not in join and not all(map(_one_each, _grouped(family, [key, *join])))]
        groups = _grouped(family, [key for key in (*JOINED, *join) if key not in needed])
        found += map(_series, groups if all(map(_one_each, groups)) else _grouped(family, join))
    return sorted(found, key=lambda series: (series.describe(), series.kind))


def is_native(series: Series) -> bool:
    return series.first.identity.get("space", "").lower() in NATIVE_SPACES


def _explain_splits(chosen: Sequence[Series], joint: bool, events: Events) -> None:
    """Name the labels across which maps were joined, and those that split what may be one cohort."""
    for series in chosen:
        if keys := _differing(list(series.maps.values())):
            events.warn(
                f"The maps of {series.name} differ in {' and '.join(keys)}, but each subject has one, so they were "
                f"joined. To keep them apart, choose with --select {keys[0]}=VALUE."
            )
    for key in dict.fromkeys(key for series in chosen for key in series.entities if key != "ses" or not joint):
        families: dict[Any, list[Series]] = defaultdict(list)
        for series in chosen:
            families[frozenset(item for item in series.entities.items() if item[0] != key), series.kind].append(series)
        for family in families.values():
            everyone = {subject for series in family for subject in series.maps}
            largest = max(family, key=lambda series: len(series.maps))
            apart = [series for series in family if not series.maps.keys() & largest.maps.keys()]
            if apart and len(everyone) > len(largest.maps):
                values = [series.entities.get(key, "") for series in (largest, apart[0])]
                events.warn(
                    f"{largest.name} and {apart[0].name} differ only in {key} and share no subject, so they are "
                    f"imputed apart. If they are one cohort, pass --select {key}={','.join(values)}"
                    f"{f' --join {key}' * (key not in JOINED)}."
                )


def _name_all(chosen: list[Series]) -> list[Series]:
    """Name series by their entities; `stat` and the suffix come back only where they tell two apart."""

    def name(series: Series, detail: int) -> str:
        renamed = {"contrast": "source", "stat": "measure", "suffix": "map"}
        hidden = ("stat", "suffix", "datatype")[detail:]
        parts = [
            f"{renamed.get(key, key)}-{alphanumeric(value)}"
            for key, value in series.entities.items()
            if key not in hidden
        ]
        return "_".join(parts + [f"format-{series.kind}"] * (detail > 3)) or name(series, detail + 1)

    details = [0] * len(chosen)
    for _ in range(4):
        names = [name(series, detail) for series, detail in zip(chosen, details, strict=True)]
        counts = Counter(map(str.lower, names))
        details = [detail + (counts[label.lower()] > 1) for detail, label in zip(details, names, strict=True)]
    names = [name(series, detail) for series, detail in zip(chosen, details, strict=True)]
    if len(set(names)) < len(names):
        raise DataError(f"Two types of map differ only in punctuation: {some(names)}. Pick one with --select.")
    return [replace(series, name=label) for series, label in zip(chosen, names, strict=True)]


def _images_first(chosen: list[Series], events: Events) -> list[Series]:
    """Parcels and matrices are imputed where there are no images. Of a file in two formats, the text is taken."""
    texts = [series.entities for series in chosen if series.kind == "text"]
    sheets = [own for own in chosen if own.kind == "text" or (own.kind == "parcellated" and own.entities not in texts)]
    images = [series for series in chosen if series.kind not in SHEET_KINDS]
    if images and sheets:
        first = sheets[0].first
        text = (
            f"There are also {len(sheets)} types of matrices or parcels. To impute them, use another output folder "
            f"and --select extension={first.extension}, or narrower, such as suffix={first.entities['suffix']}."
        )
        events.note(text)
        log.log(STATUS, text)
    return images or sheets


def select_series(
    root: Path,
    files: Sequence[File],
    queries: Sequence[Query],
    join: Sequence[str],
    events: Events,
    joint: bool = False,
) -> list[Series]:
    """The series that match any query; of those, known scalar maps in a shared space if there are any."""
    not_maps = ("mask", "brainmask", "dseg")
    files = [file for file in files if file.entities["suffix"] not in not_maps and file.extension in MAP_EXTENSIONS]
    matched = all_series([file for file in files if matches_file(file, queries)], join)
    asked = {key for query in queries for key in query.values if any(query.covers(own.first) for own in matched)}
    scalar = [
        series
        for series in matched
        if series.producer.imputed_by_default
        or ("stat" in asked and "stat" in series.entities)
        or ("suffix" in asked and not is_known_suffix(series.entities["suffix"]))
    ]
    # Preprocessing keeps a native copy without a space entity beside each resampled map.
    resampled = {series.entities["suffix"] for series in scalar if "space" in series.entities}
    shared = [
        series
        for series in scalar
        if not is_native(series) and ("space" in series.entities or series.entities["suffix"] not in resampled)
    ]
    chosen = shared or scalar or (matched if len(matched) == 1 or asked - {"ses"} else [])
    chosen = _images_first(chosen, events)
    if not chosen:
        found = all_series(files)
        listing = "".join(f"\n  {series.describe()} ({len(series.maps)} subjects)" for series in found[:30])
        nested = some(sorted(path.parent for path in root.glob("derivatives/*/dataset_description.json")))
        hint = f" Maps usually lie in a derivative dataset; try one of {nested}." if nested else ""
        if not found:
            raise NothingMatched(f"{root} has no maps, matrices or parcel tables of subjects (sub-*).{hint}")
        raise NothingMatched(
            f"No usable scalar maps in {root} matches.{hint} Choose among these with --select KEY=VALUE:{listing}"
        )
    picked = set(map(id, chosen))
    passed = [series.describe() for series in matched if id(series) not in picked]
    if passed:
        events.note(f"Not imputed unless chosen with --select: {some(passed, 5)}.")
    for series in chosen:
        for twin in series.twins:
            raise DataError(
                f"{twin.path} and {series.maps[twin.subject].path} are the same map of one subject. Remove one, or "
                "choose with --select."
            )
    named = _name_all(chosen)
    _explain_splits(named, joint, events)
    return named


# So many maps are enough to see whether every subject has a grid or mesh of its own.
SAMPLE = 10


def space_of(series: Series, inputs: Inputs, events: Events) -> MapSpace:
    paths, entities = [file.path for file in series.maps.values()], series.first.identity
    remedy = "Resample the maps to a template, or pick another space with --select."
    if is_native(series) and series.kind not in SHEET_KINDS:
        raise UnsuitableMaps(
            f"{paths[0]} is in a subject's own space ({entities['space']}), where voxels do not correspond between "
            f"subjects. {remedy}"
        )
    space = open_space(series.kind, paths, inputs.meshes, entities.get("space", ""), entities.get("hemi"))
    if isinstance(space, SheetSpace):
        space.nodes = find_nodes(space, series.first, inputs, events)
        return space
    assert isinstance(space, BrainSpace)
    if isinstance(space, Grid) and is_column(space.shape):
        raise UnsuitableMaps(
            f"{paths[0]} holds a column of {space.size:,} values, as a surface's vertices are. To impute them on their "
            "mesh, convert the files with `himce import`."
        )
    if "space" not in entities and sum(map(space.holds, paths[:SAMPLE])) <= 1:
        raise UnsuitableMaps(f"{paths[0]} seems to be in a subject's own space: other subjects' maps differ. {remedy}")
    space.coordinates(np.zeros(1, int))  # a surface reads its mesh now, before long work
    for given in (inputs.atlas, inputs.mask):
        if given:
            own_file(given, space)
    return space


def variance_series(series: Series, files: Mapping[str, Sequence[File]]) -> Series:
    if series.sessions:
        return stacked([variance_series(own, files) for own in series.sessions])
    maps = {}
    for subject, effect in series.maps.items():
        wanted = effect.identity | {"stat": "variance"}
        fitting = [file for file in files[subject] if file.identity == wanted and file.kind == effect.kind]
        if fitting and effect.entities.get("stat") == "effect":
            maps[subject] = fitting[0]
    if lacking := [subject for subject in series.maps if subject not in maps]:
        raise DataError(
            f"--variances needs a stat-variance map beside each stat-effect map, but {series.maps[lacking[0]].path} "
            f"has none (subjects {some(lacking)}). Add them, choose other maps with --select, or drop --variances."
        )
    entities, name = series.entities | {"stat": "variance"}, series.name.replace("_measure-effect", "")
    return replace(series, entities=entities, maps=maps, name=f"{name}_measure-variance", effect=series.name)


def stacked(sessions: Sequence[Series]) -> Series:
    """One series with a map for each visit."""
    first = sessions[0]
    if len(sessions) == 1:
        return first
    maps = {visit_label(subject, own.entities["ses"]): file for own in sessions for subject, file in own.maps.items()}
    entities = {
        key: value for key, value in first.entities.items() if all(own.entities.get(key) == value for own in sessions)
    }
    return replace(
        first, entities=entities, maps=maps, name=name_across([own.name for own in sessions]), sessions=sessions
    )
