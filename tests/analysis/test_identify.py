import numpy as np
import pandas as pd
import pytest
import scipy.stats
from statsmodels.tsa.api import VAR
from statsmodels.tsa.stattools import acf, pacf

import jaxvarma as jv
from jaxvarma._analysis.text import chi_square
from tests import oracle

Y = oracle.sample(0, oracle.random_params(0, 3, 2, 1), 150)
KINDS = ("cross_correlation", "partial_lag_correlation", "partial_autoregression")
NAG = [c for c in oracle.reference_cases("published.json") if c.id in (None, "nag_example")]


@pytest.mark.parametrize("case", NAG)
def test_nag_example(case):
    found = jv.identify(oracle.shipped("nag"), 10)
    for kind in KINDS:
        expected = np.array(case["expect"][kind])
        expected = expected if kind == "partial_autoregression" else expected.swapaxes(1, 2)
        off = np.argwhere(~(abs(getattr(found, kind).value - expected) < 5.1e-4)).tolist()
        # NAG prints 0.057 in one cell, where the definition (next test) gives 0.05639.
        assert off == ([[8, 1, 1]] if kind == "partial_lag_correlation" else [])
    np.testing.assert_allclose(found.cross_correlation.stderr, 48**-0.5)
    np.testing.assert_allclose(found.partial_lag_correlation.stderr, 48**-0.5)


def test_partial_lag_correlations_follow_their_definition():
    y = oracle.shipped("nag")
    found, z = jv.identify(y, 10), np.pad(y - y.mean(), [(10, 10), (0, 0)])
    for lag in range(2, 11):
        rows = np.hstack([np.roll(z, k, axis=0) for k in range(lag + 1)])
        ends, between = np.c_[rows[:, :2], rows[:, -2:]], rows[:, 2:-2]
        expected = np.corrcoef((ends - between @ np.linalg.lstsq(between, ends)[0]).T)[:2, 2:]
        np.testing.assert_allclose(found.partial_lag_correlation.value[lag - 1], expected)


def test_partial_autoregressions_are_those_of_statsmodels():
    found = jv.identify(Y, 5)
    for order in range(1, 6):
        full = VAR(Y).fit(order)
        value, stderr = (part[order - 1] for part in found.partial_autoregression)
        np.testing.assert_allclose(value, full.coefs[-1], rtol=1e-8)
        np.testing.assert_allclose(stderr, full.stderr[-3:].T, rtol=1e-8)
        ratio = np.linalg.det(
            VAR(Y[1:]).fit(order - 1).sigma_u_mle @ np.linalg.inv(full.sigma_u_mle)
        )
        statistic = (full.nobs - 1.5 - 3 * order) * np.log(ratio)
        expected = statistic, 9, scipy.stats.chi2.sf(statistic, 9)
        np.testing.assert_allclose(found.order_tests[order - 1], expected, rtol=1e-7)


def test_one_series_gives_the_acf_and_pacf():
    found = jv.identify(Y[:, 0], 12)
    np.testing.assert_allclose(found.cross_correlation.value.ravel(), acf(Y[:, 0], nlags=12)[1:])
    expected = pacf(Y[:, 0], 12, method="ldb")[1:]
    np.testing.assert_allclose(found.partial_lag_correlation.value.ravel(), expected)


def test_the_row_is_the_later_series_and_the_table_shows_it():
    y = np.random.default_rng(1).normal(size=(10_000, 2))
    y[2:, 1] -= y[:-2, 0]
    found = jv.identify(pd.DataFrame(y, columns=["lead", "follow"]), 2)
    for kind in KINDS:
        matrices = getattr(found, kind)
        assert np.argwhere(abs(matrices.value) > 0.1).tolist() == [[1, 1, 0]]
        assert matrices.signs[1, 1, 0] == "-"
    line = next(line for line in str(found).splitlines() if line.startswith("follow"))
    assert line.split()[2][0] == "-"
    expected = np.linalg.lstsq(np.c_[np.ones(9998), y[1:-1], y[:-2]], y[2:])[0][-2:].T
    np.testing.assert_allclose(found.partial_autoregression.value[1], expected, atol=1e-12)


