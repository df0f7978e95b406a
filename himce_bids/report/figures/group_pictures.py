"""The pictures of the brain for one contrast, and its viewer."""

import numpy as np

from ...group.findings import Findings
from ...outputs.completed.maps import StoredMaps
from ...runtime.arrays import Array
from . import brain_pictures
from .layers import Backdrop, backdrop, group_layers, known_anatomy
from .viewer import viewer_data
from .views import views

TESTS = {"cluster": "By cluster mass", "tfce": "By TFCE", "voxel": "By the maximum"}
# The viewer lists so many clusters' peaks.
PEAKS = 20


def backdrop_of(sample: StoredMaps) -> Backdrop:
    has_data = sample.quality_map("coverage_statmap") > 0
    anatomy = known_anatomy(sample.space, sample.series[0].entities.get("space", ""), has_data)
    return backdrop(has_data, anatomy, sample.cohort_mean())


def contrast_pictures(
    sample: StoredMaps, found: Findings, recovered: Array, alpha: float, behind: Backdrop
) -> dict[str, bytes]:
    """Files by the ends of their names."""
    space, has_data = sample.space, sample.quality_map("coverage_statmap") > 0

    def spread_out(values: Array) -> Array:
        full = np.full(space.size, False if values.dtype == bool else np.nan)
        full[sample.locations] = values
        return full

    def drawn(masks: list[Array], rows: slice) -> bytes:
        weight = np.sum([mask / max(mask.sum(), 1) for mask in masks], axis=0)
        return brain_pictures.picture(views(space, has_data, weight, 6), layers[rows], behind)

    passes = {
        title: spread_out(found.maps[name] <= alpha)
        for kind, title in TESTS.items()
        if (name := f"stat-p_desc-{kind}fwe") in found.maps
    }
    corrected, recovered = list(passes.values()), spread_out(recovered)
    passes["By FDR"] = spread_out(found.maps["stat-z_desc-fdr"] != 0)
    layers = group_layers(spread_out(found.maps["stat-z"]), spread_out(found.maps["stat-fmi"]), passes, recovered)
    files = {".png": drawn([passes["By FDR"], recovered], slice(len(corrected), None))}
    if corrected:
        files["_fwe.png"] = drawn(corrected, slice(len(corrected)))
    places = [
        (f"Cluster {row['cluster']}: {row['size']:,} voxels", np.array([row[axis] for axis in "xyz"]))
        for row in (found.summary["familywise"] or found.summary)["clusters"][:PEAKS]
    ]
    viewer = viewer_data(space, has_data, {found.summary["name"]: layers}, behind, places)
    return files | ({"_viewer.json": viewer} if viewer else {})
