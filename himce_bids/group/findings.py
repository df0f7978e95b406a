"""The maps, tables and words that one pooled contrast yields."""

from dataclasses import dataclass
from math import ceil
from typing import Any

import numpy as np
import pandas as pd

from ..cohort.completed import Completed, rerun
from ..inference.permutation import corrected_maps
from ..inference.rubin import Pooled, PooledTest
from ..inference.thresholds import ALONE, fdr_adjusted, passes_bonferroni, passes_fdr
from ..runtime.arrays import Array
from ..runtime.errors import some
from ..runtime.frames import records
from ..spaces.parcels import Connectome
from ..spaces.space import PLURAL, BrainSpace
from .analysis import GroupAnalysis
from .cluster_tables import familywise_clusters, fdr_clusters, local_peaks
from .families import ContrastTest
from .familywise import SHOWN, TESTS, familywise_concerns, familywise_summary
from .fit import GroupFit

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
        "Too few subjects are unaffected to replace them; leave those places out with --mask at the participant level"
        if analysis.sample.rims == "replace"
        else f"To mend this, run: {rerun(analysis.sample.command, '--rims', 'replace')}"
    )
    return [
        f"Attenuated or noisy values beside gaps can bias the test of {name} at {risk.sum():,} "
        f"{PLURAL[analysis.sample.space.unit]}, {(risk & passed).sum():,} of which pass FDR. The map desc-rimrisk "
        f"marks them. {remedy}"
    ]


