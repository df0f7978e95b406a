"""What kind of values a column holds, and which of its gaps are there by design."""

from collections.abc import Collection, Mapping, Sequence
from enum import StrEnum
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ...engine.chained import ChainedEquations, Latent, Variable
from ...runtime.arrays import Array
from ...runtime.errors import DataError, UsageError, some

# So many distinct numbers are the steps of a scale, if each is used three times on average.
MOST_CODES = 10
# A text column with more levels is no factor.
MOST_LEVELS = 50


class Kind(StrEnum):
    CONTINUOUS, POSITIVE, COUNT, ORDERED, BINARY, CATEGORICAL = (
        "continuous",
        "positive",
        "count",
        "ordered",
        "binary",
        "categorical",
    )


def kind_of(values: pd.Series) -> Kind | None:
    """None for what is constant, or free text."""
    seen = values.dropna()
    distinct = seen.nunique()
    if distinct <= 2:
        return (
            Kind.BINARY
            if distinct == 2 and (values.dtype.kind != "f" or len(seen) >= 6)
            else Kind.CONTINUOUS
            if distinct == 2
            else None
        )
    if values.dtype.kind != "f":
        if values.dtype == "category" and values.cat.ordered:
            return Kind.ORDERED
        return Kind.CATEGORICAL if distinct <= min(len(seen) / 2, MOST_LEVELS) else None
    if distinct <= min(MOST_CODES, len(seen) / 3):
        return Kind.ORDERED
    if seen.min() < 0 or seen.mean() > 2 * seen.std():  # normal draws would seldom be negative
        return Kind.CONTINUOUS
    if (
        seen.min() > 0 and np.log(seen).std() * np.exp(np.log(seen).mean()) > seen.std()
    ):  # they fit better than lognormal ones
        return Kind.CONTINUOUS
    return Kind.POSITIVE if (seen % 1).any() else Kind.COUNT


def declared(values: pd.Series, text: str) -> tuple[pd.Series, Kind]:
    """A column as a kind such as `count`, or `ordered:mild,moderate,severe`, checked against its values."""
    word, _, order = text.partition(":")
    if word not in list(Kind) or (order and word != Kind.ORDERED):
        raise UsageError(
            f"The kind of {values.name} is one of {', '.join(Kind)} or ordered:LOW,...,HIGH; not {text!r}."
        )
    kind, seen, is_number = Kind(word), values.dropna(), values.dtype.kind == "f"
    if order:
        levels: list[Any] = [level.strip() for level in order.split(",")]
        levels = list(pd.to_numeric(pd.Series(levels), errors="coerce").dropna().astype(float)) if is_number else levels
        if unlisted := set(seen) - set(levels):
            raise DataError(
                f"{values.name} also has the level {some(sorted(unlisted))}. List every level in its order."
            )
        return values.astype(pd.CategoricalDtype(list(dict.fromkeys(levels)), ordered=True)), kind
    needs = {
        Kind.BINARY: ("two values", seen.nunique() == 2),
        Kind.CATEGORICAL: (f"at most {MOST_LEVELS} levels", seen.nunique() <= MOST_LEVELS),
        Kind.ORDERED: (
            "numbers, or its order, as in ordered:mild,moderate,severe",
            is_number or kind_of(values) == kind,
        ),
        Kind.COUNT: ("whole numbers from 0", is_number and not (seen % 1).any() and (seen >= 0).all()),
        Kind.POSITIVE: ("numbers from 0", is_number and (seen >= 0).all()),
        Kind.CONTINUOUS: ("numbers", is_number),
    }[kind]
    if not needs[1]:
        raise DataError(f"To be {kind}, {values.name} needs {needs[0]}. It has {some(seen.unique(), 5)}.")
    return values, kind


def absent_by_design(
    gaps: pd.DataFrame, factors: pd.DataFrame, subjects: pd.Series
) -> tuple[pd.DataFrame, dict[Any, str]]:
    """The `gaps` of each level of a factor that wholly lacks a column, and for each such column those levels in words.

    A level needs three subjects, and chance must not explain it (Fisher's exact test, with Bonferroni's correction).
    """
    levels = {
        f"{name} = {level:g}" if isinstance(level, float) else f"{name} = {level}": rows
        for name, values in factors.items()
        if 1 < values.nunique() <= min(len(values) / 3, MOST_LEVELS)
        for level in values.dropna().unique()
        if subjects[rows := (values == level).to_numpy(bool, na_value=False)].nunique() >= 3
    }
    member, lacking = np.reshape([*levels.values()], (-1, len(gaps))) * 1.0, gaps.to_numpy(float)
    sizes, totals = member.sum(1, keepdims=True), lacking.sum(0)
    whole = member @ lacking == sizes
    i, j = np.nonzero(whole)
    chance = np.exp(
        special.betaln(len(gaps) - sizes[i, 0] + 1, sizes[i, 0])
        - special.betaln(totals[j] - sizes[i, 0] + 1, sizes[i, 0])
    )
    whole[i, j] = chance * len(member) * np.count_nonzero(totals) < 0.05
    names = {
        name: some(np.array([*levels], object)[own], 3) for name, own in zip(gaps, whole.T, strict=True) if own.any()
    }
    return pd.DataFrame(member.T @ whole > 0, gaps.index, gaps.columns), names


class Mixed:
    """The columns of a `frame` that have `kinds`. Rows are related by `groups` (levels, n), the outermost first."""

    def __init__(
        self, frame: pd.DataFrame, kinds: Mapping[Any, Kind], chosen: Collection[Any], groups: Sequence[Array]
    ) -> None:
        self.variables, self.names, self.rows = [], list(kinds), np.arange(len(frame))
        self.levels: dict[Any, Array] = {}
        self.whole = set[Any]()
        for name, kind in kinds.items():
            values = frame[name]
            if values.dtype.kind != "f":
                codes, levels = pd.factorize(values, sort=True)
                values, self.levels[name] = pd.Series(codes, values.index).where(codes >= 0), np.asarray(levels, object)
            elif not (values.dropna() % 1).any():
                self.whole.add(name)
            latent = {Kind.CONTINUOUS: Latent.ITSELF, Kind.CATEGORICAL: Latent.GREATEST}.get(kind, Latent.THRESHOLDS)
            if kind in (Kind.POSITIVE, Kind.COUNT) and values.min() > 0 and values.nunique() > MOST_CODES:
                latent = Latent.LOGARITHM
            # What never differs within a subject, or within a family, is drawn once for it.
            shared = (
                own for own in groups if values.groupby(own).nunique().max() == 1 < values.groupby(own).count().max()
            )
            unit = next(shared, self.rows)
            group = next((own for own in reversed(groups) if len(np.unique(own)) < len(np.unique(unit))), unit)
            self.variables.append(
                Variable(values.groupby(unit).transform("first").to_numpy(float), latent, unit, group, name in chosen)
            )

    def values(self, chains: ChainedEquations, rounded: bool = True) -> dict[Any, Array]:
        """Each column (chains, n), in its own levels."""
        return {
            name: self.levels[name][values.astype(int)]
            if name in self.levels
            else values.round()
            if rounded and name in self.whole
            else values
            for name, values in zip(self.names, chains.values, strict=True)
        }
