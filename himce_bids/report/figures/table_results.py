"""A table of results as a chart: curves along profiles, or bars for plain columns."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import special

from .charts import BLUE, GREY, INK, ORANGE, WIDTH, legible, png
from .profiles import MOST_PROFILES, panels

MOST_BARS = 60


def _passes(table: pd.DataFrame, alpha: float) -> dict[str, tuple[pd.Series, str]]:
    """Where each kind of test passes, and its colour. The stricter comes last, to be drawn on top."""
    found = {"passes FDR": (table["p_fdr"] <= alpha, BLUE)}
    for name, title in (("p_fwe", "passes familywise"), ("p_cluster", "cluster passes familywise")):
        if name in table and (name == "p_cluster" or "p_cluster" not in table):
            found[title] = table[name] <= alpha, ORANGE
    return found


def _bars(table: pd.DataFrame, alpha: float) -> Figure:
    """z, since the columns' units may differ."""
    shown = table.loc[table.index.isin(table["p"].nsmallest(MOST_BARS).index)]
    figure = Figure((WIDTH, 1.2 + 0.15 * len(shown)), layout="constrained")
    axis, places = figure.subplots(), np.arange(len(shown))
    axis.barh(places, shown["z"], color=GREY)
    for title, (passed, colour) in _passes(shown, alpha).items():
        axis.barh(places, shown["z"].where(passed, 0), color=colour, label=title)
    labels = shown[["location"]] if "location" in shown else shown.filter(regex="^(block|position)")
    names = [" ".join(map(str, row)) for row in labels.to_numpy()]
    axis.set_yticks(places, legible(names, shown.index + 1, "row"), fontsize=7.5)
    axis.axvline(0, color=INK, linewidth=0.8)
    axis.set(xlabel="pooled z", ylim=(len(shown), -1))
    figure.legend(frameon=False, loc="outside upper right", ncols=2)
    return figure


def _profiles(table: pd.DataFrame, alpha: float) -> Figure:
    first = table.groupby("block", sort=False)["p"].min().nsmallest(MOST_PROFILES).index
    figure = Figure(layout="constrained")
    for axis, own in panels(figure, table[table["block"].isin(first)], "effect" if "effect" in table else "pooled z"):
        x, y = own["position"].astype(float), own["effect" if "effect" in own else "z"].astype(float)
        if "effect" in own:
            margin = special.stdtrit(own["dof"].astype(float), 0.975) * own["se"].astype(float)
            axis.fill_between(x, y - margin, y + margin, color=GREY, linewidth=0, label="95% interval")
        axis.plot(x, y, color=INK, linewidth=1)
        for size, (label, (passed, colour)) in zip((4, 2.2), _passes(own, alpha).items(), strict=False):
            axis.plot(x, y.where(passed), "o", color=colour, markersize=size, label=label)
        axis.axhline(0, color=INK, linewidth=0.5)
    return figure


def results_chart(table: pd.DataFrame, alpha: float) -> bytes:
    numbers = table.astype(dict.fromkeys(table.filter(regex="^(z|p|p_.*)$"), float))
    along = "position" in table and "position_2" not in table and numbers["p"].notna().any()
    return png((_profiles if along else _bars)(numbers, alpha))
