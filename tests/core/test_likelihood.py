import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvarma as jv
from jaxvarma._core import presample
from tests import oracle

EXACT = ["mauricio", "kalman"]
SHAPES = [
    (1, 0, 0, 7),
    (1, 9, 12, 30),
    (2, 1, 1, 40),
    (2, 3, 0, 2),
    (2, 2, 6, 4),
    (3, 0, 2, 25),
    (2, 10, 1, 30),
    (5, 3, 1, 12),
]


@pytest.mark.parametrize("method", EXACT)
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_agrees_with_dense_likelihood(shape, method):
    for seed in range(5):
        params = oracle.random_params(seed, *shape[:3], ar=0.5 + 0.1 * seed, ma=0.99 - 0.1 * seed)
        y = oracle.sample(seed, params, shape[3])
        assert_allclose(jv.loglike(params, y, method=method), oracle.loglike(params, y), 1e-10)


@pytest.mark.parametrize("orders", [(1, 1, 0), (2, 2, 3), (3, 3, 1)], ids=str)
def test_the_two_presample_solvers_agree(orders, x64):
    phi, theta, *_ = oracle.random_params(1, *orders)
    solvers = (presample.by_kohn_ansley, presample.by_doubling)
    assert_allclose(*(jax.jit(solver)(phi, theta) for solver in solvers), atol=1e-11)


def test_any_pattern_of_gaps():
    params = oracle.random_params(0, 2, 1, 1)
    for seed in range(10):
        y = oracle.sample(seed, params, 40)
        y[np.random.default_rng(seed).random(y.shape) < 0.05 + seed / 12] = np.nan
        assert_allclose(jv.loglike(params, y), oracle.loglike(params, y), 1e-10)
    assert np.isnan(jv.loglike(params, y, method="mauricio"))
    assert jv.loglike(params, y * np.nan) == 0


@pytest.mark.parametrize("shape", [(2, 1, 1, 40), (2, 2, 6, 12)], ids=str)
@pytest.mark.parametrize("method", EXACT)
def test_length_ignores_any_padding(shape, method):
    params = oracle.random_params(2, *shape[:3])
    y = oracle.sample(2, params, shape[3])
    for length, padding in [(1, np.nan), (3, np.inf), (9, 1e300), (shape[3], 0)]:
        padded = np.where(np.arange(len(y))[:, None] < length, y, padding)
        value = jv.loglike(params, padded, method=method, length=length)
        assert_allclose(value, oracle.loglike(params, y[:length]), 1e-10)


def test_conditional_likelihood_is_the_recursion_from_zeros():
    params = oracle.random_params(3, 2, 1, 1)
    y = oracle.sample(3, params, 40)
    w, a = y - params.mu, []
    for t in range(40):
        a.append(w[t] + (params.theta[0] @ a[-1] - params.phi[0] @ w[t - 1] if t else 0))
    expected = sum(oracle.gaussian(shock, params.sigma) for shock in a)
    assert_allclose(jv.loglike(params, y, method="conditional"), expected, 1e-12)
    assert_allclose(jv.residuals(params, y, "conditional"), a, atol=1e-12)


def ma(*theta):
    return jv.Params(np.zeros((0, 1, 1)), np.reshape(theta, (-1, 1, 1)), np.eye(1), np.zeros(1))


def scalar_ma2(*roots):
    return ma(*-np.poly(roots).real[1:])


@pytest.mark.parametrize(
    "roots",
    [(1, 0), (-1, 1), (1, 1), (1, 0.9), (0.95, 0.95), (np.exp(0.7j), np.exp(-0.7j))],
    ids=str,
)
def test_ma_roots_on_or_near_the_circle_are_no_fault(roots):
    params = scalar_ma2(*roots)
    y = oracle.sample(0, params, 60)
    result = jv.evaluate(params, y)
    assert result.fault == jv.Fault.NONE
    assert_allclose(result.loglike, oracle.loglike(params, y), 1e-9)


@pytest.mark.parametrize("roots", [(1.00001, 0), (1.002, 1.002), (1.1j, -1.1j), (1e3, 0)], ids=str)
def test_ma_roots_past_the_circle_need_the_kalman_filter(roots):
    params, y = scalar_ma2(*roots), np.random.default_rng(0).normal(size=60)
    assert jv.evaluate(params, y).fault == jv.Fault.NOT_INVERTIBLE
    assert_allclose(jv.loglike(params, y, method="kalman"), oracle.loglike(params, y), 1e-9)


