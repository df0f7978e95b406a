"""The maps, tables and words that one pooled contrast yields."""

from dataclasses import dataclass
from math import ceil
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..inference.permutation import corrected_maps
from ..inference.rubin import Pooled, PooledTest
from ..inference.thresholds import fdr_adjusted, passes_bonferroni, passes_fdr
from ..runtime.arrays import Array
from ..runtime.frames import records
from ..spaces.space import PLURAL
from .analysis import GroupAnalysis
from .cluster_tables import familywise_clusters, fdr_clusters
from .fit import GroupFit
from .permutation import Permuted

# Fewer locations than this get no warning about rims, unless one of them is a finding.
FEWEST_AT_RISK = 10


@dataclass(frozen=True)
class Findings:
    """Maps and tables by the end of their file names, and the contrast's part of the report."""

    maps: dict[str, Array]
    tables: dict[str, pd.DataFrame]
    summary: dict[str, Any]
    concerns: list[str]


def recovered_locations(analysis: GroupAnalysis, fitted: GroupFit) -> Array:
    """Where an analysed subject has a gap. A replaced rim alone does not take a location out of the intersection."""
    return (fitted.imputed_share > 0) & analysis.sample.recovered


def _rim_concerns(analysis: GroupAnalysis, name: str, risk: Array, passed: Array) -> list[str]:
    if risk.sum() < FEWEST_AT_RISK and not (risk & passed).any():
        return []
    remedy = (
        "Too few subjects are sound there to replace them; leave those places out with --mask at the participant level"
        if analysis.sample.rims == "replace"
        else f"To mend this, run: {analysis.sample.rerun('--rims', 'replace')}"
    )
    return [
        f"Spoiled values beside gaps can bias the test of {name} at {risk.sum():,} "
        f"{PLURAL[analysis.sample.space.unit]}, {(risk & passed).sum():,} of which pass FDR. The map desc-rimrisk "
        f"marks them. {remedy}"
    ]


def _rois(analysis: GroupAnalysis, fitted: GroupFit, at: int, permuted: Permuted | None) -> pd.DataFrame:
    (labels, _, sizes), share = analysis.sample.regions, analysis.sample.roi_means(fitted.imputed_share)
    mean, result = fitted.roi_means, fitted.rois[at]
    assert isinstance(mean, Pooled)
    statistics = (
        {"effect": result.effect, "se": np.sqrt(result.variance), "t": result.t}
        if isinstance(result, Pooled)
        else {"F": result.F}
    )
    return pd.DataFrame(
        {
            "index": labels,
            "roi": analysis.sample.roi_names(labels),
            "size": sizes,
            "imputed_share": share,
            "mean": mean.effect,
            "mean_se": np.sqrt(mean.variance),
            **statistics,
            "dof": result.dof,
            "p": result.p,
            "p_fdr": fdr_adjusted(result.p),
            "fmi": result.fmi,
            **({"p_fwe": corrected_maps(result.z, permuted.rois, "t" in statistics, None)[0]} if permuted else {}),
        }
    )


def _gain(analysis: GroupAnalysis, fitted: GroupFit, at: int, result: Pooled | PooledTest) -> pd.DataFrame:
    """The same test on the intersection mask, on available cases, and on the imputations."""
    alpha, gaps, contrast = analysis.options.alpha, fitted.imputed_share > 0, analysis.contrasts[at].matrix
    F, dof, variance = fitted.available.test(contrast)
    available = result.p.copy()
    available[gaps] = special.fdtrc(len(contrast), dof, F)
    ratio = pd.Series(np.sqrt(result.variance[gaps] / variance)).dropna() if isinstance(result, Pooled) else []
    gaps = recovered_locations(analysis, fitted)
    rows = [
        ("Intersection mask", np.where(gaps, np.nan, result.p), np.nan),
        ("Available cases", available, 1 if len(ratio) else np.nan),
        ("Multiple imputation", result.p, np.median(ratio) if len(ratio) else np.nan),
    ]
    if analysis.options.mixed_effects:  # available cases are fitted by least squares, which would not compare
        rows = [rows[0], ("Multiple imputation", result.p, np.nan)]
    return pd.DataFrame(
        [
            {
                "analysis": name,
                "tested": np.isfinite(p).sum(),
                "fdr": passes_fdr(p, alpha).sum(),
                "fdr_recovered": passes_fdr(p, alpha)[gaps].sum(),
                "bonferroni": passes_bonferroni(p, alpha).sum(),
                "relative_se": relative,
            }
            for name, p, relative in rows
        ]
    )


