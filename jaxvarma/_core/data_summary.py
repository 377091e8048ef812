"""`summarize`: long data, prepared once so that `loglike` need not pass over them again."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from . import long_series, mauricio
from .boundary import checked_count, is_traced, real_numbers
from .params import Params, Process, exportable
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
    return DataSummary(rows, centre, long_series.summary_columns(z, len(z), lags))


def summarized_terms(params: Params, summary: DataSummary, exact: bool) -> Terms:
    """Return the likelihood from the summary if that suffices, and otherwise from the rows."""
    rows, centre, columns = map(jnp.asarray, summary)
    n, engine = jnp.int32(len(rows)), mauricio.exact_terms if exact else mauricio.conditional_terms

    def from_summary(params: Params) -> Terms:
        identity = jnp.eye(len(centre), dtype=centre.dtype)
        loading = jnp.concatenate([identity, (centre - params.mu)[:, None]], axis=1)
        return long_series.summary_terms(Process.of(params), columns, n, loading, exact)

    @jax.checkpoint  # Or the other branch would fill arrays of n rows with zeros.
    def from_rows(params: Params) -> Terms:
        return engine(Process.of(params), (rows - params.mu[None])[:, None], len(rows))

    falls_short: Array = ~long_series.suffices(Process.of(params), columns, n)
    return lax.cond(largest_in_batch(jnp.int32(falls_short)) > 0, from_rows, from_summary, params)
