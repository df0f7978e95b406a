"""The marginal model with sandwich errors (Liang and Zeger 1986), for dependent rows and unequal variances.

Rows are whitened by a working correlation and fitted by least squares. With Q a basis of the whitened design, unit u's
residuals e are multiplied by (I - Q_u Q_u')^(-1/2), which is CR2 (Bell and McCaffrey 2002). For a contrast, the unit
then has the score g'e = a - h'b, where a = g'y, h = Q_u'g and b = Q'y. The covariance is the sum of the scores' outer
products, so it follows from sums over the units, and the rows are read once.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from ...runtime.arrays import Array
from ...runtime.errors import DataError
from ..dependence import Dependence, Units, matrix_power
from ..designs import Design, nuisance_of
from ..null_maps import NormalScores, NullMaps, Reader, chunks
from ..rubin import TINY
from .interface import Estimates, Fit

# Under 6 units, no two-sided sign test can reach 0.05. Satterthwaite's approximation holds from 4 degrees of freedom on
# (Tipton 2015).
FEWEST_UNITS, FEW_UNITS, FEW_DOF = 6, 12, 4


def _adjustment(units: Units, basis: Array) -> sparse.csr_array:
    return units.matrix(lambda rows: matrix_power(np.eye(rows.shape[1]) - basis[rows] @ basis[rows].mT, -0.5))


class Influence:
    """A contrast's `weights` (q, k) on the basis, each row's `g` (n, q) and each unit's `h` (units, q, k).

    `eta` is the degrees of freedom of the Wishart law that has the covariance's mean and total variance under the
    working model (Pustejovsky and Tipton 2018). For q = 1 it is Satterthwaite's. `captured` is the least share of
    the variance that the residuals can show: under 1 if a single unit decides some of the contrast.
    """

    def __init__(self, units: Units, basis: Array, weights: Array) -> None:
        self.weights, self.q, (n, k) = weights, len(weights), basis.shape
        self.g = _adjustment(units, basis) @ basis @ weights.T
        self.h = (units.sums @ (self.g[:, :, None] * basis[:, None]).reshape(n, -1)).reshape(-1, self.q, k)
        self.gram = np.einsum("usk,utl->stkl", self.h, self.h, optimize=True)
        root = np.linalg.inv(np.linalg.cholesky(weights @ weights.T))
        g, h = self.g @ root.T, root @ self.h
        own = (units.sums @ (g[:, :, None] * g[:, None]).reshape(n, -1)).reshape(-1, self.q, self.q) - h @ h.mT
        self.captured = float(np.linalg.eigvalsh(own.sum(0))[0])
        gram, inner = np.einsum("usk,utl->stkl", h, h, optimize=True), h @ h.mT
        variance = np.sum(own**2 - inner**2) + np.sum(np.einsum("uss->u", own) ** 2 - np.einsum("uss->u", inner) ** 2)
        variance += np.einsum("stkl,stlk", gram, gram) + np.sum(gram**2)
        self.eta = float(self.q * (self.q + 1) / max(variance, TINY))
        self.dof = self.eta - self.q + 1


class SandwichModel:
    """The rows of a unit must follow each other. If the imputations have `designs` of their own, `design` is their
    mean."""

    def __init__(
        self, design: Array, contrasts: Sequence[Array], size: int, dependence: Dependence, designs: Array | None = None
    ) -> None:
        self.dependence, self.designs = dependence, designs
        self.matrix, self.contrasts, self.size, self.units = design, contrasts, size, dependence.units
        self.whitener, plain = dependence.correlation(-0.5), Design(design)
        self.design = Design(self.whitener @ design)
        self.tests = [Influence(self.units, self.design.basis, own @ self.design.to_slopes) for own in contrasts]
        self.dofs = [test.dof for test in self.tests]
        self.footprint = plain.k + 2.0 + sum(test.q + test.q**2 * (plain.k + 1) for test in self.tests)
        self.loadings = self.whitener @ np.hstack([self.design.basis, *(test.g for test in self.tests)])
        self.constant = self.loadings[:, : plain.k].sum(0) * (plain.constant is not None)
        self.ordinary = [np.sum((contrast[0] @ plain.to_slopes) ** 2) for contrast in contrasts]
        self.ends = np.diff(self.units.index, append=-1) != 0
        assert self.ends.sum() == self.units.count

    def start(self, imputation: int) -> Fit:
        return UnitSums(
            self
            if self.designs is None
            else SandwichModel(self.designs[imputation], self.contrasts, self.size, self.dependence)
        )

    def null_maps(self, means: Reader, contrast: int) -> NullMaps:
        return WildBootstrap(self, means, contrast)


def _add_outer(total: Array, weights: Array, row: Array) -> None:
    blas.dger(1, row, weights, a=total.T, overwrite_a=1)


class UnitSums:
    def __init__(self, model: SandwichModel) -> None:
        self.model, self.count, self.k = model, 0, model.design.k
        self.sums = np.zeros((model.loadings.shape[1], model.size))  # b, and then the current unit's a
        self.squares = [np.zeros((test.q, test.q, model.size)) for test in model.tests]
        self.crosses = [np.zeros((test.q, test.q * self.k, model.size)) for test in model.tests]

    def add(self, row: Array) -> None:
        model, i, start = self.model, self.count, self.k
        if not i:  # subtracting a constant first keeps the sums exact
            self.origin = row.astype(float) * model.constant.any()
        _add_outer(self.sums, model.loadings[i], row - self.origin)
        self.count += 1
        if model.ends[i]:
            for test, squares, crosses in zip(model.tests, self.squares, self.crosses, strict=True):
                a, start = self.sums[start : start + test.q], start + test.q
                squares += a[:, None] * a
                for own, total in zip(a, crosses, strict=True):
                    _add_outer(total, test.h[model.units.index[i]].ravel(), own)
            self.sums[self.k :] = 0

    def estimates(self) -> list[Estimates]:
        model, b, found = self.model, self.sums[: self.k], []
        for test, squares, crosses, ordinary in zip(
            model.tests, self.squares, self.crosses, model.ordinary, strict=True
        ):
            cross = np.einsum("stkv,kv->stv", crosses.reshape(test.q, test.q, self.k, -1), b)
            covariance = squares - cross - cross.swapaxes(0, 1) + np.einsum("stkv,kv->stv", test.gram @ b, b)
            covariance *= np.trace(covariance) > 1e-13 * np.trace(squares)
            effects = test.weights @ (b + model.constant[:, None] * self.origin)
            # With this factor, Wald's statistic over q is Hotelling's F.
            found.append(Estimates(effects.T, covariance.T * (test.eta / test.dof), covariance[0, 0] / ordinary))
        return found


class WildBootstrap:
    """Each unit's residuals of the null model, adjusted as in CR2, get one sign (Guillaume et al. 2014; Cameron et al.
    2008)."""

    def __init__(self, model: SandwichModel, read: Reader, contrast: int) -> None:
        self.model, self.read, self.size, self.n = model, read, model.size, model.design.n
        self.test, self.nuisance = (
            model.tests[contrast],
            nuisance_of(model.whitener @ model.matrix, model.contrasts[contrast]),
        )
        self.adjustment, self.scores = _adjustment(model.units, self.nuisance), NormalScores(self.test.q, self.test.dof)
        self.by_unit = [model.units.sums * g @ self.adjustment for g in self.test.g.T]

    def z(self, orders: Array, signs: Array) -> Array:
        model, test, count, k = self.model, self.test, len(signs), self.model.design.k
        to_slopes = (signs[:, None, model.units.index] * model.design.basis.T).reshape(-1, self.n) @ self.adjustment
        to_cross = (signs[:, None, None] * np.moveaxis(test.h, 0, -1)).reshape(-1, model.units.count)
        z = np.empty((count, self.size), np.float32)
        for at in chunks(self.n, self.size):
            Y = model.whitener @ self.read(at).astype(float)
            residuals = Y - self.nuisance @ (self.nuisance.T @ Y)
            residuals *= np.einsum("iv,iv->v", residuals, residuals) > 1e-24 * np.einsum("iv,iv->v", Y, Y)
            a, b = np.array([own @ residuals for own in self.by_unit]), (to_slopes @ residuals).reshape(count, k, -1)
            cross = np.einsum("sbtkv,bkv->stbv", (to_cross @ a).reshape(test.q, count, test.q, k, -1), b)
            covariance = np.einsum("stbkv,bkv->stbv", test.gram[:, :, None] @ b, b) - cross - cross.swapaxes(0, 1)
            covariance += np.einsum("suv,tuv->stv", a, a)[:, :, None]
            effects = (test.weights @ b).swapaxes(0, 1)
            for s in range(test.q):  # Cholesky's steps, for all locations at once
                root = np.sqrt(np.maximum(covariance[s, s], 1e-200))
                effects[s] /= root
                column = covariance[s + 1 :, s] / root
                effects[s + 1 :] -= column * effects[s]
                covariance[s + 1 :, s + 1 :] -= column[:, None] * column
            z[:, at[0] : at[-1] + 1] = self.scores(effects.swapaxes(0, 1), np.array(test.eta))
        return z


def check_units(design: Array, contrasts: Mapping[str, Array], dependence: Dependence, unit: str) -> list[str]:
    """Refuse the tests that cannot be valid, and return cautions on those that may not be."""
    count, model = dependence.units.count, SandwichModel(design, list(contrasts.values()), 0, dependence)
    advice = (
        f"If {unit} is a site or a scanner, make it a fixed term, as in C({unit})."
        if count < len(design)
        else "Without --robust, equal variances are assumed."
    )
    if count < FEWEST_UNITS:
        raise DataError(
            f"Sandwich errors need at least {FEWEST_UNITS} independent units, but {unit} has {count} levels. {advice}"
        )
    cautions = [
        f"With {count} levels of {unit}, sandwich errors have little power, and their p values are rough. {advice}"
    ] * (count < FEW_UNITS)
    for name, test in zip(contrasts, model.tests, strict=True):
        if test.captured < 0.999 or test.dof < 1 - 1e-6:
            raise DataError(
                f"The contrast {name} rests on too few levels of {unit} for its variance to be estimated. Merge rare "
                "levels, drop the terms that single one out, or choose other contrasts with --contrast."
            )
        if test.dof < FEW_DOF <= count / 3:
            cautions.append(
                f"Few levels of {unit} decide {name}: it has {test.dof:.1f} degrees of freedom, so its p values are "
                "rough."
            )
    return cautions
