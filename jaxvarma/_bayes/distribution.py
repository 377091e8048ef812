"""A stationary VARMA process and a prior on its parameters, as NumPyro distributions.

Every draw of the prior is stationary and invertible. Each entry of an Ansley-Kohn free matrix is
`scale sinh(z) / sqrt(m)`, with `z` logistic of scale 1/2. For one series and `scale = 1` the
partial autocorrelation is then `tanh(z)`, which is uniform on (-1, 1). A normal entry would all but
rule out persistent series; sampling `z` in place of the entry spares NUTS its heavy tails.
"""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints, transforms
from numpyro.distributions.batch_util import promote_batch_shape

from .._core.ansley_kohn import params_from_free
from .._core.densities import InnovationDistribution
from .._core.likelihood import METHODS, check_noise_method, fault_with, has_known_gaps, loglike
from .._core.moments import autocovariance
from .._core.params import (
    Fault,
    Params,
    as_floats,
    checked_choice,
    checked_count,
    checked_params,
    in_best_precision,
    is_traced,
)
from .._core.simulation import draw
from .._model.blocks import COEFFICIENT_SCALE, CONCENTRATION, WIDE_SCALE

_AXES = "(p,m,m),(q,m,m),(m,m),(m)"  # of one model's `Params`
_RANKS = (3, 3, 2, 1, 2, 0, 2)  # of those, and of its `Extras`


def as_array(value: Any) -> Array | np.ndarray:
    """Return an array without cutting NumPy's float64 to float32. Masked cells become NaN."""
    if isinstance(value, jax.Array) or is_traced(value):
        return jnp.asarray(value)
    if np.ma.isMaskedArray(value):
        return np.ma.filled(value.astype(float), np.nan)
    return np.asarray(value)


class Extras(NamedTuple):
    """What `VARMA` takes besides `params`. Each is `None`, or may have leading batch axes."""

    loc: Any = None  # (n or 1, m)
    df: Any = None
    noise: Any = None  # (n or 1, m)


def checked_batch(params: Params, extras: Extras, n: int) -> tuple[Params, Extras]:
    """Return both as arrays, or raise if their trailing axes are not those of one model.

    All get the same number of batch axes, so they stay aligned when `scan` or `vmap` adds one.
    """
    if not isinstance(params, tuple) or len(params) != 4:
        raise ValueError(f"params must be Params(phi, theta, sigma, mu), not {type(params)}")
    phi, theta, sigma, mu = map(as_array, params)
    m = sigma.shape[-1] if sigma.ndim else 0
    phi, theta = (c.reshape(0, m, m) if c.shape == (0,) else c for c in (phi, theta))
    params = Params._make((phi, theta, sigma, mu))
    shapes = (x.shape[-rank:] for x, rank in zip(params, _RANKS, strict=False))
    jax.eval_shape(checked_params, tuple(jax.ShapeDtypeStruct(s, jnp.float32) for s in shapes))
    loc, df, noise = (None if x is None else as_array(x) for x in extras)
    if noise is not None and noise.dtype == bool:
        raise ValueError("noise must hold variances: sample them, as any other parameter")
    extras = Extras(_by_cell("loc", loc, n, m), df)
    if noise is not None and noise.ndim > (m > 1):
        *_, rows, _ = shape = noise.shape if noise.ndim > 1 else (noise.size, 1)
        own = batch_shape(params, extras)
        if (n > 1 and shape[:-1] == own and rows == n) or rows not in (1, n, *own[-1:]):
            raise ValueError(
                f"noise has shape {noise.shape}, which may be by row or by member of the batch: "
                f"give it the shape (1, {n}, {m}) or ({rows}, 1, {m})"
            )
        noise = noise if rows in (1, n) else noise.reshape(shape)[..., None, :]
    extras = extras._replace(noise=_by_cell("noise", noise, n, m))
    axes = len(batch_shape(params, extras))
    found = [
        None if x is None else x.reshape((1,) * (axes + rank - x.ndim) + x.shape)
        for x, rank in zip((*params, *extras), _RANKS, strict=True)
    ]
    return Params._make(found[:4]), Extras(*found[4:])


def _by_cell(name: str, value: Any, n: int, m: int) -> Any:
    if value is None:
        return None
    shape = value.shape if value.ndim > 1 else (value.size, 1) if m == 1 else (1, value.size)
    if shape[-2] not in (1, n) or shape[-1] not in (1, m):
        raise ValueError(f"{name} has shape {value.shape}, but must end in (n, m) = ({n}, {m})")
    return value.reshape(shape)


