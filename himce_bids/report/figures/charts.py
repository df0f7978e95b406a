"""The report's charts, as PNG bytes."""

import io
from collections.abc import Callable, Iterable
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib import font_manager
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from PIL import Image

from ...qc.rims import KIND_WORDS

BLUE, ORANGE, INK, GREY = "#2a6fb0", "#e08a1e", "#222222", "#c9ccd1"
WIDTH, DOTS_PER_INCH = 10.5, 100
# Users' names are text, never mathematics.
STYLE: Any = {
    "text.parse_math": False,
    "axes.formatter.use_mathtext": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 9,
}


def style() -> Any:
    return matplotlib.rc_context(STYLE)


def legible(names: Iterable[str], numbers: Iterable[int], kind: str) -> list[str]:
    """Short labels. A name in a script that the font lacks gives way to its number, which the tables explain."""
    letters = font_manager.get_font(font_manager.findfont(font_manager.FontProperties())).get_charmap()
    return [
        name[:36] if all(ord(letter) in letters for letter in name) else f"{kind} {number}"
        for name, number in zip(names, numbers, strict=True)
    ]


class Picture(bytes):
    """A PNG file's content, and the figure to draw for print."""

    for_print: Callable[[], Figure]

    def pdf(self) -> bytes:
        with matplotlib.rc_context({"pdf.fonttype": 42}):  # journals ask for TrueType
            self.for_print().savefig(
                content := io.BytesIO(), format="pdf", dpi=3 * DOTS_PER_INCH, metadata={"CreationDate": None}
            )
        return content.getvalue()


