"""One process's share of a participant run, for any kind of data: claim the folder, impute, write and report."""

import random
from dataclasses import replace
from functools import partial
from itertools import compress
from pathlib import Path

from ..cohort.settings import identity_of
from ..imputation.impute import Imputed, Workspace, impute_cohort
from ..outputs.folder.checksums import QC, checksum_file, is_intact, record_checksums
from ..outputs.folder.footprint import REPORT_BYTES, checkpoint_bytes
from ..outputs.folder.location import check_space
from ..outputs.folder.logs import logging_to
from ..outputs.folder.output import Output
from ..outputs.folder.record import RECORD
from ..outputs.writers.writer import Writer
from ..report.page import write_report
from ..report.text.terminal import Outcome, dry_run_text
from ..runtime.errors import some
from ..runtime.events import STATUS, log, timed
from ..runtime.options import Imputing, Invocation
from ..runtime.parallel import cpu_count
from ..runtime.threads import in_threads, meanwhile, one_thread


def _assess(out: Path, imputed: Imputed) -> None:
    from ..report.quality import write_quality  # its libraries load while the draws are written

    with timed("Checking the imputations"):
        write_quality(out, imputed)


def _impute(writer: Writer, output: Output, pending: set[str], workspace: Workspace) -> None:
    for cohort in writer.cohorts:
        log.log(
            STATUS, f"{cohort.measure.name}: {len(cohort.subjects)} {'visits' if cohort.has_visits else 'subjects'}."
        )
        imputed = impute_cohort(cohort, workspace)
        with meanwhile(partial(_assess, writer.out, imputed), workspace.threads(cohort)):
            writer.write(imputed, pending, workspace)

    def sum_up(name: str) -> None:
        group = writer.groups[name]
        record_checksums(writer.out, name, output.paths(group.files, writer.cohorts[0].settings.m), group.sources)

    list(in_threads(sum_up, sorted(pending), cpu_count(workspace.resources)))
    with output.record():  # so that the last job to write these files is the last to sum them
        record_checksums(writer.out, QC, output.paths(writer.quality_files, 0), {})


def _pending(writer: Writer, call: Invocation) -> set[str]:
    """The groups of files that are still to be written, or that were damaged since."""
    earlier = [
        name for name in sorted(writer.groups) if not call.overwrite and (writer.out / checksum_file(name)).exists()
    ]
    checks = in_threads(
        lambda name: is_intact(writer.out, name, writer.groups[name].sources), earlier, cpu_count(call.resources)
    )
    intact = set(compress(earlier, checks))
    if damaged := set(earlier) - intact:
        log.log(STATUS, f"Mending the files of {some(sorted(damaged))}.")
    return writer.groups.keys() - intact


def run_job(writer: Writer, options: Imputing, call: Invocation) -> Outcome:
    out, resources = writer.out, call.resources
    if call.dry_run:
        return Outcome([dry_run_text(writer, resources)])
    planned = replace(writer.planned(identity_of(options)), command=list(call.command))
    if not (out / RECORD).exists():
        check_space(out, REPORT_BYTES + writer.output_bytes() + checkpoint_bytes(writer.cohorts))
        check_space(resources.work_dir or out, checkpoint_bytes(writer.cohorts))
    with one_thread(), Output(out, resources.work_dir) as output:
        shared = len(writer.subjects) < len(output.claim(planned, call.overwrite).subjects)
        level = "table" if planned.is_table else "participant"
        with logging_to(out, level, output.job, *(cohort.events for cohort in writer.cohorts)):
            if (pending := _pending(writer, call)) or not is_intact(out, QC, {}):
                workspace = Workspace(resources, output.work, output.scratch, call.progress, shared * random.random())
                _impute(writer, output, pending, workspace)
            else:
                log.log(STATUS, "These subjects were already finished with the same inputs and settings.")
            with output.record() as record:
                record.finished = sorted({*record.finished, *writer.subjects})
                outcome = write_report(out, record)
                outcome.lines += writer.finish(record)
            output.leave(record.finished == record.subjects)
    return outcome
