"""What changing volatility does to the search: its penalty, and the approximate information.

GARCH's information has no closed form, so it is taken along the data (Gauss-Newton). A parameter
moves each row's log variance by some slope. The mean slope acts like a change in `sigma`, whose
information is known, and the variation about the mean adds information of its own.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.law import Density
from ..._core.linalg import matmul
from ..._model.structure import Structure
from .plan import Data, searched_law

_LEAST = 0.3  # The information on a logarithm vanishes as `arch` or `garch` nears zero.
_DEEPEST = 10.0  # the geometric mean of the variances over that in `sigma`, where a penalty starts


def volatility_penalty(found: Density, data: Data[Array]) -> Array:
    """Keep `sigma` from falling far below a series' usual variance.

    Otherwise a chance downward drift in the squares can send it to zero, and distant intervals
    with it. Also, the rows that shrunk coefficients take have that usual variance, not `sigma`.
    """
    excess = found.logs / jnp.maximum(found.known.sum(axis=0), 1) - math.log(_DEEPEST)
    floor = jnp.where(excess > 0, excess**2, 0).sum() * data.prior.any()
    return (floor - data.spent / data.length * found.logs.sum()) / 2


def with_volatility(s: Structure, x: Array, held: Array, found: Density, constant: Array) -> Array:
    """Return the information at the plain search vector `x`, from that of `constant` variance."""
    assert found.squares is not None
    squares, known = found.squares, found.known
    is_arch, is_garch = (1.0 * s.mask(key) for key in ("arch", "garch"))

    def log_variances(step: Array) -> Array:
        """Move every series' log variance in `sigma`, and its two entries of the law."""
        law = searched_law(s, x + step[1] * is_arch + step[2] * is_garch, held)
        return step[0] + jnp.log(law.scales(squares * jnp.exp(-step[0]), known)[:-1])

    share = jnp.where(known, 1 / jnp.maximum(known.sum(axis=0), 1), 0)
    slopes = jax.jacfwd(log_variances)(jnp.zeros(3))
    mean = (share[..., None] * slopes).sum(axis=0)
    slopes -= mean
    spread = (share[..., None, None] * slopes[..., None] * slopes[..., None, :]).sum(axis=0)

    def of_series(**blocks: np.ndarray) -> np.ndarray:
        return s.join(blocks, (s.m,))

    own, variances = np.eye(s.m), jnp.diagonal(s.process(x).sigma)
    on_sigma = of_series(sigma=own[:, None] * own[..., None]) / variances[:, None]
    steps = jnp.stack([on_sigma, of_series(arch=own), of_series(garch=own)], axis=1)
    widening = x * of_series(sigma=(own[:, None] + own[..., None]) / 2)
    weights = (matmul(widening, constant) * widening).sum(axis=1)
    varying = matmul(weights[:, None, None] * spread, steps).reshape(-1, s.size)

    # Calm rows say most about the regression.
    precision = (share / found.scale[:-1]).sum(axis=0)[:, None]
    regression = ((precision**0.5 - 1) * of_series(mu=own, beta=own[..., None])).sum(axis=0)
    surplus = (mean[..., None] * steps).sum(axis=1) - on_sigma
    change = jnp.diag(1 + regression) + matmul(widening.T, surplus)
    total = matmul(change.T, matmul(constant, change))
    total += matmul(steps.reshape(-1, s.size).T, varying)
    return total + _LEAST * np.diag(is_arch + is_garch)
