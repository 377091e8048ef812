"""Box-Cox transforms, each with its inverse and its Jacobian. The forward way may be traced."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._core.boundary import is_traced
from .support import by_series

Power = str | float | None
Transform = Power | Mapping[str, Power]
CANDIDATES = (1.0, 0.5, 0.0)
_NAMED = {"log": 0.0, "sqrt": 0.5}
_SHIFT = 0.05  # of the mean, added to a series with zeros
_LEAST = 1e-3  # of the smallest value in the sample
_LARGEST_POWER = 3


class BoxCox(NamedTuple):
    """`((y + shift)^power - 1) / power`, or `log(y + shift)` at a power of 0; at 1, `y` itself."""

    power: float = 1.0
    shift: float = 0.0
    least: float = 0.0  # Where the power was chosen for the user, later values are raised to this.

    @classmethod
    def of(cls, y: np.ndarray, power: float, is_chosen: bool) -> "BoxCox":
        """Return the transform of one series. The Jacobian is infinite at zero, hence the shift."""
        if power == 1:
            return cls()
        shift = _SHIFT * float(np.nanmean(y)) if np.nanmin(y) == 0 else 0.0
        shift = shift if is_chosen or power > 0 else 0.0
        return cls(power, shift, _LEAST * (float(np.nanmin(y)) + shift) if is_chosen else 0.0)

    def check(self, y: np.ndarray, name: str, argument: str = "y") -> None:
        """Raise if a value has no transform."""
        if self.power != 1 and not self.least and (bad := (y < 0) | (y + self.shift <= 0)).any():
            kind = "the log" if self.power == 0 else f"the power {self.power:g}"
            raise ValueError(
                f"transform takes {kind} of {name!r}, which is {y[bad][0]:g} in row {bad.argmax()} "
                f"of {argument} (counting from 0). That needs positive values; transform='auto' "
                "chooses one that suits the data"
            )

    def forward(self, y: np.ndarray) -> np.ndarray:
        """Return the transformed values."""
        if self.power == 1:
            return y
        logs, xp = self._logs(y), jnp if is_traced(y) else np
        return xp.expm1(self.power * logs) / self.power if self.power else logs

    def inverse(self, z: np.ndarray) -> np.ndarray:
        """Invert `forward`. Values beyond its range go to the nearest end."""
        if self.power == 1:
            return z
        if self.power == 0:
            return np.exp(np.minimum(z, 300)) - self.shift
        return np.maximum(1 + self.power * z, 1e-12 * (self.power < 0)) ** (1 / self.power) - (
            self.shift
        )

    def log_slope(self, y: np.ndarray) -> np.ndarray:
        """Return the log of the derivative of `forward`."""
        return (self.power - 1) * self._logs(y) if self.power != 1 else 0 * y

    def _logs(self, y: Any) -> Any:
        if is_traced(y):  # These escape `check`, so one that has no transform must give NaN.
            return jnp.log(jnp.maximum(y + self.shift, self.least or -np.inf))
        return np.log(np.maximum(y + self.shift, max(self.least, 1e-300)))

    def __str__(self) -> str:
        named = {0: "log", 0.5: "square root", 1: "none"}.get(self.power, f"power {self.power:g}")
        return named + (f" (after adding {self.shift:.3g})" if self.shift else "")


def checked_powers(transform: Transform, series: Sequence[str]) -> list[float | None]:
    """Return each series' power, or `None` where it is to be chosen."""
    return [*map(_checked_power, by_series("transform", transform, series))]


def _checked_power(power: object) -> float | None:
    if power is None or power is False:
        return 1.0
    if isinstance(power, str) and power in (*_NAMED, "auto"):
        return _NAMED.get(power)
    if isinstance(power, Real) and power is not True and abs(float(power)) <= _LARGEST_POWER:
        return float(power)
    raise ValueError(
        f"transform must be 'log', 'sqrt', 'auto', a Box-Cox power from -{_LARGEST_POWER} to "
        f"{_LARGEST_POWER}, or a dict of those by series, not {power!r}"
    )
