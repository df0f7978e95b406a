"""The permutation tests of a group analysis."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..inference.clusters import Neighbourhood
from ..inference.models.linear import LinearNull
from ..inference.models.mixed import MixedNull
from ..inference.permutation import Maxima, forming_threshold, null_maxima
from ..inference.shuffles import Shuffles
from ..runtime.arrays import Array
from ..runtime.events import Progress
from ..runtime.options import Resources
from ..runtime.parallel import cpu_count
from ..runtime.spill import Columns
from .analysis import GroupAnalysis


@dataclass(frozen=True)
class Permuted:
    """One contrast's null maxima over the locations, whose narrower mask is the intersection, and over the ROIs."""

    shuffles: Shuffles
    neighbourhood: Neighbourhood
    maxima: Maxima
    rois: Maxima
    variance_ratio: float


def permute(analysis: GroupAnalysis, scratch: Path, resources: Resources, progress: Progress) -> list[Permuted | None]:
    """For each contrast; None where it has no shuffles."""
    sample, subjects, threads = analysis.sample, list(analysis.matrix.index), cpu_count(resources)
    if not any(analysis.shuffles):
        return [None] * len(analysis.contrasts)
    size, design, roi_means = len(sample.locations), analysis.matrix.to_numpy(), []

    def rows() -> Iterator[Array]:
        for row in sample.mean_rows(subjects, threads):
            roi_means.append(sample.roi_means(row))
            yield row

    means_of = len(subjects), np.arange(size)
    means = Columns(rows(), *means_of, np.float32, 2 * resources.share, scratch / "means")
    if variances := sample.variances if analysis.options.mixed_effects else None:
        spreads = Columns(
            variances.mean_rows(subjects, threads), *means_of, float, resources.share, scratch / "spreads"
        )
    rois, results = np.array(roi_means), list[Permuted | None]()
    for contrast, shuffles in zip(analysis.contrasts, analysis.shuffles, strict=True):
        if shuffles is None:
            results.append(None)
            continue
        two_sided, model = len(contrast.matrix) == 1, (size, design, contrast.matrix)
        null = MixedNull(means, spreads, *model) if variances else LinearNull(means, *model)
        threshold = forming_threshold(analysis.options.cluster_p, two_sided)
        near = Neighbourhood(sample.adjacency, threshold, two_sided, sample.extent_power)
        with progress(f"Permuting {contrast.name}", shuffles.count) as advance:
            maxima = null_maxima(null, shuffles, two_sided, near, ~sample.recovered, threads, advance)
        roi_null = LinearNull(lambda at: rois[:, at], rois.shape[1], design, contrast.matrix)
        by_roi = null_maxima(roi_null, shuffles, two_sided, None)
        results.append(
            Permuted(shuffles, near, maxima, by_roi, null.variance_ratio if isinstance(null, LinearNull) else 1)
        )
    return results