def batch_shape(params: Params, extras: Extras = Extras()) -> tuple[int, ...]:  # noqa: B008
    """Return the shape that the leading axes broadcast to."""
    each = zip(Params._fields + Extras._fields, (*params, *extras), _RANKS, strict=True)
    shapes = {name: x.shape[: max(x.ndim - rank, 0)] for name, x, rank in each if x is not None}
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        found = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(f"the batch shapes of params do not broadcast: {found}") from None


def over_batch(
    function: Callable[..., Array], axes: str, params: Params, extras: Extras, *others: Array
) -> Array:
    """Apply `function(params, extras, *others)` to each model.

    `axes` ends a `jnp.vectorize` signature: the axes of `others` and the result, as `",(n,m)->()"`.
    """
    given = {key: as_floats(key, x) for key, x in extras._asdict().items() if x is not None}

    def flat(*arrays: Array) -> Array:
        own = Extras(**dict(zip(given, arrays[4:], strict=False)))
        return function(Params(*arrays[:4]), own, *arrays[4 + len(given) :])

    more = "".join(",()" if key == "df" else f",({key}_rows,{key}_series)" for key in given)
    mapped = jnp.vectorize(flat, signature=_AXES + more + axes)
    return mapped(*map(as_floats, Params._fields, params), *given.values(), *others)


class RealOrMissing(constraints.ParameterFreeConstraint):
    """A finite number, or NaN."""

    def __call__(self, value: Array | np.ndarray) -> ArrayLike:
        return abs(value) != float("inf")

    def __repr__(self) -> str:
        return "RealOrMissing()"

    def feasible_like(self, prototype: Array | np.ndarray) -> Array:
        return jnp.zeros_like(prototype)


@transforms.biject_to.register(RealOrMissing)
def _as_it_is(_: RealOrMissing) -> transforms.Transform:
    """An unobserved series is sampled as plain real numbers."""
    return transforms.IdentityTransform()


series_with_gaps = constraints.independent(RealOrMissing(), 2)


class VARMA(Distribution):
    """`n` consecutive rows of a stationary process: the event shape is `(n, m)`.

    Args:
        params: Each array may have leading batch axes, which broadcast. Inadmissible parameters
            have `log_prob` minus infinity, and their samples are NaN.
        loc: A mean for each row, `(n, m)`, which is added to `mu`: a regression of your own. Do not
            put it in `mu`, where the rows would be read as a batch. It may be NaN in a gap.
        df, noise: As in `loglike`. These and `loc` may have leading batch axes too.
        method: As in `loglike`, except that `"auto"` also finds the gaps in traced data. For that
            it compiles two likelihoods; name one of them to save the time.
        validate_args: If true, concrete parameters that are inadmissible raise `ValueError`.

    A NaN in an observed value is a gap, and is integrated out.

    Example:
        `numpyro.sample("y", bayes.VARMA(params, len(y)), obs=y)`
    """

    support = series_with_gaps
    pytree_data_fields = ("params", "extras")
    pytree_aux_fields = ("method",)

    def __init__(
        self,
        params: Params,
        n: int,
        *,
        loc: ArrayLike | None = None,
        df: ArrayLike | None = None,
        noise: ArrayLike | None = None,
        method: str = "auto",
        validate_args: bool | None = None,
    ) -> None:
        checked_choice("method", method, METHODS)
        if noise is not None:
            check_noise_method(method)
        n, self.method = checked_count("n", n, 1), method if noise is None else "kalman"
        self.params, self.extras = checked_batch(params, Extras(loc, df, noise), n)
        event_shape = (n, self.params.mu.shape[-1])
        # NumPyro validates unless told not to; here the default is a density of zero.
        super().__init__(
            batch_shape(self.params, self.extras), event_shape, validate_args=bool(validate_args)
        )

    def validate_args(self, strict: bool = True) -> None:
        """Raise if a model is inadmissible. Traced ones cannot be checked: `strict` says so."""
        if is_traced((self.params, self.extras)):
            if strict:
                raise RuntimeError("traced parameters cannot be validated")
            return
        with jax.ensure_compile_time_eval():
            faults = np.asarray(_faults(self.params, self.extras, self.method != "kalman"))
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
        return _log_prob(self.params, self.extras, y, method)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw `(*sample_shape, *batch_shape, n, m)` from the stationary distribution."""
        shape = (*sample_shape, *batch_shape(self.params, self.extras))
        return _sample(key, self.params, self.extras, shape, self.event_shape[0])

    @property
    def mean(self) -> Array:
        """`mu` and any `loc`, in every row."""
        return self._in_every_row(self.params.mu, self.extras.loc)

    @property
    def variance(self) -> Array:
        """The stationary variance of each cell, with any `noise`."""
        return self._in_every_row(_variance(self.params), self.extras.noise)

    def _in_every_row(self, row: Any, added: Any) -> Array:
        shape = (*batch_shape(self.params, self.extras), *self.event_shape)
        cells = row[..., None, :] if added is None else row[..., None, :] + added
        return cells.__array_namespace__().broadcast_to(cells, shape)

    def _checked_value(self, value: ArrayLike) -> Array | np.ndarray:
        y, batch = as_array(value), batch_shape(self.params, self.extras)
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
def _with_scanned_axes(varma: VARMA) -> VARMA:
    """NumPyro's `scan` stacks the parameters of its steps, and then asks for the new shape."""
    promoted = copy.copy(varma)
    promoted._batch_shape = batch_shape(varma.params, varma.extras)
    return promoted


