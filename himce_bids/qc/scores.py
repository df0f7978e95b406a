"""The paper's scores for draws (m, cells) against withheld truth (cells,)."""

import numpy as np
from numpy.typing import ArrayLike

from ..engine.ranks import rank_pit, uniform_distance
from ..runtime.arrays import Array
from ..runtime.errors import DataError
from ..runtime.frames import as_bounds, as_integer, as_number, as_numbers

LEVELS = (50, 90, 95)


def _checked(draws: ArrayLike, truth: ArrayLike) -> tuple[Array, Array]:
    draws, truth = as_numbers(draws, "draws"), as_numbers(truth, "truth")
    if not draws.size or not truth.ndim or draws.shape[1:] != truth.shape:
        raise DataError(f"draws must be (m, cells) and truth (cells,); got {draws.shape} and {truth.shape}.")
    if not (np.isfinite(draws).all() and np.isfinite(truth).all()):
        raise DataError("draws and truth must be finite; leave out the cells whose truth is unknown.")
    return draws.reshape(len(draws), -1), truth.ravel()


def pit(draws: ArrayLike, truth: ArrayLike, *, seed: int = 0) -> Array:
    """Randomised rank-cell PIT of each cell, (below + U (ties + 1)) / (m + 1); uniform if calibrated."""
    draws, truth = _checked(draws, truth)
    return rank_pit(draws, truth, np.random.default_rng(as_integer(seed, "seed")).random(len(truth)))


def coverage(pit_values: ArrayLike, level: float) -> float:
    """The share of PIT values in the central interval of the given level, such as 0.9."""
    if not 0 < as_number(level, "level") < 1:
        raise DataError(f"level must lie between 0 and 1, not {level}.")
    values = as_numbers(pit_values, "pit_values")
    if np.isnan(values).any():
        raise DataError("pit_values has missing or masked values. Leave them out.")
    return float(np.mean(abs(values - 0.5) <= level / 2))


def crps(draws: ArrayLike, truth: ArrayLike) -> Array:
    """Each cell's CRPS, E|D - t| - E|D - D'| / 2, in the fair form that does not favour a larger m."""
    draws, truth = _checked(draws, truth)
    m = len(draws)
    spread = (2 * np.arange(m) - m + 1) @ np.sort(draws, axis=0) / max(m * (m - 1), 1)
    return abs(draws - truth).mean(0) - spread


def score(
    draws: ArrayLike, truth: ArrayLike, *, bounds: tuple[float, float] | None = None, seed: int = 0
) -> dict[str, float]:
    """All of the paper's diagnostics, by name.

    - `rmse`, `mae`: the error of the mean draw.
    - `crps`: the mean of `crps`.
    - `cov50`, `cov90`, `cov95`: PIT-consistent coverage.
    - `pit_mean`, `pit_sd`, `pit_ks`, `pit_central`: 0.5, 0.289, 0 and 0.2 if calibrated; central is 0.4 to 0.6.
    - `support_violations`: the share of draws outside `bounds`, by default the range of the truth.
    - `mean_gap`, `sd_gap`, `iqr_gap`: pooled draws minus truth.
    - `qq_gap`: the mean absolute difference between their quantiles at 5%, 10%, ... 95%.
    """
    draws, truth = _checked(draws, truth)
    values, error = pit(draws, truth, seed=seed), draws.mean(0) - truth
    low, high = (truth.min(), truth.max()) if bounds is None else as_bounds(bounds)
    grid = np.linspace(0.05, 0.95, 19)
    gaps = np.quantile(draws, grid) - np.quantile(truth, grid)
    scores = {
        "rmse": np.sqrt(np.mean(error**2)),
        "mae": np.mean(abs(error)),
        "crps": crps(draws, truth).mean(),
        **{f"cov{level}": coverage(values, level / 100) for level in LEVELS},
        "pit_mean": values.mean(),
        "pit_sd": values.std(),
        "pit_ks": uniform_distance(values),
        "pit_central": coverage(values, 0.2),
        "support_violations": np.mean((draws < low) | (draws > high)),
        "mean_gap": draws.mean() - truth.mean(),
        "sd_gap": draws.std() - truth.std(),
        "iqr_gap": gaps[14] - gaps[4],
        "qq_gap": abs(gaps).mean(),
    }
    return {name: float(value) for name, value in scores.items()}
