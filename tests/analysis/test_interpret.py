import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.signal
import scipy.stats
from statsmodels.tsa.statespace.varmax import VARMAX

import jaxvarma as jv
from tests import oracle

TRUTH = oracle.random_params(3, 2, 1, 1)
Y = oracle.sample(1, TRUTH, 200)


@pytest.fixture(scope="module")
def fit():
    return jv.fit(Y, (1, 1))


@pytest.fixture(scope="module")
def drifting():
    """Differenced, with a drift, a regressor, and series of very different sizes."""
    x = np.random.default_rng(2).normal(size=(200, 1))
    y = (Y.cumsum(axis=0) + x * [3, -2]) * [1e6, 1e-6]
    return jv.fit(y, (1, 1, 0), mean=True, exog=x, stderr=None)


def responses(params, count, orthogonal=False):
    a, b = oracle.stacked_form(params)
    psi = np.array([(np.linalg.matrix_power(a, k) @ b)[: b.shape[1]] for k in range(count)])
    return psi @ np.linalg.cholesky(params.sigma) if orthogonal else psi


def shares(psi):
    parts = (psi**2).cumsum(axis=0)
    return parts / parts.sum(axis=2, keepdims=True)


def check_bands(bands, fit, function):
    """Compare with the delta method by finite differences of `function(params)`."""
    x, free = fit._results.estimates.x[0], fit._results.model.free
    slopes = oracle.slope(lambda x: function(fit._results.structure.params(x)), x)[..., free]
    stderr = np.sqrt(np.einsum("...a,ab,...b->...", slopes, fit.cov_params, slopes))
    np.testing.assert_allclose(bands.mean, function(fit.params), atol=1e-12)
    np.testing.assert_allclose(bands.stderr, stderr, rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize("orthogonal", [False, True])
def test_impulse_response(fit, orthogonal):
    bands = fit.impulse_response(6, orthogonal, level=0.9)
    check_bands(bands, fit, lambda p: responses(p, 7, orthogonal))
    np.testing.assert_allclose(bands.mean, jv.impulse_response(fit.params, 6, orthogonal))
    reach = scipy.stats.norm.ppf(0.95) * bands.stderr
    np.testing.assert_allclose([bands.lower, bands.upper], [bands.mean - reach, bands.mean + reach])
    summed = fit.impulse_response(6, orthogonal, cumulative=True)
    check_bands(summed, fit, lambda p: responses(p, 7, orthogonal).cumsum(axis=0))
    assert fit.impulse_response(0, orthogonal).mean.shape == (1, 2, 2)


def test_variance_decomposition(fit):
    bands = fit.variance_decomposition(5)
    check_bands(bands, fit, lambda p: shares(responses(p, 5, True)))
    np.testing.assert_allclose(bands.mean, jv.variance_decomposition(fit.params, 5))
    assert ((bands.lower >= 0) & (bands.lower <= bands.mean) & (bands.upper <= 1)).all()


def test_fixed_entries_add_no_uncertainty():
    fit = jv.fit(Y, (1, 0), fixed={"phi1[y2,y1]": 0})
    bands = fit.impulse_response(6)
    check_bands(bands, fit, lambda p: responses(p, 7))
    assert not bands.mean[:, 1, 0].any() and not bands.stderr[:, 1, 0].any()


def test_bands_are_nan_just_where_a_missing_error_is_needed(fit):
    def without(prefix):
        void = np.array([name.startswith(prefix) for name in fit.names])
        cov = np.where(void | void[:, None], np.nan, fit._results.estimates.cov)
        return oracle.altered(fit, estimates=replace(fit._results.estimates, cov=cov))

    whole = fit.impulse_response(3).stderr
    for unneeded in ("mu", "sigma"):
        np.testing.assert_allclose(without(unneeded).impulse_response(3).stderr, whole)
    assert np.isnan(without("sigma").impulse_response(3, True).upper[1:]).all()
    expected = whole.copy()
    expected[1, 0, 1] = expected[2:, :, 1] = np.nan
    np.testing.assert_allclose(without("theta1[y1,y2]").impulse_response(3).stderr, expected)
    first = without("").variance_decomposition(1).stderr[0]
    np.testing.assert_array_equal(first, [[0, 0], [np.nan, np.nan]])


def test_seasonal_responses_of_differences_and_of_levels(airline):
    def of_levels(params):
        ma, ar = np.r_[1, -params.theta.ravel()], np.convolve([1, -1], [1, *[0] * 11, -1])
        return scipy.signal.lfilter(ma, ar, np.eye(31)[0])[:, None, None]

    check_bands(airline.impulse_response(30), airline, lambda p: responses(p, 31))
    check_bands(airline.impulse_response(30, levels=True), airline, of_levels)


def test_responses_of_levels_give_the_forecast_errors(drifting):
    bands = drifting.impulse_response(7, True, levels=True)
    cov = (bands.mean @ bands.mean.swapaxes(1, 2)).cumsum(axis=0)
    np.testing.assert_allclose(cov, drifting.forecast(8, np.zeros(8)).cov, rtol=1e-8)
    decomposed = drifting.variance_decomposition(8, levels=True)
    np.testing.assert_allclose(decomposed.mean, shares(bands.mean))
    assert np.isnan(bands.stderr[1:]).all()


def check_moments(fit, steps, exog=None):
    paths, ahead = fit.simulate(steps, 40_000, exog=exog), fit.forecast(steps, exog)
    z = (paths - ahead.mean) / ahead.stderr
    assert abs(z.mean(axis=0)).max() < 4 / 200
    expected = ahead.cov / ahead.stderr[:, :, None] / ahead.stderr[:, None]
    assert abs(np.einsum("pti,ptj->tij", z, z) / 40_000 - expected).max() < 4 * 2**0.5 / 200


def test_paths_have_the_moments_of_the_forecast(fit, airline, drifting):
    check_moments(fit, 5)
    check_moments(fit.update([[np.nan, np.nan], [0.5, np.nan]]), 5)
    check_moments(airline.update([np.nan, 40.0, np.nan]), 27)
    check_moments(drifting, 4, np.array([5.0, -3, 0, 8]))


def test_paths_have_the_right_covariance_across_time(fit):
    paths = fit.simulate(3, 40_000).reshape(-1, 6)
    cov = oracle.covariance(fit.params, 203)
    expected = np.linalg.inv(np.linalg.inv(cov)[-6:, -6:])
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert abs((np.cov(paths.T) - expected) / scale).max() < 4 * 2**0.5 / 200


def test_a_fit_loaded_without_data_gives_the_same(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    loaded = jv.load(tmp_path / "fit.json")
    np.testing.assert_array_equal(loaded.simulate(4, 3, seed=7), fit.simulate(4, 3, seed=7))
    np.testing.assert_allclose(loaded.impulse_response(4), fit.impulse_response(4), atol=1e-14)
    assert (fit.simulate(4, 3, seed=7) != fit.simulate(4, 3, seed=8)).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.impulse_response(-1), "steps"),
        (lambda f: f.impulse_response(10**7), "steps must be below"),
        (lambda f: f.impulse_response(3, 0.9), "orthogonal must be True or False"),
        (lambda f: f.impulse_response(3, levels=0.9), "levels must be True or False"),
        (lambda f: f.impulse_response(3, level=True), "level must lie"),
        (lambda f: f.variance_decomposition(0), "steps"),
        (lambda f: f.simulate(3, 0), "paths"),
        (lambda f: f.simulate(10**6, 10**6), "draw fewer"),
        (lambda f: f.simulate(3, seed=None), "seed"),
        (lambda f: f.simulate(3, exog=np.ones(3)), "without regressors"),
    ],
)
def test_bad_arguments(fit, call, message):
    with pytest.raises(ValueError, match=message):
        call(fit)


