"""The covariance `C` of what the presample adds to the first `g = max(p, q)` rows.

Everything here is for a whitened process, whose `sigma` is the identity. That makes the linear
systems independent of the units of the data.
"""

import jax.numpy as jnp
from jax import Array

from .kohn_ansley import first_autocovariances
from .linalg import hankel, join_blocks, lower_toeplitz, matmul, resize_rows, sandwich, transpose
from .polynomials import companion, psi_weights
from .stein import solve_stein


def presample_covariance(phi: Array, theta: Array) -> Array:
    """Return `C`, `(g m, g m)`, by the solver that is faster at this size."""
    if prefers_doubling(phi.shape[-1], len(phi), len(theta)):
        return by_doubling(phi, theta)
    return by_kohn_ansley(phi, theta)


def prefers_doubling(m: int, p: int, q: int) -> bool:
    """Choose the solver, from the timings of `benchmarks/solvers.py`.

    The Kohn-Ansley system has `m^2 p` unknowns. It wins for long polynomials, as long as that is
    at most three times the `g m` rows of the matrices that doubling multiplies.
    """
    g = max(p, q)
    return p > 0 and (g <= 8 or m * p > 3 * g)


def by_kohn_ansley(phi: Array, theta: Array) -> Array:
    """Return `C = V Omega V'`.

    `Omega` is the covariance of `(w(0), .., w(1-p), a(0), .., a(1-q))`, and block row `t` of `V`
    is `(phi_t, .., phi_{t+p-1}, -theta_t, .., -theta_{t+q-1})`.
    """
    p, q = len(phi), len(theta)
    g = max(p, q)
    v_theta = join_blocks(hankel(theta, g, q))
    moving = matmul(v_theta, v_theta.T)
    if p == 0:
        return moving
    psi = psi_weights(phi, theta, q)
    v_phi = join_blocks(hankel(phi, g, p))
    gamma = first_autocovariances(phi, theta, psi)
    half = join_blocks(lower_toeplitz(jnp.concatenate([gamma[:1] / 2, gamma[1:]]), p))
    with_shocks = join_blocks(lower_toeplitz(transpose(psi), g)[:q, :p])  # E[a(-j) w(-i)']
    cross = matmul(matmul(v_phi, half) - matmul(v_theta, with_shocks), v_phi.T)
    return moving + cross + cross.T


def by_doubling(phi: Array, theta: Array) -> Array:
    """Solve `C = T C T' + K K'`: `T` is the companion of `phi`, and `K` stacks `phi - theta`."""
    g = max(len(phi), len(theta))
    loading = (resize_rows(phi, g) - resize_rows(theta, g)).reshape(-1, phi.shape[-1])
    return solve_stein(companion(phi, g), matmul(loading, loading.T))


def in_units(covariance: Array, root: Array) -> Array:
    """Undo the whitening of a covariance of stacked blocks, given `root = chol(sigma)`."""
    m = len(root)
    blocks = covariance.reshape(len(covariance) // m, m, -1, m).swapaxes(1, 2)
    return join_blocks(sandwich(root, blocks))
