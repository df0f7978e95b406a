"""Find a dataset's series of maps, and each map's masks."""

import json
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any

from ..errors import DataError, InvalidDataset, MissingInput, NothingMatched, UsageError, some
from ..events import Events
from .names import File, alphanumeric, short_key
from .tables import require_file

SCALAR_SUFFIXES = {
    "statmap",
    "boldmap",
    "dwimap",
    "alff",
    "falff",
    "reho",
    "cbf",
    "att",
    "probseg",
    "con",
    "scon",
    "wcon",
    "swcon",
    "FA",
    "MD",
    "ADC",
    "T1map",
    "T2map",
    "T2starmap",
    "R1map",
    "R2map",
    "R2starmap",
    "MTRmap",
    "MTsat",
    "MWFmap",
    "PDmap",
    "Chimap",
    "thickness",
    "curv",
    "sulc",
    "myelinw",
    "morph",
}
VECTOR_PARAMETERS = {"tensor", "rgb", "colorFA", "fod", "odf", "peaks", "direction", "evec", "evecs", "evals", "sh"}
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
MAP_EXTENSIONS = (".nii.gz", ".nii", ".hdr", ".func.gii", ".shape.gii", ".dscalar.nii")

# Entity -> allowed values. None stands for "absent" and "*" for "present".
Query = Mapping[str, Sequence[str | None]]


@dataclass(frozen=True)
class Series:
    """The maps that share every entity but the subject."""

    entities: dict[str, str]
    maps: dict[str, File]
    name: str = ""

    @property
    def first(self) -> File:
        return next(iter(self.maps.values()))

    @property
    def kind(self) -> str:
        return self.first.kind

    @property
    def zero_is_a_value(self) -> bool:
        return self.entities["suffix"] == "probseg"

    @property
    def bounds(self) -> tuple[float, float] | None:
        """The range that this type of map cannot leave."""
        measures = {self.entities.get(key, "").lower() for key in ("suffix", "param", "stat", "mdp")}
        # Pipelines also write standardised ALFF and ReHo under these names; the values give them away.
        return None if self.entities["suffix"] == "statmap" else known_bounds(measures)

    def describe(self) -> str:
        return " ".join(f"{key}={value}" for key, value in self.entities.items() if key != "datatype")


def known_bounds(measures: set[str]) -> tuple[float, float] | None:
    if measures & {"probseg", "fa", "gfa", "icvf", "isovf", "od", "odi", "ndi", "falff", "reho"}:
        return 0.0, 1.0
    if measures & {"md", "ad", "rd", "adc", "alff", "thickness", "t1map", "t2map", "t2starmap", "r1map"}:
        return 0.0, float("inf")
    return None


def read_json(path: Path) -> Any:
    require_file(path)
    try:
        return json.loads(path.read_bytes())
    except ValueError as error:
        raise DataError(f"{path} is not valid JSON ({error}). Mend it.") from None


def check_dataset(root: Path, skip_validation: bool) -> None:
    if not root.is_dir():
        raise MissingInput(
            f"The input dataset {root} is not a folder. Check the path, and in a container that it is mounted."
        )
    if not skip_validation:
        path = root / "dataset_description.json"
        try:
            valid = isinstance(read_json(path), dict)
        except (DataError, MissingInput):
            valid = False
        if not valid:
            raise InvalidDataset(
                f"{path} is missing or is not a JSON object, so this is not a BIDS dataset. "
                "Add it, or pass --skip-bids-validation."
            )


def enclosing_datasets(root: Path) -> list[Path]:
    """The raw dataset whose derivatives/ folder holds `root`, if there is one."""
    return [folder.parent for folder in root.parents if folder.name == "derivatives"][:1]


def index(root: Path) -> list[File]:
    """The images of subjects, as pybids finds them."""
    from bids import BIDSLayout, BIDSLayoutIndexer

    # Names are parsed apart from pybids, which drops the entities that it does not know.
    config = {"name": "himce", "entities": [{"name": "subject", "pattern": r"[/\\]sub-([^_/\\.]+)"}]}
    ignore = [
        re.compile(r"^/(code|stimuli|sourcedata|derivatives|logs?|work)(/|$)|/\.|/figures(/|$)"),
        re.compile(r"\.(json|tsv|html|svg|png|txt|h5|mat|img|bval|bvec)$"),
    ]
    with warnings.catch_warnings(action="ignore"):
        layout = BIDSLayout(
            root,
            validate=False,
            config=[config],
            indexer=BIDSLayoutIndexer(validate=False, index_metadata=False, ignore=ignore),
        )
        paths = layout.get(return_type="filename")
    files = [File(root, PurePosixPath(Path(path).relative_to(layout.root))) for path in sorted(paths)]
    return [file for file in files if file.extension in (*MAP_EXTENSIONS, ".label.gii") and "sub" in file.entities]


def all_series(files: Sequence[File]) -> list[tuple[Series, list[File]]]:
    """Every series, with the files that repeat a subject in it."""
    groups: dict[Any, list[File]] = defaultdict(list)
    for file in files:
        if file.entities["suffix"] not in ("mask", "dseg") and file.extension in MAP_EXTENSIONS:
            shared = {key: value for key, value in file.entities.items() if key != "sub"}
            groups[frozenset(shared.items()), file.kind].append(file)
    found = []
    for members in groups.values():
        maps = {file.subject: file for file in sorted(members, key=lambda file: file.subject)}
        entities = {key: value for key, value in members[0].entities.items() if key != "sub"}
        found.append((Series(entities, maps), [file for file in members if maps[file.subject] is not file]))
    return sorted(found, key=lambda item: (item[0].describe(), item[0].kind))


