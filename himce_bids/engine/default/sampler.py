"""Markov chains for the gaps of a matrix-t block.

With Z = [X, Y] and a prior scatter T0 = blockdiag(inv(V0), Psi), the density of Y is proportional to
det(T0 + Z' inv(R) Z) ** (-power / 2), for rows with the correlation R. Complete rows are folded into T0. Three kinds of
sweep keep that same law, and the block's shape decides which is fastest. Many chains advance at once.
"""

from enum import Enum

import numpy as np
from scipy.linalg import blas, cho_solve, solve_triangular

from ...runtime.arrays import Array
from ..block import Related
from ..linalg import cholesky
from .column_sweeps import BATCH, collapsed_sweep, split_sweep
from .conditionals import Conditional, Gaussian
from .noise import Noise
from .row_sweeps import RowSweeps

# Up to this many columns, a collapsed sweep's faster mixing makes up for its time.
COLLAPSED_COLUMNS = 64
# Rows that share their gaps share a factorisation. So many are kept, at up to 0.6 MB each.
KEPT_CONDITIONALS = 600


class Sweep(Enum):
    COLLAPSED, ROWS, SPLIT = range(3)


def fastest_sweep(chains: int, rows: int, columns: int, power: float) -> Sweep:
    """A split sweep mixes well if the chains' precisions are alike: with 4 degrees of freedom per column, it is damped
    by a quarter. It and a row sweep draw a Wishart matrix, which needs more degrees of freedom than it has rows."""
    wide = columns > COLLAPSED_COLUMNS
    if wide and rows <= columns and power > rows + 1:
        return Sweep.ROWS
    fast = wide or (rows > columns and (chains == 1 or power > 4 * columns))
    return Sweep.SPLIT if fast and power > columns + 1 else Sweep.COLLAPSED


class Sampler:
    """Chains Z (chains, rows, columns), of which the cells in `free` (rows, columns) are drawn."""

    def __init__(self, Z: Array, free: Array, scatter: Array, power: float, related: Related | None = None) -> None:
        self._Z, self.free, self.power, self.law = Z, free, power, Gaussian(scatter)
        self.kind, self.related = fastest_sweep(len(Z), len(free), len(scatter), power), related
        self._known: dict[bytes, Conditional] = {}
        self._whitened: RowSweeps | None = None

    @property
    def Z(self) -> Array:
        if self._whitened:
            self._whitened.store()
            self._whitened = None
        return self._Z

    @property
    def rows(self) -> Array:
        """Those that have cells to draw."""
        return np.flatnonzero(self.free.any(1))

    def conditional(self, row: int) -> Conditional:
        """The law of a row's gaps under T0."""
        key = self.free[row].tobytes()
        found = self._known.get(key) or self.law.given(self.free[row])
        if len(self._known) < KEPT_CONDITIONALS:
            self._known[key] = found
        return found

    def apart(self) -> Array:
        """The first chain minus the last, in the cells that are drawn."""
        return self.free * (self._whitened.apart() if self._whitened else self._Z[0] - self._Z[-1])

    def shared_map(self, centres: Array, weights: Array, spread: float, noise: Noise) -> Array:
        """Draws (chains, columns) of b in Z[i] = centres[i] + weights[i] b + e[i], from the observed cells alone.

        b and the e[i] are independent, with covariance spread^2 T0. This is generalised least squares, so b has no
        steps where a subject's data end.
        """
        white = self.law.whiten(self.Z.mean(0) - centres)
        size = white.shape[1]
        normal, total, diagonal = np.zeros((size, size), white.dtype, "F"), np.zeros(size), 1.0
        update = blas.ssyrk if white.dtype == np.float32 else blas.dsyrk
        for i, weight in enumerate(weights):
            conditional = self.conditional(i) if self.free[i].any() else None
            if conditional is None or conditional.spans_gaps:
                diagonal, total = diagonal + weight**2, total + weight * white[i]
            if conditional is not None and len(basis := conditional.basis):
                sign = -1 if conditional.spans_gaps else 1
                normal = update(sign * weight**2, basis.T, 1, normal, lower=1, overwrite_c=1)
                total += sign * weight * (basis @ white[i] @ basis)
        # The ridge outweighs the rounding of the bases.
        root = cholesky((normal + (diagonal + 1e-3 * weights @ weights) * np.eye(size)).T)
        errors = solve_triangular(root, noise.normal(size).T, lower=True, trans="T").T
        return (cho_solve((root, True), total) + spread * errors) @ self.law.root.T

    def start(self, centres: Array, spread: float, noise: Noise) -> None:
        """Draw each row from spread^2 T0 alone, around `centres` (chains, rows, columns): a smooth, dispersed start."""
        Z, rows = self.Z, self.rows
        for first in range(0, len(rows), BATCH):
            some = rows[first : first + BATCH]
            shocks = noise.normal(len(some) * Z.shape[2], self.law.dtype).reshape(len(Z), len(some), -1)
            for i, shock in zip(some, self.law.colour(shocks).transpose(1, 0, 2), strict=True):
                conditional = self.conditional(i)
                Z[:, i, conditional.gap] -= conditional.surprise(Z[:, i] - centres[:, i] - spread * shock)

    def sweep(self, noise: Noise, relaxation: float = 1.0) -> None:
        """Update every row once. Row sweeps overshoot the conditional mean by the factor `relaxation`, from 1 to 2."""
        if self.kind != Sweep.ROWS:
            update = collapsed_sweep if self.kind == Sweep.COLLAPSED else split_sweep
            update(self.Z, self.free, self.law.covariance, self.power, noise, self.related)
            return
        if self._whitened is None:
            conditionals = [self.conditional(i) for i in self.rows]
            self._whitened = RowSweeps(self._Z, self.rows, conditionals, self.law, self.power, self.related)
        self._whitened.sweep(noise, relaxation)
