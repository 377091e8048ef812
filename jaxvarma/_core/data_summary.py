"""`summarize`: long data, prepared once so that `loglike` need not pass over them again.

The likelihood's cost then does not grow with n, for a process that forgets within `L` rows.

Let `Pi` be the weights that turn the data `z` into whitened shocks `eta`, and
`G(h) = sum_t z(t+h) z(t)'`. Filtering `G(-L) .. G(L)` like data gives `A`, and the sum of
`A(j) * Pi(j)` is that of `eta^2` over all time. The last `L` rows give the part of it that lies
past the sample, and the first `L` give the presample's correction.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from . import mauricio
from .linalg import cholesky_pair, log_determinant, matmul
from .params import Params, Process, checked_count, exportable, is_traced, real_numbers
from .polynomials import largest_in_batch
from .terms import Terms

_ROOM_FOR_THE_ORDER = 32  # lags


@exportable
class DataSummary(NamedTuple):
    """What `summarize` returns: a pytree, whose fields are private."""

    rows: ArrayLike
    centre: ArrayLike
    columns: ArrayLike


def summarize(y: ArrayLike, memory: int = 256) -> DataSummary:
    """Return a summary of complete data, to pass to `loglike` or `evaluate` in place of `y`.

    The result is the same, at a cost that does not grow with n while the powers of `theta` die out
    within `memory` lags: by default, for inverse roots up to about 0.9. Otherwise, or where the
    summary would lose digits, the rows are used after all.

    Args:
        y: `(n, m)` or `(n,)`, with no NaN. It must not be traced.
        memory: The longest lag of the products that the summary keeps.

    Example:
        `jv.loglike(params, jv.summarize(y))`
    """
    if is_traced(y):
        raise ValueError("summarize needs concrete data: call it once, outside jit")
    rows = np.array(real_numbers("y", y), float)
    rows = rows[:, None] if rows.ndim == 1 else rows
    if rows.ndim != 2 or rows.size == 0:
        raise ValueError(f"y has shape {rows.shape}, but must be (n, m) or (n,), and not empty")
    if not np.isfinite(rows).all():
        row = np.isfinite(rows).all(axis=1).argmin()
        raise ValueError(f"y is NaN or infinite in row {row}, and summarize needs complete data")
    power_of_two = 1 << (checked_count("memory", memory, 1) - 1).bit_length()
    lags, centre = min(power_of_two + _ROOM_FOR_THE_ORDER, len(rows)), rows.mean(axis=0)
    z = np.column_stack([rows - centre, np.ones(len(rows))])
    return DataSummary(rows, centre, summary_columns(z, len(z), lags))


def summary_columns(z: np.ndarray, n: int, lags: int) -> np.ndarray:
    """Summarise the first `n` rows of `z`, `(rows, k)`, as `(2 lags + 1, 2 k + 2, k)` to filter.

    The columns are those of `G`, unit impulses in the middle row, the last rows and the first.
    """
    k, products = z.shape[1], _lagged_products(z[:n], lags)
    columns = np.zeros((2 * lags + 1, 2 * k + 2, k))
    columns[:, :k] = np.concatenate([products[:0:-1], products.mT])
    columns[lags, k : 2 * k] = np.eye(k)
    columns[:lags, -2], columns[:lags, -1] = z[n - lags : n], z[:lags]
    return columns


def _lagged_products(z: np.ndarray, lags: int) -> np.ndarray:
    """Return `G(0) .. G(lags)`, by Fourier transforms of blocks that are at least that long."""
    size, k = 1 << (lags - 1).bit_length(), z.shape[1]
    signs, spectrum = (-1.0) ** np.arange(size + 1), np.zeros((size + 1, k, k), complex)
    step = size * max(1, 2**15 // size)  # rows at a time, which stay in the processor's cache
    for first in range(0, len(z), step):
        part = np.zeros((k, step + size))
        part[:, : len(z) - first] = z[first : first + step + size].T
        blocks = np.fft.rfft(part.reshape(k, -1, size), 2 * size)
        with_next = blocks[:, :-1] + signs * blocks[:, 1:]
        spectrum += np.einsum("ibf,jbf->fij", with_next, blocks[:, :-1].conj())
    return np.fft.irfft(spectrum, axis=0)[: lags + 1]


def suffices(process: Process, columns: Array, n: Array) -> Array:
    """Whether the summary gives the likelihood of `process` as well as the rows would.

    It loses digits in proportion to the variance of the series over that of the shocks.
    """
    lags, m, sigma = len(columns) // 2, len(process.sigma), lax.stop_gradient(process.sigma)
    inverse, products = cholesky_pair(sigma)[1], columns[lags, :m, :m]
    ratio = (matmul(inverse, products) * inverse).sum() / (n.astype(sigma.dtype) * m)
    has_digits = ratio < float(jnp.finfo(sigma.dtype).eps) ** -0.3
    return has_digits & (mauricio.horizon(process, jnp.int32(lags + 1)) <= lags)


def summary_terms(process: Process, columns: Array, n: Array, loading: Array, exact: bool) -> Terms:
    """Return the likelihood of the `n` rows of `loading z`, where the summary `suffices`."""
    lags, k = len(columns) // 2, columns.shape[2]
    white = mauricio.whiten(process, columns, len(columns), None, loading)
    eta = mauricio.eta_recursion(white.process, white.u, None)
    squares = (eta[lags:, :k] * eta[lags:, k : 2 * k]).sum() - jnp.square(eta[lags:, -2]).sum()
    engine = mauricio.exact_terms if exact else mauricio.conditional_terms
    head = engine(process, columns[:lags, -1:], lags, loading=loading)
    return Terms(
        gram=head.gram + squares - jnp.square(eta[:lags, -1]).sum(),
        logdet=head.logdet + (n - lags).astype(eta.dtype) * log_determinant(white.root),
        cells=n * len(white.root),
        steps=n,
    )


def summarized_terms(params: Params, summary: DataSummary, exact: bool) -> Terms:
    """Return the likelihood from the summary if that suffices, and otherwise from the rows."""
    rows, centre, columns = map(jnp.asarray, summary)
    n, engine = jnp.int32(len(rows)), mauricio.exact_terms if exact else mauricio.conditional_terms

    def from_summary(params: Params) -> Terms:
        identity = jnp.eye(len(centre), dtype=centre.dtype)
        loading = jnp.concatenate([identity, (centre - params.mu)[:, None]], axis=1)
        return summary_terms(Process.of(params), columns, n, loading, exact)

    @jax.checkpoint  # Or the other branch would fill arrays of n rows with zeros.
    def from_rows(params: Params) -> Terms:
        return engine(Process.of(params), (rows - params.mu[None])[:, None], len(rows))

    falls_short: Array = ~suffices(Process.of(params), columns, n)
    return lax.cond(largest_in_batch(jnp.int32(falls_short)) > 0, from_rows, from_summary, params)
