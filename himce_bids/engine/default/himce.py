"""The default method: a fitted spatial target, the leave-one-out plug-in and the exact bridge."""

from dataclasses import dataclass, replace

import numpy as np

from ...runtime.arrays import Array
from ...runtime.errors import UsageError
from ..block import Block, Draws
from .model import AMPLE_ROWS, Model
from .noise import Noise
from .readings import condition_on_readings
from .sampler import Sweep
from .target import Target, fit_target
from .time_basis import redraw_around_basis

# Chains stop once this share of the squared distance between two starts is left. That adds at most 2.5% to
# the SD of the draws, about what the mean of 20 draws adds to the error.
CONVERGED_MEMORY = 0.05
# Sweeps are over-relaxed by at most this. On real maps, 1.4 to 1.6 took the fewest.
MOST_RELAXATION = 1.5
# Budgets of time: rounds of stochastic EM, and the columns on which seven hyperparameters are fitted, at cubic cost.
FIT_ROUNDS = 4
FIT_COLUMNS = 120


@dataclass(frozen=True)
class Options:
    calibrate: bool = True
    min_sweeps: int = 1
    max_sweeps: int = 40

    def __post_init__(self) -> None:
        if not 1 <= self.min_sweeps <= self.max_sweeps:
            raise UsageError("min_sweeps must be at least 1 and at most max_sweeps.")


def complete_part(missing: Array, spare: int) -> tuple[Array, Array]:
    """Rows and columns of a large gap-free rectangle, of which `spare` rows count for nothing."""
    order = np.argsort(missing.sum(1), kind="stable")
    clean = ~np.logical_or.accumulate(missing[order], axis=0)
    last = int(np.argmax((np.arange(1, len(order) + 1) - spare) * clean.sum(1) ** 2.0))
    return order[: last + 1], clean[last]


def fitting_columns(model: Model, columns: Array, rng: np.random.Generator) -> Array:
    """At most FIT_COLUMNS of `columns`: a dense clump for the short lags and a scatter for the long ones."""
    if len(columns) <= FIT_COLUMNS:
        return columns
    lags = model.kernel.factors[0].lags[model.kernel.factors[0].index[np.ix_(columns, columns)]]
    order = np.argsort(lags[np.argmax((lags < 2.5).sum(1))], kind="stable")
    clump = FIT_COLUMNS * 3 // 5
    return columns[np.sort(np.r_[order[:clump], rng.permutation(order[clump:])[: FIT_COLUMNS - clump]])]


def learn_target(model: Model, rng: np.random.Generator) -> Target:
    """Fit on a gap-free part where holes leave a large one, and otherwise by stochastic EM."""
    n, p = model.Y.shape
    rows, clean = complete_part(model.missing, model.wide)
    direct = len(rows) >= max(model.wide + 6, min(n / 4, AMPLE_ROWS)) and clean.sum() >= min(p, max(p / 2, 60))
    columns = fitting_columns(model, np.flatnonzero(clean) if direct else np.arange(p), rng)
    kernel = model.kernel.on(tuple(axis[columns] for axis in model.block.axes))
    if guess := model.block.guess:
        target = Target(np.array(guess[:-2]), model.kernel, *guess[-2:])
    else:
        target = Target(kernel.start((model.Y - model.fitted)[:, columns]), model.kernel)
    if direct:
        return fit_target(target, kernel, *model.residuals(model.Y[np.ix_(rows, columns)], rows), 25)
    if len(columns) < p:
        model = Model(replace(model.block.select(np.isin(np.arange(p), columns)), settled=None), kernel)
    noise, filled, active = Noise(rng, 1), model.Y.copy(), model.active
    for turn in range(FIT_ROUNDS):
        sampler = model.sampler(target, 1)
        if turn:
            sampler.Z[0, :, -len(columns) :] = filled[active]
        else:
            model.start(sampler, noise)
        sampler.sweep(noise)
        filled[active] = sampler.Z[0, :, -len(columns) :]
        target = fit_target(target, kernel, *model.residuals(filled, np.arange(n)), 10)
    return target


def relaxation(memory: list[float]) -> float:
    """Young's best factor, 2 / (1 + sqrt(1 - rate)), for the rate at which the first, plain sweep forgot the start."""
    return min(2 / (1 + np.sqrt(1 - np.sqrt(min(memory[0], 1)))), MOST_RELAXATION) if memory else 1.0


def run_chains(model: Model, target: Target, chains: int, rng: np.random.Generator, options: Options) -> Draws:
    """One independent chain per draw, run until a shadow of the first has forgotten its other start.

    The shadow shares the first chain's random numbers, so their distance is what remains of the start.
    It is watched on the cells and on their column sums, the slowest direction and the one pooling needs.
    """
    settled = model.block.settled_draws
    sampler = model.sampler(target, chains + 1, None if settled is None else np.r_[settled, settled[:1]])
    ignored = model.ignore_spikes(sampler) if model.block.screen else 0
    model.start(sampler, Noise(rng, chains + 1))

    def distances() -> Array:
        apart = sampler.apart()[:, model.X.shape[1] :][
            :, slice(None) if model.block.wanted is None else model.block.wanted
        ]
        return np.array([np.sum(apart**2), np.sum(apart.sum(0) ** 2)])

    noise, initial = Noise(rng, chains + 1, shadow=True), distances()
    memory: list[float] = []
    # The first sweep's parameters come from the start, whose spread the shadow cannot judge. A collapsed one has none.
    fewest = max(options.min_sweeps, 1 if sampler.kind == Sweep.COLLAPSED else 2)
    while len(sampler.rows) and len(memory) < options.max_sweeps:
        sampler.sweep(noise, relaxation(memory))
        memory.append(float(np.max(distances() / np.maximum(initial, 1e-300))))
        if len(memory) >= fewest and memory[-1] < CONVERGED_MEMORY:
            break
    left = min(memory[-1], 1) if memory else 0.0
    info = {
        "memory": memory,
        "converged": left < CONVERGED_MEMORY,
        "effective_share": 1 / (1 + (chains - 1) * left),
        "prior_weight": target.weight,
        "hyperparameters": [*target.theta.tolist(), target.scale, target.weight],
        "spikes": ignored,
    }
    if model.block.readings is not None:
        condition_on_readings(model, target, sampler, noise)
    if model.block.basis is not None and len(sampler.rows):
        sampler = redraw_around_basis(model, target, sampler, noise, len(memory))
    return Draws(model.gaps(sampler)[:-1], info)


def draw(
    block: Block, chains: int, rng: np.random.Generator, options: Options, target: Target | None = None
) -> tuple[Draws, Target]:
    """Impute a block. A rehearsal of the same block may reuse the `target`'s few hyperparameters."""
    model = Model(block, target.kernel if target else None)
    target = target or learn_target(model, rng)
    return run_chains(model, target, chains, rng, options), target
