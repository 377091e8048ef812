"""Gaps under `jit`, batches that are sharded over a mesh, and `jax.export`."""

import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvarma as jv
from tests import oracle

pytestmark = pytest.mark.usefixtures("x64")
PARAMS = oracle.random_params(0, 2, 1, 1)
Y = oracle.sample(0, PARAMS, 12)
GAPPY = Y.copy()
GAPPY[[5, 9], [0, 1]] = np.nan


def test_a_gap_that_jit_hides_is_a_fault_with_a_name():
    @jax.jit
    @partial(jax.grad, has_aux=True)
    def slope(shift, params, y):
        found = jv.evaluate(params, y - shift)
        return found.loglike, found

    gradient, found = slope(0.0, PARAMS, GAPPY)
    assert found.fault == jv.Fault.GAP and np.isnan([gradient, *found[:3]]).all()
    gradient, found = slope(0.0, PARAMS, Y)
    assert found.fault == jv.Fault.NONE and np.isfinite(gradient)
    assert_allclose(found.loglike, oracle.loglike(PARAMS, Y), 1e-10)
    gradient, found = slope(0.0, PARAMS._replace(sigma=-PARAMS.sigma), GAPPY)
    assert (found.fault, found.loglike, gradient) == (jv.Fault.SIGMA_NOT_POSITIVE, -np.inf, 0)


def test_only_a_gap_in_a_row_that_counts_is_a_fault():
    faults = [jv.evaluate(PARAMS, GAPPY, method="conditional", length=n).fault for n in (5, 6)]
    assert faults == [jv.Fault.NONE, jv.Fault.GAP]


def recursion(params, y):
    w, errors = y - params.mu, np.zeros(y.shape)
    for t in range(len(y)):
        errors[t] = w[t] - sum(c @ w[t - j] for j, c in enumerate(params.phi[:t], 1))
        errors[t] += sum(c @ errors[t - j] for j, c in enumerate(params.theta[:t], 1))
    return errors


@pytest.mark.parametrize("order", [(0, 0), (2, 0), (1, 1)])
def test_conditional_residuals_have_a_gradient_where_no_gap_reaches_them(order):
    params, direction = (oracle.random_params(seed, 2, *order) for seed in (1, 2))
    assert_allclose(jv.residuals(params, GAPPY, "conditional"), recursion(params, GAPPY), 1e-10)
    gradient = jax.jit(jax.grad(lambda p: jnp.nansum(jv.residuals(p, GAPPY, "conditional"))))(
        params
    )
    up, down = (
        np.nansum(recursion(jax.tree.map(lambda a, b, h=h: a + h * b, params, direction), GAPPY))
        for h in (1e-6, -1e-6)
    )
    assert_allclose(sum(map(np.vdot, gradient, direction)), (up - down) / 2e-6, 1e-6)


SHARDED = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
import jaxvarma as jv
from tests import oracle

rows = jax.NamedSharding(jax.make_mesh((2,), ("batch",)), jax.P("batch"))
each = [oracle.random_params(seed, 2, 1, 1) for seed in range(4)]
ys = np.random.default_rng(0).normal(size=(4, 12, 2))
params, y = jax.device_put((jax.tree.map(lambda *a: np.stack(a), *each), ys), rows)
found = jax.jit(jax.vmap(jv.loglike))(params, y)
assert found.sharding.is_equivalent_to(rows, 1)
np.testing.assert_allclose(found, list(map(oracle.loglike, each, ys)), 1e-10)

for function, axis, given in [
    (jax.grad(jv.loglike), None, each[0]),
    (lambda params, y: jv.forecast(params, y, 2), 0, params),
]:
    batch = jax.jit(jax.vmap(function, (axis, 0))).lower(given, y)
    assert all(leaf.shape[0] == 4 for leaf in jax.tree.leaves(batch.out_info))
"""


def test_a_batch_may_be_sharded_over_explicit_axes(pytestconfig):
    command = [sys.executable, "-c", SHARDED]
    done = subprocess.run(command, cwd=pytestconfig.rootpath, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_an_exported_function_is_serialised_with_its_arguments_and_results():
    pytest.importorskip("flatbuffers")

    def function(params, y, summary):
        return jv.evaluate(params, y), jv.forecast(params, y, 1), jv.impute(params, y), summary

    arguments = PARAMS, Y, jv.summarize(Y)
    saved = jax.export.export(jax.jit(function))(*arguments).serialize()
    found, ahead, filled, summary = jax.export.deserialize(saved).call(*arguments)
    assert_allclose(found.loglike, oracle.loglike(PARAMS, Y), 1e-10)
    expected = oracle.condition(PARAMS, np.vstack([Y, [np.nan] * 2]))[0]
    assert_allclose(np.vstack([filled.mean, ahead.mean]), expected, 1e-9)
    assert type(summary) is type(arguments[2])
