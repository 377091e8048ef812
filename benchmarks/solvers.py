"""The presample covariance and its gradient: the Kohn-Ansley system's time over doubling's."""

import jax

from jaxvarma._core import presample
from jaxvarma._model.lag_algebra import multiply

from . import common

jax.config.update("jax_enable_x64", True)
common.header("m", "p", "Kohn-Ansley / doubling", "chosen")
for m, p in [
    (1, 1),
    (1, 4),
    (1, 13),
    (1, 53),
    (2, 1),
    (2, 4),
    (2, 13),
    (2, 53),
    (4, 2),
    (4, 13),
    (4, 53),
    (8, 1),
    (8, 13),
]:
    params, seconds = common.model(0, m, 1, 1), []
    if p > 1:  # a regular factor times a seasonal one, as long polynomials mostly are
        params = params._replace(phi=multiply(params.phi, common.model(1, m, 1, 0).phi, p - 1))
    for solver in (presample.by_kohn_ansley, presample.by_doubling):

        def total(params, _, solver=solver):
            return (solver(params.phi, params.theta) ** 2).sum()

        seconds.append(
            common.in_compiled_loop(total, params, 0.0, turns=20 if m * p < 50 else 2)[0]
        )
    chosen = "doubling" if presample.prefers_doubling(m, p, 1) else "Kohn-Ansley"
    common.row(m, p, seconds[0] / seconds[1], chosen)
