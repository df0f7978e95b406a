"""What the permutation test of one contrast found, and how far it can be trusted."""

from typing import Any

import pandas as pd

from ..runtime.arrays import Array
from ..runtime.frames import records
from ..spaces.space import PLURAL
from .analysis import GroupAnalysis
from .permutation import Permuted

SHOWN = 100
# At this ratio of variances, a two-sided test at 0.001 errs three times as often as it should.
UNEQUAL_VARIANCE = 1.25
TESTS = {"voxel": "Maximum statistic", "cluster": "Cluster mass", "tfce": "TFCE"}


def familywise_concerns(analysis: GroupAnalysis, name: str, permuted: Permuted) -> list[str]:
    concerns, count = [], permuted.shuffles.count + 1
    if 1 / count > analysis.options.alpha:
        cause = (
            "The design allows no more: add subjects, or report FDR"
            if permuted.shuffles.exhaustive
            else "Raise --permutations"
        )
        concerns.append(
            f"With {count} null maps, no familywise p of {name} can reach {analysis.options.alpha:g}. {cause}."
        )
    if permuted.variance_ratio > UNEQUAL_VARIANCE and not permuted.shuffles.flips:
        concerns.append(
            f"The subjects who decide the test of {name} have {permuted.variance_ratio:.1f} times the cohort's "
            "variance, so its p values are too small. Use --robust, which allows for that, and look for noisy "
            "subjects in the report."
        )
    return concerns


def familywise_summary(
    analysis: GroupAnalysis, permuted: Permuted, p_maps: dict[str, Array], table: pd.DataFrame | None
) -> dict[str, Any]:
    alpha, units, shuffles = analysis.options.alpha, PLURAL[analysis.sample.space.unit], permuted.shuffles
    passed, near, found = {kind: p <= alpha for kind, p in p_maps.items()}, permuted.neighbourhood, pd.DataFrame()
    statement = f"{passed['voxel'].sum():,} of the {units} pass by the maximum statistic."
    if table is not None:
        found = table[table["p_fwe"] <= alpha]
        noun, test = ("component", "the network-based statistic") if units == "edges" else ("cluster", "mass")
        statement = f"{len(found):,} {noun}{' passes' if len(found) == 1 else 's pass'} by {test}"
        if len(found):
            statement += f" ({found['only_with_imputation'].sum():,} only thanks to imputation"
            statement += f", {(~found['survives']).sum():,} lost under a shift)" if "survives" in found else ")"
        statement += (
            f", {passed['tfce'].sum():,} {units} by TFCE and {passed['voxel'].sum():,} by the maximum statistic."
            if "tfce" in passed
            else f", and {passed['voxel'].sum():,} {units} by the maximum statistic."
        )
    recovered = analysis.sample.recovered
    return {
        "statement": f"At a familywise {alpha:g}, {statement}",
        "permutations": shuffles.count,
        "exhaustive": shuffles.exhaustive,
        "flips": shuffles.flips,
        "threshold": near and near.threshold,
        "extent_power": near and near.extent_power,
        "counts": [
            {
                "test": "Network-based statistic" if (kind, units) == ("cluster", "edges") else TESTS[kind],
                "passed": own.sum(),
                "recovered": own[recovered].sum(),
                "least_p": p_maps[kind].min(),
            }
            for kind, own in passed.items()
        ],
        "clusters": records(found[:SHOWN]),
        "cluster_count": len(found),
    }
