"""What `himce import` prints."""

import shlex
from pathlib import Path

from ...inputs.bids.cohort import Cohort
from ...inputs.importing.study import ImportedStudy
from ...outputs.folder.footprint import gap_count
from .outcome import Outcome


def import_outcome(study: ImportedStudy, cohorts: list[Cohort], destination: Path) -> Outcome:
    lines = []
    for entry in study.entries:
        who = " ".join([f"sub-{entry.subject}", *[f"ses-{entry.session}"] * bool(entry.session)])
        others = [
            f"{role} {source.label or source.path.name}"
            for role in ("variance", "mask")
            if (source := getattr(entry, role))
        ]
        lines.append(f"{who}  {entry.map}" + f"  ({', '.join(others)})" * bool(others))
    gaps, concerns = sum(gap_count(part) for cohort in cohorts for part in cohort.parts), []
    if cohorts and not gaps:
        concerns.append(
            "Nothing is missing in these maps. They may be unmasked, or hold zeros that are values: then give each "
            "subject's mask with --masks. Or they were cut to the intersection, as TBSS's all_FA is: then import the "
            "maps from before that step."
        )
    subjects, contrast = (
        len({entry.subject for entry in study.entries}),
        f" of {study.contrast!r}" * bool(study.contrast),
    )
    variances = " --variances" * all(entry.variance for entry in study.entries)
    missing = f", with {gaps:,} values to impute" * bool(gaps)
    lines.append(f"Imported {len(study.entries)} maps{contrast} for {subjects} subjects{missing}.")
    lines.append(f"Next: himce-bids {shlex.quote(str(destination))} OUT_DIR participant{variances}")
    return Outcome(lines, concerns)
