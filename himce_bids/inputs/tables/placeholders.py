"""Numbers that stand for a gap: codes such as -9999, and zeros where a measure cannot be zero."""

from collections.abc import Sequence

import numpy as np

from ...runtime.arrays import Array
from ...runtime.errors import some
from ...runtime.events import Events
from ..producers import Zero, measure_named

# What SPSS, REDCap and the large cohorts use. Only the long ones are ever taken for missing unasked.
_LONG: list[float] = [sign * int(digit * length) for sign in (1, -1) for digit in "56789" for length in range(3, 10)]
_LONG += [sign * code for sign in (1, -1) for code in (997, 998, 9997, 9998, 999.9, 999.99, 9999.9, 9999.99)]
_LONG += [-99, -88, -77, -98, -99.9, -99.99, -32768, 32767, -2147483648]
CODES = np.array([*_LONG, *range(-9, 0), 9, 77, 88, 97, 98, 99, 99.9, 99.99, -9.9, -9.99])
# A zero lies apart from the other values beyond so many of their robust SDs: a Gaussian has 1 in 700 there.
APART = 3.0


def suspected_codes(values: Array) -> tuple[list[float], list[float]]:
    """The customary codes among some values: those far outside the range of the rest, and those merely outside it."""
    values = values[np.isfinite(values)]
    found = np.unique(values[np.isin(values, CODES)])
    rest = np.unique(values[~np.isin(values, found)])
    if not len(found) or len(rest) < 2:
        return [], []
    beyond = np.maximum(found - rest[-1], rest[0] - found) / np.ptp(rest)
    sure = np.isin(found, _LONG) & (beyond > 3)
    # Small negative codes stand out only by their sign. A run up to zero is more likely part of a scale.
    negative = (found < 0) & (rest[0] >= 0) & (len(rest) > 3) & (np.sum(found < 0) < 3) & (not {-2, -1} <= set(found))
    return found[sure].tolist(), found[~sure & ((beyond > 1) | negative)].tolist()


def without_codes(values: Array, name: str, declared: Sequence[float] | None, events: Events) -> Array:
    """With NaN for the `declared` codes, or by default for those beyond doubt."""
    sure, possible = suspected_codes(values) if declared is None else (list(declared), [])
    if declared is None and sure:
        events.warn(
            f"{name} has {some(f'{code:.10g}' for code in sure)} far from its other values, which was read as missing. "
            "Declare the codes with --missing-codes, or give that without a number if there are none."
        )
    if possible:
        listed = " ".join(f"{code:g}" for code in possible)
        events.warn(
            f"{name} has {listed} apart from its other values. If that means missing, pass --missing-codes {listed}."
        )
    return np.where(np.isin(values, sure), np.nan, values)


def _stands_apart(Y: Array) -> bool:
    """Whether the zeros of Y (n, p) are far from their columns' other values, or pile up in a continuous measure."""
    distances = []
    for column in Y.T[(Y == 0).any(0)]:
        if len(np.unique(rest := column[np.isfinite(column) & (column != 0)])) > 3:
            middle = np.median(rest)
            distances.append(abs(middle) / max(1.4826 * np.median(abs(rest - middle)), np.diff(np.unique(rest)).min()))
    whole_rows = Y.shape[1] > 4 and any(np.convolve(row == 0, np.ones(5), "valid").max() == 5 for row in Y)
    return bool(distances and np.median(distances) > APART) or bool(whole_rows and np.nansum(Y % 1) and (Y < 0).any())


def without_zeros(Y: Array, name: str, missing: str, events: Events) -> Array:
    """One measure's values (n, p), with NaN for the zeros that are gaps, by the option --missing."""
    count = np.count_nonzero(Y == 0)
    if not count or missing == "nan":
        return Y
    if missing == "auto":
        kind, apart = measure_named(name).zero, _stands_apart(Y)
        if kind == Zero.VALUE or not (apart or kind == Zero.GAP):
            return Y
        if not (apart and kind == Zero.GAP):
            events.warn(
                f"{name} has {count:,} zeros, which were kept as values. If they are gaps, pass --missing zero."
            )
            return Y
        events.warn(f"{name} has {count:,} zeros, which were taken for gaps. If they are values, pass --missing nan.")
    return np.where(Y == 0, np.nan, Y)
