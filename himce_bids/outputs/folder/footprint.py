"""The disk and memory that a run will need."""

from collections.abc import Iterable

import numpy as np

from ...cohort.cohort import Cohort
from ...imputation.patches import PATCH_COLUMNS
from ...imputation.plan import CHAINS
from ...runtime.options import Resources
from ...runtime.parallel import cpu_count

# The interpreter with the imaging and plotting libraries, as measured in benchmarks/speed.py.
MAIN_MB = 300
# The report and the other small files.
REPORT_BYTES = 5 * 2**20
# Rehearsals add at most this many copies of the cohort's gaps to the checkpoints.
REHEARSED = 4
# A worker holds the interpreter, NumPy and SciPy. Its patch is copied for each chain, and so many more times for work
# and for the tasks that wait, as measured with 10,000 subjects in benchmarks/scale.py.
WORKER_MB, PATCH_COPIES = 150, 16
# The lists of gaps, depths and rims take so many bytes per gap. Each of a dozen spills at a sixth of a share.
INDEX_BYTES, INDEX_SHARES = 60, 2


def checkpoint_bytes(cohorts: Iterable[Cohort]) -> int:
    return sum(
        cohort.measure.gap_count
        * np.dtype(cohort.dtype).itemsize
        * (max(cohort.settings.m, CHAINS) + REHEARSED * CHAINS)
        for cohort in cohorts
    )


def memory_mb(cohort: Cohort, resources: Resources) -> int:
    gaps, width = cohort.measure.gap_count, np.dtype(cohort.dtype).itemsize
    columns = len(cohort.measure.locations)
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
