"""A fit's preprocessing, in order: the transform, then the effects that are taken out."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._core.params import is_traced
from .calendar import Rows
from .design import Design
from .life import Life, Occasions
from .outliers import Outlier, Watch, effect
from .relations import Relations
from .support import Support, by_series

Power = str | float | None
Transform = Power | Mapping[str, Power]
CANDIDATES = (1.0, 0.5, 0.0)
_NAMED = {"log": 0.0, "sqrt": 0.5}
_SHIFT = 0.05  # of the mean, added to a series with zeros
_LEAST = 1e-3  # of the smallest value in the sample
_LARGEST_POWER = 3
_ROWS_AT_ONCE = 20_000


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


@dataclass(frozen=True, eq=False)
class Preprocessing:
    """The model describes `transform(y) - effects`. Tuples have an entry for each series."""

    transforms: tuple[BoxCox, ...]
    design: Design
    coefficients: np.ndarray  # (m, columns of the design)
    errors: np.ndarray  # their standard errors
    supports: tuple[Support, ...]
    lives: tuple[Life | None, ...]  # None unless spells are looked for
    relations: Relations | None = None
    outliers: tuple[Outlier, ...] = ()
    watch: Watch | None = None  # None unless outliers are looked for
    once: tuple[tuple[int, int], ...] = ()  # series and columns whose effect was seen only once

    @classmethod
    def none(cls, m: int, rows: int) -> "Preprocessing":
        """Return preprocessing that changes nothing."""
        zeros = np.zeros((m, 2))
        return cls((BoxCox(),) * m, Design(rows), zeros, zeros, (Support(),) * m, (None,) * m)

    @property
    def step(self) -> float:
        """The usual seconds between rows, or 0 if no step needs the dates."""
        if self.design.schedule and self.design.schedule.step:
            return self.design.schedule.step
        return self.watch.step if self.watch and self.watch.peaks else 0.0

    @property
    def aside(self) -> list[int]:
        return list(self.relations.aside) if self.relations else []

    @property
    def only_adds(self) -> bool:
        """Whether `effects` is all that the preprocessing does, now and to later rows."""
        is_bounded = set(self.supports) != {Support()} or any(self.lives)
        is_bounded = is_bounded or bool(self.relations or self.watch)
        return not (is_bounded or self.outliers) and all(t == BoxCox() for t in self.transforms)

    @property
    def has_spells(self) -> bool:
        """Whether any series has had a spell of zeros, or may be beginning one."""
        return any(life and (life.spells or life.is_uncertain) for life in self.lives)

    @property
    def doubts(self) -> np.ndarray:
        """How far each series was from its prediction in the last row, if that row is wild."""
        return np.array((self.watch and self.watch.doubts) or np.zeros(len(self.transforms)))

    def transformed(self, y: np.ndarray) -> np.ndarray:
        """Return the transform of `(..., m)` values."""
        return self._each(BoxCox.forward, y)

    def restored(self, z: np.ndarray) -> np.ndarray:
        """Invert `transformed`."""
        return self._each(BoxCox.inverse, z)

    def log_slopes(self, y: np.ndarray) -> np.ndarray:
        """Return the log of the transform's derivative at `(..., m)` values."""
        return self._each(BoxCox.log_slope, y)

    def _each(self, method: Callable[[BoxCox, np.ndarray], np.ndarray], a: np.ndarray) -> Any:
        each = [method(transform, a[..., j]) for j, transform in enumerate(self.transforms)]
        return (jnp if is_traced(a) else np).stack(each, axis=-1, dtype=float)

    def effects(self, rows: Rows) -> np.ndarray:
        """Return what the design and the outliers add to the transformed series, `(rows, m)`."""
        total = effect(self.outliers, rows.numbers, len(self.transforms))
        rows = self.design.with_adstocks(rows)
        for first in range(0, len(total), _ROWS_AT_ONCE):
            part = slice(first, first + _ROWS_AT_ONCE)
            total[part] += (self.coefficients @ self.design.columns(rows.take(part))).T
        return total

    def slots(self, rows: Rows) -> np.ndarray:
        """Number each row by its place in the calendar's shortest cycle."""
        return self.design.schedule.slots(rows) if self.design.schedule else 0 * rows.numbers

    def occasions(self, rows: Rows) -> Occasions:
        """Number the rows in each way in which the calendar lets a spell recur."""
        return self.design.schedule.occasions(rows) if self.design.schedule else {}

    def closed(self, rows: Rows) -> np.ndarray:
        """Return the cells that are known to be in a spell of zeros, `(rows, m)`."""
        result = np.zeros((len(rows.numbers), len(self.lives)), bool)
        for j, life in enumerate(self.lives):
            if life and life.spells:
                result[:, j] = life.closed(rows.numbers, self.occasions(rows))
        return result

    def check(self, y: np.ndarray, names: tuple[str, ...], argument: str) -> None:
        """Raise at a value that is out of bounds, or has no transform."""
        for j, name in enumerate(names):
            self.supports[j].check(y[:, j], name, argument)
            self.transforms[j].check(y[:, j], name, argument)

    def forward(self, y: np.ndarray, rows: Rows) -> np.ndarray:
        """Return what the model describes. Closed cells and series set aside are gaps to it."""
        values = np.where(self.closed(rows), np.nan, self.transformed(y) - self.effects(rows))
        values[:, self.aside] = np.nan
        return values

    def jacobian(self, y: np.ndarray, rows: Rows, skipped: int = 0) -> float:
        """Return what the transform adds to the log-likelihood of all but the first rows seen."""
        seen = ~np.isnan(y) & ~self.closed(rows)
        return float(self.log_slopes(y)[seen & (seen.cumsum(axis=0) > skipped)].sum())

    def backward(self, values: np.ndarray, rows: Rows, known: np.ndarray) -> np.ndarray:
        """Invert `forward`, for `(..., rows, m)`. `known` is as in `finished`."""
        return self.finished(self.restored(values + self.effects(rows)), rows, known)

    def finished(self, y: np.ndarray, rows: Rows, known: np.ndarray) -> np.ndarray:
        """Make values in the user's units obey the supports, spells and exact relations."""
        lower, upper = self.limits(known)
        y = y.clip(lower, upper)
        y[..., self.closed(rows)] = 0
        if self.relations:
            y = self.relations.completed(y, rows.exog, rows.numbers, lower, upper)
        return y

    def limits(self, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each series' least and greatest value. A negative `known` cell lifts a floor."""
        lower, upper = np.array([support.bounds for support in self.supports]).T
        has_floor = np.array([own.is_nonnegative for own in self.supports]) & ~(known < 0).any(
            axis=0
        )
        has_floor |= [t.power != 1 for t in self.transforms]
        return np.where(has_floor, lower.clip(0), lower), upper

    def without_line(self) -> "Preprocessing":
        """Return this with no constant or trend, which the model then has to supply."""
        kept = np.arange(self.coefficients.shape[1]) > 1
        return replace(self, coefficients=self.coefficients * kept, errors=self.errors * kept)

    def after(self, y: np.ndarray, rows: Rows) -> "Preprocessing":
        """Return this with the supports, lives and adstocks as these later rows leave them."""
        if not len(y):
            return self
        supports = tuple(map(Support.after, self.supports, y.T))
        occasions = self.occasions(rows) if any(self.lives) else {}
        lives = [life and life.after(y[:, j], occasions) for j, life in enumerate(self.lives)]
        return replace(self, supports=supports, lives=tuple(lives), design=self.design.after(rows))

    def with_lives(self, y: np.ndarray, rows: Rows, has_one: Sequence[bool]) -> "Preprocessing":
        """Return this with the life that a sample shows for each series that `has_one`."""
        lives = [
            Life.of(column, rows, self.design.schedule, support.is_count) if is_wanted else None
            for column, support, is_wanted in zip(y.T, self.supports, has_one, strict=True)
        ]
        return replace(self, lives=tuple(lives))

    def again(self, y: np.ndarray, rows: Rows) -> "Preprocessing":
        """Return this for other values of the rows so far: the sample, and any later ones."""
        sample, later = slice(self.design.rows), slice(self.design.rows, None)
        supports = [
            (own if own.total is None else own._replace(total=-np.inf)).after(column[sample])
            for own, column in zip(self.supports, y.T, strict=True)
        ]
        design, has_one = self.design.after(rows.take(sample)), [*map(bool, self.lives)]
        prep = replace(self, supports=tuple(supports), design=design)
        return prep.with_lives(y[sample], rows.take(sample), has_one).after(
            y[later], rows.take(later)
        )