def _enough(fmi: Array, m: int) -> tuple[str, int]:
    """von Hippel's rule: the M at which a standard error varies by 5% between runs is 1 + (fmi / 0.05)^2 / 2."""
    fmi = fmi[np.isfinite(fmi)]
    if not len(fmi):
        return "Nothing was imputed, so M does not matter.", 0
    middle, high = np.quantile(fmi, [0.5, 0.9])
    needed = ceil(1 + 0.5 * (high / 0.05) ** 2)
    return (
        f"{'Yes' if needed <= m else 'No'}. Where values were imputed, the fraction of missing information is "
        f"{middle:.2f} in the median, and below {high:.2f} at nine in ten locations. Standard errors there vary "
        f"by under 5% between seeds with M = {max(needed, 2)}, and this run has M = {m}."
    ), needed


def findings(analysis: GroupAnalysis, fitted: GroupFit, at: int, permuted: Permuted | None) -> Findings:
    options, contrast, gaps = analysis.options, analysis.contrasts[at], fitted.imputed_share > 0
    result = fitted.maps[at]
    maps, passed, kept = statistic_maps(result, options.alpha), passes_fdr(result.p, options.alpha), {}
    shifted = {shift: results[at] for shift, results in fitted.shifts.items()}
    for shift, moved in shifted.items():
        kept[f"kept_at_shift_{shift:g}"] = passes_fdr(moved.p, options.alpha) & (moved.z * result.z > 0)
        label = f"{shift:+g}".replace("+", "Plus").replace("-", "Minus").replace(".", "p")
        maps[f"stat-z_desc-shift{label}"] = moved.z
    risk = fitted.at_risk[at]
    if risk.any():
        maps["desc-rimrisk"] = risk
    shares = {
        "recovered_share": recovered_locations(analysis, fitted),
        "imputed_share": fitted.imputed_share,
        "mean_fmi": result.fmi,
        "rim_risk_share": risk,
    }
    tables = {
        "clusters": fdr_clusters(analysis.sample, result.z, passed, shares | kept),
        "rois": _rois(analysis, fitted, at, permuted),
        "gain": _gain(analysis, fitted, at, result),
    }
    enough, needed = _enough(result.fmi[gaps], analysis.sample.m)
    clusters = tables["clusters"]
    statement = (
        f"{passed.sum():,} {PLURAL[analysis.sample.space.unit]} in {len(clusters):,} "
        f"cluster{'s' * (len(clusters) != 1)} pass FDR {options.alpha:g}; "
        f"{passed[recovered_locations(analysis, fitted)].sum():,} of them lie outside the intersection mask."
    )
    if kept and len(clusters):
        statement += f" {clusters['survives'].sum():,} of the clusters survive every shift."
    concerns, familywise = _rim_concerns(analysis, contrast.name, risk, passed), None
    if permuted:
        corrected = corrected_maps(result.z, permuted.maxima, isinstance(result, Pooled), permuted.neighbourhood)
        p_maps = {kind: p for kind, p in zip(("voxel", "cluster", "tfce"), corrected, strict=True) if p is not None}
        maps |= {f"stat-p_desc-{kind}fwe": p for kind, p in p_maps.items()}
        moved_z = {shift: moved.z for shift, moved in shifted.items()}
        table = familywise_clusters(analysis.sample, result.z, permuted, p_maps, shares, moved_z, options.alpha)
        tables["clusters_fwe"], familywise = table, familywise_summary(analysis, permuted, p_maps, table)
        concerns += familywise_concerns(analysis, contrast.name, permuted)
    return Findings(
        maps,
        tables,
        {
            "name": contrast.name,
            "description": contrast.description,
            "columns": len(contrast.matrix),
            "matrix": contrast.matrix,
            "statement": statement,
            "enough": enough,
            "imputations_needed": needed,
            "gain": records(tables["gain"]),
            "clusters": records(clusters[:SHOWN]),
            "cluster_count": len(clusters),
            "rois": records(tables["rois"].sort_values("p", kind="stable")[:SHOWN]),
            "roi_count": len(tables["rois"]),
            "rim_risk": risk.sum(),
            "familywise": familywise,
        },
        concerns,
    )


