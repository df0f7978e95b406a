"""One process's share of a participant run: its hold on the folder, its buffers, and the files that it writes."""

import random
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import compress
from pathlib import Path

from ..cohort.settings import identity_of, settings_for
from ..imputation.cohort_draws import CohortDraws
from ..imputation.completion import Completion
from ..imputation.impute import complete
from ..inputs.bids.cohort import Cohort, CohortSeries
from ..inputs.bids.names import File
from ..outputs.folder.checksums import QC, checksum_file, is_intact, record_checksums
from ..outputs.folder.copies import Copies
from ..outputs.folder.footprint import disk_bytes
from ..outputs.folder.location import check_space
from ..outputs.folder.logs import logging_to
from ..outputs.folder.names import DATASET_FILES, EACH_IMPUTATION, REPORT_FILES, map_files, mask_files, qc_files, stored
from ..outputs.folder.output import Output
from ..outputs.folder.record import RECORD, RunRecord, SeriesRecord
from ..outputs.writers.completed_maps import write_completed, write_rim
from ..outputs.writers.descriptions import write_descriptions
from ..outputs.writers.masks import MaskUse, mask_uses, write_mask
from ..outputs.writers.variance_draws import VarianceDraws
from ..runtime.arrays import Array
from ..runtime.checkpoints import FolderCheckpoints
from ..runtime.errors import some
from ..runtime.events import STATUS, Events, Progress, log
from ..runtime.options import Imputing, Inputs, Resources
from ..runtime.parallel import cpu_count
from ..runtime.spill import Columns, Spill
from ..runtime.threads import in_threads


def _planned_files(cohorts: list[Cohort], compact: bool) -> list[str]:
    files = [prefix + name for prefix in ("", EACH_IMPUTATION) for name in DATASET_FILES] + REPORT_FILES
    files += [checksum_file(QC), *_qc_files(cohorts)]
    for subject, names in _subject_files(cohorts, compact).items():
        files += [checksum_file(f"sub-{subject}"), *names]
    return sorted(set(stored(files, compact)))


def _series_record(cohort: Cohort, part: CohortSeries) -> SeriesRecord:
    return SeriesRecord(
        entities=part.series.entities,
        qc_extension=cohort.qc_extension,
        kind=part.series.kind,
        maps={subject: str(file.relative) for subject, file in part.files.items()},
        joint_with=[other.series.name for other in cohort.parts if other is not part],
        covariates=cohort.covariates,
        design=dict(zip(cohort.subjects, cohort.X.tolist(), strict=True)),
        regions={str(label): name for label, name in cohort.atlas.names.items()},
        effect=part.series.effect,
    )


def planned_record(
    cohorts: list[Cohort], inputs: Inputs, options: Imputing, compact: bool, command: Sequence[str]
) -> RunRecord:
    identity = identity_of(settings_for(options), options) | {
        "missing": inputs.missing,
        "rims": inputs.rims,
        "compact": compact,
        "joint_sessions": inputs.joint_sessions,
        "series": {name: digests for cohort in cohorts for name, digests in cohort.identity().items()},
    }
    return RunRecord(
        identity,
        options.imputations,
        _planned_files(cohorts, compact),
        {part.series.name: _series_record(cohort, part) for cohort in cohorts for part in cohort.parts},
        list(command),
        derivatives=[str(path.resolve()) for path in inputs.derivatives],
        meshes=[str(path.resolve()) for path in inputs.meshes],
    )


def _sources(cohorts: list[Cohort], subject: str, root: Path) -> dict[str, str]:
    """The checksums of a subject's maps and masks."""
    scans = [part.scans[subject] for cohort in cohorts for part in cohort.parts if subject in part.scans]
    return {
        (path.relative_to(root) if path.is_relative_to(root) else path.absolute()).as_posix(): digest
        for scan in scans
        for path, digest in scan.sources.items()
    }


def _subject_files(cohorts: list[Cohort], compact: bool) -> dict[str, list[str]]:
    files: dict[str, list[str]] = defaultdict(list)
    for cohort in cohorts:
        for part in cohort.parts:
            for subject, file in part.files.items():
                files[subject] += stored(map_files(file, compact), compact)
    for mask, _ in mask_uses(cohorts).values():
        files[mask.subject] += stored(mask_files(mask), compact)
    return files


def _qc_files(cohorts: list[Cohort]) -> list[str]:
    return [
        name for cohort in cohorts for part in cohort.parts for name in qc_files(part.series.name, cohort.qc_extension)
    ]


