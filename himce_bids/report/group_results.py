"""A group analysis's maps, tables, figures and summary, ready to be written."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..formats.files import read_json
from ..formats.surfaces import Cifti
from ..formats.table_writer import table_text
from ..group.families import ContrastTest
from ..group.findings import findings, recovered_locations
from ..outputs.completed.maps import StoredMaps
from ..outputs.writers.statistic_maps import full_map
from ..runtime.arrays import Array
from ..runtime.atomic import json_text
from ..runtime.errors import some
from ..spaces.parcels import Connectome
from ..spaces.space import BrainSpace
from .figures import charts
from .figures.group_pictures import backdrop_of, connectome_pictures, contrast_pictures
from .figures.table_results import results_chart
from .text.terminal import Outcome


def _images(sample: StoredMaps, maps: dict[str, Array]) -> dict[str, bytes]:
    like = sample.space.read(sample.space.reference)
    return {stem + end: content for stem, values in maps.items() for end, content in like.derive(values).items()}


@charts.style()
def group_results(out: Path, tests: list[ContrastTest]) -> tuple[dict[str, bytes], Outcome]:
    """The content of an analysis's files by name, and what the terminal says of it."""
    analysis, fitted = tests[0].analysis, tests[0].fitted
    sample, options, space, folder = analysis.sample, analysis.options, analysis.sample.space, analysis.folder
    name, m, series, behind = sample.name, sample.m, [sample.name], None
    design = analysis.matrix.rename(index=lambda label: sample.prefix + label).rename_axis("participant_id")
    if analysis.visits is not None:
        design.index = pd.MultiIndex.from_frame(
            analysis.visits.assign(subject=sample.prefix + analysis.visits["subject"]),
            names=["participant_id", "session_id"],
        )
        design = design.rename(columns={"session_id": "session_id (term)"})
    files = {f"{name}_design.tsv": table_text(design.reset_index(), digits=None).encode()}
    if analysis.designs is not None:
        files[f"{name}_lacking.tsv"] = table_text(
            analysis.lacking.set_axis(design.index).loc[lambda own: own.any(axis=1)].reset_index()
        ).encode()
    files[f"figures/{name}_design.png"] = charts.design_matrix(analysis.matrix)
    if isinstance(sample, StoredMaps):
        series = sample.quality + (sample.variances.quality if sample.weighted and sample.variances else [])
    if isinstance(sample, StoredMaps) and isinstance(space, BrainSpace):
        files |= _images(sample, {f"{name}_mask": np.isin(np.arange(space.size), sample.locations).astype(np.uint8)})
        behind = backdrop_of(sample)
    contrasts, concerns = list[dict[str, Any]](), list(analysis.concerns)
    for at, contrast in enumerate(analysis.contrasts):
        found, stem = findings(tests[at]), f"{name}_contrast-{contrast.name}"
        for title, table in found.tables.items():
            files[f"{stem}_{title}.tsv"] = table_text(table, "%.10g" if title == "results" else "%.6g").encode()
        if isinstance(sample, StoredMaps) and behind:
            for ending, values in found.maps.items():
                files |= _images(
                    sample, {f"{stem}_{ending}_statmap": full_map(ending, values, sample.locations, space.size)}
                )
            pictures = contrast_pictures(sample, found, recovered_locations(analysis, fitted), options.alpha, behind)
        elif isinstance(space, Connectome):
            pictures = connectome_pictures(space, found.tables["results"], options.alpha)
        else:
            pictures = {".png": results_chart(found.tables["results"], options.alpha)}
        files |= {f"figures/{stem}{ending}": content for ending, content in pictures.items()}
        for ending in ("_fwe.png" if "_fwe.png" in pictures else ".png", "_brain.png"):
            if isinstance(main := pictures.get(ending), charts.Picture):
                files[f"figures/{stem}{ending.removesuffix('.png')}.pdf"] = main.pdf()
        viewer = f"{folder}/figures/{stem}_viewer.json" if "_viewer.json" in pictures else None
        contrasts.append(found.summary | {"viewer": viewer, "on_brain": "_brain.png" in pictures})
        concerns += found.concerns
    needed = max(summary["imputations_needed"] for summary in contrasts)
    if needed > m:
        concerns.append(
            f"With M = {m}, p values at the most imputed locations depend somewhat on the seed. For final "
            f"results, run the participant level with -m {needed}."
        )
    for own in series:
        if (quality := read_json(out / "qc" / f"{own}_summary.json")["verdict"])["level"] == "bad":
            concerns.append(f"The imputations of {own} failed their checks: {quality['concerns'][0]}")
    summary = asdict(options) | {
        "name": name,
        "title": options.name,
        "folder": folder,
        "unit": space.unit,
        "backdrop": behind.description if behind else "",
        "model": options.model or "1",
        "terms": analysis.terms,
        "m": m,
        "fisher": isinstance(sample, StoredMaps) and sample.series[0].fisher,
        "structures": isinstance(space, Cifti),
        "restricted_to": 0 if sample.allowed.all() else len(sample.locations),
        "subjects": analysis.subject_count,
        "rows": len(analysis.matrix),
        "incomplete_rows": analysis.lacking.any(axis=1).sum(),
        "lacking": [
            {
                "covariate": covariate,
                "count": lacks.sum(),
                "who": some((sample.prefix + row for row in lacks.index[lacks]), 40),
            }
            for covariate, lacks in analysis.lacking.items()
        ],
        "sandwich": fitted.dependence
        and analysis.groups is not None
        and {
            "unit": analysis.groups.columns[0],
            "units": fitted.dependence.units.count,
            "correlation": fitted.dependence.strength,
        },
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
    lines += [
        f"In {own['name']}, a positive effect means: {own['direction']}." for own in contrasts if own["columns"] == 1
    ]
    files[f"{name}_summary.json"] = json_text(summary).encode()
    return {f"{folder}/{file}": content for file, content in files.items()}, Outcome(lines, concerns)
