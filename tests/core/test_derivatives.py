import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxvarma as jv
from tests import oracle

pytestmark = pytest.mark.usefixtures("x64")
BASE = oracle.random_params(0, 2, 2, 2)
EXACT = ["mauricio", "kalman"]
AWKWARD = {
    "ordinary": BASE,
    "zeros": BASE._replace(phi=0 * BASE.phi, theta=0 * BASE.theta),
    "cancelling": BASE._replace(theta=BASE.phi),
    "zero rows": BASE._replace(phi=BASE.phi * [[0.5], [0]], theta=BASE.theta * [[0.5], [0]]),
    "gapped lags": BASE._replace(
        phi=np.array([np.zeros((2, 2)), 0.5 * np.eye(2)]), theta=BASE.theta * [[[0]], [[0.5]]]
    ),
    "ar root 0.999": BASE._replace(phi=np.array([[[0.999, 0], [0.2, 0.3]], np.zeros((2, 2))])),
}


def flat(params):
    return np.concatenate([np.ravel(x) for x in params])


def unflat(x):
    sigma = x[16:20].reshape(2, 2)
    return jv.Params(
        x[:8].reshape(2, 2, 2), x[8:16].reshape(2, 2, 2), (sigma + sigma.T) / 2, x[20:]
    )


@functools.cache
def compiled(method):
    def value(x, y):
        return jv.loglike(unflat(x), y, method=method)

    return jax.jit(jax.value_and_grad(value)), oracle.jit_once(jax.hessian(value))


@pytest.mark.parametrize("method", EXACT)
@pytest.mark.parametrize("name", AWKWARD)
def test_gradient_and_hessian_match_differences(name, method):
    params = AWKWARD[name]
    x, y = flat(params), oracle.sample(1, params, 30)
    if method == "kalman":
        y[[0, 5, 5, 29], [0, 0, 1, 1]] = np.nan
    first, second = compiled(method)
    value, gradient = first(x, y)
    assert_allclose(value, oracle.loglike(params, y), 1e-9)
    # Only phi has a singularity nearby. Elsewhere, a longer step has less rounding.
    step = np.where(np.arange(len(x)) < 8, 1e-5, 2e-4)
    expected = oracle.slope(lambda z: oracle.loglike(unflat(x + step * z), y), 0 * x, 1) / step
    assert_allclose(gradient, expected, 1e-5, 1e-5)
    hessian = oracle.slope(lambda x: first(x, y)[1], x, 1e-6)
    assert_allclose(second(x, y), hessian, 1e-6, 1e-7 * np.abs(hessian).max())


@pytest.mark.parametrize("method", EXACT)
@pytest.mark.parametrize("scale", [(1e-8, 1e-8), (1e8, 1e8), (1e-8, 1e8)], ids=str)
def test_units_change_nothing_but_the_jacobian(scale, method):
    s, y = np.array(scale), oracle.sample(1, BASE, 30)
    ratio = np.broadcast_to(s[:, None] / s, (2, 2, 2))
    units = flat((ratio, ratio, np.outer(s, s), s))
    first, second = compiled(method)
    value, gradient = first(flat(BASE) * units, y * s)
    assert_allclose(value + 30 * np.log(s).sum(), oracle.loglike(BASE, y), 1e-10)
    assert_allclose(gradient * units, first(flat(BASE), y)[1], 1e-8)
    hessian = second(flat(BASE) * units, y * s) * np.outer(units, units)
    assert_allclose(hessian, second(flat(BASE), y), 1e-7, 1e-9)


@pytest.mark.parametrize("method", EXACT)
@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"sigma": np.ones((2, 2))}, jv.Fault.SIGMA_NOT_POSITIVE),
        ({"sigma": -np.eye(2)}, jv.Fault.SIGMA_NOT_POSITIVE),
        ({"phi": np.array([np.eye(2), np.zeros((2, 2))])}, jv.Fault.NOT_STATIONARY),
        (dict.fromkeys(("phi", "theta"), np.array([1.2, 0])[:, None, None] * np.eye(2)), 2),
        ({"phi": BASE.phi * np.nan}, jv.Fault.NUMERICAL),
        ({"mu": np.full(2, 1e200)}, jv.Fault.NUMERICAL),
    ],
)
def test_a_fault_gives_minus_infinity_and_finite_derivatives(change, fault, method):
    params, y = BASE._replace(**change), oracle.sample(1, BASE, 30)
    assert jv.evaluate(params, y, method=method).fault == fault
    first, second = compiled(method)
    value, gradient = first(flat(params), y)
    assert value == -np.inf
    assert np.isfinite(gradient).all()
    assert np.isfinite(second(flat(params), y)).all()