def varmax(y, p, q, **options):
    with warnings.catch_warnings(action="ignore"):  # It warns of every VARMA model.
        return VARMAX(y, order=(p, q), **options)


@pytest.mark.parametrize(
    ("m", "p", "q", "options"),
    [
        (2, 1, 1, {}),
        (3, 2, 2, {}),
        (2, 0, 2, {"error_cov_type": "diagonal"}),
        (3, 2, 0, {"trend": "n"}),
    ],
)
def test_statsmodels_has_the_same_likelihood(m, p, q, options):
    params = oracle.random_params(m + p, m, p, q)
    if "trend" in options:
        params = params._replace(mu=np.zeros(m))
    if "error_cov_type" in options:
        params = params._replace(sigma=np.diag(np.diag(params.sigma)))
    y, vector = oracle.sample(0, params, 40), jv.to_statsmodels(params, **options)
    model = varmax(y, p, q, **options)
    assert model.loglike(vector) == pytest.approx(oracle.loglike(params, y), rel=1e-9)
    back = jv.from_statsmodels(pd.Series(vector, model.param_names), m, p, q, **options)
    for found, expected in zip(back, params, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-12)


def test_conversions_refuse_what_has_no_counterpart(fit):
    vector = jv.to_statsmodels(fit.params)
    model = varmax(Y, 1, 1)
    assert model.loglike(vector) == pytest.approx(fit.loglike, rel=1e-9)
    for call, message in [
        (lambda: jv.to_statsmodels(TRUTH, trend="n"), "mu is not zero"),
        (lambda: jv.to_statsmodels(TRUTH, trend="ct"), "trend must be"),
        (lambda: jv.to_statsmodels(TRUTH, error_cov_type="diagonal"), "sigma is not"),
        (lambda: jv.to_statsmodels(TRUTH._replace(sigma=-TRUTH.sigma)), "positive definite"),
        (lambda: jv.to_statsmodels(fit), "params must be Params"),
        (lambda: jv.from_statsmodels(vector, 2, 1, 0), r"need \(9,\)"),
        (lambda: jv.from_statsmodels(pd.Series(vector, model.param_names), 2, 2, 0), "L1.e"),
        (lambda: jv.from_statsmodels(vector * np.nan, 2, 1, 1), "NaN"),
        (lambda: jv.from_statsmodels([1, 1, 1, 0, 0, 1, 1, 0, 1], 2, 1, 0), "unit root"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
