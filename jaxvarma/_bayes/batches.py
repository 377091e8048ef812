"""`Params` with leading batch axes that broadcast against one another, as NumPyro's do."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.boundary import as_floats, checked_params, is_traced
from .._core.params import Params

_RANKS = (3, 3, 2, 1)


def as_array(value: Any) -> Array | np.ndarray:
    """Return an array without cutting NumPy's float64 to float32. Masked cells become NaN."""
    if isinstance(value, jax.Array) or is_traced(value):
        return jnp.asarray(value)
    if np.ma.isMaskedArray(value):
        return np.ma.filled(value.astype(float), np.nan)
    return np.asarray(value)


def checked_batch(params: Params) -> Params:
    """Return `params` as arrays, or raise if their trailing axes are not those of one model.

    All get the same number of batch axes, so they stay aligned when `scan` or `vmap` adds one.
    """
    if not isinstance(params, tuple) or len(params) != 4:
        raise ValueError(f"params must be Params(phi, theta, sigma, mu), not {type(params)}")
    phi, theta, sigma, mu = map(as_array, params)
    m = sigma.shape[-1] if sigma.ndim else 0
    phi, theta = (c.reshape(0, m, m) if c.shape == (0,) else c for c in (phi, theta))
    batch = Params._make((phi, theta, sigma, mu))
    one = [
        jax.ShapeDtypeStruct(x.shape[-r:], jnp.float32) for x, r in zip(batch, _RANKS, strict=True)
    ]
    jax.eval_shape(checked_params, tuple(one))
    axes = len(batch_shape(batch))
    return Params._make(
        x.reshape((1,) * (axes + rank - x.ndim) + x.shape)
        for x, rank in zip(batch, _RANKS, strict=True)
    )


def batch_shape(params: Params) -> tuple[int, ...]:
    """Return the shape that the leading axes broadcast to."""
    shapes = [jnp.shape(x)[:-rank] for x, rank in zip(params, _RANKS, strict=True)]
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        found = ", ".join(f"{name} {s}" for name, s in zip(Params._fields, shapes, strict=True))
        raise ValueError(f"the batch shapes of params do not broadcast: {found}") from None


def over_batch(function: Callable[..., Array], axes: str, params: Params, *others: Array) -> Array:
    """Apply `function(params, *others)` to each model.

    `axes` ends a `jnp.vectorize` signature: the axes of `others` and the result, as `",(n,m)->()"`.
    """

    def flat(*arrays: Array) -> Array:
        return function(Params(*arrays[:4]), *arrays[4:])

    mapped = jnp.vectorize(flat, signature="(p,m,m),(q,m,m),(m,m),(m)" + axes)
    return mapped(*map(as_floats, Params._fields, params), *others)
