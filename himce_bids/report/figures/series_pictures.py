"""The pictures of one series' coverage and most affected subjects, and its viewer."""

import numpy as np

from ...cohort.coverage import Reason
from ...cohort.measure import ArrayMeasure, Measure
from ...imputation.impute import Imputed
from ...runtime.arrays import Array
from ...spaces.parcels import Connectome
from ...spaces.space import BrainSpace, Space
from ...spaces.table import TableSpace
from . import brain_pictures, connectomes, profiles
from .layers import Backdrop, Layer, coverage_layers, example_layers
from .viewer import viewer_data
from .views import views

EXAMPLES = 3


def _middle(space: Space, locations: Array) -> int | None:
    """The location in the thick of some others: the one with the most of them within 15 mm."""
    if not isinstance(space, BrainSpace) or not len(locations):
        return None
    few = locations[:: len(locations) // 500 + 1]
    points = space.coordinates(few)
    return int(few[(np.linalg.norm(points[:, None] - points, axis=2) < 15).sum(1).argmax()])


def has_profiles(space: Space) -> bool:
    return isinstance(space, TableSpace) and space.position is not None and space.position.shape[1] == 1


def series_pictures(
    imputed: Imputed, part: Measure, behind: Backdrop
) -> tuple[dict[str, bytes], list[str], bytes | None]:
    """The pictures by name, the subjects that they show, and the viewer."""
    space, has_data, n = part.space, part.observed > 0, len(part.subjects)
    lacking = np.where(part.reasons == Reason.IMPUTED, n - part.observed, 0)
    worst = np.flatnonzero(lacking >= max(lacking.max() / 2, 1))
    cohort, examples = coverage_layers(part.observed, n, part.reasons, _middle(space, worst)), {}

    def picture(layers: list[Layer], weight: Array, count: int) -> bytes:
        if isinstance(space, Connectome):
            return connectomes.matrices(space, layers)
        return brain_pictures.picture(views(space, has_data, weight, count), layers, behind)

    along = part if isinstance(part, ArrayMeasure) and has_profiles(space) else None
    pictures = {
        "coverage": profiles.observed_share(along, imputed.cohort.settings.min_coverage)
        if along
        else picture(cohort, lacking, 6)
    }
    gaps = np.array([len(hole) for hole in imputed.completion.plan.wanted])
    gaps *= np.isin(imputed.cohort.subjects, part.subjects) & ~imputed.cohort.measure.absent
    for i, drawn in imputed.completion.by_subject([i for i in np.argsort(-gaps, kind="stable")[:EXAMPLES] if gaps[i]]):
        subject, locations, draws = imputed.cohort.subjects[i], part.locations[drawn[0]], drawn[1]
        if len(locations):
            before = np.where(part.seen(subject), part.values(subject), np.nan)
            layers = example_layers(before, locations, draws, part.units, _middle(space, locations))
            examples[imputed.cohort.prefix + part.label(subject)] = layers
            pictures[f"example{len(examples)}"] = (
                profiles.example(along, before, locations, draws)
                if along
                else picture(layers, np.bincount(locations, minlength=space.size), 5)
            )
    return pictures, list(examples), viewer_data(space, has_data, {"The cohort": cohort} | examples, behind)
