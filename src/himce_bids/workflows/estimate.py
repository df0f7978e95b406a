"""What a run will need, and the text of --dry-run."""

import numpy as np

from ..blocks.coverage import MEANINGS, Reason
from ..blocks.field import CHAINS
from ..errors import some
from .imputing import WORKER_MB, cpu_count
from .options import Resources
from .study import Part, Study

MAIN_MB = 300
# Rehearsals add at most this many copies of the cohort's gaps to the checkpoints.
REHEARSED = 4


def _gaps(part: Part) -> int:
    return int((len(part.files) - part.observed[part.reasons == Reason.IMPUTED].astype(int)).sum())


def disk_bytes(studies: list[Study], subjects: set[str]) -> tuple[int, int]:
    """Bytes of output for the given subjects, and of checkpoints."""
    output, work = 5 * 2**20, 0
    for study in studies:
        m, width = study.settings.m, np.dtype(study.dtype).itemsize
        for part in study.parts:
            file = next(iter(part.series.maps.values()))
            # Measured values hardly compress, and the background almost vanishes.
            stored = np.count_nonzero(part.observed) if file.extension.endswith((".gz", ".gii")) else study.space.size
            mask = study.space.size // (1 if file.extension in (".nii", ".hdr") else 30)
            output += len(subjects & set(part.files)) * ((m + 1) * stored * width + m * (mask + 3 * 4096))
            work += _gaps(part) * width * (max(m, CHAINS) + REHEARSED * CHAINS)
    return int(output), int(work)


def memory_mb(study: Study, resources: Resources) -> int:
    gaps, width = sum(map(_gaps, study.parts)), np.dtype(study.dtype).itemsize
    columns = sum(len(part.locations) for part in study.parts)
    buffers = (
        len(study.subjects) * columns * width,
        gaps * width * CHAINS * REHEARSED,
        gaps * width * study.settings.m,
    )
    fixed = 60 * gaps + 150 * columns + 40 * study.space.size * cpu_count(resources)
    workers = WORKER_MB * cpu_count(resources) * (cpu_count(resources) > 1 and not resources.dask_scheduler)
    return MAIN_MB + workers + (fixed + sum(min(size, resources.share) for size in buffers)) // 2**20


def dry_run_text(studies: list[Study], subjects: set[str], resources: Resources) -> str:
    lines = []
    for study in studies:
        for part in study.parts:
            counts = np.bincount(part.reasons, minlength=len(Reason))
            lines += [
                f"{part.series.name}  ({part.series.describe()})",
                f"  subjects: {len(part.files)} ({some(part.files)})",
                f"  covariates: {', '.join(study.covariates) or 'none'}",
                f"  missing values to impute: {_gaps(part):,}",
            ]
            lines += [
                f"  {study.space.unit} count, {MEANINGS[reason]}: {counts[reason]:,}"
                for reason in Reason
                if reason and counts[reason]
            ]
    output, work = disk_bytes(studies, subjects)
    memory = max(memory_mb(study, resources) for study in studies)
    return "\n".join(
        [
            *lines,
            f"Disk: about {output / 1e9:.2f} GB of output and {work / 1e9:.2f} GB of checkpoints.",
            f"Memory: about {memory:,} MB in all, with {cpu_count(resources)} workers.",
            "This was a dry run; nothing was written.",
        ]
    )
