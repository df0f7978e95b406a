"""What is painted on the brain, and what stands behind it. The still pictures and the viewer share these."""

from dataclasses import dataclass, field

import matplotlib
import numpy as np
from matplotlib.colors import ListedColormap

from ...cohort.coverage import MEANINGS, Reason
from ...cohort.measure import Measure
from ...runtime.arrays import Array
from ...spaces.space import Space
from ...spaces.volume import Voxels
from .anatomy import Anatomy, anatomy_of

REASON_COLOURS = ("#ffffff", "#ffffff", "#2a6fb0", "#f2c46b", "#e08a1e", "#a8d5c5", "#c0272d", "#8d7fb5", "#7a5230")
# A layer's values are coded from 1 to this, and 0 is where it shows nothing.
CODES = 255
FLAT = 0.86
# The mean of so many subjects is enough for a background.
AVERAGED = 100


@dataclass(frozen=True)
class Backdrop:
    """The template's `anatomy`, or else a `grey` from 0 to 1 per location, NaN beside the brain."""

    description: str
    grey: Array
    anatomy: Anatomy | None = None


def known_anatomy(space: Space, name: str, has_data: Array) -> Anatomy | None:
    some = np.flatnonzero(has_data)[:: np.count_nonzero(has_data) // 2000 + 1]
    return anatomy_of(name, space.coordinates(some)) if isinstance(space, Voxels) else None


def mean_map(part: Measure) -> Array:
    totals, counts = np.zeros((2, part.space.size))
    for subject in list(part.measured)[:: len(part.measured) // AVERAGED + 1]:
        seen = part.seen(subject)
        totals[seen] += part.values(subject)[seen]
        counts += seen
    return (totals / np.maximum(counts, 1)).astype("f4")


def backdrop(has_data: Array, anatomy: Anatomy | None = None, mean: Array | None = None) -> Backdrop:
    flat = np.where(has_data, FLAT, np.nan)
    if anatomy:
        return Backdrop("The background is the MNI152 T1 template.", flat, anatomy)
    if mean is None:
        return Backdrop("", flat)
    low, high = np.quantile(mean[has_data], [0.02, 0.98])
    return Backdrop("The background is the cohort's mean map.", flat * np.interp(mean, [low, high], [0.45, 1.1]))


@dataclass(frozen=True)
class Layer:
    """`values` per location, painted where they are finite and `shown`, in `colours` from `low` to `high`.

    A layer that `fades` lets the backdrop through near the middle of its range. One with `names` holds codes.
    `outline` is drawn around a mask. The viewer opens at the location `focus`, and reads `hidden` in place of a
    value that is not shown.
    """

    title: str
    values: Array
    units: str
    colours: str | tuple[str, ...]
    low: float
    high: float
    shown: Array | None = None
    fades: bool = False
    names: dict[int, str] = field(default_factory=dict)
    outline: Array | None = None
    focus: int | None = None
    hidden: str = ""

    def codes(self, locations: Array) -> Array:
        values = self.values[locations].astype(np.float32)
        scaled = np.clip((values - self.low) / ((self.high - self.low) or 1), 0, 1) * (CODES - 1) + 1.5
        return np.where(np.isfinite(values) & (locations >= 0), scaled, 0).astype(np.uint8)

    @property
    def palette(self) -> Array:
        """RGBA bytes (CODES + 1, 4)."""
        colours = matplotlib.colormaps[self.colours] if isinstance(self.colours, str) else ListedColormap(self.colours)
        places = np.linspace(0, 1, CODES)
        rgba = colours(places)
        rgba[:, 3] = np.minimum(0.15 + 3.5 * abs(places - 0.5), 0.95) if self.fades else 0.92
        return np.r_[np.zeros((1, 4)), 255 * rgba].round().astype(np.uint8)


def coverage_layers(observed: Array, subjects: int, reasons: Array, focus: int | None) -> list[Layer]:
    share, partly = 100 * observed / subjects, (observed > 0) & (observed < subjects)
    names = {int(code): MEANINGS[Reason(code)] for code in np.unique(reasons) if code > Reason.COMPLETE}
    return [
        Layer("Subjects with data", share, "%", "plasma", 0, 100, partly, focus=focus),
        Layer(
            "What was done",
            reasons,
            "",
            REASON_COLOURS,
            -0.5,
            len(Reason) - 0.5,
            reasons > Reason.COMPLETE,
            names=names,
        ),
    ]


def example_layers(before: Array, locations: Array, draws: Array, units: str, focus: int | None) -> list[Layer]:
    """A subject's map before imputation, in the first imputation, and the SD of its draws."""
    after, spread, gaps = before.copy(), np.full(len(before), np.nan), np.zeros(len(before), bool)
    after[locations], gaps[locations] = draws[0], True
    spread[locations] = draws.std(0, ddof=min(len(draws) - 1, 1))
    low, high = np.nanquantile(after, [0.01, 0.99])
    size, signed = max(-low, high), low < -0.1 * high
    scale = ("RdBu_r", -size, size) if signed else ("viridis", low, high)
    return [
        Layer("Before", after, units, *scale, ~gaps, outline=gaps, focus=focus, hidden="a gap"),
        Layer("Imputation 1", after, units, *scale, focus=focus),
        Layer("SD of the draws", spread, units, "magma", 0, np.nanquantile(spread, 0.99) or 1, focus=focus),
    ]


def group_layers(z: Array, fmi: Array, passes: dict[str, Array], recovered: Array) -> list[Layer]:
    """z where each test passes, z everywhere, and the fraction of missing information."""
    height = np.nan_to_num(abs(z))
    scale = "RdBu_r", -max(height.max(), 3), max(height.max(), 3)
    imputed = np.nan_to_num(fmi) > 0
    return [
        *(
            Layer(
                title,
                z,
                "z",
                *scale,
                passed,
                outline=recovered,
                focus=int(np.argmax(height * (passed + 1e-3))),
                hidden="does not pass",
            )
            for title, passed in passes.items()
        ),
        Layer("Pooled, no threshold", z, "z", *scale, fades=True),
        Layer("Missing information", fmi, "fraction", "magma_r", 0, 0.6, imputed),
    ]
