"""Granger's, Wald's and the likelihood ratio test."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import jaxvarma as jv
from tests import oracle
from tests.invented import invented

TRUTH = jv.Params(
    np.array([[[0.7, 0.0], [-0.3, 0.5]]]),
    np.array([[[-0.4, 0.0], [0.2, -0.5]]]),
    np.array([[1.0, 0.3], [0.3, 0.5]]),
    np.array([1.0, -2.0]),
)


@pytest.fixture(scope="module")
def y():
    return pd.DataFrame(oracle.sample(0, TRUTH, 200), columns=["a", "b"])


@pytest.fixture(scope="module")
def fit(y):
    return jv.fit(y, (1, 1))


def by_differences(fit, function):
    values, (jacobian, weighted) = function(fit), oracle.delta_method(fit, function)
    return values @ np.linalg.solve(weighted @ jacobian.T, values)


def test_granger_counts_the_moving_average(fit):
    expected = by_differences(fit, lambda f: np.r_[f.params.phi[:, 0, 1], f.params.theta[:, 0, 1]])
    for sides in (("b",), ("b", "a"), (1, 0), (["b"], [0]), (np.int64(-1),)):
        assert_allclose(fit.granger(*sides), (expected, 2, scipy.stats.chi2.sf(expected, 2)))
    assert fit.granger("a").p_value < 1e-6 < 0.05 < fit.granger("b").p_value


def test_granger_with_a_third_series_tests_the_autoregressive_weights():
    def weights(fit):
        (phi,), (theta,) = fit.params[:2]
        pi = [np.linalg.matrix_power(theta, k) @ (phi - theta) for k in range(3)]
        inverse = np.linalg.inv(np.eye(9) - np.kron(np.eye(3, k=-1), theta))
        return np.linalg.solve(inverse[::3, ::3], np.array(pi)[:, 0, 2])  # over theta(B)^-1[a,a]

    fit = invented(3, (1, 1))
    assert_allclose(fit.granger("c", "a")[:2], (by_differences(fit, weights), 3), rtol=1e-7)


def test_granger_counts_only_what_is_free():
    diagonal = {"theta": np.where(np.eye(3), np.nan, 0)}
    fit = invented(3, (2, 1), fixed=diagonal)
    assert_allclose(fit.granger("c", "a"), fit.wald(lambda c: c["phi"][:, 0, 2]))
    assert fit.granger("c").df == 4
    seasonal = {"seasonal_order": (1, 0, 0, 4)}
    assert invented(2, (1, 0), **seasonal).granger("b").df == 2
    assert invented(3, (1, 0), **seasonal).granger("c", "a").df == 3  # also through b, at lag 5
    with pytest.raises(ValueError, match="no free coefficient"):
        invented(3, (0, 1), fixed=diagonal).granger("c", "a")
    with pytest.raises(ValueError, match="no free coefficient"):
        invented(3, (0, 0)).granger("c", "a")
    with pytest.raises(ValueError, match="fixed coefficients make the cause matter"):
        invented(2, (1, 0), fixed={"phi1[a,b]": 0.2}).granger("b")


def test_the_tests_take_error_correction():
    fit = invented(2, jv.ErrorCorrection(2, 0, 1), mean=True)
    expected = fit.wald(lambda c: [c["loading"][0] @ c["vectors"][1], c["gamma"][0, 0, 1]])
    assert_allclose(fit.granger("b"), expected)
    z = fit.coef["mu"][0] / fit.stderr["mu"][0]  # It follows from the other entries.
    assert_allclose(fit.wald(lambda c: c["mu"][0]).statistic, z**2)
    with pytest.raises(ValueError, match=r"cointegrating rank 1, .* rank 2"):
        jv.likelihood_ratio(fit, invented(2, jv.ErrorCorrection(2, 0, 2)))
    smaller = invented(2, jv.ErrorCorrection(2, 0, 1), fixed={"loading[b,1]": 0})
    assert jv.likelihood_ratio(smaller, fit).df == 2
    with pytest.raises(ValueError, match="larger holds loading"):
        jv.likelihood_ratio(invented(2, jv.ErrorCorrection(1, 0, 1)), smaller)


def test_granger_is_near_statsmodels(y):
    from statsmodels.tsa.api import VAR

    theirs = VAR(y.to_numpy()).fit(1).test_causality(1, 0, kind="wald")
    assert_allclose(jv.fit(y, (1, 0)).granger("a")[:2], (theirs.test_statistic, 1), rtol=0.05)


@pytest.mark.parametrize(
    ("sides", "message"),
    [
        (("c",), "neither one of the series 'a', 'b'"),
        ((2,), "position below 2"),
        ((True,), "neither"),
        (([],), "names no series"),
        ((["a", "b"],), "none is left"),
        (("a", 0), "in both"),
    ],
)
def test_granger_refuses_bad_sides(fit, sides, message):
    with pytest.raises(ValueError, match=message):
        fit.granger(*sides)


def test_wald_takes_any_smooth_function(fit, tmp_path):
    def restrictions(coef, xp=jnp):
        sigma = coef["sigma"]
        return [
            xp.linalg.det(coef["phi"][0]) - 0.3,
            sigma[0, 1] / xp.sqrt(sigma[0, 0]),
            *coef["mu"],
        ]

    expected = by_differences(fit, lambda f: np.array(restrictions(f.coef, np)))
    fit.save(tmp_path / "fit.json")
    assert_allclose(jv.load(tmp_path / "fit.json").wald(restrictions)[:2], (expected, 4))
    once = fit.wald(lambda c: c["sigma"][1, 0])
    assert_allclose(once.p_value, fit.table().p_value["sigma[b,a]"])
    assert_allclose(fit.wald(lambda c: (c["sigma"][0, 1], 2 * c["sigma"][1, 0], 0.0)), once)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        ("phi", "takes a function"),
        (lambda c: None, "no restrictions"),
        (lambda c: c["mu"] == 0, "a - b for a == b"),
        (lambda c: np.exp(c["mu"]), "jax.numpy"),
        (lambda c: jnp.log(c["mu"]), "NaN or infinite"),
        (lambda c: [c["mu"][0], c["mu"][0] - 1], "contradicts"),
        (lambda c: [c["mu"][0], 1.0], "no free parameter moves it"),
    ],
)
def test_wald_refuses_bad_restrictions(fit, function, message):
    with pytest.raises(ValueError, match=message):
        fit.wald(function)


def test_only_the_standard_errors_in_use_are_needed(fit):
    cov = fit._results.estimates.cov.copy()
    cov[0, 5], cov[0, :, 5] = np.nan, np.nan  # theta1[a,b]
    lacking = oracle.altered(fit, estimates=dataclasses.replace(fit._results.estimates, cov=cov))
    assert_allclose(lacking.granger("a"), fit.granger("a"))
    for test in (lambda: lacking.granger("b"), lambda: lacking.wald(lambda c: c["theta"])):
        with pytest.raises(ValueError, match="no standard error"):
            test()


def test_likelihood_ratio_is_twice_the_dense_gain(fit, y, tmp_path):
    smaller = jv.fit(y, (1, 1), fixed={"phi1[a,b]": 0, "theta1[a,b]": 0})
    gain = oracle.loglike(fit.params, y) - oracle.loglike(smaller.params, y)
    assert_allclose(jv.likelihood_ratio(smaller, fit), (2 * gain, 2, np.exp(-gain)), rtol=1e-7)
    assert jv.likelihood_ratio(jv.fit(y, (1, 0)), fit).df == 4
    smaller.update([0, 0]).save(tmp_path / "fit.json", data=True)
    with pytest.raises(ValueError, match="does not go with update"):
        jv.likelihood_ratio(jv.load(tmp_path / "fit.json"), fit.update([0, 0]))


X = np.random.default_rng(0).normal(size=(30, 2))
SEASONAL = {"seasonal_order": (1, 0, 0, 4)}


@pytest.mark.parametrize(
    ("smaller", "larger", "df"),
    [
        ({"order": (1, 0), **SEASONAL}, {"order": (5, 0)}, 12),
        ({"order": (1, 0)}, {"order": (1, 0), **SEASONAL}, 4),
        ({"order": (1, 0), "exog": X[:, 1:]}, {"order": (1, 0), "exog": X}, 2),
        ({"order": (1, 0), "mean": False, "cov": "diagonal"}, {"order": (1, 0)}, 3),
        ({"order": (1, (1, 0), 0)}, {"order": (1, (1, 0), 0), "mean": True}, 1),
    ],
)
def test_likelihood_ratio_takes_nested_pairs(smaller, larger, df):
    found = jv.likelihood_ratio(invented(2, **smaller), invented(2, **larger, loglike=1.5))
    assert found[:2] == (3, df)


@pytest.mark.parametrize(
    ("smaller", "larger", "message"),
    [
        ({"y": X}, {}, "different data"),
        ({"order": (3, 0)}, {}, "in this order"),
        ({"order": (0, 1)}, {}, "lags of theta"),
        ({"order": (1, 1, 0)}, {}, "differences at the lags"),
        ({"order": (1, (1, 0), 0)}, {"order": (2, (0, 1), 0)}, r"d = \(1, 0\)"),
        (SEASONAL, {"seasonal_order": (1, 0, 0, 3)}, "periods are 4 and 3"),
        ({}, {"mean": False}, "a mean or a regressor"),
        ({"exog": X[:, :1]}, {"exog": X[:, 1:]}, "a mean or a regressor"),
        ({}, {"fixed": {"phi1[a,b]": 0}}, "holds an entry of phi"),
        ({}, {"fixed": {"phi2[a,b]": 0.1}}, "holds an entry of phi"),
        ({}, {"cov": "diagonal"}, "holds an entry of sigma"),
        ({}, {"shrink": "auto"}, "does not go with shrink"),
        ({}, {"shocks": "t"}, "edge"),
        ({}, {"method": "conditional"}, "method or truncate"),
        ({}, {"aggregate": {"a": [1, 1]}}, "differ in aggregate"),
        ({}, {"loglike": -1.0}, "local maximum"),
    ],
)
def test_likelihood_ratio_refuses(smaller, larger, message):
    pair = invented(2, **{"order": (1, 0)} | smaller), invented(2, **{"order": (2, 0)} | larger)
    with pytest.raises(ValueError, match=message):
        jv.likelihood_ratio(*pair)
