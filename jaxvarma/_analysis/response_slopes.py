"""Impulse responses and variance shares as functions of a model's vector, with exact slopes."""

import jax
import jax.numpy as jnp
from jax import Array

from .._core import moments, polynomials
from .._core.differencing import UNDIFFERENCED
from .._core.params import Params
from .._model.structure import Structure

PLAIN, ORTHOGONAL, SHARES = range(3)  # along the first axis of the kernel's results


def response_kernel(
    setting: tuple[Structure, int, bool], direction: Array, x: Array
) -> tuple[Array, Array]:
    """Return the plain and orthogonal responses and the shares, and their slopes in `direction`.

    For the responses of the `levels`, the differences join the AR polynomial.
    """
    s, count, levels = setting

    def outputs(x: Array) -> Array:
        process, differencing = s.process(x), s.differencing(x) if levels else UNDIFFERENCED
        ar = polynomials.weights(process.ar, len(process.ar) + differencing.degree + 1)
        phi = -differencing.after(ar)[1:]
        params = Params(phi, process.ma, process.sigma, jnp.zeros(s.m))
        psi = [moments.responses(params, count, orthogonal, False) for orthogonal in (False, True)]
        return jnp.stack([*psi, moments.variance_shares(params, count)])

    return jax.jvp(outputs, (x,), (direction,))
