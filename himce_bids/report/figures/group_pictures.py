"""The pictures of the brain for one contrast, and its viewer."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ...group.findings import Findings
from ...outputs.completed.maps import StoredMaps
from ...runtime.arrays import Array
from ...spaces.parcels import Connectome
from . import brain_pictures, connectomes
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


def connectome_pictures(space: Connectome, results: pd.DataFrame, alpha: float) -> dict[str, bytes]:
    """The brain shows the edges of the first test that finds any."""
    z, tests = (
        results["z"].to_numpy(float),
        {"p_nbs": "By the network-based statistic", "p_fwe": "By the maximum", "p_fdr": "By FDR"},
    )
    passes = {title: (results[name] <= alpha).to_numpy() for name, title in tests.items() if name in results}
    *passing, everywhere, missing = group_layers(z, results["fmi"].to_numpy(float), passes, np.zeros(space.size, bool))
    files = {".png": connectomes.matrices(space, [replace(everywhere, fades=False), passing[-1], missing])}
    if passing[:-1]:
        files["_fwe.png"] = connectomes.matrices(space, passing[:-1])
    if space.nodes.coordinates and (found := next((own for own in passes.values() if own.any()), None)) is not None:
        files["_brain.png"] = connectomes.on_the_brain(space, z, found)
    return files
