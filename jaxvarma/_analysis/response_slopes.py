"""Impulse responses and variance shares as functions of a model's vector, with exact slopes."""

import jax
import jax.numpy as jnp
from jax import Array

from .._core import moments, polynomials
from .._core.params import Params
from .._model.structure import Structure

PLAIN, ORTHOGONAL, SHARES = range(3)  # along the first axis of the kernel's results


def response_kernel(
    setting: tuple[Structure, int, tuple[int, ...]], direction: Array, x: Array
) -> tuple[Array, Array]:
    """Return the plain and orthogonal responses and the shares, and their slopes in `direction`.

    The differences at `lags` join the AR polynomial, which gives the responses of the levels.
    """
    s, count, lags = setting

    def outputs(x: Array) -> Array:
        process = s.process(x)
        ar = polynomials.weights(process.ar, len(process.ar) + sum(lags) + 1)
        phi = -polynomials.difference(ar, lags)[1:]
        params = Params(phi, process.ma, process.sigma, jnp.zeros(s.m))
        psi = [moments.responses(params, count, orthogonal, False) for orthogonal in (False, True)]
        return jnp.stack([*psi, moments.variance_shares(params, count)])

    return jax.jvp(outputs, (x,), (direction,))
