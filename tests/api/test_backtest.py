import io
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from statsmodels.regression.linear_model import OLS

import jaxvarma as jv
from tests import oracle

VALUES = oracle.sample(0, oracle.random_params(1, 2, 1, 0, 0.7), 60)
Y = pd.DataFrame(VALUES, pd.period_range("2000Q1", periods=60, freq="Q"), ["a", "$b_$"])


def var(y, **options):
    return jv.fit(y, (1, 0), stderr=None, **options)


@pytest.fixture(scope="module")
def test():
    return jv.backtest(Y, {"_var": var}, steps=3, start=0.5, refit=4, window=25, level=0.8)


def test_errors_are_those_of_dense_forecasts(test):
    assert list(test.errors) == ["_var", "mean", "last", "season"]
    assert list(test.origins) == list(range(30, 60))
    held, spreads, units = [], [], []
    for k, t in enumerate(test.origins):
        fitted = t - k % 4
        rows = np.vstack([VALUES[fitted - 25 : t], np.full((3, 2), np.nan)])
        mean, stderr = oracle.condition(var(VALUES[fitted - 25 : fitted]).params, rows)
        actual = np.vstack([VALUES, np.full((3, 2), np.nan)])[t : t + 3]
        assert_allclose(test.errors["_var"][k], actual - mean[-3:], atol=1e-9)
        assert_allclose(test.errors["mean"][k], actual - VALUES[t - 25 : t].mean(axis=0))
        assert_allclose(test.errors["last"][k], actual - VALUES[t - 1])
        held.append(abs(actual - mean[-3:])[0, 0] < scipy.stats.norm.ppf(0.9) * stderr[-3, 0])
        assert_allclose(test.errors["season"][k], actual - VALUES[t - 4 : t - 1])
        spreads.append(stderr[-3, 0])
        units.append(np.abs(VALUES[t - 21 : t, 0] - VALUES[t - 25 : t - 4, 0]).mean())
    errors, row = test.errors["_var"][:, 0, 0], test.table.loc["_var", "a", 1]
    assert_allclose(row[:4], [np.mean(errors**2) ** 0.5, np.abs(errors).mean(), np.mean(held), 30])
    law, grid = scipy.stats.norm(0, spreads), np.linspace(0, 30, 30001)[:, None]
    crps = np.trapezoid(law.cdf(errors - grid) ** 2 + law.sf(errors + grid) ** 2, grid, axis=0)
    expected = [crps.mean(), law.logpdf(errors).mean(), np.mean(np.abs(errors) / units)]
    assert_allclose(row[["crps", "log_score", "mase"]], expected, 1e-6)


def test_the_seasonal_baseline_steps_over_gaps():
    y = VALUES[:, 0].copy()
    y[[0, 56]] = np.nan
    test = jv.backtest(y, {}, steps=3, start=57, period=2)
    assert_allclose(test.errors["season"][0, :, 0], y[57:] - y[[55, 54, 55]])
    spread = np.sqrt(np.nanmean((y[2:57] - y[:55]) ** 2) * 2)
    expected = scipy.stats.norm.logpdf(y[59], y[55], spread)
    assert test.table.log_score["season", "y1", 3] == pytest.approx(expected)
    assert "season" not in jv.backtest(y, {}).errors


def test_zeros_and_constants_are_scored_without_noise():
    test = jv.backtest(Y.assign(a=0.0), {})
    assert_allclose(test.table.loc["last", "a", 1], [0, 0, 1, 24, 0, 0, np.nan])
    assert np.isnan(test.compare("last", "mean", "log_score").statistic["a", 1])


@pytest.mark.parametrize(
    "index",
    [
        Y.index,
        Y.index.to_timestamp(how="end").normalize(),
        Y.index.to_timestamp().tz_localize("Asia/Tokyo"),
        pd.Index(Y.index.to_timestamp().date),
    ],
)
def test_start_may_be_a_date(index):
    for start in ("2010Q1", "2010", pd.Timestamp("2010-01-01"), pd.Period("2010-01"), index[40]):
        assert jv.backtest(Y.set_axis(index), {}, start=start).origins[0] == 40


def test_diebold_and_mariano(test):
    found = test.compare("_var", "last")
    gain = (test.errors["_var"] ** 2 - test.errors["last"] ** 2)[:, :, 0]
    assert_allclose(found.loc["a", 1][1:], scipy.stats.ttest_1samp(gain[:, 0], 0)[:2])
    hac = OLS(gain[:-1, 1], np.ones(29)).fit(
        cov_type="HAC", cov_kwds={"maxlags": 1, "kernel": "uniform"}
    )
    assert_allclose(found.statistic["a", 2], hac.tvalues[0] * np.sqrt((29 + 1 - 4 + 2 / 29) / 29))
    for loss in ("crps", "mae"):
        ratio = test.table[loss]["_var"] / test.table[loss]["last"]
        assert_allclose(test.compare("_var", "last", loss=loss)[f"{loss}_ratio"], ratio)
    by_density = test.compare("_var", "last", loss="log_score")
    gains = test.table.log_score["_var"] - test.table.log_score["last"]
    assert_allclose(by_density.log_score_gain, gains)
    assert (by_density.statistic * gains < 0).all()
    with pytest.raises(ValueError, match="loss must be one of"):
        test.compare("_var", "last", loss="rmse")
    with pytest.raises(ValueError, match="no model 'other'"):
        test.compare("other", "last")


