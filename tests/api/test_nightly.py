"""`auto_many`, and `update` by date."""

import pickle
import subprocess
import sys
from concurrent.futures import Future

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy.stats import ttest_1samp

import jaxvarma as jv
from jaxvarma._families.regarima.resampling import Resampler
from tests import oracle

DAYS = pd.date_range("2023-01-02", periods=130, name="day")
N, KEYS = 120, {"id": "store", "time": "day"}
NAG = oracle.shipped("nag").set_axis(pd.period_range("2000Q1", periods=48, freq="Q"))


def store(seed):
    rng = np.random.default_rng(seed)
    price = rng.uniform(1, 2, len(DAYS)).round(2)
    sales = 100 + 20 * (DAYS.day_of_week == 5) - 15 * price + rng.normal(0, 3, len(DAYS))
    return pd.DataFrame({"sales": sales, "price": price}, DAYS)


def long(tables):
    return pd.concat(tables, names=["store"]).reset_index()


STORES = {name: store(seed) for seed, name in enumerate("abc")}
ALL = long(STORES)
PAST, NEXT, FUTURE = ALL[ALL.day < DAYS[N]], ALL[ALL.day == DAYS[N]], ALL.drop(columns="sales")


@pytest.fixture(scope="module")
def fits():
    return jv.auto_many(PAST.sample(frac=1, random_state=0), exog="price", **KEYS)


def table(result, future=FUTURE):
    return result.forecast(3, future).table()


def saved(result, tmp_path, data):
    result.save(tmp_path / "saved.json", data)
    return jv.load(tmp_path / "saved.json")


def test_each_member_is_what_auto_gives_before_and_after_an_update(fits):
    found, later = table(fits), table(fits.update(NEXT))
    for name, rows in STORES.items():
        alone, i = jv.auto(rows[["sales"]][:N], exog=rows[["price"]]), fits.ids.index(name)
        assert (fits.loglike[i], fits.aic[i]) == (alone.loglike, alone.aic)
        assert_array_equal(fits.coef["beta"][i], alone.coef["beta"])
        assert fits.table().loc[name, "stderr(beta[sales,price])"] == alone.stderr["beta"]
        after = alone.update(rows.sales.to_numpy()[N : N + 1], rows.price.to_numpy()[N : N + 1])
        for ours, one, first in ((found, alone, N), (later, after, N + 1)):
            expected = one.forecast(3, rows.price.to_numpy()[first : first + 3]).table()
            assert_frame_equal(ours[ours.id == name].iloc[:, 1:].reset_index(drop=True), expected)


def test_a_table_draws_each_member_once(fits, monkeypatch):
    draws, draw = [], Resampler.__call__
    many = jv.auto_many(np.random.default_rng(0).normal(size=(10, 30)))  # more than are cached
    monkeypatch.setattr(Resampler, "__call__", lambda *all: draws.append(1) or draw(*all))
    ahead = many.forecast(2)
    usual = ahead.table([0.1, 0.35])
    assert len(draws) == 10
    assert_array_equal(ahead.table([0.1, 0.35, 0.123]).iloc[:, :-1], usual)


def test_odd_members_get_forecasts_and_statuses(tmp_path):
    a = STORES["a"][:N]
    odd = {
        "one row": a[-1:],
        "two rows": a[-2:],
        "five rows": a[-5:],
        "zero": a.assign(sales=0.0),
        "constant": a.assign(sales=7.0),
        "one price": a.assign(price=1.5),
        "absent days": a.drop(DAYS[[10, 11, 50]]),
        "empty": a.assign(sales=np.nan),
    }
    with pytest.warns(jv.FitWarning, match="5 NOT_IDENTIFIED, 1 BAD_DATA.*'absent days'") as caught:
        fits = jv.auto_many(long(odd), exog="price", **KEYS)
    assert (len(caught), caught[0].filename) == (1, __file__)
    found = table(fits, STORES["a"][["price"]]).set_index("id")
    assert (found.time == np.tile(DAYS[N : N + 3], len(odd))).all()
    assert found.drop("empty").notna().all(axis=None)
    assert (found.loc["zero", "mean":] == 0).all(axis=None)
    assert (found.loc["constant", "mean":] == 7).all(axis=None)
    assert_allclose(found.loc["one row", "mean"], a.sales.iloc[-1], 0.1)
    assert (found["q0.9"] - found["q0.1"])[["one row", "two rows"]].min() > 10
    assert "leaves out the regressors 'price'" in fits["one price"].message
    assert_array_equal(fits.coef["beta"][[0, 5, 7]].ravel(), [0, 0, np.nan])
    assert fits.cov_params.shape == (len(odd), *[len(fits.names)] * 2)
    assert all("sales" in one.summary() for one in fits)
    rows = long(dict.fromkeys(odd, STORES["a"][N : N + 1]))
    for copy in (saved(fits, tmp_path, False), pickle.loads(pickle.dumps(fits))):
        assert_frame_equal(copy.table(), fits.table())
        assert_frame_equal(table(copy, STORES["a"][["price"]]).set_index("id"), found)
        with pytest.warns(jv.FitWarning, match="zeros of 'sales'.*'constant'.*left its exact"):
            assert list(copy.update(rows).nobs[:2]) == [2, 3]


