"""Effect and variance maps that another tool made on each imputation."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...formats.files import kind_of
from ...formats.maps import MapSpace
from ...formats.spaces import open_space
from ...inference.rubin import Moments
from ...runtime.arrays import Array
from ...runtime.errors import DataError, UsageError, some

# Which map of uncertainty a tool writes, and the variance that it implies.
SPREADS = {
    "variances": lambda effect, spread: spread,
    "standard-errors": lambda effect, spread: spread**2,
    "t-maps": lambda effect, spread: (effect / spread) ** 2,
}


@dataclass(frozen=True)
class ExternalResults:
    """At the locations `inside`: the mean effect, and its variance within and between the imputations."""

    space: MapSpace
    inside: Array
    effect: Array
    within: Array
    between: Array


def read_external_results(effects: Sequence[Path], spreads: Sequence[Path], kind: str) -> ExternalResults:
    if len(effects) != len(spreads) or len(effects) < 2:
        raise UsageError(
            f"Give one effect map and one of --{kind} for each of at least 2 imputations; got "
            f"{len(effects)} and {len(spreads)}."
        )
    if len({path.absolute() for path in (*effects, *spreads)}) < 2 * len(effects):
        raise UsageError("A map is listed twice. Give each imputation's own maps, once.")
    space = open_space(kind_of(effects[0].name), effects)
    moments, within, inside = Moments(), np.zeros(space.size), np.ones(space.size, bool)
    for effect_path, spread_path in zip(effects, spreads, strict=True):
        effect, spread = (space.read(path).values.astype(float) for path in (effect_path, spread_path))
        if np.any(spread * effect < 0 if kind == "t-maps" else spread < 0):
            raise DataError(f"{spread_path} has values of the wrong sign for --{kind}. Check the order of the maps.")
        with np.errstate(divide="ignore", invalid="ignore"):
            variance = SPREADS[kind](effect, spread)
        valid = np.isfinite(effect) & np.isfinite(variance) & (variance > 0)
        inside &= valid
        moments.add(np.where(valid, effect, 0)[:, None])
        within += np.where(valid, variance, 0) / len(effects)
    if not inside.any():
        raise DataError(f"No location has an effect and a positive variance in all of {some(effects, 2)}.")
    return ExternalResults(space, inside, moments.mean[inside, 0], within[inside], moments.covariance[inside, 0, 0])
