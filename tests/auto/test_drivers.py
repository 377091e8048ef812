"""Regressors that act through their past, against processes whose true mean is known."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxvarma as jv
from jaxvarma._prep.adstock import Adstock

N = 400


def carried(x, half_life):
    """What is left of all earlier values, by the definition."""
    return np.convolve(x, 0.5 ** (np.arange(len(x)) / half_life))[: len(x)]


def campaign(seed=0, half_life=4, rows=N + 30):
    """Sales, spending and the true mean. There is a pulse just before row `N`, and one after."""
    rng, days = np.random.default_rng(seed), pd.date_range("2022-01-01", periods=rows)
    spend = (rng.random(rows) < 0.06) * rng.uniform(20, 60, rows)
    spend[[N - 2, N + 10]] = 40
    mean = 100 + 10 * (days.day_of_week > 4) + carried(spend, half_life)
    y = pd.Series(mean + 2 * rng.normal(size=rows), days, name="sales")
    return y, pd.DataFrame({"spend": spend}, days), mean


def means(fit, exog):
    return fit.forecast(len(exog), exog).mean.to_numpy().ravel()


def half_lives(fit):
    return [one.half_life for one in fit._results.prep.design.adstocks]


@pytest.fixture(scope="module")
def advertised():
    y, x, mean = campaign()
    return jv.auto(y[:N], exog=x[:N]), y, x, mean


def test_an_adstock_is_the_weighted_mean_of_the_past_however_the_rows_are_cut():
    rng = np.random.default_rng(0)
    for half_life in (0.3, 4, 50):
        x = rng.normal(size=(80, 1)).cumsum(axis=0)
        one = Adstock.of(x, 0)._replace(half_life=half_life)
        expected = x.mean() + (1 - 0.5 ** (1 / half_life)) * carried(x[:, 0] - x.mean(), half_life)
        np.testing.assert_allclose(one.run(x, 0)[0], expected)
        x[rng.random(80) < 0.3] = np.nan
        whole, pieces = one.run(x, 0)[0], []
        for part in np.split(x, [1, 20, 21, 50]):
            found, one = one.run(part, one.rows)
            pieces.append(found)
        assert np.isfinite(whole).all()
        np.testing.assert_allclose(np.concatenate(pieces), whole)


@pytest.mark.parametrize(("seed", "half_life"), [(1, 4), (2, 4), (3, 1), (4, 10)])
def test_a_fading_pulse_is_recovered(seed, half_life):
    y, x, mean = campaign(seed, half_life)
    fit = jv.auto(y[:N], exog=x[:N])
    assert half_lives(fit)[0] == pytest.approx(half_life, rel=0.2)
    assert np.abs(means(fit, x[N:]) - mean[N:]).mean() < 1.5
    assert "spend acts through its past" in fit.summary()


def test_a_huge_spike_does_not_hide_the_past():
    y, x, mean = campaign()
    y.iloc[100] = 1e5
    assert np.abs(means(jv.auto(y[:N], exog=x[:N]), x[N:]) - mean[N:]).mean() < 1.5


@pytest.mark.parametrize("seed", range(3))
def test_a_regressor_that_acts_at_once_gets_no_past(seed):
    y, x, mean = campaign(seed, 1e-3)
    x["price"] = np.random.default_rng(seed + 9).normal(size=len(x)).cumsum()
    fit = jv.auto(y[:N], exog=x[:N])
    assert not half_lives(fit)
    assert np.abs(means(fit, x[N:]) - mean[N:]).mean() < 1


def test_updates_and_files_carry_the_state(advertised, tmp_path):
    fit, y, x, mean = advertised
    stop = N + 12
    whole = fit.update(y[N:stop], x[N:stop])
    assert np.abs(means(whole, x[stop:]) - mean[stop:]).mean() < 1.5
    for data in (False, True):
        stepped = fit
        for row in range(N, stop, 4):
            stepped.save(path := tmp_path / f"{data}{row}.json", data=data)
            stepped = jv.load(path).update(y[row : row + 4], x[row : row + 4])
        np.testing.assert_allclose(means(stepped, x[stop:]), means(whole, x[stop:]))
    assert whole.likelihood()(whole.coef) == pytest.approx(whole.loglike)
    assert fit.likelihood()(fit.coef, y[:stop], x[:stop]) == pytest.approx(whole.loglike)


def test_a_revised_regressor_revises_the_state(advertised):
    fit, y, x, _ = advertised
    stop, wrong = N + 12, x.copy()
    wrong.iloc[N + 10] = 38
    revised = fit.update(y[N:stop], wrong[N:stop]).update(y[N:stop], x[N:stop])
    expected = means(fit.update(y[N:stop], x[N:stop]), x[stop:])
    np.testing.assert_allclose(means(revised, x[stop:]), expected)


def test_components_and_their_plot_show_the_response(advertised):
    fit, y, x, _ = advertised
    parts = fit.components()["sales"]
    assert fit.transform == {"sales": 1}
    np.testing.assert_allclose(parts.sum(axis=1), y[:N])
    assert (parts.exog - carried(x.spend[:N].to_numpy(), 4))[30:].std() < 1
    figure = fit.plot_components()
    steps, fading = figure.axes[-1].lines[0].get_data()
    plt.close(figure)
    pulse = x.spend[:N].max() - x.spend[:N].mean()
    np.testing.assert_allclose(fading, pulse * 0.5 ** (steps / 4), atol=0.06 * pulse)


def test_a_missing_value_makes_its_row_a_gap(advertised):
    _, y, x, mean = advertised
    holed = x.copy()
    holed.iloc[[200, N + 5]] = np.nan
    with pytest.warns(jv.FitWarning, match="exog lacks 'spend' in 1 row"):
        fit = jv.auto(y[:N], exog=holed[:N])
    assert np.abs(means(fit, x[N:]) - mean[N:]).mean() < 1.5
    stop = N + 12
    expected = means(fit.update(y.mask(holed.spend.isna())[N:stop], holed[N:stop]), x[stop:])
    for rows, exog in [(y[:stop], holed[:stop]), (y[N:stop].values, holed[N:stop].values)]:
        with pytest.warns(jv.FitWarning, match="exog lacks 'spend'"):
            np.testing.assert_allclose(means(fit.update(rows, exog), x[stop:]), expected)
    with pytest.raises(ValueError, match="'spend' of exog is nan"):
        fit.forecast(9, holed[N : N + 9])
    table = pd.concat([y, holed], axis=1)[:N].assign(shop="a").rename_axis("day").reset_index()
    with pytest.warns(jv.FitWarning, match="exog lacks 'spend'"):
        fits = jv.auto_many(table, id="shop", time="day", exog=["spend"])
    np.testing.assert_allclose(means(fits[0], x[N:]), means(fit, x[N:]))
    holed.iloc[:40] = np.nan
    with pytest.raises(ValueError, match="'spend' is NaN"):
        jv.auto(y[:N], exog=holed[:N])


def test_a_backtest_follows_the_pulses(advertised):
    _, y, x, _ = advertised
    trial = jv.backtest(y, {"auto": jv.auto}, exog=x, steps=3, start=N, refit=100)
    assert not trial.failures
    assert trial.table.rmse["auto"].max() < 3


def building(hours, step="h", seed=0):
    """Cooling follows the last hours' heat, and is strongest in the afternoon."""
    rng, times = np.random.default_rng(seed), pd.date_range("2023-03-01", periods=hours, freq=step)
    wave = np.cos(2 * np.pi * (times.hour.to_numpy() - 15) / 24)
    heat = 20 + 4 * wave + 0.7 * carried(rng.normal(size=hours), 30)
    heat[-24:] += heat[:-24].max() + 4 - heat[-24:].max()
    inside = pd.Series(heat).ewm(halflife=3, adjust=False).mean().to_numpy()
    mean = 100 + 10 * wave + 3 * (inside - 21).clip(0) * (1 + wave)
    return pd.Series(mean + rng.normal(size=hours), times), pd.Series(heat, times), mean


