"""Every cell given all the data: a backward pass over the Kalman filter's steps."""

import jax.numpy as jnp
from jax import Array, lax

from .kalman import Step, System
from .linalg import matmul, pad_rows, sandwich


def smooth_rows(system: System, steps: Step) -> tuple[Array, Array]:
    """Return each row's mean `(n, c, m)` and variance `(n, m)` given all the observed cells.

    `score` and `information` are what the rows from `t` on say about the state at `t`.
    """
    size, m = system.feedback.shape

    def back(carry: tuple[Array, Array], step: Step) -> tuple[tuple[Array, Array], tuple]:
        gain = matmul(matmul(step.cross_cov, step.whitener.T), step.whitener)

        def through_row(x: Array) -> Array:
            """Return `(T (I - gain Z))' x`."""
            x = jnp.concatenate([matmul(system.feedback.T, x), x[:-m]])
            return x - pad_rows(matmul(gain.T, x), after=size - m)

        own_score = matmul(step.whitener.T, step.standardized.T)
        own_information = matmul(step.whitener.T, step.whitener)
        score = through_row(carry[0]) + pad_rows(own_score, after=size - m)
        information = through_row(through_row(carry[1]).T) + jnp.pad(own_information, (0, size - m))
        mean = step.predicted + matmul(score.T, step.cross_cov)
        variance = jnp.diagonal(step.cross_cov[:m] - sandwich(step.cross_cov.T, information))
        return (score, information), (mean, variance)

    dtype, columns = system.noise.dtype, steps.predicted.shape[1]
    start = (jnp.zeros((size, columns), dtype), jnp.zeros((size, size), dtype))
    return lax.scan(back, start, steps, reverse=True)[1]
