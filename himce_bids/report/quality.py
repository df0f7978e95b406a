"""A series' files in qc/. The page is rendered from these alone, so the group level can render it again."""

from pathlib import Path

import pandas as pd

from ..engine.default.himce import CONVERGED_MEMORY
from ..formats.table_writer import write_table
from ..imputation.completion import Completion
from ..outputs.folder.names import viewer_file
from ..qc.summary import SeriesEvidence, summarise_series
from ..qc.validation import Validation
from ..qc.verdict import verdict
from ..runtime.atomic import write_bytes, write_json
from ..runtime.frames import records
from .figures import charts
from .figures.series_pictures import series_pictures


def write_quality(
    out: Path, series: SeriesEvidence, completion: Completion, validation: Validation | None, distances: pd.DataFrame
) -> None:
    summary, tables = summarise_series(series, completion, validation, distances)
    with charts.style():
        examples = [example for example in series.examples if len(example.locations)]
        pictures, viewer = series_pictures(series, examples)
        if len(tables["missingness"]):
            pictures["missingness"] = charts.missingness(tables)
        if summary["validation"]:
            pictures["validation"] = charts.validation(tables)
        if len(tables["traces"]):
            pictures["traces"] = charts.traces(tables["traces"], CONVERGED_MEMORY)
        if len(tables.get("rim_profile", ())):
            pictures["rims"] = charts.rim_profile(tables["rim_profile"], series.unit)
    if viewer:
        write_bytes(out / viewer_file(series.name), viewer)
    for name, table in tables.items():
        write_table(out / "qc" / f"{series.name}_{name}.tsv", table)
    for name, picture in pictures.items():
        write_bytes(out / "qc" / "figures" / f"{series.name}_{name}.png", picture)
    blocks = tables["blocks"]
    write_json(
        out / "qc" / f"{series.name}_summary.json",
        summary
        | {
            "verdict": verdict(summary, tables),
            "convergence": {
                "blocks": len(blocks),
                "median_sweeps": blocks["sweeps"].astype(float).median(),
                "most_sweeps": blocks["sweeps"].max(),
                "least_effective_draws": blocks["effective_draws"].min(),
            },
            "figures": list(pictures),
            "viewer": viewer and viewer_file(series.name),
            "backdrop": series.backdrop.description,
            "examples": [example.subject for example in examples],
            "tables": {
                name: records(tables[name])
                for name in ("reasons", "subjects", "rois", "associations", "depths", "validation", "rims")
                if name in tables
            },
        },
    )
