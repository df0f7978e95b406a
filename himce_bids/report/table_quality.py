"""The material for a table's report."""

from pathlib import Path

import numpy as np

from ..formats.maps import View
from ..imputation.completion import Completion
from ..inputs.tables.cohort import TableCohort
from ..inputs.tables.layout import Layout
from ..qc.plausibility import distances
from ..qc.summary import Example, SeriesEvidence
from ..qc.validation import validate
from .cohort_quality import most_affected
from .figures.layers import backdrop
from .quality import write_quality


def _view(layout: Layout) -> View:
    """Blocks as rows, and positions from left to right."""
    if layout.position is None:
        return View("columns, in the table's order", np.arange(len(layout.block))[None], 0)
    across = np.unique(layout.position, axis=0, return_inverse=True)[1].ravel()
    index = np.full((layout.block.max() + 1, across.max() + 1), -1)
    index[layout.block, across] = np.arange(len(across))
    return View("one row per block; position from left to right", index, 0)


def assess_table(table: TableCohort, completion: Completion, out: Path) -> None:
    layout, everyone = table.layout, slice(0, len(table.columns))
    examples = [
        Example(layout.subjects[i], table.measure.Y[i], table.columns[columns], draws)
        for i, (columns, draws) in completion.by_subject(most_affected(completion, everyone))
    ]
    view = SeriesEvidence(
        name=table.name,
        unit="column",
        subjects=layout.subjects,
        rows=list(range(len(table.X))),
        columns=everyone,
        seen=table.seen,
        observed=table.seen.sum(0),
        reasons=table.reasons,
        labels=layout.block + 1,
        names=dict(enumerate(layout.block_names, 1)),
        participants=layout.participants.frame,
        covariates=table.covariates,
        views=lambda *_: [_view(layout)],
        examples=examples,
        events=table.events,
        depth_unit="steps",
        backdrop=backdrop(table.seen.sum(0) > 0),
    )
    write_quality(out, view, completion, validate(completion), distances(completion))
