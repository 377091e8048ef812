"""`vmap` in lanes, against the dense likelihood and against the same calls made one by one."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvarma as jv
from jaxvarma._runtime import batches
from tests import oracle

COUNT, N = 19, 25  # A group of lanes, and a part of another.
pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture
def groups(monkeypatch):
    """The sizes of the batches that have been lowered to lanes."""
    sizes, mapped = [], batches.Batch.mapped
    monkeypatch.setattr(batches.Batch, "mapped", lambda b, n: sizes.append(n) or mapped(b, n))
    return sizes


def members(m, p, q, gaps=0.0):
    each = [oracle.random_params(i, m, p, q) for i in range(COUNT)]
    ys = np.array([oracle.sample(i, params, N) for i, params in enumerate(each)])
    ys[np.random.default_rng(0).random(ys.shape) < gaps] = np.nan
    return jax.tree.map(lambda *a: np.stack(a), *each), ys


def one(tree, i):
    return jax.tree.map(lambda a: a[i], tree)


def assert_same(found, expected, tolerance=1e-9):
    jax.tree.map(partial(assert_allclose, rtol=tolerance, atol=tolerance), found, expected)


@pytest.mark.parametrize(
    ("m", "p", "q", "gaps"), [(1, 0, 2, 0), (1, 3, 0, 0), (2, 2, 1, 0), (2, 1, 1, 0.2)]
)
def test_ragged_values_and_gradients_are_the_dense_ones(m, p, q, gaps, groups):
    (params, ys), lengths = members(m, p, q, gaps), N - np.arange(COUNT) * 4 // 3
    method = "kalman" if gaps else "mauricio"
    both = jax.value_and_grad(lambda a, y, n: jv.loglike(a, y, method=method, length=n), (0, 1))
    values, (slopes, in_y) = jax.jit(jax.vmap(both))(params, ys, lengths)
    assert groups == [COUNT]
    rng = np.random.default_rng(1)
    for i, n in enumerate(lengths):
        at = one(params, i), ys[i, :n]
        along = jax.tree.map(lambda a: rng.normal(size=a.shape), at)
        along = along[0]._replace(sigma=along[0].sigma + along[0].sigma.T), along[1]
        ends = [jax.tree.map(lambda a, d, h=h: a + h * d, at, along) for h in (1e-6, -1e-6)]
        slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, (one(slopes, i), in_y[i, :n]), along)))
        assert_allclose(values[i], oracle.loglike(*at), 1e-10)
        assert_allclose(slope, np.subtract(*(oracle.loglike(*e) for e in ends)) / 2e-6, 1e-5, 1e-6)
        assert not in_y[i, n:].any()


def total(f):
    return lambda params, y: sum(jnp.sin(a).sum() for a in jax.tree.leaves(f(params, y)))


ORDERS = {
    "grad of vmap": lambda over, f: jax.grad(total(over(f))),
    "vmap of hessian": lambda over, f: over(jax.hessian(f)),
    "grad of vmap of grad": lambda over, f: jax.grad(total(over(jax.grad(f)))),
    "forward over vmap": lambda over, f: jax.jacfwd(total(over(f))),
}


def in_turn(f):
    return lambda *arguments: jax.lax.map(lambda own: f(*own), arguments)


@pytest.mark.parametrize("order", ORDERS)
def test_transformations_come_in_any_order(order, groups):
    arguments, f = members(1, 1, 1), partial(jv.loglike, method="mauricio")
    expected = jax.jit(ORDERS[order](in_turn, f))(*arguments)
    assert not groups
    assert_same(jax.jit(ORDERS[order](jax.vmap, f))(*arguments), expected)
    assert groups


def test_shared_parameters_and_the_parts_of_an_evaluation(groups):
    params, ys = members(1, 1, 1)

    def parts(over, params):
        found = over(lambda y: jv.evaluate(params, y, method="mauricio"))(ys)
        return (found.loglike + 2 * found.logdet + found.sum_of_squares / 3).sum()

    found, expected = (
        jax.grad(partial(parts, over))(one(params, 0)) for over in (jax.vmap, in_turn)
    )
    assert_same(found, expected)
    assert groups


def test_small_nested_batches_merge_and_may_be_constants(groups):
    params, ys = members(1, 1, 1)
    inner = jax.vmap(partial(jv.loglike, df=5.0, method="mauricio"), (None, 0))
    found = jax.jit(lambda: jax.vmap(inner, (0, None))(one(params, slice(5)), ys[:4]))()
    assert groups == [20]
    assert_allclose(found, [[jv.loglike(one(params, i), y, 5.0) for y in ys[:4]] for i in range(5)])


def test_a_bad_member_changes_no_other_by_a_bit():
    params, ys = members(2, 1, 1)
    both = jax.jit(jax.vmap(jax.value_and_grad(jv.loglike)))
    before = both(params, ys)
    params.phi[0], params.sigma[1], params.theta[2], ys[3, 4], ys[4, 4] = 2, -1, 9, np.inf, np.nan
    values, slopes = both(params, ys)
    assert (values[:4] == -np.inf).all() and np.isnan(values[4])
    assert not any(a[:4].any() for a in slopes)
    assert_same(one((values, slopes), slice(5, None)), one(before, slice(5, None)), 0)


@pytest.mark.filterwarnings("ignore:jaxvarma is computing in float32")
def test_float32_and_a_series_long_enough_for_xla_to_split(groups):
    params = members(2, 1, 1)[0]
    y = oracle.sample(0, one(params, 0), 20_000)
    expected = [jv.loglike(one(params, i), y) for i in range(COUNT)]
    with jax.enable_x64(False):
        found = jax.vmap(jv.loglike, (0, None))(params, y)
    assert found.dtype == np.float32 and groups == [COUNT]
    assert_allclose(found, expected, 1e-4)


def test_a_jax_that_the_interpreter_cannot_read_gets_vmap_and_a_warning(monkeypatch):
    monkeypatch.setattr(batches, "in_lanes", lambda *_: {}["num_consts"])
    params, ys = members(1, 1, 0)
    with pytest.warns(UserWarning, match="do not suit this JAX"):
        found = jax.vmap(jv.loglike)(params, ys)
    assert_allclose(found, [oracle.loglike(one(params, i), y) for i, y in enumerate(ys)], 1e-10)


def test_large_models_and_small_batches_keep_to_vmap(groups):
    params, ys = members(3, 3, 0)
    jax.jit(jax.vmap(jv.loglike)).lower(params, ys)
    jax.jit(jax.vmap(jv.loglike)).lower(*one(members(1, 1, 1), slice(8)))
    assert not groups
