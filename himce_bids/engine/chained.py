"""Chained equations for a few variables of mixed kinds, in many chains at once.

Each variable is a linear regression of normal latent values: itself, its logarithm, a score that thresholds cut into
its ordered values, or one score per category, of which the greatest wins (Albert and Chib 1993). The chosen covariates
have weak priors. All other predictors have the horseshoe prior (Makalic and Schmidt 2016), so that a link with three of
a hundred columns is kept, and no link costs little. Related rows share a random intercept.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np
from scipy import sparse, special

from ..runtime.arrays import Array
from .block import INTERCEPT_PRECISION, SLOPE_PRECISION

# The predictors are renewed in each round.
ROUNDS, SWEEPS = 10, 10
# Candidates for the variance of the random intercept, over that of the noise.
RATIOS = np.r_[0, np.geomspace(0.05, 1e4, 40)]


class Latent(Enum):
    ITSELF, LOGARITHM, THRESHOLDS, GREATEST = range(4)


@dataclass(frozen=True)
class Variable:
    """`values` (n,) has NaN in its gaps. Rows of one `unit` have one value, and those of one `group` are related."""

    values: Array
    latent: Latent
    unit: Array
    group: Array
    chosen: bool

    def columns(self, values: Array) -> Array:
        """Values (chains, n) as predictors (chains, n, columns), with about unit variance."""
        seen = self.values[np.isfinite(self.values)]
        if self.latent == Latent.GREATEST:
            return 2.0 * (values[..., None] == np.unique(seen)[1:]) - 2 * np.mean(
                seen[:, None] == np.unique(seen)[1:], 0
            )
        return (values[..., None] - seen.mean()) / (seen.std() or 1)


def _sums(index: Array, count: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(index)), (index, np.arange(len(index)))), (count, len(index)))


def _times(matrix: sparse.csr_array, values: Array) -> Array:
    """For values (chains, rows, columns)."""
    flat = matrix @ values.swapaxes(0, 1).reshape(values.shape[1], -1)
    return flat.reshape(len(flat), len(values), -1).swapaxes(0, 1)


def _between(low: Array, high: Array, rng: np.random.Generator) -> Array:
    """Standard normal numbers between limits, drawn on the side where the tail is exact."""
    sign = np.where(low > 0, -1, 1)
    ends = special.ndtr(sign * low), special.ndtr(sign * high)
    return np.clip(
        sign * special.ndtri(np.clip(rng.random(sign.shape) * (ends[1] - ends[0]) + ends[0], 1e-300, 1 - 1e-16)),
        low,
        high,
    )


class Regression:
    """The Gibbs sampler of one variable. Its latent values `z` are (chains, units with a value, scores)."""

    def __init__(self, variable: Variable, chains: int, rng: np.random.Generator) -> None:
        self.variable, self.rng = variable, rng
        _, first, self.unit, sizes = np.unique(
            variable.unit, return_index=True, return_inverse=True, return_counts=True
        )
        self.means = sparse.diags_array(1 / sizes) @ _sums(self.unit, len(sizes))
        values, self.group = variable.values[first], np.unique(variable.group[first], return_inverse=True)[1]
        self.seen = np.isfinite(values)
        self.sums = _sums(self.group[self.seen], self.group.max() + 1)
        self.levels, self.codes, self.counts = np.unique(values[self.seen], return_inverse=True, return_counts=True)
        z = np.log(values[self.seen]) if variable.latent == Latent.LOGARITHM else values[self.seen]
        if variable.latent == Latent.THRESHOLDS:
            z = special.ndtri((self.counts.cumsum() - self.counts / 2) / self.counts.sum())[self.codes]
        self.centre, self.spread = z.mean(), z.std()
        z = (
            np.eye(len(self.levels))[self.codes]
            if variable.latent == Latent.GREATEST
            else (z[:, None] - self.centre) / self.spread
        )
        self.z = np.repeat(z[None], chains, 0)
        self.fit, self.sigma = np.zeros(self.z.shape), np.ones((chains, 1, 1))
        self.local, self.overall = np.ones((chains, 1)), np.full((chains, 1), 1 / len(z))

    def _ratio(self, sizes: Array) -> Array:
        """(chains, 1, 1), from its posterior with the random intercepts integrated out."""
        rest, ratios = self.z - self.fit, RATIOS[: None if sizes.max() > 1 else 1, None]
        explained = np.sum(_times(self.sums, rest) ** 2, axis=2) @ (ratios / (1 + ratios * sizes)).T
        squares = np.maximum(np.sum(rest**2, axis=(1, 2))[:, None] - explained, 1e-300)
        logs = -(rest.shape[2] * np.log1p(ratios * sizes).sum(1) + rest[0].size * np.log(squares)) / 2
        return ratios[np.argmax(logs + self.rng.gumbel(size=logs.shape), axis=1), None]

    def _horseshoe(self, scaled: Array) -> None:
        """From the shrunken slopes (chains, predictors, scores) in units of the noise."""
        squares, (_, count, scores), gamma = np.sum(scaled**2, axis=2), scaled.shape, self.rng.standard_gamma
        rates = gamma(1, squares.shape) / (1 + 1 / self.local) + squares / (2 * self.overall)
        self.local = rates / gamma((scores + 1) / 2, squares.shape)
        rates = (
            gamma(1, self.overall.shape) / (self.z.shape[1] + 1 / self.overall)
            + np.sum(squares / self.local, axis=1, keepdims=True) / 2
        )
        self.overall = rates / gamma((count * scores + 1) / 2, self.overall.shape)

    def _renew_latent(self, mean: Array) -> None:
        z, rng, chosen = self.z, self.rng, np.eye(len(self.levels), dtype=bool)
        if self.variable.latent == Latent.THRESHOLDS:
            # Under these, simulated values have the observed shares.
            simulated, ends = (
                np.sort(mean + self.sigma * rng.standard_normal(z.shape), axis=1),
                self.counts.cumsum()[:-1],
            )
            self.cuts = np.pad(
                (simulated[:, ends - 1] + simulated[:, ends]) / 2,
                ((0, 0), (1, 1), (0, 0)),
                constant_values=(-np.inf, np.inf),
            )
            low, high = ((self.cuts[:, self.codes + step] - mean) / self.sigma for step in (0, 1))
            z[:] = mean + self.sigma * _between(low, high, rng)
        elif self.variable.latent == Latent.GREATEST:
            own, open_end = chosen[self.codes], np.full(z.shape, np.inf)
            least = np.max(z, axis=2, where=~own, initial=-np.inf, keepdims=True)
            winner = (mean + self.sigma * _between((least - mean) / self.sigma, open_end, rng))[:, own, None]
            z[:] = np.where(own, winner, mean + self.sigma * _between(-open_end, (winner - mean) / self.sigma, rng))

    def update(self, predictors: Array, weak: int) -> None:
        """Predictors (chains, n, q) start with the intercept, and the first `weak` have weak priors."""
        P, rng, sizes, own = (
            _times(self.means, predictors)[:, self.seen],
            self.rng,
            self.sums.sum(1),
            self.group[self.seen],
        )
        ratio, sizes = self._ratio(sizes), sizes[:, None]
        share = (1 - (1 + ratio * sizes) ** -0.5) / np.maximum(sizes, 1)

        def whitened(values: Array) -> Array:
            return values - (share * _times(self.sums, values))[:, own] if ratio.any() else values

        white, (chains, n, q), scores = whitened(P), P.shape, self.z.shape[2]
        gram, prior = white.mT @ white, np.full((chains, q, 1), SLOPE_PRECISION)
        prior[:, 0] = INTERCEPT_PRECISION
        for _ in range(SWEEPS):
            z, prior[:, weak:, 0] = whitened(self.z), 1 / np.maximum(self.local * self.overall, 1e-12)
            pull = white.mT @ (z + self.sigma * rng.standard_normal(z.shape))
            self.slopes = np.linalg.solve(
                gram + prior * np.eye(q), pull + self.sigma * np.sqrt(prior) * rng.standard_normal(pull.shape)
            )
            squares = np.sum((z - white @ self.slopes) ** 2, axis=(1, 2)) + np.sum(prior * self.slopes**2, axis=(1, 2))
            self.sigma = np.sqrt(squares / rng.chisquare((max(n - weak, 2) + q) * scores, chains))[:, None, None]
            self._horseshoe(self.slopes[:, weak:] / self.sigma)
            self.fit, self.doubt = P @ self.slopes, ratio / (1 + ratio * sizes)
            self.intercepts = self.doubt * _times(self.sums, self.z - self.fit)
            self._renew_latent(self.fit + self._drawn_intercepts()[:, own])

    def _drawn_intercepts(self) -> Array:
        return self.intercepts + self.sigma * np.sqrt(self.doubt) * self.rng.standard_normal(self.intercepts.shape)

    def draw(self, predictors: Array, strata: tuple[int, int] | None = None) -> Array:
        """The completed variable (chains, n). Calls that number their `strata`, as (k, of), cover each gap's law
        evenly."""
        z = _times(self.means, predictors @ self.slopes)
        if strata:
            if not strata[0]:
                self.order = self.rng.permuted(
                    np.broadcast_to(np.arange(strata[1])[:, None, None], (strata[1], *z.shape[1:])), axis=0
                )
            noise = special.ndtri((self.order[strata[0]] + self.rng.random(z.shape)) / strata[1])
            z = z + self.intercepts[:, self.group] + self.sigma * np.sqrt(1 + self.doubt[:, self.group]) * noise
        else:
            z = z + self._drawn_intercepts()[:, self.group] + self.sigma * self.rng.standard_normal(z.shape)
        if self.variable.latent == Latent.GREATEST:
            drawn = self.levels[z.argmax(2)]
        elif self.variable.latent == Latent.THRESHOLDS:
            drawn = self.levels[
                np.array([np.searchsorted(cuts[1:-1, 0], own[:, 0]) for cuts, own in zip(self.cuts, z, strict=True)])
            ]
        else:
            drawn = z[..., 0] * self.spread + self.centre
            drawn = np.exp(drawn) if self.variable.latent == Latent.LOGARITHM else drawn
        return np.where(np.isnan(self.variable.values), drawn[:, self.unit], self.variable.values)


class ChainedEquations:
    """`values` (variables, chains, n) are drawn given each other, `known` (n, k) covariates that start with the
    intercept, and standardised `data` (chains, n, p)."""

    def __init__(self, variables: Sequence[Variable], known: Array, data: Array, rng: np.random.Generator) -> None:
        self.variables, self.known, self.data = variables, np.repeat(known[None], len(data), 0), data
        self.values = [
            np.where(np.isnan(own.values), rng.choice(own.values[np.isfinite(own.values)], data.shape[:2]), own.values)
            for own in variables
        ]
        self.regressions = {
            at: Regression(own, len(data), rng) for at, own in enumerate(variables) if np.isnan(own.values).any()
        }
        self.columns = [own.columns(values) for own, values in zip(variables, self.values, strict=True)]
        for _ in range(ROUNDS):
            self.step()

    def step(self, strata: tuple[int, int] | None = None) -> None:
        """Draw every variable again; with `strata`, under the same parameters."""
        for at, regression in self.regressions.items():
            weak, shrunken = (
                [self.columns[j] for j, own in enumerate(self.variables) if j != at and own.chosen == chosen]
                for chosen in (True, False)
            )
            predictors = np.concatenate([self.known, *weak, *shrunken, self.data], axis=2)
            if strata is None:
                regression.update(predictors, sum(own.shape[2] for own in (self.known, *weak)))
            self.values[at] = regression.draw(predictors, strata)
            self.columns[at] = self.variables[at].columns(self.values[at])
