"""Structural shocks, and what they contributed to history."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxvarma as jv
from tests import oracle
from tests.invented import invented

N = np.nan
MIXED = {"impact": [[N, N, N], [N, N, N], [0, N, N]], "long_run": [[0, N, 0], [N, N, N], [N, N, N]]}


@pytest.fixture(scope="module")
def y():
    values = oracle.sample(0, oracle.random_params(1, 2, 1, 1), 60)
    values[[0, 20], [1, 0]] = np.nan
    return pd.DataFrame(values, pd.period_range("2000Q1", periods=60, freq="Q"), ["a", "_b$x$"])


@pytest.fixture(scope="module")
def fit(y):
    return invented(2, (1, 1), y.to_numpy())


def long_run(fit):
    phi, theta, sigma, _ = fit.params
    return np.linalg.solve(np.eye(len(sigma)) - phi.sum(0), np.eye(len(sigma)) - theta.sum(0))


def test_long_run_is_the_cholesky_factor_of_the_long_run_covariance(fit):
    total = long_run(fit)
    impact = np.linalg.solve(total, np.linalg.cholesky(total @ fit.params.sigma @ total.T))
    expected = jv.impulse_response(fit.params, 8) @ impact
    for identify in ("long_run", {"long_run": [[N, 0], [N, N]]}):
        assert_allclose(fit.impulse_response(8, identify=identify).mean, expected, atol=1e-12)
    parts = (expected**2).cumsum(axis=0)
    shares = fit.variance_decomposition(9, identify="long_run").mean
    assert_allclose(shares, parts / parts.sum(axis=2, keepdims=True), atol=1e-12)


def test_a_triangular_impact_is_cholesky(fit):
    found = fit.impulse_response(8, identify={"impact": [[N, 0], [N, N]]})
    assert_allclose(found, fit.impulse_response(8, True), atol=1e-12)


def test_mixed_restrictions_hold_and_have_delta_method_bands():
    fit = invented(3, (1, 1))
    impact = fit.impulse_response(0, identify=MIXED).mean[0]
    assert_allclose(impact @ impact.T, fit.params.sigma, atol=1e-12)
    assert_allclose((long_run(fit) @ impact)[0, [0, 2]], 0, atol=1e-12)
    assert impact[2, 0] == 0 and (np.diagonal(impact) > 0).all()
    for method in (jv.Fit.impulse_response, jv.Fit.variance_decomposition):
        jacobian, weighted = oracle.delta_method(
            fit, lambda f, method=method: method(f, 4, identify=MIXED).mean
        )
        expected = np.sqrt((jacobian * weighted).sum(axis=-1))
        assert_allclose(method(fit, 4, identify=MIXED).stderr, expected, atol=1e-8)


def test_rows_are_matched_by_name(fit):
    table = pd.DataFrame([[N, N], [N, 0]], ["b", "a"], ["supply", "demand"])
    found = fit.impulse_response(2, identify={"long_run": table})
    assert_array_equal(found, fit.impulse_response(2, identify="long_run"))


@pytest.mark.parametrize(
    ("identify", "message"),
    [
        ({}, "too few"),
        ({"impact": MIXED["impact"]}, "too few"),
        ({"impact": np.where(np.eye(3), N, 0)}, "too many"),
        ({"impact": [[N, 0, N], [N, N, 0], [0, N, N]]}, "several sets of shocks"),
        ({"impact": [[N, N, 0], [N, N, 0], [N, 0, N]]}, "repeat what"),
        ("short_run", "must be 'long_run'"),
        ({"longrun": np.eye(3)}, "must be 'long_run'"),
        ({"impact": np.eye(2)}, r"needs \(3, 3\)"),
        ({"impact": np.tri(3)}, "only 0"),
    ],
)
def test_shocks_must_be_exactly_identified(identify, message):
    fit = invented(3, (1, 1), fixed={"sigma": np.eye(3)})
    with pytest.raises(ValueError, match=message):
        fit.impulse_response(2, identify=identify)


@pytest.mark.skipif(not oracle.REFERENCE.exists(), reason="no ../shared/reference")
def test_blanchard_and_quah():
    y = pd.read_csv(oracle.REFERENCE / "data" / "blanchard_quah.csv", index_col=0).dropna()
    fit = jv.fit(y.to_numpy(), (8, 0), exog=np.arange(len(y)), stderr=None)
    impact = fit.impulse_response(0, identify="long_run").mean[0]
    assert_allclose(impact, [[0.0556, -0.8767], [0.2102, 0.1927]], atol=0.1)


@pytest.mark.parametrize("identify", [None, "long_run"])
def test_history_is_the_responses_to_the_expected_shocks(fit, y, identify):
    n, history = len(y), fit.historical_decomposition(identify)
    psi = fit.impulse_response(n - 1, True, identify=identify).mean
    loading = sum(np.kron(np.eye(n, k=-k), psi[k]) for k in range(n))
    w = (y - fit.params.mu).to_numpy().ravel()
    seen = ~np.isnan(w)
    weights = np.linalg.solve(oracle.covariance(fit.params, n)[np.ix_(seen, seen)], w[seen])
    shocks = loading[seen].T @ weights
    assert_allclose(history.shocks.ravel(), shocks, atol=1e-10)
    assert_allclose(history.shares, (loading * shocks).reshape(n, 2, n, 2).sum(axis=2), atol=1e-10)
    assert_allclose(history.base + history.shares.sum(axis=-1), fit.impute().mean, atol=1e-12)
    assert_allclose(history.base[-1], fit.params.mu, atol=1e-8)


def test_history_of_differences_and_of_levels(y):
    levels = np.column_stack([y.a.fillna(0).cumsum(), y.iloc[:, 1].fillna(0)])
    fit = invented(2, (1, (1, 0), 0), levels)
    changes, whole = fit.historical_decomposition(), fit.historical_decomposition(levels=True)
    described = np.column_stack([np.diff(levels[:, 0], prepend=np.nan), levels[:, 1]])
    assert_allclose(changes.base + changes.shares.sum(axis=-1), described, atol=1e-12)
    assert_allclose(whole.base + whole.shares.sum(axis=-1), levels, atol=1e-12)
    assert_allclose(whole.shares[1:, 0], changes.shares[1:, 0].cumsum(axis=0), atol=1e-12)
    assert_allclose(np.diff(whole.base[-5:], axis=0), 0, atol=1e-8)


def test_history_keeps_names_and_dates(y):
    import matplotlib.pyplot as plt

    fit = jv.fit(y.fillna(0), (1, 0))
    history = fit.historical_decomposition()
    assert history.base.index.equals(y.index) and history.table().index.equals(y.index)
    assert_array_equal(history.table()["a", "_b$x$"], history.shares[:, 0, 1])
    figure = fit.plot_historical_decomposition()
    texts = figure.legends[0].get_texts()
    assert [(t.get_text(), t.get_parse_math()) for t in texts[:2]] == [(c, False) for c in y]
    assert fit.plot_impulse_response(4, identify="long_run").axes[1].get_title() == "shock 2"
    plt.close("all")
