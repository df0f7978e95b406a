"""A table's measures as checked cohorts."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ...cohort.coverage import Reason, classify, in_model
from ...cohort.design.covariates import choose_covariates
from ...cohort.design.formulas import formula_variables
from ...cohort.settings import Settings, settings_for, with_known_bounds
from ...imputation.cohort_draws import CohortDraws
from ...imputation.holes import Holes
from ...imputation.plan import Plan
from ...runtime.arrays import Array
from ...runtime.checkpoints import Checkpoints
from ...runtime.errors import DataError
from ...runtime.events import Events
from ...runtime.options import Imputing
from ...runtime.text import alphanumeric
from ...spaces.geometry import REACH, Geometry, Points, Repeated, spacing, unordered
from ..producers import bounds_of_measure
from .layout import ColumnRoles, Layout, Measure, read_layout


def _geometry(layout: Layout, columns: Array, Y: Array) -> Geometry:
    """Blocks along one shared axis get a separable kernel; with more axes, each block stands alone."""
    if layout.position is None:
        return unordered(Y)
    block, position = np.unique(layout.block[columns], return_inverse=True)[1], layout.position[columns]
    if position.shape[1] > 1 or block.max() == 0:
        return Points(np.c_[position, block * 100 * REACH * spacing(np.unique(position, axis=0))])
    times, time = np.unique(position[:, 0], return_inverse=True)
    means = pd.DataFrame((Y - np.nanmean(Y, axis=0)).T).groupby(block).mean().T.to_numpy()
    return Repeated(unordered(means), block, time, times)


class TableCohort:
    """One measure of a table."""

    def __init__(
        self,
        layout: Layout,
        measure: Measure,
        name: str,
        X: Array,
        settings: Settings,
        covariates: list[str],
        options: Imputing,
        events: Events,
    ) -> None:
        self.layout, self.measure, self.name, self.X = layout, measure, name, X
        self.covariates = covariates
        self.events, self.seen = Events(list(events.items)), ~np.isnan(measure.Y)
        values, everywhere = measure.Y[self.seen], np.ones(measure.Y.shape[1], bool)
        self.reasons = classify(self.seen.sum(0), len(X), options.min_coverage, X.shape[1] + 3, everywhere, everywhere)
        self.reasons[self.reasons == Reason.NO_DATA] = Reason.TOO_FEW
        self.columns = np.flatnonzero(in_model(self.reasons))
        if not len(self.columns):
            raise DataError(
                f"No column of {measure.name} is observed in {X.shape[1] + 3} subjects and in a share of "
                f"{options.min_coverage:g} of them. Lower --min-coverage, or use fewer covariates."
            )
        if everywhere.sum() > len(self.columns):
            self.events.warn(
                f"{everywhere.sum() - len(self.columns)} columns of {measure.name} have too few values to "
                "impute, and stay NA."
            )
        settings.support.check(values, f"The column {measure.name}")
        self.settings = (
            settings
            if options.bounds
            else with_known_bounds(settings, bounds_of_measure(measure.name), values.min(), values.max(), self.events)
        )

    def draws(self, checkpoints: Checkpoints) -> CohortDraws:
        Y = self.measure.Y[:, self.columns]
        holes = Holes([np.flatnonzero(np.isnan(row)) for row in Y], _geometry(self.layout, self.columns, Y))
        regions = self.layout.block[self.columns] + 1
        plan = Plan(holes, self.X, self.settings, regions, across_regions=self.layout.position is None)
        return CohortDraws(plan, lambda columns: Y[:, columns], checkpoints)

    def mark_failed(self, failed: Array) -> None:
        self.reasons[self.columns[failed]] = Reason.FAILED


def read_table_cohorts(path: Path, columns: ColumnRoles, options: Imputing) -> list[TableCohort]:
    settings, events = settings_for(options), Events()
    layout = read_layout(path, columns, [*(options.covariates or []), *formula_variables(options.model)], events)
    if {".imp", ".id"} & set(layout.frame):
        raise DataError(f"{path} already has .imp or .id columns. Give the original table.")
    X, covariates = choose_covariates(layout.participants, options.covariates, options.model, events)
    names = [alphanumeric(measure.name) for measure in layout.measures]
    if len({name.lower() for name in names} - {""}) < len(names):
        names = [f"{name}{number}" for number, name in enumerate(names, 1)]
    seeded = [replace(settings, seed=settings.seed + number * 2**32) for number in range(len(names))]
    return [
        TableCohort(layout, measure, name, X, measure_settings, covariates, options, events)
        for measure, name, measure_settings in zip(layout.measures, names, seeded, strict=True)
    ]
