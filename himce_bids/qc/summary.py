"""The numbers that the report shows for one series."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..cohort.coverage import MEANINGS, Reason
from ..formats.maps import Space, View
from ..imputation.calibration.reliance import reliance
from ..imputation.completion import Completion
from ..imputation.edges.rims import Rim
from ..report.figures.layers import Backdrop
from ..runtime.arrays import Array
from ..runtime.errors import some
from ..runtime.events import Events
from .evidence import DEPTH_EDGES, distributions, pit_table, scores_by, scores_by_scope
from .rims import far_draws, rim_summary, rim_tables
from .scores import coverage
from .validation import Validation


@dataclass(frozen=True)
class Example:
    """A subject's map with NaN in its gaps, and the draws (m, locations) for those that were imputed."""

    subject: str
    before: Array
    locations: Array
    draws: Array


@dataclass(frozen=True)
class SeriesEvidence:
    """One series as the report sees it. Arrays have one value per location.

    The series is the plan's `rows` and `columns`, and `seen` yields each row's observed locations.
    """

    name: str
    unit: str
    subjects: list[str]
    rows: list[int]
    columns: slice
    seen: Iterable[Array]
    observed: Array
    reasons: Array
    labels: Array
    names: dict[int, str]
    participants: pd.DataFrame
    covariates: list[str]
    views: Callable[[Array, Array, int], list[View]]
    examples: list[Example]
    events: Events
    depth_unit: str
    backdrop: Backdrop
    space: Space | None = None  # tables have none
    value_units: str = "the table's units"
    joint: bool = False
    wholly_imputed: list[str] = field(default_factory=list)
    masks: Sequence[str] = ()
    rim_option: str | None = None  # tables have no rims
    rims: Sequence[Rim] = ()
    replaced: Sequence[int] = ()


def outliers(values: Array, least: float) -> Array:
    """More than 3.5 robust SDs, and more than `least`, above the median."""
    excess = values - np.median(values)
    return excess > max(3.5 * 1.4826 * np.median(abs(excess)), least)


def _missingness(series: SeriesEvidence, regions: Array, region: Array) -> tuple[Array, Array]:
    """Gaps per subject and ROI, and locations per ROI, among the locations that are analysed."""
    inside = np.flatnonzero(np.isin(series.reasons, [Reason.COMPLETE, Reason.IMPUTED, Reason.FAILED]))
    gaps = [np.bincount(region[inside[~seen[inside]]], minlength=len(regions)) for seen in series.seen]
    return np.array(gaps), np.bincount(region[inside], minlength=len(regions))


def _associations(series: SeriesEvidence, share: Array) -> pd.DataFrame:
    """Rank tests of each subject's missing share against each covariate, with Holm's correction."""
    rows = []
    for name, values in series.participants.items():
        known = values.notna().to_numpy()
        covariate, gaps = values[known], share[known]
        if known.sum() < 5 or covariate.nunique() < 2 or np.ptp(gaps) == 0:
            continue
        if covariate.dtype.kind == "f":
            result = stats.spearmanr(covariate, gaps)
            rows.append((name, f"Spearman rho = {result.statistic:.2f}", result.pvalue))
        elif covariate.nunique() <= len(covariate) / 2:
            result = stats.kruskal(*(gaps[covariate == level] for level in covariate.unique()))
            rows.append((name, f"Kruskal-Wallis H = {result.statistic:.1f}", result.pvalue))
    table = pd.DataFrame(rows, columns=["covariate", "test", "p"]).sort_values("p", kind="stable")
    table["p_holm"] = np.minimum(np.maximum.accumulate(table["p"].to_numpy(float) * np.arange(len(table), 0, -1)), 1)
    table["in_model"] = [name in series.covariates for name in table["covariate"]]
    return table


