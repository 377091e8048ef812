"""The public likelihood: choose an engine, and turn every fault into minus infinity."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._runtime.batches import batchable, may_use_lanes
from . import innovations, kalman, mauricio, streaming
from .data_summary import DataSummary, summarized_terms
from .densities import InnovationDistribution
from .innovations import Innovations
from .linalg import keep_rows
from .params import (
    Fault,
    Params,
    Process,
    as_floats,
    checked_choice,
    checked_data,
    checked_length,
    checked_params,
    exportable,
    find_fault,
    in_best_precision,
    is_traced,
    real_numbers,
)
from .polynomials import largest_in_batch
from .sizes import LARGEST_IN_LANES
from .terms import Terms, gram_of

METHODS = ("auto", "mauricio", "kalman", "conditional")
_STREAMED = "mauricio, a row at a time"
_STILL = (np.zeros((), jax.dtypes.float0),) * 2  # the tangents of `steps` and `fault`


@exportable
class Evaluation(NamedTuple):
    """`loglike = -(cells log(2 pi) + logdet + sum_of_squares) / 2`, over the observed cells.

    `steps` is where `truncate` took effect, or the number of rows. `fault` compares with `Fault`;
    with one, `loglike` is `-inf` and the two parts are `inf`, except that `Fault.GAP` gives NaN.
    With `df` or GARCH, the parts are still those of normal shocks with a constant variance.
    """

    loglike: Array
    sum_of_squares: Array
    logdet: Array
    steps: Array
    fault: Array


def loglike(
    params: Params,
    y: ArrayLike | DataSummary,
    df: ArrayLike | None = None,
    *,
    method: str = "auto",
    truncate: float | None = None,
    length: ArrayLike | None = None,
    arch: ArrayLike | None = None,
    garch: ArrayLike | None = None,
    noise: ArrayLike | None = None,
) -> Array:
    """Return the log-likelihood of `y`, `(n, m)` or `(n,)`, as a scalar.

    Args:
        params: The model, as `Params`.
        y: The data, or what `summarize` made of them.
        df: `None` for normal shocks. Otherwise each one-step error is Student t with so many
            degrees of freedom, above 2, and the Gaussian model's covariance. May be traced.
        method: `"mauricio"` is exact for complete data, and NaN if `y` holds one. `"kalman"` is
            exact for any pattern of NaN, and takes a non-invertible `theta`. `"conditional"` sets
            the presample to zero. `"auto"` is `"kalman"` if `y` holds NaN, and otherwise
            `"mauricio"`. An argument of `jit` or `scan` has no values to look at: it is taken to be
            complete, unless there is a `df` or GARCH, and a gap in it gives NaN and `Fault.GAP`.
        truncate: Mauricio's `XITOL` or AS 154's `DELTA`. `None` is exact.
        length: Only the first `length` rows count; the rest may hold anything. May be traced.
        arch, garch: `(m,)` each, or numbers, to scale each series' one-step variance by a
            GARCH(1,1), as `volatility="garch"` does in `fit`. May be traced.
        noise: The variances of independent errors with which the process is measured: a number,
            `(m,)`, or `(n, m)` for each cell. Zeros are allowed, and a negative one counts as
            `Fault.SIGMA_NOT_POSITIVE`. It makes `"auto"` choose `"kalman"`. May be traced.

    Inadmissible parameters give `-inf` and a zero gradient; `evaluate` says why.

    Example:
        `jax.value_and_grad(jv.loglike)(params, y)`
    """
    options: dict[str, Any] = {"length": length, "arch": arch, "garch": garch, "noise": noise}
    return evaluate(params, y, df, method=method, truncate=truncate, **options).loglike


@in_best_precision
def evaluate(
    params: Params,
    y: ArrayLike | DataSummary,
    df: ArrayLike | None = None,
    *,
    method: str = "auto",
    truncate: float | None = None,
    length: ArrayLike | None = None,
    arch: ArrayLike | None = None,
    garch: ArrayLike | None = None,
    noise: ArrayLike | None = None,
) -> Evaluation:
    """Return the log-likelihood with its parts, and the reason if it is `-inf` or NaN.

    Args:
        params, y, df, method, truncate, length, arch, garch, noise: As in `loglike`.

    Returns:
        The scalars `.loglike`, `.sum_of_squares` and `.logdet`; `.steps`, the row at which
        `truncate` took effect; and `.fault`, which compares with the members of `Fault`.

    Example:
        `jv.evaluate(params, y).fault == jv.Fault.NOT_STATIONARY`
    """
    checked_choice("method", method, METHODS)
    check_truncate(truncate)
    params = checked_params(params)
    dist = checked_dist(InnovationDistribution(df, arch, garch), len(params.mu), truncate)
    if isinstance(y, DataSummary):
        options = dist._asdict() | {"truncate": truncate, "length": length, "noise": noise}
        return _compiled(method, params, dist, _with_summary(y, params, method, **options))
    data = checked_data(y, params)
    rows = checked_length(length, len(data))
    if noise is not None:
        check_noise_method(method, truncate)
        method = "kalman"
    elif method == "auto":
        has_gaps = shows_gaps(y, length)
        method = "kalman" if has_gaps or (has_gaps is None and not dist.is_normal) else "mauricio"
    tolerance = None if truncate is None else jnp.asarray(truncate, data.dtype)
    given = _Given(data, tolerance, rows, noise=checked_noise(noise, data, rows))
    return _compiled(method, params, dist, given)


class _Given(NamedTuple):
    """The data, and how to read them."""

    y: Array  # with a summary, only a row that stands for all the finite ones
    tolerance: Array | None = None
    length: Array | None = None
    summary: DataSummary | None = None
    noise: Array | None = None

    @property
    def rows(self) -> Array | int:
        return len(self.y) if self.length is None else self.length


def _with_summary(summary: DataSummary, params: Params, method: str, **options: Any) -> _Given:
    needs_rows = [name for name, value in options.items() if value is not None]
    if needs_rows or method == "kalman":
        option = needs_rows[0] if needs_rows else "method='kalman'"
        raise ValueError(f"{option} does not go with a summary of the data: pass y itself")
    rows = checked_data(summary.rows, params)
    centre, columns = (as_floats("y", part) for part in summary[1:])
    return _Given(centre[None], summary=DataSummary(rows, centre, columns))


def checked_dist(
    given: InnovationDistribution, m: int, truncate: float | None
) -> InnovationDistribution:
    """Return the distribution's parameters as arrays, or raise if their shapes are wrong."""
    if (given.arch is None) != (given.garch is None):
        raise ValueError("arch and garch go together: pass both, or neither")
    arrays = {key: as_floats(key, v) for key, v in given._asdict().items() if v is not None}
    for key, value in arrays.items():
        if truncate is not None:
            raise ValueError(f"truncate does not go with {key}, which needs every row's error")
        shape, also = ((), "") if key == "df" else ((m,), f", or have shape ({m},)")
        if value.shape not in ((), shape):
            raise ValueError(f"{key} has shape {value.shape}, but must be one number{also}")
        arrays[key] = jnp.broadcast_to(value, shape)
    return InnovationDistribution(**arrays)


