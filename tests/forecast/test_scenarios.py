"""Forecasts given some later cells, and with the error of the estimates."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.stats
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


def check_paths(ahead, count=20_000):
    """The paths have the forecast's means, covariances and quantiles."""
    paths, stderr = ahead.paths(count), np.asarray(ahead.stderr)
    errors = (paths - np.asarray(ahead.mean)) / np.where(stderr > 0, stderr, 1)
    assert_allclose(errors.mean(axis=0), 0, atol=0.03)
    found = np.einsum("nsi,nsj->sij", errors, errors) / count * stderr[:, None] * stderr[..., None]
    assert_allclose(found, ahead.cov, atol=0.05 * ahead.cov.max())
    assert_allclose((paths <= np.asarray(ahead.quantile(0.9))).mean(axis=0)[stderr > 0], 0.9, 0.015)
    assert not errors[:, stderr == 0].any()
    return paths


def test_paths_of_a_scenario_have_the_dense_joint_law(fit, y):
    n = len(y) + STEPS
    lagged = np.asarray(jv.autocovariance(fit.params, n), float)
    blocks = [[lagged[i - j] if i >= j else lagged[j - i].T for j in range(n)] for i in range(n)]
    cov, seen = np.block(blocks), ~np.isnan(np.vstack([y, GIVEN])).ravel()
    cov -= cov[:, seen] @ np.linalg.solve(cov[np.ix_(seen, seen)], cov[seen])
    paths = check_paths(fit.forecast(STEPS, given=GIVEN))
    assert_allclose(np.cov(paths.reshape(len(paths), -1).T), cov[-12:, -12:], atol=0.05)


@pytest.mark.parametrize("given", [None, GIVEN])
def test_paths_count_the_estimation_error(integrated, given):
    fit, _, exog = integrated
    check_paths(fit.forecast(STEPS, 8 * exog[80:], given=given, estimation_error=True))


def test_a_forecast_is_a_labelled_distribution(fit):
    ahead = fit.forecast(STEPS, level=0.8)
    law, actual = scipy.stats.norm(ahead.mean, ahead.stderr), ahead.mean + GIVEN
    assert ahead.median.equals(ahead.mean) and ahead.quantile(0.9).equals(ahead.upper)
    assert_allclose(ahead.quantile([0.2, 0.7]), [law.ppf(0.2), law.ppf(0.7)])
    for values in (0, [1, -2], pd.Series({"b": -2, "a": 1})):
        assert_allclose(ahead.cdf(values), law.cdf([1, -2] if np.ndim(values) else 0))
    score = ahead.score(actual[["b", "a"]].dropna(how="all"))
    assert_allclose([score.log_score, score.pit], [law.logpdf(actual), law.cdf(actual)])
    assert score.crps.isna().equals(actual.isna())
    assert_array_equal(ahead.paths(5, seed=3), fit.simulate(STEPS, 5, seed=3))
    table = ahead.table()
    assert list(table) == ["time", "series", "mean", "q0.1", "q0.5", "q0.9"]
    assert table.pivot(index="time", columns="series", values="q0.9").equals(ahead.upper)


def test_a_forecast_is_still_a_tuple_of_five(fit):
    ahead = fit.forecast(2)
    mean, _, _, upper, cov = ahead
    assert ahead[0] is mean and ahead[-1] is cov and ahead._asdict()["upper"] is upper
    assert_array_equal(pickle.loads(pickle.dumps(ahead)).paths(3), ahead.paths(3))
    changed = ahead._replace(mean=mean + 1)
    assert changed.upper is upper and repr(changed).startswith("Forecast(mean=")
    with pytest.raises(ValueError, match="has no distribution"):
        changed.quantile(0.5)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda f: f.quantile(90), "q must be a probability"),
        (lambda f: f.quantile([0.5, 1.0]), "q must be a probability"),
        (lambda f: f.table("0.5"), "quantiles must be"),
        (lambda f: f.cdf(np.ones(5)), r"values has the shape \(5,\)"),
        (lambda f: f.cdf("low"), "must hold numbers"),
        (lambda f: f.score([1, 2]), "actual has the shape"),
        (lambda f: f.score(f.mean.shift(1, "Q")), "index of actual differs"),
        (lambda f: f.score(np.full((3, 2), np.inf)), "infinity"),
        (lambda f: f.paths(0), "n must be"),
        (lambda f: f.paths(10**9), "draw fewer"),
    ],
)
def test_bad_questions_to_a_forecast(fit, ask, message):
    with pytest.raises(ValueError, match=message):
        ask(fit.forecast(3))


def test_many_forecasts_lead_with_the_member(y):
    with pytest.warns(jv.FitWarning):
        fits = jv.fit_many({"x": y, "flat": y * 0, "z": y[:70]}, (1, 1))
    ahead, alone = fits.forecast(2), fits["z"].forecast(2)
    assert ahead.paths(4).shape == (4, 3, 2, 2) and np.isnan(ahead.cdf(0)[1]).all()
    assert_allclose(ahead.quantile([0.2, 0.6])[:, 2], alone.quantile([0.2, 0.6]))
    actual = {"x": np.zeros((2, 2)), "flat": np.zeros((2, 2)), "z": y[70:72]}
    assert_allclose(ahead.score(actual).crps[2], alone.score(y[70:72]).crps)
    table = ahead.table([0.25]).set_index("id")
    pd.testing.assert_frame_equal(table.loc["z"].reset_index(drop=True), alone.table([0.25]))
