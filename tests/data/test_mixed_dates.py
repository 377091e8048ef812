"""Dates of one frequency on rows of another, and dates that come twice a month."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxvarma as jv
from jaxvarma._data.dates import TimeIndex
from jaxvarma._data.tables import misdated
from tests.families.factor.dense import coefficients, simulated

MONTHS = pd.period_range("2010-01", periods=66, freq="M")
COEF = coefficients(4, 1, 1, 0, seed=2)
Y = pd.DataFrame(simulated(COEF, 66), MONTHS, list("abcd"))
Y["d"] = Y.d.where(MONTHS.month % 3 == 0)
M, Q = Y[list("abc")], Y[["d"]].dropna()
Q = Q.set_axis(Q.index.asfreq("Q"))
model = partial(jv.fit, order=jv.Factors(1), fixed=COEF, aggregate={"d": [1, 2, 3, 2, 1]})

DATINGS = {
    "periods": lambda table: table,
    "starts": lambda table: table.to_timestamp(),
    "ends": lambda table: table.set_axis(table.index.end_time.normalize()),
}


@pytest.fixture(scope="module", params=["combined", "timestamps"])
def fit(request):
    if request.param == "combined":
        return model([M[:60].to_timestamp(), Q[:20].to_timestamp()])
    return model(Y[:60].to_timestamp())


@pytest.fixture(scope="module")
def plain():
    """The same fit with no dates, for which only positions count."""
    return model(Y[:60].reset_index(drop=True))


def months_like(fit, dating, rows):
    """A fit on the first days of months has no row for their last days."""
    is_stamped = isinstance(fit.fitted().index, pd.DatetimeIndex)
    return DATINGS["starts" if is_stamped and dating == "ends" else dating](rows)


@pytest.mark.parametrize("dating", DATINGS)
def test_the_fitted_tables_are_no_news(fit, dating):
    quarters, months = DATINGS[dating](Q[:20]), months_like(fit, dating, M[:60])
    for rows in (quarters, quarters[-1:], months, [quarters, months], months[::3]):
        assert fit.news(rows, "d", "2015Q1").table.empty
        assert fit.update(rows).loglike == fit.loglike


@pytest.mark.parametrize("dating", DATINGS)
@pytest.mark.parametrize("data", [True, False])
def test_one_quarter_stands_in_its_last_month(fit, plain, dating, data, tmp_path):
    quarter, months = DATINGS[dating](Q[20:21]), months_like(fit, dating, M[60:63])
    fit.save(tmp_path / "fit.json", data)
    loaded, expected = jv.load(tmp_path / "fit.json"), plain.update(Y[60:63].to_numpy())
    assert_allclose(loaded.update([quarter, months]).loglike, expected.loglike)
    given = Y[60:63].assign(a=np.nan, b=np.nan, c=np.nan).to_numpy()
    assert_allclose(loaded.forecast(3, given=quarter).mean, plain.forecast(3, given=given).mean)
    assert_allclose(loaded.forecast(4, given=[quarter, months]).mean[3:], expected.forecast(1).mean)
    assert_allclose(fit.news(quarter, "a", "2015Q1").after, plain.news(given, "a", 62).after)


def test_a_release_merged_by_first_days_is_placed_or_warned_of(fit, plain):
    merged = M[60:63].to_timestamp().join(Q.to_timestamp())
    assert_allclose(fit.update(merged).loglike, plain.update(Y[60:63].to_numpy()).loglike)
    with pytest.warns(jv.FitWarning, match="'d' has values only in the first row of a quarter"):
        fit.update(merged.to_period("M"))


def test_a_fits_own_date_within_a_quarter_is_a_rolling_sum(plain):
    fit, given = model(Y[:60].to_timestamp()), np.full((2, 4), np.nan)
    given[1, 3] = 0.5
    found = fit.forecast(2, given=pd.DataFrame({"d": [0.5]}, pd.DatetimeIndex(["2015-02-01"])))
    assert_allclose(found.mean, plain.forecast(2, given=given).mean)


def test_a_row_by_name_keeps_its_date(fit):
    assert fit.update(Y.iloc[58][["a", "b"]]).loglike == fit.loglike


def test_a_panel_takes_quarters_too(plain):
    aggregate = model.keywords["aggregate"]
    fits = jv.fit_many({"x": Y[:60]}, jv.Factors(1), fixed=COEF, aggregate=aggregate)
    rows = M[60:63].to_timestamp().join(Q.to_timestamp()).rename_axis("time").assign(id="x")
    expected = plain.update(Y[60:63].to_numpy())
    assert_allclose(fits.update(rows.reset_index()).loglike, expected.loglike)
    found = fits.forecast(4, given=rows.reset_index()).mean[0, 3:]
    assert_allclose(found, expected.forecast(1).mean)


def test_without_aggregate_a_quarter_is_placed_only_in_a_quarterly_series():
    fit = jv.fit([M[:60].to_timestamp(), Q[:20].to_timestamp()], jv.Factors(1), fixed=COEF)
    assert fit.news(Q[:20].to_timestamp(), "d", "2015Q1").table.empty
    with pytest.raises(ValueError, match="2015Q1"):
        fit.update(Q[20:21].rename(columns={"d": "a"}))


def test_regressors_may_have_timestamps_where_the_rows_are_periods():
    x = M.b.to_timestamp()
    fit = jv.fit(M.a[:60], (1, 0), exog=x, method="multistep")
    alike = jv.fit(M.a[:60], (1, 0), exog=M.b, method="multistep")
    found = fit.update(M.a[60:62].to_timestamp(), x).forecast(2, x).mean
    assert found.equals(alike.update(M.a[60:62], M.b).forecast(2, M.b).mean)


def test_backtest_takes_a_list_of_tables():
    tables = [M.to_timestamp(), Q.to_timestamp()]
    found, expected = (jv.backtest(y, {"f": model}, start=60, refit=6) for y in (tables, Y))
    assert found.table.equals(expected.table)


@pytest.mark.parametrize(
    ("index", "rows", "word"),
    [
        (MONTHS, np.s_[::3], "quarter"),
        (MONTHS[1:].to_timestamp(), np.s_[2::3], "quarter"),
        (MONTHS, np.s_[::12], "year"),
        (Q.index, np.s_[::4], "year"),
        (MONTHS, np.s_[2::3], None),
        (MONTHS, np.s_[1::3], None),
        (MONTHS, np.s_[:], None),
        (MONTHS.end_time.normalize(), np.s_[::3], None),  # quarters that end on 31 January
        (pd.date_range("2024", periods=70), np.s_[::7], None),
    ],
)
def test_sums_dated_by_their_starts_are_noticed(index, rows, word):
    y = np.full((len(index), 1), np.nan)
    y[rows] = 1
    found = misdated(y, index, ["gdp"], [0])
    assert [f"first row of a {word}," in text for text in found] == [True] * bool(word)


def on_days(*days, months=108):
    firsts = pd.date_range("2015", periods=months, freq="MS")
    return pd.DatetimeIndex([m.replace(day=min(d, m.days_in_month)) for m in firsts for d in days])


@pytest.mark.parametrize("days", [(1, 15), (15, 31), (15, 30), (1, 16), (10, 25), (1, 11, 21)])
def test_set_days_of_the_month_continue(days):
    index = on_days(*days)
    for n in (36, 37, 100):
        assert_array_equal(TimeIndex(index[:n]).following(50), index[n : n + 50])
    assert len(days) == 3 or TimeIndex(index).period == 24


def test_fortnights_with_a_slip_are_not_set_days():
    index = pd.date_range("2020-01-03", periods=60, freq="14D")
    slipped = index.where(index != index[9], index[9] - pd.Timedelta(days=1))
    assert TimeIndex(slipped).spacing is None


@pytest.mark.parametrize(
    "index", [on_days(1, 15), on_days(15, 31), on_days(1, 15).map(pd.offsets.BDay().rollback)]
)
def test_twice_monthly_rows_forecast_as_well_as_undated_ones(index):
    rng = np.random.default_rng(0)
    truth = 100 + np.tile(8 * rng.normal(size=24), 9)
    y = pd.Series(truth + rng.normal(size=216), index)
    fit, undated = jv.auto(y[:192], period=24), jv.auto(y[:192].to_numpy(), period=24)
    errors = [np.ravel(one.forecast(24).mean) - truth[192:] for one in (fit, undated)]
    assert np.linalg.norm(errors[0]) < 1.3 * np.linalg.norm(errors[1])
    assert_array_equal(fit.update(y[192:]).fitted().index, index)


def test_a_table_merged_by_first_days_is_warned_of():
    with pytest.warns(jv.FitWarning, match="'d' has values only in the first row of a quarter"):
        model(M.to_timestamp().join(Q.to_timestamp()))
