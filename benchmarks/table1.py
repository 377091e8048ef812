"""The 19 model forms of Mauricio's Table 1: the time of Shea's AS 242 in C over ours.

Each cell is the ratio for the value, then for the gradient. The peer's gradient is by forward
differences: one value for each parameter, and one more. Ours is the objective that `fit` searches,
which keeps seasonal factors apart, in a loop compiled as `fit` compiles it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jaxvarma._data.series import Series
from jaxvarma._model.specification import specify
from jaxvarma._optimize.layouts import Data
from jaxvarma._optimize.objective import objective, value_and_gradient
from jaxvarma._optimize.problem import ROWS, prepare

from . import common, peers

TURNS = 50
PLAIN = [(1, 0), (2, 0), (0, 1), (0, 2), (1, 1)]
SEASONAL = [
    (0, 0, 1, 0),
    (0, 0, 0, 1),
    (0, 0, 1, 1),
    (1, 0, 0, 1),
    (0, 1, 1, 0),
    (1, 1, 1, 0),
    (1, 1, 0, 1),
]
FORMS = [(*f, 0, 0, 1) for f in PLAIN] + [(*f, s) for s in (4, 12) for f in SEASONAL]


def values(plan, x, *data):
    def turn(_, carry):
        value = objective(plan, carry[0], jnp.zeros(()), Data(*data))[1]
        return carry[0] + 1e-300 * value, value

    return jax.lax.fori_loop(0, TURNS, turn, (x, 0.0))


def gradients(plan, x, *data):
    def turn(_, carry):
        (_, value), slope = value_and_gradient(plan, carry[0], jnp.zeros(()), Data(*data))
        return carry[0] + 1e-300 * slope, value

    return jax.lax.fori_loop(0, TURNS, turn, (x, 0.0))


def ratios(p, q, big_p, big_q, period, m, n):
    model = specify(tuple("abcd"[:m]), (), (p, q), (big_p, 0, big_q, period))
    regular, seasonal = common.model(0, m, p, q), common.model(1, m, big_p, big_q)
    blocks = regular._asdict() | {"seasonal_phi": seasonal.phi, "seasonal_theta": seasonal.theta}
    x, y = model.structure.join(blocks), np.random.default_rng(0).normal(size=(n, m))
    problem = prepare(model, Series.of([y], [y[:, :0]]), ROWS)
    peer = peers.drvarma_value(model.structure.params(x), y, shea=True)
    theirs, found = common.fastest(peer, 0.1), []
    for kernel, count in ((values, 1), (gradients, len(x) + 1)):

        def run(kernel=kernel):
            return problem.runner(kernel)(np.zeros(1, int), problem.coordinates.scaled(x))[1]

        assert_allclose(problem.jacobian - run(), peer(), 1e-7)
        found.append(count * theirs / (common.fastest(run, 0.1) / TURNS))
    return found


sizes = [(m, n) for m in (2, 4) for n in (100, 200)]
common.header("(p,q)(P,Q)s", *(f"m = {m}, n = {n}" for m, n in sizes))
for form in FORMS:
    label = "({},{})".format(*form) + ("({},{}){}".format(*form[2:]) if form[4] > 1 else "")
    common.row(label, *("{:.2g} / {:.3g}".format(*ratios(*form, *size)) for size in sizes))
