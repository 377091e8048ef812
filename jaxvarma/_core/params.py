"""The parameters of a model, and the core's checks of precision, shapes and faults."""

import enum
import operator
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, reduce, wraps
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .linalg import cholesky_pair, matmul, symmetrize
from .polynomials import apply, is_explosive, is_stable, multiply_seasonal

T = TypeVar("T")
P = ParamSpec("P")


def exportable(kind: type[T]) -> type[T]:
    """Let `jax.export` serialise functions that take or return this named tuple."""
    name = f"jaxvarma.{kind.__name__}"
    return jax.export.register_namedtuple_serialization(kind, serialized_name=name)


@exportable
class Params(NamedTuple):
    """A VARMA(p, q) model of `m` series. With `w(t) = y(t) - mu` and `a(t) ~ N(0, sigma)`:

        w(t) = phi[0] w(t-1) + ... + phi[p-1] w(t-p)
               + a(t) - theta[0] a(t-1) - ... - theta[q-1] a(t-q)

    The shapes are `phi (p, m, m)`, `theta (q, m, m)`, `sigma (m, m)` and `mu (m,)`.

    Example:
        `jv.Params(np.array([[[0.6]]]), np.zeros((0, 1, 1)), np.eye(1), np.zeros(1))`
    """

    phi: Array
    theta: Array
    sigma: Array
    mu: Array


class Fault(enum.IntEnum):
    """Why a likelihood is `-inf`, or NaN for a `GAP`. `evaluate(...).fault` compares with these."""

    NONE = 0
    SIGMA_NOT_POSITIVE = 1
    NOT_STATIONARY = 2
    NOT_INVERTIBLE = 3
    NUMERICAL = 4
    DF_NOT_ABOVE_TWO = 5
    GARCH_OUT_OF_RANGE = 6
    GAP = 7


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Factor:
    """The AR and MA coefficients of one season: polynomials in `B^period`."""

    phi: Array
    theta: Array
    period: int = field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Process:
    """`phi(B) w = theta(B) a`, with zero mean. Each of `seasons` in turn multiplies both
    polynomials from the right.

    The engines take the factors apart, so that a long period does not cost a dense polynomial.
    """

    phi: Array
    theta: Array
    sigma: Array
    seasons: tuple[Factor, ...] = ()
    measurement: Array | None = None  # the variances of errors in the data; only for the filter

    @classmethod
    def of(cls, params: Params) -> "Process":
        """Return the process of `params`, which has no seasonal factors."""
        return cls(params.phi, params.theta, params.sigma)

    @property
    def factors(self) -> tuple[Factor, ...]:
        """The regular factor, then the seasonal ones."""
        return (Factor(self.phi, self.theta, 1), *self.seasons)

    @property
    def ar(self) -> Array:
        """The autoregressive factors multiplied out."""
        return reduce(lambda c, f: multiply_seasonal(c, f.phi, f.period), self.seasons, self.phi)

    @property
    def ma(self) -> Array:
        """The moving-average factors multiplied out."""
        return reduce(
            lambda c, f: multiply_seasonal(c, f.theta, f.period), self.seasons, self.theta
        )

    def apply_ar(self, w: Array, loading: Array | None = None) -> Array:
        """Apply every autoregressive factor to `loading w`, started from zeros."""
        for season in reversed(self.seasons):
            if len(season.phi):
                w, loading = apply(season.phi, w, season.period, loading=loading), None
        return apply(self.phi, w, loading=loading)

    def whitened(self, root: Array, inverse_root: Array) -> "Process":
        """Return the process of `inverse_root w`, whose `sigma` is the identity."""

        def similar(coefficients: Array) -> Array:
            if len(coefficients) == 0 or len(root) == 1:
                return coefficients
            return matmul(matmul(inverse_root, coefficients), root)

        phi, theta, seasons = jax.tree.map(similar, (self.phi, self.theta, self.seasons))
        return Process(phi, theta, jnp.eye(len(root), dtype=root.dtype), seasons)


def is_traced(tree: Any) -> bool:
    """Whether any leaf belongs to a running JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def in_best_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Run in float64 unless a transformation has already cut the inputs to float32."""

    @wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        if is_traced((args, kwargs)):
            if not jax.enable_x64.value:
                _warn_of_float32()
            return _sharded_automatically(function, *args, **kwargs)
        if jax.enable_x64.value:
            return function(*args, **kwargs)
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            result = function(*args, **kwargs)
        # With the flag off, JAX would cut a float64 array of its own to float32 at first use.
        return jax.tree.map(np.asarray, result)

    return wrapper