def _is_scalar(series: Series) -> bool:
    entities = series.entities
    if entities["suffix"] == "statmap":
        return entities.get("stat", "effect") == "effect"
    return (
        entities["suffix"] in SCALAR_SUFFIXES
        and entities.get("param") not in VECTOR_PARAMETERS
        and "timeseries" not in entities.get("desc", "").lower()
    )


def is_native(series: Series) -> bool:
    return series.entities.get("space", "").lower() in NATIVE_SPACES


def matches(entities: Mapping[str, str], extension: str, query: Query) -> bool:
    def same(key: str, value: str | None, wanted: str | None) -> bool:
        if key == "extension":
            return extension.lstrip(".") == str(wanted).lstrip(".")
        if value is None or wanted is None:
            return value == wanted
        return wanted in ("*", value) or (value.isdigit() and wanted.isdigit() and int(value) == int(wanted))

    return all(any(same(key, entities.get(key), own) for own in wanted) for key, wanted in query.items())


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
        details = [detail + (counts[own.lower()] > 1) for detail, own in zip(details, names, strict=True)]
    names = [name(series, detail) for series, detail in zip(chosen, details, strict=True)]
    if len(set(names)) < len(names):
        raise DataError(f"Two series differ only in punctuation: {some(names)}. Pick one with --select.")
    return [replace(series, name=own) for series, own in zip(chosen, names, strict=True)]


def select_series(root: Path, files: Sequence[File], queries: Sequence[Query], events: Events) -> list[Series]:
    """The series that match any query; of those, known scalar maps in a shared space if there are any."""
    found = all_series(files)
    matched = [
        series
        for series, _ in found
        if any(matches(series.entities, series.first.extension, query) for query in queries)
    ]
    asked = {key for query in queries for key in query}
    scalar = [
        series
        for series in matched
        if _is_scalar(series)
        or ("stat" in asked and "stat" in series.entities)
        or ("suffix" in asked and series.entities["suffix"] not in SCALAR_SUFFIXES)
    ]
    # Preprocessing keeps a native copy without a space entity beside each resampled map.
    resampled = {series.entities["suffix"] for series in scalar if "space" in series.entities}
    shared = [
        series
        for series in scalar
        if not is_native(series) and ("space" in series.entities or series.entities["suffix"] not in resampled)
    ]
    chosen = shared or scalar or (matched if len(matched) == 1 or asked - {"ses"} else [])
    if not chosen:
        listing = "".join(f"\n  {series.describe()} ({len(series.maps)} subjects)" for series, _ in found[:30])
        nested = some(sorted(path.parent for path in root.glob("derivatives/*/dataset_description.json")))
        hint = f" Maps usually lie in a derivative dataset; try one of {nested}." if nested else ""
        if not found:
            raise NothingMatched(f"{root} has no NIfTI, GIFTI or CIFTI maps of subjects (sub-*).{hint}")
        raise NothingMatched(
            f"No series of scalar maps in {root} matches.{hint} Choose among these with --select KEY=VALUE:{listing}"
        )
    passed = [series.describe() for series in matched if not any(series is own for own in chosen)]
    if passed:
        events.note(f"Not imputed unless chosen with --select: {some(passed, 5)}.")
    for series, twins in found:
        if twins and any(series is own for own in chosen):
            raise DataError(
                f"{twins[0].path} and {series.maps[twins[0].subject].path} are the same map of one subject. Remove one."
            )
    return _name_all(chosen)


def parse_queries(select: Sequence[str], filter_file: Path | None, sessions: Sequence[str]) -> list[Query]:
    """One query, or one per entry of a filter file in fMRIPrep's nested form."""
    base: dict[str, list[str | None]] = defaultdict(list)
    for item in select:
        key, equals, values = item.partition("=")
        if not equals or not key:
            raise UsageError(f"--select takes KEY=VALUE, such as contrast=faces; got {item!r}.")
        base[short_key(key)] += [value or None for value in values.split(",")]
    if sessions:
        base["ses"] += [label.removeprefix("ses-") for label in sessions]
    content = {} if filter_file is None else read_json(filter_file)
    if not isinstance(content, dict):
        raise DataError(f'{filter_file} must hold a JSON object, such as {{"task": "rest"}}.')
    nested = content and all(isinstance(value, dict) for value in content.values())
    queries: list[Query] = [
        {
            short_key(key): [
                own if own is None else str(own) for own in (value if isinstance(value, list) else [value])
            ]
            for key, value in entry.items()
        }
        | base
        for entry in (content.values() if nested else [content])
    ]
    if any("sub" in query for query in queries):
        raise UsageError("Choose subjects with --participant-label or --exclude-participant, not by a filter.")
    return queries


def masks_for(file: File, candidates: Sequence[File]) -> list[File]:
    """The subject's brain masks that fit a map best: several only where the map pools several runs."""
    own = file.entities

    def fit(mask: File) -> tuple[int, int, int] | None:
        theirs = {key: value for key, value in mask.entities.items() if key not in ("suffix", "desc")}
        extra = theirs.keys() - own.keys()
        if (
            mask.entities.get("desc", "brain") != "brain"
            or mask.kind != file.kind
            or any(own[key] != value for key, value in theirs.items() if key in own)
            or theirs.get("space") != own.get("space")
            or extra - {"datatype", "ses", "task", "run", "res", "acq", "dir", "rec", "echo", "ce", "den"}
            or ("task" in own and theirs.get("datatype") == "anat")
        ):
            return None
        return len(theirs) - len(extra), mask.root == file.root, -len(extra)

    fits = [(found, mask) for mask in candidates if (found := fit(mask))]
    best = max((found for found, _ in fits), default=None)
    return [mask for found, mask in fits if found == best]
