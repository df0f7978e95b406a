"""The permutation test for arrays."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..inference.clusters import Neighbourhood, adjacency_of
from ..inference.dependence import Dependence
from ..inference.designs import Design
from ..inference.models.available_cases import AvailableCases
from ..inference.models.interface import Pooling
from ..inference.models.linear import LinearModel
from ..inference.models.sandwich import SandwichModel, check_units
from ..inference.permutation import ALTERNATIVES, corrected_maps, forming_threshold, null_maxima, tail_of
from ..inference.shuffles import Shuffles
from ..runtime import limits
from ..runtime.arrays import Array
from ..runtime.errors import DataError, UsageError, some
from ..runtime.frames import as_integer, as_number, as_numbers
from ..runtime.threads import one_thread


@dataclass(frozen=True)
class PermutationTest:
    """The result of `permutation_test`.

    Attributes
    ----------
    z : (p,) array
        Pooled by Rubin's rules; NaN in a column that does not vary, or whose observed rows cannot estimate the
        contrast.
    p_voxel : (p,) array
        Familywise p values by the maximum statistic.
    p_cluster : (p,) array or None
        The same by cluster mass; None without an adjacency.
    p_tfce : (p,) array or None
        The same by TFCE.
    permutations : int
        How many shuffles they rest on, the data as they are included.
    exhaustive : bool
        Whether those are all that the design allows.
    """

    z: Array
    p_voxel: Array
    p_cluster: Array | None
    p_tfce: Array | None
    permutations: int
    exhaustive: bool


def _checked(completed: ArrayLike, design: ArrayLike, contrast: ArrayLike) -> tuple[Array, Array, Array]:
    Y, X = as_numbers(completed, "completed"), as_numbers(design, "design")
    C = np.atleast_2d(as_numbers(contrast, "contrast"))
    if Y.ndim != 3 or not Y.size or X.ndim != 2 or len(X) != Y.shape[1] or C.shape[1:] != X.shape[1:] or not C.size:
        raise DataError(
            "completed must be (m, n, p), design (n, k), and contrast (k,) or (q, k); got "
            f"{Y.shape}, {X.shape} and {np.shape(contrast)}."
        )
    if not all(np.isfinite(array).all() for array in (Y, X, C)):
        raise DataError("completed, design and contrast must have no missing or infinite values.")
    if len(X) <= X.shape[1] or np.linalg.matrix_rank(X / np.maximum(abs(X).max(0), 1e-300)) < X.shape[1]:
        raise DataError("design must have independent columns, and more rows than columns.")
    if np.linalg.matrix_rank(C) < len(C):
        raise DataError("contrast must have independent rows that are not zero.")
    return Y, X, C


def _neighbours(adjacency: Any, size: int) -> sparse.csr_array:
    try:
        matrix = sparse.coo_array(adjacency)
    except (TypeError, ValueError):
        matrix = None
    if matrix is None or matrix.shape != (size, size):
        raise DataError(f"adjacency must be a sparse matrix of shape ({size}, {size}).")
    return adjacency_of(np.transpose(matrix.nonzero()), size)


def _labels(given: ArrayLike, n: int, name: str) -> Array:
    labels = np.asarray(given).astype(str)
    if labels.shape != (n,) or np.isin(labels, ["nan", "None", "<NA>"]).any():
        raise DataError(f"{name} must hold a label for each of the {n} rows.")
    return np.unique(labels, return_inverse=True)[1]


def permutation_test(
    completed: ArrayLike,
    design: ArrayLike,
    contrast: ArrayLike,
    *,
    adjacency: Any = None,
    permutations: int = 1000,
    cluster_p: float = 0.001,
    seed: int = 0,
    exchangeability: ArrayLike | None = None,
    workers: int = 1,
    groups: ArrayLike | None = None,
    robust: bool = False,
    alternative: str = "two-sided",
) -> PermutationTest:
    """Control the familywise error over the columns of multiply imputed data.

    Parameters
    ----------
    completed : (m, n, p) array
        With m = 1 this is the ordinary permutation test.
    design : (n, k) array
        With its intercept. Rows must be independent, unless there are `groups`.
    contrast : (k,) or (q, k) array
        One row for a t test, or several for an F test.
    adjacency : sparse (p, p) array
        Non-zero for neighbours. It is needed for cluster mass and TFCE.
    permutations : int
        The number of random shuffles; all are used if there are no more than that.
    cluster_p : float
        The p value at which clusters form, with the sides of the test.
    seed : int
        Fixes the shuffles.
    workers : int
        The result does not depend on their number.
    exchangeability : (n,) array
        Labels, such as sites, within which subjects are permuted.
    groups : (n,) array
        Each row's independent unit, such as its subject or family. The test then has sandwich errors and a wild
        bootstrap, and is weighted for one correlation within the units.
    robust : bool
        The same with every row as its own unit, which allows unequal variances.
    alternative : str
        `two-sided`, `greater` or `less`, for a t test.

    Raises
    ------
    ValueError
        The input cannot be tested; the message says why.

    References
    ----------
    Freedman D, Lane D (1983). A nonstochastic interpretation of reported significance levels. J Bus Econ Stat 1(4).

    Examples
    --------
    >>> Y = np.random.default_rng(0).normal([9, 0, 0], size=(1, 6, 3))
    >>> test = permutation_test(Y, np.ones((6, 1)), [1], alternative="greater")
    >>> test.permutations, float(test.p_voxel[0] * 64)  # no other flip of six signs is as extreme
    (64, 1.0)
    """
    Y, X, C = _checked(completed, design, contrast)
    if alternative not in (list(ALTERNATIVES) if len(C) == 1 else ["two-sided"]):
        raise UsageError("alternative must be two-sided, or for a t test greater or less.")
    size, tail, dependence = Y.shape[2], tail_of(C, alternative), None
    limits.check_seed(as_integer(seed, "seed"))
    limits.check_permutations(as_integer(permutations, "permutations"), as_number(cluster_p, "cluster_p"))
    if not permutations or as_integer(workers, "workers") < 1:
        raise UsageError("permutations and workers must be at least 1.")
    if groups is not None or robust:
        if exchangeability is not None:
            raise UsageError("The wild bootstrap flips signs, so exchangeability has no part in it. Leave it out.")
        units = np.arange(len(X)) if groups is None else _labels(groups, len(X), "groups")
        order = np.argsort(units, kind="stable")
        Y, X, dependence = Y[:, order], X[order], Dependence(units[None, order])
        for text in check_units(X, {"given": C}, dependence, "groups"):
            warnings.warn(text, stacklevel=2)
        dependence = dependence.fitted(Design(X).residuals(Y[0]))
        shuffles = Shuffles.of_units(dependence.units.count, permutations, seed, one_sided=alternative != "two-sided")
    else:
        blocks = None if exchangeability is None else _labels(exchangeability, len(X), "exchangeability")
        try:
            shuffles = Shuffles(X, C, permutations, seed, blocks, one_sided=alternative != "two-sided")
        except DataError as error:
            raise DataError(f"This design cannot be permuted: {error}.") from None
    near = None
    if adjacency is not None:
        near = Neighbourhood(_neighbours(adjacency, size), forming_threshold(cluster_p, tail), tail)
    with one_thread():
        model, mean = SandwichModel(X, [C], size, dependence) if dependence else LinearModel(X, [C], size), Y.mean(0)
        pooling = Pooling(model.dofs[0])
        for number, completed_set in enumerate(Y if len(Y) > 1 else (Y[0], Y[0])):
            fit = model.start(number)
            for row in completed_set:
                fit.add(row)
            pooling.add(fit.estimates()[0])
        z = pooling.result("barnard-rubin", exact=(Y[0] == Y).all((0, 1))).z
        gaps = list(map(np.flatnonzero, (Y[0] != Y).any(0)))
        if len(unknown := AvailableCases(Design(X), gaps, size).unknown(C)):
            warnings.warn(
                f"Columns {some(unknown)} were not tested: a whole level of the design is imputed there.", stacklevel=2
            )
            z[unknown] = np.nan
        maxima = null_maxima(model.null_maps(lambda at: mean[:, at], 0), shuffles, tail, near, None, workers)
    return PermutationTest(z, *corrected_maps(z, maxima, tail, near), shuffles.count + 1, shuffles.exhaustive)
