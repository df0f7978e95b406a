"""Tables of how the withheld values fared."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..runtime.arrays import Array
from .validation import summarise

# In steps: the first layer of a hole, the second, and then doublings.
DEPTH_EDGES = np.array([1.5, 2.5, 4.5, 8.5])
# An ROI or a depth is flagged if its coverage is below this beyond doubt: many are looked at, each with few subjects.
LEAST_COVERAGE = 0.85
# Evidence is thin below these. At a standard error of 0.03, 90% cannot be told from 85%.
FEWEST_WITHHELD, FEWEST_BORROWERS, LARGEST_ERROR = 200, 8, 0.03
EVERYWHERE = "everywhere"
SCORES = ["withheld", "borrowers", "rmse", "rmse_mean_fill", "crps", "cov50", "cov90", "cov95", "cov90_se"]


def scores_by_scope(cells: pd.DataFrame) -> list[dict[str, Any]]:
    """Scores overall, and on each side of the atlas's edge. The first is the headline.

    The atlas comes first where it has enough evidence: in unmasked maps, most gaps are background, which would
    otherwise speak for the ROIs.
    """
    inside = cells["region"] > 0
    parts = {EVERYWHERE: cells}
    if inside.any() and not inside.all():
        parts |= {"in the atlas": cells[inside], "outside the atlas": cells[~inside]}
    rows: list[dict[str, Any]] = [{"scope": scope, **summarise(subset)} for scope, subset in parts.items()]
    if len(rows) > 1 and rows[1]["withheld"] >= FEWEST_WITHHELD and rows[1]["borrowers"] >= FEWEST_BORROWERS:
        rows.append(rows.pop(0))
    return rows


def scores_by(cells: pd.DataFrame | None, keys: Array | None, index: Array) -> pd.DataFrame:
    rows = {} if cells is None else {key: summarise(subset) for key, subset in cells.groupby(keys)}
    table = pd.DataFrame.from_dict(rows, orient="index", columns=SCORES, dtype=float).reindex(index)
    table["withheld"] = table["withheld"].fillna(0).astype(int)
    allowance = special.stdtrit(table["borrowers"] - 1, 0.999) * table["cov90_se"]
    low = table["cov90"] + allowance < LEAST_COVERAGE
    thin = (table["withheld"] < 50) | (table["borrowers"] < 3) | (table["cov90_se"] > 0.1)
    return table.assign(evidence=np.select([low, thin], ["too narrow", "thin"], "")).reset_index(drop=True)


def distributions(cells: pd.DataFrame) -> pd.DataFrame:
    """The paper's overlay: densities of withheld truth, pooled draws and posterior means."""
    edges = np.linspace(-4, 4, int(np.clip(np.sqrt(len(cells)), 10, 48)) + 1)
    densities = {
        name: np.histogram(cells[column], edges)[0] / (len(cells) * (edges[1] - edges[0]))
        for name, column in (("truth", "truth"), ("draws", "draw"), ("means", "mean"))
    }
    return pd.DataFrame({"value": (edges[1:] + edges[:-1]) / 2, **densities})


def pit_table(cells: pd.DataFrame, mean_pit: Array) -> pd.DataFrame:
    sets = {"all": cells["pit"], "deep": cells["pit"][cells["depth"] >= DEPTH_EDGES[1]], "roi_means": mean_pit}
    densities = {
        name: np.histogram(values, 10, (0, 1), density=True)[0] for name, values in sets.items() if len(values)
    }
    return pd.DataFrame({"pit": np.arange(0.05, 1, 0.1), **densities})
