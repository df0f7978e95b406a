"""The BIDS derivative dataset that `himce import` writes."""

import os
from pathlib import Path
from urllib.parse import quote

import numpy as np
import pandas as pd

from ..._version import __version__
from ...formats.table_writer import write_table
from ...inputs.bids.names import BIDS_VERSION
from ...inputs.importing.listing import Covariates
from ...inputs.importing.packages import spread_kind, variance_of
from ...inputs.importing.sources import Entry, entries_by_subject
from ...inputs.importing.study import ImportedStudy
from ...inputs.producers import MEASURE_KEY
from ...inputs.tables.subjects import column_descriptions, match_labels
from ...runtime.atomic import write_bytes, write_json, write_text
from ...runtime.errors import DataError, for_subjects, some
from ...runtime.events import Events, Progress
from ...runtime.options import MESHES
from ..folder.names import with_extension
from .descriptions import ignored_patterns

SOURCES = "sourcedata/sources.tsv"
_SPACES_OF_BIDS = ("MNI152NLin", "MNI152Lin", "MNI305", "IXI549Space", "Talairach", "fsaverage", "fsLR")


def _write_entry(root: Path, study: ImportedStudy, entry: Entry, origin: Path) -> list[dict[str, str]]:
    effect, rows = entry.map.values(), []
    if not np.any(np.isfinite(effect) & (effect != 0)):
        raise DataError(f"{entry.map} is empty. Mend it, or leave the subject out.")
    for role, source in (("map", entry.map), ("variance", entry.variance), ("mask", entry.mask)):
        if source is None:
            continue
        if role == "mask":
            values = (source.values() > 0).astype(np.uint8)
        elif role == "variance":
            values = variance_of(effect, source.values(), spread_kind(source, entry.known_as) or "variances", source)
        else:
            values = effect
        stem, bundle = study.stem(entry, role), source.bundle
        name = with_extension(stem, bundle.extension)
        write_bytes(root / name, bundle.encode(values, entry.hemisphere))
        uri = f"bids:source:{quote(os.path.relpath(source.path, origin))}"
        about = {"Sources": [uri], "SourceVolume": source.selector, MEASURE_KEY: study.measure * (role == "map")}
        about |= {"Type": "Brain"} if role == "mask" else {"Contrast": study.contrast}
        about |= {} if study.space.startswith(_SPACES_OF_BIDS) else {"SpatialReference": f"bids::{name}"}
        write_json(root / with_extension(stem, ".json"), {key: value for key, value in about.items() if value})
        row = {"participant_id": f"sub-{entry.subject}", "known_as": entry.known_as, "file": str(name)}
        rows.append(row | {"source": str(source.path.absolute()), "volume": source.selector or "n/a"})
    return rows


def _write_covariates(root: Path, entries: list[Entry], covariates: Covariates | None, events: Events) -> None:
    """Columns that change between a subject's sessions go to its sessions.tsv."""
    table = pd.DataFrame(index=pd.Index(dict.fromkeys(entry.subject for entry in entries)))
    if covariates is not None:
        cells = pd.DataFrame(
            {name: covariates.table.as_read(name) for name in covariates.columns}, covariates.subjects.index
        )
        varying = [name for name in cells if cells[name].groupby(covariates.subjects).nunique().max() > 1]
        if varying and (covariates.sessions is None or not all(entry.session for entry in entries)):
            torn = cells[varying[0]].groupby(covariates.subjects).nunique().loc[lambda counts: counts > 1].index
            raise DataError(
                f"{covariates.table.path} has rows for {some(torn)} that disagree on {varying[0]}. Keep one."
            )
        for subject, rows in cells[varying].groupby(covariates.subjects) if varying else ():
            assert covariates.sessions is not None
            labels = sorted({str(entry.session) for entry in entries if entry.subject == subject})
            sessions = match_labels(covariates.sessions[rows.index], labels, "ses")
            rows = rows.groupby(sessions).first().reindex(labels).rename(index="ses-{}".format)
            write_table(
                root / f"sub-{subject}/sub-{subject}_sessions.tsv", rows.rename_axis("session_id").reset_index()
            )
        table = table.join(cells.drop(columns=varying).groupby(covariates.subjects).first())
        given = column_descriptions(covariates.table.path, events)
        # A definition of our own keeps the validator from holding a column named sex or age to BIDS's conventions.
        described = {name: given.get(name) or {"Description": f"From {covariates.table.path.name}."} for name in table}
        if described:
            write_json(root / "participants.json", described)
    write_table(
        root / "participants.tsv", table.rename(index="sub-{}".format).rename_axis("participant_id").reset_index()
    )


def write_dataset(root: Path, name: str, study: ImportedStudy, events: Events, progress: Progress) -> pd.DataFrame:
    """Returns the table of which file came from where."""
    _write_covariates(root, study.entries, study.covariates, events)
    entries, rows = entries_by_subject(study.entries), list[dict[str, str]]()

    given = (source for entry in study.entries for source in (entry.map, entry.variance, entry.mask) if source)
    origin = Path(os.path.commonpath([os.path.abspath(source.path.parent) for source in given]))  # noqa: PTH100

    def write(subject: str) -> None:
        rows.extend(row for entry in entries[subject] for row in _write_entry(root, study, entry, origin))
        advance()

    with progress("Copying subjects' maps", len(entries)) as advance:
        for_subjects(write, entries)
    for side, content in study.meshes.items():
        write_bytes(root / MESHES / f"hemi-{side}_space-{study.space}.surf.gii", content)
    sources = pd.DataFrame(rows)
    write_table(root / SOURCES, sources)
    ignored = [*ignored_patterns(sources["file"]), *[MESHES] * bool(study.meshes)]
    write_text(root / ".bidsignore", "".join(f"{pattern}\n" for pattern in ignored))
    write_text(root / "README", f"{name}\n\nMaps that `himce import` copied. {SOURCES} says where each came from.\n")
    generated = [{"Name": "himce import", "Version": __version__}]
    about = {"Name": name, "BIDSVersion": BIDS_VERSION, "DatasetType": "derivative", "GeneratedBy": generated}
    write_json(root / "dataset_description.json", about | {"DatasetLinks": {"source": origin.as_uri()}})
    return sources
