"""A table's measures as checked cohorts."""

import re
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd

from ...cohort.cohort import Cohort
from ...cohort.coverage import Reason
from ...cohort.design.covariates import choose_covariates
from ...cohort.design.formula_syntax import split_bars
from ...cohort.design.formulas import formula_variables
from ...cohort.design.kinds import MOST_LEVELS, Kind
from ...cohort.design.visits import dependence_of
from ...cohort.measure import ArrayMeasure
from ...cohort.settings import settings_for
from ...runtime.errors import DataError, UsageError, some
from ...runtime.events import Events
from ...runtime.options import Imputing
from ...runtime.text import alphanumeric, fold
from .layout import ColumnRoles, Layout, read_layout
from .variables import Variables, choose_variables, gaps_by_design, left_by_design


def measures_of(layout: Layout) -> list[ArrayMeasure]:
    """Named as their files will be."""
    names = [alphanumeric(cells.name) for cells in layout.measures]
    if len({name.lower() for name in names} - {""}) < len(names):
        names = [f"{name}{number}" for number, name in enumerate(names, 1)]
    return list(map(layout.measure, names, layout.measures))


def _stated_kinds(layout: Layout, singles: pd.DataFrame, model: str | None) -> dict[str, str]:
    """By --kind; and numbers are categories where a sidecar gives their levels, or the model takes them for a
    factor."""
    participants, factors = layout.participants, re.findall(r"\bC\(\s*(?:`([^`]*)`|([^\s,)]+))", model or "")
    named = {participants.find(quoted or plain) for quoted, plain in factors}
    stated = {
        name: "categorical"
        for name, values in participants.frame.items()
        if (name in named or participants.is_coded(name)) and values.nunique() <= MOST_LEVELS
    }
    for item in layout.roles.kind:
        name, _, kind = item.partition("=")
        found = participants.find(name) or next((own for own in singles if fold(own) == fold(name)), None)
        if not (found and kind):
            raise UsageError(
                f"--kind takes COLUMN=KIND, for one of: {some([*participants.frame, *singles], 20)}. It got "
                f"{item!r}. For a "
                "measure along positions, use --transform or --pmm."
            )
        stated[found] = kind
        if kind == Kind.CATEGORICAL and found in participants.cells:
            participants.descriptions[found] = {"Levels": dict.fromkeys(participants.cells[found].dropna())}
    return stated


def read_table_cohorts(path: Path, columns: ColumnRoles, options: Imputing) -> tuple[Layout, list[Cohort], Variables]:
    settings, events = settings_for(options), Events()
    layout = read_layout(
        path, columns, [*(options.covariates or []), *formula_variables(options.model), options.time or ""], events
    )
    if {".imp", ".id"} & set(layout.frame):
        raise DataError(f"{path} already has .imp or .id columns. Give the original table.")
    Y = np.hstack([cells.Y for cells in layout.measures])
    outline = np.c_[np.isfinite(Y).sum(1), Y[:, :: Y.shape[1] // 500 + 1]]
    participants, is_single = layout.participants, not layout.is_long and layout.position is None
    singles = (
        pd.DataFrame(Y, participants.frame.index, layout.measures[0].headers) if is_single else participants.frame[[]]
    )
    stated, grouped = _stated_kinds(layout, singles, options.model), chain(*split_bars(options.model or "1")[1])
    X, covariates = choose_covariates(
        participants, options.covariates, options.model, events, outline, expected=options.impute_covariates
    )
    chosen = {
        participants.find(name)
        for name in (*covariates, *formula_variables(options.model))
        if name not in participants.unreadable
    }
    others = participants.frame.drop(columns=list(map(participants.find, grouped)), errors="ignore")
    variables = choose_variables(others, singles, stated, chosen, settings, events)
    if not columns.impute_absent_groups:
        variables.left.update(
            left_by_design(
                others.loc[:, others.columns.isin(variables.kinds)].isna(),
                variables.frame,
                participants.subjects,
                events,
            )
        )
    cohorts, dependence = [], dependence_of(layout.participants, options.model, options.time, events)
    for number, measure in enumerate(measures_of(layout)):
        seeded, own = replace(settings, stream=number), Events(list(events.items))
        known = covariates, layout.participants
        if not columns.impute_absent_groups:
            parts = np.array([f"{measure.name} in {name}" if layout.is_long else name for name in layout.block_names])[
                layout.block
            ]
            measure.left = gaps_by_design(measure, parts, variables.frame, participants.subjects, own)
        cohorts.append(
            Cohort(measure, layout.atlas, X, seeded, own, *known, floor=X.shape[1] + 3, dependence=dependence)
        )
        measure.reasons[measure.reasons == Reason.NO_DATA] = Reason.TOO_FEW
        if left := measure.space.size - len(measure.locations):
            own.warn(f"{left} columns of {measure.name} have too few values to impute, and stay NA.")
    return layout, cohorts, variables
