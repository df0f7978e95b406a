"""Multiple imputation of an array or a data frame."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..cohort.settings import Settings
from ..engine.block import design
from ..engine.default.time_basis import splines
from ..engine.methods import choose_method
from ..engine.transforms import Support
from ..imputation.cohort_draws import CohortDraws
from ..imputation.impute import Workspace, impute_cohort
from ..inputs.memory import ArraySpace, array_cohort
from ..runtime import limits
from ..runtime.arrays import Array
from ..runtime.errors import DataError, NumericalFailure, UsageError, some
from ..runtime.frames import as_bounds, as_integer, as_numbers, covariate_matrix, is_frame, rows_in_order
from ..runtime.threads import one_thread

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Imputation:
    """The result of `impute`.

    Attributes
    ----------
    completed : (m, *Y.shape) array
        In float64, with the observed cells exactly as given.
    missing : boolean array
        The cells that were imputed.
    method : str
        The method's name.
    """

    completed: Array
    missing: Array
    method: str
    _labels: tuple[Any, Any] = field(default=(None, None), repr=False)

    @property
    def frames(self) -> "list[pd.DataFrame]":
        """The completed tables as data frames, with the index and columns of a frame given as Y."""
        import pandas as pd

        if self.completed.ndim != 3:
            raise UsageError("Only a two-dimensional Y can be returned as frames; use `completed`.")
        return [pd.DataFrame(table, *self._labels) for table in self.completed]


def _coordinates(given: Any, count: int, name: str, what: str) -> Array:
    coords = as_numbers(given, name)
    coords = coords[:, None] if coords.ndim == 1 else coords
    if coords.ndim != 2 or len(coords) != count or not coords.size or not np.isfinite(coords).all():
        raise DataError(
            f"{name} must hold finite numbers, in one row for each of Y's {count} {what}; its shape is {coords.shape}."
        )
    return coords


def _time_axis(Y: Array, times: ArrayLike | None, basis: int | ArrayLike | None) -> tuple[Any, Any]:
    """The times (T,) and each column's basis values (p * T, b), or None for either."""
    if Y.ndim == 2:
        if times is not None or basis is not None:
            raise UsageError("times and time_basis need a Y of shape (subjects, locations, times).")
        return None, None
    count = Y.shape[2]
    ticks = np.arange(float(count)) if times is None else _coordinates(times, count, "times", "times").ravel()
    if len(ticks) != count or np.any(np.diff(ticks) <= 0):
        raise DataError("times must be one increasing number for each time point of Y.")
    if basis is None:
        return ticks, None
    if isinstance(basis, int | np.integer):
        if not 1 <= basis <= count or count < 2:
            raise UsageError(f"time_basis must be between 1 and the number of time points, {count}.")
        basis = splines(ticks, int(basis))
    return ticks, np.tile(_coordinates(basis, count, "time_basis", "times"), (Y.shape[1], 1))


def impute(
    Y: "ArrayLike | pd.DataFrame",
    X: "ArrayLike | pd.DataFrame | None" = None,
    *,
    coords: ArrayLike | None = None,
    method: str = "himce",
    m: int = 20,
    seed: int = 0,
    options: Mapping[str, Any] | None = None,
    transform: str = "none",
    bounds: tuple[float, float] | None = None,
    donors: int = 0,
    times: ArrayLike | None = None,
    time_basis: int | ArrayLike | None = None,
) -> Imputation:
    """Draw m completed copies of Y.

    Parameters
    ----------
    Y : (n, p) array or frame, or (n, locations, times) array
        NaN and infinity are missing.
    X : (n, k) array or frame
        Complete covariates; the intercept is added. A frame may hold categories, and is matched to a frame Y by
        its index.
    coords : (p, d) array
        Positions of the columns or locations, in any unit. Only `himce` uses them.
    method : str
        `himce`, `himce-paper`, `hima`, `mvn-da` or `mice`.
    m : int
        The number of imputations.
    seed : int
        Fixes their values.
    options : dict
        The method's tuning options by name; see docs/methods.md.
    transform : str
        `none`, `log`, `logit` or `normal-scores`, undone after imputing.
    bounds : (low, high)
        Limits for imputed values; either may be infinite. By default, a frame's columns that are named after a
        known measure, such as FA or thickness, keep its range.
    donors : int
        If positive, predictive mean matching with this many candidate donors.
    times : (times,) array
        Increasing positions of the third axis; equally spaced by default.
    time_basis : (times, b) array or int
        Functions, or a number of B-splines, that span the mean's time course.

    Raises
    ------
    ValueError
        The input cannot be imputed; the message says why.
    """
    m, seed = as_integer(m, "m"), as_integer(seed, "seed")
    limits.check_imputations(m)
    limits.check_seed(seed)
    if not (isinstance(method, str) and isinstance(transform, str) and isinstance(options, Mapping | None)):
        raise UsageError("method and transform must be names, and options a dictionary.")
    chosen = choose_method(method, options)
    support = Support(
        transform, (-np.inf, np.inf) if bounds is None else as_bounds(bounds), as_integer(donors, "donors")
    )
    given = as_numbers(Y, "Y")
    if given.ndim not in (2, 3) or not given.size:
        raise DataError(f"Y must be subjects x columns, or subjects x locations x times; got {given.shape}.")
    given = np.where(np.isfinite(given), given, np.nan)
    n, labels = len(given), (Y.index, Y.columns) if is_frame(Y) else (None, None)
    ticks, basis = _time_axis(given, times, time_basis)
    if basis is not None and not chosen.is_default:
        raise UsageError("time_basis needs the default method, himce.")
    covariates = design(None if X is None else covariate_matrix(rows_in_order(X, labels[0]), n), n)

    if coords is not None and not chosen.is_default:
        warnings.warn(f"The method {method} does not use coords.", stacklevel=2)
    located = coords is not None and chosen.is_default and np.isnan(given).any()
    space = ArraySpace(given, _coordinates(coords, given.shape[1], "coords", "columns") if located else None, ticks)
    settings = Settings(
        chosen,
        m,
        seed,
        support,
        validate=False,
        min_coverage=0,
        one_block=not chosen.is_default,
        known_bounds=bounds is None,
    )
    cohort = array_cohort(space, labels[1], covariates, settings, basis)
    completed = np.repeat(given.reshape(1, n, -1), m, axis=0)
    if np.isnan(given).any():
        with one_thread():
            completion = impute_cohort(cohort, Workspace()).completion
            _check_patches(completion.cohort_draws)
            for rows, columns, draws in completion.cells(np.arange(n)):
                completed[:, rows, columns] = draws
    for text in cohort.events.warnings:
        warnings.warn(text.replace("--bounds", "bounds"), stacklevel=2)
    return Imputation(completed.reshape(m, *given.shape), np.isnan(given), method, labels)


def _check_patches(cohort: CohortDraws) -> None:
    infos = [cohort.checkpoints.info(patch.index) for patch in cohort.plan.patches]
    for patch, info in zip(cohort.plan.patches, infos, strict=True):
        if "failed" in info:
            raise NumericalFailure(
                f"Columns {some(patch.core)} could not be imputed: {info['failed']}. "
                "Look for extreme values in them, or try a transform."
            )
    if not all(info.get("converged", True) for info in infos):
        warnings.warn("The chains had not forgotten their start; raise the option max_sweeps.", stacklevel=3)
