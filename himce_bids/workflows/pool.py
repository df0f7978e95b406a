"""`himce pool`: read another tool's maps of each imputation, pool them, and write the result."""

from collections.abc import Sequence
from pathlib import Path

from ..group.findings import statistic_maps
from ..inference.rubin import combine
from ..inputs.importing.external_results import read_external_results
from ..outputs.writers.statistic_maps import write_pooled_maps
from ..report.text.terminal import Outcome
from ..runtime.errors import UsageError
from ..runtime.events import Events


def run(
    effects: Sequence[Path],
    spreads: Sequence[Path],
    kind: str,
    out: Path,
    *,
    dof: float,
    df_method: str,
    name: str,
    alpha: float,
    overwrite: bool,
) -> Outcome:
    if not (name.isascii() and name.isalnum() and 0 < alpha < 1 and dof > 0):
        raise UsageError("--name must be letters and digits, --alpha between 0 and 1, and --dof positive.")
    results = read_external_results(effects, spreads, kind, Events())
    pooled = combine(results.effect, results.within, results.between, len(effects), dof, df_method)
    write_pooled_maps(out / f"contrast-{name}", statistic_maps(pooled, alpha), results, [*effects, *spreads], overwrite)
    same = (
        []
        if pooled.fmi.any()
        else ["All imputations gave the same effects; were they fitted on different imp-NN folders?"]
    )
    return Outcome([f"Pooled {len(effects)} imputations at {results.inside.sum():,} locations into {out}."], same)
