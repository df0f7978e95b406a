from itertools import islice

import numpy as np
import pytest
from cohorts import lattice
from monte_carlo import FALSE_ALARM, z_limit
from scipy import optimize, sparse, stats
from scipy.linalg import block_diag

from himce_bids import impute
from himce_bids.engine.block import Related
from himce_bids.engine.default.kernels import Kernel
from himce_bids.engine.default.noise import Noise
from himce_bids.engine.default.sampler import Sampler, Sweep
from himce_bids.engine.default.target import Target, fit_target, negative_log_evidence
from himce_bids.engine.paper.mvn_da import augment

ALPHA = 0.3


def batch_means(chain):
    """Means of 100 stretches of a chain, which are as good as independent."""
    return chain.reshape(100, -1, *chain.shape[1:]).mean(1)


@pytest.fixture(scope="module")
def reference():
    """A block with p above n, a row that is wholly missing, and mvn-da's draws for it."""
    rng = np.random.default_rng(0)
    Y, x, _, sigma = lattice(rng, n=7, shape=(4, 2))
    Y[0, :3] = Y[1, 1:5] = Y[2, 2] = Y[3] = np.nan
    X, psi, df = np.c_[np.ones(7), x], 9 * sigma, 18
    draws = np.array([state[0] for state in islice(augment(Y, X, psi, df, ALPHA, rng), 200, 16_200, 2)])
    return Y, X, psi, df, draws


@pytest.mark.parametrize(
    ("kind", "relaxation", "sweeps"),
    [(Sweep.COLLAPSED, 1, 12), (Sweep.ROWS, 1, 18), (Sweep.ROWS, 1.5, 18), (Sweep.SPLIT, 1, 50)],
)
def test_default_sampler_matches_mvn_da_under_the_same_prior(reference, kind, relaxation, sweeps):
    Y, X, psi, df, expected = reference
    Z, chains = np.c_[X, Y], 1500 if kind == Sweep.SPLIT else 2500
    active = np.isnan(Y).any(1)
    scatter = block_diag(ALPHA * np.eye(2), psi) + Z[~active].T @ Z[~active]
    free = np.isnan(Z[active])
    sampler = Sampler(np.tile(np.nan_to_num(Z[active]), (chains, 1, 1)), free, scatter, df + len(Y))
    sampler.kind, noise = kind, Noise(np.random.default_rng(1), chains)
    for _ in range(sweeps):
        sampler.sweep(noise, relaxation)
    draws, sd = sampler.Z[:, free], expected.std(0)
    pairs = np.triu_indices(len(sd))

    def moments(values):
        standard = (values - expected.mean(0)) / sd
        products = standard[:, pairs[0]] * standard[:, pairs[1]]
        return np.c_[standard, products, np.mean(standard**2, axis=1)]

    ours, theirs = moments(draws), batch_means(moments(expected))
    error = np.sqrt(ours.var(0) / len(ours) + theirs.var(0, ddof=1) / len(theirs))
    assert abs((ours.mean(0) - theirs.mean(0)) / error).max() < z_limit(len(error))


class SteadyNoise(Noise):
    """Gives each row the same numbers, however the rows are batched."""

    def chi(self, df):
        return np.sqrt(np.tile(df, (self.chains, 1))).T


def test_batches_of_rows_give_the_draws_of_single_rows(rng, monkeypatch):
    Z, _, _, sigma = lattice(rng, n=30)
    free, drawn = rng.random(Z.shape) < rng.choice([0, 0.3, 0.8], (30, 1)), []
    monkeypatch.setattr("himce_bids.engine.default.conditionals.SINGLE_PRECISION_UP_TO", 0)
    for size in (1, 5, 30):
        monkeypatch.setattr("himce_bids.engine.default.row_sweeps.BATCH", size)
        sampler, noise = Sampler(np.tile(Z, (2, 1, 1)), free, 9 * sigma, 60), SteadyNoise(np.random.default_rng(1), 2)
        sampler.kind = Sweep.ROWS
        for _ in range(2):
            sampler.sweep(noise, 1.3)
        apart = sampler.apart()
        drawn.append(sampler.Z)
        np.testing.assert_allclose(apart, sampler.Z[0] - sampler.Z[1], atol=1e-9)
    np.testing.assert_array_equal(drawn[0][0] != Z, free)
    np.testing.assert_allclose(drawn[1:], [drawn[0], drawn[0]], atol=1e-9)


