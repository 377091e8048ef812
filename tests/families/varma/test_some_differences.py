"""A `d` for each series, against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvarma as jv
from tests import oracle

N, D = 80, np.diag([1.0, 0.0])
X = np.random.default_rng(0).normal(size=(N + 3, 1))
W = oracle.sample(0, oracle.random_params(1, 2, 1, 0, 0.6), N)
Y = np.column_stack([W[:, 0].cumsum() + 1e4, W[:, 1] + 50]) + X[:N] * [2, -1]
GAPS = {
    "none": [],
    "few": [(0, 0), (0, 1), (30, 0), (N - 1, 1)],
    "many": [(t, t % 2) for t in range(0, N, 3)],
}


@pytest.mark.parametrize("gaps", GAPS)
def test_likelihood_forecasts_and_imputations(gaps):
    y = Y.copy()
    for cell in GAPS[gaps]:
        y[cell] = np.nan
    fit = jv.fit(y, (1, (1, 0), 0), mean=True, exog=X[:N], stderr=None)
    assert fit.order == (1, (1, 0), 0) and set(fit.coef) == {"phi", "mu", "beta", "sigma"}
    assert fit.status == jv.Status.CONVERGED and fit.evaluations < 40
    effect = X @ fit.coef["beta"].T
    assert_allclose(fit.loglike, oracle.projected(fit.params, y - effect[:N], D)[0], 1e-9)
    longer = np.vstack([y, np.full((3, 2), np.nan)])
    _, mean, stderr = oracle.projected(fit.params, longer - effect, D)
    filled, ahead = fit.impute(), fit.forecast(3, X[N:])
    assert_allclose(np.vstack([filled.mean, ahead.mean])[1:], (mean + effect)[1:], 1e-9)
    assert_allclose(np.vstack([filled.stderr, ahead.stderr])[1:], stderr[1:], 1e-7)
    assert np.isnan(filled.mean[0, 1]) == np.isnan(y[0, 1])
    paths = fit.simulate(3, 20_000, exog=X[N:])
    assert_allclose((paths.mean(axis=0) - ahead.mean) / ahead.stderr, 0, atol=0.03)
    assert_allclose(paths.std(axis=0), ahead.stderr, 0.03)


def test_it_equals_a_fit_to_columns_differenced_beforehand(tmp_path):
    y = Y - X[:N] * [2, -1]
    fit = jv.fit(y, (1, (1, 0), 0))
    direct = jv.fit(y[1:] - y[:-1] @ D, (1, 0), fixed={"mu[y1]": 0})
    assert fit.names == direct.names
    assert_allclose(fit.loglike, direct.loglike, 1e-9)
    assert_allclose(fit.cov_params, direct.cov_params, 1e-3, 1e-7)
    assert_allclose(fit.residuals("smoothed")[1:], direct.residuals("smoothed"), atol=1e-4)
    levels, plain = fit.impulse_response(5, levels=True).mean, direct.impulse_response(5).mean
    assert_allclose(levels[:, 0], plain[:, 0].cumsum(axis=0), atol=1e-4)
    assert_allclose(levels[:, 1], plain[:, 1], atol=1e-4)
    fit.save(tmp_path / "fit.json")
    assert jv.load(tmp_path / "fit.json").summary() == fit.summary()


@pytest.mark.parametrize(("d", "message"), [((1, 0, 1), "3 entries"), ((2, 0), "only 0 and 1")])
def test_bad_d(d, message):
    with pytest.raises(ValueError, match=message):
        jv.fit(Y, (1, d, 0))