def check_truncate(truncate: Any) -> None:
    """Raise unless `truncate` is `None`, traced or a positive number."""
    if truncate is None or is_traced(truncate):
        return
    if isinstance(truncate, str | bool) or np.ndim(truncate) != 0 or not 0 < truncate < np.inf:
        raise ValueError(f"truncate must be a positive number or None, not {truncate!r}")


def check_noise_method(method: str, truncate: Any = None) -> None:
    """Raise unless the likelihood may come from the whole filter, as it must with `noise`."""
    if method not in ("auto", "kalman"):
        raise ValueError(f"noise does not go with method={method!r}: it needs the filter")
    if truncate is not None:
        raise ValueError("noise does not go with truncate: the filter never settles at sigma")


def checked_noise(noise: Any, y: Array, length: Array | None = None) -> Array | None:
    """Return the measurement variances as `(m,)`, or as `(n, m)` with zeros where `y` has none."""
    if noise is None:
        return None
    if real_numbers("noise", noise).dtype == bool:
        raise ValueError(f"noise must hold variances, not {noise}: only fit estimates them")
    (n, m), variances = y.shape, as_floats("noise", noise)
    if variances.shape in ((), (m,)):
        return jnp.broadcast_to(variances, (m,))
    if variances.shape != (n, m) and (variances.shape, m) != ((n,), 1):
        raise ValueError(f"noise has shape {variances.shape}, but must be ({m},) or ({n}, {m})")
    by_cell = jnp.where(jnp.isnan(y), 0, variances.reshape(n, m))
    return by_cell if length is None else keep_rows(by_cell, length)


