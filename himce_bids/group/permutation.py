"""The permutation tests of a group analysis."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..inference.clusters import Neighbourhood
from ..inference.models.linear import LinearNull
from ..inference.permutation import Maxima, forming_threshold, null_maxima
from ..inference.shuffles import Shuffles
from ..runtime.options import Invocation
from ..runtime.parallel import cpu_count
from ..runtime.spill import Columns, Spill
from .analysis import GroupAnalysis
from .fit import GroupFit


@dataclass(frozen=True)
class Permuted:
    """One contrast's null maxima over the locations, whose narrower mask is the intersection, and over the ROIs."""

    shuffles: Shuffles
    neighbourhood: Neighbourhood | None
    maxima: Maxima
    rois: Maxima
    variance_ratio: float


def permute(analysis: GroupAnalysis, fitted: GroupFit, scratch: Path | None, call: Invocation) -> list[Permuted | None]:
    """For each contrast; None where it has no shuffles."""
    sample, subjects, threads = analysis.sample, list(analysis.matrix.index), cpu_count(call.resources)
    if not any(analysis.shuffles):
        return [None] * len(analysis.contrasts)
    spill, roi_means = Spill(2 * call.resources.share, scratch), []
    means = Columns(len(subjects), np.arange(len(sample.locations)), sample.precision, spill)
    for row in sample.mean_rows(subjects, threads):
        means.append(row)
        roi_means.append(sample.roi_means(row))
    rois = np.array(roi_means)

    def permuted(at: int, shuffles: Shuffles) -> Permuted:
        contrast, null, near = analysis.contrasts[at], fitted.model.null_maps(means, at), None
        tail = analysis.tails[at]
        if sample.adjacency is not None:
            threshold = forming_threshold(analysis.options.cluster_p, tail)
            near = Neighbourhood(sample.adjacency, threshold, tail, sample.space.extent_power)
        with call.progress(f"Permuting {contrast.name}", shuffles.count) as advance:
            maxima = null_maxima(null, shuffles, tail, near, ~sample.recovered, threads, advance)
        by_roi = null_maxima(fitted.roi_model.null_maps(lambda where: rois[:, where], at), shuffles, tail, None)
        return Permuted(shuffles, near, maxima, by_roi, null.variance_ratio if isinstance(null, LinearNull) else 1)

    return [permuted(at, shuffles) if shuffles else None for at, shuffles in enumerate(analysis.shuffles)]
