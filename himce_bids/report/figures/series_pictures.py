"""The pictures of the brain for one series, and its viewer."""

import numpy as np

from ...cohort.coverage import Reason
from ...qc.summary import Example, SeriesEvidence
from ...runtime.arrays import Array
from . import brain_pictures
from .layers import coverage_layers, example_layers
from .viewer import viewer_data


def _middle(series: SeriesEvidence, locations: Array) -> int | None:
    """The location in the thick of some others: the one with the most of them within 15 mm."""
    if series.space is None or not len(locations):
        return None
    some = locations[:: len(locations) // 500 + 1]
    points = series.space.coordinates(some)
    return int(some[(np.linalg.norm(points[:, None] - points, axis=2) < 15).sum(1).argmax()])


def series_pictures(series: SeriesEvidence, examples: list[Example]) -> tuple[dict[str, bytes], bytes | None]:
    has_data, n = series.observed > 0, len(series.subjects)
    lacking = np.where(series.reasons == Reason.IMPUTED, n - series.observed, 0)
    worst = np.flatnonzero(lacking >= max(lacking.max() / 2, 1))
    layers = {"The cohort": coverage_layers(series.observed, n, series.reasons, _middle(series, worst))}
    views = series.views(has_data, lacking, 6)
    pictures = {"coverage": brain_pictures.picture(views, layers["The cohort"], series.backdrop)}
    for number, example in enumerate(examples, 1):
        focus = _middle(series, example.locations)
        found = example_layers(example.before, example.locations, example.draws, series.value_units, focus)
        views = series.views(has_data, np.bincount(example.locations, minlength=len(has_data)), 5)
        layers[example.subject], pictures[f"example{number}"] = (
            found,
            brain_pictures.picture(views, found, series.backdrop),
        )
    return pictures, viewer_data(series.space, has_data, layers, series.backdrop) if series.space else None