def test_a_mistake_in_the_arguments_is_an_error():
    short = pd.concat([PAST, NEXT[:1].assign(store="new")])
    with pytest.raises(ValueError, match="XX"):
        jv.auto_many(short, holidays="XX", **KEYS)
    with pytest.raises(TypeError, match="order"):
        jv.auto_many(short, order=(1, 1), **KEYS)
    with pytest.raises(ValueError, match="name it with time='day'"):
        jv.auto_many(short, id="store")


def test_a_repeated_date_or_a_word_refuses_only_its_own_member():
    twice = pd.concat([PAST, PAST[:1]])
    word = PAST.assign(sales=PAST.sales.astype(object).mask(PAST.index == 0, "shut"))
    for rows, reason in ((twice, "2023-01-02 00:00:00 is repeated"), (word, "'shut'")):
        with pytest.warns(jv.FitWarning, match=f"Series 'a' has no model: .*{reason}"):
            assert list(jv.auto_many(rows, exog="price", **KEYS).converged) == [False, True, True]


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_long_tables_of_other_libraries(fits, library):
    module = pytest.importorskip(library)

    def convert(rows):
        return (module.from_pandas if library == "polars" else module.table)(
            rows.reset_index(drop=True)
        )

    other = jv.auto_many(convert(PAST), exog="price", **KEYS).update(convert(NEXT))
    expected = table(fits.update(NEXT)).sort_values(["id", "time"], ignore_index=True)
    assert_frame_equal(table(other, convert(FUTURE)), expected)


@pytest.mark.parametrize("data", [False, True])
def test_a_job_can_be_run_twice(fits, data, tmp_path):
    once = saved(saved(fits, tmp_path, data).update(NEXT), tmp_path, data)
    assert_frame_equal(table(once), table(fits.update(NEXT)))
    text = (tmp_path / "saved.json").read_text()
    rounded = NEXT.assign(sales=np.nextafter(NEXT.sales, 0))
    for rows in (NEXT, rounded, ALL[ALL.day <= DAYS[N]], NEXT[:0]):
        once.update(rows).save(tmp_path / "twice.json", data)
        assert (tmp_path / "twice.json").read_text() == text


def test_a_revision_gives_what_the_right_rows_would_have(fits, tmp_path):
    right = ALL[ALL.day.isin(DAYS[N : N + 4])]
    wrong = right.assign(sales=right.sales.where(right.day != DAYS[N + 1], 900))
    with pytest.warns(jv.FitWarning, match=r"3 series .* count as outliers") as caught:
        misled = fits.update(wrong)
    assert len(caught) == 1
    mended, expected = misled.update(right[right.day == DAYS[N + 1]]), fits.update(right)
    assert_frame_equal(table(mended), table(expected))
    assert_allclose(mended.loglike, expected.loglike)
    with pytest.raises(ValueError, match=r"series '.': 'sales' at 2023-05-03 is now .*data=True"):
        saved(misled, tmp_path, False).update(right)


