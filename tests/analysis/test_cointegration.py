import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.linalg
import scipy.stats
from numpy.testing import assert_allclose
from statsmodels.tsa.coint_tables import c_sja, c_sjt
from statsmodels.tsa.vector_ar.vecm import coint_johansen

import jaxvarma as jv
from jaxvarma._analysis.cointegration import upper_tail
from tests import oracle

TRENDS = ("none", "level", "drift", "trend")
STATISTICS = ("trace", "max_eigenvalue")
N = 200


def one_relation(seed, n=N):
    shocks = np.random.default_rng(seed).normal(size=(n, 3))
    walks = shocks[:, :2].cumsum(axis=0)
    return np.column_stack([walks, walks @ [1, -0.5] + shocks[:, 2]])


Y = one_relation(0)
SEASONS = np.eye(4)[np.arange(N) % 4, :3] - 0.25
FRAME = pd.DataFrame(Y, pd.period_range("1970Q1", periods=N, freq="Q"), ["a", "b", "c"])


def textbook_eigenvalues(y, p, trend, exog):
    """From the moment matrices of two sets of residuals, a row at a time."""
    changes, levels, others = [], [], []
    for t in range(p, len(y)):
        if not np.isnan(y[t - p : t + 1]).any():
            changes.append(y[t] - y[t - 1])
            levels.append([*y[t - 1], *{"level": [1], "trend": [t]}.get(trend, [])])
            lags = [x for i in range(1, p) for x in y[t - i] - y[t - i - 1]]
            others.append([*lags, *exog[t], *([1] if trend in ("drift", "trend") else [])])
    z = np.array(others)
    r0, r1 = (np.array(x) - z @ np.linalg.lstsq(z, x)[0] for x in (changes, levels))
    explained = r1.T @ r0 @ np.linalg.solve(r0.T @ r0, r0.T @ r1)
    return scipy.linalg.eigvalsh(explained, r1.T @ r1)[::-1][: y.shape[1]], len(z)


@pytest.mark.parametrize(("trend", "code"), [("none", -1), ("drift", 0)])
@pytest.mark.parametrize("p", [2, 4])
@pytest.mark.filterwarnings("ignore::numpy.exceptions.ComplexWarning:statsmodels")  # on NumPy 2.5
def test_statistics_match_statsmodels(trend, code, p):
    ours, theirs = jv.cointegration_test(Y, p, trend=trend), coint_johansen(Y, code, p - 1)
    assert_allclose(ours.eigenvalues, theirs.eig, rtol=1e-8)
    assert_allclose(ours.trace, theirs.trace_stat, rtol=1e-8)
    assert_allclose(ours.max_eigenvalue, theirs.max_eig_stat, rtol=1e-8)
    assert ours.rank == 1


@pytest.mark.parametrize("trend", TRENDS)
@pytest.mark.parametrize(("m", "p"), [(1, 1), (3, 1), (3, 3)])
def test_regressors_and_gaps_match_the_textbook(trend, m, p):
    y = Y[:, :m].copy()
    y[:9, 0] = y[90, -1] = y[-1] = np.nan
    test = jv.cointegration_test(y, p, trend=trend, exog=SEASONS)
    expected, rows = textbook_eigenvalues(y, p, trend, SEASONS)
    assert_allclose(test.eigenvalues, expected, rtol=1e-8)
    assert_allclose(test.max_eigenvalue, -rows * np.log1p(-expected), rtol=1e-8)
    assert test.nobs == rows


def test_danish_money_demand_matches_gretl():
    file = oracle.REFERENCE / "data" / "denmark.csv"
    if not file.exists():
        pytest.skip("no ../shared/reference")
    y = jv.read_series(file)
    test = jv.cointegration_test(y, 2, trend="level", exog=SEASONS[: len(y)])
    assert_allclose(test.eigenvalues, [0.43317, 0.17758, 0.11279, 0.043411], atol=6e-6)
    assert_allclose(test.trace, [49.144, 19.057, 8.695, 2.352], atol=6e-4)
    assert_allclose(test.max_eigenvalue, [30.087, 10.362, 6.343, 2.352], atol=6e-4)
    # gretl's come from a gamma approximation.
    assert_allclose(test.p_value, [0.128, 0.783, 0.765, 0.709], atol=0.01)
    assert test.rank == 0


@pytest.mark.parametrize(("trend", "code"), [("none", -1), ("drift", 0)])
@pytest.mark.parametrize(("statistic", "table"), [("trace", c_sjt), ("max_eigenvalue", c_sja)])
def test_p_values_at_the_critical_values_of_statsmodels(trend, code, statistic, table):
    for d in range(1, 13):
        found = [upper_tail(value, statistic, trend, d) for value in table(d, code)]
        assert_allclose(found, [0.1, 0.05, 0.01], rtol=0.05)


@pytest.mark.parametrize(
    ("trend", "values"),
    [
        ("level", [9.1645, 20.2618, 35.1928, 54.0790, 76.9728]),
        ("trend", [12.5180, 25.8721, 42.9153, 63.8761, 88.8038]),
    ],
)
def test_p_values_at_the_5_percent_points_of_mackinnon_haug_and_michelis(trend, values):
    found = [upper_tail(value, "trace", trend, d) for d, value in enumerate(values, 1)]
    assert_allclose(found, 0.05, rtol=0.03)


def test_one_dimension_with_a_drift_is_chi_square():
    for p, error in [(0.99, 0.01), (0.5, 0.01), (0.01, 0.02), (1e-3, 0.05), (1e-6, 0.25)]:
        found = upper_tail(scipy.stats.chi2.isf(p, 1), "trace", "drift", 1)
        assert found == pytest.approx(p, rel=error)


