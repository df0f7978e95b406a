"""Pictures of connectomes: matrices ordered by network, missing parcels, and edges on the brain."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ...runtime.arrays import Array
from ...spaces.parcels import Connectome
from .charts import BLUE, INK, WIDTH, legible, png
from .layers import Layer

# More edges than this hide the brain, and more names than this cannot be read.
MOST_EDGES, MOST_NAMES = 300, 60


def matrices(space: Connectome, layers: Sequence[Layer]) -> bytes:
    """Side by side. What a layer does not show is grey if it is a gap, and white otherwise."""
    networks, number = space.nodes.by_network
    order, ends = np.argsort(number, kind="stable"), np.bincount(number).cumsum() - 0.5
    index = space.square(np.arange(space.size), -1)[np.ix_(order, order)]
    figure = Figure((WIDTH, min(WIDTH / len(layers) - 1.1, 4) + 0.9 + 0.4 * bool(networks)), layout="compressed")
    for at, (axis, layer) in enumerate(zip(figure.subplots(1, len(layers), squeeze=False)[0], layers, strict=True)):
        hidden = np.False_ if layer.shown is None else ~layer.shown[index]
        pixels = layer.palette[layer.codes(index) * ~hidden]
        pixels[hidden & (layer.hidden == "a gap")] = 90, 90, 90, 255
        axis.imshow(pixels, interpolation="nearest" if len(index) < 300 else "antialiased")
        axis.set(title=layer.title, xlabel="" if networks else "node")
        axis.spines[:].set_visible(True)
        if networks:
            middles, names = ends - np.bincount(number) / 2, legible(networks, range(1, len(networks) + 1), "network")
            axis.set_xticks(middles, names, rotation=90, fontsize=7)
            axis.set_yticks(*([], []) if at else (middles, names), fontsize=7)
            for lines in (axis.hlines, axis.vlines):
                lines(ends[:-1], -0.5, ends[-1], INK, linewidth=0.4)
        if layer.names:
            patches = [Patch(color=layer.colours[code], label=name) for code, name in layer.names.items()]
            axis.legend(handles=patches, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8)
        else:
            scale = ScalarMappable(Normalize(layer.low, layer.high), ListedColormap(layer.palette[1:, :3] / 255))
            figure.colorbar(scale, ax=axis, label=layer.units, shrink=0.6, pad=0.02)
    return png(figure)


def missing_parcels(table: pd.DataFrame) -> bytes:
    """From a row for each subject and parcel that it lacks."""
    grid = pd.crosstab(table["parcel"], table["subject"])
    grid = grid.loc[
        grid.sum(axis=1).nlargest(MOST_NAMES).index, grid.sum().sort_values(ascending=False, kind="stable").index
    ]
    figure = Figure((WIDTH, 1.4 + 0.115 * len(grid)), layout="constrained")
    axis = figure.subplots()
    axis.imshow(grid, cmap=ListedColormap(["white", BLUE]), vmin=0, vmax=1, aspect="auto", interpolation="nearest")
    axis.set_yticks(range(len(grid)), legible(grid.index, range(1, len(grid) + 1), "row"), fontsize=6.5)
    if grid.shape[1] <= MOST_NAMES:
        axis.set_xticks(
            range(grid.shape[1]), legible(grid, range(1, grid.shape[1] + 1), "column"), rotation=90, fontsize=7
        )
    axis.set_xlabel("subjects who lack a parcel, most gaps first")
    return png(figure)


def on_the_brain(space: Connectome, z: Array, passed: Array) -> bytes:
    from nilearn import plotting

    strongest = np.argsort(-np.nan_to_num(abs(z)) * passed)[: min(MOST_EDGES, passed.sum())]
    matrix = space.square(np.where(np.isin(np.arange(space.size), strongest), z, 0), 0)
    figure, top = Figure((WIDTH, 3.3)), max(abs(matrix).max(), 3)
    plotting.plot_connectome(
        matrix,
        np.array(space.nodes.coordinates),
        node_color=INK,
        node_size=3 * np.sqrt(np.count_nonzero(matrix, axis=0)),
        edge_cmap="RdBu_r",
        edge_vmin=-top,
        edge_vmax=top,
        edge_threshold=1e-9,
        edge_kwargs={"linewidth": 0.8},
        display_mode="lzr",
        colorbar=True,
        figure=figure,
        axes=figure.add_axes((0.01, 0.02, 0.96, 0.96)),
    )
    return png(figure)