def test_absent_members_skipped_days_and_new_ids(fits):
    rows = ALL[ALL.day.isin(DAYS[N : N + 2])]
    with pytest.warns(jv.FitWarning, match="lags behind the rest, which end at 2023-05-02: 'b'"):
        some = fits.update(NEXT[NEXT.store != "b"])
    assert some["b"].nobs == N and some["a"].nobs == N + 1
    with pytest.warns(jv.FitWarning, match="Series 'b': The rows skip 2023-05-02"):
        skipped = some.update(rows[rows.day == DAYS[N + 1]])
    assert_frame_equal(table(skipped.update(NEXT)), table(fits.update(rows)))
    with pytest.warns(jv.FitWarning, match="New series: 'z'"):
        assert fits.update(NEXT.replace({"store": {"a": "z"}})).ids == [*"abcz"]
    with pytest.raises(ValueError, match=r"series '.': exog has no row for 2023-05-03"):
        table(fits, FUTURE[FUTURE.day != DAYS[N + 1]])
    with pytest.raises(ValueError, match="rows has no column 'price'"):
        fits.update(NEXT.drop(columns="price"))
    with pytest.raises(ValueError, match="two rows for 2023-05-02"):
        fits.update(pd.concat([NEXT, NEXT]))


def test_every_form_of_later_rows_agrees(fits):
    expected, rows = table(fits.update(NEXT)), [STORES[name][N : N + 1] for name in fits.ids]
    by_id = [{k: STORES[k][[name]][N : N + 1] for k in STORES} for name in ("sales", "price")]
    for y, exog in (by_id, np.hsplit(np.vstack(rows), 2), (NEXT.set_index(["store", "day"]), None)):
        exog = exog[..., None] if isinstance(exog, np.ndarray) else exog
        assert_frame_equal(table(fits.update(y, exog)), expected)
    assert_frame_equal(table(fits.update(NEXT.assign(day=NEXT.day.dt.date))), expected)
    ahead = fits.forecast(3, FUTURE)
    actual = np.array([STORES[name].sales[N : N + 3] for name in fits.ids])
    assert_array_equal(
        ahead.score(ALL[ALL.day.isin(DAYS[N : N + 3])]).crps, ahead.score(actual).crps
    )


@pytest.mark.parametrize("seed", range(4))
def test_rows_in_any_order_give_the_exact_likelihood_of_the_final_table(seed):
    rng, fit = np.random.default_rng(seed), jv.fit(NAG[:40], (1, 0))
    final = NAG[:40].reindex(NAG.index)
    for _ in range(5):
        rows = NAG.iloc[rng.choice(np.arange(30, 48), 3, replace=False)] + rng.normal(size=(3, 2))
        rows = rows.mask(rng.random((3, 2)) < 0.2)
        final.update(rows)
        with jv._api.alerts.gathering():
            fit = fit.update(rows)
    final = final[: len(fit.fitted())]
    assert_allclose(fit.loglike, oracle.loglike(fit.params, final.to_numpy()), 1e-9)
    assert fit.nobs == final.notna().any(axis=1).sum()


def test_without_the_data_old_rows_are_checked_together(tmp_path):
    y = pd.Series(np.random.default_rng(0).normal(size=700), pd.date_range("2020", periods=700))
    fit = saved(jv.fit(y, (1, 0), method="multistep"), tmp_path, False)
    assert fit.update(y).loglike == fit.loglike
    for rows in (y[100:], y.mask(y.index == y.index[3], 0.5)):
        with pytest.warns(jv.FitWarning, match="any revisions in them"):
            fit.update(rows)
    with pytest.raises(ValueError, match="more than 1001 rows after"):
        fit.update(pd.Series([1.0], pd.DatetimeIndex(["2201-01-01"])))


def test_a_working_day_that_passed_for_a_holiday_can_come_late():
    y = NAG.set_axis(pd.bdate_range("2024-01-01", periods=48))
    fit = jv.fit(y[:45], (1, 0))
    late = fit.update(y[46:]).update(y[45:46])
    assert_frame_equal(late.fitted(), fit.update(y[45:]).fitted(), check_freq=False)


@pytest.mark.filterwarnings("ignore::jaxvarma.FitWarning")
@pytest.mark.parametrize(
    "options",
    [{}, {"transform": "log"}, {"method": "multistep", "calendar": "auto", "outliers": "auto"}],
    ids=str,
)
def test_fit_many_takes_long_tables_and_steps(options, tmp_path):
    past = pd.concat([PAST, PAST[:N].assign(store="bad", sales=0.0)])
    fits = jv.fit_many(past, (1, 0), exog="price", **KEYS, **options)
    assert list(fits.status == jv.Status.BAD_DATA) == [False, False, False, True]
    b = STORES["b"]
    alone = jv.fit(b.sales[:N], (1, 0), exog=b.price, **options)
    for ours, one in (
        (fits, alone),
        (fits.update(NEXT), alone.update(b.sales[N : N + 1], b.price)),
    ):
        ahead = saved(ours, tmp_path, False).forecast(3, FUTURE)
        assert_allclose(ahead.upper[1], one.forecast(3, b.price).upper, 1e-6)
        assert_allclose(ours.coef["phi"][1], one.coef["phi"], 1e-4)


