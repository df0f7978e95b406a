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
from ..imputation.impute import Workspace, all_draws, impute_cohort
from ..inputs.memory import ArraySpace, array_cohort
from ..runtime import limits
from ..runtime.arrays import Array
from ..runtime.errors import DataError, NumericalFailure, UsageError, some
from ..runtime.frames import as_bounds, as_integer, as_numbers, covariate_matrix, is_frame, rows_in_order
from ..runtime.threads import one_thread

if TYPE_CHECKING:
    import pandas as pd

    from .mixed_frames import MixedFrame


@dataclass(frozen=True)
class Imputation:
    """The result of `impute`.

    Attributes
    ----------
    completed : (m, *Y.shape) array
        In float64, with the observed cells exactly as given. A frame's categories are their codes.
    missing : boolean array
        The cells that were imputed.
    method : str
        The method's name.
    """

    completed: Array
    missing: Array
    method: str
    _labels: tuple[Any, Any] = field(default=(None, None), repr=False)
    _mixed: "MixedFrame | None" = field(default=None, repr=False)

    @property
    def frames(self) -> "list[pd.DataFrame]":
        """The completed tables as data frames, with the index and columns of a frame given as Y."""
        import pandas as pd

        if self.completed.ndim != 3:
            raise UsageError("Only a two-dimensional Y can be returned as frames; use `completed`.")
        if self._mixed:
            return [
                self._mixed.typed(table).set_axis(self._labels[0]).set_axis(self._labels[1], axis=1)
                for table in self.completed
            ]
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
    kinds: Mapping[Any, str] | None = None,
    impute_absent_groups: bool = False,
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
    kinds : dict
        For a frame's columns: `continuous`, `positive`, `count`, `ordered`, `binary` or `categorical`. By default they
        are recognised, unless there are `coords`.
    impute_absent_groups : bool
        Whether a frame's column is drawn for a group in which nobody has it. By default those cells stay NaN, with a
        warning.

    Raises
    ------
    ValueError
        The input cannot be imputed; the message says why.

    References
    ----------
    Huang H-H, van Buuren S (2026). HIMCE: High-dimensional multiple imputation via covariance-mode updating for
    neuroimaging and spatiotemporal blocks. arXiv:2605.04440.

    Examples
    --------
    >>> Y = np.random.default_rng(0).normal(size=(30, 8)).cumsum(axis=1)
    >>> Y[:5, -2:] = np.nan
    >>> completed = impute(Y, coords=np.arange(8), m=5).completed
    >>> completed.shape, bool(np.isfinite(completed).all())
    ((5, 30, 8), True)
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
    mixed = None
    if is_frame(Y) and Y.size and coords is None:
        from .mixed_frames import MixedFrame

        mixed = MixedFrame.of(Y)
    elif kinds or impute_absent_groups:
        raise UsageError("kinds and impute_absent_groups are for a data frame Y without coords.")
    given = mixed.given if mixed else as_numbers(Y, "Y")
    if given.ndim not in (2, 3) or not given.size:
        raise DataError(f"Y must be subjects x columns, or subjects x locations x times; got {given.shape}.")
    given = np.where(np.isfinite(given), given, np.nan)
    n, labels = len(given), (Y.index, Y.columns) if is_frame(Y) else (None, None)
    ticks, basis = _time_axis(given, times, time_basis)
    if basis is not None and not chosen.is_default:
        raise UsageError("time_basis needs the default method, himce.")
    X, numeric = rows_in_order(X, labels[0]), mixed.numeric if mixed else slice(None)
    known = np.empty((n, 0)) if X is None else covariate_matrix(X, n)
    covariates = design(np.c_[known, mixed.covariates()] if mixed else known, n)
    if coords is not None and not chosen.is_default:
        warnings.warn(f"The method {method} does not use coords.", stacklevel=2)
    located = coords is not None and chosen.is_default and np.isnan(given).any()
    space = ArraySpace(
        given[:, numeric], _coordinates(coords, given.shape[1], "coords", "columns") if located else None, ticks
    )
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
    cohort = array_cohort(space, None if labels[1] is None else labels[1][numeric], covariates, settings, basis)
    completed = np.repeat(given.reshape(1, n, -1), m, axis=0)
    variables = mixed.plan(cohort, X, kinds or {}, impute_absent_groups) if mixed else None
    with one_thread():
        draws = np.empty(0, int), np.empty(0, int), np.empty((m, 0))
        if np.isnan(space.Y).any():
            _check_patches((imputed := impute_cohort(cohort, Workspace())).completion.cohort_draws)
            draws = all_draws(imputed)
        completed[:, draws[0], np.arange(completed.shape[2])[numeric][draws[1]]] = draws[2]
        if mixed and variables:
            mixed.finish(completed, cohort, draws, variables)
    for text in cohort.events.warnings:
        warnings.warn(
            text.replace("--bounds", "bounds").replace("--impute-absent-groups", "impute_absent_groups=True"),
            stacklevel=2,
        )
    return Imputation(
        completed.reshape(m, *given.shape),
        np.isnan(given) & ~np.isnan(completed[0].reshape(given.shape)),
        method,
        labels,
        mixed,
    )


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
