"""The randomised rank-cell probability integral transform."""

import numpy as np

from ..runtime.arrays import Array


def rank_pit(draws: Array, truth: Array, jitter: Array) -> Array:
    """(below + U (ties + 1)) / (m + 1) for draws (m, cells), with U = `jitter` uniform on (0, 1)."""
    return ((draws < truth).sum(0) + jitter * ((draws == truth).sum(0) + 1)) / (len(draws) + 1)


def uniform_distance(values: Array) -> float:
    """The Kolmogorov-Smirnov distance from the uniform law."""
    excess = np.arange(1, len(values) + 1) / len(values) - np.sort(values)
    return float(max(excess.max(), 1 / len(values) - excess.min()))
