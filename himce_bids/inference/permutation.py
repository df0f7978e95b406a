"""Familywise p values for a pooled z map, from the maxima of shuffled maps.

The observed map comes from Rubin's rules. The shuffled ones are studentised maps of the mean of the imputations,
so they have the same unit scale and about the same smoothness. Where nothing was imputed, this is the ordinary test.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from ..runtime.arrays import Array
from ..runtime.threads import in_threads
from .clusters import Neighbourhood, oriented
from .null_maps import NullMaps
from .shuffles import Shuffles

# Maxima this close count as equal: shuffled maps are in single precision, and some must tie with the observed one.
TIE = 2e-6
ALTERNATIVES = {"two-sided": 0, "greater": 1, "less": -1}


def tail_of(contrast: Array, alternative: str) -> int:
    return ALTERNATIVES[alternative] if len(contrast) == 1 else 1


def forming_threshold(p: float, tail: int) -> float:
    return float(-special.ndtri(p if tail else p / 2))


def batch_size(n: int) -> int:
    """Shuffles per pass over the data. It must not depend on the workers, or rounding would."""
    return int(np.clip(n // 4, 8, 64))


class Maxima(NamedTuple):
    """Each shuffle's greatest z, cluster mass, TFCE, and cluster mass inside a narrower mask."""

    voxel: Array
    cluster: Array
    tfce: Array
    narrower: Array


def familywise_p(observed: Array, maxima: Array) -> Array:
    """The share of shuffles that reach each value. The data count as one of them, so it is never zero."""
    reaching = len(maxima) - np.searchsorted(np.sort(maxima), observed - TIE * (abs(observed) + 1))
    return (1 + reaching) / (1 + len(maxima))


def null_maxima(
    null: NullMaps,
    shuffles: Shuffles,
    tail: int,
    neighbourhood: Neighbourhood | None,
    narrower: Array | None = None,
    workers: int = 1,
    advance: Callable[[], None] = lambda: None,
) -> Maxima:
    def maxima_of(batch: tuple[Array, Array]) -> Array:
        z, found = null.z(*batch), np.zeros((4, len(batch[0])))
        found[0] = oriented(z, tail).max(1)
        if neighbourhood is not None:
            for at, one in enumerate(z):
                found[1, at] = neighbourhood.clusters(one).masses.max(initial=0)
                found[2, at] = neighbourhood.enhance(one).max() if neighbourhood.has_tfce else 0
                if narrower is not None:
                    found[3, at] = neighbourhood.clusters(one, narrower).masses.max(initial=0)
        return found

    parts = [np.empty((4, 0))]
    for part in in_threads(maxima_of, shuffles.batches(batch_size(null.n)), workers):
        parts.append(part)
        for _ in part.T:
            advance()
    return Maxima(*np.hstack(parts))


def corrected_maps(
    z: Array, maxima: Maxima, tail: int, neighbourhood: Neighbourhood | None
) -> tuple[Array, Array | None, Array | None]:
    """p by maximum statistic, cluster mass and TFCE. It is 1 where z is NaN, and outside clusters."""
    tested, z = np.isfinite(z), np.nan_to_num(z)
    voxel = np.where(tested, familywise_p(oriented(z, tail), maxima.voxel), 1)
    if neighbourhood is None:
        return voxel, None, None
    clusters = neighbourhood.clusters(z)
    by_mass = clusters.spread(familywise_p(clusters.masses, maxima.cluster), len(z), 1)
    return voxel, by_mass, familywise_p(neighbourhood.enhance(z), maxima.tfce) if neighbourhood.has_tfce else None