def _unknown_concerns(analysis: GroupAnalysis, fitted: GroupFit, at: int) -> list[str]:
    if not len(where := fitted.unknown[at]):
        return []
    few, sample = where[:: len(where) // 2000 + 1], analysis.sample
    lacking = pd.DataFrame([np.isin(few, gaps) for gaps in fitted.available.gaps], analysis.variables.index)
    levels = [
        f"{name} = {level:g}" if isinstance(level, float) else f"{name} = {level}"
        for name, values in analysis.variables.items()
        if values.nunique() <= len(values) / 2
        for level, absent in lacking.groupby(values, observed=True).all().any(axis=1).items()
        if absent
    ]
    return [
        f"{analysis.contrasts[at].name} was not tested at {len(where):,} of the {PLURAL[sample.space.unit]}, where no "
        f"subject with {some(levels) or 'some combination of the terms'} has data. A test would rest on the "
        "imputation alone."
    ]


def _rois(test: ContrastTest) -> pd.DataFrame:
    analysis, fitted, at, permuted = test.analysis, test.fitted, test.at, test.permuted
    (labels, _, sizes), share = analysis.sample.regions, analysis.sample.roi_means(fitted.imputed_share)
    mean, result = fitted.roi_means, fitted.rois[at]
    assert isinstance(mean, Pooled)
    statistics = _statistics(result)
    return pd.DataFrame(
        {
            "index": labels,
            "roi": analysis.sample.roi_names(labels),
            "size": sizes,
            "imputed_share": share,
            "mean": mean.effect,
            "mean_se": np.sqrt(mean.variance),
            **statistics,
            "p_fdr": fdr_adjusted(result.p, test.other_p(rois=True)),
            "fmi": result.fmi,
            **({"p_fwe": corrected_maps(result.z, permuted.rois, analysis.tails[at], None)[0]} if permuted else {}),
        }
    )


def _gain(
    analysis: GroupAnalysis, fitted: GroupFit, at: int, result: Pooled | PooledTest, others: Array
) -> pd.DataFrame:
    """The same test on the intersection mask, on available cases, and on the imputations."""
    alpha, gaps, contrast = analysis.options.alpha, fitted.imputed_share > 0, analysis.contrasts[at].matrix
    available = result.p.copy()
    available[gaps], variance = fitted.available.test(contrast, analysis.tails[at])
    ratio = pd.Series(np.sqrt(result.variance[gaps] / variance)).dropna() if isinstance(result, Pooled) else []
    gaps = recovered_locations(analysis, fitted)
    rows = [
        (
            "Intersection mask" if isinstance(analysis.sample.space, BrainSpace) else "Without gaps",
            np.where(gaps, np.nan, result.p),
            np.nan,
        ),
        ("Available cases", available, 1 if len(ratio) else np.nan),
        ("Multiple imputation", result.p, np.median(ratio) if len(ratio) else np.nan),
    ]
    if (
        analysis.options.mixed_effects or fitted.dependence
    ):  # available cases are fitted by least squares, which would not compare
        rows = [rows[0], ("Multiple imputation", result.p, np.nan)]
    if fitted.complete_cases:
        fewer, t_test = fitted.complete_cases[at], isinstance(result, Pooled)
        ratio = (
            pd.Series(np.sqrt(getattr(fewer, "variance", 0) / getattr(result, "variance", 1)))
            if t_test
            else pd.Series()
        )
        rows[1:] = [
            ("Only subjects with every covariate", fewer.p, ratio.median()),
            (*rows[1][:2], 1 if t_test else np.nan),
        ]
    return pd.DataFrame(
        [
            {
                "analysis": name,
                "tested": np.isfinite(p).sum(),
                "fdr": passes_fdr(p, alpha, others).sum(),
                "fdr_recovered": passes_fdr(p, alpha, others)[gaps].sum(),
                "bonferroni": passes_bonferroni(p, alpha, others).sum(),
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


def _statistics(result: Pooled | PooledTest) -> dict[str, Array]:
    if isinstance(result, Pooled):
        return {
            "effect": result.effect,
            "se": np.sqrt(result.variance),
            "t": result.t,
            "dof": result.dof,
            "p": result.p,
        }
    return {"F": result.F, "dof": result.dof, "p": result.p}


def _results(sample: Completed, columns: dict[str, Array]) -> pd.DataFrame:
    """A row for every location of the space, in the input's order; those that were not tested stay empty."""
    places = pd.DataFrame(sample.space.describe(np.arange(sample.space.size)))
    return places.join(pd.DataFrame(columns, sample.locations).astype({"n_observed": "Int64"})).iloc[sample.order]


def _statement(
    analysis: GroupAnalysis,
    result: Pooled | PooledTest,
    passed: Array,
    recovered: Array,
    tables: dict[str, pd.DataFrame],
) -> str:
    unit, count, clusters = analysis.sample.space.unit, passed.sum(), tables.get("clusters")
    within = (
        ""
        if clusters is None
        else f" in {len(clusters):,} {'component' if unit == 'edge' else 'cluster'}{'s' * (len(clusters) != 1)}"
    )
    gained = "lie outside the intersection mask" if isinstance(analysis.sample.space, BrainSpace) else "had gaps"
    text = (
        f"{count:,} {unit if count == 1 else PLURAL[unit]}{within} pass{'es' * int(count == 1)} FDR "
        f"{analysis.options.alpha:g}; {passed[recovered].sum():,} of them {gained}."
    )
    if isinstance(result, Pooled) and count:
        negative = (result.effect[passed] < 0).sum()
        text += f" The effect is positive in {count - negative:,} and negative in {negative:,}."
    if analysis.options.shift and count:
        survivors = (tables["results"] if clusters is None else clusters)["survives"].sum()
        text += f" {survivors:,} of {'them' if clusters is None else 'the clusters'} are robust to every shift."
    return text


def findings(test: ContrastTest) -> Findings:
    analysis, fitted, at, permuted, others = test.analysis, test.fitted, test.at, test.permuted, test.other_p()
    sample, options, contrast = analysis.sample, analysis.options, analysis.contrasts[at]
    result, risk, recovered = fitted.maps[at], fitted.at_risk[at], recovered_locations(analysis, fitted)
    maps, passed, kept = statistic_maps(result, options.alpha, others), passes_fdr(result.p, options.alpha, others), {}
    shifted = {shift: results[at].z for shift, results in fitted.shifts.items()}
    for shift, z in shifted.items():
        kept[f"kept_at_shift_{shift:g}"] = passes_fdr(
            fitted.shifts[shift][at].p, options.alpha, test.other_p(shift)
        ) & (z * result.z > 0)
        maps["stat-z_desc-shift" + f"{shift:+g}".replace("+", "Plus").replace("-", "Minus").replace(".", "p")] = z
    if risk.any():
        maps["desc-rimrisk"] = risk
    concerns, p_maps = (
        _unknown_concerns(analysis, fitted, at) + _rim_concerns(analysis, contrast.name, risk, passed),
        {},
    )
    if permuted:
        corrected = corrected_maps(result.z, permuted.maxima, analysis.tails[at], permuted.neighbourhood)
        p_maps = {kind: p for kind, p in zip(TESTS, corrected, strict=True) if p is not None}
        maps |= {f"stat-p_desc-{kind}fwe": p for kind, p in p_maps.items()}
        concerns += familywise_concerns(analysis, contrast.name, permuted)
    tables = {"gain": _gain(analysis, fitted, at, result, others)}
    if sample.adjacency is not None:
        shares = {"recovered_share": recovered, "imputed_share": fitted.imputed_share, "mean_fmi": result.fmi}
        shares |= {"rim_risk_share": risk} if sample.rims else {}
        tables["clusters"] = fdr_clusters(sample, result.z, passed, shares | kept)
        if permuted:
            tables["clusters_fwe"] = familywise_clusters(
                sample, result.z, permuted, p_maps, shares, shifted, options.alpha
            )
    if isinstance(sample.space, BrainSpace):
        found = tables.get("clusters_fwe")
        inside = p_maps["cluster"] <= options.alpha if found is not None else passed
        tables["peaks"] = local_peaks(sample, result.z, inside, tables["clusters"] if found is None else found, p_maps)
    if len(sample.regions[0]) < len(sample.locations) or isinstance(sample.space, BrainSpace):
        tables["rois"] = _rois(test)
    if not isinstance(sample.space, BrainSpace):
        names = {"voxel": "p_fwe"} | ({"cluster": "p_nbs"} if isinstance(sample.space, Connectome) else {})
        observed = (len(analysis.matrix) * (1 - fitted.imputed_share)).round().astype(int)
        columns = _statistics(result) | {
            "fmi": result.fmi,
            "n_observed": observed,
            "p_fdr": fdr_adjusted(result.p, others),
        }
        columns |= {names.get(kind, f"p_{kind}"): p for kind, p in p_maps.items()}
        columns |= {"z": result.z} | {f"z_at_shift_{shift:g}": z for shift, z in shifted.items()}
        tables["results"] = _results(
            sample, columns | ({"survives": passed & np.all([*kept.values()], 0)} if kept else {})
        )
    enough, needed = _enough(result.fmi[(fitted.imputed_share > 0) | (analysis.designs is not None)], sample.m)
    summary = {
        "name": contrast.name,
        "description": contrast.description,
        "direction": contrast.direction,
        "columns": len(contrast.matrix),
        "matrix": contrast.matrix,
        "dof": fitted.model.dofs[at],
        "statement": _statement(analysis, result, passed, recovered, tables),
        "enough": enough,
        "imputations_needed": needed,
        "gain": records(tables["gain"]),
        "rim_risk": risk.sum(),
        "familywise": permuted and familywise_summary(analysis, permuted, p_maps, tables.get("clusters_fwe")),
    }
    for name in ("clusters", "rois", "results", "peaks"):
        table = tables.get(name, pd.DataFrame())
        first = table.sort_values("p", kind="stable") if "p" in table else table
        summary |= {name: records(first[:SHOWN]), f"{name[:-1]}_count": len(table)}
    return Findings(maps, tables, summary, concerns)


def statistic_maps(result: Pooled | PooledTest, alpha: float, others: Array = ALONE) -> dict[str, Array]:
    maps = {f"stat-{name}": values for name, values in vars(result).items() if name != "dof1"}
    return maps | {
        "stat-z_desc-fdr": np.where(passes_fdr(result.p, alpha, others), result.z, 0),
        "stat-z_desc-bonferroni": np.where(passes_bonferroni(result.p, alpha, others), result.z, 0),
    }
