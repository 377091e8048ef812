"""The Ansley-Kohn (1986) map between free numbers and stationary, invertible parameters.

A free matrix `A` gives the partial autocorrelation `P = chol(I + A A')^-1 A`, and Whittle's
recursion turns those into a polynomial. Only Cholesky factors appear, because the derivative of a
symmetric square root is NaN at zero coefficients.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .linalg import cholesky_pair, join_blocks, lower_toeplitz, matmul, transpose
from .moments import autocovariance_of
from .params import Params, Process, as_floats, checked_count, checked_params, in_best_precision
from .polynomials import delay, weights

# The forward and backward prediction-error filters, each scaled to give unit variance.
Lattice = tuple[Array, Array]


@in_best_precision
def constrain(vector: ArrayLike, m: int, p: int, q: int) -> Params:
    """Map any real vector to stationary, invertible `Params`; zeros give white noise.

    The vector holds `p m^2` numbers for `phi`, `q m^2` for `theta`, the lower triangle of
    `chol(sigma)` by rows with the logarithm on its diagonal, and `mu`.

    Args:
        vector: `(p + q) m^2 + m (m + 1) / 2 + m` real numbers.
        m, p, q: The number of series, and the AR and MA orders. They must be static under `jit`.

    Example:
        `jv.loglike(jv.constrain(jnp.zeros(13), 2, 1, 1), y)`
    """
    m, p, q = checked_count("m", m, 1), checked_count("p", p), checked_count("q", q)
    values = as_floats("vector", vector)
    size = (p + q) * m * m + m * (m + 1) // 2 + m
    if values.shape != (size,):
        raise ValueError(
            f"vector has shape {values.shape}, but m={m}, p={p}, q={q} needs ({size},)"
        )
    return _constrain(values, m, p, q)


@partial(jax.jit, static_argnums=(1, 2, 3))
def _constrain(vector: Array, m: int, p: int, q: int) -> Params:
    free = vector[: (p + q) * m * m].reshape(p + q, m, m)
    packed = jnp.zeros((m, m), vector.dtype).at[np.tril_indices(m)].set(vector[free.size : -m])
    root = jnp.tril(packed, -1) + jnp.diag(jnp.exp(jnp.diagonal(packed)))
    return params_from_free(free[:p], free[p:], root, vector[-m:])


def params_from_free(free_phi: Array, free_theta: Array, root: Array, mu: Array) -> Params:
    """Return `Params` from free matrices `(p, m, m)` and `(q, m, m)`, `chol(sigma)` and `mu`."""
    phi, theta = (stable_polynomial(free, root) for free in (free_phi, free_theta))
    return Params(phi, theta, matmul(root, root.T), mu)


@in_best_precision
def unconstrain(params: Params) -> Array:
    """Return the vector that `constrain` maps to `params`.

    It holds NaN if a root is on or past the unit circle.

    Example:
        `start = jv.unconstrain(fit.params)`
    """
    return _unconstrain(checked_params(params))


@jax.jit
def _unconstrain(params: Params) -> Array:
    root, inverse = cholesky_pair(params.sigma)
    white = Process.of(params).whitened(root, inverse)
    packed = jnp.tril(root, -1) + jnp.diag(jnp.log(jnp.diagonal(root)))
    free = [_free_matrices(c).ravel() for c in (white.phi, white.theta)]
    return jnp.concatenate([*free, packed[np.tril_indices(len(root))], params.mu])


def _whittle_step(lattice: Lattice, free: Array) -> Lattice:
    """Raise the order by one, with the partial autocorrelation that `free` stands for."""
    forward, backward = lattice[0], delay(lattice[1], 1)
    identity = jnp.eye(len(free), dtype=free.dtype)
    scale, inverse_scale = cholesky_pair(identity + matmul(free, free.T))
    correlation = matmul(inverse_scale, free)
    # chol(I - P'P)^-1, from I + A'A factored in reverse order, with no subtraction
    backward_scale = cholesky_pair((identity + matmul(free.T, free))[::-1, ::-1])[0].T[::-1, ::-1]
    return (
        matmul(scale, forward) - matmul(free, backward),
        matmul(backward_scale, backward - matmul(correlation.T, forward)),
    )


def stable_polynomial(free: Array, root: Array) -> Array:
    """Return the stable coefficients of `free`, for shocks of covariance `root root'`."""
    if len(free) == 0:
        return free
    start = weights(free[:0], len(free) + 1)
    forward = lax.scan(lambda s, a: (_whittle_step(s, a), None), (start, start), free)[0][0]
    unscaled = matmul(root, forward)
    return -matmul(unscaled[1:], _lower_inverse(unscaled[0]))


def _lower_inverse(lower: Array) -> Array:
    """Invert a lower triangular matrix by forward substitution."""
    identity = jnp.eye(len(lower), dtype=lower.dtype)

    def substitute(inverse: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
        row, unit = inputs
        solved = (unit - matmul(row[None], inverse)[0]) / (row * unit).sum()
        return inverse + jnp.outer(unit, solved), None

    return lax.scan(substitute, jnp.zeros_like(lower), (lower, identity))[0]


def _free_matrices(c: Array) -> Array:
    """Invert `stable_polynomial` for unit shocks: run the lattice on the autocovariances of `c`."""
    order, m, _ = c.shape
    if order == 0:
        return c
    identity = jnp.eye(m, dtype=c.dtype)
    gamma = autocovariance_of(Params(c, c[:0], identity, jnp.zeros(m, c.dtype)), order)
    half = join_blocks(lower_toeplitz(transpose(gamma).at[0].divide(2), order + 1))

    def wide(blocks: Array) -> Array:
        return join_blocks(blocks[None])

    def step(lattice: Lattice, _: None) -> tuple[Lattice, Array]:
        correlation = matmul(matmul(wide(lattice[0]), half + half.T), wide(delay(lattice[1], 1)).T)
        free = matmul(cholesky_pair(identity - matmul(correlation, correlation.T))[1], correlation)
        return _whittle_step(lattice, free), free

    start = matmul(cholesky_pair(gamma[0])[1], weights(c[:0], order + 1))
    return lax.scan(step, (start, start), length=order)[1]