@pytest.mark.parametrize(
    "options", [{"stationary": False}, {"method": "multistep", "transform": "log"}], ids=str
)
def test_every_way_in_forecasts_as_fit_does(options):
    from jaxvarma.sktime import VARMA

    y, rows = STORES["b"], ALL[ALL.day <= DAYS[N + 1]]
    expected = jv.fit(y[:N], (1, 0), **options).update(y[N : N + 1]).forecast(1).mean
    fits = jv.fit_many(PAST, (1, 0), **KEYS, **options).update(NEXT)
    assert_allclose(fits.forecast(1).mean[1], expected)
    models = {"own": lambda y: jv.fit(y, (1, 0), **options)}
    errors = jv.backtest(rows, models, start=N, refit=2, **KEYS).errors["own"]
    assert_allclose(y[N + 1 : N + 2] - errors[1, 1], expected)
    forecaster = VARMA((1, 0), **options).fit(y[:N]).update(y[N : N + 1], update_params=False)
    assert_allclose(forecaster.predict([1]), expected)


def test_members_that_cross_between_processes_are_the_same(fits):
    class Remote:
        def submit(self, *task):
            (work, members), future = pickle.loads(pickle.dumps(task)), Future()
            future.set_result(pickle.loads(pickle.dumps(work(members))))
            return future

    rows = PAST.sample(frac=1, random_state=0)
    assert table(jv.auto_many(rows, exog="price", executor=Remote(), **KEYS)).equals(table(fits))


def test_worker_processes_need_no_guard_in_the_script(tmp_path):
    (tmp_path / "job.py").write_text("""
import os
from jaxvarma._runtime import executors
print("started")
executors.cores = lambda: 2
assert executors.process_pool().submit(os.getpid).result() != os.getpid()
""")
    done = subprocess.run([sys.executable, tmp_path / "job.py"], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "started\n"), done.stderr


def weekly(y, exog=None):
    return jv.fit(y, (1, 0), exog=exog, method="multistep", calendar=jv.Calendar(("week",)))


def test_a_panel_is_scored_by_member_and_overall():
    tables = {"a": STORES["a"], "late": STORES["b"][30:], "gone": STORES["c"][:-3]}
    options = {"steps": 2, "start": "2023-05-06", "refit": 4}
    test = jv.backtest(long(tables), {"weekly": weekly}, exog="price", **options, **KEYS)
    for name, rows in tables.items():
        alone = jv.backtest(rows[["sales"]], {"weekly": weekly}, exog=rows[["price"]], **options)
        assert_frame_equal(test.table.xs(name, level="id"), alone.table)
    errors = test.errors["weekly"]
    assert errors.shape == (3, 6, 2, 1) and list(test.origins) == list(range(124, 130))
    assert_allclose(test.overall.rmse["weekly"], np.sqrt(np.nanmean(errors**2, axis=(0, 1, 3))))
    gain = np.nanmean((errors**2 - test.errors["last"] ** 2)[:, :, 0, 0], axis=0)
    assert_allclose(test.compare("weekly", "last").statistic.iloc[0], ttest_1samp(gain, 0)[0])
    assert "6 origins in each of 3 series" in repr(test)


@pytest.mark.filterwarnings("ignore::jaxvarma.FitWarning")
@pytest.mark.parametrize("freq", ["B", "D"])
def test_a_backtest_keeps_the_calendar_in_step_after_a_day_without_a_row(freq):
    days = pd.date_range("2023-01-02", periods=111, freq=freq).delete(102)
    y = pd.Series(np.random.default_rng(0).normal(size=110) + 100 * days.day_of_week, days)
    test = jv.backtest(y, {"weekly": weekly}, steps=3, start=100, refit=10)
    assert not test.failures and np.nanmax(np.abs(test.errors["weekly"])) < 10