@pytest.mark.parametrize("trend", TRENDS)
def test_tails_fall_with_the_value_and_rise_with_the_dimension(trend):
    values = np.linspace(0, 85, 35) ** 2
    tails = np.array(
        [[[upper_tail(x, s, trend, d) for x in values] for d in range(1, 51)] for s in STATISTICS]
    )
    assert (np.diff(tails, axis=2) <= 0).all() and (np.diff(tails, axis=1) >= -1e-9).all()
    assert (tails[..., 0] == 1).all() and (tails[..., -1] < 1e-12).all()
    assert (tails[0] >= tails[1] - 1e-9).all()


@pytest.mark.parametrize("trend", TRENDS)
def test_p_values_of_random_walks_are_uniform(trend):
    steps = np.random.default_rng(1).normal(size=(400, 400, 2)) + (trend in ("drift", "trend"))
    tests = [jv.cointegration_test(y, 1, trend=trend) for y in steps.cumsum(axis=1)]
    for field in ("p_value", "max_eigenvalue_p_value"):
        assert scipy.stats.kstest([getattr(t, field)[0] for t in tests], "uniform").pvalue > 0.01


def test_rank_runs_from_none_to_all():
    noise = np.random.default_rng(2).normal(size=(200, N, 3))
    assert {jv.cointegration_test(y, 1).rank for y in noise} == {3}
    ranks = [jv.cointegration_test(y, 1, trend="level").rank for y in noise.cumsum(axis=1)]
    assert ranks.count(0) >= 180  # 190 are expected, give or take 3


@pytest.mark.parametrize("trend", TRENDS)
def test_units_and_levels_do_not_matter(trend):
    base = jv.cointegration_test(Y, 3, trend=trend, exog=SEASONS)
    scaled = jv.cointegration_test(Y * [1e-150, 1, 1e150], 3, trend=trend, exog=SEASONS * 1e-30)
    assert_allclose(scaled.trace, base.trace, rtol=1e-9)
    # Without a constant the level is part of the model, but a mixture of the series is not.
    high = Y + 1e9
    same = high - np.outer(high[:, 0], [0, 1, 1]) if trend == "none" else Y
    found, expected = (jv.cointegration_test(y, 3, trend=trend).trace for y in (high, same))
    assert_allclose(found, expected, rtol=1e-5)


def test_tables_and_report():
    test = jv.cointegration_test(FRAME, 2)
    assert_allclose(jv.cointegration_test(pl.from_numpy(Y), 2).trace, test.trace)
    lines = str(test).splitlines()
    assert "a, b, c" in lines[1] and "198 rows" in lines[2]
    assert lines[5].split()[:4] == [
        "0",
        f"{test.eigenvalues[0]:.4f}",
        f"{test.trace[0]:.2f}",
        "<0.0001",
    ]
    assert lines[-1].endswith("rank 1: one stationary relation.")
    assert "rows are few" in str(jv.cointegration_test(FRAME[:30], 2))


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (FRAME[::-1], {}, "not in increasing order"),
        (FRAME.drop(FRAME.index[50]), {}, "skips dates"),
        (np.where(np.arange(N)[:, None] % 20 == 10, np.nan, Y), {}, "Gaps cost 30 of 198"),
        (Y, {"trend": "level", "exog": SEASONS + 0.25}, "Subtract its mean"),
        (Y, {"exog": np.arange(N) > 80}, "shifts its level"),
    ],
)
def test_warnings_point_at_the_call(y, options, message):
    with pytest.warns(jv.FitWarning, match=message) as caught:
        jv.cointegration_test(y, 2, **options)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (Y, {"p": 0}, "p, the AR order in levels, must be a whole number of at least 1"),
        (Y, {"p": (2, 1)}, "whole number"),
        (Y, {"p": 10**9}, "too few rows"),
        (Y, {"trend": "c"}, "trend must be one of"),
        (Y[:11], {}, "needs 10 .* can use 9 of 11"),
        (Y * [1, np.nan, 1], {}, "'y2' has the most gaps"),
        (Y * [1, np.inf, 1], {}, "'y2' of y is infinite"),
        (Y * [1, 0, 1], {}, "'y2' of y is constant"),
        (Y.T, {}, "transposed"),
        (np.ones((60, 51)), {}, "limit is 50"),
        (np.c_[Y, Y[:, 0] + Y[:, 1]], {}, "of column 'y1' of y, column 'y2' of y, column 'y4'"),
        (np.c_[Y, Y[:, 0] + 1e9], {}, "collinear.*'y1'.*'y4'"),
        (np.c_[Y, np.arange(N)], {}, "collinear.*'y4' of y, the constant"),
        (np.c_[Y[1:], Y[:-1, 0]], {"p": 1}, "collinear.*'y1'.*'y4'"),
        (Y, {"exog": np.ones(N)}, "collinear.*the constant of trend='drift', exog 'x1'"),
        (Y, {"exog": np.arange(N) == 0}, "exog 'x1' is zero"),
        (Y, {"exog": np.full(N, np.nan)}, "'x1' of exog is nan"),
        (Y, {"exog": SEASONS[1:]}, "199 rows"),
    ],
)
def test_bad_input(y, options, message):
    with pytest.raises(ValueError, match=message):
        jv.cointegration_test(y, **{"p": 2} | options)


def test_the_differences_of_a_step_are_taken_as_the_warning_advises():
    pulse = pd.Series(np.arange(N) > 80, FRAME.index, float).diff()  # The first is missing.
    found = jv.cointegration_test(FRAME, 2, exog=pulse)
    expected = textbook_eigenvalues(Y, 2, "drift", pulse.fillna(0).to_numpy()[:, None])[0]
    np.testing.assert_allclose(found.eigenvalues, expected, 1e-8)
