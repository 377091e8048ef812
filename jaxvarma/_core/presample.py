"""The covariance `C` of what the presample adds to the first `g = max(p, q)` rows.

Everything here is for a whitened process, whose `sigma` is the identity. That makes the linear
systems independent of the units of the data.

`C` comes from doubling, or from Kohn and Ansley's system for `G(k) = E[w(t) w(t+k)']`, which is
solved for the upper triangle of `G(0)` and all of `G(1) .. G(p-1)`:

    G(0) - sum_i sum_j phi_i G(i-j) phi_j' = I - A - A' + sum_j theta_j theta_j'
    G(k) - sum_i G(k-i) phi_i'             = -sum_{j>=k} Psi(j-k) theta_j'
    A = sum_i sum_{j>=i} phi_i Psi(j-i) theta_j'
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .linalg import (
    hankel,
    join_blocks,
    lower_toeplitz,
    matmul,
    pad_rows,
    resize_rows,
    sandwich,
    solve_stein,
    transpose,
)
from .polynomials import companion, psi_weights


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


def first_autocovariances(phi: Array, theta: Array, psi: Array) -> Array:
    """Return `G(0) .. G(p-1)` as `(p, m, m)`, given `Psi(0) .. Psi(q-1)`."""
    p, m, _ = phi.shape
    square = m * m
    upper = np.triu_indices(m)
    duplicate = np.zeros((m, m, len(upper[0])), phi.dtype)  # G(0) from its upper triangle
    duplicate[(*upper, range(len(upper[0])))] = 1
    duplicate = np.maximum(duplicate, duplicate.swapaxes(0, 1)).reshape(square, -1)

    def fold(rows: Array) -> Array:
        return jnp.concatenate([matmul(jnp.asarray(duplicate.T), rows[:square]), rows[square:]])

    matrix = fold(fold(_left_side(phi).T).T)
    solution = jnp.linalg.solve(matrix, fold(_right_side(phi, theta, psi).reshape(-1, 1)))
    count = duplicate.shape[1]
    first = matmul(jnp.asarray(duplicate), solution[:count])
    return jnp.concatenate([first, solution[count:]]).reshape(p, m, m)


def _left_side(phi: Array) -> Array:
    """Return the map from every entry of `G(0..p-1)` to every equation, `(p m^2, p m^2)`.

    Before the reshape, `[k, a, b, l, c, d]` multiplies `G(l)[c, d]` in entry `[a, b]` of row `k`.
    """
    p, m, _ = phi.shape
    identity = jnp.eye(m, dtype=phi.dtype)
    pairs = jnp.einsum("ljac,jbd->ablcd", hankel(phi, p, p), phi, precision="highest")
    mirrored = pairs.swapaxes(0, 1) * (np.arange(p) > 0).astype(phi.dtype).reshape(1, 1, p, 1, 1)
    by_lag = pad_rows(phi, 1)
    earlier = lower_toeplitz(by_lag, p)[1:]  # phi_{k-l}, against G(l)
    later = pad_rows(hankel(by_lag, p, p)[1:], 1).swapaxes(0, 1)[1:]  # phi_{k+l}, against G(l)'
    lagged = jnp.einsum("ac,klbd->kablcd", identity, earlier, precision="highest")
    lagged += jnp.einsum("ad,klbc->kablcd", identity, later, precision="highest")
    terms = jnp.concatenate([(pairs + mirrored)[None], lagged]).reshape(p * m * m, -1)
    return jnp.eye(len(terms), dtype=phi.dtype) - terms


def _right_side(phi: Array, theta: Array, psi: Array) -> Array:
    """Return the right-hand sides as `(p, m, m)`."""
    p, m, _ = phi.shape
    q = len(theta)
    shifted = join_blocks(hankel(theta, p, q))
    cross = transpose(matmul(shifted, transpose(psi).reshape(q * m, m)).reshape(p, m, m))
    a = matmul(phi, cross).sum(axis=0)  # cross[k-1] = sum_{j>=k} Psi(j-k) theta_j'
    first = jnp.eye(m, dtype=phi.dtype) - a - a.T + matmul(theta, transpose(theta)).sum(axis=0)
    return jnp.concatenate([first[None], -cross[:-1]])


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
