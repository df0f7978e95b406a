"""A group analysis's maps, tables, figures and summary, ready to be written."""

from dataclasses import asdict
from typing import Any

import numpy as np

from ..formats.files import read_json
from ..formats.table_writer import table_text
from ..group.analysis import GroupAnalysis
from ..group.findings import findings, recovered_locations
from ..group.fit import GroupFit
from ..group.permutation import Permuted
from ..outputs.completed.maps import StoredMaps
from ..outputs.writers.statistic_maps import full_map
from ..runtime.atomic import json_text
from .figures import charts
from .figures.group_pictures import backdrop_of, contrast_pictures
from .text.terminal import Outcome


@charts.style()
def group_results(
    analysis: GroupAnalysis, fitted: GroupFit, permuted: list[Permuted | None]
) -> tuple[dict[str, bytes], Outcome]:
    """The content of an analysis's files by name, and what the terminal says of it."""
    sample = analysis.sample
    assert isinstance(sample, StoredMaps)
    options, space = analysis.options, sample.space
    like, name, m = space.read(space.reference), sample.name, sample.m
    folder = analysis.folder

    def image(stem: str, values: np.ndarray) -> dict[str, bytes]:
        return {f"{folder}/{stem}{extension}": content for extension, content in like.derive(values).items()}

    inside, behind = np.zeros(space.size, np.uint8), backdrop_of(sample)
    inside[sample.locations] = 1
    files = image(f"{name}_mask", inside) | {
        f"{folder}/{name}_design.tsv": table_text(
            analysis.matrix.rename(index="sub-{}".format).rename_axis("participant_id").reset_index(), digits=None
        ).encode(),
        f"{folder}/figures/{name}_design.png": charts.design_matrix(analysis.matrix),
    }
    contrasts, concerns = list[dict[str, Any]](), list(analysis.concerns)
    for at, contrast in enumerate(analysis.contrasts):
        found, stem = findings(analysis, fitted, at, permuted[at]), f"{name}_contrast-{contrast.name}"
        for ending, values in found.maps.items():
            files |= image(f"{stem}_{ending}_statmap", full_map(ending, values, sample.locations, space.size))
        files |= {f"{folder}/{stem}_{title}.tsv": table_text(table).encode() for title, table in found.tables.items()}
        pictures = contrast_pictures(sample, found, recovered_locations(analysis, fitted), options.alpha, behind)
        files |= {f"{folder}/figures/{stem}{ending}": content for ending, content in pictures.items()}
        viewer = f"{folder}/figures/{stem}_viewer.json"
        contrasts.append(found.summary | {"viewer": viewer if viewer in files else None})
        concerns += found.concerns
    needed = max(summary["imputations_needed"] for summary in contrasts)
    if needed > m:
        concerns.append(
            f"With M = {m}, p values at the most imputed locations depend somewhat on the seed. For final "
            f"results, run the participant level with -m {needed}."
        )
    for _, series in sample.terms + (sample.variances.terms if sample.weighted and sample.variances else []):
        quality = read_json(sample.out / "qc" / f"{series}_summary.json")["verdict"]
        if quality["level"] == "bad":
            concerns.append(f"The imputations of {series} failed their checks: {quality['concerns'][0]}")
    summary = asdict(options) | {
        "name": name,
        "title": options.name,
        "folder": folder,
        "unit": space.unit,
        "backdrop": behind.description,
        "model": options.model or "1",
        "m": m,
        "subjects": len(analysis.matrix),
        "dof": len(analysis.matrix) - analysis.matrix.shape[1],
        "shifts": [f"{shift:g}" for shift in fitted.shifts],
        "contrasts": contrasts,
        "concerns": concerns,
        "events": analysis.events.items,
    }
    lines = [
        f"{analysis.key}, contrast {contrast['name']}: {part['statement']}"
        for contrast in contrasts
        for part in filter(None, (contrast, contrast["familywise"]))
    ]
    return files | {f"{folder}/{name}_summary.json": json_text(summary).encode()}, Outcome(lines, concerns)
