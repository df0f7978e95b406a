"""Before the group level pools a run: are its files, and the inputs behind them, still the same?"""

import os
import shlex
from collections.abc import Sequence
from pathlib import Path

from ...runtime.errors import DataError, HimceError, MissingInput, Problems
from ...runtime.events import Events
from ...runtime.threads import in_threads
from ..folder.checksums import QC, altered, read_checksums
from ..folder.names import IMPUTED_MASK, MEAN, RIM, summary_path
from .maps import CompletedSample


def rerun(sample: CompletedSample, flags: Sequence[str] = (), overwrite: bool = True) -> str:
    """The recorded participant command with further flags; the last --model given is the one that counts."""
    command = sample.record.command or ["himce-bids", "BIDS_DIR", str(sample.out), "participant"]
    return shlex.join([*command, *flags, *["--overwrite"] * overwrite])


def _pooled_files(sample: CompletedSample, subject: str) -> list[str]:
    """The completed maps of a subject, and then the maps that describe them."""
    files = sample.files(subject)
    paths = [path.relative_to(sample.out) for file in files for path in sample.copies.files(file)]
    paths += [Path(summary_path(file, *kind)) for file in files for kind in (IMPUTED_MASK, MEAN, RIM)]
    return [path.as_posix() for path in paths]


def _damaged(sample: CompletedSample, whose: str, paths: Sequence[Path]) -> HimceError:
    gone = not paths[0].exists()
    return (MissingInput if gone else DataError)(
        f"The output of {whose} {'is incomplete' if gone else 'was changed after the participant level'}: {paths[0]} "
        f"{'is gone' if gone else 'differs'}. To mend it, run: {rerun(sample, overwrite=False)}"
    )


def _check_subject(sample: CompletedSample, source: Path | None, subject: str, events: Events) -> HimceError | None:
    names, sums = _pooled_files(sample, subject), read_checksums(sample.out, f"sub-{subject}")
    if sample.record.format_version == 1:
        lost = [
            sample.out / name for name in names if name.startswith("derivatives") and not (sample.out / name).exists()
        ]
        return _damaged(sample, f"sub-{subject}", lost) if lost else None
    if sums is None:
        return _damaged(sample, f"sub-{subject}", [sample.out / f"logs/checksums/sub-{subject}.json"])
    if source is None:
        changed = altered(sample.out, sums.written)
        return _damaged(sample, f"sub-{subject}", changed) if changed else None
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
        return DataError(
            f"The input of sub-{subject} was {'changed' if changed[0].exists() else 'withdrawn'} after the participant "
            f"level: {changed[0]} {'differs' if changed[0].exists() else 'is gone'}. To impute what is there now, run: "
            f"{rerun(sample)}"
        )
    changed = altered(sample.out, sums.written, set(names))
    return _damaged(sample, f"sub-{subject}", changed) if changed else None


def check_quality_files(sample: CompletedSample) -> None:
    if sample.record.format_version > 1:
        sums = read_checksums(sample.out, QC)
        needed = [name for name in sums.written if not name.endswith(".tsv")] if sums else []
        if changed := altered(sample.out, sums.written, needed) if sums else [sample.out / "logs/checksums/qc.json"]:
            raise _damaged(sample, "the run", changed)


def check_subjects(
    sample: CompletedSample, source: Path | None, subjects: Sequence[str], threads: int, events: Events
) -> None:
    """With the input dataset as `source`, check it and what pooling reads; without, all of the subjects' output."""
    if sample.record.format_version == 1:
        events.note("This output has format 1, without checksums, so files that were changed would go unnoticed.")
    found, problems = in_threads(lambda one: _check_subject(sample, source, one, events), subjects, threads), Problems()
    problems.add_by_fault({subject: error for subject, error in zip(subjects, found, strict=True) if error})
    problems.raise_any()