def png(figure: Figure, for_print: Callable[[], Figure] | None = None) -> bytes:
    """A palette image, which is a third of the size."""
    figure.set_dpi(DOTS_PER_INCH)
    canvas, small = FigureCanvasAgg(figure), io.BytesIO()
    canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())[..., :3])
    # The best palette is slow to find, so it is found on every third pixel. Matching to it tints the white page.
    sample = image.resize((image.width // 3, image.height // 3), Image.Resampling.NEAREST)
    indexed = image.quantize(palette=sample.quantize(256, Image.Quantize.MAXCOVERAGE), dither=Image.Dither.NONE)
    colours = np.array(indexed.getpalette(), np.uint8).reshape(-1, 3)
    colours[np.asarray(indexed)[0, -1]] = 255
    indexed.putpalette(colours.tobytes())
    indexed.save(small, "png")
    picture = Picture(small.getvalue())
    picture.for_print = for_print or (lambda: figure)
    return picture


def missingness(tables: dict[str, pd.DataFrame], most: int = 60) -> bytes:
    """Each subject's missing share, and the same for the most affected ROIs."""
    subjects = tables["subjects"].sort_values("missing_share", ascending=False, kind="stable")
    rois = tables["rois"][tables["rois"]["missing_share"] > 0].nlargest(most, "missing_share")
    tall = len(tables["rois"]) > 1
    figure = Figure((WIDTH, 2.4 + tall * (0.6 + 0.115 * len(rois))), layout="constrained")
    axes = figure.subplots(
        1 + tall, 1, sharex=True, squeeze=False, height_ratios=[1.4, 0.4 + 0.115 * len(rois)][: 1 + tall]
    )[:, 0]
    edges = np.arange(len(subjects) + 1) - 0.5
    axes[0].stairs(subjects["missing_share"], edges, fill=True, color=BLUE)
    flagged = (subjects["flag"] != "").to_numpy()
    if flagged.any():
        axes[0].plot(np.flatnonzero(flagged), subjects["missing_share"][flagged], "v", color=ORANGE, label="flagged")
        axes[0].legend(frameon=False)
    axes[0].set_ylabel("share of the map missing")
    axes[0].yaxis.set_major_formatter(PercentFormatter(1))
    if tall:
        rows = tables["missingness"][tables["missingness"]["index"].isin(rois["index"])]
        grid = rows.pivot(index="index", columns="subject", values="missing_share")
        image = axes[1].imshow(
            grid.reindex(index=rois["index"], columns=subjects["subject"]).fillna(0),
            cmap="Blues",
            aspect="auto",
            vmin=0,
            vmax=1,
            interpolation="nearest",
        )
        axes[1].set_yticks(range(len(rois)), legible(rois["roi"], rois["index"], "ROI"), fontsize=6.5)
        figure.colorbar(image, ax=axes[1], label="share of the ROI missing", format=PercentFormatter(1), pad=0.01)
    if len(subjects) <= 60:
        names = legible(subjects["subject"].str[:20], subjects.index + 1, "row")
        axes[-1].set_xticks(range(len(subjects)), names, rotation=90, fontsize=7)
    axes[-1].set_xlabel("subjects, most gaps first")
    return png(figure)


def overlay(axis: Any, table: pd.DataFrame) -> None:
    axis.fill_between(table["value"], table["truth"], color=GREY, label="held-out values")
    axis.plot(table["value"], table["draws"], color=BLUE, label="pooled draws")
    axis.plot(table["value"], table["means"], color=ORANGE, linestyle="--", label="posterior means")
    axis.set_ylim(0)


def pit_bars(axis: Any, table: pd.DataFrame, column: str) -> None:
    axis.bar(table["pit"], table[column], 0.09, color=BLUE)
    axis.axhline(1, color=INK, linewidth=1)
    axis.set(xlabel="rank of the truth (PIT)", xlim=(0, 1), ylim=(0, max(2, 1.1 * table[column].max())))


def validation(tables: dict[str, pd.DataFrame], by_nodes: bool) -> bytes:
    titles = {
        "all": "All held-out values",
        "deep": "Deep in a gap",
        "roi_means": "Node strengths" if by_nodes else "Means over an ROI's gaps",
    }
    shown = [name for name in titles if name in tables["pit"]]
    figure = Figure((WIDTH, 2.7), layout="constrained")
    first, *rest = figure.subplots(1, 1 + len(shown), width_ratios=[1.9] + [1] * len(shown))
    overlay(first, tables["distributions"])
    first.set(xlabel="SDs from the location's mean", ylabel="density")
    first.legend(frameon=False, fontsize=8, loc="upper right", handlelength=1.4)
    for axis, name in zip(rest, shown, strict=True):
        pit_bars(axis, tables["pit"], name)
        axis.set_title(titles[name])
    return png(figure)


def rim_profile(table: pd.DataFrame, unit: str, most: int = 100) -> bytes:
    """Each subject's signal and noise by distance from its gaps, with the median of each kind of rim."""
    figure = Figure((WIDTH, 2.9), layout="constrained")
    colours = {"sound": "#7d828a", "diluted": BLUE, "noisy": ORANGE}
    titles = {
        "signal": "Amplitude, relative to unaffected tissue",
        "noise": "Residual noise, relative to unaffected tissue",
    }
    for axis, (measure, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        axis.axhline(1, color=INK, linewidth=0.8)
        for kind, rows in table.groupby("kind"):
            lines, colour = rows.pivot(index="depth", columns="subject", values=measure), colours.get(kind, INK)
            axis.plot(lines.iloc[:, :most], color=colour, alpha=0.25, linewidth=0.7)
            axis.plot(lines.median(axis=1), "o-", color=colour, label=f"{KIND_WORDS[kind]} ({lines.shape[1]})")
        distance = "voxels" if unit == "voxel" else "edges of the mesh"
        axis.set(title=title, xlabel=f"distance from the subject's gaps, in {distance}")
        axis.set_ylim(0, max(1.6, 1.15 * table[measure].quantile(0.99)))
        axis.xaxis.set_major_locator(MaxNLocator(integer=True))
    axis.legend(frameon=False, title="subjects")
    return png(figure)


def traces(table: pd.DataFrame, threshold: float) -> bytes:
    figure = Figure((WIDTH, 2.2), layout="constrained")
    axis = figure.subplots()
    x: list[float] = []
    y: list[float] = []
    for _, rows in table.groupby("block"):
        x += [0, *rows["sweep"], np.nan]
        y += [0, *np.log10(np.maximum(rows["start_left"], 1e-6)), np.nan]
    axis.plot(x, y, color=BLUE, alpha=0.5, linewidth=0.5)
    axis.axhline(np.log10(threshold), color=ORANGE, label="a chain stops below this line")
    axis.set_yticks([0, -2, -4, -6], ["100%", "1%", "0.01%", "0.0001%"])
    axis.set(xlabel="Gibbs iteration", ylabel="coupling distance")
    axis.xaxis.set_major_locator(MaxNLocator(integer=True))
    axis.legend(frameon=False)
    return png(figure)


def design_matrix(matrix: pd.DataFrame) -> bytes:
    figure = Figure((WIDTH, min(0.9 + 0.25 * matrix.shape[1], 8)), layout="constrained")
    axis = figure.subplots()
    span = (matrix.max() - matrix.min()).replace(0, np.nan)
    axis.imshow(
        ((matrix - matrix.min()) / span).fillna(1).T,
        cmap="Blues",
        aspect="auto",
        vmin=0,
        vmax=1,
        interpolation="nearest",
    )
    axis.set_yticks(range(matrix.shape[1]), legible(matrix, range(1, matrix.shape[1] + 1), "column"))
    axis.xaxis.set_major_locator(MaxNLocator(integer=True))
    axis.set_xlabel("subjects or visits (each term shaded from its least to its greatest value)")
    return png(figure)
