"""A prior whose every draw is stationary and invertible, for NumPyro models.

Each entry of an Ansley-Kohn free matrix is `scale sinh(z) / sqrt(m)`, with `z` logistic of scale
1/2. For one series and `scale = 1` the partial autocorrelation is then `tanh(z)`, which is uniform
on (-1, 1). A normal entry would all but rule out persistent series; sampling `z` in place of the
entry spares NUTS its heavy tails.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike

from .._core.ansley_kohn import params_from_free
from .._core.boundary import checked_count, is_traced
from .._core.params import Params
from .._model.blocks import COEFFICIENT_SCALE, CONCENTRATION, WIDE_SCALE
from .batches import as_array


def prior(
    m: int,
    p: int,
    q: int,
    *,
    phi_scale: ArrayLike = COEFFICIENT_SCALE,
    theta_scale: ArrayLike = COEFFICIENT_SCALE,
    sigma_scale: ArrayLike = WIDE_SCALE,
    concentration: ArrayLike = CONCENTRATION,
    mu_loc: ArrayLike = 0.0,
    mu_scale: ArrayLike = WIDE_SCALE,
) -> Params:
    """Inside a NumPyro model, sample stationary, invertible `Params` and return them.

    The defaults suit series with mean near 0 and spread near 1. The trace records `phi`, `theta`,
    `sigma` and `mu`. Inside a plate they have its batch axes.

    Args:
        m, p, q: The number of series, and the AR and MA orders.
        phi_scale, theta_scale: The spread of the free matrices; they broadcast to `(p, m, m)` and
            `(q, m, m)`. For one series, 1 makes each partial autocorrelation uniform on (-1, 1).
        sigma_scale: The scale of the half-normal standard deviation of each shock, `(m,)`.
        concentration: Of the LKJ law of the shocks' correlation matrix; 1 is uniform.
        mu_loc, mu_scale: The mean and standard deviation of the normal `mu`, `(m,)`.

    Example:
        `numpyro.sample("y", bayes.VARMA(bayes.prior(2, 1, 1), len(y)), obs=y)`
    """
    m, p, q = checked_count("m", m, 1), checked_count("p", p), checked_count("q", q)
    phi_scale = checked_setting("phi_scale", phi_scale, (p, m, m))
    theta_scale = checked_setting("theta_scale", theta_scale, (q, m, m))
    sigma_scale = checked_setting("sigma_scale", sigma_scale, (m,))
    concentration = checked_setting("concentration", concentration, ())
    mu_loc = checked_setting("mu_loc", mu_loc, (m,))
    mu_scale = checked_setting("mu_scale", mu_scale, (m,))
    phi = _free_matrices("phi_raw", phi_scale, p, m)
    theta = _free_matrices("theta_raw", theta_scale, q, m)
    root = _scaled("sd_raw", dist.HalfNormal(), sigma_scale, (m,))[..., None]
    if m > 1:
        root = root * _site("corr_root", dist.LKJCholesky(m, concentration), ())
    mu = _scaled("mu_raw", dist.Normal(), mu_scale, (m,), mu_loc)
    params = _from_free(phi, theta, root, mu)
    for name, value in params._asdict().items():
        if value.size:
            numpyro.deterministic(name, value)
    return params


def checked_setting(name: str, given: Any, shape: tuple[int, ...]) -> Any:
    """Return one setting as an array. All but a `_loc` are positive."""
    value = as_array(given)
    sizes = zip(value.shape[::-1], shape[::-1], strict=False)
    if value.ndim > len(shape) or any(size not in (1, wanted) for size, wanted in sizes):
        raise ValueError(f"{name} has shape {value.shape}, which does not broadcast to {shape}")
    if is_traced(value):
        return value
    value = np.asarray(value)
    least, wanted = (-np.inf, "finite") if name.endswith("_loc") else (0, "positive and finite")
    if value.dtype.kind not in "iuf" or not ((value > least) & (value < np.inf)).all():
        raise ValueError(f"{name} must be {wanted}, not {given!r}")
    return value.astype(float)


def _site(name: str, law: dist.Distribution, shape: tuple[int, ...]) -> Array:
    return jnp.asarray(numpyro.sample(name, law.expand(shape).to_event(len(shape))))


def _scaled(
    name: str, law: dist.Distribution, scale: Any, shape: tuple[int, ...], loc: Any = 0.0
) -> Array:
    """Sample in standard units, so that NUTS sees numbers near 1 whatever those of the data."""
    raw = _site(name, law, shape)
    return jnp.broadcast_to(loc, raw.shape) + jnp.broadcast_to(scale, raw.shape) * raw


def _free_matrices(name: str, scale: Any, order: int, m: int) -> Array:
    if order == 0:
        return jnp.zeros((0, m, m))
    raw = _site(name, dist.Logistic(0.0, 0.5), (order, m, m))
    return jnp.broadcast_to(scale, raw.shape) * jnp.sinh(raw) / m**0.5


@jax.jit
def _from_free(free_phi: Array, free_theta: Array, root: Array, mu: Array) -> Params:
    signature = "(p,m,m),(q,m,m),(m,m),(m)"
    mapped = jnp.vectorize(
        lambda *one: tuple(params_from_free(*one)), signature=f"{signature}->{signature}"
    )
    return Params(*mapped(free_phi, free_theta, root, mu))