def fault_with(params: Params, noise: Array | None, needs_invertible: bool = False) -> Array:
    """Return the `Fault` of a process that is measured with `noise`."""
    fault = find_fault(params, needs_invertible)
    if noise is None:
        return fault
    is_sound = ((noise >= 0) & (noise < jnp.inf)).all()
    return jnp.where(is_sound, fault, jnp.int32(Fault.SIGMA_NOT_POSITIVE))


def has_known_gaps(y: Any, length: Any = None) -> bool:
    """Whether `y` is concrete and holds NaN in a row that may count."""
    if is_traced(y):
        return False
    stop = None if length is None or is_traced(length) else int(length)
    return np.ma.is_masked(y) or bool(np.isnan(np.asarray(y, float)[:stop]).any())


def shows_gaps(y: Any, length: Any) -> bool | None:
    """The same, also under `grad` or `vmap`, which have the values; `None` where there are none."""
    if not is_traced(y):
        return has_known_gaps(y, length)
    y, length = as_floats("y", y), checked_length(length, len(y))
    counted = y if length is None else keep_rows(y, length)
    try:
        return bool(largest_in_batch(jnp.isnan(counted).any()))  # one answer for a whole batch
    except jax.errors.ConcretizationTypeError:
        return None


def centred(params: Params, y: Array, length: Array | None = None) -> tuple[Array, Array]:
    """Return `y - mu` as `(n, 1, m)` with zeros in the gaps and the padding, and the mask."""
    observed = ~jnp.isnan(y)
    if length is not None:
        observed &= (jnp.arange(len(y), dtype=jnp.int32) < length)[:, None]
    return (jnp.where(observed, y, params.mu[None]) - params.mu[None])[:, None], observed


def stationary_filter(
    params: Params, noise: Array | None = None
) -> tuple[kalman.System, kalman.State]:
    """Return the state-space form of `params` and its stationary state."""
    process = Process.of(params)
    system = replace(kalman.state_space(process), measurement=noise)
    no_rows = jnp.zeros((0, 1, len(params.mu)), params.mu.dtype)
    return system, kalman.initial_state(process, system, no_rows)


def _terms(method: str, params: Params, given: _Given) -> Terms:
    (y, tolerance, length, summary, noise), rows = given, given.rows
    if summary:
        return summarized_terms(params, summary, exact=method != "conditional")
    if method == "kalman":
        inputs = (*stationary_filter(params, noise), *centred(params, y, length), jnp.int32(rows))
        if tolerance is None:
            return kalman.exact_terms(*inputs)
        return kalman.quick_terms(*inputs, tolerance)
    if method == _STREAMED:  # As a regressor, the mean needs no derivative by row.
        centre, m = jax.lax.stop_gradient(params.mu), len(params.mu)
        z = jnp.pad(keep_rows(y, rows) - centre[None], ((0, 0), (0, 1)), constant_values=1)
        loading = jnp.hstack([jnp.eye(m, dtype=y.dtype), (centre - params.mu)[:, None]])
        return streaming.exact_terms(Process.of(params), z, rows, loading)
    process, w = Process.of(params), (keep_rows(y, rows) - params.mu[None])[:, None]
    if method == "conditional":
        return mauricio.conditional_terms(process, w, rows)
    if tolerance is None:
        return mauricio.exact_terms(process, w, rows)
    steps = mauricio.truncation_point(process, tolerance, rows)
    horizon = steps + max(len(params.phi), len(params.theta))
    return mauricio.exact_terms(process, w, rows, horizon)._replace(steps=steps)


