"""The likelihood of Student t one-step errors, with the covariances of the Gaussian model."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from .innovations import Innovations
from .linalg import cholesky_pair, log_determinant, matmul, pad_rows, transpose

_AS_GOOD_AS_NORMAL = 1e17  # degrees of freedom
_BY_SERIES = 200  # degrees of freedom, past which a difference of log-gammas loses more digits
_FLAT = 1e-11  # the precision that stands for a flat prior, relative to that of the data


def loglike(innovations: Innovations, df: Array) -> Array:
    """Return the log-likelihood of the first column. Multiples of the others are integrated out."""
    standardized, cells, logdet = innovations
    squares = jnp.square(standardized[:, 0]).sum(axis=1)
    if standardized.shape[1] > 1:
        explained, pinned, volume = _unknowns_in_turn(standardized)
        squares, cells, logdet = squares - explained, cells - pinned, logdet + volume
    return row_densities(squares, cells, standardized.shape[2], df).sum() - logdet / 2


def row_densities(squares: Array, cells: Array, m: int, df: Array) -> Array:
    """Return the log density of each row's `cells <= m` standardized errors, of unit covariance.

    That is `log c(k) - (df + k) / 2 log(1 + squares / (df - 2))`. An infinite `df` is normal.
    """
    df = jnp.minimum(df, _AS_GOOD_AS_NORMAL)
    counts = jnp.arange(m + 1, dtype=cells.dtype)
    table = _log_constant(counts.astype(squares.dtype), df)
    constants = jnp.where(cells[:, None] == counts[None], table[None], 0).sum(axis=1)
    return constants - (df + cells.astype(squares.dtype)) / 2 * jnp.log1p(squares / (df - 2))


def _log_constant(k: Array, df: Array) -> Array:
    """Return `log Gamma((df + k) / 2) - log Gamma(df / 2) - k / 2 log(pi (df - 2))`."""
    h, small, large = k / 2, jnp.minimum(df, 2 * _BY_SERIES) / 2, jnp.maximum(df, 2) / 2
    direct = lax.lgamma(small + h) - lax.lgamma(small) - h * jnp.log(small)

    def correction(x: Array) -> Array:
        """What Stirling's formula lacks."""
        r = 1 / x
        return r * (1 / 12 - r * r * (1 / 360 - r * r / 1260))

    stirling = (large + h - 0.5) * jnp.log1p(h / large) - h
    by_series = stirling + correction(large + h) - correction(large)
    ratio = jnp.where(df < _BY_SERIES, direct, by_series)
    return ratio - h * (math.log(2 * math.pi) + jnp.log1p(-2 / df))


def _unknowns_in_turn(standardized: Array) -> tuple[Array, Array, Array]:
    """Regress the first column on the others, over the rows up to each one.

    Return how much of each row's squares that explains, how many unknowns the row pins down, each
    at the cost of a cell, and what integrating them all out adds to `logdet`.
    """
    unknowns = standardized[:, 1:]
    size = lax.stop_gradient(jnp.sqrt(jnp.square(unknowns).sum(axis=(0, 2))))
    is_used, identity = size > 0, jnp.eye(len(size), dtype=size.dtype)
    size = jnp.where(is_used, size, 1)
    unknowns = unknowns / size[None, :, None]
    gram = jnp.cumsum(matmul(unknowns, transpose(unknowns)), axis=0)
    cross = jnp.cumsum(matmul(unknowns, transpose(standardized[:, :1])), axis=0)
    inverse = jax.vmap(cholesky_pair)(gram + _FLAT * identity[None])[1]
    explained = jnp.square(matmul(inverse, cross)).sum(axis=(1, 2))
    free = _FLAT * jnp.square(lax.stop_gradient(inverse)).sum(axis=(1, 2))
    pinned = len(size) - jnp.round(free).astype(jnp.int32)
    whole = cholesky_pair(gram[-1] + jnp.where(is_used[None], 0, identity))[0]
    volume = log_determinant(whole) + 2 * jnp.log(size).sum()
    return explained - pad_rows(explained, 1, -1), pinned - pad_rows(pinned, 1, -1), volume
