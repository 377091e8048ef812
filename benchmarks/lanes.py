"""`vmap` in lanes, beside drvarma's C engine and JAX's own batching; and `estimate` under `jit`."""

from functools import partial

import jax
import numpy as np
from numpy.testing import assert_allclose

import jaxvarma as jv
from jaxvarma._core import likelihood

from . import common, peers

COUNT, ROWS = 2048, 200
jax.config.update("jax_enable_x64", True)


def seconds(function, *arguments):
    compiled, arguments = jax.jit(function), jax.device_put(arguments)
    found = compiled(*arguments)
    return common.fastest(lambda: jax.block_until_ready(compiled(*arguments)), 1), found


def each(params, ys, method, largest):
    """Seconds for one member's value and gradient. No state is as small as a `largest` of 0."""
    jax.clear_caches()
    likelihood.LARGEST_IN_LANES, before = largest, likelihood.LARGEST_IN_LANES
    both = jax.vmap(jax.value_and_grad(partial(jv.loglike, method=method)))
    took, (values, _) = seconds(both, params, ys)
    likelihood.LARGEST_IN_LANES = before
    return took / COUNT, values


def operations(m):
    """In the four passes over the rows of a VARMA(1,1) with a mean."""
    return 2 * ROWS * (4 * m * (m + 1) + 5 * m * m + m)


square = np.ones((1000, 1000))
peak = 2e9 / common.fastest(lambda: square @ square)
common.header("m", "missing", "lanes, us", "`vmap` alone / lanes", "lanes / `elf_c`", "of peak")
for m, missing in [(1, 0), (2, 0), (3, 0), (1, 0.1), (2, 0.1), (3, 0.1)]:
    models = [common.model(seed, m, 1, 1) for seed in range(16)]
    params = jax.tree.map(lambda *a: np.stack(a * (COUNT // 16)), *models)
    ys = np.stack([common.data(0, model, ROWS) for model in models] * (COUNT // 16))
    in_c = peers.drvarma_value(models[0], ys[0].copy())
    ys[np.random.default_rng(0).random(ys.shape) < missing] = np.nan
    method = "kalman" if missing else "mauricio"
    (ours, values), (plain, expected) = (each(params, ys, method, size) for size in (8, 0))
    assert_allclose(values, expected, 1e-10)
    others = ["", ""]
    if not missing:
        assert_allclose(in_c(), values[0], 1e-7)
        others = [ours / common.fastest(in_c), f"{operations(m) / ours / peak:.0%}"]
    common.row(m, f"{missing:.0%}", ours * 1e6, plain / ours, *others)
print(f"\nPeak, by a matrix product on one core: {peak / 1e9:.0f} GFlop/s\n")

common.header("an easy (2, 1, 1, 200), with standard errors", "ms", "drvarma / that")
y = common.data(2, common.model(2, 2, 1, 1), ROWS)
theirs = common.fastest(lambda: peers.drvarma_fit(y, 1, 1))
ours, found = seconds(lambda y: jv.estimate(y, (1, 1)), y)
fit = jv.fit(y, (1, 1))
assert fit.starts == 2
assert_allclose(found.stderr.theta, fit.stderr["theta"], 1e-4)
for name, took in [("`jit(estimate)`", ours), ("`fit`", common.warm(lambda: jv.fit(y, (1, 1))))]:
    common.row(name, took * 1e3, theirs / took)
