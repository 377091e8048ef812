"""`auto` on tables with aggregates, and on wide ones."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import jaxvarma as jv
from jaxvarma._cli import main
from jaxvarma._families.factor.filter import Smoother
from jaxvarma._prep.relations import Relations
from tests.families.factor.dense import GROWTH, Dense

MONTHS = pd.period_range("2005-01", periods=123, freq="M")
SUM = {"gdp": "sum"}


def table(m, k=1, n=123, seed=0, memory=0.7):
    """Series with `k` AR(1) factors and white noise."""
    rng = np.random.default_rng(seed)
    factors = lfilter([1], [1, -memory], rng.standard_normal((n, k)), axis=0)
    y = factors @ rng.standard_normal((k, m)) + rng.standard_normal((n, m))
    return pd.DataFrame(y, MONTHS[:n], [f"x{j}" for j in range(m)])


def with_sums(x, monthly, weights=(1, 1, 1)):
    sums = pd.Series(lfilter(weights, [1], monthly), x.index, name="gdp")
    return pd.concat([sums.where((x.index.month % 3 == 0) & (np.arange(len(x)) > 3)), x], axis=1)


X = table(7)
NOISE = np.random.default_rng(1).standard_normal(123)
Y = with_sums(X, X.x3 + 0.1 * NOISE, GROWTH)


@pytest.fixture(scope="module")
def fit():
    return jv.auto(Y[:120], aggregate={"gdp": "growth"})


def test_an_aggregate_follows_its_own_indicator(fit):
    assert "gdp also follows the own movement of x3 (factor 2)" in " ".join(fit.summary().split())
    now = fit.update(Y[120:].assign(gdp=np.nan)).impute(aggregated=True)
    assert now.stderr.gdp.iloc[-1] < 0.3  # The truth is 0.15, and common factors alone leave 1.5.
    assert abs(now.mean.gdp.iloc[-1] - Y.gdp.iloc[-1]) < 3 * now.stderr.gdp.iloc[-1]


@pytest.mark.parametrize("units", [1, 1e4])
def test_a_small_difference_between_series_gets_no_large_weight(units):
    rng = np.random.default_rng(3)
    factor, own = lfilter([1], [1, -0.7], rng.standard_normal(123)), rng.standard_normal((123, 7))
    x = pd.DataFrame(factor[:, None] + 0.3 * own, X.index, X.columns)
    y = with_sums(x, factor + own[:, 3] + NOISE)[:120]
    fit = jv.auto(y.assign(x3=units * y.x3), aggregate=SUM)
    loadings = np.asarray(fit.coef["loadings"])

    # Ridge regression on the true factor's sums, and on those of x3, which alone are penalised.
    sums = y.assign(factor=factor[:120])[["factor", "x3"]].rolling(3).sum()[5::3]
    a, b = (sums - sums.mean()).to_numpy(), (y.gdp - y.gdp.mean())[5::3].to_numpy()
    plain, (left,) = np.linalg.lstsq(a, b)[:2]
    ridge = np.linalg.solve(a.T @ a + np.diag([0, 25 * left / (b @ b) * a[:, 1].var()]), a.T @ b)
    assert ridge[1] < plain[1] / 3
    assert_allclose(units * loadings[0, 1] / loadings[4, 1], ridge[1], rtol=0.25)
    assert "shrunk towards zero" in " ".join(fit.summary().split())


def test_each_aggregate_keeps_a_close_indicator_in_levels_too():
    walk = X.assign(x5=np.random.default_rng(2).standard_normal(123).cumsum())
    y = with_sums(walk, walk.x3 + 0.1 * NOISE)
    y.insert(1, "stock", with_sums(walk, walk.x5 + 0.1 * NOISE[::-1]).gdp)
    fit = jv.auto(y[:120], aggregate={"gdp": "sum", "stock": "sum"})
    now = fit.update(y[120:].assign(gdp=np.nan, stock=np.nan)).impute(aggregated=True)
    assert_allclose(now.mean.iloc[-1, :2], y.iloc[-1, :2], atol=0.5)  # The noise is 0.17.
    assert (now.stderr.iloc[-1, :2] < 0.35).all()


def test_its_likelihood_is_the_dense_one(fit):
    assert_allclose(fit.loglike, Dense(fit.coef, 120, {0: GROWTH}).loglike(Y[:120].to_numpy()))


def test_trends_and_seasons_are_those_of_the_underlying_series(tmp_path):
    season = np.tile(np.repeat([6.0, -2, 1, -5], 3), 11)[:123]
    monthly = 50 + 0.5 * np.arange(123) + season + X.x0 + 0.1 * NOISE
    y = with_sums(X.add(4 * np.sin(np.arange(123) * np.pi / 6), axis=0), monthly)
    fit = jv.auto(y[:120], aggregate=SUM)
    filled = fit.impute().mean.gdp
    assert_allclose(filled.rolling(3).sum()[5::3], y.gdp[5:120:3])
    assert np.std(filled - monthly[:120]) < 0.6
    fit.save(tmp_path / "fit.json")
    ahead, sums = (jv.load(tmp_path / "fit.json").forecast(3, aggregated=a) for a in (False, True))
    assert_allclose(ahead.mean.gdp.sum(), sums.mean.gdp.iloc[-1])
    assert_allclose(fit.forecast(3, given=y[120:]).mean.gdp.sum(), y.gdp.iloc[-1])
    news = fit.news(y[120:].assign(gdp=np.nan), "gdp", "2015Q1")
    after = fit.update(y[120:].assign(gdp=np.nan)).impute(aggregated=True).mean.gdp.iloc[-1]
    assert_allclose([news.before, news.after], [sums.mean.gdp.iloc[-1], after])
    assert_allclose(news.table.impact.sum(), news.after - news.before)
    assert abs(after - y.gdp.iloc[-1]) < 3


def test_a_wild_month_brings_t_shocks(fit):
    wild = X.copy()
    wild.iloc[60] *= 60
    assert np.isinf(fit.df)
    assert jv.auto(with_sums(wild, wild.x3 + NOISE), aggregate=SUM).df < 10


def test_a_wide_table_keeps_its_week_and_its_exact_relations():
    days = pd.date_range("2024-01-01", periods=56)
    week = 8.0 * (days.day_of_week.to_numpy() >= 5)[:, None]
    y = (table(58, 2, 56).set_axis(days) + week).assign(flat=2.0)
    y.insert(2, "total", y.x0 + y.x1)
    with pytest.warns(jv.FitWarning, match="'total' is an exact function.*'flat' is always 2"):
        fit = jv.auto(y)
    ahead = fit.forecast(14).mean
    assert fit.coef["loadings"].shape == (60, 2)
    assert abs((ahead.iloc[12] - ahead.iloc[10]).median() - 8) < 1
    assert_allclose(ahead.total, ahead.x0 + ahead.x1)
    assert (ahead.flat == 2).all()


def test_factors_are_taken_only_where_they_predict_better():
    assert jv.auto(table(24, 3).to_numpy()).coef["loadings"].shape == (24, 3)
    rng = np.random.default_rng(0)
    levels = rng.standard_normal((123, 21)).cumsum(axis=0) + 2 * rng.standard_normal((123, 21))
    alone = jv.auto(levels)
    assert "loadings" not in alone.coef
    assert "Compared" in alone.summary()


def test_relations_are_found_among_many_series_with_gaps():
    y = table(40).to_numpy().copy()
    y[:, 20], y[:, 39] = y[:, 3] - y[:, 7], y[:, 30] + 1e-6 * NOISE
    y[:30, 5] = np.nan
    assert Relations.find(y, np.zeros((123, 0))).aside == (20,)
    assert Relations.find(y, np.zeros((123, 0)), [3]).aside == ()


def test_other_calls_pass_aggregate_on(tmp_path, capsys):
    y = Y[["gdp", "x3"]][:60]
    expected = jv.auto(y, aggregate=SUM).forecast(3, aggregated=True).mean
    with pytest.warns(jv.FitWarning, match="BAD_DATA"):
        fits = jv.auto_many({"a": y, "short": y[:4]}, aggregate=SUM)
    assert_allclose(fits.forecast(3, aggregated=True).mean[0], expected)
    test = jv.backtest(
        Y[["gdp", "x3"]][:63], {"auto": jv.auto}, start=60, steps=3, refit=3, aggregate=SUM
    )
    assert_allclose(np.asarray(test.errors["auto"])[0, 2, 0], Y.gdp.iloc[62] - expected.gdp.iloc[2])
    y.to_csv(tmp_path / "y.csv", index_label="month")
    flags = ["--steps", "3", "--aggregate", "gdp=sum", "--aggregated", "--json"]
    assert main(["forecast", str(tmp_path / "y.csv"), *flags]) == 0
    assert f"{expected.gdp.iloc[2]:.8f}"[:-3] in capsys.readouterr().out


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (np.zeros((600, 501)), {}, "limit is 500"),
        (table(51), {"volatility": "garch"}, "does not go with more than 50"),
        (np.exp(Y), {"aggregate": SUM, "transform": "log"}, "transform of 'gdp'"),
        (Y, {"aggregate": {"GDP": "sum"}}, "neither one of the series"),
        (Y.assign(gdp=0 * Y.gdp), {"aggregate": SUM}, "'gdp' is constant"),
    ],
)
def test_bad_input(y, options, message):
    with pytest.raises(ValueError, match=message):
        jv.auto(y, **options)


@pytest.mark.parametrize("kind", ["t shocks", "counts", "panel"])
def test_too_many_steps_of_paths_are_refused_before_any_covariance(kind, monkeypatch):
    y = table(25, n=40)
    if kind == "counts":
        fit = jv.auto((10 + y).round(), shocks="normal")
    else:
        options = {"order": jv.Factors(1), "shocks": "t", "stderr": None}
        fit = jv.fit(y, **options) if kind == "t shocks" else jv.fit_many([y, y], **options)
    monkeypatch.setattr(Smoother, "covariances", lambda _: pytest.fail("they were computed"))
    with pytest.raises(ValueError, match=r"4001 steps .* at most 4000 steps"):  # 1e8 / 1000 / 25
        fit.forecast(4001)
