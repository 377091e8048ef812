import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.stattools import kpss

import jaxvarma as jv
from jaxvarma._auto import economic, everyday
from jaxvarma._data import series
from jaxvarma._data.dates import TimeIndex
from tests import oracle

RNG, T = np.random.default_rng(0), np.arange(200)
NOISE = RNG.normal(size=(200, 4))
WAVE = np.sin(np.pi * T / 2) + 0.5 * (-1) ** T


def test_each_series_is_judged_alone():
    walk = NOISE[:, 2].cumsum()
    walk -= T * walk[-1] / 199
    found = [*map(economic.trend_of, (NOISE[:, 0], walk, walk + 0.5 * T))]
    assert [one.is_differenced for one in found] == [False, True, True]
    assert [one.drifts for one in found[1:]] == [False, True]


def test_what_the_regressors_explain_is_no_pattern():
    exog = np.column_stack([T, np.eye(4)[T % 4, :3]])
    fit = jv.auto(NOISE[:, 0] + 20 * WAVE + T, exog=exog, period=4)
    assert "period 4 (shrunk" in fit.summary()
    assert_allclose(fit.coef["beta"][0, 0], 1, 0.01)


def test_stationary_series_are_seldom_differenced_and_walks_nearly_always():
    ar = jv.Params(np.full((1, 1, 1), 0.6), np.zeros((0, 1, 1)), np.eye(1), np.zeros(1))
    ys = [oracle.sample(seed, ar, 200)[:, 0] for seed in range(200)]
    assert np.mean([economic.trend_of(y).is_differenced for y in ys]) < 0.05
    assert np.mean([economic.trend_of(y.cumsum()).is_differenced for y in ys]) > 0.99
    long = oracle.sample(0, ar._replace(phi=1.5 * ar.phi), 5000)[:, 0]
    assert not economic.trend_of(long).is_differenced


@pytest.mark.filterwarnings("ignore")
def test_kpss_is_that_of_statsmodels():
    x = NOISE[1:, 0] - 0.6 * NOISE[:-1, 0] + 0.3 * NOISE[:-1, 1].cumsum() / 10
    x = x + np.roll(x, 2)
    assert series.kpss(x) == pytest.approx(kpss(x, nlags=3)[0])


@pytest.mark.parametrize(
    ("freq", "period"), [("Y", 1), ("Q", 4), ("M", 12), ("W", 52), ("D", 7), ("h", 24), ("s", 1)]
)
def test_the_period_comes_from_the_dates(freq, period):
    periods = pd.period_range("2001", periods=30, freq=freq)
    assert TimeIndex(periods).period == TimeIndex(periods.to_timestamp()).period == period
    assert TimeIndex(pd.bdate_range("2020", periods=30).delete(9)).period == 5
    assert TimeIndex(pd.RangeIndex(30)).period == TimeIndex(None).period == 1


@pytest.fixture(scope="module")
def table():
    columns = {"trend": (0.5 + NOISE[:, 0]).cumsum(), "<b>calm</b>": 10 + NOISE[:, 1]}
    return pd.DataFrame(columns)


def test_a_trending_column_beside_a_stationary_one(table, tmp_path):
    fit = jv.auto(table)
    assert isinstance(fit, jv.Fit) and fit.order == (4, (1, 0), 1) and not fit.degenerate
    ahead = fit.forecast(100)
    assert_allclose(ahead.mean.iloc[-1] - [table.trend.iloc[-1], 0], [50, 10], 0.15)
    assert_allclose(ahead.stderr.iloc[-1], [10, 1], 0.25)
    w = table.to_numpy()[1:] - table.to_numpy()[:-1] * [1, 0]
    assert_allclose(fit.loglike, oracle.student_loglike(fit.params, w, fit.df), 1e-10)
    assert_allclose(fit.stderr["mu"], 200**-0.5, 0.3)
    assert "once (autocorrelation above 0.8), with a drift for trend" in fit.summary()
    fit.save(tmp_path / "fit.json")
    assert jv.load(tmp_path / "fit.json").summary() == fit.summary()
    other = jv.auto(table.iloc[:, ::-1] * 1e6)
    assert_allclose(other.forecast(100).upper / 1e6, ahead.upper.iloc[:, ::-1], 1e-3)