def _depths(series: SeriesEvidence, completion: Completion, cells: pd.DataFrame | None) -> pd.DataFrame:
    plan, counts = completion.plan, np.zeros(len(DEPTH_EDGES) + 1, int)
    for i in series.rows:
        hole = plan.holes.rows[i]
        imputed = plan.targets[hole] & (hole >= series.columns.start) & (hole < series.columns.stop)
        imputed &= ~np.isin(hole, plan.holes.rims[i])
        counts += np.bincount(np.digitize(plan.holes.depths[i][imputed], DEPTH_EDGES), minlength=len(counts))
    edges = DEPTH_EDGES * (plan.geometry.step if series.depth_unit == "mm" else 1)
    names = [
        f"under {edges[0]:.3g}",
        *(f"{a:.3g} to {b:.3g}" for a, b in pairwise(edges)),
        f"over {edges[-1]:.3g}",
    ]
    keys = None if cells is None else np.digitize(cells["depth"], DEPTH_EDGES)
    table = pd.DataFrame({"depth": [f"{name} {series.depth_unit}" for name in names], "imputed_values": counts})
    table = table.join(scores_by(cells, keys, np.arange(len(counts))))
    return table[(table["imputed_values"] > 0) | (table["withheld"] > 0)]


def _blocks(series: SeriesEvidence, completion: Completion) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each block's convergence, and the traces behind it."""
    rows, traces = [], []
    for patch in completion.plan.patches:
        if not np.any((patch.core >= series.columns.start) & (patch.core < series.columns.stop)):
            continue
        info = completion.cohort_draws.checkpoints.info(patch.index)
        memory = info.get("memory", [])
        rows.append(
            (
                patch.index,
                some(series.names[region] for region in np.unique(completion.plan.regions[patch.core])),
                len(patch.core),
                len(patch.halo),
                len(memory) or np.nan,
                info.get("effective_share", np.nan) * completion.plan.settings.m,
                info.get("converged", True),
                info.get("prior_weight", np.nan),
                info.get("failed", ""),
                info.get("spikes", 0),
            )
        )
        traces += [(patch.index, sweep + 1, left) for sweep, left in enumerate(memory)]
    columns = ["block", "roi", "imputed", "halo", "sweeps", "effective_draws", "converged", "prior_weight", "failed"]
    return pd.DataFrame(rows, columns=[*columns, "spikes"]), pd.DataFrame(
        traces, columns=["block", "sweep", "start_left"]
    )