def test_a_response_bends_differs_by_hour_and_goes_on_past_the_sample():
    y, x, mean = building(1200)
    fit = jv.auto(y[:-24], exog=x[:-24])
    assert "differently by hour" in fit.summary()
    ahead = fit.forecast(24, x[-24:])
    np.testing.assert_allclose(ahead.mean.to_numpy().ravel(), mean[-24:], rtol=0.05)
    mild = fit.forecast(24, x[-24:] * 0 + 20)
    assert ahead.stderr.to_numpy().max() > 1.2 * mild.stderr.to_numpy().max()


def test_rows_before_those_of_the_estimates_are_fitted_as_well(monkeypatch):
    monkeypatch.setattr("jaxvarma._auto.everyday._MOST_ROWS", 400)
    for seed in range(4):
        y, x, _ = campaign(seed, rows=440)
        fit = jv.auto(y, exog=x)
        assert "last 400 of 440" in " ".join(fit.summary().split())
        assert (y - fit.fitted().sales)[20:40].abs().max() < 10


def test_a_curve_is_learned_from_a_whole_year(monkeypatch):
    monkeypatch.setattr("jaxvarma._auto.everyday._MOST_ROWS", 150)
    rng, days = np.random.default_rng(0), pd.date_range("2021-01-01", "2022-05-31")
    heat = 18 - 12 * np.cos(2 * np.pi * days.day_of_year.values / 365) + rng.normal(0, 2, len(days))
    y = pd.Series(100 + 5 * (heat - 27).clip(0) + rng.normal(size=len(days)), days)
    fit = jv.auto(y, exog=heat)
    assert means(fit, [34.0])[0] == pytest.approx(135, abs=8)


@pytest.mark.parametrize("change", ["2023-03-26", "2023-10-29"])
def test_a_change_of_the_clocks_is_no_level_shift(change):
    """A timer that keeps to standard time moves by an hour on the local clock."""
    end = pd.Timestamp(change, tz="UTC") + pd.Timedelta(hours=20)
    times = pd.date_range(end=end, periods=24 * 30, freq="h")
    noise = np.random.default_rng(0).normal(size=len(times))
    values = 100 + 30 * np.sin(2 * np.pi * times.hour.to_numpy() / 24) + noise
    y = pd.Series(values, times.tz_convert("Europe/Berlin"))
    with warnings.catch_warnings(action="ignore", category=jv.FitWarning):
        fits = jv.auto(y[:-48]).update(y[-48:]), jv.auto(y)
    for fit in fits:
        assert "level" not in set(fit.outliers.kind)
