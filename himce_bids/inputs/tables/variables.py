"""Which columns of a table or a frame are drawn in their own kind, and which gaps are left."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ...cohort.design.covariates import is_identifier
from ...cohort.design.kinds import MOST_CODES, Kind, absent_by_design, declared, kind_of
from ...cohort.measure import ArrayMeasure
from ...cohort.settings import Settings
from ...engine.transforms import Support
from ...runtime.arrays import Array
from ...runtime.errors import some
from ...runtime.events import Events

# Of the columns that are neither values nor covariates, so many are used. Each that has gaps takes up to a second.
MOST_OTHERS = 30


@dataclass(frozen=True)
class Variables:
    """The columns of `frame` that have `kinds` are drawn given the values. The `chosen` ones predict with weak
    priors."""

    frame: pd.DataFrame
    kinds: dict[Any, Kind]
    chosen: Collection[Any]
    left: dict[Any, pd.Series] = field(default_factory=dict)  # the gaps that are there by design


def choose_variables(
    others: pd.DataFrame,
    values: pd.DataFrame,
    stated: Mapping[Any, str],
    chosen: Collection[Any],
    settings: Settings,
    events: Events,
) -> Variables:
    """From a table's single `values`, of which the continuous ones are left to the engine, and its `others` columns."""
    frame, kinds, left, room = (
        pd.concat([others, values], axis=1),
        dict[Any, Kind](),
        defaultdict[str, list[Any]](list),
        MOST_OTHERS,
    )
    for name in sorted(frame, key=lambda own: frame[own].notna().all()):
        has_gaps, kind = frame[name].isna().any(), kind_of(frame[name])
        if name in stated:
            frame[name], kind = declared(frame[name], stated[name])
        elif name in values and settings.support != Support() and kind in (Kind.POSITIVE, Kind.COUNT):
            continue  # the options say how to draw them
        if name in values and (kind in (Kind.CONTINUOUS, None) or not has_gaps):
            continue
        if (
            kind is None
            or frame[name].nunique() < 2
            or (name not in (*stated, *chosen, *values) and is_identifier(str(name), frame[name]))
        ):
            left["it is constant, free text or an identifier"] += [name] * int(has_gaps)
        elif frame[name].notna().mean() < settings.min_coverage or frame[name].count() < 4:
            left["too few subjects have it for --min-coverage"] += [name] * (name not in values)
        elif name in values or name in chosen or name in stated:
            kinds[name] = kind
        elif has_gaps or kind != Kind.CATEGORICAL or frame[name].nunique() <= MOST_CODES:
            room -= 1
            kinds |= {name: kind} if room >= 0 else {}
            left["there are too many other columns; name it in --covariates or --kind"] += [name] * int(
                has_gaps and room < 0
            )
    for reason, names in left.items():
        if names:
            events.note(f"{some(names)} keeps its gaps, as {reason}.")
    for kind in Kind:
        if names := [name for name, own in kinds.items() if own == kind and frame[name].isna().any()]:
            events.note(
                f"Drawn as {kind}, given the other columns: {some(names, 30)}. Declare another kind with --kind."
            )
    return Variables(frame, kinds, chosen)


def left_by_design(gaps: pd.DataFrame, factors: pd.DataFrame, subjects: pd.Series, events: Events) -> pd.DataFrame:
    mask, levels = absent_by_design(gaps, factors, subjects)
    for whose in dict.fromkeys(levels.values()):
        events.warn(
            f"Nobody with {whose} has {some(name for name in levels if levels[name] == whose)}, so those gaps are "
            "left, and "
            "it cannot be tested. To draw them from the other groups, pass --impute-absent-groups."
        )
    return mask


def gaps_by_design(
    measure: ArrayMeasure, parts: Array, factors: pd.DataFrame, subjects: pd.Series, events: Events
) -> Array:
    """A mask (n, p) of the `parts` (p,), which are columns or whole blocks, that a group of subjects lacks."""
    gaps = pd.DataFrame(np.isnan(measure.Y).T).groupby(parts, sort=False).all().T
    return (
        left_by_design(gaps.loc[:, ~gaps.all()], factors, subjects, events)
        .reindex(columns=parts, fill_value=False)
        .to_numpy(bool)
    )
