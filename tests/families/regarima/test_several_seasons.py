"""Several seasonal factors, against dense algebra with the factors multiplied out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvarma as jv
from tests import oracle
from tests.invented import invented

SEASONS = [(1, 0, 1, 2), (1, 1, 1, 3)]
PREFIXES = {"": 1, "seasonal_": 2, "seasonal2_": 3}


def multiplied(coef):
    """The `Params` of factors that have one lag each, by a convolution of our own."""
    m, products = len(coef["sigma"]), []
    for side in ("phi", "theta"):
        product = np.eye(m)[None]
        for prefix, lag in PREFIXES.items():
            c = coef.get(prefix + side, np.zeros((1, m, m)))[0]
            room = np.zeros((lag, m, m))
            product = np.vstack([product, room]) - np.vstack([room, product @ c])
        products.append(-product[1:])
    return jv.Params(*products, coef["sigma"], np.zeros(m))


def test_a_fit_is_a_dense_maximum_and_is_saved_whole(tmp_path):
    keys = ["phi", "seasonal_phi", "seasonal_theta", "seasonal2_phi", "seasonal2_theta", "sigma"]

    def params(x):
        coef = dict(zip(keys, np.reshape(x, (-1, 1, 1, 1)), strict=True))
        return multiplied(coef | {"sigma": coef["sigma"][0]})

    y = oracle.sample(0, params([0.4, 0.5, -0.4, -0.5, 0.5, 1]), 150)
    y = y.reshape(-1, 3).cumsum(axis=0).reshape(-1, 1)
    fit = jv.fit(y, (1, 0), seasonal_order=SEASONS)
    assert list(fit.coef) == keys and fit.seasonal_order == SEASONS
    assert "ARIMA(1,0,0)(1,0,1)[2](1,1,1)[3]" in fit.summary()
    x = fit.table().estimate.to_numpy()
    oracle.assert_is_maximum(fit, lambda x: oracle.loglike(params(x), y[3:] - y[:-3]), x)
    fit.save(tmp_path / "fit.json")
    _, mean, stderr = oracle.integrated(params(x), np.vstack([y, np.full((4, 1), np.nan)]), [3])
    ahead = jv.load(tmp_path / "fit.json").forecast(4)
    assert_allclose([ahead.mean, ahead.stderr], [mean[-4:], stderr[-4:]], 1e-7)


def test_matrix_factors_multiply_from_the_right():
    y = np.random.default_rng(0).normal(size=(40, 2))
    fit = invented(2, (1, 1), y, seasonal_order=[(1, 0, 1, 2), (1, 0, 1, 3)], mean=False)
    params = multiplied(fit.coef)
    assert_allclose([fit.params.phi, fit.params.theta], [params.phi, params.theta], atol=1e-15)
    assert_allclose(fit._results.filter.loglike, oracle.loglike(params, y), 1e-10)
    a, b = oracle.stacked_form(params)
    psi = [(np.linalg.matrix_power(a, k) @ b)[:2] for k in range(40)]
    weighted = np.linalg.solve(oracle.covariance(params, 40), y.ravel()).reshape(40, 2)
    shocks = [sum(psi[k].T @ weighted[t + k] for k in range(40 - t)) for t in range(40)]
    assert_allclose(fit.residuals("smoothed"), shocks @ params.sigma, atol=1e-9)
    assert fit.granger("a").df == 6


@pytest.mark.parametrize(
    ("seasons", "message"),
    [
        ([(1, 0, 0, 4), (0, 0, 1, 4)], "repeats a period"),
        ([(1, 0, 0, 4), (0, 0, 1)], "or a list of those"),
        ([(1, 0, 0, 4), (0, 0, 1, 1)], "period s"),
        ([(1, 0, 0, s) for s in range(2, 7)], "the limit is 4"),
        ([(1, 0, 0, 4), (0, 0, 1, 50)], "seasonal lag of 50"),
    ],
)
def test_bad_seasons(seasons, message):
    with pytest.raises(ValueError, match=message):
        jv.fit(np.random.default_rng(0).normal(size=40), (0, 0), seasonal_order=seasons)
