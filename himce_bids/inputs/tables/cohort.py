"""A table's measures as checked cohorts."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...cohort.cohort import Cohort
from ...cohort.coverage import Reason
from ...cohort.design.covariates import choose_covariates
from ...cohort.design.formulas import formula_variables
from ...cohort.design.visits import dependence_of
from ...cohort.measure import ArrayMeasure
from ...cohort.settings import settings_for
from ...runtime.errors import DataError
from ...runtime.events import Events
from ...runtime.options import Imputing
from ...runtime.text import alphanumeric
from .layout import ColumnRoles, Layout, read_layout


def measures_of(layout: Layout) -> list[ArrayMeasure]:
    """Named as their files will be."""
    names = [alphanumeric(cells.name) for cells in layout.measures]
    if len({name.lower() for name in names} - {""}) < len(names):
        names = [f"{name}{number}" for number, name in enumerate(names, 1)]
    return list(map(layout.measure, names, layout.measures))


def read_table_cohorts(path: Path, columns: ColumnRoles, options: Imputing) -> tuple[Layout, list[Cohort]]:
    settings, events = settings_for(options), Events()
    layout = read_layout(
        path, columns, [*(options.covariates or []), *formula_variables(options.model), options.time or ""], events
    )
    if {".imp", ".id"} & set(layout.frame):
        raise DataError(f"{path} already has .imp or .id columns. Give the original table.")
    Y = np.hstack([cells.Y for cells in layout.measures])
    outline = np.c_[np.isfinite(Y).sum(1), Y[:, :: Y.shape[1] // 500 + 1]]
    X, covariates = choose_covariates(layout.participants, options.covariates, options.model, events, outline)
    cohorts, dependence = [], dependence_of(layout.participants, options.model, options.time, events)
    for number, measure in enumerate(measures_of(layout)):
        seeded, own = replace(settings, stream=number), Events(list(events.items))
        known = covariates, layout.participants
        cohorts.append(
            Cohort(measure, layout.atlas, X, seeded, own, *known, floor=X.shape[1] + 3, dependence=dependence)
        )
        measure.reasons[measure.reasons == Reason.NO_DATA] = Reason.TOO_FEW
        if left := measure.space.size - len(measure.locations):
            own.warn(f"{left} columns of {measure.name} have too few values to impute, and stay NA.")
    return layout, cohorts
