"""The operator that takes a series in levels to a stationary one."""

from typing import NamedTuple

from jax import Array

from .linalg import matmul
from .polynomials import delay, difference, transform


class Differencing(NamedTuple):
    """`(I - K B)` times `(1 - B^lag)` for each of `lags`.

    `K` is a projection, such as a diagonal of ones and zeros that differences some of the series.
    """

    lags: tuple[int, ...] = ()
    projection: Array | None = None  # K

    @property
    def degree(self) -> int:
        return sum(self.lags) + (self.projection is not None)

    def of(self, x: Array) -> Array:
        """Apply the operator to a series, started from zeros."""
        x = difference(x, self.lags)
        return x if self.projection is None else x - transform(self.projection, delay(x, 1))

    def after(self, weights: Array) -> Array:
        """Return the blocks of the polynomial `weights` times the operator, to the same length."""
        w = difference(weights, self.lags)
        return w if self.projection is None else w - matmul(delay(w, 1), self.projection)


UNDIFFERENCED = Differencing()
