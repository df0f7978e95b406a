"""Completed datasets and 4D stacks, from a full or a compact output."""

import re
import shutil
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

import numpy as np
import pandas as pd
from isal import igzip

from ...formats.files import read_json
from ...formats.parcels import nearest_definite
from ...formats.sheets import read_sheet
from ...formats.stacks import write_stack
from ...formats.table_writer import tab_separated
from ...inputs.bids.names import File
from ...runtime.atomic import atomic_write, write_bytes, write_json, write_text
from ...runtime.errors import DataError, UsageError, some
from ...runtime.events import Events, Progress
from ...runtime.threads import in_threads
from ...spaces.parcels import Connectome, Parcellation
from ..completed.maps import StoredMaps
from ..folder.copies import save
from ..folder.names import BLANK
from .descriptions import copy_heading


def chosen_numbers(wanted: Sequence[int], m: int) -> list[int]:
    """The imputations to export, counted from 0."""
    if odd := [number for number in wanted if not 1 <= number <= m]:
        raise UsageError(f"--imputations names {some(odd)}, but the output has the imputations 1 to {m}.")
    return sorted({number - 1 for number in wanted}) or list(range(m))


def _folder(destination: Path, number: int) -> Path:
    return destination / f"imp-{number + 1:02d}"


def _copy(source: Path, target: Path, number: int, m: int) -> None:
    """Copy a file, with the number of its imputation wherever it is named."""
    if source.name == "README":
        write_text(target, "\n\n".join(copy_heading(number, m)) + "\n")
    elif source.name == "dataset_description.json":
        write_json(target, read_json(source) | {"Name": copy_heading(number, m)[0]})
    elif source.suffix == ".json" and "Imputation" in (sidecar := read_json(source)):
        write_json(target, sidecar | {"Imputation": sidecar["Imputation"] | {"Number": number + 1}})
    else:
        write_bytes(target, source.read_bytes())


def export_datasets(
    samples: Sequence[StoredMaps], numbers: list[int], destination: Path, threads: int, progress: Progress
) -> None:
    record, copies = samples[0].record, samples[0].copies
    wanted = {sample.terms[0][1] for sample in samples}
    unwanted = tuple(
        f"{File(Path(), PurePosixPath(path)).sibling()}."
        for name, series in record.series.items()
        if name not in wanted
        for path in series.maps.values()
    )
    listed = [
        name.split("/", 1 if copies.compact else 2)[-1]
        for name in record.files
        if name.startswith(("derivatives/", "draws/"))
    ]
    names = [name for name in listed if not name.endswith((BLANK, ".npy")) and not name.startswith(unwanted)]

    def copy(name: str) -> None:
        for number in numbers:
            if (source := copies.folders[0 if copies.compact else number] / name).exists():
                _copy(source, _folder(destination, number) / name, number, copies.m)

    def expand(item: tuple[StoredMaps, str]) -> None:
        file = item[0].files(item[1])[0]
        for number, parts in zip(numbers, copies.expand(file, item[0].space.reference, numbers), strict=True):
            save(_folder(destination, number), file.sibling(), parts)

    maps = [(sample, subject) for sample in samples for subject in sample.subjects if copies.compact]
    with progress("Writing files", len(names) + len(maps)) as advance:
        for work, items in ((expand, maps), (copy, names)):
            for _ in in_threads(work, items, threads):
                advance()


def _stack_names(samples: Sequence[StoredMaps], subjects: list[str]) -> list[str]:
    """The maps' own name without `sub-`, or the series' name where that would not tell the stacks apart."""
    found = []
    for sample in samples:
        stems = {re.sub(rf"sub-{re.escape(one)}(_|$)", "", sample.files(one)[0].stem) for one in subjects}
        found.append(stems.pop() if len(stems) == 1 else "")
    return [
        stem if stem and found.count(stem) == 1 else f"{sample.name}_statmap"
        for stem, sample in zip(found, samples, strict=True)
    ]


def export_stacks(
    samples: Sequence[StoredMaps], numbers: list[int], destination: Path, events: Events, progress: Progress
) -> list[str]:
    """Returns the subjects, in the stacks' order."""
    out, everyone = samples[0].out, {subject for sample in samples for subject in sample.subjects}
    subjects = sorted(everyone.intersection(*(sample.subjects for sample in samples)))
    if len(subjects) < 2:
        raise DataError(f"The maps of {out} have no subjects in common. Export one at a time, with --select.")
    if len(subjects) < len(everyone):
        events.warn(
            f"{some(sorted(everyone - set(subjects)))} lack some maps, and are in no stack, as all follow one table. "
            "To keep them, export one type of map at a time, with --select."
        )
    table = pd.read_csv(
        out / "participants.tsv", sep="\t", dtype=str, keep_default_na=False, index_col="participant_id"
    )
    subjects = [one for one in table.index.str.removeprefix("sub-") if one in subjects]
    if samples[0].record.format_version < 3:
        events.warn("The stacks are in the order of the subjects' labels, which may not be that of your design matrix.")
    write_text(
        destination / "participants.tsv", tab_separated(table.loc[[f"sub-{one}" for one in subjects]].reset_index())
    )
    with progress("Writing stacks", len(samples) * len(numbers)) as advance:
        for sample, name in zip(samples, _stack_names(samples, subjects), strict=True):
            space, inside = sample.space, np.zeros(sample.space.size, np.uint8)
            inside[sample.locations] = 1
            like = space.read(space.reference)
            if not sample.effects:  # variances share the mask of their effects
                save(destination, PurePosixPath(f"{sample.name}_mask"), like.derive(inside))
            for number in numbers:
                rows = (sample.copies.read(sample.files(subject)[0], space, number) for subject in subjects)
                ending = ".npy" if isinstance(space, Parcellation) else like.derived_extension
                with atomic_write(_folder(destination, number) / f"{name}{ending}") as file:
                    if isinstance(space, Parcellation):
                        diagonal = float(sample.series[0].fisher)
                        np.save(
                            file,
                            [space.square(row, diagonal) if isinstance(space, Connectome) else row for row in rows],
                        )
                    else:
                        write_stack(file, space.reference, rows, [f"sub-{subject}" for subject in subjects])
                advance()
    return subjects


def decompress(folder: Path) -> None:
    for path in list(folder.rglob("*.nii.gz")):
        with igzip.open(path) as packed, atomic_write(path.with_suffix("")) as file:
            shutil.copyfileobj(packed, file)
        path.unlink()


def make_definite(samples: Sequence[StoredMaps], folder: Path) -> int:
    """Mend the indefinite matrices among exported datasets, and count them."""
    count = 0
    for name in (
        name for sample in samples if isinstance(sample.space, Connectome) for name in sample.series[0].maps.values()
    ):
        for path in (copy / name for copy in folder.iterdir()):
            mended = nearest_definite((sheet := read_sheet(path)).values)
            if not np.array_equal(mended, sheet.values, equal_nan=True):
                write_bytes(path, sheet.render(mended))
                count += 1
    return count
