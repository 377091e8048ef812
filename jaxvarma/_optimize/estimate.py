"""A whole fit as a pure JAX function, differentiable by the implicit function theorem.

The search sees constants. Its result is then declared a root of the objective's gradient, so that a
derivative costs one Hessian and no loop is differentiated. A maximum on the unit circle is such a
root too: the likelihood is symmetric about the circle, or else a barrier holds the search inside.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._core.likelihood import METHODS, loglike, shows_gaps
from .._core.linalg import cholesky_pair, keep_rows, matmul
from .._core.params import (
    Params,
    as_floats,
    checked_choice,
    checked_count,
    checked_flag,
    checked_length,
    checked_params,
    exportable,
    find_fault,
    in_best_precision,
    is_traced,
)
from .._core.polynomials import spectral_radius
from .._core.sizes import LARGEST_IN_LANES
from .._model.specification import specify
from .._model.structure import Structure
from .._runtime.batches import may_use_lanes
from .bfgs import Stop
from .layouts import LEVELS, ROWS, Data, Plan
from .multistart import rounds
from .status import CLOSE_ENOUGH, Options
from .traced_search import TracedSearch


@exportable
class Estimate(NamedTuple):
    """What `estimate` returns. `loglike` leaves out any penalty, and `stderr` takes it in."""

    params: Params
    stderr: Params
    loglike: Array
    converged: Array


def estimate(
    y: ArrayLike,
    order: tuple[int, int],
    *,
    mean: bool = True,
    method: str = "auto",
    length: ArrayLike | None = None,
    start: Params | None = None,
    penalty: Callable[[Params], ArrayLike] | None = None,
) -> Estimate:
    """Fit a VARMA by exact maximum likelihood, as a function that JAX can transform.

    It runs under `jit` and `vmap`, and has derivatives in `y` and in whatever `penalty` closes
    over. Each new shape compiles for some seconds, so for one plain fit use `fit`.

    Args:
        y, method, length: As in `loglike`. Under `jit`, gaps need `method="kalman"`.
        order: `(p, q)`, which is static.
        mean: Whether to estimate `mu`, which is otherwise zero.
        start: The only starting point. By default they are those of `fit`.
        penalty: A smooth function of `Params`, which is subtracted from the log-likelihood. Outside
            `jit`, a call with a penalty compiles every time.

    Data that `fit` would refuse, and an inadmissible `start`, give NaN with zero derivatives, and
    `converged` is then false.

    Returns:
        `.params`, and `.stderr` from the exact Hessian, each a `Params`; `.loglike`, without the
        penalty; and `.converged`. A standard error that means nothing is NaN, as in `fit`.

    Example:
        `jax.grad(lambda y: jv.estimate(y, (1, 1)).params.phi[0, 0, 0])(y)`
    """
    checked_choice("method", method, METHODS)
    if not isinstance(order, tuple | list) or len(order) != 2:
        raise ValueError(f"order must be (p, q), not {order!r}: difference y first, or use fit")
    p, q = (checked_count("order", own) for own in order)
    if not (penalty is None or callable(penalty)):
        raise ValueError(f"penalty must be a function of Params, not {penalty!r}")
    if method == "auto":
        method = "kalman" if np.ndim(y) and shows_gaps(y, length) else "mauricio"
    m = np.shape(y)[1] if np.ndim(y) == 2 else 1
    shapes = Params._make([(p, m, m), (q, m, m), (m, m), (m,)])
    settings = (p, q), checked_flag("mean", mean), method, shapes, penalty
    # Only a trace of the penalty shows whether it belongs to a running transformation.
    enclosed = _traced(penalty, shapes).consts if penalty and not is_traced((y, start)) else ()
    return _checked(y, length, start, enclosed, lambda: settings)


def _traced(penalty: Callable, shapes: Params) -> Any:
    """Trace the penalty afresh, since JAX would remember the old values of its global names."""
    closed = jax.make_jaxpr(lambda params: as_floats("penalty", penalty(params)))(
        Params._make(map(jnp.zeros, shapes))
    )
    if (shape := closed.out_avals[0].shape) != ():
        raise ValueError(f"penalty must return one number, not shape {shape}")
    return closed


@in_best_precision
def _checked(y: Any, length: Any, start: Any, _: Any, settings: Callable[[], tuple]) -> Estimate:
    order, mean, method, shapes, penalty = settings()
    y = as_floats("y", y)
    if y.ndim not in (1, 2) or y.size == 0:
        raise ValueError(f"y has shape {y.shape}, but must be (n, m) or (n,), with time first")
    y, length = y.reshape(len(y), -1), checked_length(length, len(y))
    if start is not None:
        start = checked_params(start)
        if (found := [a.shape for a in start]) != list(shapes):
            raise ValueError(f"start has the shapes {found}, but y and order need {list(shapes)}")
    closed = penalty and _traced(penalty, shapes)
    setting = order, mean, method, closed and closed.jaxpr
    return _estimate(*setting, y, length, start, closed.consts if closed else ())


@partial(jax.jit, static_argnums=range(4))
def _estimate(
    order: tuple[int, int], mean: bool, method: str, penalty: Any, *inputs: Any
) -> Estimate:
    (y, length, start, enclosed), m = inputs, inputs[0].shape[1]
    model = specify(tuple(map(str, range(m))), (), order, mean=mean, method=method)
    s, layout = model.structure, LEVELS if method == "kalman" else ROWS
    walled = penalty is not None or not model.mirrorable

    def penalty_at(x: Array, centre: Array, scale: Array, *enclosed: Any) -> Array:
        return jax.core.eval_jaxpr(penalty, enclosed, *_in_units(s, x, centre, scale))[0]

    search = TracedSearch(
        Plan(model.form, layout, method == "conditional", walled=walled),
        tuple(rounds(model, Options(), start is not None)),
        penalty and penalty_at,
        s.m * max(*order, 1) <= LARGEST_IN_LANES and may_use_lanes(inputs),
    )
    n = jnp.int32(len(y)) if length is None else length
    is_sound = _is_sound(s, lax.stop_gradient(y), n, method == "kalman")
    if start is not None:
        is_sound &= find_fault(start, needs_invertible=True) == 0
    # In place of bad data, harmless ones keep NaN out of the derivatives of a batch's sum.
    harmless = np.random.default_rng(0).normal(size=y.shape).astype(y.dtype)
    y, n = jnp.where(is_sound, y, harmless), jnp.where(is_sound, n, len(y))
    data, centre, scale = _scaled(s, y, n, layout is LEVELS)
    extras = centre, scale, *enclosed
    if start is not None:
        phi, theta, sigma, mu = start
        units = (scale[:, None] / scale[None])[None]
        parts = phi / units, theta / units, ((mu - centre) / scale)[: m * mean]
        flat = [*map(jnp.ravel, parts), s.stored(sigma / jnp.outer(scale, scale))]
        neutral = s.join({"sigma": np.eye(m)}).astype(y.dtype)
        start = jnp.where(is_sound, jnp.concatenate(flat), neutral)
    best = search.best(*lax.stop_gradient((data, extras, start)))

    def gradient(x: Array) -> Array:
        return search.gradient(x, data, extras)

    def solve(linear: Callable[[Array], Array], b: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(best.x)), b)

    x = lax.custom_root(gradient, best.x, lambda _, x: x, solve)
    params, t = _in_units(s, x, centre, scale), best.state
    is_close = best.gradient @ best.inverse @ best.gradient < CLOSE_ENOUGH
    converged = (t.stop == Stop.CONVERGED) | (is_close & (t.stop != Stop.RUNNING))
    is_sound &= jnp.isfinite(t.value)
    errors = _in_units(s, _stderr(s, x, jax.jacfwd(gradient)(x), n), 0 * centre, scale)
    value = loglike(params, y, method=method, length=None if length is None else n)
    found = jax.tree.map(lambda a: jnp.where(is_sound, a, jnp.nan), (params, errors, value))
    return Estimate._make([*found, converged & is_sound])


def _is_sound(s: Structure, y: Array, n: Array, allows_gaps: bool) -> Array:
    """Whether `fit` would take the first `n` rows: finite, enough, varying and not collinear."""
    is_live = keep_rows(jnp.ones(y.shape, bool), n) > 0
    seen = is_live & ~jnp.isnan(y)
    is_whole = ~(is_live & (jnp.isinf(y) if allows_gaps else ~jnp.isfinite(y))).any()
    high, low = jnp.where(seen, y, -jnp.inf).max(axis=0), jnp.where(seen, y, jnp.inf).min(axis=0)
    varies = (high - low > 16 * jnp.finfo(y.dtype).eps * jnp.maximum(high, -low)).all()
    rows = seen.all(axis=1, keepdims=True)
    w = (
        jnp.where(rows, (y - low[None]) / (high - low)[None], 0)
        if s.mean
        else jnp.where(rows, y, 0)
    )
    w = jnp.where(rows, w - s.mean * w.sum(axis=0, keepdims=True) / rows.sum(), 0)
    gram = matmul(w.T, w)
    own = jnp.diagonal(cholesky_pair(gram)[0]) ** 2 > 500 * jnp.finfo(y.dtype).eps * gram.diagonal()
    is_spread = own.all() | (rows.sum() <= s.m + 1)
    return is_whole & varies & is_spread & (seen.sum() > s.size) & (n <= len(y))


def _scaled(s: Structure, y: Array, n: Array, has_mask: bool) -> tuple[Data[Array], Array, Array]:
    """Return the search's data, centre and scale. The last two move no estimate, and are held."""
    live = keep_rows(jnp.ones((len(y), 1), y.dtype), n)
    seen = (live > 0) & ~jnp.isnan(y)
    count, y = seen.sum(axis=0).astype(y.dtype), jnp.where(seen, y, 0)
    centre = lax.stop_gradient(y.sum(axis=0) / count * s.mean)
    w = jnp.where(seen, y - centre[None], 0)
    scale = lax.stop_gradient(jnp.sqrt((w**2).sum(axis=0) / count))
    rows, zeros = n.astype(y.dtype), partial(jnp.zeros, dtype=y.dtype)
    data = Data(
        w=(w / scale[None])[:, None],
        design=live[:, : s.design_width],
        extra=seen.astype(y.dtype) if has_mask else zeros(0),
        design_moments=jnp.stack([rows, 2 + 0 * rows]).reshape(2, 1, 1),
        length=rows,
        truncate=zeros(()),
        prior=zeros((3, 0)),
        spent=zeros(()),
        repulsion=zeros(()),
        frame=zeros((2, 0)),
        held=zeros(0),
    )
    return data, centre, scale


def _in_units(s: Structure, x: Array, centre: Array, scale: Array) -> Params:
    units, mu = (scale[:, None] / scale[None])[None], s.block(x, "mu") if s.mean else 0
    phi, theta = (s.block(x, key) * units for key in ("phi", "theta"))
    stored = x[s.slices["sigma"]]
    sigma = jnp.stack([stored[i] for i in s.mirror.ravel().tolist()]).reshape(s.m, s.m)
    return Params(phi, theta, sigma * jnp.outer(scale, scale), centre + scale * mu)


def _stderr(s: Structure, x: Array, hessian: Array, n: Array) -> Array:
    """NaN unless the Hessian is positive; and on the circle, for `theta` or for the mean."""
    size = lax.stop_gradient(jnp.sqrt(jnp.abs(hessian.diagonal())))
    root = cholesky_pair((hessian + hessian.T) / 2 / jnp.outer(size, size))[1]
    errors, edge = jnp.linalg.norm(root, axis=0) / size, 1 - jnp.minimum(1e-3, 1 / n)
    for key, void in (("phi", "mu"), ("theta", "theta")):
        errors = jnp.where(
            (spectral_radius(s.block(x, key)) > edge) & s.mask(void), jnp.nan, errors
        )
    return errors
