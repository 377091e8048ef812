"""The law of `n` rows of a stationary VARMA process, as a NumPyro distribution."""

import copy
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution
from numpyro.distributions.batch_util import promote_batch_shape

from .._core.boundary import (
    as_floats,
    checked_choice,
    checked_count,
    checked_params,
    find_fault,
    in_best_precision,
    is_traced,
)
from .._core.likelihood import METHODS, has_known_gaps, loglike
from .._core.moments import autocovariance, simulate
from .._core.params import Fault, Params
from .batches import as_array, batch_shape, checked_batch, over_batch
from .support import series_with_gaps


class VARMA(Distribution):
    """`n` consecutive rows of a stationary process: the event shape is `(n, m)`.

    Args:
        params: Each array may have leading batch axes, which broadcast. Inadmissible parameters
            have `log_prob` minus infinity, and their samples are NaN.
        method: As in `loglike`, except that `"auto"` also finds the gaps in traced data. For that
            it compiles two likelihoods; name one of them to save the time.
        validate_args: If true, concrete parameters that are inadmissible raise `ValueError`.

    A NaN in an observed value is a gap, and is integrated out.

    Example:
        `numpyro.sample("y", bayes.VARMA(params, len(y)), obs=y)`
    """

    support = series_with_gaps
    pytree_data_fields = ("params",)
    pytree_aux_fields = ("method",)

    def __init__(
        self, params: Params, n: int, *, method: str = "auto", validate_args: bool | None = None
    ) -> None:
        checked_choice("method", method, METHODS)
        self.params, self.method = checked_batch(params), method
        event_shape = (checked_count("n", n, 1), self.params.mu.shape[-1])
        # NumPyro validates unless told not to; here the default is a density of zero.
        super().__init__(batch_shape(self.params), event_shape, validate_args=bool(validate_args))

    def validate_args(self, strict: bool = True) -> None:
        """Raise if a model is inadmissible. Traced ones cannot be checked: `strict` says so."""
        if is_traced(self.params):
            if strict:
                raise RuntimeError("traced parameters cannot be validated")
            return
        with jax.ensure_compile_time_eval():
            faults = np.asarray(_faults(self.params, self.method != "kalman"))
        if faults.any():
            first = tuple(np.argwhere(faults)[0].tolist())
            place = f" at {first} of the batch" if first else ""
            raise ValueError(f"VARMA got invalid params{place}: {Fault(faults[first]).name}")

    def log_prob(self, value: ArrayLike, intermediates: list[Any] | None = None) -> Array:
        """Return the log density of the observed cells of `value`, `(..., n, m)`."""
        y, method = self._checked_value(value), self.method
        if not is_traced(y):
            has_gaps = has_known_gaps(y)
            if method == "auto":
                method = "kalman" if has_gaps else "mauricio"
            elif has_gaps and method != "kalman":
                raise ValueError(f'y holds NaN, which method="{method}" cannot take: use "auto"')
        return _log_prob(self.params, y, method)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw `(*sample_shape, *batch_shape, n, m)` from the stationary law."""
        shape = (*sample_shape, *batch_shape(self.params))
        return _sample(key, self.params, shape, self.event_shape[0])

    @property
    def mean(self) -> Array:
        """`mu`, in every row."""
        return self._in_every_row(self.params.mu)

    @property
    def variance(self) -> Array:
        """The stationary variance of each cell."""
        return self._in_every_row(_variance(self.params))

    def _in_every_row(self, row: Any) -> Array:
        shape = (*batch_shape(self.params), *self.event_shape)
        return row.__array_namespace__().broadcast_to(row[..., None, :], shape)

    def _checked_value(self, value: ArrayLike) -> Array | np.ndarray:
        y, batch = as_array(value), batch_shape(self.params)
        if y.ndim == 1 and self.event_shape[1] == 1:
            y = y[:, None]
        if y.shape[-2:] != self.event_shape:
            raise ValueError(f"y has shape {y.shape}, but must end in (n, m) = {self.event_shape}")
        try:
            np.broadcast_shapes(y.shape[:-2], batch)
        except ValueError:
            raise ValueError(
                f"y has shape {y.shape}, which does not broadcast with the batch shape {batch}"
            ) from None
        return y


@promote_batch_shape.register
def _with_scanned_axes(law: VARMA) -> VARMA:
    """NumPyro's `scan` stacks the parameters of its steps, and then asks for the new shape."""
    promoted = copy.copy(law)
    promoted._batch_shape = batch_shape(law.params)
    return promoted


@in_best_precision
@partial(jax.jit, static_argnums=1)
def _faults(params: Params, needs_invertible: bool) -> Array:
    return over_batch(lambda one: find_fault(checked_params(one), needs_invertible), "->()", params)


@in_best_precision
def _log_prob(params: Params, y: Array | np.ndarray, method: str) -> Array:
    def by(method: str, y: Array) -> Array:
        return over_batch(partial(loglike, method=method), ",(n,m)->()", params, y)

    y = as_floats("y", y)
    if method != "auto":
        return by(method, y)
    gaps = jnp.isnan(y)
    # Under vmap both branches run, so the one for complete data must not meet a NaN.
    return lax.cond(
        gaps.any(), lambda: by("kalman", y), lambda: by("mauricio", jnp.where(gaps, 0, y))
    )


@in_best_precision
def _sample(key: Array, params: Params, shape: tuple[int, ...], n: int) -> Array:
    typed = jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    keys = jax.random.split(key if typed else jax.random.wrap_key_data(key), shape)
    return over_batch(lambda one, key: simulate(key, one, n), ",()->(n,m)", params, keys)


@in_best_precision
def _variance(params: Params) -> Array:
    return over_batch(lambda one: jnp.diagonal(autocovariance(one, 0)[0]), "->(m)", params)
