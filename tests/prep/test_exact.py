"""Transforms, calendars and outliers beside the exact likelihood."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import jaxvarma as jv
from tests import oracle

RNG, INDEX = np.random.default_rng(0), pd.date_range("2021-01-04", periods=240)
AR = pd.Series(signal.lfilter([1], [1, -0.6], RNG.normal(size=240)), INDEX, name="load")


def test_a_log_is_undone_as_a_lognormal():
    y = np.exp(2 + AR / 2)
    fit, plain = jv.fit(y[:200], (1, 0), transform="log"), jv.fit(np.log(y[:200]), (1, 0))
    assert_allclose(fit.loglike, plain.loglike - np.log(y[:200]).sum())
    fit, plain = fit.update(y[200:]), plain.update(np.log(y[200:]))
    assert_allclose(fit.loglike, plain.loglike - np.log(y).sum())
    ahead, base = fit.forecast(5), plain.forecast(5)
    law = stats.lognorm(base.stderr, scale=np.exp(base.mean))
    assert_allclose(
        [ahead.mean, ahead.stderr, ahead.upper], [law.mean(), law.std(), law.ppf(0.975)], 1e-5
    )
    assert_allclose(ahead.score(np.full((5, 1), 9.0)).log_score, law.logpdf(9))
    assert_allclose(fit.fitted(), np.exp(plain.fitted()))
    assert_allclose(fit.forecast(2, given=[[np.nan], [9.0]]).mean.iloc[1], 9)
    assert jv.fit(y, (1, 0), transform="auto").transform == {"load": 0}
    with pytest.raises(ValueError, match="the log of 'load', which is 0 in row 1 of rows"):
        fit.update([1.0, 0.0])


def test_a_calendar_without_a_prior_is_a_regression_on_dummies(tmp_path):
    y, dummies = AR + 3 * (INDEX.day_of_week == 5), np.eye(7)[INDEX.day_of_week, 1:]
    fit = jv.fit(y[:230], (1, 0), calendar=jv.Calendar(("week",), shrink=False))
    plain = jv.fit(y[:230], (1, 0), exog=dummies[:230])
    assert_allclose([fit.loglike, fit.aic], [plain.loglike, plain.aic], atol=1e-3)
    fit.save(tmp_path / "fit.json")
    later = jv.load(tmp_path / "fit.json").update(y[230:233].to_numpy()).forecast(7)
    wanted = plain.update(y[230:233], dummies[230:233]).forecast(7, dummies[233:])
    assert_allclose([later.mean, later.upper], [wanted.mean, wanted.upper], atol=2e-3)
    assert_allclose(fit.components().sum(axis=1), y[:230])


@oracle.needs_reference
def test_the_airline_model_of_x13():
    air = pd.read_csv(oracle.REFERENCE / "data" / "log_air.csv").air
    air.index = pd.period_range("1949-01", periods=len(air), freq="M")
    may = (air.index == "1951-05") * 1.0
    calendar = jv.Calendar((), trading_days=True, shrink=False)
    options = {"seasonal_order": (0, 1, 1, 12), "calendar": calendar, "transform": "log"}
    fit = jv.fit(np.exp(air), (0, 1, 1), exog=may, **options)
    found = fit.effects().set_index("term")[["estimate", "stderr"]]
    wanted = [[-0.0029497, 0.0005232], [0.0177674, 0.0071580]]
    terms = ["weekdays less 2.5 times weekend days", "the day before Easter"]
    assert_allclose(found.loc[terms], wanted, 1e-3)
    found = [fit.coef[key].item() for key in ("beta", "theta", "seasonal_theta")]
    assert_allclose(found, [0.1001558, 0.1156204, 0.4973600], 2e-3)


@oracle.needs_reference
def test_the_nile():
    flow = pd.read_csv(oracle.REFERENCE / "data" / "nile.csv", index_col=0).flow
    fit = jv.fit(flow, (0, 0), outliers="auto")
    assert fit.outliers[["time", "kind"]].to_numpy().tolist() == [[1899, "level"]]
    assert_allclose(fit.outliers["size"], flow.loc[1899:].mean() - flow.loc[:1898].mean())
    assert_allclose(fit.stderr["mu"], np.sqrt(fit.coef["sigma"].item() / 28), 1e-3)
    fit = jv.fit(flow, (0, 0), exog=(flow.index == 1913) * 1.0, outliers="auto")
    size, t = fit.outliers.loc[0, ["size", "t"]]
    found = [size, size / t, fit.coef["beta"].item(), fit.stderr["beta"].item(), fit.loglike]
    assert_allclose(found, [-242.23, 26.78, -399.52, 120.84, -620.65], atol=0.02)


def test_outliers_are_found_where_they_are_and_seldom_elsewhere():
    y = AR + 9 * (np.arange(240) == 50) - 8 * (np.arange(240) >= 150)
    fit = jv.fit(y, (1, 0), outliers="auto")
    assert fit.outliers.time.tolist() == [INDEX[50], INDEX[150]]
    assert fit.outliers.kind.tolist() == ["additive", "level"]
    patterns = np.column_stack([np.arange(240) == 50, np.arange(240) >= 150])
    plain = jv.fit(y, (1, 0), exog=patterns * 1.0)
    assert_allclose(fit.outliers["size"], plain.coef["beta"][0], 1e-3)
    with oracle.quietly():
        clean = [
            jv.fit(oracle.sample(k, fit.params, 150), (1, 0), outliers="auto") for k in range(100)
        ]
    assert sum(len(one.outliers) > 0 for one in clean) <= 5


def test_a_yearly_peak_is_no_outlier():
    y = pd.Series(AR.to_numpy(), pd.period_range("2000-01", periods=240, freq="M"))
    y = y + 15 * (y.index.month == 12)
    fit = jv.fit(y[:-13], (1, 0), outliers="auto").update(y[-13:])
    assert fit.outliers.empty


@pytest.fixture(scope="module", params=["exact", "auto"])
def watching(request):
    y = 100 + AR[:200]
    return jv.auto(y) if request.param == "auto" else jv.fit(y, (1, 0), outliers="auto")


def test_a_wild_last_row_widens_the_forecast_and_does_not_move_it(watching):
    with pytest.warns(jv.FitWarning, match="'load' at 2021-07-23.* error or a new level"):
        wild = watching.update([0.0])
    ahead = wild.forecast(3)
    assert_allclose([ahead.mean, ahead.median], 100, atol=2)
    assert (ahead.lower < 10).all(axis=None)
    calm = wild.update(100 + AR[201:203]).forecast(3)
    assert (calm.upper - calm.lower < 6).all(axis=None)


def test_a_confirmed_level_is_followed_however_the_rows_come(watching, tmp_path):
    later = 130 + AR[200:210]
    with pytest.warns(jv.FitWarning, match="follow a new level of 'load' at 2021-07-23"):
        whole = watching.update(later)
    assert whole.outliers[["time", "kind"]].to_numpy().tolist() == [[INDEX[200], "level"]]
    ahead, stepwise = whole.forecast(20), watching
    assert_allclose(ahead.mean, 130, atol=3)
    assert (ahead.upper - ahead.lower < 6).all(axis=None)
    with oracle.quietly():
        for k in range(10):
            stepwise.update(later[k : k + 1]).save(tmp_path / "fit.json")
            stepwise = jv.load(tmp_path / "fit.json")
    assert_allclose(stepwise.forecast(20).upper, ahead.upper)
    assert_allclose(stepwise.loglike, whole.loglike)
    assert_allclose(whole.components().sum(axis=1)[200:], later)


def test_a_wild_last_row_of_the_sample_is_treated_alike():
    y = (100 + AR).where(INDEX[-1] != INDEX, 160)
    with pytest.warns(jv.FitWarning, match="error or a new level"):
        ahead = jv.auto(y).forecast(2)
    assert_allclose(ahead.mean, 100, atol=3)
    assert (ahead.upper > 160).all(axis=None)
