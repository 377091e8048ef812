"""A summary of the data gives the likelihood of the rows."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvarma as jv
from jaxvarma._core import data_summary
from tests import oracle

pytestmark = pytest.mark.usefixtures("x64")
PARAMS = oracle.random_params(4, 2, 1, 1)._replace(mu=np.array([1e4, -3.0]))
Y = oracle.sample(0, PARAMS, 700)
SUMMARY = jv.summarize(Y)
SPOILT = SUMMARY._replace(rows=0 * Y)  # It is right only where the rows are not used.
value_and_grad = jax.jit(jax.value_and_grad(jv.loglike))


def with_ma_radius(radius):
    return PARAMS._replace(theta=PARAMS.theta * radius / oracle.radius(PARAMS.theta))


@pytest.mark.parametrize(
    ("radius", "summary"), [(0.0, SPOILT), (0.85, SPOILT), (0.97, SUMMARY), (1.0, SUMMARY)]
)
def test_value_and_slope_are_the_dense_ones(radius, summary):
    params = with_ma_radius(radius)
    value, gradient = value_and_grad(params, summary)
    assert_allclose(value, oracle.loglike(params, Y), 1e-10)
    step = jv.Params(0.1 * PARAMS.phi, -0.1 * PARAMS.theta, PARAMS.sigma, np.ones(2))

    def along(size):
        return oracle.loglike(
            jv.Params(*(a + size * b for a, b in zip(params, step, strict=True))), Y
        )

    slope = sum(np.vdot(a, b) for a, b in zip(gradient, step, strict=True))
    assert_allclose(slope, (along(1e-6) - along(-1e-6)) / 2e-6, 1e-5)


def test_it_falls_back_before_it_loses_digits_and_keeps_faults():
    tiny = PARAMS._replace(sigma=1e-7 * PARAMS.sigma)
    assert value_and_grad(tiny, SPOILT)[0] != value_and_grad(tiny, SUMMARY)[0]
    value, gradient = value_and_grad(with_ma_radius(1.5), SUMMARY)
    assert value == -np.inf and not np.any(gradient.theta)


def test_vmap_over_members_on_either_side_of_the_limit():
    each = [with_ma_radius(0.5), with_ma_radius(0.99)]
    stacked = jax.tree.map(lambda *parts: np.stack(parts), *each)
    values = jax.vmap(jv.loglike, (0, None))(stacked, SUMMARY)
    assert_allclose(values, [oracle.loglike(params, Y) for params in each], 1e-10)


@pytest.mark.parametrize("n", [1, 5, 300, 40_000])
def test_lagged_products(n):
    z, lags = np.random.default_rng(n).normal(size=(n, 2)), min(n, 37)
    direct = [z[h:].T @ z[: n - h] for h in range(lags + 1)]
    assert_allclose(data_summary._lagged_products(z, lags), direct, atol=1e-12 * n)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jv.summarize([1.0, np.nan]), "row 1.*complete data"),
        (lambda: jv.summarize(np.zeros((0, 2))), "not empty"),
        (lambda: jv.summarize(Y, 0), "memory"),
        (lambda: jax.jit(jv.summarize)(Y), "outside jit"),
        (lambda: jv.loglike(PARAMS, SUMMARY, 5.0), "df does not go with a summary"),
        (lambda: jv.loglike(PARAMS, SUMMARY, length=3), "length does not go with a summary"),
        (lambda: jv.loglike(PARAMS, SUMMARY, method="kalman"), "kalman.*summary"),
        (lambda: jv.loglike(PARAMS, jv.summarize(Y[:, 0])), "shape"),
        (lambda: jv.forecast(PARAMS, SUMMARY, 2), "summary"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
