"""Rows of slices or surfaces, one row per layer, as PNG bytes.

A row is composed as one array of pixels: an axis for every slice would take most of a small run's time.
"""

from collections.abc import Sequence

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from scipy import ndimage

from ...runtime.arrays import Array
from .charts import DOTS_PER_INCH, WIDTH, png
from .layers import Backdrop, Layer
from .views import View

# In pixels: the tallest view, the room between views, above the first row, and for the colour bars or the legend.
TALLEST, BETWEEN, HEADER, BARS, LEGEND = 190, 14, 38, 110, 190
OUTLINE = (0, 150, 60)


def _resampled(view: View, height: int, width: int, behind: Backdrop) -> tuple[Array, Array]:
    """The location and the grey at each pixel."""
    rows, columns = (
        (np.arange(size) + 0.5) * have / size for size, have in zip((height, width), view.index.shape, strict=True)
    )
    nearest = np.ix_(rows.astype(int), columns.astype(int))
    index = view.index[nearest]
    if view.shade is not None:
        return index, view.shade[nearest]
    if behind.anatomy and view.to_mm is not None:
        down, across, corner = view.to_mm.T
        return index, behind.anatomy.at((rows[:, None, None] - 0.5) * down + (columns[:, None] - 0.5) * across + corner)
    return index, np.where(index >= 0, behind.grey[index], np.nan)


def _painted(layer: Layer, index: Array, grey: Array, lit: bool, zoom: int) -> Array:
    rgba = layer.palette[layer.codes(index) * (True if layer.shown is None else layer.shown[index])] / np.float32(255)
    grey = np.nan_to_num(np.minimum(grey, 0.95), nan=1)[..., None]
    colour = rgba[..., :3] * (0.35 + 0.68 * grey if lit else 1)
    pixels = (255 * np.minimum(rgba[..., 3:] * colour + (1 - rgba[..., 3:]) * grey, 1)).astype(np.uint8)
    if layer.outline is not None:
        inside = layer.outline[index] & (index >= 0)
        pixels[inside & ~ndimage.binary_erosion(inside, iterations=zoom)] = OUTLINE
    return pixels


def _figure(views: Sequence[View], layers: Sequence[Layer], behind: Backdrop, zoom: int) -> Figure:
    width = int(WIDTH * DOTS_PER_INCH)
    room = width - (LEGEND if any(layer.names for layer in layers) else BARS) - BETWEEN * len(views)
    sizes = np.array(
        [np.multiply(view.index.shape, (view.aspect, 1)) if view.aspect else (120, room) for view in views]
    )
    sizes = np.maximum(sizes * min(room / sizes[:, 1].sum(), TALLEST / sizes[:, 0].max()), 1).astype(int)
    lefts, pitch = np.r_[0, np.cumsum(sizes[:, 1] + BETWEEN)] + 4, max(sizes[:, 0].max(), 120) + 12
    index, grey = (
        np.full((zoom * pitch, zoom * lefts[-1]), -1),
        np.full((zoom * pitch, zoom * lefts[-1]), np.nan, np.float32),
    )
    height = HEADER + pitch * len(layers)
    figure = Figure((WIDTH, height / DOTS_PER_INCH), DOTS_PER_INCH)
    for view, left, (tall, wide) in zip(views, lefts, sizes, strict=False):
        frame = (
            slice(zoom * ((pitch - tall) // 2), zoom * ((pitch + tall) // 2)),
            slice(zoom * left, zoom * (left + wide)),
        )
        index[frame], grey[frame] = _resampled(view, zoom * tall, zoom * wide, behind)
        figure.text((left + wide / 2) / width, 1 - 15 / height, view.title, ha="center")
        for text, x, side in zip(view.ends, (left + 0.1 * wide, left + 0.9 * wide), ("left", "right"), strict=True):
            figure.text(x / width, 1 - (HEADER - 4) / height, text, ha=side, weight="bold")
    lit = any(view.shade is not None for view in views)
    pixels = np.vstack([_painted(layer, index, grey, lit, zoom) for layer in layers])
    if zoom == 1:
        figure.figimage(pixels, origin="upper", zorder=-1)
    else:
        frame_axis = figure.add_axes((0, 0, lefts[-1] / width, 1 - HEADER / height), zorder=-1)
        frame_axis.imshow(pixels, aspect="auto", interpolation="none")
        frame_axis.set_axis_off()
    for row, layer in enumerate(reversed(layers)):
        x, y, palette = lefts[-1] / width, (row + 0.5) * pitch / height, layer.palette[1:, :3] / 255
        if layer.names:
            patches = [Patch(color=layer.colours[code], label=name) for code, name in layer.names.items()]
            figure.legend(handles=patches, loc="center left", bbox_to_anchor=(x - 0.012, y), frameon=False, fontsize=8)
        elif isinstance(layer.colours, str):
            bar = figure.add_axes((x, y - 0.4 * pitch / height, 9 / width, 0.8 * pitch / height))
            scale = ScalarMappable(Normalize(layer.low, layer.high), ListedColormap(palette))
            figure.colorbar(scale, bar, label=f"{layer.title}\n({layer.units})").ax.locator_params(nbins=4)
    return figure


def picture(views: Sequence[View], layers: Sequence[Layer], behind: Backdrop) -> bytes:
    return png(_figure(views, layers, behind, 1), lambda: _figure(views, layers, behind, 3))