def _innovations(method: str, params: Params, given: _Given, rooted: bool) -> Innovations:
    y, length = given.y, given.length
    if method == "kalman":
        inputs = (*stationary_filter(params, given.noise), *centred(params, y, length))
        return innovations.by_filter(*inputs, rooted)
    rows = jnp.int32(len(y)) if length is None else length
    process, w = Process.of(params), (keep_rows(y, rows) - params.mu[None])[:, None]
    if method == "conditional":
        return innovations.conditional(process, w, rows, None, rooted)
    return innovations.exact(process, w, rows, mauricio.horizon(process, rows), None, rooted)


def _value(
    method: str, params: Params, dist: InnovationDistribution, given: _Given
) -> tuple[Array, Terms]:
    """Return the log-likelihood, and the parts of the Gaussian one."""
    if dist.is_normal:
        terms = _terms(method, params, given)
        return terms.loglike, terms
    rooted, rows = dist.arch is not None and len(params.mu) > 1, jnp.int32(given.rows)
    found = _innovations(method, params, given, rooted)
    terms = Terms(gram_of(found.standardized), found.logdet, found.cells.sum(), rows)
    return dist.density(found).loglike, terms


def _fault(method: str, params: Params, dist: InnovationDistribution, given: _Given) -> Array:
    fault = fault_with(params, given.noise, needs_invertible=method != "kalman")
    return jnp.where(fault == 0, dist.fault, fault)


def _unguarded(
    method: str, params: Params, dist: InnovationDistribution, given: _Given
) -> Evaluation:
    value, terms = _value(method, params, dist, given)
    return _evaluation(method, value, terms, _fault(method, params, dist, given), given)


def _shielded(
    method: str, params: Params, dist: InnovationDistribution, given: _Given
) -> Evaluation:
    """`_unguarded`, for a derivative that may itself be differentiated.

    In reverse, the outer derivative multiplies a zero by the NaN that a fault leaves among the
    intermediate values. So bad parameters cut the way back to the inputs, and infinite data are
    kept out of the arithmetic.
    """
    fault = _fault(method, params, dist, given)
    params, dist, noise, finite_y = jax.tree.map(
        lambda x: jnp.where(fault == 0, x, jax.lax.stop_gradient(x)),
        (params, dist, given.noise, jnp.where(jnp.isinf(given.y), 0, given.y)),
    )
    value, terms = _value(method, params, dist, given._replace(y=finite_y, noise=noise))
    counts = jnp.isinf(keep_rows(given.y, given.rows)).any()
    return _evaluation(method, jnp.where(counts, -jnp.inf, value), terms, fault, given)


def _evaluation(method: str, value: Array, terms: Terms, fault: Array, given: _Given) -> Evaluation:
    """Add the fault that only the result shows, and give any fault its infinities."""
    y, rows = given.y, given.rows
    value = jnp.where((rows < 0) | (rows > len(y)), jnp.nan, value)
    cause = jnp.int32(Fault.NUMERICAL)
    broken = ~jnp.isfinite(value)
    if method != "kalman":
        has_gap = jax.lax.cond(broken, lambda: jnp.isnan(keep_rows(y, rows)).any(), lambda: False)
        cause = jnp.where(has_gap, jnp.int32(Fault.GAP), cause)
    fault = jnp.where(broken & (fault == 0), cause, fault)
    is_admissible = _is_admissible(fault)
    return Evaluation(
        loglike=jnp.where(is_admissible, value, -jnp.inf),
        sum_of_squares=jnp.where(is_admissible, terms.gram[0, 0], jnp.inf),
        logdet=jnp.where(fault == 0, terms.logdet, jnp.where(is_admissible, jnp.nan, jnp.inf)),
        steps=terms.steps,
        fault=fault,
    )


