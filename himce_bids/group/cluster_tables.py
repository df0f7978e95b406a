"""Tables of a contrast's clusters: those that pass FDR, and those that the permutation test judges."""

import numpy as np
import pandas as pd
from scipy import sparse

from ..cohort.completed import Completed
from ..inference.clusters import label_clusters
from ..inference.permutation import familywise_p
from ..runtime.arrays import Array
from .permutation import Permuted

# An ROI is named if it holds this share of a cluster.
NAMED_SHARE = 0.05
# As in SPM: so many local peaks per cluster, at least so many mm apart.
PEAKS, APART = 3, 8


def _describe(sample: Completed, z: Array, members: Array, labels: Array, shares: dict[str, Array]) -> pd.DataFrame:
    """A row for each label, in their order. `peak` is the peak's place among the sample's locations."""
    groups = pd.DataFrame({"height": abs(z), **shares}).iloc[members].groupby(labels)
    peaks = groups["height"].idxmax().to_numpy(int)
    table = pd.DataFrame({"peak": peaks, "size": groups.size().to_numpy(), "peak_z": z[peaks]})
    table = table.assign(**sample.space.describe(sample.locations[peaks]), roi=sample.roi_names(sample.labels[peaks]))
    if "position" in table:
        along = pd.Series(sample.space.describe(sample.locations[members])["position"]).groupby(labels)
        table = table.assign(start=along.min().to_numpy(), end=along.max().to_numpy())
    table = table.join(groups[list(shares)].mean().reset_index(drop=True))
    if any(name.startswith("kept_at_shift") for name in shares):
        table["survives"] = (table.filter(like="kept_at_shift") >= 0.5).all(axis=1)
    return table


def _numbered(table: pd.DataFrame, by: str) -> pd.DataFrame:
    table = table.drop(columns="peak").sort_values(by, ascending=False, kind="stable")
    table.insert(0, "cluster", np.arange(1, len(table) + 1))
    return table


def fdr_clusters(sample: Completed, z: Array, passed: Array, shares: dict[str, Array]) -> pd.DataFrame:
    members, labels = label_clusters(np.where(z > 0, 1, -1) * passed, sample.adjacency)
    return _numbered(_describe(sample, z, members, labels, shares), "size")


def _atlas_names(sample: Completed, members: Array, labels: Array) -> list[str]:
    def names(regions: pd.Series) -> str:
        shares = regions.value_counts(normalize=True)
        shares = shares[shares >= min(NAMED_SHARE, shares.iloc[0])]
        return "; ".join(
            f"{name} ({share:.0%})" for name, share in zip(sample.roi_names(shares.index), shares, strict=True)
        )

    return [names(regions) for _, regions in pd.Series(sample.labels[members]).groupby(labels)]


def _significant(z: Array, permuted: Permuted, alpha: float, inside: Array | None = None) -> Array:
    """Where clusters pass, in the whole analysis or in the intersection mask with that mask's own null distribution."""
    assert permuted.neighbourhood is not None
    clusters = permuted.neighbourhood.clusters(np.nan_to_num(z), True if inside is None else inside)
    p = familywise_p(clusters.masses, permuted.maxima.cluster if inside is None else permuted.maxima.narrower)
    return clusters.spread(p, len(z), 1) <= alpha


def familywise_clusters(
    sample: Completed,
    z: Array,
    permuted: Permuted,
    p_maps: dict[str, Array],
    shares: dict[str, Array],
    shifted: dict[float, Array],
    alpha: float,
) -> pd.DataFrame:
    """Every cluster above the forming threshold. `shifted` holds the z maps of the sensitivity analysis."""
    assert permuted.neighbourhood is not None
    clusters = permuted.neighbourhood.clusters(np.nan_to_num(z))
    kept = {
        f"kept_at_shift_{shift:g}": _significant(moved, permuted, alpha) & (moved * z > 0)
        for shift, moved in shifted.items()
    }
    without = _significant(z, permuted, alpha, ~sample.recovered)
    table = _describe(sample, z, clusters.members, clusters.labels, shares | {"found_without": without} | kept)
    table.insert(2, "mass", clusters.masses)
    for at, (name, kind) in enumerate((("p_fwe", "cluster"), ("peak_p_voxel", "voxel"), ("peak_p_tfce", "tfce")), 3):
        if kind in p_maps:
            table.insert(at, name, p_maps[kind][table["peak"]])
    table.insert(list(table).index("roi") + 1, "rois", _atlas_names(sample, clusters.members, clusters.labels))
    table["only_with_imputation"] = (table.pop("found_without") == 0) & (table["p_fwe"] <= alpha)
    return _numbered(table, "mass")


def local_peaks(
    sample: Completed, z: Array, inside: Array, clusters: pd.DataFrame, p_maps: dict[str, Array]
) -> pd.DataFrame:
    """The highest local maxima of each cluster that is `inside`, under its number among the `clusters`."""
    members, labels = label_clusters(np.where(z > 0, 1, -1) * inside, sample.adjacency)
    pairs, heights, chosen = sparse.coo_array(sample.adjacency), np.nan_to_num(abs(z)), list[tuple[int, int]]()
    is_peak = np.ones(len(z), bool)
    for own, other in ((pairs.row, pairs.col), (pairs.col, pairs.row)):
        is_peak[own[(heights[own] < heights[other]) & (z[own] * z[other] > 0)]] = False
    candidates = pd.Series(heights[members], members)[is_peak[members]]
    for _, peaks in candidates.groupby(labels[is_peak[members]]):
        places = peaks.sort_values(ascending=False, kind="stable").index.to_numpy()
        points = pd.DataFrame(sample.space.describe(sample.locations[places]))[list("xyz")].to_numpy(float)
        number = clusters["cluster"].iloc[
            np.argmin(np.linalg.norm(clusters[list("xyz")].to_numpy(float) - points[0], axis=1))
        ]
        for _ in range(PEAKS):
            chosen += [(number, place) for place in places[:1]]
            far = np.linalg.norm(points - points[:1], axis=1) >= APART
            places, points = places[far], points[far]
    numbers, at = np.array(sorted(chosen, key=lambda pair: pair[0]), int).reshape(-1, 2).T
    corrected = {f"peak_p_{kind}": p[at] for kind, p in p_maps.items() if kind != "cluster"}
    where = sample.space.describe(sample.locations[at]) | {"roi": sample.roi_names(sample.labels[at])}
    return pd.DataFrame({"cluster": numbers, "peak_z": z[at], **corrected, **where})
