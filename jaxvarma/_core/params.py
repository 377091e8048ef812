"""The parameters of a model, and the codes that say why they may have no likelihood."""

import enum
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .linalg import matmul
from .polynomials import apply, multiply_seasonal


class Params(NamedTuple):
    """A VARMA(p, q) model of `m` series. With `w(t) = y(t) - mu` and `a(t) ~ N(0, sigma)`:

        w(t) = phi[0] w(t-1) + ... + phi[p-1] w(t-p)
               + a(t) - theta[0] a(t-1) - ... - theta[q-1] a(t-q)

    The shapes are `phi (p, m, m)`, `theta (q, m, m)`, `sigma (m, m)` and `mu (m,)`.
    """

    phi: Array
    theta: Array
    sigma: Array
    mu: Array


class Fault(enum.IntEnum):
    """Why a likelihood is minus infinity. `evaluate(...).fault` compares with these."""

    NONE = 0
    SIGMA_NOT_POSITIVE = 1
    NOT_STATIONARY = 2
    NOT_INVERTIBLE = 3
    NUMERICAL = 4
    DF_NOT_ABOVE_TWO = 5


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Process:
    """`phi(B) seasonal_phi(B^period) w = theta(B) seasonal_theta(B^period) a`, with zero mean.

    The engines take the factors apart, so that a long period does not cost a dense polynomial.
    """

    phi: Array
    theta: Array
    seasonal_phi: Array
    seasonal_theta: Array
    sigma: Array
    period: int = field(default=1, metadata={"static": True})

    @classmethod
    def of(cls, params: Params) -> "Process":
        """Return the process of `params`, which has no seasonal factors."""
        none = params.phi[:0]
        return cls(params.phi, params.theta, none, none, params.sigma)

    @property
    def ar(self) -> Array:
        """The autoregressive factors multiplied out, `(p + P period, m, m)`."""
        return multiply_seasonal(self.phi, self.seasonal_phi, self.period)

    @property
    def ma(self) -> Array:
        """The moving-average factors multiplied out, `(q + Q period, m, m)`."""
        return multiply_seasonal(self.theta, self.seasonal_theta, self.period)

    def apply_ar(self, w: Array, loading: Array | None = None) -> Array:
        """Return `phi(B) seasonal_phi(B^period) loading w`, started from zeros."""
        if len(self.seasonal_phi) == 0:
            return apply(self.phi, w, loading=loading)
        return apply(self.phi, apply(self.seasonal_phi, w, self.period, loading=loading))

    def whitened(self, root: Array, inverse_root: Array) -> "Process":
        """Return the process of `inverse_root w`, whose `sigma` is the identity."""

        def similar(coefficients: Array) -> Array:
            if len(coefficients) == 0 or len(root) == 1:
                return coefficients
            return matmul(matmul(inverse_root, coefficients), root)

        return replace(
            self,
            phi=similar(self.phi),
            theta=similar(self.theta),
            seasonal_phi=similar(self.seasonal_phi),
            seasonal_theta=similar(self.seasonal_theta),
            sigma=jnp.eye(len(root), dtype=root.dtype),
        )
