"""Check imputations against withheld values."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .api.imputing import impute
from .qc.scores import coverage, crps, pit, score
from .runtime.arrays import Array
from .runtime.errors import DataError, UsageError
from .runtime.frames import as_integer, as_number, as_numbers, is_frame, rows_in_order

__all__ = ["Experiment", "coverage", "crps", "pit", "pseudo_missing", "score"]


@dataclass(frozen=True)
class Experiment:
    """`scores` holds one `score` per repeat; `draws` (m, cells) and `truth` pool the repeats' cells."""

    scores: list[dict[str, float]]
    draws: Array
    truth: Array

    @property
    def mean(self) -> dict[str, float]:
        return {name: float(np.mean([row[name] for row in self.scores])) for name in self.scores[0]}


def pseudo_missing(
    Y: ArrayLike,
    X: ArrayLike | None = None,
    *,
    hide: float | ArrayLike = 0.2,
    repeats: int = 5,
    seed: int = 0,
    **settings: Any,
) -> Experiment:
    """Hide observed cells of Y, impute them, and score the draws in Y's units.

    `hide` is a share of cells to withhold at random, or a boolean mask of Y's shape. Scattered cells are
    much easier than holes: pass a mask shaped like your real gaps to learn how those will fare.
    `settings` go to `impute`. One seed hides the same cells for every method.
    """
    if is_frame(Y):
        X = rows_in_order(X, Y.index)
    values, pattern = as_numbers(Y, "Y"), np.asarray(hide)
    if as_integer(repeats, "repeats") < 1 or as_integer(seed, "seed") < 0:
        raise UsageError("repeats must be at least 1, and seed at least 0.")
    if not (
        pattern.shape == values.shape and pattern.dtype == bool
        if pattern.ndim
        else 0 < as_number(pattern.item(), "hide") < 1
    ):
        raise UsageError("hide must be a share between 0 and 1, or a boolean mask with Y's shape.")
    rng, seen = np.random.default_rng(seed), np.isfinite(values)
    bounds = settings.get("bounds") or (values[seen].min(), values[seen].max())
    scores, draws, truths = [], [], []
    for _ in range(repeats):
        hidden = seen & (pattern if pattern.ndim else rng.random(values.shape) < pattern)
        if not hidden.any():
            raise DataError("No observed cell was held out; hide a larger share.")
        repeat_seed = int(rng.integers(2**31))
        draws.append(impute(np.where(hidden, np.nan, values), X, seed=repeat_seed, **settings).completed[:, hidden])
        truths.append(values[hidden])
        scores.append(score(draws[-1], truths[-1], bounds=bounds, seed=repeat_seed))
    return Experiment(scores, np.concatenate(draws, axis=1), np.concatenate(truths))