@pytest.mark.parametrize(
    ("orders", "options"),
    [
        ((1, 4, 9), {"length": 25}),
        ((1, 1, 1), {"truncate": 1e-15}),
        ((1, 1, 1), {"method": "kalman", "truncate": 1e-15}),
    ],
    ids=str,
)
def test_every_order_of_modes_agrees(orders, options):
    params = oracle.random_params(1, *orders, ma=0.3)
    y = oracle.sample(1, params, 50)
    x, unravel = ravel_pytree(params)
    v = np.linspace(-1, 1, len(x))

    def along(t):
        return jv.loglike(unravel(x + t * v), y, **options)

    def dense(t):
        return oracle.loglike(unravel(x + t[0] * v), y[: options.get("length")])

    second = oracle.slope(lambda t: oracle.slope(dense, t), np.zeros(1))[0, 0]
    assert_allclose(oracle.jit_once(jax.grad(jax.grad(along)))(0.0), second, 1e-5)
    assert_allclose(oracle.jit_once(jax.jacfwd(jax.jacfwd(along)))(0.0), second, 1e-5)


def test_gradient_in_the_data_is_minus_the_precision_times_them():
    y = oracle.sample(1, BASE, 30)
    expected = -np.linalg.solve(oracle.covariance(BASE, 30), (y - BASE.mu).ravel())
    assert_allclose(jax.grad(lambda y: jv.loglike(BASE, y))(y).ravel(), expected, 1e-9)


@pytest.mark.parametrize(("size", "truncate"), [(3, 1e-14), (16385, None)])
def test_vmap_equals_row_by_row_and_isolates_a_bad_member(size, truncate):
    rng = np.random.default_rng(0)
    base = oracle.random_params(0, 3, 1, 1, ar=0.5, ma=0.4)
    params = jax.tree.map(lambda x: x + 0.01 * rng.normal(size=(size, *x.shape)), base)
    params.phi[1] = 2 * np.eye(3)
    lengths = rng.integers(1, 13, size)
    ys = np.where(np.arange(12)[:, None] < lengths[:, None, None], rng.normal(size=(12, 3)), np.nan)

    def work(params, y, length):
        value = jax.value_and_grad(jv.loglike)(params, y, length=length, truncate=truncate)
        return value, jv.forecast(params, y, 2, length=length)

    batch = jax.jit(jax.vmap(work))(params, ys, lengths)
    rows = oracle.jit_once(lambda *a: jax.lax.map(lambda row: work(*row), a))(params, ys, lengths)
    jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-9, 1e-10), batch, rows)
    values, gradients = batch[0]
    assert np.flatnonzero(~np.isfinite(values)).tolist() == [1]
    assert all(np.isfinite(g).all() for g in gradients)
    last = jax.tree.map(lambda x: x[-1], params)
    last = last._replace(sigma=(last.sigma + last.sigma.T) / 2)
    assert_allclose(values[-1], oracle.loglike(last, ys[-1, : lengths[-1]]), 1e-10)


def test_an_empty_batch_of_ragged_series_gives_an_empty_result():
    params = oracle.random_params(0, 2, 1, 1)
    batch = jax.vmap(lambda y, length: jv.loglike(params, y, length=length))
    assert jax.eval_shape(batch, np.zeros((0, 9, 2)), np.zeros(0, int)).shape == (0,)


@pytest.mark.parametrize("method", ["mauricio", "kalman", "conditional"])
@pytest.mark.parametrize("orders", [(2, 1, 1), (2, 9, 1)], ids=str)
def test_lowers_for_cuda_with_no_host_call(method, orders):
    function = jax.value_and_grad(lambda p, y: jv.loglike(p, y, method=method, truncate=1e-6))
    arguments = (oracle.random_params(0, *orders), jnp.zeros((50, 2)))
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert "stablehlo.while" in text
    assert "callback" not in text
    assert "lapack" not in text


def test_strict_promotion_rules_are_kept():
    y = oracle.sample(1, BASE, 30)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        for method in ("mauricio", "kalman", "conditional"):
            function = functools.partial(jv.loglike, method=method, truncate=1e-3, length=20)
            assert jax.eval_shape(jax.grad(function), BASE, y).phi.shape == (2, 2, 2)


def test_gaps_are_found_in_data_that_are_differentiated_or_mapped():
    params = oracle.random_params(0, 1, 1, 1)
    whole = oracle.sample(1, params, 8)
    y = whole.copy()
    y[3] = np.nan
    expected = oracle.slope(lambda z: oracle.loglike(params, y + z[:, None]), np.zeros(8), 1e-4)
    assert_allclose(jax.grad(jv.loglike, 1)(params, y)[:, 0], expected, 1e-7, 1e-9)

    def total(shift):
        values = jax.vmap(jv.loglike, (None, 0))(params, np.stack([y, whole]) + shift)
        return values[0], values

    slope, values = jax.grad(total, has_aux=True)(0.0)
    assert_allclose(slope, expected.sum(), 1e-7)
    assert_allclose(values, [oracle.loglike(params, y), oracle.loglike(params, whole)], 1e-10)
