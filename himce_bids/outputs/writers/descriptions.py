"""The files that make BIDS datasets of the output folders."""

from collections.abc import Iterable, Sequence
from pathlib import Path, PurePosixPath
from typing import Any

import pandas as pd

from ..._version import __version__
from ...cohort.design.participants import Participants
from ...formats.files import read_json, split_extension
from ...formats.table_writer import write_table
from ...inputs.bids.names import BIDS_VERSION, File
from ...runtime.atomic import write_json, write_text
from ...runtime.errors import DataError, MissingInput
from ..folder.copies import Copies
from ..folder.names import DATASET_FILES, DRAWS, EACH_IMPUTATION
from ..folder.record import FINGERPRINT, FORMAT_VERSION, RunRecord
from .masks import MASK_ENTITIES

# BIDS allows `cohort` only in the files of a template.
_KNOWN_ENTITIES = {*MASK_ENTITIES, "desc", "label", "suffix", "datatype"} - {"cohort"}


def ignored_patterns(names: Iterable[str]) -> list[str]:
    """Patterns for the names that BIDS does not specify yet."""
    patterns = set()
    for name in map(PurePosixPath, names):
        file = File(Path(), name)
        stem, suffix = split_extension(name.name)[0], file.entities["suffix"]
        unknown = [key for key in file.entities if key not in _KNOWN_ENTITIES]
        if not name.parts[0].startswith("sub-"):
            patterns.add(name.parts[0])
            if "sub" in file.entities and name.parts[0] not in ("qc", "logs"):
                patterns.add("participants.*")  # the validator would find no subject for its rows
        elif not stem.startswith("sub-"):
            patterns |= {f"{stem}.*", *(part for part in name.parts[1:-1] if "analysis" in file.entities)}
        elif suffix not in ("mask", "probseg") or unknown or "datatype" not in file.entities or ".nii" not in name.name:
            patterns.add(f"*_{suffix}.*")
        patterns |= {
            part
            for part in name.parts[1:-1]
            if part.startswith("task-")
            or ("analysis" in file.entities and part in file.entities["analysis"].split("/"))
        }
    return sorted(patterns)


def copy_heading(number: int, m: int) -> tuple[str, str]:
    """The name and the README text of an imputation, counted from 0."""
    return (
        f"himce-bids imputation {number + 1} of {m}",
        "One of several completed copies of the input. Analyse all of them and pool the results: one copy alone treats "
        "imputed values as if they had been measured.",
    )


def _participants(tables: Sequence[Participants], subjects: list[str]) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The subjects' columns as they were read and in their order, and their sidecar."""
    columns: dict[str, pd.Series] = {}
    for table in tables:
        columns |= {name: columns.get(name, cells).combine_first(cells) for name, cells in table.cells.items()}
    listed = pd.Index([*(one for table in tables for one in table.order), *subjects]).unique()
    frame = pd.DataFrame(columns, dtype=object).reindex(listed[listed.isin(subjects)]).rename(index="sub-{}".format)
    described = {name: entry for table in tables for name, entry in table.descriptions.items() if name in columns}
    return frame.rename_axis("participant_id").reset_index(), described


def write_descriptions(
    copies: Copies, record: RunRecord, source: Path, files: Sequence[str], participants: Sequence[Participants]
) -> None:
    """Make datasets of the folders. This comes last: until then, no tool takes them for finished."""
    try:
        original = read_json(source / "dataset_description.json")
    except (DataError, MissingInput):  # allowed by --skip-bids-validation
        original = {}
    original = original if isinstance(original, dict) else {}
    earlier = original.get("GeneratedBy")
    generated = [{"Name": "himce-bids", "Version": __version__}, *(earlier if isinstance(earlier, list) else [])]
    common = {
        "BIDSVersion": BIDS_VERSION,
        "DatasetType": "derivative",
        "GeneratedBy": generated,
        "SourceDatasets": [{"URL": source.resolve().as_uri()}],
        "DatasetLinks": {"input": source.resolve().as_uri()},
        "HimceFormatVersion": FORMAT_VERSION,
        FINGERPRINT: record.fingerprint,
        **{key: original[key] for key in ("License", "Authors") if key in original},
    }
    m, (table, described) = record.imputations, _participants(participants, record.finished)
    inner = ignored_patterns(
        name.removeprefix(EACH_IMPUTATION)
        for name in files
        if name.startswith(EACH_IMPUTATION) and name.removeprefix(EACH_IMPUTATION) not in DATASET_FILES
    )
    if (source / ".bidsignore").is_file():
        inner = list(dict.fromkeys([*inner, *(source / ".bidsignore").read_text("utf-8", "replace").splitlines()]))
    outer = ignored_patterns(
        name for name in files if not name.startswith(EACH_IMPUTATION) and name not in DATASET_FILES
    )
    folders = [(folder, *copy_heading(number, m), inner) for number, folder in enumerate(copies.folders)]
    where = "The completed datasets are in derivatives/"
    if copies.compact:
        where = "`himce export` makes the completed datasets from draws/"
        folders = [(copies.folders[0], "himce-bids draws", f"These are no completed maps. {where}.", inner)]
    text = f"Missing values were imputed {m} times by himce-bids. Open report.html first. {where}, and sub-*/ shows "
    text += "what was imputed for each subject."
    folders.append(
        (copies.out, "himce-bids", text, sorted({*outer, "logs", "qc", "group", "work", DRAWS, "report.html"}))
    )
    for folder, name, text, ignored in folders:
        write_text(folder / ".bidsignore", "".join(f"{pattern}\n" for pattern in ignored))
        write_text(folder / "README", f"{name}\n\n{text}\n")
        write_table(folder / "participants.tsv", table, digits=None)
        if described:
            write_json(folder / "participants.json", described)
        write_json(folder / "dataset_description.json", {"Name": name} | common)
