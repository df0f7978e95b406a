"""Before the group level pools a run: are its files, and the inputs behind them, still the same?"""

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

from ...cohort.completed import rerun
from ...runtime.errors import DataError, MissingInput, for_subjects
from ...runtime.events import Events
from ...runtime.threads import in_threads
from ..folder.checksums import QC, altered, checksum_file, read_checksums
from ..folder.names import IMPUTED_MASK, MEAN, RIM, summary_path
from .maps import StoredMaps


def _pooled_files(sample: StoredMaps, subject: str) -> list[str]:
    """The completed maps of a subject, and then the maps that describe them."""
    files = sample.files(subject)
    paths = [path.relative_to(sample.out) for file in files for path in sample.copies.files(file)]
    paths += [Path(summary_path(file, *kind)) for file in files for kind in (IMPUTED_MASK, MEAN, RIM)]
    return [path.as_posix() for path in paths]


def _refuse(command: Sequence[str], whose: str, damaged: Sequence[Path]) -> None:
    for path in damaged:
        gone = not path.exists()
        raise (MissingInput if gone else DataError)(
            f"The output of {whose} {'is incomplete' if gone else 'was changed after the participant level'}: {path} "
            f"{'is gone' if gone else 'differs'}. To mend it, run: {rerun(command, overwrite=False)}"
        )


def _check_subject(
    sample: StoredMaps, source: Path | None, rows: Mapping[str, list[str]], subject: str, events: Events
) -> None:
    names, sums = (
        [name for row in rows[subject] for name in _pooled_files(sample, row)],
        read_checksums(sample.out, f"sub-{subject}"),
    )
    if sample.record.format_version == 1:
        lost = [
            sample.out / name for name in names if name.startswith("derivatives") and not (sample.out / name).exists()
        ]
        return _refuse(sample.command, f"sub-{subject}", lost)
    if sums is None:
        return _refuse(sample.command, f"sub-{subject}", [sample.out / f"logs/checksums/sub-{subject}.json"])
    if source is None:
        return _refuse(sample.command, f"sub-{subject}", altered(sample.out, sums.written))
    others = {series.maps.get(subject) for series in sample.record.series.values() if series not in sample.series}
    inputs = {name: digest for name, digest in sums.read.items() if name not in others}
    # A dataset of masks may not be mounted now, and DataLad may have dropped a file's content.
    unseen = [
        name
        for name in inputs
        if not (source / name).exists() and (os.path.lexists(source / name) or Path(name).is_absolute())
    ]
    if unseen:
        events.warn("Some input files are not at hand, so it was not checked whether they have changed.")
    if changed := altered(source, inputs, inputs.keys() - unseen):
        raise DataError(
            f"The input of sub-{subject} was {'changed' if changed[0].exists() else 'withdrawn'} after the participant "
            f"level: {changed[0]} {'differs' if changed[0].exists() else 'is gone'}. To impute what is there now, run: "
            f"{rerun(sample.command)}"
        )
    _refuse(sample.command, f"sub-{subject}", altered(sample.out, sums.written, set(names)))


def check_files(command: Sequence[str], out: Path, name: str, spared: tuple[str, ...] = ()) -> None:
    """The files of one list of checksums, but for those with the `spared` endings."""
    sums = read_checksums(out, name)
    needed = [file for file in sums.written if not file.endswith(spared)] if sums else []
    _refuse(command, "the run", altered(out, sums.written, needed) if sums else [out / checksum_file(name)])


def check_quality_files(sample: StoredMaps) -> None:
    if sample.record.format_version > 1:
        check_files(sample.command, sample.out, QC, (".tsv",))


def check_subjects(
    sample: StoredMaps, source: Path | None, subjects: Sequence[str], threads: int, events: Events
) -> None:
    """With the input dataset as `source`, check it and what pooling reads; without, all of the subjects' output."""
    if sample.record.format_version == 1:
        events.note("This output has format 1, without checksums, so files that were changed would go unnoticed.")
    rows = defaultdict(list)
    for row in subjects:
        rows[sample.sources[row][0]].append(row)
    for_subjects(
        partial(_check_subject, sample, source, rows, events=events), rows, partial(in_threads, threads=threads)
    )
