"""Profiles along positions, with a labelled panel for each block."""

from collections.abc import Iterator
from math import ceil
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ...cohort.measure import ArrayMeasure
from ...runtime.arrays import Array
from .charts import BLUE, GREY, INK, WIDTH, legible, png

MOST_PROFILES, PER_ROW = 24, 4


def panels(figure: Figure, table: pd.DataFrame, label: str) -> Iterator[tuple[Any, pd.DataFrame]]:
    """An axis and the sorted rows of each block. The legend is added once all are drawn."""
    blocks = list(table.groupby("block", sort=False))
    rows = ceil(len(blocks) / PER_ROW)
    figure.set_size_inches(WIDTH, 1.1 + 1.6 * rows)
    axes = figure.subplots(rows, ceil(len(blocks) / rows), sharey=True, squeeze=False).ravel()
    titles = legible([str(name) for name, _ in blocks], range(1, len(blocks) + 1), "block")
    for axis, title, (_, own) in zip(axes, titles, blocks, strict=False):
        axis.set_title(title)
        yield axis, own.sort_values("position")
    for axis in axes[len(blocks) :]:
        axis.remove()
    figure.legend(*axes[0].get_legend_handles_labels(), frameon=False, loc="outside upper right", ncols=4)
    figure.supxlabel("position", fontsize=9)
    figure.supylabel(legible([label], [1], "measure")[0], fontsize=9)


def _most_affected(measure: ArrayMeasure, gaps: Array, count: int, **columns: Array) -> pd.DataFrame:
    table = pd.DataFrame(measure.space.describe(np.arange(measure.space.size)) | columns).assign(gaps=gaps)
    totals = table.groupby("block", sort=False)["gaps"].sum().nlargest(count)
    return table[table["block"].isin(totals.index[(totals > 0) | (totals.max() == 0)])]


def observed_share(measure: ArrayMeasure, least: float) -> bytes:
    figure, n = Figure(layout="constrained"), len(measure.subjects)
    for axis, own in panels(
        figure, _most_affected(measure, n - measure.observed, MOST_PROFILES), "subjects with data, %"
    ):
        axis.plot(own["position"], 100 - 100 * own["gaps"] / n, color=BLUE, label="observed")
        axis.axhline(100 * least, color=INK, linewidth=0.8, linestyle=":", label="the least that is imputed")
        axis.set_ylim(0, 103)
    return png(figure)


def example(measure: ArrayMeasure, before: Array, locations: Array, draws: Array) -> bytes:
    """One subject, among the cohort."""
    drawn, figure = np.array([before] * 3), Figure(layout="constrained")
    drawn[:, locations] = np.quantile(draws, [0.05, 0.5, 0.95], axis=0)
    usual = pd.DataFrame(measure.Y).quantile([0.05, 0.95]).to_numpy()
    columns = {
        "before": before,
        "low": drawn[0],
        "middle": drawn[1],
        "high": drawn[2],
        "least": usual[0],
        "most": usual[1],
    }
    table = _most_affected(measure, np.bincount(locations, minlength=len(before)), 2 * PER_ROW, **columns)
    for axis, own in panels(figure, table, "value" if measure.name == "table" else measure.name):
        axis.fill_between(
            own["position"], own["least"], own["most"], color=GREY, alpha=0.6, linewidth=0, label="90% of the cohort"
        )
        axis.fill_between(
            own["position"], own["low"], own["high"], color=BLUE, alpha=0.35, linewidth=0, label="90% of the draws"
        )
        axis.plot(own["position"], own["middle"], color=BLUE, linewidth=1, label="their median")
        axis.plot(own["position"], own["before"], color=INK, linewidth=1.2, label="observed")
    return png(figure)
