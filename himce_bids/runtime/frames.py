"""Arrays from what callers pass, data frames included. pandas is loaded only by those who use it."""

import json
import operator
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np

from .arrays import Array
from .errors import DataError, UsageError, some

if TYPE_CHECKING:
    import pandas as pd


def is_frame(value: object) -> "TypeGuard[pd.DataFrame]":
    return hasattr(value, "iloc") and hasattr(value, "columns")


def numbers_in_objects(frame: "pd.DataFrame", codes_are_levels: bool) -> "pd.DataFrame":
    """Make numeric the untyped columns that hold only numbers. Text of a few whole numbers may be a factor's codes."""
    import pandas as pd

    frame = frame.copy()
    for at, (_, column) in enumerate(list(frame.items())):
        if column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype):
            try:
                cells = [np.nan if pd.isna(cell) else float(str(cell).replace("\u2212", "-")) for cell in column]
            except ValueError:
                continue
            few = column.nunique() <= len(column) / 3 and all(
                isinstance(cell, str) and cell.isdigit() for cell in column
            )
            if not (codes_are_levels and few):
                frame.isetitem(at, np.array(cells))
    return frame


def as_numbers(value: Any, name: str) -> Array:
    """A float64 array; masked and pandas' missing values become NaN."""
    if is_frame(value):
        value = numbers_in_objects(value, codes_are_levels=False)
        text = [column for column, kind in value.dtypes.items() if kind.kind not in "fiub"]
        if text:
            raise DataError(
                f"Columns {some(text)} of {name} are not numeric. Move identifiers and free text to the index."
            )
        return value.to_numpy(float, na_value=np.nan)
    try:
        given = np.ma.asarray(value)
        if value is None or given.dtype.kind in "cMm":
            raise TypeError(f"it is {'None' if value is None else given.dtype}")
        return np.ma.filled(given.astype(float, copy=False), np.nan)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must be a rectangular array of numbers: {error}") from None


def as_number(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise UsageError(f"{name} must be a number, not {value!r}.")
    return float(value)


def as_integer(value: Any, name: str) -> int:
    try:
        return operator.index(value)
    except TypeError:
        raise UsageError(f"{name} must be a whole number, not {value!r}.") from None


def as_bounds(value: Any) -> tuple[float, float]:
    limits = as_numbers(value, "bounds")
    if limits.shape != (2,) or np.isnan(limits).any():
        raise UsageError(f"bounds must be two numbers, of which either may be infinite, not {value!r}.")
    return float(limits[0]), float(limits[1])


def rows_in_order(X: Any, index: Any) -> Any:
    """A pandas X in the row order of a frame Y with the given index."""
    if not hasattr(X, "iloc"):
        return X
    X = X if is_frame(X) else X.to_frame()
    if index is None or X.index.equals(index):
        return X
    if not X.index.is_unique or not index.isin(X.index).all():
        raise DataError(
            "X must have exactly one row for each label in Y's index. Set the same index on "
            "both, or pass X as an array in Y's row order."
        )
    return X.loc[index]


def covariate_matrix(X: Any, n: int) -> Array:
    """Complete numeric covariates (n, k), with a frame's categories as indicator columns."""
    if is_frame(X) and X.shape[1]:
        import pandas as pd

        if X.isna().any(axis=None):
            raise DataError(
                f"Covariates {some(X.columns[X.isna().any()])} have missing values. Fill them, "
                "or move them into Y to impute them too."
            )
        X = pd.get_dummies(numbers_in_objects(X, codes_are_levels=True), drop_first=True)
    matrix = as_numbers(X, "X")
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or len(matrix) != n:
        raise DataError(f"X must have one row for each of Y's {n} subjects; its shape is {matrix.shape}.")
    if not np.isfinite(matrix).all():
        raise DataError("X has missing or infinite values. Fill them, or move them into Y to impute them too.")
    return matrix


def records(table: "pd.DataFrame") -> list[dict[str, Any]]:
    return json.loads(table.to_json(orient="records", double_precision=15))
