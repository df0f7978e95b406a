"""A series' files in qc/. The page is rendered from these alone, so the group level can render it again."""

from pathlib import Path

import pandas as pd

from ..cohort.measure import Measure
from ..engine.default.himce import CONVERGED_MEMORY
from ..formats.table_writer import write_table
from ..imputation.impute import Imputed
from ..inputs.bids.maps import MapSeries
from ..outputs.folder.names import viewer_file
from ..outputs.writers.completed_maps import write_cohort_maps
from ..qc.plausibility import distances
from ..qc.summary import summarise_series
from ..qc.validation import Validation, validate
from ..qc.verdict import verdict
from ..runtime.atomic import write_bytes, write_json
from ..runtime.frames import records
from .figures import charts, connectomes
from .figures.layers import backdrop, known_anatomy, mean_map
from .figures.series_pictures import has_profiles, series_pictures


def _write_series(
    out: Path, imputed: Imputed, series: Measure, validation: Validation | None, far: pd.DataFrame
) -> None:
    summary, tables = summarise_series(imputed, series, validation, far)
    anatomy = known_anatomy(series.space, series.template, series.observed > 0)
    mean = mean_map(series) if series.space.unit == "voxel" and not anatomy else None
    behind = backdrop(series.observed > 0, anatomy, mean)
    if isinstance(series, MapSeries):
        write_cohort_maps(out, series, imputed.cohort.atlas.labels, mean)
    with charts.style():
        pictures, examples, viewer = series_pictures(imputed, series, behind)
        if len(tables["missingness"]):
            pictures["missingness"] = charts.missingness(tables)
        if len(tables.get("parcels", ())):
            pictures["parcels"] = connectomes.missing_parcels(tables["parcels"])
        if summary["validation"]:
            pictures["validation"] = charts.validation(tables, summary["by_nodes"])
        if len(tables["traces"]):
            pictures["traces"] = charts.traces(tables["traces"], CONVERGED_MEMORY)
        if len(tables.get("rim_profile", ())):
            pictures["rims"] = charts.rim_profile(tables["rim_profile"], series.space.unit)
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
            "backdrop": behind.description,
            "examples": examples,
            "profiles": has_profiles(series.space),
            "tables": {
                name: records(tables[name])
                for name in ("reasons", "subjects", "rois", "associations", "depths", "validation", "rims")
                if name in tables
            },
        },
    )


def write_quality(out: Path, imputed: Imputed) -> None:
    validation, far = validate(imputed.completion), distances(imputed.completion)
    for series in imputed.cohort.measure.views():
        _write_series(out, imputed, series, validation, far)
