"""The parameters of a model, and the codes that say why they may have no likelihood."""

import enum
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .linalg import matmul
from .polynomials import apply, multiply_seasonal

T = TypeVar("T")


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