def _is_admissible(fault: Array) -> Array:
    """A gap is no fault of the parameters. It keeps its NaN, which no optimiser can overlook."""
    return (fault == 0) | (fault == Fault.GAP.value)


_guarded = jax.custom_jvp(_unguarded, nondiff_argnums=(0,))


@partial(_guarded.defjvp, symbolic_zeros=True)
def _guarded_jvp(method: str, primals: tuple, tangents: tuple) -> tuple[Evaluation, Evaluation]:
    """Zero the derivative at a fault, on both sides, so that no NaN escapes in either mode."""
    at, moving = _moving(primals, tangents)

    def of_moving(values: dict[int, Array]) -> tuple[tuple[Array, ...], Evaluation]:
        result = _shielded(method, *_with_leaves(primals, values))
        return result[:3], result

    _, linear, result = jax.linearize(of_moving, at, has_aux=True)
    return result, Evaluation._make([*_masked(result, linear(_masked(result, moving))), *_STILL])


def _moving(primals: tuple, tangents: tuple) -> tuple[dict[int, Array], dict[int, Array]]:
    """Return the leaves that have a tangent, and those tangents, by their places."""
    zero, leaves = jax.custom_derivatives.SymbolicZero, jax.tree.leaves(primals)
    moving = {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if not isinstance(t, zero)}
    return {i: leaves[i] for i in moving}, moving


def _with_leaves(tree: tuple, values: dict[int, Array]) -> tuple:
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [values.get(i, leaf) for i, leaf in enumerate(leaves)])


def _masked(result: Evaluation, tree: Any) -> Any:
    return jax.tree.map(lambda t: jnp.where(_is_admissible(result.fault), t, 0), tree)


def _by_route(method: str, is_in_lanes: bool, *inputs: Any) -> Evaluation:
    params, dist, _ = inputs
    has_lags = len(params.phi) + len(params.theta) > 0
    streams = is_in_lanes and method == "mauricio" and dist.is_normal and has_lags
    return _guarded(_STREAMED if streams else method, *inputs)


def _for_lanes(method: str, *inputs: Any) -> Evaluation:
    """`_guarded`, in the form that `vmap` turns into lanes."""
    value, count = (jax.ShapeDtypeStruct((), kind) for kind in (inputs[0].mu.dtype, jnp.int32))
    like = Evaluation._make([value, value, value, count, count])
    return batchable(partial(_by_route, method), inputs, like)


_with_gradient = jax.custom_jvp(_for_lanes, nondiff_argnums=(0,))


@partial(_with_gradient.defjvp, symbolic_zeros=True)
def _with_gradient_jvp(method: str, primals: tuple, tangents: tuple) -> tuple[Any, Evaluation]:
    """Find the gradient with the value. The parts' derivatives are computed only if used."""
    at, moving = _moving(primals, tangents)

    def both(is_in_lanes: bool, *inputs: Any) -> tuple[dict[int, Array], Evaluation]:
        def value(values: dict[int, Array]) -> tuple[Array, Evaluation]:
            result = _by_route(method, is_in_lanes, *_with_leaves(inputs, values))
            return result.loglike, result

        return jax.grad(value, has_aux=True)({i: jax.tree.leaves(inputs)[i] for i in at})

    like, change = jax.jvp(
        lambda a: _for_lanes(method, *_with_leaves(primals, a)), (at,), (moving,)
    )
    gradient, result = batchable(both, primals, (at, like))
    along = sum((gradient[i] * t).sum() for i, t in _masked(result, moving).items())
    return result, change._replace(loglike=_masked(result, along))


@partial(jax.jit, static_argnums=0)
def _compiled(
    method: str, params: Params, dist: InnovationDistribution, given: _Given
) -> Evaluation:
    is_small = len(params.mu) * max(len(params.phi), len(params.theta), 1) <= LARGEST_IN_LANES
    is_plain = given.tolerance is None and given.summary is None
    suits_lanes = is_small and is_plain and may_use_lanes((params, dist, given))
    return (_with_gradient if suits_lanes else _guarded)(method, params, dist, given)
