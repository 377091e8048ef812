"""The likelihood of `method="multistep"` in JAX, as `Equation.run` and `loglike` give it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core import garch
from ..._core.innovations import Innovations
from ..._core.kalman import observed_block
from ..._core.law import Law
from ..._core.linalg import cholesky_pair, log_determinant, matmul
from ..._core.polynomials import psi_weights, weights
from ..._model.structure import Structure
from .recursion import LONGEST_GAP, Equation
from .scales import rows_unseen


def longest_gap(y: np.ndarray | None, closed: np.ndarray) -> int:
    """Return the longest run of gaps that adds variance; without `y`, the longest there can be."""
    most = len(closed) if y is None else rows_unseen(np.isnan(y) & ~closed).max()
    return min(int(most), LONGEST_GAP)


def loglike(s: Structure, longest: int, x: Array, w: Array, closed: Array, sizes: Array) -> Array:
    """Return the log density of the rows `w`, which are less the regression and NaN at gaps."""
    process, seen, law = s.process(x), ~jnp.isnan(w), s.law(x)
    ar = -s.differencing(x).after(weights(process.ar, s.ar_degree + s.lost + 1))[1:]
    errors, deviations = _errors(s, ar, process.ma, w), jnp.sqrt(jnp.diagonal(process.sigma))
    spread = deviations[None] * sizes
    if longest:
        own = jnp.diagonal(psi_weights(ar, process.ma, longest + 1), axis1=1, axis2=2)
        number = jnp.arange(1, len(w) + 1)[:, None]
        unseen = number - lax.cummax(jnp.where(seen | closed, number, 0))
        before = jnp.pad(unseen[:-1], ((1, 0), (0, 0))).clip(0, longest)
        spread *= jnp.take_along_axis(jnp.sqrt(jnp.square(own).cumsum(axis=0)), before, 0)
    if law.arch is not None:  # Here a gap counts as the long-run variance.
        squares, first = jnp.where(seen, jnp.square(errors / spread), 1), jnp.ones(s.m)
        spread *= jnp.sqrt(garch.scales(law.arch, law.garch, squares, seen | True, first)[:-1])
    correlation = process.sigma / jnp.outer(deviations, deviations)
    root, inverse = jax.vmap(lambda row: cholesky_pair(observed_block(correlation, row)))(seen)
    standardized = matmul(inverse, (errors / spread)[..., None]).mT
    logdet = jax.vmap(log_determinant)(root).sum() + 2 * jnp.where(seen, jnp.log(spread), 0).sum()
    return Law(law.df).density(Innovations(standardized, seen, logdet)).loglike


def _errors(s: Structure, ar: Array, ma: Array, w: Array) -> Array:
    """Run the equation from zeros, over the lags that are not always zero. A gap has no error."""
    pattern = Equation.of(s, np.full(s.size, 0.5))
    ar_places, ma_places = (
        np.asarray(lags, int) - 1 for lags in (pattern.ar_lags, pattern.ma_lags)
    )
    blocks = jnp.concatenate([ar[ar_places], -ma[ma_places]])

    def step(past: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], Array]:
        lagged = jnp.concatenate([past[0][ar_places], past[1][ma_places]])
        predicted = (blocks * lagged[:, None]).sum(axis=(0, 2))
        value = jnp.where(jnp.isnan(row), predicted, row)
        error = value - predicted
        return (jnp.vstack([value, past[0]])[:-1], jnp.vstack([error, past[1]])[:-1]), error

    return lax.scan(step, (jnp.zeros((len(ar), s.m)), jnp.zeros((len(ma), s.m))), w)[1]
