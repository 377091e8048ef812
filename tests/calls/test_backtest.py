import io
from concurrent.futures import ThreadPoolExecutor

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
    assert list(test.errors) == ["_var", "mean", "last"] and list(test.origins) == list(
        range(30, 60)
    )
    held = []
    for k, t in enumerate(test.origins):
        fitted = t - k % 4
        rows = np.vstack([VALUES[fitted - 25 : t], np.full((3, 2), np.nan)])
        mean, stderr = oracle.condition(var(VALUES[fitted - 25 : fitted]).params, rows)
        actual = np.vstack([VALUES, np.full((3, 2), np.nan)])[t : t + 3]
        assert_allclose(test.errors["_var"][k], actual - mean[-3:], atol=1e-9)
        assert_allclose(test.errors["mean"][k], actual - VALUES[t - 25 : t].mean(axis=0))
        assert_allclose(test.errors["last"][k], actual - VALUES[t - 1])
        held.append(abs(actual - mean[-3:])[0, 0] < scipy.stats.norm.ppf(0.9) * stderr[-3, 0])
    errors, row = test.errors["_var"][:, 0, 0], test.table.loc["_var", "a", 1]
    assert_allclose(row, [np.sqrt(np.mean(errors**2)), np.abs(errors).mean(), np.mean(held), 30])


def test_diebold_and_mariano(test):
    found = test.compare("_var", "last")
    gain = (test.errors["_var"] ** 2 - test.errors["last"] ** 2)[:, :, 0]
    assert_allclose(found.loc["a", 1][1:], scipy.stats.ttest_1samp(gain[:, 0], 0)[:2])
    hac = OLS(gain[:-1, 1], np.ones(29)).fit(
        cov_type="HAC", cov_kwds={"maxlags": 1, "kernel": "uniform"}
    )
    assert_allclose(found.statistic["a", 2], hac.tvalues[0] * np.sqrt((29 + 1 - 4 + 2 / 29) / 29))
    with pytest.raises(ValueError, match="no model 'other'"):
        test.compare("other", "last")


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
        test.plot().savefig(picture, format="svg")
    plt.close("all")
    assert ">$b_$</text>" in picture.getvalue() and ">_var</text>" in picture.getvalue()
    assert "$b_$" in repr(test) and "$b_$" not in test._repr_html_()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"models": var}, "must be a dict"),
        ({"models": {"mean": var}}, "always there"),
        ({"start": 1.0}, "start must be"),
        ({"start": 60}, "from 2 to 59"),
        ({"refit": 0}, "refit must be"),
        ({"window": 1}, "window must be"),
        ({"exog": np.ones(3)}, "exog has 3 rows"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        jv.backtest(**{"y": Y, "models": {"var": var}} | change)
