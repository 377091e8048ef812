"""Every cell given all the data: a backward pass over the Kalman filter's steps."""

import jax.numpy as jnp
from jax import Array, lax

from .kalman import Step, System, observe, onto_state, retreat
from .linalg import matmul, sandwich


def smooth_rows(system: System, steps: Step) -> tuple[Array, Array]:
    """Return each row's mean `(n, c, m)` and covariance `(n, m, m)` given all the observed cells.

    With a window a row has `2 m` entries: the sums, and then the series themselves.
    `score` and `information` are what the rows from `t` on say about the state at `t`.
    """
    size, m = len(system.noise), system.feedback.shape[1]

    def back(carry: tuple[Array, Array], step: Step) -> tuple[tuple[Array, Array], tuple]:
        gain = matmul(matmul(step.cross_cov, step.whitener.T), step.whitener)

        def through_row(x: Array) -> Array:
            """Return `(T (I - gain Z))' x`."""
            x = retreat(system, x)
            return x - onto_state(system, matmul(gain.T, x))

        own_score = onto_state(system, matmul(step.whitener.T, step.standardized.T))
        own_information = onto_state(system, matmul(step.whitener.T, step.whitener))
        score = through_row(carry[0]) + own_score
        information = through_row(through_row(carry[1]).T) + onto_state(system, own_information.T)
        predicted, cross_cov, cov = step.predicted, step.cross_cov, step.cross_cov[:m]
        if step.underlying is not None:
            predicted = jnp.hstack([predicted, step.underlying[0]])
            cross_cov = jnp.hstack([cross_cov, step.underlying[1]])
            cov = jnp.vstack([observe(system, cross_cov), cross_cov[:m]])
        mean = predicted + matmul(score.T, cross_cov)
        return (score, information), (mean, cov - sandwich(cross_cov.T, information))

    dtype, columns = system.noise.dtype, steps.predicted.shape[1]
    start = (jnp.zeros((size, columns), dtype), jnp.zeros((size, size), dtype))
    return lax.scan(back, start, steps, reverse=True)[1]
