"""`method="multistep"`: its filter against the model's equation, and every method of its `Fit`."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import jaxvarma as jv
from jaxvarma._families.regarima import arima as dynamics
from jaxvarma._families.regarima.arima import Arima
from jaxvarma._model.structure import Season
from tests import oracle

RNG, INDEX = np.random.default_rng(0), pd.date_range("2021-01-04", periods=540)
SHOCKS = RNG.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], len(INDEX))
WEEK = np.array([0, 1, 1, 1, 2, 4, -3.0])[INDEX.day_of_week]
EXOG = pd.DataFrame({"offer": (RNG.random(len(INDEX)) < 0.2) * 1.0}, INDEX)
AR = signal.lfilter([1], [1, -0.6], SHOCKS[:, 0])
WALK = (SHOCKS[:, 1] + np.roll(SHOCKS[:, 0], 1)).cumsum()
Y = pd.DataFrame({"<b>": np.exp(3 + 0.2 * (AR + WEEK + 2 * EXOG.offer)), "walk": WALK}, INDEX)
Y.iloc[[100, 101, 300], 0] = np.nan


@pytest.fixture(scope="module")
def fit():
    return jv.auto(Y[:500], exog=EXOG[:500])


def test_the_model_is_found(fit):
    assert fit.transform == {"<b>": 0, "walk": 1} and fit.order[1] == (0, 1)
    assert abs(fit.coef["beta"][0, 0] - 0.4) < 3 * fit.stderr["beta"][0, 0] < 0.08
    assert_allclose(fit.impulse_response(3).mean[:, 0, 0], 0.6 ** np.arange(4), atol=0.1)
    assert "&lt;b&gt;" in fit._repr_html_() and "<b>" not in fit._repr_html_()
    week = fit.components()["<b>", "week"][:7]
    assert_allclose(week, 0.2 * (WEEK[:7] - WEEK[:7].mean()), atol=0.07)
    total = fit.components().T.groupby(level="series").sum(min_count=7).T
    assert_allclose(total, Y[:500].assign(**{"<b>": np.log(Y["<b>"])}), atol=1e-9)
    assert fit.diagnose().hosking.p_value > 1e-3 and len(fit.table()) >= len(fit.names)
    assert len(fit.plot_components().axes) >= 8 and fit.plot_forecast(5, EXOG[500:505])


@pytest.mark.parametrize("method", ["multistep", "auto"])
def test_the_standard_errors_of_dummies_are_those_of_group_means(method):
    y = np.random.default_rng(0).normal(size=200) + 9 * (np.arange(200) % 4)
    fit = jv.fit(y, (0, 0), calendar=jv.Calendar(cycles=(4,)), method=method)
    assert_allclose(
        fit.effects().stderr, y.reshape(-1, 4).std(axis=0).mean() * (3 / 200) ** 0.5, 0.1
    )


def test_the_loglike_is_the_conditional_one():
    y = Y[["walk"]].assign(ar=AR).to_numpy()
    fit = jv.fit(y, (3, 0, 1), seasonal_order=(1, 0, 1, 7), method="multistep")
    w = y - fit.coef["mu"]
    phi, theta, a = fit.params.phi, fit.params.theta, np.zeros_like(w)
    assert phi[0, 0, 1] != 0
    for t in range(len(w)):
        a[t] = w[t] - sum(c @ w[t - k] for k, c in enumerate(phi[:t], 1))
        a[t] += sum(c @ a[t - k] for k, c in enumerate(theta[:t], 1))
    assert_allclose(fit.residuals("prediction"), a, atol=1e-9)
    assert_allclose(fit.loglike, stats.multivariate_normal(cov=fit.params.sigma).logpdf(a).sum())


def test_slopes_are_those_of_the_errors_at_every_horizon():
    arima, horizons = Arima((3, 0, 2), [Season(1, 1, 1, 4)], True), np.array([1, 3, 9])
    c, u = arima.start, AR[:60]
    errors = dynamics.errors_ahead(arima, c, u, horizons)
    found = dynamics._jacobian(arima, c, errors[0], horizons)
    for slope, step in zip(found, 1e-6 * np.eye(len(c)), strict=True):
        above, below = (
            dynamics.errors_ahead(arima, c + sign * step, u, horizons) for sign in (1, -1)
        )
        assert_allclose(slope, (above - below).ravel() / 2e-6, atol=1e-6)
    ahead = arima.filled(c, u, np.arange(51, 60))
    assert_allclose(errors[2, -1], u[-1] - ahead[-1])


def test_forecasts_and_scenarios_are_near_the_dense_ones():
    truth = jv.Params(
        np.diag([0.7, 0.3])[None], np.zeros((0, 2, 2)), 0.6 + 0.4 * np.eye(2), np.zeros(2)
    )
    y = oracle.sample(0, truth, 3000)
    fit = jv.fit(y, (1, 0), method="multistep")
    given = np.full((3, 2), np.nan)
    given[1, 0] = 3
    for cells in (given * np.nan, given):
        mean = oracle.condition(fit.params, np.vstack([y[-20:], cells]))[0]
        ahead = fit.forecast(3, given=cells)
        assert_allclose(ahead.mean, mean[-3:], atol=0.03)
    assert_allclose(fit.forecast(9).stderr[-1], [1.4, 1.05], 0.06)
    assert_allclose(fit.forecast(9).mean[:3], fit.forecast(3).mean)


def test_gaps_are_filled_as_dense_conditioning_does():
    y = AR[:200].copy()
    y[[50, 51, 120, 199]] = np.nan
    fit = jv.fit(y, (1, 0), method="multistep")
    mean = np.ravel(oracle.condition(fit.params, y[:, None])[0])
    assert_allclose(fit.impute().mean[:, 0], mean, atol=1e-6)
    phi, sigma = fit.params.phi.item(), fit.params.sigma.item()
    assert_allclose(fit.impute().stderr[120], np.sqrt(sigma / (1 + phi**2)))
    assert_allclose(fit.forecast(1).stderr, np.sqrt(sigma * (1 + phi**2)), 0.08)


@pytest.mark.parametrize("data", [False, True])
def test_updates_and_files_change_nothing(fit, tmp_path, data):
    fit.save(tmp_path / "fit.json", data)
    stepwise, whole = jv.load(tmp_path / "fit.json"), fit.update(Y[500:535], EXOG[500:535])
    assert stepwise.summary() == fit.summary() and stepwise.effects().equals(fit.effects())
    for first, last in ((500, 501), (501, 520), (520, 535)):
        stepwise = pickle.loads(pickle.dumps(stepwise.update(Y[first:last], EXOG[first:last])))
    assert_allclose(stepwise.loglike, whole.loglike)
    assert_allclose(stepwise.simulate(5, 9, exog=EXOG[535:]), whole.simulate(5, 9, exog=EXOG[535:]))
    assert_allclose(whole.fitted().iloc[500], fit.forecast(1, EXOG[500:501]).median.iloc[0], 0.05)


@pytest.mark.parametrize("option", [{"shrink": "auto"}, {"fixed": {"mu": 0}}, {"cov": "diagonal"}])
def test_what_it_does_not_go_with(option):
    with pytest.raises(
        ValueError, match=f"method='multistep' does not go with {next(iter(option))}"
    ):
        jv.fit(AR, (1, 0), method="multistep", **option)
