import numpy as np
import pytest
import statsmodels.api as sm
from cohorts import pooled

from himce_bids import pool
from himce_bids.inference.designs import Design
from himce_bids.inference.models.available_cases import AvailableCases
from himce_bids.inference.models.linear import LinearModel


@pytest.mark.parametrize("intercept", [True, False])
def test_streamed_fits_match_statsmodels(imputations, intercept):
    X, Y = imputations
    X, Y = (X, Y + 1e6) if intercept else (X[:, 1:], Y)
    model = LinearModel(X, [np.eye(X.shape[1])[[1]]], 1)
    fits = [sm.OLS(y, X).fit() for y in Y]
    expected = pool([fit.params[1] for fit in fits], [fit.bse[1] ** 2 for fit in fits], dof=fits[0].df_resid)
    assert pooled(model, Y[:, :, None]).p[0] == pytest.approx(expected.p, rel=1e-6)


def test_available_cases_match_statsmodels(imputations):
    X, Y = imputations
    available = AvailableCases(Design(X), [np.arange(int(i < 12)) for i in range(40)], 1)
    for i, row in enumerate(Y[0][:, None]):
        available.add(i, row)
    p, variance = available.test(np.eye(4)[1:3], 1)
    fit = sm.OLS(Y[0, 12:], X[12:]).fit()
    assert np.r_[p, variance] == pytest.approx([fit.f_test(np.eye(4)[1:3]).pvalue, fit.bse[1] ** 2])
    assert available.spread[0] == pytest.approx(Y[0, 12:].std(ddof=1))
