"""The disk and memory that a run will need."""

import numpy as np

from ...cohort.coverage import Reason
from ...imputation.patches import PATCH_COLUMNS
from ...imputation.plan import CHAINS
from ...inputs.bids.cohort import Cohort, CohortSeries
from ...runtime.options import Resources
from ...runtime.parallel import cpu_count

# The interpreter with the imaging and plotting libraries, as measured in benchmarks/speed.py.
MAIN_MB = 300
# Rehearsals add at most this many copies of the cohort's gaps to the checkpoints.
REHEARSED = 4
# A worker holds the interpreter, NumPy and SciPy. Its patch is copied for each chain, and so many more times for work
# and for the tasks that wait, as measured with 10,000 subjects in benchmarks/scale.py.
WORKER_MB, PATCH_COPIES = 150, 16
# The lists of gaps, depths and rims take so many bytes per gap. Each of a dozen spills at a sixth of a share.
INDEX_BYTES, INDEX_SHARES = 60, 2


def gap_count(part: CohortSeries) -> int:
    return int((len(part.files) - part.observed[part.reasons == Reason.IMPUTED].astype(int)).sum())


def disk_bytes(cohorts: list[Cohort], subjects: set[str], compact: bool) -> tuple[int, int]:
    """Bytes of output for the given subjects, and of checkpoints."""
    output, work = 5 * 2**20, 0
    for cohort in cohorts:
        m, width = cohort.settings.m, np.dtype(cohort.dtype).itemsize
        for part in cohort.parts:
            file = next(iter(part.series.maps.values()))
            # Measured values hardly compress, and the background almost vanishes.
            stored = np.count_nonzero(part.observed) if file.extension.endswith((".gz", ".gii")) else cohort.space.size
            mask = cohort.space.size // (1 if file.extension in (".nii", ".hdr") else 30)
            draws, copies = gap_count(part) * width * m // len(part.files), 0 if compact else m
            each = (copies + 1) * stored * width + max(copies, 1) * (mask + 3 * 4096) + draws * compact
            output += len(subjects & set(part.files)) * each
            work += gap_count(part) * width * (max(m, CHAINS) + REHEARSED * CHAINS)
    return int(output), int(work)


def memory_mb(cohort: Cohort, resources: Resources) -> int:
    gaps, width = sum(map(gap_count, cohort.parts)), np.dtype(cohort.dtype).itemsize
    columns = sum(len(part.locations) for part in cohort.parts)
    buffers = (
        len(cohort.subjects) * columns * width,
        gaps * width * CHAINS * REHEARSED,
        gaps * width * cohort.settings.m,
    )
    index = min(INDEX_BYTES * gaps, INDEX_SHARES * resources.share)
    fixed = index + 150 * columns + 40 * cohort.space.size * cpu_count(resources)
    local = 0 if resources.dask_scheduler else cpu_count(resources)
    patches = local * len(cohort.subjects) * PATCH_COLUMNS * 8 * (max(cohort.settings.m, CHAINS) + PATCH_COPIES)
    held = fixed + patches + sum(min(size, resources.share) for size in buffers)
    return MAIN_MB + WORKER_MB * local * (local > 1) + held // 2**20
