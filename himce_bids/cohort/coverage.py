"""Which locations are imputed, and why the others are not."""

from enum import IntEnum
from typing import Any

import numpy as np

from ..runtime.arrays import Array


class Reason(IntEnum):
    """The values of a reason-code map. They are part of the output format."""

    NO_DATA = 0
    COMPLETE = 1
    IMPUTED = 2
    LOW_COVERAGE = 3
    TOO_FEW = 4
    OUTSIDE_ROI = 5
    FAILED = 6
    EXCLUDED = 7
    CROPPED = 8


MEANINGS = {
    Reason.NO_DATA: "no subject has data",
    Reason.COMPLETE: "complete",
    Reason.IMPUTED: "imputed",
    Reason.LOW_COVERAGE: "below --min-coverage",
    Reason.TOO_FEW: "seen in too few subjects",
    Reason.OUTSIDE_ROI: "outside --roi",
    Reason.FAILED: "block failed numerically",
    Reason.EXCLUDED: "outside --mask, or medial wall",
    Reason.CROPPED: "beyond some map's bounding box",
}


def classify(observed: Array, n: int, min_coverage: float, floor: int, allowed: Array, chosen: Any) -> Array:
    """A reason for each location, from how many of n subjects have it.

    `allowed` is the analysis mask, and `chosen` marks where the work is restricted to.
    """
    rules = [
        (observed == 0, Reason.NO_DATA),
        (~allowed, Reason.EXCLUDED),
        (observed == n, Reason.COMPLETE),
        (observed < floor, Reason.TOO_FEW),
        (observed < min_coverage * n - 1e-9, Reason.LOW_COVERAGE),
        (np.broadcast_to(~chosen, observed.shape), Reason.OUTSIDE_ROI),
    ]
    return np.select([rule for rule, _ in rules], [np.uint8(code) for _, code in rules], np.uint8(Reason.IMPUTED))


def in_model(reasons: Array) -> Array:
    """Locations that are imputed or may serve as predictors."""
    return np.isin(reasons, [Reason.COMPLETE, Reason.IMPUTED, Reason.OUTSIDE_ROI])


def usable(reasons: Array) -> Array:
    """Locations at which every completed map has a value."""
    return np.isin(reasons, [Reason.COMPLETE, Reason.IMPUTED])