def test_repeated_and_seasonal_unit_roots():
    y = np.random.default_rng(0).normal(size=60)
    pair = np.exp([0.7j, -0.7j])
    for lags, fault in [
        (-np.poly([*pair, *pair, *[0] * 9]).real[1:], jv.Fault.NONE),
        ([1, *[0] * 10, 1, -1], jv.Fault.NONE),
        ([*[0] * 11, 1.01, 0], jv.Fault.NOT_INVERTIBLE),
    ]:
        assert jv.evaluate(ma(*lags), y).fault == fault


@pytest.mark.parametrize(
    ("truncate", "expected"), [(0.001, (4, 13, 60)), (0.01, (3, 8, 54)), (0.1, (1, 3, 9))]
)
def test_switch_points_of_as_154(truncate, expected):
    y = np.random.default_rng(0).normal(size=60)
    for theta, steps in zip((0.5, 0.8, 0.99), expected, strict=True):
        for sign in (1, -1):
            result = jv.evaluate(ma(sign * theta), y, method="kalman", truncate=truncate)
            assert result.steps == steps


@pytest.mark.parametrize("method", EXACT)
def test_truncation_error_shrinks_with_the_tolerance(method):
    params = oracle.random_params(0, 2, 1, 1)
    y = oracle.sample(0, params, 1100)
    results = [jv.evaluate(params, y, method=method, truncate=t) for t in (1e-1, 1e-4, 1e-14)]
    errors = [abs(r.loglike - oracle.loglike(params, y)) for r in results]
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 1e-8
    assert results[0].steps < results[1].steps < results[2].steps < 200


@pytest.mark.parametrize("theta", [0.5, 0.99])
def test_truncation_of_a_long_series_near_and_far_from_the_circle(theta):
    y = oracle.sample(0, ma(theta), 5000)
    exact = jv.loglike(ma(theta), y, method="kalman")
    assert_allclose(jv.loglike(ma(theta), y, truncate=1e-12), exact, 1e-12)


def test_a_gap_restarts_the_full_filter_until_every_lag_has_settled():
    phi = np.array([0, 0, 0, 0.8]).reshape(4, 1, 1)
    params = jv.Params(phi, phi[:0], np.eye(1), np.zeros(1))
    y = oracle.sample(0, params, 60)
    y[30] = np.nan
    result = jv.evaluate(params, y, truncate=1e-9)
    assert_allclose(result.loglike, oracle.loglike(params, y), 1e-10)
    assert result.steps == 4 + 5


def test_parts_add_up():
    params = oracle.random_params(0, 2, 1, 1)
    result = jv.evaluate(params, oracle.sample(0, params, 40))
    assert_allclose(result.logdet, np.linalg.slogdet(oracle.covariance(params, 40))[1])
    assert_allclose(-2 * result.loglike, 80 * np.log(2 * np.pi) + sum(result[1:3]))
    assert result.steps == 40


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"phi": np.zeros((1, 3, 3))}, r"phi has shape \(1, 3, 3\).*\(p, 2, 2\)"),
        ({"theta": np.zeros((2, 2))}, r"theta has shape \(2, 2\).*\(q, 2, 2\)"),
        ({"sigma": np.ones(2)}, r"sigma has shape \(2,\)"),
        ({"mu": 0.0}, r"mu has shape \(\).*\(2,\)"),
        ({"y": np.zeros((2, 40))}, r"y has shape \(2, 40\).*\(n, 2\)"),
        ({"y": np.zeros((40, 2), complex)}, "real numbers"),
        ({"method": "exact"}, "method must be one of"),
        ({"truncate": -1}, "truncate must be"),
        ({"length": 41}, "length must be"),
    ],
)
def test_bad_arguments_are_named(change, message):
    given = oracle.random_params(0, 2, 1, 1)._asdict() | {"y": np.zeros((40, 2))} | change
    params = jv.Params(*(given.pop(name) for name in jv.Params._fields))
    with pytest.raises(ValueError, match=message):
        jv.loglike(params, **given)
