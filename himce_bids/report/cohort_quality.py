"""A cohort's QC maps and the material for its report."""

from pathlib import Path, PurePosixPath

import numpy as np

from ..cohort.coverage import Reason
from ..imputation.completion import Completion
from ..inputs.bids.cohort import Cohort, CohortSeries
from ..outputs.folder.copies import save
from ..qc.plausibility import distances
from ..qc.summary import Example, SeriesEvidence
from ..qc.validation import validate
from ..runtime.arrays import Array
from ..runtime.spill import Mapped
from . import quality
from .figures.layers import backdrop, known_anatomy

EXAMPLES = 3
# The mean of so many subjects is enough for a background.
AVERAGED = 100


def most_affected(completion: Completion, columns: slice) -> list[int]:
    gaps = np.array(
        [np.count_nonzero((hole >= columns.start) & (hole < columns.stop)) for hole in completion.plan.wanted]
    )
    return [int(i) for i in np.argsort(-gaps, kind="stable")[:EXAMPLES] if gaps[i]]


def _examples(cohort: Cohort, part: CohortSeries, completion: Completion) -> list[Example]:
    examples = []
    for i, drawn in completion.by_subject(most_affected(completion, part.columns)):
        subject = cohort.subjects[i]
        before = np.where(part.seen(subject), part.read(subject, cohort.space).values, np.nan)
        examples.append(Example(f"sub-{subject}", before, *part.draws_of(*drawn)))
    return examples


def _mean_map(cohort: Cohort, part: CohortSeries) -> Array:
    totals, counts = np.zeros((2, cohort.space.size))
    for subject in list(part.scans)[:: len(part.scans) // AVERAGED + 1]:
        seen = part.seen(subject)
        totals[seen] += part.read(subject, cohort.space).values[seen]
        counts += seen
    return (totals / np.maximum(counts, 1)).astype("f4")


def _units(part: CohortSeries) -> str:
    """What the maps' sidecars say, if they agree."""
    named = {str(sidecar.get("Units", "")) for sidecar in part.sidecars.values()}
    return (named.pop()[:24] if len(named) == 1 else "") or "the map's units"


def assess_cohort(cohort: Cohort, completion: Completion, out: Path) -> None:
    validation, far = validate(completion), distances(completion)
    for part in cohort.parts:
        name, space = part.series.name, cohort.space
        like = space.read(space.reference)
        maps = {
            "coverage_statmap": (part.observed / len(part.files)).astype("f4"),
            "reason_dseg": part.reasons,
            "atlas_dseg": cohort.atlas.labels,
        }
        has_data = part.observed > 0
        anatomy = known_anatomy(space, part.series.entities.get("space", ""), has_data)
        if space.unit == "voxel" and not anatomy:
            maps["mean_statmap"] = _mean_map(cohort, part)
        for ending, values in maps.items():
            save(out, PurePosixPath(f"qc/{name}_desc-{ending}"), like.derive(values))
        rows = [i for i, subject in enumerate(cohort.subjects) if subject in part.files]
        view = SeriesEvidence(
            name=name,
            unit=space.unit,
            subjects=[f"sub-{subject}" for subject in part.files],
            rows=rows,
            seen=(part.seen(subject) for subject in part.files),
            observed=part.observed,
            reasons=part.reasons,
            labels=cohort.atlas.labels,
            names=cohort.atlas.names,
            columns=part.columns,
            participants=cohort.participants.frame.reindex(list(part.files)),
            covariates=cohort.covariates,
            views=space.views,
            examples=_examples(cohort, part, completion),
            events=cohort.events,
            depth_unit="mm",
            backdrop=backdrop(has_data, anatomy, maps.get("mean_statmap")),
            space=space,
            value_units=_units(part),
            joint=len(cohort.parts) > 1,
            wholly_imputed=[f"sub-{subject}" for subject in part.files if subject not in part.scans],
            masks=[part.scans[subject].mask_names if subject in part.scans else "none" for subject in part.files],
            rim_option=cohort.rims,
            rims=Mapped(part.rim, list(part.files)),
            replaced=[
                int(np.sum(part.reasons[cohort.replaced(part, subject)] != Reason.FAILED)) for subject in part.files
            ],
        )
        quality.write_quality(out, view, completion, validation, far)