@pytest.mark.filterwarnings("ignore::jaxvarma.FitWarning")
def test_no_later_row_reaches_a_forecast():
    changed = Y.copy()
    changed.iloc[54:] = 1e4 * Y.iloc[54:].cumsum()
    found = [jv.backtest(y, {"auto": jv.auto}, steps=2, start=52, refit=2) for y in (Y, changed)]
    for name in found[0].errors:
        one, other = (
            y.to_numpy()[52:55] - test.errors[name][:3, 0]
            for y, test in zip((Y, changed), found, strict=True)
        )
        assert_allclose(one, other, atol=1e-9)


def test_a_failure_is_reported_and_loses_nothing_else():
    def fragile(y):
        if len(y) == 54:
            raise RuntimeError("no luck")
        fit = var(y)
        y[:] = 0  # Nor can a model harm the data.
        return fit

    with pytest.warns(jv.FitWarning, match="'fragile' failed at 1 origins.*no luck") as caught:
        test = jv.backtest(VALUES, {"fragile": fragile, "var": var}, start=50, refit=2)
    assert [warning.filename for warning in caught] == [__file__]
    assert test.failures == (("fragile", 54, "RuntimeError: no luck"),)
    assert np.flatnonzero(np.isnan(test.errors["fragile"][:, 0, 0])).tolist() == [4]
    assert np.array_equal(test.errors["fragile"][6:], test.errors["var"][6:])


def test_one_refusal_is_reported_once():
    models = {"bad": lambda y: jv.fit(y, (-1, 0)), "var": var}
    with pytest.warns(jv.FitWarning, match="'bad' failed at 10 origins"):
        test = jv.backtest(Y, models, start=50, refit=10)
    ((name, origin, message),) = test.failures
    assert (name, origin) == ("bad", 50) and message.endswith("at all 9 later origins)")
    with pytest.raises(ValueError, match=r"'bad' failed at every origin: .*order's p"):
        jv.backtest(Y, {"bad": models["bad"]})


def test_models_may_take_some_regressors_or_none():
    x = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 2)), Y.index, ["u", "v"])
    models = {
        "without": lambda y: var(y),
        "ignoring": lambda y, exog: var(y),
        "one": lambda y, exog: var(y, exog=exog[["v"]]),
    }
    run = partial(jv.backtest, Y.a, steps=2, start=57, refit=3)
    found = run(models, exog=x).errors
    for name, exog in (("without", None), ("ignoring", None), ("one", x.v)):
        assert_allclose(found[name], run({"var": var}, exog=exog).errors["var"])


def test_the_calibration_plot_shows_the_shares_below_the_quantiles():
    import matplotlib.pyplot as plt

    y = np.random.default_rng(0).normal(size=(2000, 2)) * [1, 0]
    noise, constant = jv.backtest(y, {}, start=500).plot_calibration().axes
    for axes in (noise, constant):
        assert_allclose(*axes.lines[0].get_data(), atol=0.03)
    expected = np.mean([y[t, 0] < y[t - 1, 0] for t in range(500, 2000)])
    assert noise.lines[1].get_ydata()[20] == pytest.approx(expected)
    plt.close("all")


def test_regressors_gaps_and_an_executor():
    x = np.random.default_rng(0).normal(size=60)
    y = VALUES[:, 0] + 2 * x
    y[57] = np.nan
    with ThreadPoolExecutor(2) as pool:
        test = jv.backtest(y, {"var": var}, steps=2, start=55, refit=5, exog=x, executor=pool)
    fit = var(y[:55], exog=x[:55]).update(y[55:58, None], x[55:58])
    assert_allclose(test.errors["var"][3, :, 0], y[58:] - fit.forecast(2, x[58:]).mean[:, 0])
    assert_allclose(test.errors["last"][3, 0], y[58] - y[56])
    assert test.table["count"]["var", "y1", 1] == 4


def test_names_stay_text_in_the_plot_and_the_page(test):
    import matplotlib.pyplot as plt

    picture = io.StringIO()
    with plt.rc_context({"svg.fonttype": "none"}):
        for figure in (test.plot(), test.plot_calibration()):
            figure.savefig(picture, format="svg")
    plt.close("all")
    assert picture.getvalue().count(">$b_$</text>") == picture.getvalue().count(">_var</text>") == 2
    assert "$b_$" in repr(test) and "$b_$" not in test._repr_html_()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"models": var}, "must be a dict"),
        ({"models": {"mean": var}}, "always there"),
        ({"start": 1.0}, "start must be"),
        ({"start": 60}, "from 2 to 59"),
        ({"start": "2030Q1"}, "a date from 2000Q3 to 2014Q4"),
        ({"start": "soon"}, "a date like 2014Q4"),
        ({"y": VALUES, "start": "2010Q1"}, "y has no dates"),
        ({"period": 40}, "sees only 36 rows"),
        ({"refit": 0}, "refit must be"),
        ({"window": 1}, "window must be"),
        ({"exog": np.ones(3)}, "exog has 3 rows"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        jv.backtest(**{"y": Y, "models": {"var": var}} | change)
