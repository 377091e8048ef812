"""Differencing, seasons, regressors and gaps, alone and together, against dense algebra."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvarma as jv
from tests import oracle

LAGS, N = (1, 4), 70
RNG = np.random.default_rng(1)
X = RNG.normal(size=(N + 5, 1))
FORM = {"order": (1, 1, 0), "seasonal_order": (0, 1, 1, 4), "mean": True, "stderr": None}
ON_THE_CIRCLE = pytest.mark.filterwarnings("ignore:BOUNDARY")  # where these short data peak


def levels():
    theta = np.zeros((4, 2, 2))
    theta[3] = [[0.5, 0.1], [0, 0.4]]
    y = oracle.sample(1, oracle.random_params(1, 2, 1, 0, 0.5)._replace(theta=theta), N + 5)
    for lag in LAGS:
        for t in range(lag, len(y)):
            y[t] += y[t - lag]
    return y + X * [2, -1]


GAPS = {
    "none": [],
    "inside": [(20, 0), (21, 0), (40, 1), (N - 1, 1)],
    "at the start": [(0, 0), (0, 1), (2, 1), (30, 0)],
    "a late series": [(t, 1) for t in range(33)] + [(N - 1, 0), (N - 1, 1)],
}


@pytest.fixture(scope="module", params=GAPS)
def case(request):
    y = levels()[:N]
    for cell in GAPS[request.param]:
        y[cell] = np.nan
    with warnings.catch_warnings(action="ignore", category=jv.FitWarning):
        return y, jv.fit(y, exog=X[:N], fixed={"phi1[y1,y2]": 0.1}, **FORM)


def dense(fit, y):
    effect = X[: len(y)] @ fit.coef["beta"].T
    value, mean, stderr = oracle.integrated(fit.params, y - effect, LAGS)
    return value, mean + effect, stderr


def test_likelihood_forecasts_and_imputations(case):
    y, fit = case
    assert fit.converged
    assert_allclose(fit.loglike, dense(fit, y)[0], 1e-9)
    _, mean, stderr = dense(fit, np.vstack([y, np.full((5, 2), np.nan)]))
    filled, ahead = fit.impute(), fit.forecast(5, X[N:], level=0.9)
    assert_allclose(np.vstack([filled.mean, ahead.mean]), mean, 1e-7, 1e-6)
    assert_allclose(np.vstack([filled.stderr, ahead.stderr]), stderr, 1e-7, 1e-7)
    assert_allclose(ahead.upper - ahead.mean, 1.6448536 * ahead.stderr, 1e-7)


def test_each_gap_costs_one_residual_and_fitted_looks_only_back(case):
    y, fit = case
    standardized = fit.residuals("standardized")
    assert np.isfinite(standardized).sum() == np.isfinite(y).sum() - 2 * sum(LAGS)
    assert np.isnan(standardized[: sum(LAGS)]).all()
    assert_allclose(fit.residuals("prediction"), y - fit.fitted())
    for t in (45, 60):
        _, mean, stderr = dense(fit, np.vstack([y[:t], [np.nan, np.nan]]))
        assert_allclose(fit.fitted()[t], mean[-1], 1e-8)
        assert_allclose(standardized[t, 0], (y[t, 0] - mean[-1, 0]) / stderr[-1, 0], 1e-6)


def test_update_equals_filtering_again(case):
    y, fit = case
    later = levels()[N : N + 4]
    later[1, 0] = np.nan
    whole = np.vstack([y, later])
    updated = fit.update(later[0], X[N]).update(later[1:], X[N + 1 : N + 4])
    assert_allclose(updated.loglike, dense(fit, whole)[0], 1e-9)
    _, mean, stderr = dense(fit, np.vstack([whole, [np.nan, np.nan]]))
    ahead = updated.forecast(1, X[-1])
    assert_allclose(ahead.mean, mean[-1:], 1e-8)
    assert_allclose(ahead.stderr, stderr[-1:], 1e-8)
    assert updated.residuals().shape == (N + 4, 2)
    assert updated.nobs == fit.nobs + 4
    assert fit.residuals().shape == (N, 2)


@ON_THE_CIRCLE
def test_smoothed_and_conditional_residuals_of_the_differences():
    y = levels()[:N]
    fit = jv.fit(y, exog=X[:N], **FORM)
    w = np.diff(y - X[:N] @ fit.coef["beta"].T, axis=0)
    w = w[4:] - w[:-4]
    for kind in ("smoothed", "conditional", "rescaled"):
        assert_allclose(fit.residuals(kind)[5:], jv.residuals(fit.params, w, kind), atol=1e-8)


@ON_THE_CIRCLE
def test_a_regressor_may_be_missing_where_all_of_y_is():
    y, x = levels()[: N + 2], X[: N + 2].copy()
    y[[0, 30, N]] = x[[0, 30, N]] = np.nan
    fit, whole = (jv.fit(y[:N], exog=exog[:N], **FORM) for exog in (x, X))
    assert_allclose(fit.loglike, dense(fit, y[:N])[0], 1e-9)
    assert_allclose(fit.loglike, whole.loglike, atol=1e-6)
    assert_allclose(fit.update(y[N:], x[N:]).loglike, dense(fit, y)[0], 1e-9)
    assert_allclose(fit.residuals("smoothed"), whole.residuals("smoothed"), atol=1e-3)
    for unknown in (*fit.impute(), fit.fitted()):
        assert np.isnan(unknown[30]).all() and np.isfinite(unknown[31:]).all()
    with pytest.raises(ValueError, match="is nan in row 0"):
        fit.update([1.0, np.nan], [np.nan])


def test_a_pulse_moves_y_in_the_same_period_and_future_exog_is_checked():
    pulse = 1.0 * (np.arange(N) == 30)
    fit = jv.fit(levels()[:N] - X[:N] * [2, -1] + pulse[:, None] * [50, -80], exog=pulse, **FORM)
    assert_allclose(fit.coef["beta"][:, 0], [50, -80], atol=3)
    moved = fit.forecast(3, [0, 1, 0]).mean - fit.forecast(3, [0, 0, 0]).mean
    assert_allclose(moved, np.outer([0, 1, 0], fit.coef["beta"]), atol=1e-9)
    for exog, message in [(None, "pass their values"), ([0], "1 rows"), ([0, np.nan], "is nan")]:
        with pytest.raises(ValueError, match=message):
            fit.forecast(2, exog)


@ON_THE_CIRCLE
def test_a_level_of_1e9_leaves_no_huge_residual():
    y = levels()[:N]
    low, high = (jv.fit(y + level, exog=X[:N], **FORM) for level in (0, 1e9))
    assert_allclose(high.residuals(), low.residuals(), atol=1e-3)


def test_matrix_seasonal_factors_multiply_from_the_right():
    rng = np.random.default_rng(0)
    keys = ("phi", "theta", "seasonal_phi", "seasonal_theta")
    fixed = {key: 0.3 * rng.normal(size=(1, 2, 2)) for key in keys}
    y = rng.normal(size=(50, 2))
    fit = jv.fit(y, (1, 1), seasonal_order=(1, 0, 1, 7), fixed=fixed, stderr=None)
    for key in keys[:2]:
        product = np.zeros((8, 2, 2))
        product[0], product[6] = fixed[key], fixed["seasonal_" + key]
        product[7] = -product[0] @ product[6]
        assert_allclose(getattr(fit.params, key), product)
    assert_allclose(fit.loglike, oracle.loglike(fit.params, y), 1e-10)


def test_every_route_to_the_exact_maximum_agrees():
    y = oracle.sample(0, oracle.random_params(3, 1, 1, 1, 0.8, 0.2), 150)
    base = jv.fit(y, (1, 1))
    for options in ({"method": "kalman"}, {"truncate": 1e-9}):
        assert_allclose(jv.fit(y, (1, 1), stderr=None, **options).loglike, base.loglike, 1e-8)
    y[[0, 9, 10]] = np.nan
    by_columns, by_filter = jv.fit(y, (1, 1)), jv.fit(y, (1, 1), method="kalman")
    assert_allclose(by_columns.loglike, oracle.loglike(by_columns.params, y), 1e-11)
    assert_allclose(by_columns.cov_params, by_filter.cov_params, 1e-3, 1e-7)


NAG = oracle.shipped("nag")
INDEXES = {
    "month ends": pd.date_range("2020-01-31", periods=50, freq="ME"),
    "no freq": pd.DatetimeIndex(pd.date_range("2020-01-01", periods=50, freq="QS").to_numpy()),
    "mid-month": pd.DatetimeIndex([f"{2020 + i // 12}-{i % 12 + 1}-15" for i in range(50)]),
    "working days": pd.DatetimeIndex(pd.bdate_range("2020-01-01", periods=50).to_numpy()),
    "hours in a zone": pd.date_range("2020-03-28", periods=50, freq="h", tz="Europe/Berlin"),
    "the 30th, over February": pd.DatetimeIndex(
        [pd.Timestamp("2019-02-28") + pd.DateOffset(months=i, day=30) for i in range(50)]
    ),
    "before 1677": pd.DatetimeIndex(np.arange("1500", "1550", dtype="M8[Y]").astype("M8[s]")),
    "periods": pd.period_range("2001Q3", periods=50, freq="Q", name="quarter"),
    "integers": pd.Index(range(1900, 2150, 5)),
}


@pytest.mark.parametrize("name", INDEXES)
def test_forecasts_carry_the_labels_that_follow(name, tmp_path):
    index = INDEXES[name]
    fit, plain = jv.fit(NAG.set_axis(index[:48]), (1, 0)), jv.fit(NAG.to_numpy(), (1, 0))
    fit.save(tmp_path / "fit.json")
    for result in (fit, jv.load(tmp_path / "fit.json")):
        mean = result.forecast(2).mean
        assert mean.index.equals(index[48:])
        assert (mean.index.name, list(mean)) == (index.name, ["w1", "w2"])
        assert np.array_equal(mean, plain.forecast(2).mean)
        assert result.update([1.0, 2.0]).forecast(1).mean.index.equals(index[49:])
    assert fit.residuals().index.equals(index[:48])


@pytest.mark.parametrize(
    ("zone", "last", "expected"),
    [
        ("America/Santiago", "2022-09-09", "2022-09-11 01:00-03:00"),  # no midnight
        ("America/Havana", "2022-11-04", "2022-11-06 00:00-04:00"),  # two of them
        ("Europe/Berlin", "2022-03-26", "2022-03-28 00:00+02:00"),
    ],
)
def test_daily_forecasts_cross_a_change_of_the_clocks(zone, last, expected):
    fit = jv.fit(NAG.set_axis(pd.date_range(end=last, periods=48, tz=zone)), (1, 0))
    assert fit.forecast(2).mean.index[-1] == pd.Timestamp(expected)


def test_other_working_hours_are_not_taken_for_nine_to_five():
    hours = pd.offsets.BusinessHour(start="08:00", end="16:00")
    index = pd.date_range("2024-01-01 08:00", periods=50, freq=hours)
    assert jv.fit(NAG.set_axis(index[:48]), (1, 0)).forecast(2).mean.index.equals(index[48:])
    fit = jv.fit(NAG.set_axis(pd.DatetimeIndex(index[:48].to_numpy())), (1, 0))
    assert fit.forecast(2).mean.index.equals(index[48:])


def test_irregular_dates_are_announced_and_change_no_value():
    index = INDEXES["month ends"].delete([10, 11])
    with pytest.warns(jv.FitWarning, match="skips dates: 2020-10-31.* followed by 2021-01-31"):
        fit = jv.fit(NAG.set_axis(index), (1, 0))
    assert fit.loglike == jv.fit(NAG, (1, 0)).loglike
    assert list(fit.forecast(2).mean.index) == [48, 49]


@pytest.mark.parametrize("name", INDEXES)
def test_rows_that_run_backwards_are_announced(name):
    with pytest.warns(jv.FitWarning, match="not in increasing order"):
        fit = jv.fit(NAG.set_axis(INDEXES[name][:48])[::-1], (1, 0))
    assert list(fit.forecast(1).mean.index) == [48]


@pytest.mark.parametrize("name", ["month ends", "periods", "integers"])
def test_later_rows_are_matched_with_an_uneven_index(name):
    table = NAG.set_axis(INDEXES[name].delete([10, 11]))
    with pytest.warns(jv.FitWarning, match="skips dates"):
        fit = jv.fit(table[:46], (1, 0))
    for rows in (table[46:], table[45:], table[46:][::-1]):
        assert fit.update(rows).fitted().index.equals(table.index)
    with pytest.raises(ValueError, match="not one of the model's times"):
        fit.update(NAG[:1].set_axis(INDEXES[name][10:11]))
    assert fit.update(fit.forecast(2).mean).nobs == 48


def test_later_rows_are_matched_by_name_and_date():
    table = NAG.set_axis(INDEXES["periods"][:48])
    fit = jv.fit(table[:46], (1, 0))
    expected = fit.update(table[46:].to_numpy()).forecast(1).mean
    assert fit.update(table[46:][["w2", "w1"]]).forecast(1).mean.equals(expected)
    assert_allclose(fit.update(table.iloc[46]).update(table.iloc[47]).forecast(1).mean, expected)
    with pytest.warns(jv.FitWarning, match="The rows skip"):
        fit.update(table[47:])
    with pytest.raises(ValueError, match="has the columns"):
        fit.update(table[46:].rename(columns={"w1": "other"}))


@pytest.mark.parametrize("columns", [[0, 1], [1, 0], ["y1", "y2"]])
def test_later_rows_are_matched_by_any_label(columns):
    table = NAG.set_axis(columns, axis=1)
    swapped, expected = table[46:][columns[::-1]], table.to_numpy()[46:]
    with_others = jv.fit_many([table[:46], NAG[:46]], (1, 0))[0]
    for fit in (jv.fit(table[:46], (1, 0)), with_others):
        assert fit.update(swapped).loglike == fit.update(expected).loglike
        assert fit.update(swapped.iloc[0]).loglike == fit.update(expected[0]).loglike


def test_a_masked_cell_is_a_gap_however_the_rows_come():
    fit, row = jv.fit(NAG.to_numpy(), (1, 0)), np.ma.array([1.0, 999.0], mask=[False, True])
    for rows in (row, row[None], [row]):
        assert fit.update(rows).loglike == fit.update([1.0, np.nan]).loglike
    exog = np.ma.masked_equal(np.arange(96.0).reshape(2, 48, 1), 3)
    with pytest.warns(jv.FitWarning, match="1 BAD_DATA"):
        fits = jv.fit_many(NAG.to_numpy().T, (1, 0), exog=exog, stderr=None)
    assert "NaN or infinite in row 3" in fits[0].message


def test_a_fit_is_immutable_and_keeps_its_own_copy():
    y = NAG.to_numpy(copy=True)
    fit = jv.fit(y, (1, 0))
    y[:] = 0
    assert_allclose(fit.residuals("prediction") + fit.fitted(), NAG)
    with pytest.raises(AttributeError):
        fit.loglike = 0
    with pytest.raises(ValueError, match="read-only"):
        fit.coef["phi"][0] = 0
    assert_allclose(fit.bic, -2 * fit.loglike + 9 * np.log(48))
    assert list(fit.table().index) == fit.names
    assert "(I - phi1 B) w(t) = a(t)" in fit.summary()