@in_best_precision
@partial(jax.jit, static_argnums=2)
def _faults(params: Params, extras: Extras, needs_invertible: bool) -> Array:
    def fault(one: Params, own: Extras) -> Array:
        found = fault_with(checked_params(one), own.noise, needs_invertible)
        return jnp.where(found == 0, InnovationDistribution(own.df).fault, found)

    return over_batch(fault, "->()", params, extras)


@in_best_precision
def _log_prob(params: Params, extras: Extras, y: Array | np.ndarray, method: str) -> Array:
    def by(method: str, y: Array) -> Array:
        def density(one: Params, own: Extras, y: Array) -> Array:
            noise = None if own.noise is None else jnp.broadcast_to(own.noise, y.shape)
            if own.loc is not None:  # A NaN in `loc` must not make a gap of an observed cell.
                y = jnp.where(jnp.isnan(y), y, y - jnp.where(jnp.isnan(own.loc), jnp.inf, own.loc))
            return loglike(one, y, own.df, method=method, noise=noise)

        return over_batch(density, ",(n,m)->()", params, extras, y)

    y = as_floats("y", y)
    if method != "auto":
        return by(method, y)
    gaps = jnp.isnan(y)
    # Under vmap both branches run, so the one for complete data must not meet a NaN.
    return lax.cond(
        gaps.any(), lambda: by("kalman", y), lambda: by("mauricio", jnp.where(gaps, 0, y))
    )


@in_best_precision
def _sample(key: Array, params: Params, extras: Extras, shape: tuple[int, ...], n: int) -> Array:
    def rows(one: Params, own: Extras, key: Array) -> Array:
        y = draw(key, checked_params(one), n, InnovationDistribution(own.df), own.noise)
        return y if own.loc is None else y + own.loc

    typed = jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    keys = jax.random.split(key if typed else jax.random.wrap_key_data(key), shape)
    return over_batch(rows, ",()->(n,m)", params, extras, keys)


@in_best_precision
def _variance(params: Params) -> Array:
    return over_batch(
        lambda one, _: jnp.diagonal(autocovariance(one, 0)[0]), "->(m)", params, Extras()
    )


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

    The defaults suit series with mean near 0 and spread near 1. The trace holds `phi`, `theta`,
    `sigma` and `mu`. Inside a plate they have its batch axes.

    Args:
        m, p, q: The number of series, and the AR and MA orders.
        phi_scale, theta_scale: The spread of the free matrices; they broadcast to `(p, m, m)` and
            `(q, m, m)`. For one series, 1 makes each partial autocorrelation uniform on (-1, 1).
        sigma_scale: The scale of the half-normal standard deviation of each shock, `(m,)`.
        concentration: Of the LKJ prior of the shocks' correlation matrix; 1 is uniform.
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


def _site(name: str, base: Distribution, shape: tuple[int, ...]) -> Array:
    return jnp.asarray(numpyro.sample(name, base.expand(shape).to_event(len(shape))))


def _scaled(name: str, base: Distribution, scale: Any, shape: tuple, loc: Any = 0.0) -> Array:
    """Sample in standard units, so that NUTS sees numbers near 1 whatever those of the data."""
    raw = _site(name, base, shape)
    return jnp.broadcast_to(loc, raw.shape) + jnp.broadcast_to(scale, raw.shape) * raw


def _free_matrices(name: str, scale: Any, order: int, m: int) -> Array:
    if order == 0:
        return jnp.zeros((0, m, m))
    raw = _site(name, dist.Logistic(0.0, 0.5), (order, m, m))
    return jnp.broadcast_to(scale, raw.shape) * jnp.sinh(raw) / m**0.5


@jax.jit
def _from_free(free_phi: Array, free_theta: Array, root: Array, mu: Array) -> Params:
    signature = f"{_AXES}->{_AXES}"
    mapped = jnp.vectorize(lambda *one: tuple(params_from_free(*one)), signature=signature)
    return Params(*mapped(free_phi, free_theta, root, mu))
