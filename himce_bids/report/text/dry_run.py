"""What --dry-run prints."""

import numpy as np

from ...cohort.coverage import MEANINGS, Reason
from ...inputs.bids.cohort import Cohort
from ...outputs.folder.footprint import disk_bytes, gap_count, memory_mb
from ...runtime.errors import some
from ...runtime.options import Resources
from ...runtime.parallel import cpu_count


def dry_run_text(cohorts: list[Cohort], subjects: set[str], resources: Resources, compact: bool) -> str:
    lines = []
    for cohort in cohorts:
        for part in cohort.parts:
            counts = np.bincount(part.reasons, minlength=len(Reason))
            lines += [
                f"{part.series.name}  ({part.series.describe()})",
                f"  subjects: {len(part.files)} ({some(part.files)})",
                f"  covariates: {', '.join(cohort.covariates) or 'none'}",
                f"  maps with a mask: {sum(bool(scan.masks) for scan in part.scans.values())}",
                f"  missing values to impute: {gap_count(part):,}",
            ]
            lines += [
                f"  {cohort.space.unit} count, {MEANINGS[reason]}: {counts[reason]:,}"
                for reason in Reason
                if reason and counts[reason]
            ]
    output, work = disk_bytes(cohorts, subjects, compact)
    memory = max(memory_mb(cohort, resources) for cohort in cohorts)
    return "\n".join(
        [
            *lines,
            f"Disk: about {output / 1e9:.2f} GB of output and {work / 1e9:.2f} GB of checkpoints.",
            f"Memory: about {memory:,} MB in all, with {cpu_count(resources)} workers.",
            "This was a dry run; nothing was written.",
        ]
    )