def test_shared_map_is_the_gaussian_posterior(rng):
    Z, _, _, sigma = lattice(rng, n=6)
    free, weights, chains = rng.random(Z.shape) < np.linspace(0, 0.9, 6)[:, None], rng.uniform(0.5, 2, 6), 4000
    precision, total = np.linalg.inv(sigma), np.zeros(len(sigma))
    for row, seen, weight in zip(Z, ~free, weights, strict=True):
        inverse = np.linalg.inv(sigma[np.ix_(seen, seen)])
        precision[np.ix_(seen, seen)] += weight**2 * inverse
        total[seen] += weight * inverse @ row[seen]
    sampler = Sampler(np.where(free, 9, Z)[None], free, sigma, 60)
    draws = sampler.shared_map(np.zeros_like(Z), weights, 0.5, Noise(rng, chains))
    white = (draws - np.linalg.solve(precision, total)) @ np.linalg.cholesky(precision) / 0.5
    assert abs(white.mean(0)).max() * np.sqrt(chains) < z_limit(len(sigma))
    assert abs(np.cov(white.T) - np.eye(len(sigma))).max() * np.sqrt(chains / 2) < z_limit(len(sigma) ** 2)


def test_noise_is_standard_normal_and_uncorrelated(rng):
    values = Noise(rng, 20_000).normal(7)
    assert stats.kstest(values.ravel(), stats.norm.cdf).pvalue > FALSE_ALARM
    for power in (1, 2):
        assert abs(np.corrcoef(values.T**power) - np.eye(7)).max() * np.sqrt(len(values)) < z_limit(42)


def test_mvn_da_matches_the_closed_form_posterior(rng):
    Y, x, _, _ = lattice(rng, n=15, shape=(3, 1))
    X, df = np.c_[np.ones(15), x], 6
    _, slopes, sigmas = map(np.array, zip(*islice(augment(Y, X, np.eye(3), df, ALPHA, rng), 8000), strict=True))
    V = np.linalg.inv(X.T @ X + ALPHA * np.eye(2))
    B = V @ X.T @ Y
    law = stats.invwishart(df + 15, np.eye(3) + Y.T @ Y - B.T @ np.linalg.inv(V) @ B)
    centred = (slopes - B).reshape(-1, 6)
    for draws, expected in (
        (sigmas, law.mean()),
        ((sigmas - law.mean()) ** 2, law.var()),
        (slopes, B),
        (centred[:, :, None] * centred[:, None], np.kron(V, law.mean())),
    ):
        assert abs((draws.mean(0) - expected) / stats.sem(draws)).max() < z_limit(60)


def test_mvn_da_draws_a_gap_from_the_closed_form_t(rng):
    y = np.r_[rng.normal(2, 1, 8), np.nan][:, None]
    draws = [state[0][0] for state in islice(augment(y, np.ones((9, 1)), np.eye(1), 3, ALPHA, rng), 0, 12_000, 3)]
    seen, v = y[:8, 0], 1 / (8 + ALPHA)
    scatter = 1 + seen @ seen - v * seen.sum() ** 2
    assert stats.kstest(draws, stats.t(11, v * seen.sum(), np.sqrt(scatter * (1 + v) / 11)).cdf).pvalue > FALSE_ALARM


def test_evidence_is_the_multivariate_t_density_for_one_row(rng):
    Y, _, coords, _ = lattice(rng, n=1)
    kernel, theta, p = Kernel((coords,)), np.array([1.0, 1.2, -1, 2, -3]), len(coords)
    value, _ = negative_log_evidence(np.r_[theta, np.log(0.7), np.log(9)], kernel, Y, 1)
    expected = stats.multivariate_t(shape=0.7 * kernel.matrix(theta), df=9).logpdf(Y[0])
    assert -value * p - p / 2 * np.log(np.pi) == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["space", "labels", "space-time"])
