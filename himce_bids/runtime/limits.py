"""Stated limits, all above real use, so that absurd input is refused before memory is allocated."""

from .errors import UsageError

VOXELS = 100_000_000  # MNI space at 0.5 mm has 58 million
SUBJECTS = 100_000
IMPUTATIONS = 500
PERMUTATIONS = 1_000_000
TABLE_BYTES = 2 * 2**30
TABLE_CELLS = 50_000_000
# A voxel needs this many subjects, and three more than the design has columns.
OBSERVED = 5


def check_imputations(m: int) -> None:
    if not 1 <= m <= IMPUTATIONS:
        raise UsageError(f"The number of imputations must be between 1 and {IMPUTATIONS}, not {m}.")


def check_permutations(count: int, cluster_p: float) -> None:
    if not 0 <= count <= PERMUTATIONS:
        raise UsageError(f"The number of permutations must be between 0 and {PERMUTATIONS:,}, not {count}.")
    if not 0 < cluster_p < 0.5:
        raise UsageError(f"The cluster-forming p must lie between 0 and 0.5, such as 0.001, not {cluster_p:g}.")


def check_seed(seed: int) -> None:
    if seed < 0:
        raise UsageError(f"The random seed must be zero or more, not {seed}.")
