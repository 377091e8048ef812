"""`nowcast` and the tables of responses, against an AR(1)'s closed forms and the arrays."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import jaxvarma as jv

MONTHS = pd.period_range(end="2024-05", periods=149, freq="M")


def ar(columns, seed=0):
    shocks = np.random.default_rng(seed).normal(size=(len(MONTHS), len(columns)))
    return pd.DataFrame(lfilter([1], [1, -0.6], shocks, axis=0), MONTHS, columns)


@pytest.fixture(scope="module")
def pair():
    return jv.fit(ar(["a", "b"]), (1, 0), stationary=False)


def test_a_gap_and_a_later_row_under_a_log():
    z = ar(["a"]).a / 3
    fit = jv.fit(np.exp(z.mask(z.index == "2020-03")), (1, 0), transform="log")
    phi, mu, variance = (fit.coef[key].item() for key in ("phi", "mu", "sigma"))
    inside = mu + phi * (z["2020-02"] + z["2020-04"] - 2 * mu) / (1 + phi**2)
    cases = {
        "2020-03": (inside, variance / (1 + phi**2)),
        "2024-07": (mu + phi**2 * (z.iloc[-1] - mu), variance * (1 + phi**2)),
    }
    for time, (centre, spread) in cases.items():
        expected = np.exp(centre + np.array([-1, 1]) * 1.2815516 * spread**0.5)
        np.testing.assert_allclose(fit.nowcast("a", time, 0.8)[2:], expected, rtol=1e-5)
    seen = np.exp(z["2020-02"])
    assert fit.nowcast(0, "2020-02") == (seen, 0, seen, seen)


def test_a_quarter_is_its_total_before_and_after_its_last_month():
    y = ar(["gdp", "output"])
    y["gdp"] = (y.gdp + y.output + 10).rolling(3).sum().where(MONTHS.month % 3 == 0)
    fit = jv.fit(y, (1, 0), aggregate={"gdp": "sum"})
    before = fit.nowcast("gdp", "2024Q2")
    after = fit.update([np.nan, np.nan]).nowcast("gdp", "2024Q2")
    np.testing.assert_allclose(before, after, rtol=1e-6)
    months = [*fit.impute().mean.gdp[-2:], fit.forecast(1).mean.gdp.iloc[0]]
    assert before.mean == pytest.approx(sum(months))
    assert all(type(number) is float for number in before)
    assert fit.nowcast("gdp", "2024Q1")[:2] == pytest.approx((y.gdp["2024-03"], 0), abs=1e-6)


def test_what_a_nowcast_needs_is_named(tmp_path):
    table = ar(["a", "x"])
    table.iloc[50] = np.nan
    fit = jv.auto(table.a, exog=table[["x"]])
    expected = fit.forecast(1, [[2.0]]).mean.a.iloc[0]
    fit.save(tmp_path / "fit.json")
    loaded = jv.load(tmp_path / "fit.json")
    assert loaded.nowcast("a", "2024-06", exog=[[2.0]]).mean == pytest.approx(expected)
    for one, arguments, text in [
        (fit, ("a", "2024-06"), "as exog"),
        (fit, ("a", MONTHS[50]), "want of exog"),
        (fit, ("b", "2024-05"), "series"),
        (fit, ("a", "1990-01"), "time is"),
        (fit, ("a", "2024-05", 95), "level"),
        (loaded, ("a", "2024-05"), "data=True"),
    ]:
        with pytest.raises(ValueError, match=text):
            one.nowcast(*arguments)


@pytest.mark.parametrize(
    ("method", "identify", "first", "shocks"),
    [
        ("impulse_response", None, 0, ["a", "b"]),
        ("impulse_response", "long_run", 0, ["shock 1", "shock 2"]),
        ("impulse_response", {"signs": {"a": 1}}, 0, ["shock 1"]),
        ("variance_decomposition", None, 1, ["a", "b"]),
    ],
)
def test_a_table_of_responses_has_every_cell_under_its_names(pair, method, identify, first, shocks):
    bands = getattr(pair, method)(4, identify=identify)
    table = pickle.loads(pickle.dumps(bands)).table()
    assert list(table) == ["step", "series", "shock", "mean", "lower", "upper"]
    assert len(table.drop_duplicates(["step", "series", "shock"])) == bands.mean.size
    for step, series, shock, *values in table.itertuples(index=False):
        cell = step - first, "ab".index(series), shocks.index(shock)
        assert values == [bands.mean[cell], bands.lower[cell], bands.upper[cell]]


def test_factors_name_their_shocks_and_nowcast():
    y = ar([*"abcde"]).add(2 * ar(["common"], 1).common, axis=0)
    y.iloc[-1, 0] = np.nan
    fit = jv.fit(y, jv.Factors(1))
    for bands in (fit.impulse_response(2), fit.variance_decomposition(3)):
        assert bands.table().shock.tolist() == ["factor 1"] * 15
    assert fit.nowcast("a", "2024-05").mean == pytest.approx(fit.impute().mean.a.iloc[-1])