def summarise_series(
    series: SeriesEvidence, completion: Completion, validation: Validation | None, distances: pd.DataFrame
) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    """The headline figures, and the tables behind every figure."""
    plan, settings, n = completion.plan, completion.plan.settings, len(series.subjects)
    cells = None
    if validation is not None:
        in_series = validation.cells["column"].between(series.columns.start, series.columns.stop - 1)
        cells = validation.cells[in_series] if in_series.any() else None
    regions = np.union1d(list(series.names), np.unique(series.labels))
    region = np.searchsorted(regions, series.labels)
    gaps, sizes = _missingness(series, regions, region)
    share = gaps.sum(1) / max(sizes.sum(), 1)
    scales = completion.cohort_draws.profiles[0].scales[series.rows] if plan.patches else np.ones(n)
    flags = np.select(
        [np.isin(series.subjects, series.wholly_imputed), outliers(share, 0.05), outliers(np.log(scales), np.log(2))],
        ["wholly imputed", "many gaps", "noisy"],
        "",
    )
    subjects = pd.DataFrame(
        {
            "subject": series.subjects,
            "missing": gaps.sum(1),
            "missing_share": share,
            "noise_scale": scales,
            "flag": flags,
            **({"mask": series.masks} if series.masks else {}),
        }
    )

    def count(*reasons: Reason) -> Array:
        return np.bincount(region[np.isin(series.reasons, reasons)], minlength=len(regions))

    rois = pd.DataFrame(
        {
            "index": regions,
            "roi": [series.names.get(label, str(label)) for label in regions],
            "complete": count(Reason.COMPLETE),
            "recovered": count(Reason.IMPUTED),
            "not_imputed": count(*Reason)
            - count(Reason.COMPLETE, Reason.IMPUTED)
            - (regions == 0) * count(Reason.NO_DATA, Reason.EXCLUDED),
            "missing_share": gaps.sum(0) / np.maximum(sizes * n, 1),
        }
    ).join(scores_by(cells, None if cells is None else cells["region"].to_numpy(), regions))
    rois.loc[rois["recovered"] == 0, "evidence"] = ""
    unseen = (count(Reason.NO_DATA) == count(*Reason)) & (regions > 0)
    rois["flag"] = np.select(
        [count(Reason.FAILED) > 0, count(*Reason) == 0, unseen, outliers(rois["missing_share"].to_numpy(), 0.15)],
        ["failed", "lost on resampling", "seen in no subject", "many gaps"],
        "",
    )
    i, j = np.nonzero(gaps)
    blocks, traces = _blocks(series, completion)
    counts = np.bincount(series.reasons, minlength=len(Reason))
    tables = {
        "reasons": pd.DataFrame({"code": list(map(int, Reason)), "meaning": list(MEANINGS.values()), "count": counts}),
        "subjects": subjects,
        "rois": rois[(regions > 0) | (sizes > 0)],
        "missingness": pd.DataFrame(
            {"subject": np.array(series.subjects)[i], "index": regions[j], "missing_share": gaps[i, j] / sizes[j]}
        ),
        "associations": _associations(series, share),
        "depths": _depths(series, completion, cells),
        "blocks": blocks,
        "traces": traces,
    }
    if series.rim_option:
        tables |= rim_tables(series.subjects, series.rims, series.replaced)
    distances = distances[distances["column"].between(series.columns.start, series.columns.stop - 1)]
    scores = None
    if validation is not None and cells is not None:
        scopes, means = scores_by_scope(cells), validation.mean_pit
        tables |= {
            "validation": pd.DataFrame(scopes),
            "distributions": distributions(cells),
            "pit": pit_table(cells, means),
        }
        scores = scopes[0] | {
            "roi_means": len(means),
            "roi_mean_cov90": coverage(means, 0.9) if len(means) else None,
        }
    summary = {
        "name": series.name,
        "unit": series.unit,
        "subjects": n,
        "covariates": series.covariates,
        "complete": counts[Reason.COMPLETE],
        "recovered": counts[Reason.IMPUTED],
        "failed": counts[Reason.FAILED],
        "left_out": counts[[Reason.LOW_COVERAGE, Reason.TOO_FEW, Reason.OUTSIDE_ROI]].sum(),
        "imputed_values": (n - series.observed[series.reasons == Reason.IMPUTED].astype(int)).sum(),
        "validation": scores,
        "rims": rim_summary(series.rim_option, tables) if series.rim_option else None,
        "far_draws": far_draws(distances, dict(zip(series.rows, series.subjects, strict=True))),
        "rehearsals": len(plan.runs) - 1,
        "calibration": _calibration(completion),
        "method": settings.method.name,
        "method_options": asdict(settings.method.options),
        "m": settings.m,
        "seed": settings.seed,
        "transform": settings.support.transform,
        "donors": settings.support.donors,
        "bounded": bool(np.isfinite(settings.support.limits).any()),
        "joint": series.joint,
        "events": series.events.items,
    }
    return summary, tables


def _calibration(completion: Completion) -> dict[str, Any] | None:
    learned, cells = completion.calibration, completion.withheld
    if learned is None or cells is None:
        return None
    factors = learned.factor(cells)
    return {
        "factor_quantiles": np.quantile(factors, [0.05, 0.5, 0.95]),
        "shared_variance": learned.shared,
        "least_reliance": np.quantile(reliance(learned.falls, cells.depth_curves()), 0.05),
        "tails": learned.tails,
    }
