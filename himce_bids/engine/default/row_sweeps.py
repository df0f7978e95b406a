"""Sweeps for a block with fewer incomplete rows than columns, as in most cohorts.

Whitened by T0, the rows U have a precision Lambda ~ Wishart(power, inv(R + U U')) between them, where R is their
correlation. Given Lambda, row i is its regression on the other rows plus white noise of variance 1 / Lambda[i, i], so
its gaps need no factorisation beyond the one that all chains share. Two things make that mix well. Lambda[i, i] is
drawn again for each row with the row's gaps integrated out, since it would otherwise remember them. And the gaps may be
over-relaxed (Adler 1981).
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import blas

from ...runtime.arrays import Array
from ..block import Related
from ..linalg import cholesky
from .conditionals import Conditional, Gaussian
from .noise import Noise

# Rows of Lambda U are formed this many at a time and then kept current: one by one, each would read all of U.
BATCH = 12
# Over-relaxation needs the same Lambda for some sweeps in a row. On real maps, 3 took a fifth fewer sweeps than 1.
SWEEPS_PER_PRECISION = 3


def _squares(vectors: Array) -> Array:
    return np.vecdot(vectors, vectors)


class RowSweeps:
    """Holds the chains whitened, until `store` writes them back to Z. `rows` have the given `conditionals`."""

    def __init__(
        self,
        Z: Array,
        rows: Array,
        conditionals: Sequence[Conditional],
        law: Gaussian,
        power: float,
        related: Related | None,
    ) -> None:
        self.Z, self.rows, self.conditionals, self.law, self.power = Z, rows, conditionals, law, power
        self.U, self.count = law.whiten(Z), 0
        self.before, self.between = self.U.copy(), related.correlation.toarray() if related else None

    def _draw_precision(self, noise: Noise) -> Array:
        size = self.U.shape[1]
        precision = noise.bartlett(size, self.power)
        for c, white in enumerate(self.U):
            white = white.astype(float)
            half = blas.dtrsm(
                1,
                cholesky(white @ white.T + (np.eye(size) if self.between is None else self.between)),
                precision[c],
                lower=1,
                trans_a=1,
            )
            precision[c] = half @ half.T
        return precision

    def sweep(self, noise: Noise, relaxation: float) -> None:
        if self.count == 0 or self.count % SWEEPS_PER_PRECISION == 1:  # the first is drawn from the mere start
            self.precision = self._draw_precision(noise)
        self.count += 1
        for first in range(0, len(self.rows), BATCH):
            self._update(self.rows[first : first + BATCH], self.conditionals[first : first + BATCH], noise, relaxation)

    def _update(self, members: Array, conditionals: Sequence[Conditional], noise: Noise, relaxation: float) -> None:
        U, dtype = self.U, self.U.dtype
        chains, rows, columns = U.shape
        weights = self.precision[:, members]
        products = weights.astype(dtype) @ U
        # Each row changes Lambda U by two outer products: one for its new Lambda[i, i], and one for its step.
        left = np.zeros((chains, len(members), 2 * len(members)), dtype)
        right = np.zeros((chains, 2 * len(members), columns), dtype)
        regressions, changes = np.zeros((2, chains, len(members), rows))
        squares = noise.chi(self.power + rows - 1 - np.array([len(each.gap) for each in conditionals])) ** 2
        for at, (i, conditional) in enumerate(zip(members, conditionals, strict=True)):
            basis, old = conditional.basis, weights[:, at, i, None].copy()
            v = regressions[:, at] = weights[:, at] / old
            residual = products[:, at] + (left[:, at, None, : 2 * at] @ right[:, : 2 * at])[:, 0]
            residual /= old.astype(dtype)
            along = residual @ basis.T
            seen = np.maximum(_squares(residual) - _squares(along), 0) if conditional.spans_gaps else _squares(along)
            new = (squares[at] / (np.vecdot(v, v if self.between is None else v @ self.between) + seen))[:, None]
            pull = ((1 - relaxation) * np.sqrt(old / new) - 1).astype(dtype)
            spread = np.sqrt(relaxation * (2 - relaxation) / new).astype(dtype)
            if conditional.spans_gaps:
                step = (pull * along + spread * noise.normal(len(basis), dtype)) @ basis
            else:
                step = pull * residual + spread * noise.normal(columns, dtype)
                step -= step @ basis.T @ basis
            U[:, i] += step
            changes[:, at] = (new - old) * v
            left[:, :, 2 * at], right[:, 2 * at] = changes[:, at, members], residual
            weights += changes[:, at, members, None] * v[:, None]
            left[:, :, 2 * at + 1], right[:, 2 * at + 1] = weights[:, :, i], step
        self.precision += changes.transpose(0, 2, 1) @ regressions

    def apart(self) -> Array:
        moved = (self.U[0] - self.before[0]) - (self.U[-1] - self.before[-1])
        return self.Z[0] - self.Z[-1] + self.law.colour(moved)

    def store(self) -> None:
        moved = self.law.colour(self.U - self.before)
        for i, conditional in zip(self.rows, self.conditionals, strict=True):
            self.Z[:, i, conditional.gap] += moved[:, i, conditional.gap]
