"""`auto` on the kinds of data on which it could be certain and wrong."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import jaxvarma as jv

pytestmark = pytest.mark.filterwarnings("ignore::jaxvarma.FitWarning")


def dated(values, freq="D", start="2019-01-07"):
    return pd.Series(values, pd.date_range(start, periods=len(values), freq=freq), name="y")


def flat(values):
    return np.asarray(values).ravel()


@pytest.mark.parametrize(
    ("draw", "freq"),
    [
        (lambda r: r.poisson(0.3, 400), "D"),
        (lambda r: r.poisson(0.3, 400), None),
        (lambda r: r.gamma(3, 10, 120) * (r.random(120) < 0.25), "MS"),
        (lambda r: r.negative_binomial(1.5, 1.5 / 5.5, 600), "D"),
        (lambda r: r.lognormal(3, 1, 600), "D"),
        (lambda r: r.lognormal(3, 1, (400, 2)), None),
    ],
)
def test_skewed_series_keep_their_mean_and_their_floor(draw, freq):
    y = draw(np.random.default_rng(1)).astype(float)
    ahead = jv.auto(y if freq is None else dated(y, freq)).forecast(12)
    assert_allclose(np.asarray(ahead.mean).mean(axis=0), y.mean(axis=0), 0.2)
    assert flat(ahead.lower).min() >= 0
    assert_allclose(np.asarray(ahead.upper).mean(axis=0), np.quantile(y, 0.975, axis=0), 0.5)


def test_one_wild_path_does_not_carry_the_mean():
    for seed in range(6):
        rng = np.random.default_rng(seed)
        changes = rng.normal(0, np.where(np.arange(100) % 50 < 25, 0.6, 0.1)) - 3 * np.eye(100)[72]
        fit = jv.auto(np.exp(changes.cumsum()), transform="log", volatility="garch", outliers=None)
        ahead = fit.forecast(8)
        assert (ahead.mean < ahead.upper).all()


def test_errors_do_not_pile_up_in_an_overdifferenced_series():
    for seed in range(8):
        y = np.diff(signal.lfilter([1], [1, -0.3], np.random.default_rng(seed).normal(size=321)))
        y[250:] += 0.05
        errors = jv.auto(y[:250], period=12).update(y[250:]).residuals("prediction")
        assert np.mean(errors[-50:] ** 2) < 1.3 * np.mean(y[-50:] ** 2)


def test_a_price_that_steps_may_step_again():
    price = np.repeat(10 + 0.5 * np.arange(8), 15)
    ahead = jv.auto(dated(price, "MS")).forecast(24)
    assert abs(ahead.median.iloc[0, 0] - price[-1]) < 0.15
    assert ahead.upper.iloc[-1, 0] > max(price[-1] + 1, ahead.lower.iloc[-1, 0] + 0.3)


def test_a_shop_is_shut_at_night():
    index = pd.date_range("2024-01-01", periods=24 * 42, freq="h")
    is_open = (index.hour >= 9) & (index.hour <= 17)
    draws = [np.random.default_rng(seed).poisson(40, len(index)) * is_open for seed in range(3)]
    limits = np.array([jv.auto(pd.Series(y, index)).forecast(24)[2:4] for y in draws])[..., 0]
    assert not limits[..., ~is_open[:24]].any()
    assert_allclose(np.median(limits, axis=0)[:, is_open[:24]].T, [[28, 53]] * 9, atol=2)


@pytest.mark.parametrize(("days", "peak"), [(5, 0), (6, 5)])
def test_weekdays_keep_their_place_when_days_are_absent(days, peak):
    rng, index = np.random.default_rng(0), pd.date_range("2021-01-04", periods=700)
    index = index[index.day_of_week < days]
    if days == 5:
        index = index.delete(np.arange(17, len(index) - 9, 33))
    y = pd.Series(50 + 20 * (index.day_of_week == peak) + rng.normal(0, 2, len(index)), index)
    mean = jv.auto(y).forecast(12).mean.iloc[:, 0]
    assert mean.index.day_of_week.max() == days - 1
    assert_allclose(mean, 50 + 20 * (mean.index.day_of_week == peak), atol=2)


@pytest.mark.parametrize("freq", ["W-SUN", "W-MON"])
@pytest.mark.parametrize("first", [0, -6, None])
def test_christmas_week(freq, first):
    index = pd.date_range("2017-10-01", periods=333, freq=freq)
    days = [index + pd.Timedelta(days=k + (first or 0)) for k in range(7)]
    is_peak = np.any([(day.month == 12) & (day.day == 25) for day in days], axis=0)
    is_peak = index.isocalendar().week.to_numpy() == 52 if first is None else is_peak
    y = pd.Series(100 + 60 * is_peak + np.random.default_rng(0).normal(0, 3, len(index)), index)
    fit = jv.auto(y[:313])
    assert_allclose(flat(fit.forecast(20).mean), 100 + 60 * is_peak[313:], atol=6)
    assert fit.outliers.empty


def test_holidays_and_a_yearly_peak_are_forecast():
    index = pd.date_range("2019-01-01", "2023-07-10")
    effect = -40 * ((index.month == 7) & (index.day == 4)) + 50 * (index.strftime("%m%d") == "0615")
    y = pd.Series(100 + effect + np.random.default_rng(0).normal(0, 3, len(index)), index)
    for holidays in ("US", {"July": pd.to_datetime([f"{y}-07-04" for y in range(2019, 2024)])}):
        fit = jv.auto(y[:-30], holidays=holidays)
        assert_allclose(flat(fit.forecast(30).mean), 100 + effect[-30:], atol=8)
        assert fit.outliers.empty


def test_components_keep_a_level_steady_and_put_a_closure_in_its_cycle():
    y = dated(np.random.default_rng(0).normal(50, 3, 1100))
    y[(y.index.month == 12) & (y.index.day == 25)] = 0
    parts = jv.auto(y, transform=None).components()["y"]
    assert_allclose(parts.level, 50, atol=1)
    assert parts.year["2020-12-25"] < -45 and parts.week.abs().max() < 1


def test_temperature_acts_on_load_from_both_sides():
    rng, index = np.random.default_rng(0), pd.date_range("2023", periods=24 * 60, freq="h")
    heat = pd.DataFrame({"heat": 18 + 9 * np.sin(np.arange(len(index)) / 37)}, index)
    load = 500 + 20 * np.abs(heat.heat - 18) + 50 * np.sin(index.hour / 24 * 2 * np.pi)
    fit = jv.auto((load + rng.normal(0, 5, len(index)))[:-48], exog=heat[:-48])
    assert fit.coef["beta"].shape == (1, 1)
    assert np.abs(flat(fit.forecast(48, heat[-48:]).mean) - load[-48:]).mean() < 3


def test_many_hourly_series_keep_their_day():
    rng, index = np.random.default_rng(0), pd.date_range("2023", periods=24 * 15, freq="h")
    wave = 3 * np.sin(index.hour.to_numpy()[:, None] / 24 * 2 * np.pi + np.arange(18))
    fit = jv.auto(pd.DataFrame(wave + rng.normal(size=wave.shape), index))
    assert np.abs(fit.forecast(24).mean - wave[:24]).to_numpy().mean() < 0.35
    assert "daily in every series" in " ".join(fit.summary().split())
    assert len(fit.summary().splitlines()) <= 15


def test_the_calendar_follows_the_local_clock():
    index = pd.date_range("2024-03-04", "2024-04-02", freq="30min", tz="Europe/Berlin")
    peak = 10 * np.exp(-((index.hour + index.minute / 60 - 8) ** 2)).to_numpy()
    y = pd.Series(peak + np.random.default_rng(0).normal(0, 0.3, len(index)), index)
    assert_allclose(flat(jv.auto(y[:-150]).forecast(150).mean), peak[-150:], atol=1)


def test_a_long_period_without_dates():
    wave = 5 * np.sin(np.arange(1200) * 2 * np.pi / 365)
    y = wave + np.random.default_rng(0).normal(size=1200)
    assert_allclose(flat(jv.auto(y[:1000], period=365).forecast(200).mean), wave[1000:], atol=1.2)


def test_one_series_leads_another():
    a = np.random.default_rng(0).normal(size=(501, 2))
    y = pd.DataFrame(
        {"lead": a[1:, 0], "lag": 2 * a[:-1, 0] + 0.3 * a[1:, 1]}, dated(a[1:, 0]).index
    )
    fit = jv.auto(y)
    ahead = fit.forecast(1)
    assert abs(ahead.mean.lag.iloc[0] - 2 * a[-1, 0]) < 0.2 and ahead.stderr.lag.iloc[0] < 0.4
    assert fit.granger("lead").p_value < 1e-6


def test_exact_series_are_set_aside():
    a = np.random.default_rng(0).normal(size=(121, 2)).cumsum(axis=0)
    y = pd.DataFrame({"a": a[:, 0], "idle": 5.0, "b": a[:, 1], "line": 2.0 * np.arange(121)})
    y["total"] = y.a + y.b
    with pytest.warns(jv.FitWarning, match="'idle' is always 5; 'line' is a straight line; 'tot"):
        fit = jv.auto(y[:120])
    ahead = fit.forecast(3)
    assert_allclose(ahead.mean.line, [240, 242, 244])
    assert_allclose(ahead.mean.total, ahead.mean.a + ahead.mean.b)
    assert not ahead.stderr.idle.any() and 0.7 < ahead.stderr.a.iloc[0] < 1.4
    with pytest.warns(jv.FitWarning, match="'idle' has left its exact relation"):
        woken = fit.update(y[120:].assign(idle=1.0))
    assert_allclose(woken.forecast(2).mean, fit.update(y[120:]).forecast(2).mean)
    assert_allclose(jv.auto(np.full(30, 7.0)).forecast(2).upper, 7)


def test_walks_are_not_called_seasonal():
    rng = np.random.default_rng(0)
    fits = [jv.auto(dated(rng.normal(size=156).cumsum(), "W")) for _ in range(40)]
    assert sum("yearly (shrunk" not in fit.summary() for fit in fits) <= 2


def test_a_spike_that_is_left_among_the_shocks_is_reported():
    y = dated(10 + np.random.default_rng(0).normal(size=300))
    assert "none found" in jv.auto(y).summary()
    y.iloc[150] = 25
    assert "none taken out; 1 very large shock," in jv.auto(y).summary()


@pytest.mark.parametrize(("noise", "has_log"), [(0.01, True), (0.15, False)])
def test_a_short_series_grows_exponentially_only_on_clear_evidence(noise, has_log):
    y = np.exp((0.15 + noise * np.random.default_rng(0).normal(size=20)).cumsum())
    assert (" log" in jv.auto(y).summary().split("Outliers")[0]) == has_log


def walk(rng, n):
    return 100 + rng.normal(size=n).cumsum()


FAMILIES = {
    "counts": (200, lambda r, n: r.poisson(4 + 2 * (np.arange(n) % 7 == 5))),
    "zeros": (200, lambda r, n: r.gamma(2, 5, n) * (r.random(n) < 0.3)),
    "steps": (
        200,
        lambda r, n: (r.normal(0, 8, n) * (r.random(n) < 0.02)).cumsum() + r.normal(size=n),
    ),
    "spikes": (200, lambda r, n: 10 + r.normal(size=n) + 30 * (r.random(n) < 0.03)),
    "trends": (200, lambda r, n: 50 * np.exp(0.01 * np.arange(n) + 0.03 * r.normal(size=n))),
    "walks": (200, walk),
    "short": (10, walk),
    "short noise": (8, lambda r, n: r.normal(size=n)),
    "gappy": (200, lambda r, n: np.where(r.random(n) < 0.3, np.nan, walk(r, n))),
    "growing noise": (200, lambda r, n: r.normal(size=n) * np.where(np.arange(n) > 170, 4, 1)),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_intervals_cover_out_of_sample(family):
    (rows, draw), rng, pits = FAMILIES[family], np.random.default_rng(2), []
    for _ in range(30):
        y = draw(rng, rows + 8).astype(float)
        lower, upper = jv.auto(dated(y[:rows])).forecast(8).quantile([0.1, 0.9])[..., 0]
        pits += ((lower <= y[rows:]) & (y[rows:] <= upper))[~np.isnan(y[rows:])].tolist()
    # Limits that are point masses hold more than their share.
    assert 0.68 < np.mean(pits) < (0.95 if family in ("counts", "zeros") else 0.91)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"holidays": "Atlantis"}, "not a country or region"),
        ({"holidays": "US-ZZ"}, "not a country or region"),
        ({"holidays": [3]}, "not a date"),
        ({"transform": "log"}, "the log of 'y', which is 0 in row 0"),
        ({"transform": "cube"}, "transform must be"),
        ({"transform": {"z": "log"}}, "transform names 'z'"),
        ({"calendar": "weekly"}, "calendar must be"),
        ({"calendar": None, "holidays": "US"}, "holidays does not go with calendar"),
        ({"outliers": True}, "outliers must be"),
        ({"volatility": "arch"}, "volatility must be"),
        ({"y": np.arange(50.0) % 7, "holidays": "US"}, "needs dates"),
        ({"y": np.arange(50.0) % 7, "calendar": "auto"}, "needs dates"),
    ],
)
def test_bad_choices(options, message):
    with pytest.raises(ValueError, match=message):
        jv.auto(**{"y": dated(np.arange(50.0) % 9)} | options)


def test_choices_replace_those_of_auto():
    y = dated(np.random.default_rng(0).lognormal(3, 1, 300))
    assert jv.auto(y).transform == {"y": 0.0}
    fit = jv.auto(y, transform=None, calendar=None, volatility="garch", shocks="normal")
    assert fit.transform == {"y": 1.0} and fit.df == np.inf and fit.effects().empty
    assert fit.coef["arch"] > 0
    with pytest.raises(TypeError, match="'order'"):
        jv.auto(y, order=(1, 1))


@pytest.mark.parametrize("seed", range(3))
def test_the_summary_says_that_a_level_wanders_only_if_it_does(seed):
    noise = np.random.default_rng(seed).normal(size=96)
    seasons = 100 + 10 * np.sin(np.arange(96) * np.pi / 6)
    assert "wanders" not in jv.auto(dated(seasons + 3 * noise, "MS")).summary()
    assert "wanders" in jv.auto(dated(seasons + 3 * noise.cumsum(), "MS")).summary()


def test_two_rows_of_a_month_do_not_make_it_certain():
    rng, months = np.random.default_rng(1), pd.date_range("2024", periods=26, freq="MS")
    ys = [pd.Series(own, months) for own in rng.normal(1500, 40, (20, 26))]
    least = [jv.auto(y).forecast(12).stderr.to_numpy().min() for y in ys]
    assert min(least) > 10 and np.median(least) == pytest.approx(40, 0.25)
