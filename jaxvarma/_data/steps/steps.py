"""All the steps of one fit, in order: the transform, then the effects that are taken out."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .calendar import Rows
from .design import Design
from .outliers import Outlier, Watch, effect
from .recurring import Closures, is_closed
from .relations import Relations
from .transform import BoxCox

_ROWS_AT_ONCE = 20_000


@dataclass(frozen=True, eq=False)
class Steps:
    """The model describes `transform(y) - effects`. Tuples have an entry for each series."""

    transforms: tuple[BoxCox, ...]
    design: Design
    coefficients: np.ndarray  # (m, columns of the design)
    errors: np.ndarray  # their standard errors
    floors: tuple[bool, ...]  # whether a series is never negative
    counts: tuple[bool, ...]  # whether it is forecast in whole numbers
    closures: tuple[Closures, ...]
    relations: Relations | None = None
    outliers: tuple[Outlier, ...] = ()
    watch: Watch | None = None  # None unless outliers are looked for

    @classmethod
    def none(cls, m: int, rows: int) -> "Steps":
        """Return steps that change nothing."""
        zeros, never = np.zeros((m, 2)), (False,) * m
        return cls((BoxCox(),) * m, Design(rows), zeros, zeros, never, never, ({},) * m)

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
        """Whether `effects` is all that these steps do, now and to later rows."""
        is_bounded = any(self.floors) or any(self.closures) or self.relations or self.watch
        return not (is_bounded or self.outliers) and all(t == BoxCox() for t in self.transforms)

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

    def _each(
        self, method: Callable[[BoxCox, np.ndarray], np.ndarray], a: np.ndarray
    ) -> np.ndarray:
        result = np.empty_like(a, float)
        for j, transform in enumerate(self.transforms):
            result[..., j] = method(transform, a[..., j])
        return result

    def effects(self, rows: Rows) -> np.ndarray:
        """Return what the design and the outliers add to the transformed series, `(rows, m)`."""
        total = effect(self.outliers, rows.numbers, len(self.transforms))
        for first in range(0, len(total), _ROWS_AT_ONCE):
            part = slice(first, first + _ROWS_AT_ONCE)
            total[part] += (self.coefficients @ self.design.columns(rows.take(part))).T
        return total

    def slots(self, rows: Rows) -> np.ndarray:
        """Number each row by its place in the calendar's shortest cycle."""
        return self.design.schedule.slots(rows) if self.design.schedule else 0 * rows.numbers

    def closed(self, rows: Rows) -> np.ndarray:
        """Return the cells that the calendar shows to be zero, `(rows, m)`."""
        schedule, count = self.design.schedule, len(rows.numbers)
        if not (schedule and any(self.closures)):
            return np.zeros((count, len(self.closures)), bool)
        occasions = schedule.occasions(rows)
        return np.stack([is_closed(own, occasions, count) for own in self.closures], axis=1)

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
        """Make values in the user's units obey the floors, closures and exact relations."""
        y = np.maximum(y, self.lowest_with(known))
        y[..., self.closed(rows)] = 0
        if self.relations:
            y[..., self.aside] = self.relations.values(y, rows.exog, rows.numbers)
        return y

    def lowest_with(self, known: np.ndarray) -> np.ndarray:
        """Return each series' least value. A negative cell among the `known` rows lifts a floor."""
        has_floor = np.logical_and(self.floors, ~(known < 0).any(axis=0))
        return np.where(has_floor | [t.power != 1 for t in self.transforms], 0, -np.inf)

    def without_line(self) -> "Steps":
        """Return the steps with no constant or trend, which the model then has to supply."""
        kept = np.arange(self.coefficients.shape[1]) > 1
        return replace(self, coefficients=self.coefficients * kept, errors=self.errors * kept)

    def after(self, y: np.ndarray) -> "Steps":
        """Return the steps without the floors and whole numbers that later rows belie."""
        floors = np.logical_and(self.floors, ~(y < 0).any(axis=0))
        counts = floors & self.counts & ~(y % 1 > 0).any(axis=0)
        found = tuple(floors.tolist()), tuple(counts.tolist())
        is_same = found == (self.floors, self.counts)
        return self if is_same else replace(self, floors=found[0], counts=found[1])
