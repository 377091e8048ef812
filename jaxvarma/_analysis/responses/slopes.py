"""Impulse responses and variance shares as functions of a model's vector, with exact slopes."""

import jax
import jax.numpy as jnp
from jax import Array

from ..._core import moments, polynomials
from ..._core.differencing import UNDIFFERENCED
from ..._core.linalg import cholesky_pair, matmul
from ..._model.structure import Structure

PLAIN, ORTHOGONAL, SHARES = range(3)  # along the first axis of the kernel's results


def response_kernel(
    setting: tuple[Structure, int, bool], direction: Array, turn: Array, x: Array, impact: Array
) -> tuple[Array, Array]:
    """Return the plain and orthogonal responses and the shares, and their slopes in `direction`.

    For the responses of the `levels`, the differences join the AR polynomial. The orthogonal shocks
    have this `impact`, whose slope is `turn`; if it is all zeros, they are Cholesky's.
    """
    s, count, levels = setting

    def outputs(x: Array, impact: Array) -> Array:
        process, differencing = s.process(x), s.differencing(x) if levels else UNDIFFERENCED
        ar = polynomials.weights(process.ar, len(process.ar) + differencing.degree + 1)
        psi = polynomials.psi_weights(-differencing.after(ar)[1:], process.ma, count)
        orthogonal = matmul(psi, jnp.where(impact.any(), impact, cholesky_pair(process.sigma)[0]))
        return jnp.stack([psi, orthogonal, moments.shares_of(orthogonal)])

    return jax.jvp(outputs, (x, impact), (direction, turn))
