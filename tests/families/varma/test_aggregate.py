"""Series that are seen only as sums, against dense Gaussian algebra."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvarma as jv
from jaxvarma._cli import main
from tests import oracle
from tests.forecast.test_scenarios import check_paths
from tests.invented import invented

TRUTH = jv.Params(
    np.array([[[0.5, 0.3], [0.1, 0.6]]]),
    np.zeros((0, 2, 2)),
    np.array([[1.0, 0.4], [0.4, 0.8]]),
    np.array([1.0, -2.0]),
)
GROWTH = [1 / 3, 2 / 3, 1, 2 / 3, 1 / 3]


def seen(series, weights, first=2):
    """The first column as a sum in every third row, and a ragged end."""
    y = np.array(series[6:])
    y[:, 0] = np.nan
    y[first::3, 0] = np.convolve(series[:, 0], weights)[6 : len(series)][first::3]
    y[-1, 1] = y[10, 1] = np.nan
    return y


@pytest.fixture(scope="module")
def y():
    index = pd.period_range("2000-01", periods=151, freq="M")
    return pd.DataFrame(seen(oracle.sample(0, TRUTH, 157), GROWTH), index, ["gdp", "jobs"])


@pytest.fixture(scope="module")
def fit(y):
    return jv.fit(y, (1, 0), aggregate={"gdp": GROWTH})


def check_moments(fit, y, weights, d=0, exog=None, steps=5):
    """Compare `impute`, and `forecast` with and without a scenario, in both views."""
    n = len(y)
    regression = np.zeros((n + steps, 2)) if exog is None else exog @ fit.coef["beta"].T
    future, given = None if exog is None else exog[n:], np.full((steps, 2), np.nan)
    for scenario in (False, True):
        given[[1, 3], [0, 1]] = np.nanmax(y, axis=0) if scenario else np.nan
        _, *views = oracle.through_sums(fit.params, np.vstack([y, given]), weights, d, regression)
        for aggregated, (mean, cov) in zip((False, True), views, strict=True):
            found = fit.forecast(steps, future, given=given, aggregated=aggregated)
            assert_allclose(found.mean, mean[n:], atol=1e-8)
            assert_allclose(found.cov, cov[n:], atol=1e-8)
            if not scenario:
                first = 2 * (aggregated and exog is not None)  # Earlier sums lack regressors.
                filled, stderr = map(np.asarray, fit.impute(aggregated=aggregated))
                assert np.isnan(filled[:first, 0]).all()
                assert_allclose(filled[first:], mean[first:n], atol=1e-8)
                assert_allclose(stderr[first:] ** 2, cov[first:n].diagonal(0, 1, 2), atol=1e-8)


def test_the_fit_is_a_maximum_of_the_dense_likelihood(fit, y):
    def dense(free):
        return oracle.through_sums(oracle.moved(fit, free).params, y.to_numpy(), {0: GROWTH})[0]

    estimates = fit.table().estimate.to_numpy()
    assert fit.status == jv.Status.CONVERGED
    assert_allclose(fit.loglike, dense(estimates), atol=1e-8)
    assert np.abs(oracle.slope(dense, estimates) * fit.table().stderr).max() < 1e-3
    check_moments(fit, y.to_numpy(), {0: GROWTH})


def test_a_differenced_sum_with_a_drift_and_a_regressor():
    exog = np.random.default_rng(2).normal(size=(101, 1))
    series = oracle.sample(1, TRUTH, 96) + exog[:96] * [0.5, 1]
    series[:, 0] = 100 + (series[:, 0] - 0.5 * exog[:96, 0]).cumsum() + 0.5 * exog[:96, 0]
    y, exog, options = seen(series, [1, 1, 1]), exog[6:], {"aggregate": {0: [1, 1, 1]}}
    fit = jv.fit(y, (1, (1, 0), 0), mean=True, exog=exog[:90], stderr=None, **options)
    value = oracle.through_sums(
        fit.params, y, {0: [1, 1, 1]}, (1, 0), exog[:90] @ fit.coef["beta"].T
    )
    assert_allclose(fit.loglike, value[0], atol=1e-8)
    check_moments(fit, y, {0: [1, 1, 1]}, (1, 0), exog)
    stepped = invented(2, (1, (1, 0), 0), y[:70], exog[:70], mean=True, **options)
    for row in range(70, 90):
        stepped = stepped.update(y[row], exog[row])
    check_moments(stepped, y, {0: [1, 1, 1]}, (1, 0), exog)


def test_two_sums_of_differences_with_a_moving_average():
    y = seen(oracle.sample(1, TRUTH, 46).cumsum(axis=0), [1, 1, 1], first=0)
    y[::2, 1], weights = np.nan, {0: [1, 1, 1], 1: [0, 0.5, 2]}
    check_moments(invented(2, (1, 1, 1), y, mean=True, aggregate=weights), y, weights, 1)


def test_error_correction_between_a_sum_and_a_series():
    trend = np.random.default_rng(3).normal(size=(96, 1)).cumsum(axis=0)
    y, weights = seen(oracle.sample(1, TRUTH, 96) + trend * [2, 1], [1, 1, 1]), {0: [1, 1, 1]}
    fit = jv.fit(y, jv.ErrorCorrection(1, 0, 1), mean=True, aggregate=weights)
    projection = np.eye(2) - np.eye(2, 1) @ fit.coef["vectors"].T
    value = oracle.through_sums(fit.params, y, weights, projection)[0]
    assert_allclose(fit.loglike, value, atol=1e-8)
    check_moments(fit, y, weights, projection)
    added = fit.forecast(3, estimation_error=True).cov - fit.forecast(3).cov
    jacobian, weighted = oracle.delta_method(fit, lambda f: f.forecast(3).mean)
    assert_allclose(added, weighted @ jacobian.mT, atol=1e-8)


def test_a_backtest_scores_the_sums(fit, y):
    def model(rows):
        return jv.fit(rows, (1, 0), aggregate={"gdp": GROWTH})

    test = jv.backtest(y, {"var": model}, start=149, refit=2)
    expected = y.gdp.iloc[149] - model(y[:149]).forecast(1, aggregated=True).mean.gdp.iloc[0]
    assert_allclose(test.errors["var"][0, 0, 0], expected)


def test_the_command_line(fit, y, tmp_path, monkeypatch, capsys):
    def run(command, code=0):
        assert main(command.split()) == code
        return capsys.readouterr()[code // 2]

    monkeypatch.chdir(tmp_path)
    y.to_csv("y.csv", index_label="month")
    given = np.full((3, 2), np.nan)
    given[1, 0] = 4
    expected = fit.forecast(3, given=given, estimation_error=True, aggregated=True)
    run("fit y.csv --order 1 0 --aggregate gdp=1/3,2/3,1,2/3,1/3 --save f.json --save-data")
    ahead = "forecast f.json --steps 3 --given given.csv --estimation-error --aggregated --json"
    for text in ("month,gdp\n2012-09,4\n", "jobs,gdp\n,\n,4\n"):
        (tmp_path / "given.csv").write_text(text)
        assert_allclose(json.loads(run(ahead))["forecast"]["upper"], expected.upper, atol=1e-6)
    (tmp_path / "given.csv").write_text("output\n4\n")
    assert "column 'output'" in run(ahead, 2)
    assert "would overwrite" in run(f"{ahead} -o given.csv", 2)
    assert "needs a forecast" in run("fit y.csv --order 1 0 --given given.csv", 2)
    assert "Aggregate" in run("fit y.csv --aggregate gdp=1,1,1")  # by auto
    assert "NAME=WEIGHTS" in run("fit y.csv --order 1 0 --aggregate gdp=1/0", 2)


def test_update_and_saving_keep_the_open_quarter(fit, y, tmp_path):
    later = np.array([[np.nan, -1.0], [4.0, np.nan]])
    value, (mean, _), _ = oracle.through_sums(
        fit.params, np.vstack([y, later, [np.nan] * 2]), {0: GROWTH}
    )
    fit.save(tmp_path / "fit.json")
    for start in (jv.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        updated = start.update(later[0]).update(later[1])
        assert_allclose(updated.loglike, value, atol=1e-8)
        assert_allclose(updated.forecast(1).mean, mean[-1:], atol=1e-8)
        assert "gdp is seen with the weights 0.3333, 0.6667, 1," in updated.summary()


def test_the_analyses_take_aggregates(fit, y):
    mean, cov = oracle.through_sums(fit.params, np.vstack([y[:50], [np.nan] * 2]), {0: GROWTH})[2]
    assert_allclose(fit.fitted().iloc[50], mean[-1], atol=1e-8)
    expected = np.linalg.solve(np.linalg.cholesky(cov[-1]), y.iloc[50] - mean[-1])
    assert_allclose(fit.residuals("standardized").iloc[50], expected, atol=1e-8)
    history, path = fit.historical_decomposition(), fit.impute().mean.to_numpy() - fit.params.mu
    expected = path[1:] - path[:-1] @ fit.params.phi[0].T
    assert_allclose(fit.residuals("smoothed")[1:], expected, atol=1e-8)
    assert_allclose(history.base.iloc[-1], fit.params.mu, atol=1e-8)
    draws, ahead = fit.simulate(3, 20_000), fit.forecast(3)
    assert_allclose(draws.mean(axis=0), ahead.mean, atol=0.04)
    assert_allclose(draws.std(axis=0), ahead.stderr, rtol=0.03)
    given = np.where(np.eye(3, k=-1)[:, : ahead.cov.shape[1]] > 0, 1.0, np.nan)
    for question in ({"aggregated": True}, {"given": given}, {"given": given, "aggregated": True}):
        check_paths(fit.forecast(3, **question))
    wide = fit.forecast(2, estimation_error=True, aggregated=True)
    jacobian, weighted = oracle.delta_method(fit, lambda f: f.forecast(2, aggregated=True).mean)
    assert_allclose(
        wide.cov - fit.forecast(2, aggregated=True).cov, weighted @ jacobian.mT, atol=1e-8
    )


def test_fit_many_and_fixed(fit, y):
    fits = jv.fit_many([y, y[:100]], (1, 0), aggregate={"gdp": GROWTH})
    assert_allclose(fits.loglike[0], fit.loglike, atol=1e-8)
    assert_allclose(fits.forecast(2).mean[1], fits[1].forecast(2).mean, atol=1e-10)
    smaller = jv.fit(y, (1, 0), aggregate={"gdp": GROWTH}, fixed={"phi1[gdp,jobs]": 0})
    assert jv.likelihood_ratio(smaller, fit).df == 1


@pytest.mark.skipif(not oracle.REFERENCE.exists(), reason="no ../shared/reference")
def test_chow_and_lin():
    table = pd.read_csv(oracle.REFERENCE / "data" / "swiss_pharma.csv").drop(columns="date")
    exog, aggregate = table[["exports", "imports"]], {"sales": [1, 1, 1, 1]}
    fit = jv.fit(table.sales, (1, 0), exog=exog, aggregate=aggregate)
    assert_allclose(fit.loglike, -157.54526, atol=1e-5)
    assert_allclose([*fit.coef["phi"].flat, *fit.coef["mu"]], [-0.31789, 11.6406], atol=2e-4)
    assert_allclose(fit.coef["beta"], [[0.011380, 0.003737]], atol=1e-6)
    quarters = [30.89579, 31.21454, 29.75185, 32.25133]
    assert_allclose(fit.impute().mean.sales[:4], quarters, atol=2e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"aggregate": [1, 1, 1]}, "must be a dict"),
        ({"aggregate": {"output": [1, 1]}}, "neither one of the series 'gdp', 'jobs'"),
        ({"aggregate": {"gdp": 3}}, "list of finite weights"),
        ({"aggregate": {"gdp": [1, np.nan]}}, "list of finite weights"),
        ({"aggregate": {"gdp": [1, -1]}}, "add up to zero"),
        ({"aggregate": {"gdp": [1, 1], 0: [1]}}, "two entries"),
        ({"method": "conditional"}, "aggregate does not go with method"),
        ({"truncate": 1e-3}, "aggregate does not go with truncate"),
        ({"seasonal_order": (0, 1, 0, 12)}, "aggregate does not go with a seasonal difference"),
        ({"exog": np.sqrt(np.arange(151))}, "row 2 .* whose exog is unknown"),
        ({"exog": np.r_[np.ones(10), np.nan, np.zeros(140)]}, "with aggregate it must be complete"),
    ],
)
def test_what_cannot_be_aggregated_is_refused(y, options, message):
    with pytest.raises(ValueError, match=message):
        jv.fit(y, (1, 0), **{"aggregate": {"gdp": GROWTH}} | options)
