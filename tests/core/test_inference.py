import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvarma as jv
from tests import oracle

PARAMS = oracle.random_params(4, 2, 2, 1)


def series(gaps):
    y = oracle.sample(4, PARAMS, 30)
    if gaps:
        y[[0, 1, 7, 7, 20, 29], [0, 0, 0, 1, 1, 1]] = np.nan
    return y


@pytest.mark.parametrize("gaps", [False, True])
def test_residual_kinds_match_dense_algebra(gaps):
    y = series(gaps)
    w = (y - PARAMS.mu).ravel()
    seen = ~np.isnan(w)
    cov = oracle.covariance(PARAMS, 30)[np.ix_(seen, seen)]
    root, same_row = np.linalg.cholesky(cov), np.kron(np.eye(30), np.ones((2, 2)))[seen][:, seen]
    z = np.linalg.solve(root, w[seen])
    shock_root = np.linalg.cholesky(np.kron(np.eye(30), PARAMS.sigma)[seen][:, seen])
    expected = {"standardized": z, "prediction": (root * same_row) @ z, "rescaled": shock_root @ z}
    for kind, values in expected.items():
        found = jv.residuals(PARAMS, y, kind).ravel()
        assert_allclose(found[seen], values, atol=1e-10)
        assert np.isnan(found[~seen]).all()

    a, b = oracle.stacked_form(PARAMS)
    psi = [np.linalg.matrix_power(a, k)[:2] @ b for k in range(30)]
    with_shocks = sum(np.kron(np.eye(30, k=-k), psi[k] @ PARAMS.sigma) for k in range(30))
    smoothed = with_shocks[seen].T @ np.linalg.solve(cov, w[seen])
    assert_allclose(jv.residuals(PARAMS, y, "smoothed").ravel(), smoothed, atol=1e-10)
    assert_allclose(jv.impulse_response(PARAMS, 29), psi, atol=1e-12)


def test_forecasts_and_imputations_are_conditional_means():
    y = series(gaps=True)
    mean, stderr = oracle.condition(PARAMS, np.vstack([y, np.full((4, 2), np.nan)]))
    ahead, filled = jv.forecast(PARAMS, y, 4), jv.impute(PARAMS, y)
    assert_allclose(np.vstack([filled.mean, ahead.mean]), mean, atol=1e-10)
    assert_allclose(np.vstack([filled.stderr, ahead.stderr]), stderr, atol=1e-10)
    padded = jv.forecast(PARAMS, np.vstack([y, np.full((3, 2), np.inf)]), 4, length=30)
    assert_allclose(padded.cov, ahead.cov)
    assert_allclose(padded.mean, ahead.mean)


def test_autocovariance_and_variance_shares():
    assert_allclose(jv.autocovariance(PARAMS, 6), oracle.autocovariances(PARAMS, 7), atol=1e-11)
    plain = jv.impulse_response(PARAMS, 29)
    orthogonal = plain @ np.linalg.cholesky(PARAMS.sigma)
    assert_allclose(jv.impulse_response(PARAMS, 29, True, cumulative=True), orthogonal.cumsum(0))
    variance = np.einsum("kij,jl,kil->ki", plain, PARAMS.sigma, plain).cumsum(0)
    shares = (orthogonal**2).cumsum(0) / variance[..., None]
    assert_allclose(jv.variance_decomposition(PARAMS, 30), shares)


@pytest.mark.parametrize("params", [PARAMS, PARAMS._replace(phi=PARAMS.phi * 0)])
def test_simulation_starts_in_the_stationary_law(params, x64):
    keys = jax.random.split(jax.random.key(0), 40000)
    draws = np.asarray(jax.vmap(lambda key: jv.simulate(key, params, 3))(keys)) - params.mu
    z = np.linalg.solve(np.linalg.cholesky(oracle.covariance(params, 3)), draws.reshape(-1, 6).T)
    assert_allclose(z @ z.T / 40000, np.eye(6), atol=0.03)


@pytest.mark.parametrize("orders", [(1, 3, 0), (3, 2, 2)], ids=str)
def test_constrain_is_admissible_and_unconstrain_inverts_it(orders):
    m, p, q = orders
    for seed in range(20):
        vector = np.random.default_rng(seed).normal(size=(p + q) * m * m + m * (m + 3) // 2)
        params = jv.constrain(vector, *orders)
        assert max(oracle.radius(params.phi), oracle.radius(params.theta)) < 1
        assert_allclose(jv.unconstrain(params), vector, atol=1e-6)
    assert np.isnan(jv.unconstrain(params._replace(phi=params.phi + 9 * np.eye(m)))).any()


def test_everything_has_the_right_derivative_at_zero_coefficients(x64):
    y = series(gaps=True)

    def outputs(t):
        params = jv.constrain(t[0] * np.linspace(-1, 1, 13), 2, 1, 1)
        parts = [
            jv.forecast(params, y, 2).stderr,
            jv.impute(params, y).stderr,
            jv.residuals(params, y, "smoothed"),
            jv.autocovariance(params, 2),
            jv.variance_decomposition(params, 3) ** 2,
        ]
        return sum(part.sum() for part in parts)

    zero = np.zeros(1)
    assert_allclose(
        oracle.jit_once(jax.grad(outputs))(zero), oracle.slope(oracle.jit_once(outputs), zero), 1e-7
    )


def test_inadmissible_parameters_give_nan():
    bad, y = PARAMS._replace(phi=PARAMS.phi * 3), series(gaps=True)
    results = [jv.forecast(bad, y, 4).mean, jv.residuals(bad, y), jv.autocovariance(bad, 6)]
    assert all(np.isnan(result).all() for result in results)


def test_imputation_keeps_its_digits_across_a_long_gap_near_a_double_unit_root():
    """An AR's precision is banded, which gives the gap's covariance with no cancellation."""
    n, phi, gap = 320, [1.989, -0.98901], slice(10, 310)
    whitener = (np.eye(n) - phi[0] * np.eye(n, k=-1) - phi[1] * np.eye(n, k=-2))[2:, gap]
    expected = np.linalg.norm(np.linalg.inv(np.linalg.qr(whitener, mode="r")), axis=1)
    y = np.zeros(n)
    y[gap] = np.nan
    params = jv.Params(np.reshape(phi, (2, 1, 1)), np.zeros((0, 1, 1)), np.eye(1), np.zeros(1))
    assert_allclose(jv.impute(params, y).stderr[gap, 0], expected, rtol=2e-5)
