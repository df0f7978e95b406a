"""Tie the draws of a variance map to those of its effect map.

The two maps are imputed apart. But in real maps a variance is larger where the effect is large or far from the
cohort's. So part of the spread of each log variance's draws is exchanged for what the drawn effects predict, by a
regression on observed values. The mean and SD of the log draws stay as they were calibrated.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..cohort.measure import Measure
from ..runtime.arrays import Array

# Some spread stays its own, so that even a variance that follows from its effect keeps its spatial pattern.
MOST_EXPLAINED = 0.95
# Keeps the slopes of the nearly collinear features stable.
RIDGE = 1e-3
# Three slopes need few locations.
SAMPLE = 2000


def _features(effects: Array, centre: Array, spread: Array, scale: Array | float) -> Array:
    """The effect's deviation from the cohort, the size of that deviation, and its own size; along a new last axis."""
    unit = np.where(spread > 0, spread, np.inf) * scale
    deviation = (effects - centre) / unit
    return np.stack([np.arcsinh(deviation), np.log1p(deviation**2), np.log1p((effects / unit) ** 2)], axis=-1)


def _centred(values: Array, seen: Array) -> Array:
    """Without each subject's and each location's level, which the imputation already follows."""
    values, seen = np.where(seen[..., None], values, 0), seen[..., None]
    for axis in (0, 1) * 3:
        values = values - seen * values.sum(axis, keepdims=True) / np.maximum(seen.sum(axis, keepdims=True), 1)
    return values.reshape(-1, values.shape[-1])


@dataclass(frozen=True)
class Coupling:
    """The effects' observed `centre` and `spread` (p,), each subject's `scales` (n,), and the `slopes` (3,)."""

    centre: Array
    spread: Array
    scales: Array
    slopes: Array

    @classmethod
    def learn(cls, centre: Array, spread: Array, sample: Array, effects: Array, variances: Array) -> "Coupling":
        """From both maps (n, len(sample)) at some locations, with NaN in their gaps."""
        seen = np.isfinite(effects) & np.isfinite(variances) & (spread[sample] > 0)
        squares = np.where(seen, effects - centre[sample], 0) ** 2 / np.maximum(spread[sample] ** 2, 1e-300)
        scales = np.sqrt((squares.sum(1) + 1) / (seen.sum(1) + 1))
        F = _centred(_features(effects, centre[sample], spread[sample], scales[:, None]), seen)
        y = _centred(np.log(np.where(seen, variances, 1))[..., None], seen)[:, 0]
        return cls(centre, spread, scales, np.linalg.solve(F.T @ F + RIDGE * (seen.sum() + 1) * np.eye(3), F.T @ y))

    def apply(self, subject: int, locations: Array, effects: Array, variances: Array, span: Any) -> Array:
        """A subject's variances (m, cells), given its effects (m, cells) there.

        No draw leaves the `span` of its observed variances: a tiny one would outweigh the cohort.
        """
        logs = np.log(np.clip(variances, *span), dtype=float)
        features = _features(effects, self.centre[locations], self.spread[locations], self.scales[subject])
        predicted = np.nan_to_num(features @ self.slopes)
        predicted, own = predicted - predicted.mean(0), logs - logs.mean(0)
        total, explained = np.sum(own**2, axis=0), np.sum(predicted**2, axis=0)
        share = np.minimum(explained / np.where(total > 0, total, np.inf), MOST_EXPLAINED)
        predicted *= np.sqrt(share * total / np.where(explained > 0, explained, np.inf))
        return np.clip(np.exp(logs.mean(0) + predicted + np.sqrt(1 - share) * own).astype(variances.dtype), *span)


def learn_coupling(effect: Measure, variance: Measure, subjects: Sequence[str]) -> Coupling:
    """One pass over the subjects' effect maps and variance maps, which lie on one space."""
    sample = np.random.default_rng(0).permutation(variance.locations)[:SAMPLE]
    sums, (Y, V) = np.zeros((2, effect.space.size)), np.full((2, len(subjects), len(sample)), np.nan)
    for i, subject in enumerate(subjects):
        if subject in effect.measured:
            values = np.where(effect.seen(subject), effect.values(subject).astype(float), np.nan)
            sums += np.nan_to_num([values, values**2])
            Y[i], V[i] = values[sample], np.where(variance.seen(subject), variance.values(subject), np.nan)[sample]
    centre, square = sums / np.maximum(effect.observed, 1)
    return Coupling.learn(centre, np.sqrt(np.maximum(square - centre**2, 0)), sample, Y, V)