@dataclass(frozen=True)
class Job:
    """Of the `chosen` subjects, `pending` are still to be written. A job that is `shared` leaves some to others."""

    output: Output
    source: Path
    copies: Copies
    cohorts: list[Cohort]
    chosen: set[str]
    pending: set[str]
    shared: bool
    resources: Resources
    progress: Progress

    @property
    def has_work(self) -> bool:
        return bool(self.pending) or not is_intact(self.output.root, QC, {})

    @property
    def spill(self) -> Spill:
        return self.resources.spill(self.output.scratch)

    def threads(self, cohort: Cohort) -> int:
        """Each holds a few copies of one map."""
        return max(min(cpu_count(self.resources), 2 * self.resources.share // (40 * cohort.space.size)), 1)

    def impute(self, cohort: Cohort) -> Completion:
        """Draw the blocks that have no checkpoint yet."""
        name, budget = cohort.parts[0].series.name, self.resources.share
        with self.progress("Planning blocks", 0):
            plan = cohort.plan(self.spill, self.threads(cohort))
            needed = plan.needed()
            rows = in_threads(partial(cohort.row, columns=needed), cohort.subjects, self.threads(cohort))
            columns = Columns(rows, len(cohort.subjects), needed, cohort.dtype, budget, self.output.scratch / name)
        checkpoints = FolderCheckpoints(self.output.work / name, budget)
        kept = sum(checkpoints.has(patch.index) for patch in plan.patches)
        if kept:
            log.log(STATUS, f"Resuming: {kept} of {len(plan.patches)} blocks are already finished.")
        draws = CohortDraws(plan, columns, checkpoints, cohort.dtype)
        completion = complete(draws, self.resources, self.progress, self.shared * random.random())
        cohort.mark_failed(completion.failed_columns())
        with self.progress("Calibrating", 0):
            _ = completion.calibration, plan.holes.in_rim  # made once, before threads share them
        return completion

    def write_maps(self, cohort: Cohort, completion: Completion) -> None:
        ties = [VarianceDraws(cohort, at, self.copies) for at in range(len(cohort.parts)) if cohort.effects]

        def write(item: tuple[int, tuple[Array, Array]]) -> None:
            subject = cohort.subjects[item[0]]
            for at, part in enumerate(cohort.parts):
                if subject in part.files:
                    place, (locations, draws) = (
                        (part.files[subject], part.read(subject, cohort.space)),
                        part.draws_of(*item[1]),
                    )
                    draws = ties[at].tied(item[0], locations, draws) if ties else draws
                    write_completed(
                        self.copies, *place, locations, draws, part.seen(subject), part.sidecars.get(subject, {})
                    )
                    if len(part.rim(subject).cells):
                        write_rim(self.output.root, *place, part.rim(subject))

        pending = [i for i, subject in enumerate(cohort.subjects) if subject in self.pending]
        with self.progress("Writing maps", len(pending)) as advance:
            drawn = completion.by_subject(pending, Spill(self.resources.share, self.output.scratch))
            for _ in in_threads(write, drawn, self.threads(cohort)):
                advance()

    def write_masks(self, events: Events) -> None:
        def write(item: tuple[File, list[MaskUse]]) -> None:
            write_mask(self.copies, *item, events=events)

        masks = [(mask, uses) for mask, uses in mask_uses(self.cohorts).values() if mask.subject in self.pending]
        list(in_threads(write, masks, self.threads(self.cohorts[0])))

    def write_checksums(self) -> None:
        out, m, files = self.output.root, self.copies.m, _subject_files(self.cohorts, self.copies.compact)

        def write(subject: str) -> None:
            written = self.output.paths(files[subject], m)
            record_checksums(out, f"sub-{subject}", written, _sources(self.cohorts, subject, self.source))

        list(in_threads(write, sorted(self.pending), cpu_count(self.resources)))
        with self.output.record():  # so that the last job to write these files is the last to sum them
            record_checksums(out, QC, self.output.paths(_qc_files(self.cohorts), m), {})

    @contextmanager
    def finishing(self) -> Iterator[RunRecord]:
        """Record the subjects as finished. The folders become datasets only once the body has written the report."""
        with self.output.record() as record:
            record.finished = sorted({*record.finished, *self.chosen})
            yield record
            tables = [cohort.participants for cohort in self.cohorts]
            write_descriptions(self.copies, record, self.source, _planned_files(self.cohorts, False), tables)
        self.output.leave(record.finished == record.subjects)


@contextmanager
def start_job(
    source: Path,
    out: Path,
    planned: RunRecord,
    cohorts: list[Cohort],
    subjects: set[str],
    resources: Resources,
    progress: Progress,
    overwrite: bool,
) -> Iterator[Job]:
    """Claim the folder, if it has room, and log to it."""
    if not (out / RECORD).exists():
        output_bytes, work_bytes = disk_bytes(cohorts, subjects, planned.compact)
        check_space(out, output_bytes + work_bytes)
        check_space(resources.work_dir or out, work_bytes)
    with Output(out, resources.work_dir) as output:
        record = output.claim(planned, overwrite)

        def intact(subject: str) -> bool:
            return is_intact(out, f"sub-{subject}", _sources(cohorts, subject, source))

        earlier = [] if overwrite else sorted(subjects & set(record.finished))
        pending = subjects - set(compress(earlier, in_threads(intact, earlier, cpu_count(resources))))
        with logging_to(out, "participant", output.job, *(cohort.events for cohort in cohorts)):
            if damaged := pending & set(earlier):
                log.log(STATUS, f"Mending the files of {some(sorted(damaged))}.")
            shared = len(subjects) < len(record.subjects)
            yield Job(
                output,
                source,
                Copies(out, record.imputations, record.compact),
                cohorts,
                subjects,
                pending,
                shared,
                resources,
                progress,
            )
