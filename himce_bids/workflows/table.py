"""`himce table`: both levels for a table."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from ..cohort.design.formulas import formula_variables
from ..group.analysis import plan_analysis
from ..inputs.tables.cohort import read_table_cohorts
from ..inputs.tables.layout import ColumnRoles, read_layout
from ..inputs.tables.subjects import match_labels, subjects_named
from ..outputs.completed.table import migrated, stored_measures
from ..outputs.folder.location import check_locations
from ..outputs.folder.record import RunRecord, finished_run
from ..outputs.writers.imputed_table import TableWriter
from ..report.text.terminal import Outcome
from ..runtime.errors import UsageError, some
from ..runtime.events import Events
from ..runtime.options import Imputing, Invocation, Testing
from ..runtime.text import fold
from .group import run_analyses
from .job import run_job


def impute(path: Path, out: Path, columns: ColumnRoles, options: Imputing, call: Invocation) -> Outcome:
    check_locations(out, call.resources, [])
    layout, cohorts, variables = read_table_cohorts(path, columns, options)
    return run_job(TableWriter(out, cohorts, layout, columns, variables), options, call)


def _roles(given: ColumnRoles, record: RunRecord, covariates: list[str], events: Events) -> ColumnRoles:
    """The roles that the columns had in the imputation. --values chooses among those that were imputed."""
    roles = ColumnRoles(**record.roles)
    for name in ("id", "session", "block", "position", "split_names", "decimal", "missing_codes"):
        ours, theirs = (getattr(own, name) or "" for own in (given, roles))
        if ours and fold(str(ours)) != fold(str(theirs)):
            raise UsageError(
                f"--{name.replace('_', '-')} differs from that of the imputation, which was {theirs or 'not given'}. "
                "Leave it out, or impute again with it."
            )
    wanted, terms = set(map(fold, given.values or roles.values)), set(map(fold, covariates))
    if unknown := [name for name in given.values if fold(name) not in map(fold, roles.values)]:
        raise UsageError(f"--values names {some(unknown)}, but the imputed columns are: {some(roles.values, 30)}.")
    if both := [name for name in roles.values if fold(name) in terms]:
        events.warn(
            f"{some(both)} was imputed as a value. The model takes only its observed values, and does not test it."
        )
    if not (values := [name for name in roles.values if fold(name) in wanted - terms]):
        raise UsageError("The model names every imputed column, so none is left to test.")
    extra = given.covariate_table or (roles.covariate_table and Path(roles.covariate_table))
    return replace(roles, values=values, covariate_table=extra)


def analyse(path: Path, out: Path, columns: ColumnRoles, options: Testing, call: Invocation) -> Outcome:
    check_locations(out, call.resources, [])
    record, events = migrated(finished_run(out, table=True), path, columns.covariate_table), Events()
    named = [*formula_variables(options.model), options.exchangeability, (options.shift_group or "").partition("=")[0]]
    covariates = [name for name in named if name]
    roles = _roles(columns, record, covariates, events)
    layout = read_layout(path, roles, covariates, events)
    participants = layout.participants
    labels = pd.Series(columns.exclude_participant, dtype=object)
    if excluded := list(labels[match_labels(labels, roles.exclude_participant, "sub").isna()]):
        participants = replace(
            participants,
            frame=participants.frame[
                ~participants.subjects.isin(subjects_named(excluded, list(participants.subjects.unique())))
            ],
        )
        events.note(f"Left out by --exclude-participant: {some(excluded)}. They still informed the imputations.")
    samples = stored_measures(out, record, path, layout)
    analyses = [plan_analysis(sample, participants, options, Events(list(events.items))) for sample in samples]
    return run_analyses(analyses, out, record, call)
