"""Value and gradient in a compiled loop, against one value in C and the peers' gradients."""

import importlib.util
from functools import partial

import jax
from numpy.testing import assert_allclose

import jaxvarma as jv

from . import common, peers

SHAPES = [(2, 1, 1, 200), (4, 1, 1, 200), (4, 2, 1, 1000), (8, 1, 1, 1000), (2, 1, 1, 10_000)]
jax.config.update("jax_enable_x64", True)

common.header("m, p, q, n", "ours, us", "ours / `elf_c`", "statsmodels / ours", "dynamax / ours")
ratios = []
for m, p, q, n in SHAPES:
    params = common.model(0, m, p, q)
    y = common.data(0, params, n)
    ours, value = common.in_compiled_loop(jv.loglike, params, y)
    in_c = peers.drvarma_value(params, y)
    ratios.append(ours / common.fastest(in_c))
    peer, vector = peers.statsmodels_model(y, p, q), jv.to_statsmodels(params)
    assert_allclose([in_c(), peer.loglike(vector)], value, 1e-7)
    others = [common.fastest(partial(peer.score, vector)) / ours, "not installed"]
    if importlib.util.find_spec("dynamax"):
        seconds, theirs = common.in_compiled_loop(peers.dynamax_loglike, params, y, turns=3)
        assert_allclose(theirs, value, 1e-7)
        others[1] = seconds / ours
    common.row(f"{m}, {p}, {q}, {n}", ours * 1e6, ratios[-1], *others)
common.row("geometric mean", "", common.geometric_mean(ratios), "", "")

print()
common.header("m = 2, p = q = 1, n = 100,000", "exact / `truncate=1e-6`: value", "with gradient")
params = common.model(0, 2, 1, 1)
y = common.data(0, params, 100_000)
for method in ("mauricio", "kalman"):
    savings = []
    for gradient in (False, True):
        (exact, value), (quick, rough) = (
            common.in_compiled_loop(
                partial(jv.loglike, method=method, truncate=t), params, y, gradient, 2
            )
            for t in (None, 1e-6)
        )
        assert abs(rough - value) < 0.01
        savings.append(exact / quick)
    common.row(method, *savings)
