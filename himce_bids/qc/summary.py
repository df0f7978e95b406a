"""The numbers that the report shows for one series."""

import re
from dataclasses import asdict
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..cohort.cohort import Cohort
from ..cohort.coverage import MEANINGS, Reason
from ..cohort.measure import Measure
from ..imputation.calibration.reliance import reliance
from ..imputation.completion import Completion
from ..imputation.impute import Imputed
from ..runtime.arrays import Array
from ..runtime.errors import some
from ..runtime.spill import Mapped
from ..runtime.text import fold
from ..spaces.parcels import Connectome
from .evidence import DEPTH_EDGES, distributions, pit_table, scores_by, scores_by_scope
from .rims import far_draws, rim_summary, rim_tables
from .scores import coverage
from .validation import Validation


def outliers(values: Array, least: float, among: Array | None = None) -> Array:
    """More than 3.5 robust SDs, and more than `least`, above the median."""
    usual = values if among is None else among
    return values - np.median(usual) > max(3.5 * 1.4826 * np.median(abs(usual - np.median(usual))), least)


def _many_gaps(share: Array, least: float) -> Array:
    """Where few have gaps, having one is not unusual, so they are compared with each other."""
    return outliers(share, least, share[share > 0] if share.any() else share) | (share > 0.5 + np.median(share))


def _associations(cohort: Cohort, part: Measure, share: Array) -> pd.DataFrame:
    """Rank tests of each subject's missing share against each covariate, with Holm's correction."""
    rows = []
    for name, values in cohort.participants.frame.reindex(part.subjects).items() if cohort.participants else ():
        known = values.notna().to_numpy()
        covariate, gaps = values[known], share[known]
        if known.sum() < 5 or covariate.nunique() < 2 or np.ptp(gaps) == 0:
            continue
        # Written out, since scipy.stats takes longer to load than a table to impute.
        ranks, n = pd.Series(gaps, covariate.index).rank(), len(gaps)
        if covariate.dtype.kind == "f":
            rho = ranks.corr(covariate.rank())
            rows.append((name, f"Spearman rho = {rho:.2f}", special.betainc(n / 2 - 1, 0.5, max(1 - rho**2, 0))))
        elif covariate.nunique() <= n / 2:
            h = (n - 1) * ranks.groupby(covariate.to_numpy()).transform("mean").var() / ranks.var()
            rows.append((name, f"Kruskal-Wallis H = {h:.1f}", special.chdtrc(covariate.nunique() - 1, h)))
    table = pd.DataFrame(rows, columns=["covariate", "test", "p"]).sort_values("p", kind="stable")
    table["p_holm"] = np.minimum(np.maximum.accumulate(table["p"].to_numpy(float) * np.arange(len(table), 0, -1)), 1)
    used = {fold(word) for term in cohort.covariates for word in (term, *re.findall(r"[\w.]+", term))}
    table["in_model"] = [fold(name) in used for name in table["covariate"]]
    return table


def _depths(part: Measure, rows: list[int], completion: Completion, cells: pd.DataFrame | None) -> pd.DataFrame:
    plan, counts = completion.plan, np.zeros(len(DEPTH_EDGES) + 1, int)
    for i in rows:
        hole = plan.holes.rows[i]
        imputed = plan.targets[hole]
        imputed &= ~np.isin(hole, plan.holes.rims[i])
        counts += np.bincount(np.digitize(plan.holes.depths[i][imputed], DEPTH_EDGES), minlength=len(counts))
    unit = part.space.length_unit
    edges = DEPTH_EDGES * (plan.geometry.step if unit == "mm" else 1)
    names = [
        f"under {edges[0]:.3g}",
        *(f"{a:.3g} to {b:.3g}" for a, b in pairwise(edges)),
        f"over {edges[-1]:.3g}",
    ]
    keys = None if cells is None else np.digitize(cells["depth"], DEPTH_EDGES)
    table = pd.DataFrame({"depth": [f"{name} {unit}" for name in names], "imputed_values": counts})
    table = table.join(scores_by(cells, keys, np.arange(len(counts))))
    return table[(table["imputed_values"] > 0) | (table["withheld"] > 0)]