def test_evidence_gradient(rng, kind):
    Y, _, coords, _ = lattice(rng, n=9)
    axes = {"space": (coords,), "labels": (np.arange(20),), "space-time": (coords[:, :1], coords[:, 1:])}[kind]
    kernel = Kernel(axes)
    x = np.r_[kernel.start(Y), 0.1, 2.5]
    numeric = optimize.approx_fprime(x, lambda own: negative_log_evidence(own, kernel, Y, 9)[0], 1e-6)
    np.testing.assert_allclose(negative_log_evidence(x, kernel, Y, 9)[1], numeric, atol=1e-4)


def test_separable_kernel_is_a_kronecker_product():
    space, time = np.array([[0.0, 0], [1, 0], [0, 2]]), np.array([[0.0], [1], [3], [4]])
    theta = np.array([0.5, 1.5, -1, 2, -3])
    both = Kernel((np.repeat(space, 4, 0), np.tile(time, (3, 1)))).matrix(np.r_[theta, theta])
    np.testing.assert_allclose(both, np.kron(Kernel((space,)).matrix(theta), Kernel((time,)).matrix(theta)), atol=1e-5)


def test_fit_recovers_the_true_covariance(rng):
    Y, x, coords, sigma = lattice(rng, n=400, shape=(7, 6))
    kernel = Kernel((coords,))
    found = fit_target(Target(kernel.start(Y), kernel), kernel, Y - 0.5 * x, 400, 60)
    assert abs(found.psi(kernel) / found.weight - sigma).max() < 2 * np.sqrt(
        2 / 400
    )  # twice the error of one sample variance
    assert found.weight > 300


def test_single_precision_changes_no_draw_by_a_hundredth_of_its_spread(rng, monkeypatch):
    Y, x, coords, _ = lattice(rng, 20, (12, 10), reach=30)
    Y = Y * rng.lognormal(0, 1, (20, 1)) + 50
    Y[:9, :70], draws = np.nan, []
    for limit in (0, np.inf):
        monkeypatch.setattr("himce_bids.engine.default.conditionals.SINGLE_PRECISION_UP_TO", limit)
        draws.append(impute(Y, x, coords=coords, options={"min_sweeps": 12}).completed[:, :9, :70])
    assert 0 < abs((draws[0] - draws[1]) / draws[0].std(0)).max() < 0.01


@pytest.mark.parametrize("kind", Sweep)
def test_related_rows_follow_the_kronecker_law(rng, kind):
    """Under an overwhelming prior, the block is matrix normal."""
    Y, _, _, sigma = lattice(rng, n=5, shape=(3, 1))
    between = block_diag([[1, 0.7, 0.4], [0.7, 1, 0.5], [0.4, 0.5, 1]], [[1, 0.6], [0.6, 1]])
    related = Related(np.array([0, 0, 0, 1, 1]), *map(sparse.csr_array, (between, np.linalg.inv(between))))
    free = np.array([[1, 1, 0], [0, 1, 1], [0, 0, 0], [1, 0, 0], [1, 0, 0]], bool)
    sampler = Sampler(np.tile(Y * ~free, (1500, 1, 1)), free, 1e5 * sigma, 1e5, related)
    sampler.kind, noise = kind, Noise(rng, 1500)
    for _ in range(12):
        sampler.sweep(noise)
    precision, gap = np.linalg.inv(np.kron(between, sigma)), free.ravel()
    root = np.linalg.cholesky(precision[gap][:, gap])
    mean = -np.linalg.solve(precision[gap][:, gap], precision[gap][:, ~gap] @ Y[~free])
    white = (sampler.Z[:, free] - mean) @ root
    assert abs(white.mean(0)).max() < z_limit(6) / 1500**0.5
    assert abs(np.cov(white.T) - np.eye(6)).max() < z_limit(21) * (2 / 1500) ** 0.5
