"""`auto` on launches, ends, closures, spikes, ties and short histories; and `bounds`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxvarma as jv
from jaxvarma._cli import main
from tests import awkward

pytestmark = pytest.mark.filterwarnings("ignore::jaxvarma.FitWarning")
WEEK = np.array([1, 1, 1, 1.05, 1.2, 1.5, 0.9])
SEEDS = range(3)


def rng(seed=0):
    return np.random.default_rng(seed)


def dated(values, freq="D"):
    return pd.Series(
        values, pd.date_range("2015-01-01", periods=len(values), freq=freq), float, "y"
    )


def shop(first, last, seed=0):
    """About 220 a day."""
    days = pd.date_range(first, last)
    return pd.Series(rng(seed).poisson(200 * WEEK[days.day_of_week]), days, float, "y")


def figures(fit, steps):
    """The mean, and the quantiles at 0.1, 0.5 and 0.9."""
    return fit.forecast(steps).table()[["mean", "q0.1", "q0.5", "q0.9"]].to_numpy().T


def ahead(y, steps, **options):
    return figures(jv.auto(y, **options), steps)


def summary(fit):
    return " ".join(fit.summary().split())


@pytest.mark.parametrize("first", range(0, 300, 100))
def test_composed_series_get_plausible_forecasts(first):
    found = {
        seed: awkward.faults(*awkward.composed(seed)[:2]) for seed in range(first, first + 100)
    }
    assert {seed: faults for seed, faults in found.items() if faults} == {}


@pytest.mark.parametrize("seed", range(40))
def test_composed_series_update_alike_in_one_step_in_two_and_after_loading(seed, tmp_path):
    y, steps, _ = awkward.composed(1000 + seed)
    if (cut := max(2 * len(y) // 3, 3)) + 2 > len(y):
        y, cut = awkward.composed(1)[0], 20
    fit, middle = jv.auto(y[:cut]), (cut + len(y)) // 2
    whole = fit.update(y[cut:])
    fit.update(y[cut:middle]).save(tmp_path / "fit.json", data=False)
    parts = jv.load(tmp_path / "fit.json").update(y[middle:])
    assert_allclose(figures(parts, steps), figures(whole, steps), 1e-6, 1e-6)
    assert_allclose(parts.loglike, whole.loglike, 1e-8)


@pytest.mark.parametrize(("freq", "years"), [("D", 5), ("D", 2), ("W", 3), ("MS", 4)])
def test_a_summer_kiosk_reopens_and_shuts_again(freq, years):
    times = pd.date_range(f"{2024 - years}-01-01", "2024-12-31", freq=freq)
    y = pd.Series(rng().poisson(200, len(times)) * times.month.isin([6, 7, 8]), times)
    later = y["2024-05-01":]
    mean = pd.Series(ahead(y[:"2024-04-30"], len(later))[0], later.index)
    assert_allclose(mean["2024-06-10":"2024-08-20"], 200, 0.1)
    assert mean[:"2024-05-24"].max() < 10 and mean["2024-09-10":].max() < 10


def test_a_season_with_uneven_dates_is_uncertain_at_its_edges_and_ends_if_it_is_missed():
    y = shop("2019-01-01", "2024-04-30")
    opening = {2019: 135, 2020: 150, 2021: 140, 2022: 160, 2023: 130, 2024: 366}
    y = y.where((y.index.day_of_year > y.index.year.map(opening)) & (y.index.month < 10), 0)
    mean, low, _, high = ahead(y, 90)
    assert low[23] == 0 and high[23] > 150 and abs(mean[-14:].mean() / 219 - 1) < 0.1
    missed = y.reindex(pd.date_range("2019-01-01", "2025-04-30"), fill_value=0)
    assert ahead(missed, 90)[0].max() < 30


@pytest.mark.parametrize("freq", ["h", "D", "W", "MS"])
@pytest.mark.parametrize("size", [8, 30, 5000])
def test_a_launch_is_forecast_as_if_the_zeros_were_not_there(freq, size):
    y = dated(np.r_[np.zeros(175), 1 + rng(size).poisson(size, 25)], freq)
    fit = jv.auto(y)
    mean, low, _, high = figures(fit, 7)
    assert_allclose(mean, size + 1, atol=1.2 * size**0.5)
    assert (0.2 * size < low).all() and (low < high).all() and (high < 2.2 * size).all()
    assert "its launch" in summary(fit)


def test_a_first_sale_says_little():
    with pytest.warns(jv.FitWarning, match="1 observed, outside spells"):
        fit = jv.auto(dated(np.r_[np.zeros(199), 50]))
    mean, low, _, high = figures(fit, 1)
    assert abs(mean[0] - 50) < 5 and high[0] - low[0] > 20
    assert fit.status == jv.Status.NOT_IDENTIFIED


@pytest.mark.parametrize("data", [True, False])
def test_update_follows_the_launch_of_a_series_that_was_only_zero(data, tmp_path):
    y = dated(np.r_[np.zeros(60), rng().poisson(400, 10)])
    jv.auto(y[:60]).save(tmp_path / "fit.json", data=data)
    fit = jv.load(tmp_path / "fit.json")
    assert not figures(fit, 3).any()
    with pytest.warns(jv.FitWarning, match="before 2015-03-02, its launch"):
        mean, low, _, high = figures(fit.update(y[60:]), 3)
    assert_allclose(mean, 400, 0.1)
    assert (low < 380).all() and (high > 420).all()


@pytest.mark.parametrize(("freq", "silence"), [("MS", 59), ("MS", 24), ("W", 40), ("D", 56)])
def test_an_item_that_ended_stays_ended(freq, silence):
    t = np.arange(60)
    sold = rng().poisson(3000 * np.exp(-t / 25) * (1.2 + np.sin(t * np.pi / 6)))
    fit = jv.auto(dated(np.r_[sold, np.zeros(silence)], freq))
    mean, _, _, high = figures(fit, 12)
    assert mean.max() < (5 if freq == "MS" else 20) and not high.any()
    assert "Zero since" in summary(fit)


@pytest.mark.parametrize("seed", SEEDS)
def test_an_old_closure_is_named_and_does_not_recur(seed):
    y = shop("2021-01-01", "2024-03-01", seed)
    y["2023-03-16":"2023-05-19"] = 0
    fit = jv.auto(y)
    assert abs(figures(fit, 91)[0].mean() / 219 - 1) < 0.03
    assert "from 2023-03-16 to 2023-05-19" in summary(fit)
    assert_allclose(fit.components()["y"].sum(axis=1), (y + 0.0).pipe(_transformed, fit), atol=1e-8)


def _transformed(y, fit):
    return fit._results.prep.transformed(y.to_numpy()[:, None])[:, 0]


@pytest.mark.parametrize("days", [2, 3, 10])
def test_a_stockout_may_end_and_update_follows_it(days):
    y = dated(rng().poisson(50, 400))
    y.iloc[-2 - days : -2] = 0
    with pytest.warns(jv.FitWarning, match=f"zeros of 'y': since {y.index[-2 - days].date()}"):
        out = jv.auto(y[: -2 - days]).update(y[-2 - days : -2])
    for fit in (out, jv.auto(y[:-2])):
        mean, low, _, high = figures(fit, 28)
        assert low[0] == 0 and high[-1] > 40 and mean[0] < mean[-1] < 50
        assert_allclose(figures(fit.update(y[-2:]), 28)[0], 50, 0.1)
    reopened = out.forecast(5, given=[[48], *[[np.nan]] * 4])
    assert_allclose(reopened.mean, 50, 0.1)


def test_stockouts_that_recur_lower_the_mean_by_their_share():
    y = dated(rng().poisson(50, 1000))
    for first in rng(1).choice(np.arange(10, 980, 10), 30, replace=False):
        y.iloc[first : first + 6] = 0
    mean, low, median, _ = ahead(y, 60)[:, -20:]
    assert_allclose(mean.mean(), y.mean(), 0.08)
    assert not low.any() and (median > 44).all()


def test_a_weekday_shuts_and_reopens():
    y = shop("2021-06-01", "2024-07-21")
    y[(y.index.day_of_week == 6) & (y.index > "2024-05-05") & (y.index < "2024-07-01")] = 0
    for fit in (
        jv.auto(y[:"2024-06-30"]),
        jv.auto(y[:"2024-04-30"]).update(y["2024-05":"2024-06"]),
    ):
        mean, low, median, _ = figures(fit, 7)
        assert median[-1] == 0 and 0 < mean[-1] < 30 and low[:-1].min() > 150
        assert "on Sundays, since" in summary(fit)
        assert_allclose(figures(fit.update(y["2024-07":]), 7)[0][-1], 180, 0.15)


def test_one_sale_at_night_does_not_open_the_shop():
    hours = pd.date_range("2024-01-01", periods=24 * 30, freq="h")
    y = pd.Series(rng().poisson(40, len(hours)) * (hours.hour >= 9), hours)
    y.iloc[-21] = 1
    assert not figures(jv.auto(y[:-24]).update(y[-24:]), 9).any()


def test_a_day_off_in_lieu_that_was_never_met_may_be_shut():
    y = shop("2023-01-03", "2026-06-30")
    y[y.index.strftime("%m%d") == "0704"] = 0
    mean, low, _, high = ahead(y, 4, holidays="US")
    assert low[2] == 0 and high[2] > 150 and mean[3] == 0


@pytest.mark.parametrize("seed", range(10))
def test_ordinary_zeros_make_no_spell(seed):
    share = rng(seed).uniform(0.1, 0.9)
    y = dated(rng(seed).gamma(2, 5, 400) * (rng(seed + 50).random(400) > share))
    assert "Zero" not in summary(jv.auto(y))


@pytest.mark.parametrize("rows", [1, 3, 10, 100])
def test_a_wild_revision_is_judged_as_a_new_row_is(rows):
    y = dated(rng().poisson(50, 300))
    assert_allclose(
        figures(jv.auto(y.where(y.index < y.index[-rows], 10 * y)).update(y[-rows:]), 7)[2], 50, 0.1
    )
    with pytest.warns(jv.FitWarning, match="count as outliers"):
        assert_allclose(figures(jv.auto(y).update(100 * y[-rows:][:1]), 7)[2], 50, 0.1)


def test_a_scenario_may_shut_a_transformed_series():
    fit = jv.auto(dated(rng().lognormal(4, 0.7, 200)))
    mean = fit.forecast(3, given=[[0], [np.nan], [np.nan]]).mean.y
    assert fit.transform["y"] < 1 and mean.iloc[0] == 0
    assert_allclose(mean[1:], fit.forecast(3).mean.y[1:], 0.05)


def test_a_series_that_is_only_zero_is_left_out_of_the_diagnostics():
    y = dated(rng().normal(size=200)).to_frame()
    assert "Hosking" in str(jv.auto(y.assign(z=0.0)).diagnose())


def test_a_revision_undoes_a_spell():
    y = dated(rng().poisson(50, 200))
    wrong = y.where(y.index < y.index[-5], 0)
    assert_allclose(figures(jv.auto(wrong).update(y[-5:]), 7)[0], 50, 0.1)


@pytest.mark.parametrize("freq", ["h", "D", "W", "MS"])
@pytest.mark.parametrize(("row", "size"), [(-2, 1000), (-3, 300), (100, 9999)])
def test_a_spike_is_no_level(freq, row, size):
    y = 100 + 5 * rng().normal(size=200)
    y[row] = size
    assert_allclose(ahead(dated(y, freq), 7)[[0, 2]], 100, 0.08)


@pytest.mark.parametrize("freq", ["D", "W", "MS"])
@pytest.mark.parametrize(("high", "after"), [(2, 1), (3, 1), (7, 2)])
def test_a_promotion_that_has_ended_is_no_level(freq, high, after):
    y = dated(rng().poisson([50] * 200 + [300] * high + [50] * after), freq)
    for fit in (jv.auto(y), jv.auto(y[:200]).update(y[200:])):
        median = figures(fit, 7)[2]
        assert median.min() > 30 and median.max() < (125 if (freq, high) == ("W", 7) else 65)


@pytest.mark.parametrize("months", [[6, 7, 8], [12], [11, 12]])
@pytest.mark.parametrize("rows", [37, 38, 45, 46, 51, 57])
def test_a_monthly_seasonal_item_is_forecast_from_any_month(months, rows):
    y = dated(rng().poisson(200, rows + 12), "MS")
    y = y.where(y.index.month.isin(months), 0)
    for fit in (jv.auto(y[:rows]), jv.auto(y[:36]).update(y[36:rows])):
        assert_allclose(figures(fit, 12)[0], 200 * (y[rows:] > 0), atol=50)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_decline_or_a_large_first_order_does_not_come_back(seed):
    fading = dated(rng(seed).poisson(300 * np.exp(-np.arange(300) / 80)))
    assert ahead(fading, 730)[0][180:].max() < 10
    assert ahead(dated(np.r_[2000, rng(seed).poisson(50, 12)], "QS"), 12)[0].max() < 150


def test_lumpy_demand_is_not_taken_for_ended():
    each = [dated((rng(s).random(400) < 0.03) * rng(s).poisson(200, 400)) for s in range(20)]
    ratios = [ahead(y, 90)[0].mean() / y.mean() for y in each]
    assert 0.7 < np.mean(ratios) < 1.3 and np.quantile(ratios, 0.1) > 0.25


@pytest.mark.parametrize("seed", SEEDS)
def test_two_zero_months_are_a_pause(seed):
    assert 20 < ahead(dated(np.r_[rng(seed).poisson(50, 60), 0, 0], "MS"), 12)[0][-1] < 50


def test_a_spike_among_sparse_counts_is_taken_out():
    y = rng().poisson(0.5, 300)
    y[-4] = 500
    assert_allclose(ahead(dated(y), 14)[0], 0.5, atol=0.3)


@pytest.mark.parametrize("seed", range(6))
def test_a_running_total_never_falls_until_it_does(seed):
    y = dated(rng(seed).poisson(np.r_[np.full(40, 1e-3), 0.02 * 1.035 ** np.arange(141)]).cumsum())
    fit = jv.auto(y[:-1])
    paths = fit.forecast(30).paths(500)[..., 0]
    assert np.diff(paths, prepend=y.iloc[-2]).min() >= 0 and paths[:, -1].mean() < 4 * y.iloc[-2]
    assert "never falling" in summary(fit)
    assert "never falling" not in summary(fit.update(y[-1:] * 0.9))


def test_short_series_have_wide_intervals_and_keep_their_last_row():
    _, low, _, high = ahead(dated([120, 80, 95], "MS"), 1)
    assert low[0] < 85 and high[0] > 115
    assert ahead(dated([0, 0, 3, 25], "MS"), 1)[3][0] > 20


def test_intervals_of_three_to_ten_rows_cover():
    draws, held = rng(), []
    for i in range(240):
        rows, shocks = 3 + i % 8, draws.normal(size=14)
        y = 100 + [shocks, shocks.cumsum(), (shocks + draws.normal()).cumsum()][i % 3]
        _, low, _, high = ahead(dated(y[:rows], "MS"), 4)
        held.append((low <= y[rows:][:4]) & (y[rows:][:4] <= high))
    assert 0.72 < np.mean(held) < 0.88


@pytest.mark.parametrize(
    "values", [[5], [5, 9], [4, 4, 4, 4], [7] * 30, [0] * 30, range(11), range(40)]
)
def test_auto_and_auto_many_give_one_status(values):
    y = dated(np.array(values) * (1 + (len(values) == 40) * rng().random(len(values))))
    alone, (member,) = jv.auto(y), jv.auto_many([y])
    expected = jv.Status.CONVERGED if len(values) == 40 else jv.Status.NOT_IDENTIFIED
    assert alone.status == member.status == expected
    assert_allclose(figures(alone, 2), figures(member, 2))


@pytest.mark.parametrize("seen", [1, 2, 4, 13])
def test_a_few_values_before_many_gaps(seen):
    mean, low, _, high = ahead(dated(np.r_[50 + rng().normal(size=seen), [np.nan] * 26]), 3)
    assert_allclose(mean, 50, 0.3)
    assert (low < high).all()


def test_an_effect_seen_once_may_not_recur():
    weeks = pd.date_range("2016-07-03", "2018-03-11", freq="W")
    y = pd.Series(25 + rng().normal(size=len(weeks)), weeks)
    y["2017-04-16"] += 20
    assert ahead(y, 8)[1].max() < 28


def test_auto_steps_down_where_smoothing_wins_and_says_why():
    y = np.r_[np.tile([9, 9, 9, 9, 9, 1, 2], 40), np.full(63, 4)]
    fit = jv.auto(dated(y))
    assert "Check smoothing, as the model had" in summary(fit)
    assert_allclose(figures(fit, 14)[0], 4, atol=0.1)
    assert "Check" not in summary(jv.auto(shop("2023-01-01", "2024-03-01")))


def test_growth_does_not_go_on_for_ever():
    y = dated(100 + 10 * np.arange(15) + rng().normal(size=15), "YS")
    median = ahead(y, 150)[2]
    assert abs(median[2] - 270) < 10 and median[-1] < 800


def test_a_widened_fit_agrees_with_its_own_filter():
    y = dated(100 + rng(3).normal(size=120) * np.r_[np.ones(100), np.full(20, 3)])
    fit = jv.auto(y)
    assert "widened" in summary(fit)
    revised = fit.update(y[50:51] + 1e-6)
    assert_allclose(revised.forecast(1).stderr, fit.forecast(1).stderr, 1e-4)
    assert_allclose(revised.loglike, fit.loglike, 1e-6)
    assert_allclose(fit.likelihood()(fit.coef), fit.loglike, 1e-9)


def test_a_long_scenario_is_met_and_moves_the_free_rows():
    a = rng().normal(size=(300, 2))
    fit = jv.auto(pd.DataFrame(a @ [[1, 0.9], [0, 0.3]], dated(a[:, 0]).index, ["a", "b"]))
    given = np.c_[np.full(3000, 2.0), np.full(3000, np.nan)]
    paths = fit.forecast(3000, given=given).paths(10)
    assert (paths[..., 0] == 2).all() and abs(paths[..., 1].mean() - 1.8) < 0.3


def test_parts_of_a_total_and_shares_stay_positive():
    y = pd.DataFrame(rng(1).poisson([80, 20, 3], (400, 3)), dated(np.zeros(400)).index, list("abc"))
    paths = jv.auto(y.assign(total=y.sum(axis=1))[["total", *y]]).forecast(7).paths(2000)
    assert paths.min() >= 0
    assert_allclose(paths[..., 0], paths[..., 1:].sum(axis=-1))
    paths = jv.auto(y.div(y.sum(axis=1), axis=0)).forecast(7).paths(2000)
    assert paths.min() >= 0
    assert_allclose(paths.sum(axis=-1), 1)


def test_a_negative_power_has_a_bounded_mean_and_says_so():
    y = dated(np.exp(3 + 0.5 * rng().normal(size=300)))
    with pytest.warns(jv.FitWarning, match="'y' have no mean"):
        fit = jv.fit(y, (1, 0), transform=-0.25)
    assert_allclose(fit.forecast(3).mean, y.mean(), 0.15)
    assert fit.forecast(3).paths(100_000).max() < 100 * y.max()


def test_a_log_walk_keeps_its_median_and_gets_a_mean_that_the_data_support():
    y = dated(np.exp(0.4 * rng().normal(size=300).cumsum()))
    with pytest.warns(jv.FitWarning, match="upper tail is capped"):
        far = jv.fit(y, (0, 1, 0), transform="log").forecast(400)
    assert_allclose(far.median, y.iloc[-1])
    assert far.mean.max().item() <= 1.51 * y.max()


def test_thin_trading_is_warned_of():
    returns = rng().standard_t(5, 300) * (rng(1).random(300) >= 0.6)
    with pytest.warns(jv.FitWarning, match="are tied"):
        jv.fit(returns, (0, 0), shocks="t")


SHARE = dated(100 / (1 + np.exp(-(np.arange(84) - 35) / 14 + rng(1).normal(0, 0.05, 84))), "MS")


def test_bounds_hold_through_update_saving_panels_and_backtests(tmp_path):
    jv.auto(SHARE[:-1], bounds=(0, 100)).save(tmp_path / "fit.json", data=False)
    fit = jv.load(tmp_path / "fit.json").update(SHARE[-1:])
    mean, _, _, high = figures(fit, 24)
    assert 97 < mean[-1] <= high[-1] <= 100 and fit.simulate(24).max() <= 100
    assert "within (0, 100)" in summary(fit)
    fits = jv.auto_many([SHARE, SHARE + 50], bounds={"y": (None, 100)})
    assert fits.forecast(24).upper[0].max() <= 100 and "outside bounds" in fits.message[1]
    for call in (lambda: fit.forecast(1, given=[[101]]), lambda: fit.update([101.0])):
        with pytest.raises(ValueError, match=r"'y' is 101 in row 0 of .* bounds=\(0, 100\)"):
            call()


def test_bounds_censor_a_closed_form():
    y = dated(rng().uniform(0, 1, 300))
    free, bounded = (jv.fit(y, (1, 0), bounds=b).forecast(3) for b in (None, (0, 1)))
    law = stats.norm(free.mean, free.stderr)
    assert_allclose(
        bounded.quantile([0.01, 0.3, 0.99]), free.quantile([0.01, 0.3, 0.99]).clip(0, 1)
    )
    grid = np.linspace(0, 1, 2001)
    assert_allclose(bounded.mean, np.trapezoid(law.sf(grid[:, None, None]), grid, axis=0), 1e-3)
    assert_array_equal(bounded.cdf(1.0), 1)
    assert_allclose(bounded.score(np.ones((3, 1))).log_score, law.logsf(1), 1e-6)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ((0, 50), "'y' is 5.* in row 3. of y"),
        ((100, 0), "bounds must be"),
        ((0, np.nan), "bounds must be"),
        (100, "bounds must be"),
        ("ab", "bounds must be"),
        ({"z": (0, 1)}, "bounds names 'z'"),
    ],
)
def test_bad_bounds(bounds, message):
    for call in (jv.auto, lambda y, **options: jv.fit(y, (1, 0), **options)):
        with pytest.raises(ValueError, match=message):
            call(SHARE, bounds=bounds)


def test_bounds_at_the_command_line(tmp_path, capsys):
    SHARE.rename_axis("month").to_csv(source := tmp_path / "share.csv")
    flags = ["forecast", str(source), "--steps", "24", "--output", str(tmp_path / "out.csv")]
    assert main([*flags, "--bounds", "y=,100"]) == 0
    assert pd.read_csv(tmp_path / "out.csv").select_dtypes("number").max().max() <= 100
    assert main([*flags, "--bounds", "100"]) == 2
    assert "--bounds takes LOW,HIGH" in capsys.readouterr().err


@pytest.mark.parametrize("seed", [1, 3, 4])
def test_a_few_paths_whose_trend_turns_do_not_carry_the_mean_of_a_long_series(seed):
    draw = rng(seed).normal
    seasons, level = draw(size=(25, 12)).cumsum(axis=0).ravel(), draw(size=300).cumsum()
    y = np.exp(5 + 0.25 * seasons + 0.08 * level + 0.25 * draw(size=300))
    ahead = jv.auto(y, period=12).forecast(24)
    assert (ahead.mean < ahead.quantile(0.9)).all() and (ahead.mean < 2 * ahead.median).all()