def _sharded_automatically(function: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
    """Leave the sharding within `function` to the compiler. A batch under `vmap` keeps its own.

    `jax.make_mesh` gives explicit axes by default, and JAX cannot batch our operations over those.
    """
    leaves, structure = jax.tree.flatten((args, kwargs))
    meshes = {i: jax.typeof(x).sharding.mesh for i, x in enumerate(leaves) if is_traced(x)}
    sharded = {i: leaves[i] for i, mesh in meshes.items() if mesh.explicit_axes}
    if not sharded:
        return function(*args, **kwargs)

    def call(sharded: dict[int, Array]) -> T:
        merged = [sharded.get(i, x) for i, x in enumerate(leaves)]
        args, kwargs = jax.tree.unflatten(structure, merged)
        return function(*args, **kwargs)

    with jax.sharding.use_abstract_mesh(mesh := meshes[min(sharded)]):
        return jax.sharding.auto_axes(call, axes=mesh.explicit_axes, out_sharding=jax.P())(sharded)


@cache
def _warn_of_float32() -> None:
    warnings.warn(
        "jaxvarma is computing in float32, because JAX cut the inputs to that under this "
        'transformation. For float64, first run: jax.config.update("jax_enable_x64", True)',
        stacklevel=3,
    )


def as_floats(name: str, value: Any) -> Array:
    """Convert to the widest float that JAX allows at present."""
    return jnp.asarray(real_numbers(name, value), dtype=jnp.result_type(float))


def real_numbers(name: str, value: Any) -> Array | np.ndarray:
    """Return `value` as an array, or raise if it holds anything else. Masked cells become NaN."""
    if isinstance(value, jax.Array) or is_traced(value):
        value = jnp.asarray(value)
    elif np.ma.isMaskedArray(value):
        value = np.ma.filled(value.astype(float), np.nan)
    else:
        value = np.asarray(value)
    if np.iscomplexobj(value) or value.dtype.kind in "USMm":
        raise ValueError(f"{name} must hold real numbers, not {value.dtype}")
    return value


def checked_params(params: Params) -> Params:
    """Return `params` as arrays with `sigma` symmetric, or raise if the shapes disagree."""
    if not isinstance(params, tuple) or len(params) != 4:
        raise ValueError(f"params must be Params(phi, theta, sigma, mu), not {type(params)}")
    phi, theta, sigma, mu = map(as_floats, Params._fields, params)
    if sigma.ndim != 2 or sigma.shape[0] != sigma.shape[1] or sigma.size == 0:
        raise ValueError(f"sigma has shape {sigma.shape}, but must be square, (m, m)")
    m = len(sigma)
    phi, theta = (c.reshape(0, m, m) if c.shape == (0,) else c for c in (phi, theta))
    for name, order, value in (("phi", "p", phi), ("theta", "q", theta)):
        if value.shape[1:] != (m, m):
            raise ValueError(
                f"{name} has shape {value.shape}, but sigma of shape {sigma.shape} "
                f"needs ({order}, {m}, {m})"
            )
    if mu.shape != (m,):
        raise ValueError(f"mu has shape {mu.shape}, but sigma of shape {sigma.shape} needs ({m},)")
    return Params(phi, theta, symmetrize(sigma), mu)


def checked_data(y: Any, params: Params) -> Array:
    """Return `y` as `(n, m)`, or raise if it does not match `params`."""
    if isinstance(y, tuple) and hasattr(y, "columns"):
        raise ValueError("only loglike and evaluate take a summary of the data: pass y itself")
    y, m = as_floats("y", y), len(params.sigma)
    if y.ndim == 1 and m == 1:
        y = y[:, None]
    if y.ndim != 2 or y.shape[1] != m or len(y) == 0:
        raise ValueError(
            f"y has shape {y.shape}, but sigma of shape {params.sigma.shape} needs (n, {m}), "
            "time first, with n at least 1"
        )
    return y


def checked_count(name: str, value: Any, least: int = 0) -> int:
    """Return a whole number that sets a shape, and so cannot be traced."""
    if is_traced(value):
        raise ValueError(f"{name} sets a shape, so it must be static: close over it under jit")
    try:
        count = operator.index(value)
    except TypeError:
        count = None
    if count is None or count < least or isinstance(value, bool):
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return count


def checked_length(length: Any, n: int) -> Array | None:
    """Return `length` as an integer array. A traced one can only be checked by its result."""
    if length is None:
        return None
    if jnp.shape(length) != ():
        raise ValueError(f"length has shape {jnp.shape(length)}, but must have shape ()")
    if not is_traced(length) and not (0 <= length <= n and length == int(length)):
        raise ValueError(f"length must be a whole number from 0 to the {n} rows of y, not {length}")
    return jnp.asarray(length).astype(jnp.int32)


def checked_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    """Raise unless `value` is one of `choices`."""
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def checked_flag(name: str, value: Any) -> bool:
    """Return `value`, which must be `True` or `False`."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def find_fault(params: Params, needs_invertible: bool) -> Array:
    """Return the `Fault` of `params`, from `sigma` and the roots."""
    params = jax.lax.stop_gradient(params)
    root, inverse = cholesky_pair(params.sigma)
    white = Process.of(params).whitened(root, inverse)
    fault = jnp.int32(Fault.NONE)
    if needs_invertible:
        fault = jnp.where(is_explosive(white.theta), jnp.int32(Fault.NOT_INVERTIBLE), fault)
    fault = jnp.where(is_stable(white.phi), fault, jnp.int32(Fault.NOT_STATIONARY))
    finite = jnp.isfinite(params.phi).all() & jnp.isfinite(params.theta).all()
    fault = jnp.where(finite & jnp.isfinite(params.mu).all(), fault, jnp.int32(Fault.NUMERICAL))
    positive = (jnp.isfinite(root) & jnp.isfinite(inverse)).all()
    return jnp.where(positive, fault, jnp.int32(Fault.SIGMA_NOT_POSITIVE))


def nan_unless(admissible: Array, result: T) -> T:
    """Replace every array in `result` by NaN unless `admissible`."""
    return jax.tree.map(lambda x: jnp.where(admissible, x, jnp.nan), result)
