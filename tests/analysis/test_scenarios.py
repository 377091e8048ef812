"""Forecasts given some later cells, and with the error of the estimates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxvarma as jv
from tests import oracle

TRUTH = jv.Params(
    np.array([[[0.7, 0.2], [-0.1, 0.5]]]),
    np.array([[[-0.4, 0.1], [0.2, -0.5]]]),
    np.array([[1.0, 0.3], [0.3, 0.5]]),
    np.array([1.0, -2.0]),
)
STEPS = 6
GIVEN = np.full((STEPS, 2), np.nan)
GIVEN[[0, 3], 0], GIVEN[3:5, 1] = (2.0, -1.0), (0.5, -3.0)


@pytest.fixture(scope="module")
def y():
    index = pd.period_range("2000Q1", periods=80, freq="Q")
    return pd.DataFrame(oracle.sample(0, TRUTH, 80), index, ["a", "b"])


@pytest.fixture(scope="module")
def fit(y):
    return jv.fit(y, (1, 1))


@pytest.fixture(scope="module")
def integrated(y):
    """A d for each series, a drift, a regressor, and gaps in the first and last rows."""
    exog = np.random.default_rng(1).normal(size=(80 + STEPS, 1))
    levels = np.column_stack([y.a.cumsum(), y.b]) + exog[:80]
    levels[0, 0] = levels[-1, 1] = np.nan
    return jv.fit(levels, (1, (1, 0), 0), mean=True, exog=exog[:80]), levels, exog


def test_a_scenario_is_the_dense_conditional_law(fit, y):
    mean, cov = oracle.through_sums(fit.params, np.vstack([y, GIVEN]))[1]
    found, is_set = fit.forecast(STEPS, given=GIVEN), ~np.isnan(GIVEN)
    assert_allclose(found.mean, mean[-STEPS:], atol=1e-10)
    assert_allclose(found.cov, cov[-STEPS:], atol=1e-10)
    assert_array_equal(found.lower.to_numpy()[is_set], GIVEN[is_set])
    assert found.mean.index.equals(pd.period_range("2020Q1", periods=STEPS, freq="Q"))
    assert_array_equal(fit.forecast(STEPS, given=GIVEN * np.nan).cov, fit.forecast(STEPS).cov)


def test_a_scenario_is_in_levels(integrated):
    fit, levels, exog = integrated
    given, regression = GIVEN + levels[-2], exog @ fit.coef["beta"].T
    whole = np.vstack([levels, given])
    whole[0, 1] = np.nan  # The likelihood starts from the first row.
    mean, cov = oracle.through_sums(fit.params, whole, d=(1, 0), regression=regression)[1]
    found = fit.forecast(STEPS, exog[80:], given=given)
    assert_allclose(found.mean, mean[-STEPS:], atol=1e-8)
    assert_allclose(found.cov, cov[-STEPS:], atol=1e-8)


def test_given_is_matched_by_names_and_dates(fit, tmp_path):
    expected = fit.forecast(STEPS, given=GIVEN)
    table = pd.DataFrame(GIVEN, expected.mean.index, ["a", "b"])
    fit.save(tmp_path / "fit.json")
    for given in (table[["b", "a"]], table.dropna(how="all")):
        assert (
            jv.load(tmp_path / "fit.json").forecast(STEPS, given=given).mean.equals(expected.mean)
        )
    only_b = fit.forecast(STEPS, given=GIVEN * [np.nan, 1]).mean
    for given in (table[["b"]], table.b.dropna()):
        assert fit.forecast(STEPS, given=given).mean.equals(only_b)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (GIVEN[:3], "3 rows, but steps is 6"),
        (GIVEN[:, :1], "1 columns"),
        (np.full((STEPS, 2), np.inf), "infinite"),
        (pd.DataFrame(GIVEN, columns=["a", "c"]), "has the columns"),
        (pd.DataFrame({"a": 1.0}, pd.period_range("2019Q4", periods=2, freq="Q")), "for 2019Q4"),
        (pd.DataFrame({"a": 1.0}, pd.period_range("2019Q4", periods=6, freq="Q")), "differs"),
    ],
)
def test_a_bad_scenario_is_refused(fit, given, message):
    with pytest.raises(ValueError, match=message):
        fit.forecast(STEPS, given=given)


def check_estimation_error(fit, **question):
    plain = fit.forecast(STEPS, **question)
    wide = fit.forecast(STEPS, **question, estimation_error=True)
    jacobian, weighted = oracle.delta_method(fit, lambda f: f.forecast(STEPS, **question).mean)
    assert_array_equal(wide.mean, plain.mean)
    assert_allclose(wide.cov - plain.cov, weighted @ jacobian.mT, atol=1e-8)
    assert_allclose(wide.upper - wide.mean, 1.959963985 * wide.stderr, atol=1e-8)


@pytest.mark.parametrize("given", [None, GIVEN])
def test_estimation_error_is_the_delta_method(fit, integrated, given):
    check_estimation_error(fit, given=given)
    check_estimation_error(integrated[0], given=given, exog=integrated[2][80:])


def test_estimation_error_says_what_it_lacks(fit, y, tmp_path):
    fit.save(tmp_path / "fit.json")
    with pytest.raises(ValueError, match="saved without them"):
        jv.load(tmp_path / "fit.json").forecast(2, estimation_error=True)
    with pytest.raises(ValueError, match="stderr=None"):
        jv.fit(y, (1, 1), stderr=None).forecast(2, estimation_error=True)
    with pytest.raises(ValueError, match="estimation_error must be True or False"):
        fit.forecast(2, estimation_error="yes")


def test_many_fits_answer_as_each_one_does(y):
    fits, givens = jv.fit_many([y, y[:70]], (1, 1)), [GIVEN, GIVEN[::-1]]
    together = fits.forecast(STEPS, given=givens, estimation_error=True)
    for i, given in enumerate(givens):
        alone = fits[i].forecast(STEPS, given=given, estimation_error=True)
        assert_allclose(together.upper[i], alone.upper, atol=1e-12)


def test_the_plot_marks_the_given_cells(fit):
    import matplotlib.pyplot as plt

    figure = fit.plot_forecast(STEPS, given=GIVEN)
    assert_array_equal(figure.axes[0].lines[-1].get_ydata(), [2.0, -1.0])
    plt.close(figure)
