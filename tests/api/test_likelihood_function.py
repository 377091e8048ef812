"""`Fit.likelihood`, against dense algebra, and under JAX's transformations."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvarma as jv
from tests import oracle
from tests.invented import invented

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(0)
Y, X = 50 + RNG.normal(size=(30, 2)).cumsum(axis=0), RNG.normal(size=(30, 1))
GAPPY = Y.copy()
GAPPY[[0, 2, 11, 29], [1, 0, 0, 1]] = np.nan
GARCH = {"volatility": "garch", "fixed": {"arch": 0.2, "garch": 0.7}}


def once(f, *arguments):
    """Evaluate with constant data, in a program that compiles quickly."""
    return oracle.jit_once(lambda coef: f(coef, *arguments[1:]))(arguments[0])


def test_differences_seasons_regressors_and_gaps_under_every_transformation():
    fit = invented(2, (1, 1, 0), Y, X, seasonal_order=(0, 1, 1, 2), mean=True)
    f, coef = fit.likelihood(), fit.coef

    def dense(y, beta=coef["beta"]):
        return oracle.integrated(fit.params, y - X @ np.reshape(beta, (2, 1)).T, (1, 2))[0]

    assert_allclose(once(f, coef), dense(Y), 1e-10)
    both = oracle.jit_once(jax.vmap(jax.value_and_grad(f), (None, 0, None)))
    values, slopes = both(coef, np.stack([Y, GAPPY]), X)
    assert_allclose(values, [dense(Y), dense(GAPPY)], 1e-9)
    expected = oracle.slope(lambda beta: dense(GAPPY, beta), coef["beta"].ravel())
    assert_allclose(slopes["beta"][1, :, 0], expected, 1e-6)
    for bad in ({"phi": 1.5 * np.eye(2)[None]}, {"sigma": -np.eye(2)}, {"mu": [np.nan, 0]}):
        bad = {key: np.array(value) for key, value in bad.items()}
        values, slopes = both(coef | bad, np.stack([Y, GAPPY]), X)
        assert (values == -np.inf).all() and not any(s.any() for s in slopes.values())


@pytest.mark.parametrize(
    ("order", "y", "options"),
    [
        (jv.Echelon([1, 0]), Y - 50, GARCH | {"shocks": "t"}),
        (jv.ErrorCorrection(1, 0, 1), GAPPY, GARCH | {"mean": True}),
        ((1, [0, 1], 0), Y, {"exog": X}),
        ((1, 1, 0), GAPPY, GARCH | {"aggregate": {"a": [1, 1]}}),
    ],
    ids=["echelon", "error correction", "some differences", "aggregate"],
)
def test_it_agrees_with_the_filter_for_every_form_and_after_update(order, y, options):
    if isinstance(order, jv.ErrorCorrection):
        fixed = options["fixed"] | {"loading": [[-0.5], [0.1]], "vectors[b,1]": -1.0}
        options = options | {"fixed": fixed}
    fit = invented(2, order, y, **options)
    updated = fit.update(y[-2:] + 1, options.get("exog", X)[:2] if "exog" in options else None)
    expected = fit._results.filter.loglike + updated.loglike
    assert np.isfinite(expected)
    assert_allclose(once(updated.likelihood(), updated.coef), expected, 1e-9)


def test_its_value_and_slope_are_those_of_a_fit():
    y = oracle.shipped("nag")
    with jax.enable_x64(False):
        fit = jv.fit(y, (1, 0), fixed={"phi1[w2,w1]": 0.0})
        f = fit.likelihood()
        assert_allclose([f(fit.coef), f(fit.coef, y[["w2", "w1"]])], fit.loglike, 1e-12)
    slopes = oracle.jit_once(jax.grad(f))(fit.coef)
    is_free = fit.stderr["phi"] > 0
    assert_allclose(slopes["phi"][is_free], fit.gradient["phi"][is_free], atol=1e-8)
    assert abs(slopes["phi"][0, 1, 0]) > 0.1


def test_bad_arguments():
    fit = invented(2, (1, 1, 0), Y, X)
    f, coef = fit.likelihood(), fit.coef
    for arguments, message in [
        ((fit.params,), "a dict with the keys phi, beta, sigma"),
        ((coef | {"df": 4},), "not the keys"),
        ((coef | {"phi": np.eye(2)},), "has shape"),
        ((coef, Y), "pass exog"),
        ((coef, Y, X[1:]), "29 rows"),
        ((coef, Y, X + np.nan), "nan"),
        ((coef, Y[:1], X[:1]), "at least 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            f(*arguments)


def test_a_transform_has_its_jacobian_with_traced_data_too():
    y = oracle.shipped("nag") + 10
    fit, logged = jv.fit(y, (1, 0), transform="log"), jv.fit(np.log(y), (1, 0))
    f = fit.likelihood()
    assert_allclose(once(f, fit.coef), fit.loglike, 1e-11)
    assert_allclose(fit.loglike, logged.loglike - np.log(y).sum().sum(), 1e-9)
    traced = oracle.jit_once(f)
    assert_allclose(traced(fit.coef, y.to_numpy()), fit.loglike, 1e-11)
    assert not np.isfinite(traced(fit.coef, y.to_numpy() - 15))
    with pytest.raises(ValueError, match="needs positive values"):
        f(fit.coef, -y)
    with pytest.raises(ValueError, match="differ in transform"):
        jv.likelihood_ratio(jv.fit(y, (1, 0)), fit)


def test_the_multistep_likelihood_with_closures_gaps_and_a_calendar():
    days, rng = pd.date_range("2020-01-01", periods=210), np.random.default_rng(1)
    wander = rng.normal(size=(210, 2)).cumsum(axis=0) / 50 + rng.normal(size=(210, 2)) / 9
    y = pd.DataFrame(np.exp(4 + wander + 0.4 * (days.day_of_week == 5)[:, None]), days, ["a", "b"])
    y.loc[days.day_of_week == 6, "a"], y.iloc[50:54, 1], y["idle"] = 0, np.nan, 0.0
    with oracle.quietly():
        fit = jv.auto(y[:200], volatility="garch")
    assert fit._results.bootstrap
    f = fit.likelihood()
    assert_allclose(once(f, fit.coef), fit.loglike, 1e-9)
    both = oracle.jit_once(jax.value_and_grad(f))
    value, slopes = both(fit.coef, y.to_numpy())
    assert_allclose(value, fit.update(y[200:]).loglike, 1e-9)
    first = np.zeros(fit.coef["phi"].shape)
    first[0, 1, 1] = 1

    def moved(step):
        return both(fit.coef | {"phi": fit.coef["phi"] + step * first}, y.to_numpy())[0]

    assert_allclose(slopes["phi"][0, 1, 1], oracle.slope(moved, np.zeros(1))[0], 1e-6)
    assert all(np.isfinite(slope).all() for slope in slopes.values())
    with pytest.raises(ValueError, match="the fit's own dates"):
        f(fit.coef, y[3:])
    with pytest.raises(ValueError, match="likelihood_ratio does not go with method='multistep'"):
        jv.likelihood_ratio(fit, fit)


@pytest.mark.filterwarnings("ignore:jaxvarma is computing in float32")
def test_a_model_that_was_traced_in_float32_is_still_exact_in_float64():
    """JAX remembers the first precision of each NumPy array that it has seen."""
    fit = invented(2, (1, 0), Y[:12] - 50, cov="diagonal")
    f, expected, kept = fit.likelihood(), oracle.loglike(fit.params, Y[:12] - 50), []
    for x64, tolerance in ((False, 1e-4), (True, 1e-12)):
        with jax.enable_x64(x64):
            kept.append(jax.jit(lambda coef: f(coef)))
            assert_allclose(kept[-1](fit.coef), expected, tolerance)
    assert_allclose(fit.forecast(2, given=[[np.nan, np.nan], [9, np.nan]]).mean[1, 0], 9)
