"""A panel that changes: keys, absent rows, members that come and go, borrowing and totals."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import jaxvarma as jv
from tests.oracle import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::jaxvarma.FitWarning")
MONTHS, N = pd.date_range("2015-01-01", periods=84, freq="MS", name="month"), 60
KEYS = {"id": ["state", "item"], "time": "month"}
LEVELS = [[], ["state"], ["item"]]
SEASONS = {"ice": 0.5, "soup": -0.5, "salt": 0.0}
EASTERS = ["2022-04-17", "2023-04-09", "2024-03-31"]


def rows_of(state, item, first=0, size=100.0):
    """Sales with a season by item, a shock that all share, and a promotion that adds 65%."""
    rng, t = np.random.default_rng([*f"{state}{item}".encode()]), np.arange(len(MONTHS))
    promo = rng.random(len(t)) < 0.2
    shared = np.random.default_rng(0).normal(0, 0.08, len(t))
    logs = SEASONS.get(item, 0.5) * np.cos(np.pi * (t - 6) / 6) + 0.002 * t + 0.5 * promo
    sales = size * np.exp(logs + shared + rng.normal(0, 0.04, len(t)))
    table = {"state": state, "item": item, "month": MONTHS, "sales": sales, "promo": 1.0 * promo}
    return pd.DataFrame(table)[first:]


ALL = pd.concat([rows_of(s, i) for s in "ABC" for i in SEASONS], ignore_index=True)
NEW = rows_of("D", "ice", N, 30).assign(sales=lambda t: t.sales / np.exp(0.5 * t.promo), promo=0.0)


def between(table, first, stop):
    return table[table.month.isin(MONTHS[first:stop])]


@cache
def fitted(has_totals=False, pool=True):
    totals = LEVELS if has_totals else None
    return jv.auto_many(between(ALL, 0, N), **KEYS, exog="promo", totals=totals, pool=pool)


def reloaded(fits, tmp_path, data):
    fits.save(tmp_path / "fits.json", data)
    return jv.load(tmp_path / "fits.json")


def plan(*tables):
    return pd.concat([ALL, *tables]).drop(columns="sales")


def assert_adds_up(fits, ahead):
    paths, parts = ahead.paths(20), [key for key in fits.ids if "(all)" not in key]
    for values in (paths, ahead.mean[None]):
        of = dict(zip(fits.ids, values.swapaxes(0, 1), strict=True))
        for key in set(of) - set(parts):
            own = [p for p in parts if all(a in ("(all)", b) for a, b in zip(key, p, strict=True))]
            assert_allclose(of[key], sum(of[part] for part in own), 1e-9, equal_nan=False)
    assert paths.min() >= 0


def test_several_keys_give_what_one_joined_key_does(tmp_path):
    fits, past = fitted(), between(ALL, 0, N)
    joined = past.assign(key=past.state + past["item"]).drop(columns=KEYS["id"])
    one = jv.auto_many(joined[joined.key < "B"], id="key", time="month", exog="promo")
    assert fits.ids[:2] == [("A", "ice"), ("A", "soup")]
    assert_array_equal(fits.loglike[:3], one.loglike)
    found = fits.forecast(2, plan()).table()
    assert list(found)[:4] == ["state", "item", "time", "series"]
    assert fits.table().index.names == KEYS["id"]
    assert_frame_equal(reloaded(fits, tmp_path, False).forecast(2, plan()).table(), found)
    for name in ("fitted", "residuals"):
        table = (
            getattr(fits, name)().set_index(KEYS["id"]).sort_index(kind="stable").loc["B", "soup"]
        )
        assert_array_equal(table.iloc[:, -1], getattr(fits["B", "soup"], name)().sales)
        assert list(table.time) == list(MONTHS[:N])
    renamed = past.drop(columns="promo").rename(columns={"item": "series"})
    exact = jv.fit_many(renamed, (1, 0), id=["state", "series"], time="month", stderr=None)
    assert list(exact.forecast(1).table())[:4] == ["state", "id_series", "time", "series"]


def test_absent_rows_are_the_zeros_that_a_user_would_add():
    days, rng = pd.date_range("2024-01-01", periods=70, name="day"), np.random.default_rng(1)
    full = pd.concat(pd.DataFrame({"id": k, "day": days, "y": rng.poisson(1.0, 70)}) for k in "abc")
    full.loc[full.day == days[0], "y"] = 1
    full.loc[(full.id == "c") & (full.day > days[30]), "y"] = 0
    sold, keys = full[full.y > 0], {"id": "id", "time": "day"}
    ours = jv.auto_many(sold[sold.day <= days[59]], **keys, absent="zero")
    theirs = jv.auto_many(full[full.day <= days[59]], **keys)
    for later in (days[60:61], days[61:66], days[66:]):
        ours, theirs = (
            ours.update(sold[sold.day.isin(later)]),
            theirs.update(full[full.day.isin(later)]),
        )
    assert_frame_equal(ours.forecast(3).table(), theirs.forecast(3).table())
    with pytest.warns(jv.FitWarning, match="No series has a row for 2 of the new times"):
        ours.update(sold[:1].assign(day=days[-1] + pd.Timedelta(days=3)))
    with pytest.warns(jv.FitWarning, match="lags? behind the rest.*'c'.*ends at 2024-01-"):
        jv.auto_many(sold, **keys)


def test_totals_of_absent_rows_need_no_data(tmp_path):
    sold = between(ALL, N - 30, N + 4).query("state == 'A'").drop(columns="promo").drop(index=N + 1)
    fits = jv.auto_many(between(sold, 0, N), **KEYS, totals=[[]], absent="zero")
    expected = fits[-1].update(between(sold, N, N + 4).groupby("month").sales.sum())
    fits = reloaded(fits, tmp_path, False)
    for t in range(N, N + 4):
        fits = fits.update(between(sold, t, t + 1))
    assert_allclose(fits.loglike[-1], expected.loglike)


def test_subsets_drops_and_refits(tmp_path):
    fits = fitted()
    whole = fits.forecast(2, plan()).mean
    for key, positions in [
        (np.s_[:3], [0, 1, 2]),
        ([("B", "ice"), -1], [3, 8]),
        (np.arange(9) == 4, [4]),
    ]:
        assert fits[key].ids == [fits.ids[i] for i in positions]
        assert_array_equal(fits[key].forecast(2, plan()).mean, whole[positions])
    assert fits.drop(("A", "ice")).ids == fits.drop([("A", "ice")]).ids == fits.ids[1:]
    later = fits[:2].update(between(ALL, N, N + 9).query("state == 'A' and item != 'salt'"))
    alone = between(rows_of("A", "soup"), 0, N + 9).set_index("month")
    again = reloaded(later, tmp_path, True).refit([("A", "soup")])
    assert again.loglike[0] == later.loglike[0]
    assert again.loglike[1] == jv.auto(alone[["sales"]], exog=alone[["promo"]]).loglike
    with pytest.raises(ValueError, match="refit needs the data"):
        reloaded(later, tmp_path, False).refit()
    with pytest.raises(KeyError, match="no series has the id"):
        fits.drop([("A", "tea")])
    for key in ([], [0, 0]):
        with pytest.raises(ValueError, match="at least one series"):
            fits[key]


def test_a_new_member_gets_the_saved_options(tmp_path):
    table = ALL.query("item == 'ice'").drop(columns=["item", "promo"])
    old, new, keys = (
        table[table.state < "C"],
        table[table.state == "C"],
        {"id": "state", "time": "month"},
    )
    calendar = jv.Calendar(cycles=("year",), holidays=["2016-03-03", "2018-07-04"])
    options = {"bounds": (0, np.inf), "transform": {"sales": "sqrt"}, "calendar": calendar}
    for many, one, given in [
        (jv.auto_many, jv.auto, options),
        (jv.fit_many, jv.fit, {"order": (1, 0), "fixed": {"mu": [90.0]}, "stderr": None}),
        (jv.fit_many, jv.fit, {"order": (1, 0), "transform": "log", "stderr": None}),
    ]:
        found = reloaded(many(old, **keys, **given), tmp_path, False).update(new)
        expected = one(new.set_index("month").sales, **given)
        assert_allclose(found.loglike[-1], expected.loglike, 1e-9)
        assert_allclose(found.forecast(3).mean[-1], expected.forecast(3).mean, 1e-4)


def test_no_member_stops_the_others():
    fits, lacking = fitted(), plan().query("state != 'A' or item != 'ice'")
    with pytest.warns(jv.FitWarning, match=r"\('A', 'ice'\): Its forecast is NaN"):
        found = fits.forecast(2, lacking).mean
    assert np.isnan(found[0]).all()
    assert_array_equal(found[1:], fits.forecast(2, plan()).mean[1:])
    with pytest.warns(jv.FitWarning, match="forecast at its usual regressors"):
        assert_adds_up(fitted(True), fitted(True).forecast(2, lacking))
    twice = pd.concat([between(ALL, N, N + 1), NEW[:1], NEW[:1]])
    with pytest.warns(jv.FitWarning, match=r"\('D', 'ice'\): Its rows are left out: .*two rows"):
        later = fits.update(twice)
    assert later.ids == fits.ids
    assert later.update(NEW[:1]).status[-1] == jv.Status.NOT_IDENTIFIED


@pytest.mark.parametrize("data", [True, False])
def test_an_item_that_arrives_tonight_borrows_its_season_and_its_promotions(tmp_path, data):
    rows, future = pd.concat([between(ALL, N, N + 2), NEW[:2]]), NEW[2:14].copy()
    future.iloc[3, -1] = 1.0
    truth = future.sales * np.exp(0.5 * future.promo)
    fits = reloaded(fitted(), tmp_path, data).update(rows)
    ahead = fits.forecast(12, plan(future))
    alone = fitted(pool=False).update(rows).forecast(12, plan(future))
    errors = [np.abs(np.log(own.mean[-1, :, 0] / truth)).mean() for own in (ahead, alone)]
    assert errors[0] < 0.2 < 0.4 < errors[1]
    assert_array_equal(ahead.mean[:-1], alone.mean[:-1])
    without = fits.forecast(12, plan(future.assign(promo=0.0))).mean[-1, 3, 0]
    assert ahead.mean[-1, 3, 0] / without == pytest.approx(np.exp(0.5), 0.1)
    for copy in (reloaded(fits, tmp_path, data), pickle.loads(pickle.dumps(fits))):
        assert_array_equal(copy.forecast(12, plan(future)).mean, ahead.mean)
    own = reloaded(fits[-1], tmp_path, data).forecast(12, future.set_index("month")[["promo"]])
    assert_array_equal(own.mean, ahead.mean[-1])


def test_a_member_that_outgrows_its_model_is_fitted_again_or_named(tmp_path):
    young = fitted()[:1].update(NEW[:3])[1:]
    own = NEW.set_index("month")[["sales"]]
    assert young.update(NEW[3:5]).loglike[0] != jv.auto(own[:5]).loglike
    for fits in (young, reloaded(young, tmp_path, False)):
        assert fits.update(NEW[3:20]).loglike[0] == jv.auto(own[:20]).loglike
    alone = jv.auto_many(NEW[:3].drop(columns="promo"), **KEYS)
    with pytest.warns(jv.FitWarning, match="outgrown its first model, and should be fitted again"):
        reloaded(alone, tmp_path, False).update(NEW[3:20])


@pytest.mark.parametrize("seed", range(4))
def test_young_members_of_any_kind_get_plausible_forecasts(seed):
    rng, days = np.random.default_rng(seed), pd.date_range("2024-01-01", periods=120)
    rates = np.exp(rng.normal(seed - 1, 1, (6, 1)) + 0.4 * np.sin(2 * np.pi * np.arange(120) / 7))
    ys = dict(enumerate(pd.Series(own, days) for own in rng.poisson(rates)))
    young = [[3], [0, 0, 0], [0, 0, 5, 0], [1, 0, 0, 0, 0, 0, 40], [7] * 9, [2, np.nan, -1, 4]]
    ys |= {f"new {k}": pd.Series(own, days[-len(own) :]) for k, own in enumerate(young)}
    ahead = jv.auto_many(ys, bounds=(None, 500)).forecast(14)
    paths = ahead.paths(200)[:, 6:]
    assert (np.abs(ahead.mean[6:]).max(axis=(1, 2)) <= [3 * np.nanmax(y) for y in young]).all()
    assert paths[:, :-1].min() >= 0 and not (paths[:, :-1] % 1).any() and paths.max() <= 500


def test_totals_add_up_and_carry_the_shared_risk():
    fits = fitted(True)
    ahead = fits.forecast(3, plan())
    assert fits.ids[9:12] == [("(all)", "(all)"), ("A", "(all)"), ("B", "(all)")]
    assert_adds_up(fits, ahead)
    independent = fitted().forecast(3, plan()).paths(1000).sum(axis=1).std(axis=0)
    assert (ahead.stderr[9] > 1.8 * independent).all()
    assert_allclose(ahead.stderr[9] / ahead.mean[9], 0.085, 0.45)
    assert_allclose(ahead.cdf(ahead.quantile(0.37)), 0.37, atol=0.002)
    assert_array_equal(pickle.loads(pickle.dumps(ahead)).paths(3), ahead.paths(3))
    with ThreadPoolExecutor(2) as pool:
        given = {"exog": "promo", "totals": LEVELS, "executor": pool}
        other = jv.auto_many(between(ALL, 0, N), **KEYS, **given)
    assert_array_equal(other.forecast(3, plan()).mean, ahead.mean)


@pytest.mark.parametrize("data", [True, False])
def test_totals_follow_rows_arrivals_and_drops(tmp_path, data):
    fits, rows = fitted(True), pd.concat([ALL, NEW])
    for t in range(N, N + 5):
        fits = reloaded(fits, tmp_path, data).update(between(rows, t, t + 1))
    assert ("D", "(all)") in fits.ids
    assert_adds_up(fits, fits.forecast(2, plan(NEW)))
    by_month = between(rows, N, N + 5).groupby("month")
    expected = fitted(True)[9].update(by_month[["sales"]].sum(), by_month[["promo"]].mean())
    assert_allclose(fits.loglike[9], expected.loglike)
    late = fits.update(between(rows, N + 5, N + 6)[1:])
    ahead = late.forecast(1, plan(NEW))
    assert set(ahead.table().time) == {MONTHS[N + 6]}
    assert_adds_up(late, ahead)
    rest = reloaded(fits.drop([("D", "ice"), ("A", "soup")]), tmp_path, data)
    assert ("D", "(all)") not in rest.ids
    found, before = rest.forecast(2, plan()), fits.forecast(2, plan(NEW))
    assert_adds_up(rest, found)
    assert_allclose(found.mean[0], before.mean[0], 0.1)


def test_a_part_that_has_ended_counts_as_zero_and_counts_stay_whole():
    table = between(ALL, 0, N).query("state == 'A'").drop(columns="promo")
    table = table.assign(sales=(table.sales / 40).round(), other=table.sales)
    table = table[(table["item"] != "salt") | (table.month < MONTHS[30])]
    with pytest.warns(jv.FitWarning, match=r"lags behind.*\('A', 'salt'\)"):
        fits = jv.auto_many(table, **KEYS, totals=[[]], shocks="normal")
    ahead = fits.forecast(2)
    assert_adds_up(fits, ahead)
    assert not ahead.mean[2].any() and not (ahead.paths(50)[..., 0] % 1).any()
    assert_allclose(fits[-1]._results.table.y[0], table.groupby("month")[["sales", "other"]].sum())


def test_a_backtest_keeps_the_keys_and_the_totals():
    table = between(ALL, 0, N + 3).query("state < 'C' and item != 'salt'")
    models = {"auto": jv.auto, "alone": lambda y, exog: jv.auto(y, exog=exog)}
    models["unpooled"] = partial(jv.auto_many, pool=False)
    test = jv.backtest(table, models, **KEYS, exog="promo", totals=[[]], start=N, steps=2, refit=3)
    assert test.table.index.names == ["model", "state", "item", "series", "step"]
    assert not test.failures
    errors = test.errors
    assert_allclose(errors["auto"][:4].sum(axis=0), errors["auto"][4], atol=1e-8)
    assert np.nanmax(np.abs(errors["alone"][:4].sum(axis=0) - errors["alone"][4])) > 0.1
    fits = jv.auto_many(between(table, 0, N), **KEYS, exog="promo", totals=[[]])
    mean = fits.update(between(table, N, N + 1)).forecast(2, plan()).mean[0, :, 0]
    assert_allclose(errors["auto"][0, 1, :, 0], table.sales[N + 1 : N + 3] - mean)


def test_a_mistyped_year_does_not_carry_the_panel_with_it():
    rows = between(ALL, N, N + 1).copy()
    rows.loc[rows.index[0], "month"] += pd.DateOffset(years=10)
    with pytest.warns(jv.FitWarning, match=r"\('A', 'ice'\): Its rows are left out.*2030-01-01"):
        found = fitted(True).update(rows).forecast(1, plan()).table()
    assert set(found.time) == {MONTHS[N + 1]}
    table = pd.concat([between(ALL, N - 9, N), rows]).drop(columns="promo")
    with pytest.warns(jv.FitWarning, match=r"\('A', 'ice'\) has no model.*may be a slip"):
        assert jv.auto_many(table, **KEYS, absent="zero").forecast(1).mean[1:].min() > 10


def test_errors_name_their_cause():
    past = between(ALL, 0, 20)
    for given, text in [
        ({"totals": ["state"]}, "a list of keys for each level"),
        ({"totals": [["town"]]}, "totals names 'town'"),
        ({"totals": [KEYS["id"]]}, "keeps every key"),
        ({"absent": "none"}, "absent"),
        ({"pool": "full"}, "pool"),
        ({"totals": [[]], "aggregate": {"sales": [1, 1]}}, "aggregate does not go with totals"),
    ]:
        with pytest.raises(ValueError, match=text):
            jv.auto_many(past, **KEYS, **given)
    with pytest.raises(ValueError, match="marks a total"):
        jv.auto_many(past.replace({"state": {"A": "(all)"}}), **KEYS, totals=[[]])
    with pytest.raises(ValueError, match="totals needs a long table"):
        jv.auto_many([np.ones(9)], totals=[[]])
    with pytest.raises(ValueError, match="absent='zero' needs"):
        jv.auto_many([np.ones(9)], absent="zero")
    with pytest.raises(ValueError, match="totals does not go with fit_many"):
        jv.fit_many(past, (1, 0), **KEYS, totals=[[]])
    with pytest.raises(ValueError, match=r"given, .* do not go with totals"):
        fitted(True).forecast(1, plan(), given=between(ALL, N, N + 1))
    with pytest.raises(ValueError, match="drop its parts"):
        fitted(True).drop([("A", "(all)")])
    with pytest.raises(ValueError, match="rows has no column 'item'"):
        fitted().update(ALL.drop(columns="item"))
    with warnings.catch_warnings(action="error"):
        fitted().update(between(ALL, 0, N))


def test_a_young_store_keeps_its_level_though_an_older_one_shuts_on_sundays():
    sales = pd.read_csv(ROOT / "data" / "stores.csv", parse_dates=["day"])
    friday = jv.auto_many(sales, id="store", time="day").forecast(1).mean[3].item()
    past = sales[(sales.store == "harbour") & (sales.day.dt.day_of_week == 4)].sales[-6:]
    assert past.min() < friday < past.max()


@pytest.mark.parametrize("holidays", [None, "US"])
def test_a_closure_is_lent_to_its_own_date_alone(holidays, tmp_path):
    sales = pd.read_csv(ROOT / "data" / "stores.csv", parse_dates=["day"])
    fits = jv.auto_many(sales, id="store", time="day", holidays=holidays)
    ahead = reloaded(fits, tmp_path, False).forecast(21)
    mean, (low, high) = ahead.mean[3, :, 0], ahead.quantile([0.1, 0.9])[:, 3, :, 0]
    around = np.delete(np.arange(3, 14), 2)
    assert high[5] == 0 and mean[around].mean() == pytest.approx(mean[14:].mean(), 0.15)
    assert np.median(high[around] / low[around]) < 1.8 and low[around].min() > 40


def young_forecast(olds, young, times, steps):
    """Return the means of the last of these series, which all end at the last of the `times`."""
    ys = [pd.Series(np.array(y, float), times[-len(y) :]) for y in (*olds, young)]
    return jv.auto_many(ys)[-1:].forecast(steps).mean[0, :, 0]


@pytest.mark.parametrize(
    ("start", "freq", "rows", "is_shut"),
    [
        ("2024-01-01", "D", 120, lambda t: t.day_of_week == 6),
        ("2022-03-27", "D", 730, lambda t: t.isin(pd.to_datetime(EASTERS))),
        ("2020-01-05", "W", 205, lambda t: t.isocalendar().week.to_numpy() == 52),
        ("2015-01-01", "MS", 81, lambda t: (t.month < 5) | (t.month > 10)),
    ],
)
def test_a_young_member_shuts_when_the_others_do_unless_it_has_sold(start, freq, rows, is_shut):
    times = pd.date_range(start, periods=rows + 8, freq=freq)
    shut, rng = np.asarray(is_shut(times)), np.random.default_rng(0)
    olds = rng.poisson(100 * ~shut[:rows], (4, rows))
    assert shut[rows:].any()
    mean = young_forecast(olds, [50], times[:rows], 8)
    assert_allclose(mean, 50 * ~shut[rows:], atol=8)
    if freq == "MS":
        assert_allclose(young_forecast(olds, rng.poisson(50, 14), times[:rows], 8), 50, atol=10)


def test_a_closure_follows_the_key_that_has_it():
    days, rng = pd.date_range("2024-01-01", periods=122, name="day"), np.random.default_rng(0)
    tables = [
        pd.DataFrame({"store": store, "item": item, "day": days})
        .assign(sales=rng.poisson(80 * ((days.day_of_week < 6) | (store == "open"))))
        .tail(len(days) if item else 3)
        for item in range(6)
        for store in ("open", "shut")
    ]
    fits = jv.auto_many(pd.concat(tables), id=["store", "item"], time="day")
    assert_allclose(fits[:2].forecast(4).mean[:, 3, 0], [80, 0], atol=12)


@pytest.mark.parametrize(
    ("level", "young", "low", "high"),
    [
        (100, [1, 3, 8, 20, 40, 60, 70, 75], 70, 170),
        (10_000, [0, 0, 50, 0, 0, 0, 40, 0], 6, 18),
        (0, [0.1, 0.12, 0.11, 0.1, 0.13], 0.08, 0.16),
    ],
)
def test_a_young_member_unlike_the_others_keeps_to_its_own_rows(level, young, low, high):
    rng, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=120)
    olds = rng.poisson(level, (5, 120)) if level else rng.normal(0, 100, (5, 120)).cumsum(axis=1)
    mean = young_forecast(olds, young, days, 7)
    assert low < mean.min() and mean.max() < high


def test_the_chance_orders_of_slow_items_are_not_lent_as_seasons():
    rng = np.random.default_rng(0)
    olds = rng.poisson(0.3, (40, 36)) * rng.integers(1, 4, (40, 36))
    mean = young_forecast(olds, [0, 0, 0, 0, 2, 0, 0, 1], MONTHS[:36], 12)
    assert 0.25 < mean.mean() < 0.6 and mean.std() < 0.25 * mean.mean()


def test_a_price_known_only_on_days_with_a_sale_does_not_foretell_sales():
    rng, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=314)
    table = pd.DataFrame({"item": "slow", "day": days, "price": rng.normal(4, 0.2, 314).round(2)})
    sold = table.assign(sales=rng.poisson(0.3, 314))[:300].query("sales > 0")
    busy = table.assign(item="busy", sales=rng.poisson(30, 314))[:300]
    fits = jv.auto_many(pd.concat([sold, busy]), id="item", time="day", exog="price", absent="zero")
    assert fits[:1].forecast(7, table).mean.mean() == pytest.approx(0.3, abs=0.1)


def test_in_a_backtest_with_totals_only_auto_many_borrows():
    table = between(pd.concat([ALL.query("state == 'A'"), NEW]), 0, N + 5).drop(columns="promo")
    models = {"auto": jv.auto, "alone": partial(jv.auto_many, pool=False), "pooled": jv.auto_many}
    errors = jv.backtest(table, models, **KEYS, totals=[[]], start=N + 4, steps=1).errors
    assert_array_equal(errors["auto"], errors["alone"])
    assert abs(errors["auto"][3] - errors["pooled"][3]).item() > 0.1


@pytest.mark.parametrize("age", [1, 2, 4])
def test_a_store_that_has_just_opened_adds_to_its_total(age, tmp_path):
    rng = np.random.default_rng(0)
    tables = [{"store": k, "month": MONTHS, "y": rng.poisson(100, len(MONTHS))} for k in range(5)]
    table = pd.concat(map(pd.DataFrame, tables))
    table = table[(table.store > 0) | (table.month >= MONTHS[-age])]
    fits = jv.auto_many(table, id="store", time="month", totals=[[]])
    mean = reloaded(fits, tmp_path, False).forecast(1).mean[:, 0, 0]
    alone = jv.auto_many(table, id="store", time="month").forecast(1).mean[:, 0, 0]
    assert_allclose(mean, [*alone, alone.sum()], 0.04)
