"""Draws for rows without any observed value, such as a missed visit, from the rows that they depend on.

Each location has its own mixed model: the design's fit, and the residuals of the row's unit, weighted by a strength of
correlation that is drawn from that location's posterior. A subject's overall level lasts longer than its fine detail,
and dropout tends to depend on it. So the rows' leading principal components are drawn first, in the same way, and
join the design. Noise is a random sum of observed rows' residuals, the same sum at every location, so that a whole
map is as smooth as the real ones.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..inference.dependence import STRONGEST, Dependence, matrix_power
from ..runtime.arrays import Array

# The variance that is left to a row falls by a fifth from one candidate to the next.
STRENGTHS = 1 - np.geomspace(1, 1 - STRONGEST, 24)
# The rank of the noise, which bounds the time.
DONORS = 64
# Each principal component costs every location a degree of freedom, so a cohort of 20 carries no more.
COMPONENTS = 4


@dataclass(frozen=True)
class AbsentRows:
    """`X` (present rows, k) is the design, and `X_absent` (chains, absent rows, k) that of each chain."""

    absent: Array
    dependence: Dependence
    X: Array
    X_absent: Array
    seed: np.random.SeedSequence

    @classmethod
    def of(
        cls, residuals: Array, X: Array, dependence: Dependence, chains: int, seed: np.random.SeedSequence
    ) -> "AbsentRows":
        """From standardised residuals (n, sampled columns), with gaps."""
        absent, (first, second) = np.isfinite(residuals).sum(1) == 0, seed.spawn(2)
        # A component must mean the same in every row, so it takes many columns, and those with the fewest gaps.
        gaps = np.isnan(residuals).sum(0)
        rows = residuals[~absent][:, gaps <= np.median(gaps)]
        seen, rows = np.isfinite(rows).mean(1, keepdims=True), np.nan_to_num(rows)
        plain = cls(absent, dependence, X[~absent], np.repeat(X[None, absent], chains, 0), first)
        if not (count := min(COMPONENTS, rows.shape[1] // 10, len(rows) // 20)) or not rows.any():
            return plain
        scores = np.linalg.svd(rows[:, :: rows.shape[1] // 1000 + 1], full_matrices=False)[0][:, :count]
        scores *= np.sqrt(len(rows)) / np.maximum(seen, 0.2)
        drawn = plain.draw(np.repeat(scores[None], chains, 0))
        return replace(
            plain, X=np.c_[plain.X, scores], X_absent=np.concatenate([plain.X_absent, drawn], 2), seed=second
        )

    def draw(self, Y: Array) -> Array:
        """(chains, absent rows, p), from the completed other rows Y (chains, present rows, p)."""
        whole, present, (n, k) = self.dependence, ~self.absent, self.X.shape
        shape, root = (whole.units.matrix(lambda rows, by=by: matrix_power(whole.shape(rows), by)) for by in (1, 0.5))  # type: ignore[misc]
        # These axes make the present rows independent, whatever the strength.
        axes = (own := whole.among(present)).units.matrix(lambda rows: np.linalg.eigh(own.shape(rows))[1]).T
        weights = 1 / (1 + np.outer((axes @ shape[present][:, present] @ axes.T).diagonal() - 1, STRENGTHS))
        X, to_absent, dof = axes @ self.X, shape[self.absent][:, present] @ axes.T, max(n - k, 1)
        covariances = np.linalg.inv([X.T * own @ X + 1e-3 * np.eye(k) for own in weights.T])
        centre, rng = Y[0].mean(0), np.random.default_rng(self.seed)

        def fit(values: Array, at: Array) -> tuple[Array, Array]:
            """Slopes (k, p) and whitened residuals, at the strengths numbered `at` (p,)."""
            slopes = np.einsum("pij,jp->ip", covariances[at], X.T @ (weights[:, at] * (turned := axes @ values)))
            return slopes, (turned - X @ slopes) * np.sqrt(weights[:, at])

        squares = [np.sum(fit(Y[0] - centre, np.full(len(centre), at))[1] ** 2, axis=0) for at in range(len(STRENGTHS))]
        restricted = (np.log(weights).sum(0) + np.linalg.slogdet(covariances)[1])[:, None] - dof * np.log(
            np.add(squares, 1e-300)
        )
        posterior = special.softmax(restricted / 2, axis=0)
        # The other locations' posteriors are each one's prior.
        posterior = special.softmax(
            restricted / 2 + np.log(posterior.sum(1, keepdims=True) - posterior + 1 / len(STRENGTHS)), axis=0
        )
        draws = []
        for values, X_absent in zip(Y - centre, self.X_absent, strict=True):
            at = np.sum(posterior.cumsum(0)[:-1] < rng.random(), axis=0)
            residuals = fit(values, at)[1]
            donors = residuals[rng.permutation(n)[:DONORS]]
            donors = donors * np.sqrt(
                np.sum(residuals**2, axis=0) / rng.chisquare(dof) / (np.sum(donors**2, axis=0) + 1e-300)
            )
            lasting, passing = rng.standard_normal((2, len(present), len(donors)), np.float32) @ donors
            noise = np.sqrt(STRENGTHS[at]) * (root @ lasting) + np.sqrt(1 - STRENGTHS[at]) * passing
            # Matheron's rule: simulated rows, plus the best prediction from how the real ones differ from them.
            slopes, residuals = fit(values - noise[present], at)
            draws.append(
                noise[self.absent]
                + X_absent @ slopes
                + STRENGTHS[at] * (to_absent @ (residuals * np.sqrt(weights[:, at])))
            )
        return centre + np.array(draws)
