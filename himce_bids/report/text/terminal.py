"""What the terminal says at the end of a command."""

import shlex
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...cohort.cohort import Cohort
from ...cohort.coverage import MEANINGS, Reason
from ...inputs.bids.maps import MapSeries
from ...inputs.importing.study import ImportedStudy
from ...outputs.folder.footprint import REPORT_BYTES, checkpoint_bytes, memory_mb
from ...outputs.writers.writer import Writer
from ...qc.summary import row_noun
from ...qc.verdict import NO_GAPS
from ...runtime.errors import some
from ...runtime.options import Resources
from ...runtime.parallel import cpu_count


@dataclass
class Outcome:
    """`failed` is whether any block failed numerically."""

    lines: list[str] = field(default_factory=list)
    concerns: list[str] = field(default_factory=list)
    failed: bool = False

    @classmethod
    def joined(cls, outcomes: Iterable["Outcome"]) -> "Outcome":
        whole = cls()
        for outcome in outcomes:
            whole.lines += outcome.lines
            whole.concerns += [text for text in outcome.concerns if text not in whole.concerns]
            whole.failed |= outcome.failed
        return whole


def dry_run_text(writer: Writer, resources: Resources) -> str:
    lines = []
    for cohort, part in ((own, part) for own in writer.cohorts for part in own.measure.views()):
        counts, is_map = np.bincount(part.reasons, minlength=len(Reason)), isinstance(part, MapSeries)
        lines += [
            part.name + (f"  ({part.series.describe()})" if is_map else ""),
            f"  {row_noun(cohort, part)}: {len(part.subjects)} ({some(map(part.label, part.subjects))})",
            f"  covariates: {', '.join(cohort.covariates) or 'none'}",
            *([f"  maps with a mask: {sum(bool(part.masks(one)) for one in part.subjects)}"] if is_map else []),
            f"  missing values to impute: {part.gap_count:,}",
            *(f"  {part.space.unit} count, {MEANINGS[why]}: {counts[why]:,}" for why in Reason if why and counts[why]),
        ]
    output, work = REPORT_BYTES + writer.output_bytes(), checkpoint_bytes(writer.cohorts)
    memory = max(memory_mb(cohort, resources) for cohort in writer.cohorts)
    lines.append(f"Disk: about {output / 1e9:.2f} GB of output and {work / 1e9:.2f} GB of checkpoints.")
    lines.append(f"Memory: about {memory:,} MB in all, with {cpu_count(resources)} workers.")
    return "\n".join([*lines, "This was a dry run; nothing was written."])


def import_outcome(study: ImportedStudy, cohorts: list[Cohort], destination: Path) -> Outcome:
    lines = []
    for entry in study.entries:
        who = " ".join([f"sub-{entry.subject}", *[f"ses-{entry.session}"] * bool(entry.session)])
        others = [
            f"{role} {source.label or source.path.name}"
            for role in ("variance", "mask")
            if (source := getattr(entry, role))
        ]
        lines.append(f"{who}  {entry.map}" + f"  ({', '.join(others)})" * bool(others))
    gaps, concerns = sum(cohort.measure.gap_count for cohort in cohorts), []
    if cohorts and not gaps:
        concerns.append(NO_GAPS.replace("mask. Or", "mask with --masks. Or"))
    subjects, contrast = (
        len({entry.subject for entry in study.entries}),
        f" of {study.contrast!r}" * bool(study.contrast),
    )
    variances = " --variances" * all(entry.variance for entry in study.entries)
    missing = f", with {gaps:,} values to impute" * bool(gaps)
    lines.append(f"Imported {len(study.entries)} maps{contrast} for {subjects} subjects{missing}.")
    lines.append(f"Next: himce-bids {shlex.quote(str(destination))} OUT_DIR participant{variances}")
    return Outcome(lines, concerns)