def test_gaps_use_the_observed_pairs_and_the_complete_windows():
    y = np.where(np.random.default_rng(2).random(Y.shape) < 0.04, np.nan, Y)
    found, z = jv.identify(y, 4), (y - np.nanmean(y, 0)) / np.nanstd(y, 0)
    for lag in range(1, 5):
        products = z[lag:, :, None] * z[:-lag, None]
        expected = np.nansum(products, 0) / (np.isfinite(products).sum(0) + lag)
        np.testing.assert_allclose(found.cross_correlation.value[lag - 1], expected)
        rows = np.hstack([y[lag - k : len(y) - k] for k in range(lag + 1)])
        rows = rows[np.isfinite(rows).all(1)]
        design = np.c_[np.ones(len(rows)), rows[:, 3:]]
        expected = np.linalg.lstsq(design, rows[:, :3])[0][-3:].T
        np.testing.assert_allclose(found.partial_autoregression.value[lag - 1], expected)
        ends, between = np.c_[rows[:, :3], rows[:, -3:]], design[:, :-3]
        expected = np.corrcoef((ends - between @ np.linalg.lstsq(between, ends)[0]).T)[:3, 3:]
        np.testing.assert_allclose(found.partial_lag_correlation.value[lag - 1], expected)


def test_units_and_empty_rows_at_the_ends_change_nothing():
    units = np.array([1e-100, 1, 1e100])
    base, other = jv.identify(Y), jv.identify(np.vstack([np.full((2, 3), np.nan), Y * units]))
    for kind in KINDS[:2]:
        np.testing.assert_allclose(getattr(other, kind), getattr(base, kind), atol=1e-10)
    expected = np.array(base.partial_autoregression) * units[:, None] / units
    np.testing.assert_allclose(other.partial_autoregression, expected, rtol=1e-7)


def test_what_the_data_cannot_determine_is_nan():
    short = jv.identify(Y[:12], 11)
    known = np.isfinite(short.partial_autoregression.value).all(axis=(1, 2))
    assert known.tolist() == [True] * 2 + [False] * 9
    assert (short.partial_lag_correlation.signs[-1] == "?").all()
    twins = jv.identify(np.c_[Y, Y[:, 0] - Y[:, 1]], 3)
    assert np.isfinite(twins.cross_correlation.value).all()
    assert np.isnan([twins.partial_lag_correlation, twins.partial_autoregression]).all()
    assert "????" in str(twins) and "lag" in str(jv.identify([1.0, 3, 2]))


def test_names_stay_text():
    page = jv.identify(pd.DataFrame(Y, columns=["<b>x</b>", "$a_$", "=1+1"]))._repr_html_()
    assert "<b>" not in page and "$a_$" not in page
    assert "&lt;b&gt;x&lt;/b&gt;" in page and "=1+1" in page


@pytest.mark.parametrize(
    ("y", "lags", "message"),
    [
        (Y, 0, "lags must be a whole number"),
        (Y, 2.5, "lags must be a whole number"),
        (Y, 150, "less than the 150 rows"),
        (np.tile(Y, (10, 1)), 1000, "at most 2000"),
        (Y.T, 1, "transposed"),
        (Y * [1, 0, 1], 1, "'y2' of y is constant"),
        (Y * [1, 1, np.nan], 1, "'y3' of y has 0 numbers"),
        (Y * [np.inf, 1, 1], 1, "'y1' of y is infinite"),
    ],
)
def test_bad_input(y, lags, message):
    with pytest.raises(ValueError, match=message):
        jv.identify(y, lags)


def test_rows_that_run_backwards_are_warned_of():
    y = pd.DataFrame(Y, pd.date_range("2000-01-01", periods=len(Y)))
    jv.identify(y)
    with pytest.warns(jv.FitWarning, match="not in increasing order") as caught:
        jv.identify(y[::-1])
    assert caught[0].filename == __file__ and "forecasts" not in str(caught[0].message)


@pytest.mark.parametrize("df", [1, 2, 3, 4, 7, 40, 1001, 20_000])
def test_chi_square_tail(df):
    for p in (1 - 1e-9, 0.9, 0.5, 0.05, 1e-12, 1e-200):
        found = chi_square(scipy.stats.chi2.isf(p, df), df).p_value
        assert found == pytest.approx(p, rel=1e-8, abs=0)
    assert (chi_square(0, df).p_value, chi_square(np.inf, df).p_value) == (1, 0)
