"""`himce export`: check an output, and write its imputations as datasets or as stacks."""

from collections.abc import Sequence
from pathlib import Path

from ..inputs.bids.queries import parse_queries
from ..outputs.completed.maps import choose_samples
from ..outputs.completed.verification import check_quality_files, check_subjects
from ..outputs.folder.location import check_empty, check_export_location, staging
from ..outputs.folder.record import finished_run
from ..outputs.writers.exporting import chosen_numbers, decompress, export_datasets, export_stacks, make_definite
from ..report.text.terminal import Outcome
from ..runtime.errors import UsageError
from ..runtime.events import Events, Progress, no_progress
from ..runtime.parallel import granted_cpus
from ..spaces.parcels import Connectome


def run(
    out: Path,
    destination: Path,
    imputations: Sequence[int],
    select: Sequence[str],
    stack: bool,
    progress: Progress = no_progress,
    uncompressed: bool = False,
    definite: bool = False,
) -> Outcome:
    record, events, threads = finished_run(out, least=1), Events(), granted_cpus()
    numbers = chosen_numbers(imputations, record.imputations)
    check_export_location(destination, out)
    check_empty(destination)
    samples = choose_samples(out, record, parse_queries(select, None, []), None)
    samples += [sample.variances for sample in samples if sample.variances]
    if definite and (stack or not any(isinstance(sample.space, Connectome) for sample in samples)):
        raise UsageError("--positive-definite is for datasets of matrices. Remove it, or --stack.")
    for sample in samples:
        check_quality_files(sample)
        check_subjects(sample, None, sample.subjects, threads, events)
    with staging(destination) as folder:
        if stack:
            subjects = export_stacks(samples, numbers, folder, events, progress)
            text = (
                f"Wrote {len(numbers)} sets of stacks to {destination}, of the {len(subjects)} subjects in its "
                "participants.tsv. Analyse every one inside the mask, and pool the results with `himce pool`."
            )
        else:
            export_datasets(samples, numbers, folder, threads, progress)
            text = f"Wrote {len(numbers)} completed datasets to {destination}."
        if definite:
            text += f" {make_definite(samples, folder):,} indefinite matrices were mended."
        if uncompressed:
            decompress(folder)
    caution = (
        "Missing covariates stay n/a here. In other tools, leave those subjects out: filling them in without the maps "
        "biases the tests. The group level of himce-bids can keep them."
    )
    return Outcome([text], [caution] * record.imputes_covariates)