def test_a_long_series_is_estimated_from_its_end_and_filtered_whole(table, monkeypatch):
    monkeypatch.setattr(everyday, "_MOST_ROWS", 150)
    fit, last = jv.auto(table[["trend"]]), jv.auto(table[["trend"]][50:])
    assert "last 150 of 200 rows" in " ".join(fit.summary().split()) and len(fit.residuals()) == 200
    assert_allclose(fit.forecast(3).mean, last.forecast(3).mean, 1e-3)


def test_seasons_are_forecast_through_gaps():
    y = pd.Series(NOISE[:, 0] + 2 * WAVE, pd.period_range("1970Q1", periods=200, freq="Q"))
    y.iloc[[0, 77, 199]] = np.nan
    fit = jv.auto(y)
    assert fit.seasonal_order == (1, 0, 1, 4) and "Calendar         yearly" in fit.summary()
    assert_allclose(fit.forecast(8).mean.iloc[:, 0], 2 * WAVE[:8], atol=0.8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"period": 0}, "period must be"),
        ({"y": np.full((40, 2), np.nan)}, "all missing"),
        ({"y": [1.0, 2, np.inf, 4, 3, 1]}, "infinity in row 2"),
        ({"exog": np.ones(200)}, "constant"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        jv.auto(**{"y": NOISE[:, 0]} | change)


def test_two_rows_have_the_status_that_they_have_in_a_panel():
    with pytest.warns(jv.FitWarning, match="Too short to be checked"):
        alone = jv.auto([1.0, 2])
    with pytest.warns(jv.FitWarning):
        assert alone.status == jv.auto_many([[1.0, 2]])[0].status == jv.Status.NOT_IDENTIFIED


@pytest.mark.parametrize("is_in_sample", [False, True])
def test_a_jump_in_a_series_of_differences_is_expected_to_reverse(is_in_sample):
    """The other series has no memory, so its wild cell leaves the forecast where it was."""
    a = np.random.default_rng(0).normal(size=(201, 2))
    a[-1] = 25
    quarters = pd.period_range("1970Q1", periods=200, freq="Q")
    y = pd.DataFrame({"change": a[1:, 0] - 0.7 * a[:-1, 0], "noise": a[1:, 1]}, quarters)
    with pytest.warns(jv.FitWarning, match="keep to the old path.*Moves of 'change' tend to"):
        fit = jv.auto(y) if is_in_sample else jv.auto(y[:-1]).update(y[-1:])
    ahead = fit.forecast(1)
    assert_allclose(ahead.median, [[-0.7 * 25, 0]], atol=4)
    assert (ahead.stderr > 10).all(axis=None)


@oracle.needs_reference
@pytest.mark.filterwarnings("ignore::jaxvarma.FitWarning")
@pytest.mark.parametrize("fitted_to", ["2019Q4", "2020Q2"])
@pytest.mark.parametrize("others", ["PCECC96 GPDIC1 FEDFUNDS", "PAYEMS INDPRO GS10"])
def test_the_pandemic_widens_the_intervals_for_a_while(fitted_to, others):
    """The first system gets the separate regressions, and the second one VARMA."""
    y = jv.read_series(oracle.REFERENCE.parent / "forecasting" / "fred_qd_levels.csv")
    y = y[["UNRATE", "GDPC1", "CPIAUCSL", *others.split()]]
    fit = jv.auto(y[:fitted_to]).update(y[:"2020Q2"])
    ahead, later = fit.forecast(3), y["2020Q3":"2021Q1"]
    held = (ahead.lower <= later) & (later <= ahead.upper)
    assert held[["UNRATE", "GDPC1"]].all(axis=None)
    assert ahead.median.UNRATE.max() < 9
    assert fit.update(y[:"2021Q4"]).forecast(1).stderr.UNRATE.item() < 0.5
