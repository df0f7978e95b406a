"""A frame's codes, counts and categories."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..cohort.cohort import Cohort
from ..cohort.design.covariates import encode
from ..cohort.design.kinds import kind_of
from ..cohort.measure import ArrayMeasure
from ..imputation.completion import Piece
from ..imputation.in_kind import draw_in_kind
from ..inputs.tables.variables import Variables, choose_variables, left_by_design
from ..runtime.arrays import Array
from ..runtime.errors import DataError, UsageError, some
from ..runtime.frames import as_numbers, numbers_in_objects


@dataclass(frozen=True)
class MixedFrame:
    """A frame whose columns are numbered. Those of `categories` hold codes in `given`, and the others are `numeric`."""

    names: Sequence[Any]
    given: Array
    categories: dict[int, pd.CategoricalDtype]
    numeric: Array

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "MixedFrame":
        names, frame = (
            list(frame),
            numbers_in_objects(frame, codes_are_levels=False).set_axis(range(frame.shape[1]), axis=1),
        )
        categories = {at: own.astype("category") for at, own in frame.items() if own.dtype.kind == "O" and kind_of(own)}
        for at, own in categories.items():
            frame[at] = own.cat.codes.where(own.notna())
        numeric = ~frame.columns.isin(categories)
        if not numeric.any():
            raise DataError("Y needs a numeric column.")
        return cls(
            names,
            as_numbers(frame.set_axis(names, axis=1), "Y"),
            {at: own.dtype for at, own in categories.items()},
            numeric,
        )

    def typed(self, values: Array) -> pd.DataFrame:
        frame = pd.DataFrame(values)
        for at, kind in self.categories.items():
            frame[at] = pd.Categorical.from_codes(frame[at].fillna(-1).astype(int), dtype=kind)
        return frame

    def covariates(self) -> Array:
        """The categories, as they inform the numeric columns."""
        frame = self.typed(self.given)
        return np.hstack([self.given[:, :0], *(encode(frame[at], 1)[0] for at in self.categories)])

    def plan(self, cohort: Cohort[ArrayMeasure], X: Any, kinds: Mapping[Any, str], absent_groups: bool) -> Variables:
        """The columns that are not continuous. The cohort learns which gaps to leave."""
        if unknown := [name for name in kinds if name not in self.names]:
            raise UsageError(f"kinds names {some(unknown)}, which Y lacks.")
        if len(set(self.names)) < len(self.names):
            if kinds or self.categories:
                raise DataError("Y has several columns of one name. Rename them.")
            return Variables(pd.DataFrame(), {}, ())
        frame = self.typed(np.where(np.isfinite(self.given), self.given, np.nan)).set_axis(self.names, axis=1)
        known = (X.reset_index(drop=True) if isinstance(X, pd.DataFrame) else pd.DataFrame(X, frame.index)).add_prefix(
            "X's "
        )
        known, events = known.astype(dict.fromkeys(known.select_dtypes("number"), float)), cohort.events
        chosen = [*known, *frame.columns[~self.numeric]]
        variables = choose_variables(
            known.join(frame.loc[:, ~self.numeric]), frame.loc[:, self.numeric], kinds, chosen, cohort.settings, events
        )
        if not absent_groups:
            left = left_by_design(frame.isna(), variables.frame, frame.index.to_series(), events)
            variables.left.update(left)
            cohort.measure.left = left.to_numpy()[:, self.numeric]
        return variables

    def finish(self, completed: Array, cohort: Cohort[ArrayMeasure], draws: Piece, variables: Variables) -> None:
        """Draw the variables into `completed` (m, n, p)."""
        for name, values in draw_in_kind(variables.frame, variables.kinds, variables.chosen, [cohort], [draws]).items():
            kind = self.categories.get(at := self.names.index(name))
            completed[:, :, at] = (
                values if kind is None else kind.categories.get_indexer(values.ravel()).reshape(values.shape)
            )
        if variables.left:
            completed[:, np.transpose([*variables.left.values()])] = np.nan