def _blocks(names: dict[int, str], completion: Completion) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each block's convergence, and the traces behind it."""
    rows, traces = [], []
    for patch in completion.plan.patches:
        info = completion.cohort_draws.checkpoints.info(patch.index)
        memory = info.get("memory", [])
        rows.append(
            (
                patch.index,
                some(names[region] for region in np.unique(completion.plan.regions[patch.core])),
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


def row_noun(cohort: Cohort, part: Measure) -> str:
    return "visits" if cohort.has_visits and part is cohort.measure else "subjects"


def summarise_series(
    imputed: Imputed, part: Measure, validation: Validation | None, distances: pd.DataFrame
) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    """The headline figures, and the tables behind every figure."""
    (cohort, screened, completion), n, cells = imputed, len(part.subjects), None
    plan, settings, names = completion.plan, cohort.settings, cohort.atlas.names
    labels = [cohort.prefix + part.label(subject) for subject in part.subjects]
    rows = pd.Index(cohort.subjects).get_indexer(part.subjects).tolist()
    if validation is not None and (in_series := validation.cells["subject"].isin(rows)).any():
        cells = validation.cells[in_series]
    regions = np.union1d(list(names), np.unique(cohort.atlas.labels))
    region = np.searchsorted(regions, cohort.atlas.labels)
    inside = np.flatnonzero(np.isin(part.reasons, [Reason.COMPLETE, Reason.IMPUTED, Reason.FAILED]))
    lacking = (inside[~part.seen(subject)[inside]] for subject in part.subjects)
    gaps = np.array([np.bincount(region[own], minlength=len(regions)) for own in lacking])
    sizes = np.bincount(region[inside], minlength=len(regions))
    share = gaps.sum(1) / max(sizes.sum(), 1)
    scales = completion.cohort_draws.scales[0][rows] if plan.patches else np.ones(n)
    absent = part.absent
    flags = np.select(
        [absent, _many_gaps(share, 0.05), outliers(np.log(scales), np.log(2))],
        ["wholly imputed", "many gaps", "noisy"],
        "",
    )
    subjects = {"subject": labels, "missing": gaps.sum(1), "missing_share": share, "noise_scale": scales, "flag": flags}

    def count(*reasons: Reason) -> Array:
        return np.bincount(region[np.isin(part.reasons, reasons)], minlength=len(regions))

    rois = pd.DataFrame(
        {
            "index": regions,
            "roi": [names.get(label, str(label)) for label in regions],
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
        [count(Reason.FAILED) > 0, count(*Reason) == 0, unseen, _many_gaps(rois["missing_share"].to_numpy(), 0.15)],
        ["failed", "lost on resampling", "seen in no subject", "many gaps"],
        "",
    )
    i, j = np.nonzero(gaps)
    blocks, traces = _blocks(names, completion)
    counts = np.bincount(part.reasons, minlength=len(Reason))
    tables = {
        "reasons": pd.DataFrame({"code": list(map(int, Reason)), "meaning": list(MEANINGS.values()), "count": counts}),
        "subjects": pd.DataFrame(subjects | part.subject_columns()),
        "rois": rois[(regions > 0) | (sizes > 0)],
        "missingness": pd.DataFrame(
            {"subject": np.array(labels)[i], "index": regions[j], "missing_share": gaps[i, j] / sizes[j]}
        ),
        "associations": _associations(cohort, part, share),
        "depths": _depths(part, rows, completion, cells),
        "blocks": blocks,
        "traces": traces,
    }
    if isinstance(space := part.space, Connectome):
        nodes = [
            (label, space.nodes.names[node])
            for label, one, gone in zip(labels, part.subjects, absent, strict=True)
            if not gone
            for node in np.flatnonzero(space.lacking(part.seen(one)))
        ]
        tables["parcels"] = pd.DataFrame(nodes, columns=["subject", "parcel"])
    if cohort.rims:
        replaced = [np.sum(part.reasons[screened.replaced(one)] != Reason.FAILED) for one in part.subjects]
        tables |= rim_tables(labels, Mapped(screened.rim, part.subjects), replaced)
    distances = distances[distances["subject"].isin(rows)]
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
        "name": part.name,
        "unit": part.space.unit,
        "subjects": n,
        "covariates": cohort.covariates,
        "complete": counts[Reason.COMPLETE],
        "recovered": counts[Reason.IMPUTED],
        "failed": counts[Reason.FAILED],
        "left_out": counts[[Reason.LOW_COVERAGE, Reason.TOO_FEW, Reason.OUTSIDE_ROI]].sum(),
        "imputed_values": part.gap_count,
        "validation": scores,
        "rims": rim_summary(cohort.rims, tables)
        | {"gapped": np.count_nonzero(share[~absent]), "rows": row_noun(cohort, part)}
        if cohort.rims
        else None,
        "far_draws": far_draws(distances, dict(zip(rows, labels, strict=True))),
        "rehearsals": len(plan.runs) - 1,
        "calibration": _calibration(completion),
        "method": settings.method.name,
        "by_nodes": plan.ends is not None,
        "method_options": asdict(settings.method.options),
        "m": settings.m,
        "seed": settings.seed,
        "transform": settings.support.transform,
        "donors": settings.support.donors,
        "bounded": bool(np.isfinite(settings.support.limits).any() or np.isfinite(plan.bounds).any()),
        "joint": cohort.has_visits,
        "related": cohort.dependence is not None,
        "rows": row_noun(cohort, part),
        "events": cohort.events.items,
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
        "least_reliance": np.quantile(reliance(learned.falls, cells.depth), 0.05),
        "tails": 0.0,  # a released key: draws are not given heavier tails
    }
