"""REML against R metafor and a brute-force search, and its shuffled maps against statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from cohorts import pooled
from rlang import run_r
from scipy import stats

from himce_bids.inference.designs import Design
from himce_bids.inference.models.mixed import MixedModel, MixedNull, WeightedFit, between_variance, fit_mixed


def study(rng, n, k, size, spread=1.0):
    X, V = np.c_[np.ones(n), rng.standard_normal((n, k - 1))], rng.lognormal(0, spread, (n, size))
    return rng.standard_normal(V.shape) * np.sqrt(V + rng.choice([0, 0.3, 5], size)), V, X


@pytest.mark.parametrize("k", [1, 3])
def test_reml_equals_metafor(rng, tmp_path, k):
    Y, V, X = study(rng, 20, k, 12)
    for name, values in {"y": Y, "v": V, "x": X}.items():
        np.savetxt(tmp_path / name, values)
    theirs = run_r(
        "f <- function(name) as.matrix(read.table(file.path(args[1], name))); X <- f('x'); k <- ncol(X);"
        "for (j in 1:12) { r <- rma(f('y')[, j], f('v')[, j], mods=X, intercept=FALSE, test='t',"
        "control=list(threshold=1e-10, stepadj=0.5, maxiter=2000)); say(r$tau2, r$beta[k], r$se[k], r$pval[k]) }",
        tmp_path,
        package="metafor",
    ).reshape(12, 4)
    ours = pooled(MixedModel(X, [np.eye(k)[-1:]], 12, lambda _: V, np.arange(12)), np.array([Y, Y]))
    tau2 = between_variance(Y, V, Design(X).basis)
    assert 0 < np.count_nonzero(tau2) < 12
    np.testing.assert_allclose(np.c_[tau2, ours.effect, np.sqrt(ours.variance), ours.p], theirs, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_no_other_between_variance_is_more_likely(rng, unit):
    Y, V, X = study(rng, 12, 2, 2000, spread=2)
    Y, V, X = Y * unit, V * unit**2, Design(X).basis
    grid = np.r_[0, np.geomspace(1e-4, 1e3, 200)] * unit**2
    best = np.max([WeightedFit.of(Y, V + tau2, X).likelihood() for tau2 in grid], axis=0)
    shortfall = best - fit_mixed(Y, V, X).likelihood()
    assert np.mean(shortfall > 1e-6) < 0.005 and shortfall.max() < 0.3  # where two peaks are about as high


def test_shuffled_maps_are_weighted_least_squares_of_flipped_residuals(rng):
    Y, V, X = study(rng, 15, 3, 4)
    signs, contrast = rng.choice([-1.0, 1], (2, 15)), np.array([[0, 0, -1.0]])
    null = MixedNull(lambda at: Y[:, at], lambda at: V[:, at], 4, X, contrast)
    for j in range(4):
        weights = 1 / (V[:, j] + null.tau2[j])
        residuals = sm.WLS(Y[:, j], X[:, :2], weights).fit().resid
        t = [-sm.WLS(residuals * own, X, weights).fit().tvalues[2] for own in signs]
        np.testing.assert_allclose(null.z(signs, signs)[:, j], stats.norm.ppf(stats.t.cdf(t, 12)), atol=1e-5)
