"""The operator that takes a series in levels to a stationary one."""

from typing import NamedTuple

from jax import Array

from .linalg import matmul
from .polynomials import delay, difference, transform


class Differencing(NamedTuple):
    """`(I - K B)` times `(1 - B^lag)` for each of `lags`.

    `K` is a projection, such as a diagonal of ones and zeros that differences some of the series.
    Or it is the AR `polynomial` of a VAR in levels, which takes the series to white noise.
    """

    lags: tuple[int, ...] = ()
    projection: Array | None = None  # K
    polynomial: Array | tuple[()] = ()

    @property
    def degree(self) -> int:
        return sum(self.lags) + (self.projection is not None) + len(self.polynomial)

    def of(self, x: Array) -> Array:
        """Apply the operator to a series, started from zeros."""
        x = difference(x, self.lags)
        if terms := list(enumerate(self.polynomial, 1)):
            x = x - sum(transform(term, delay(x, lag)) for lag, term in terms)
        return x if self.projection is None else x - transform(self.projection, delay(x, 1))

    def after(self, weights: Array) -> Array:
        """Return the blocks of the polynomial `weights` times the operator, to the same length."""
        w = difference(weights, self.lags)
        if terms := list(enumerate(self.polynomial, 1)):
            w = w - sum(matmul(delay(w, lag), term) for lag, term in terms)
        return w if self.projection is None else w - matmul(delay(w, 1), self.projection)


UNDIFFERENCED = Differencing()
