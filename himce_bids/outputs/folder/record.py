"""logs/run.json: what an output folder belongs to and holds. It is parsed here and nowhere else.

Format 2 added checksums, compact storage, the reason code 8, and rims: the value 2 in imputed masks,
and the desc-rim maps. Format 3 added a table's checksums, design and roles of columns, related rows, and matrices.
"""

import hashlib
import json
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from ..._version import __version__
from ...formats.files import read_json
from ...runtime.atomic import write_json
from ...runtime.errors import DataError, HimceError, MissingInput, some

FORMAT_VERSION = 3
RECORD = "logs/run.json"
# The key under which dataset_description.json repeats the fingerprint, so that a lost record can be made again.
FINGERPRINT = "HimceFingerprint"


class DamagedRecord(DataError):
    pass


@dataclass(frozen=True)
class SeriesRecord:
    """What the group level needs to know of a series. A table's measures have no maps.

    `maps` holds each subject's path below an imputation's folder, `design` its row of the imputation model, and
    `regions` the atlas's names by label. A series of variances names its `effect` series. `units` numbers
    the independent units, if subjects were related. `quality` names the QC files, if it shares them with other
    sessions.
    Parcels and matrices have their `nodes`, and correlations are analysed as `fisher`'s z.
    """

    entities: dict[str, str] = field(default_factory=dict)
    qc_extension: str = ""
    kind: str = ""
    maps: dict[str, str] = field(default_factory=dict)
    joint_with: list[str] = field(default_factory=list)
    covariates: list[str] = field(default_factory=list)
    design: dict[str, list[float]] = field(default_factory=dict)
    regions: dict[str, str] = field(default_factory=dict)
    effect: str = ""
    units: dict[str, int] = field(default_factory=dict)
    quality: str = ""
    nodes: dict[str, Any] = field(default_factory=dict)
    fisher: bool = False


@dataclass(frozen=True)
class AnalysisRecord:
    """One group analysis. It is replaced without --overwrite only by one with equal `settings`."""

    settings: dict[str, Any]
    files: list[str]
    contrasts: list[str]


@dataclass
class RunRecord:
    """`identity` holds every setting and digest that shapes the values; it is only ever compared and shown.

    `files` lists all that the app may have written, and `finished` the subjects whose files are complete. A
    table has the `roles` of its columns.
    """

    identity: dict[str, Any]
    imputations: int
    files: list[str]
    series: dict[str, SeriesRecord]
    command: list[str] = field(default_factory=list)
    derivatives: list[str] = field(default_factory=list)
    meshes: list[str] = field(default_factory=list)
    finished: list[str] = field(default_factory=list)
    group: dict[str, AnalysisRecord] = field(default_factory=dict)
    roles: dict[str, Any] = field(default_factory=dict)
    format_version: int = FORMAT_VERSION
    version: str = __version__
    fingerprint: str = ""

    def __post_init__(self) -> None:
        text = json.dumps(self.identity, sort_keys=True)
        self.identity, self.files = json.loads(text), sorted(self.files)
        self.fingerprint = self.fingerprint or hashlib.sha256(text.encode()).hexdigest()[:16]

    @property
    def is_table(self) -> bool:
        return "table" in self.identity

    @property
    def rims(self) -> str:
        return self.identity.get("rims", "trust")

    @property
    def imputes_covariates(self) -> bool:
        return self.identity.get("impute_covariates", False)

    @property
    def compact(self) -> bool:
        return self.identity.get("compact", False)

    @property
    def settings(self) -> dict[str, Any]:
        return {key: value for key, value in self.identity.items() if key != "series"}

    @property
    def quality(self) -> list[str]:
        """The names of the sets of QC files."""
        return list(dict.fromkeys(series.quality or name for name, series in self.series.items()))

    @property
    def subjects(self) -> list[str]:
        return sorted({subject for series in self.series.values() for subject in series.maps or series.design})

    def write(self, out: Path) -> None:
        write_json(out / RECORD, asdict(self))


def read_record(out: Path) -> RunRecord | None:
    path = out / RECORD
    if not path.exists():
        return None
    try:
        content = json.loads(path.read_bytes())
        if content["format_version"] <= FORMAT_VERSION:
            content["series"] = {name: SeriesRecord(**entry) for name, entry in content["series"].items()}
            content["group"] = {name: AnalysisRecord(**entry) for name, entry in content.get("group", {}).items()}
            return RunRecord(**content)
    except (ValueError, TypeError, KeyError, AttributeError):
        raise DamagedRecord(
            f"{path} is damaged, or was not written by himce-bids. Run the participant level again with --overwrite, "
            "or choose another output folder."
        ) from None
    raise DataError(
        f"{out} has output format {content['format_version']}, but this release reads only up to "
        f"{FORMAT_VERSION}. Upgrade himce-bids."
    )


def stand_in_record(out: Path, wanted: RunRecord) -> RunRecord | None:
    """What a lost record probably said, if the folder shows that himce-bids wrote it."""
    descriptions = []
    for path in (out / "dataset_description.json", *out.glob("derivatives/imp-*/dataset_description.json")):
        with suppress(HimceError, TypeError):
            descriptions += [content] if "HimceFormatVersion" in (content := read_json(path)) else []
    if not descriptions and not any(any(out.glob(f"logs/*_{level}_*.log")) for level in ("participant", "table")):
        return None
    numbers = [int(path.name[4:]) for path in out.glob("derivatives/imp-*") if path.name[4:].isdecimal()]
    starts = tuple(f"{name}_" for name in wanted.series)
    results = [path.relative_to(out).as_posix() for path in out.glob("group/**/*.*") if path.name.startswith(starts)]
    record = replace(wanted, files=[*wanted.files, *results])
    if descriptions and descriptions[0].get(FINGERPRINT) == wanted.fingerprint:
        return record
    return replace(record, identity={"record": "lost"}, fingerprint="", imputations=max([1, *numbers]))


def finished_run(out: Path, least: int = 2, table: bool = False) -> RunRecord:
    """The record of a participant run that is complete."""
    record = read_record(out)
    command = f"himce table IN.tsv {out}" if table else f"himce-bids BIDS_DIR {out} participant"
    if record is None or record.is_table != table:
        other = "" if record is None else f" of this kind, but one of {'maps' if table else 'a table'}"
        raise MissingInput(f"{out} holds no participant run{other}. Run `{command}` first.")
    waiting = set(record.subjects) - set(record.finished)
    if waiting:
        raise MissingInput(
            f"The participant run in {out} is incomplete: {some(sorted(waiting))} are not finished. "
            f"Run the same participant command again{', without --participant-label' * (not table)}."
        )
    if record.imputations < least:
        raise DataError(
            f"{out} holds one imputation, and pooling needs at least 2. Run the participant level again "
            "with -m 20 --overwrite."
        )
    return record
