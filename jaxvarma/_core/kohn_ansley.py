"""The Kohn-Ansley system for the first autocovariances of a process with `sigma = I`.

Here `G(k) = E[w(t) w(t+k)']`. The unknowns are the upper triangle of `G(0)` and all of
`G(1) .. G(p-1)`:

    G(0) - sum_i sum_j phi_i G(i-j) phi_j' = I - A - A' + sum_j theta_j theta_j'
    G(k) - sum_i G(k-i) phi_i'             = -sum_{j>=k} Psi(j-k) theta_j'
    A = sum_i sum_{j>=i} phi_i Psi(j-i) theta_j'
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .linalg import hankel, join_blocks, lower_toeplitz, matmul, pad_rows, transpose

_EXACT = "highest"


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
    unknowns = jnp.linalg.solve(matrix, fold(_right_side(phi, theta, psi).reshape(-1, 1)))
    count = duplicate.shape[1]
    first = matmul(jnp.asarray(duplicate), unknowns[:count])
    return jnp.concatenate([first, unknowns[count:]]).reshape(p, m, m)


def _left_side(phi: Array) -> Array:
    """Return the map from every entry of `G(0..p-1)` to every equation, `(p m^2, p m^2)`.

    Before the reshape, `[k, a, b, l, c, d]` multiplies `G(l)[c, d]` in entry `[a, b]` of row `k`.
    """
    p, m, _ = phi.shape
    identity = jnp.eye(m, dtype=phi.dtype)
    pairs = jnp.einsum("ljac,jbd->ablcd", hankel(phi, p, p), phi, precision=_EXACT)
    mirrored = pairs.swapaxes(0, 1) * (np.arange(p) > 0).astype(phi.dtype).reshape(1, 1, p, 1, 1)
    by_lag = pad_rows(phi, 1)
    earlier = lower_toeplitz(by_lag, p)[1:]  # phi_{k-l}, against G(l)
    later = pad_rows(hankel(by_lag, p, p)[1:], 1).swapaxes(0, 1)[1:]  # phi_{k+l}, against G(l)'
    lagged = jnp.einsum("ac,klbd->kablcd", identity, earlier, precision=_EXACT)
    lagged += jnp.einsum("ad,klbc->kablcd", identity, later, precision=_EXACT)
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
