"""The public likelihood: choose an engine, and turn every fault into minus infinity."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from . import kalman, mauricio
from .boundary import (
    checked_choice,
    checked_data,
    checked_length,
    checked_params,
    find_fault,
    in_best_precision,
    is_traced,
)
from .linalg import keep_rows
from .params import Fault, Params, Process
from .terms import Terms

METHODS = ("auto", "mauricio", "kalman", "conditional")


class Evaluation(NamedTuple):
    """`loglike = -(cells log(2 pi) + logdet + sum_of_squares) / 2`, over the observed cells.

    `steps` is where `truncate` took effect, or the number of rows. `fault` compares with `Fault`;
    with one, `loglike` is `-inf` and the two parts are `inf`.
    """

    loglike: Array
    sum_of_squares: Array
    logdet: Array
    steps: Array
    fault: Array


def loglike(
    params: Params,
    y: ArrayLike,
    *,
    method: str = "auto",
    truncate: float | None = None,
    length: ArrayLike | None = None,
) -> Array:
    """Return the Gaussian log-likelihood of `y`, `(n, m)` or `(n,)`, as a scalar.

    Args:
        method: `"mauricio"` is exact for complete data, and NaN if `y` holds one. `"kalman"` is
            exact for any pattern of NaN, and takes a non-invertible `theta`. `"conditional"` sets
            the presample to zero. `"auto"` is `"kalman"` when `y` is concrete and holds NaN, and
            otherwise `"mauricio"`.
        truncate: Mauricio's `XITOL` or AS 154's `DELTA`. `None` is exact.
        length: Only the first `length` rows count; the rest may hold anything. May be traced.

    Inadmissible parameters give `-inf` and a zero gradient; `evaluate` says why.
    """
    return evaluate(params, y, method=method, truncate=truncate, length=length).loglike


@in_best_precision
def evaluate(
    params: Params,
    y: ArrayLike,
    *,
    method: str = "auto",
    truncate: float | None = None,
    length: ArrayLike | None = None,
) -> Evaluation:
    """Return `loglike` with its parts, the switch point and the fault code, all scalars."""
    checked_choice("method", method, METHODS)
    check_truncate(truncate)
    params = checked_params(params)
    data = checked_data(y, params)
    rows = checked_length(length, len(data))
    if method == "auto":
        method = "kalman" if has_known_gaps(y, length) else "mauricio"
    tolerance = None if truncate is None else jnp.asarray(truncate, data.dtype)
    return _compiled(method, params, data, tolerance, rows)


def check_truncate(truncate: Any) -> None:
    """Raise unless `truncate` is `None`, traced or a positive number."""
    if truncate is None or is_traced(truncate):
        return
    if isinstance(truncate, str | bool) or np.ndim(truncate) != 0 or not 0 < truncate < np.inf:
        raise ValueError(f"truncate must be a positive number or None, not {truncate!r}")


def has_known_gaps(y: Any, length: Any = None) -> bool:
    """Whether `y` is concrete and holds NaN in a row that may count."""
    if is_traced(y):
        return False
    stop = None if length is None or is_traced(length) else int(length)
    return np.ma.is_masked(y) or bool(np.isnan(np.asarray(y, float)[:stop]).any())


def centred(params: Params, y: Array, length: Array | None = None) -> tuple[Array, Array]:
    """Return `y - mu` as `(n, 1, m)` with zeros in the gaps and the padding, and the mask."""
    observed = ~jnp.isnan(y)
    if length is not None:
        observed &= (jnp.arange(len(y), dtype=jnp.int32) < length)[:, None]
    return (jnp.where(observed, y, params.mu[None]) - params.mu[None])[:, None], observed


def stationary_filter(params: Params) -> tuple[kalman.System, kalman.State]:
    """Return the state-space form of `params` and its stationary state."""
    process = Process.of(params)
    system = kalman.state_space(process)
    no_rows = jnp.zeros((0, 1, len(params.mu)), params.mu.dtype)
    return system, kalman.initial_state(process, system, no_rows)


def _terms(
    method: str, params: Params, y: Array, tolerance: Array | None, length: Array | None
) -> Terms:
    rows = len(y) if length is None else length
    if method == "kalman":
        inputs = (*stationary_filter(params), *centred(params, y, length), jnp.int32(rows))
        if tolerance is None:
            return kalman.exact_terms(*inputs)
        return kalman.quick_terms(*inputs, tolerance)
    process, w = Process.of(params), (keep_rows(y, rows) - params.mu[None])[:, None]
    if method == "conditional":
        return mauricio.conditional_terms(process, w, rows)
    if tolerance is None:
        return mauricio.exact_terms(process, w, rows)
    steps = mauricio.truncation_point(process, tolerance, rows)
    horizon = steps + max(len(params.phi), len(params.theta))
    return mauricio.exact_terms(process, w, rows, horizon)._replace(steps=steps)


def _unguarded(
    method: str, params: Params, y: Array, tolerance: Array | None, length: Array | None
) -> Evaluation:
    fault = find_fault(params, needs_invertible=method != "kalman")
    return _judged(method, _terms(method, params, y, tolerance, length), fault, y, length)


def _shielded(
    method: str, params: Params, y: Array, tolerance: Array | None, length: Array | None
) -> Evaluation:
    """`_unguarded`, for a derivative that may itself be differentiated.

    In reverse, the outer derivative multiplies a zero by the NaN that a fault leaves among the
    intermediate values. So bad parameters cut the way back to the inputs, and infinite data are
    kept out of the arithmetic.
    """
    fault = find_fault(params, needs_invertible=method != "kalman")
    params, finite_y = jax.tree.map(
        lambda x: jnp.where(fault == 0, x, jax.lax.stop_gradient(x)),
        (params, jnp.where(jnp.isinf(y), 0, y)),
    )
    terms = _terms(method, params, finite_y, tolerance, length)
    counts = jnp.isinf(keep_rows(y, len(y) if length is None else length)).any()
    terms = terms._replace(logdet=jnp.where(counts, jnp.inf, terms.logdet))
    return _judged(method, terms, fault, y, length)


def _judged(method: str, terms: Terms, fault: Array, y: Array, length: Array | None) -> Evaluation:
    """Add the fault that only the result shows, and give any fault its infinities."""
    rows = len(y) if length is None else length
    value = jnp.where((rows < 0) | (rows > len(y)), jnp.nan, terms.loglike)
    broken = ~jnp.isfinite(value)
    if method != "kalman":  # A gap is no fault of the parameters: the answer is NaN.
        broken = jax.lax.cond(broken, lambda: ~jnp.isnan(keep_rows(y, rows)).any(), lambda: False)
    fault = jnp.where(broken & (fault == 0), jnp.int32(Fault.NUMERICAL), fault)
    return Evaluation(
        loglike=jnp.where(fault == 0, value, -jnp.inf),
        sum_of_squares=jnp.where(fault == 0, terms.gram[0, 0], jnp.inf),
        logdet=jnp.where(fault == 0, terms.logdet, jnp.inf),
        steps=terms.steps,
        fault=fault,
    )


_guarded = jax.custom_jvp(_unguarded, nondiff_argnums=(0,))


@partial(_guarded.defjvp, symbolic_zeros=True)
def _guarded_jvp(method: str, primals: tuple, tangents: tuple) -> tuple[Evaluation, Evaluation]:
    """Zero the derivative at a fault, on both sides, so that no NaN escapes in either mode."""
    leaves, structure = jax.tree.flatten(primals)
    zero = jax.custom_derivatives.SymbolicZero
    moving = {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if not isinstance(t, zero)}

    def of_moving(values: dict[int, Array]) -> tuple[tuple[Array, ...], Evaluation]:
        merged = [values.get(i, leaf) for i, leaf in enumerate(leaves)]
        result = _shielded(method, *jax.tree.unflatten(structure, merged))
        return result[:3], result

    _, linear, result = jax.linearize(of_moving, {i: leaves[i] for i in moving}, has_aux=True)

    def mask(tree: Any) -> Any:
        return jax.tree.map(lambda t: jnp.where(result.fault == 0, t, 0), tree)

    still = np.zeros((), jax.dtypes.float0)
    return result, Evaluation._make([*mask(linear(mask(moving))), still, still])


_compiled = jax.jit(_guarded, static_argnums=0)
