"""Pool effect and variance maps that another tool made on each imputation."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..atomic import write_bytes
from ..dataset.names import kind_of
from ..dataset.spaces import open_space
from ..errors import CannotCreate, DataError, UsageError, some
from ..report.page import Outcome
from ..stats.rubin import Moments, combine
from .findings import full_map, statistic_maps

# Which map of uncertainty a tool writes, and the variance that it implies.
SPREADS = {
    "variances": lambda effect, own: own,
    "standard-errors": lambda effect, own: own**2,
    "t-maps": lambda effect, own: (effect / own) ** 2,
}


def run(
    effects: Sequence[Path],
    spreads: Sequence[Path],
    kind: str,
    out: Path,
    *,
    dof: float,
    df_method: str,
    name: str,
    alpha: float,
    overwrite: bool,
) -> Outcome:
    if len(effects) != len(spreads) or len(effects) < 2:
        raise UsageError(
            f"Give one effect map and one of --{kind} for each of at least 2 imputations; got "
            f"{len(effects)} and {len(spreads)}."
        )
    if len({path.absolute() for path in (*effects, *spreads)}) < 2 * len(effects):
        raise UsageError("A map is listed twice. Give each imputation's own maps, once.")
    if not (name.isascii() and name.isalnum() and 0 < alpha < 1 and dof > 0):
        raise UsageError("--name must be letters and digits, --alpha between 0 and 1, and --dof positive.")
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
    pooled = combine(
        moments.mean[inside, 0], within[inside], moments.covariance[inside, 0, 0], len(effects), dof, df_method
    )
    like, files = space.read(effects[0]), {}
    for ending, values in statistic_maps(pooled, alpha).items():
        for extension, content in like.derive(full_map(ending, values, inside, space.size)).items():
            files[out / f"contrast-{name}_{ending}_statmap{extension}"] = content
    taken = [path for path in files if path.exists()]
    if taken and (
        not overwrite or {path.resolve() for path in taken} & {path.resolve() for path in (*effects, *spreads)}
    ):
        raise CannotCreate(f"{some(taken, 2)} exists. Choose another --name or folder, or pass --overwrite.")
    for path, content in files.items():
        write_bytes(path, content)
    same = ["All imputations gave the same effects; were they fitted on different imp-NN folders?"] * (
        not pooled.fmi.any()
    )
    return Outcome([f"Pooled {len(effects)} imputations at {inside.sum():,} locations into {out}."], same)
