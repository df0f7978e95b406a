"""The files of the M completed datasets, and of each subject's summary maps."""

from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from ...formats.maps import Map
from ...imputation.edges.rims import LEAST_LOSS, Rim
from ...inputs.bids.maps import MapSeries
from ...inputs.bids.names import File
from ...runtime.arrays import Array
from ...runtime.atomic import write_json
from ..folder.copies import Copies, save
from ..folder.names import GAP, QC_MAPS, REPLACED_RIM, RIM, SUMMARIES, with_extension


def spatial_metadata(file: File, metadata: dict[str, Any]) -> dict[str, Any]:
    """The keys that BIDS requires of a mask with this name, from a map's metadata where it has them."""
    needed = {
        key: f"As in the input, whose name has {entity}-{file.entities[entity]}."
        for key, entity in (("Resolution", "res"), ("Density", "den"))
        if entity in file.entities
    }
    return needed | {key: metadata[key] for key in ("Resolution", "Density", "SpatialReference") if key in metadata}


def write_completed(
    copies: Copies, file: File, source: Map, locations: Array, draws: Array, seen: Array, metadata: dict[str, Any]
) -> None:
    """Write one subject's M maps, in which only `locations` change, and the maps that summarise the draws.

    Locations that were `seen` are those of a replaced rim.
    """
    out, absent, replaced = copies.out, not seen.any(), seen[locations]
    values, provenance = source.values.copy(), {"Sources": [] if absent else [f"bids:input:{file.relative}"]}
    copies.write(file, source, locations, draws)
    for number, folder in enumerate(copies.folders):
        imputation = {"Number": number + 1, "Of": len(draws), "ImputedCount": len(locations), "WhollyImputed": absent}
        imputation["ReplacedCount"] = replaced.sum()
        write_json(folder / file.sibling(".json"), metadata | provenance | {"Imputation": imputation})
    imputed, spread = np.zeros(len(values), np.uint8), np.zeros_like(values)
    imputed[locations] = np.where(replaced, REPLACED_RIM, GAP)
    values[locations] = draws.mean(0, dtype=float)
    spread[locations] = draws.std(0, ddof=1, dtype=float) if len(draws) > 1 else np.nan
    texts = (
        f"{GAP} where a gap in this subject's map was imputed, and {REPLACED_RIM} where an edge artefact was replaced.",
        "The map with the mean of the draws in its gaps. For viewing only: analysing it understates uncertainty.",
        "The SD of the draws; 0 where nothing was imputed.",
    )
    for summary, content, text in zip(SUMMARIES, (imputed, values, spread), texts, strict=True):
        save(out, file.derived(*summary), source.derive(content))
        about = {"Description": text, "WhollyImputed": absent} | provenance | ({"Type": "ROI"} if summary[1] else {})
        about |= spatial_metadata(file, metadata)
        write_json(out / with_extension(file.derived(*summary), ".json"), about)


def write_rim(out: Path, file: File, source: Map, rim: Rim) -> None:
    lost = np.zeros(len(source.values), np.float32)
    lost[rim.cells] = rim.lost
    save(out, file.derived(*RIM), source.derive(lost))
    text = f"The estimated share of signal lost by artefacts beside gaps: at least {LEAST_LOSS} there, 0 elsewhere."
    about = {"Description": text, "RimKind": rim.kind, "Sources": [f"bids:input:{file.relative}"]}
    write_json(out / with_extension(file.derived(*RIM), ".json"), about)


def write_cohort_maps(out: Path, part: MapSeries, labels: Array, mean: Array | None) -> None:
    like, coverage = part.space.read(part.space.reference), (part.observed / len(part.subjects)).astype("f4")
    for ending, values in zip(QC_MAPS, (coverage, part.reasons, labels, mean), strict=True):
        if values is not None:
            save(out, PurePosixPath(f"qc/{part.name}_desc-{ending}"), like.derive(values))