SHOWN = 100
# At this ratio of variances, a two-sided test at 0.001 errs three times as often as it should.
UNEQUAL_VARIANCE = 1.25


def familywise_concerns(analysis: GroupAnalysis, name: str, permuted: Permuted) -> list[str]:
    concerns, count = [], permuted.shuffles.count + 1
    if 1 / count > analysis.options.alpha:
        cause = (
            "The design allows no more: add subjects, or report FDR"
            if permuted.shuffles.exhaustive
            else "Raise --permutations"
        )
        concerns.append(
            f"With {count} shuffles, no familywise p of {name} can reach {analysis.options.alpha:g}. {cause}."
        )
    if permuted.variance_ratio > UNEQUAL_VARIANCE and not permuted.shuffles.flips:
        concerns.append(
            f"The subjects who decide the test of {name} have {permuted.variance_ratio:.1f} times the cohort's "
            "variance, so its p values are too small. Look for noisy subjects in the report. If the variance differs "
            "by site, use --exchangeability; if you have variance maps, --mixed-effects."
        )
    return concerns


def familywise_summary(
    analysis: GroupAnalysis, permuted: Permuted, p_maps: dict[str, Array], table: pd.DataFrame
) -> dict[str, Any]:
    assert permuted.neighbourhood is not None
    alpha, units, shuffles = analysis.options.alpha, PLURAL[analysis.sample.space.unit], permuted.shuffles
    passed, found = {kind: p <= alpha for kind, p in p_maps.items()}, table[table["p_fwe"] <= alpha]
    statement = f"At a familywise {alpha:g}, {len(found):,} cluster{' passes' if len(found) == 1 else 's pass'} by mass"
    if len(found):
        statement += f" ({found['only_with_imputation'].sum():,} only thanks to imputation"
        statement += f", {(~found['survives']).sum():,} lost under a shift)" if "survives" in found else ")"
    statement += f", {passed['tfce'].sum():,} {units} by TFCE and {passed['voxel'].sum():,} by the maximum statistic."
    titles = {"voxel": "Maximum statistic", "cluster": "Cluster mass", "tfce": "TFCE"}
    return {
        "statement": statement,
        "permutations": shuffles.count,
        "exhaustive": shuffles.exhaustive,
        "flips": shuffles.flips,
        "threshold": permuted.neighbourhood.threshold,
        "extent_power": permuted.neighbourhood.extent_power,
        "counts": [
            {
                "test": title,
                "passed": passed[kind].sum(),
                "recovered": passed[kind][analysis.sample.recovered].sum(),
                "least_p": p_maps[kind].min(),
            }
            for kind, title in titles.items()
        ],
        "clusters": records(found[:SHOWN]),
        "cluster_count": len(found),
    }


def statistic_maps(result: Pooled | PooledTest, alpha: float) -> dict[str, Array]:
    maps = {f"stat-{name}": values for name, values in vars(result).items() if name != "dof1"}
    return maps | {
        "stat-z_desc-fdr": np.where(passes_fdr(result.p, alpha), result.z, 0),
        "stat-z_desc-bonferroni": np.where(passes_bonferroni(result.p, alpha), result.z, 0),
    }
