"""The regressors that the library makes itself: a line, a calendar, and curves in `exog`."""

from dataclasses import dataclass

import numpy as np

from . import calendar_terms
from .calendar import Rows, Schedule
from .calendar_terms import Group

_KNOTS = (0.1, 0.3, 0.5, 0.7, 0.9)  # quantiles of a regressor
_LEAST_VALUES, _LEAST_ROWS = 12, 100  # for a regressor's effect to bend


@dataclass(frozen=True)
class Design:
    """The columns begin with a constant and a trend, which is 0 after the last row of the sample.

    A bend `(column, knot, intercept, slope)` is `max(x - knot, 0)` less its own regression on `x`,
    so that `beta` stays the average slope.
    """

    rows: int
    schedule: Schedule | None = None
    bends: tuple[tuple[int, float, float, float], ...] = ()

    def groups(self, rows: Rows, regressors: tuple[str, ...] = ()) -> list[Group]:
        """Return the regressors of these rows, with none of the groups empty."""
        found = [
            Group("level", ["constant"], np.ones((1, len(rows.numbers)))),
            Group("level", ["trend"], rows.numbers[None] / self.rows - 1),
            *(calendar_terms.groups(self.schedule, rows) if self.schedule else ()),
        ]
        for column in dict.fromkeys(bend[0] for bend in self.bends):
            x, name = rows.exog[:, column], regressors[column] if regressors else "exog"
            own = [bend[1:] for bend in self.bends if bend[0] == column]
            curves = [np.maximum(x - knot, 0) - a - b * x for knot, a, b in own]
            names = [f"{name} above {knot:.4g}" for knot, _, _ in own]
            found.append(Group("exog", names, np.nan_to_num(curves)))
        return [group for group in found if group.names]

    def columns(self, rows: Rows) -> np.ndarray:
        """Return all the regressors, `(count, rows)`."""
        return np.concatenate([group.columns for group in self.groups(rows)], dtype=float)


def contrasts(groups: list[Group]) -> np.ndarray:
    """Return the matrix that centres the coefficients of each group of dummies.

    The data say nothing of such a group's mean, which would otherwise swell its standard errors.
    """
    sizes = [len(group.names) for group in groups]
    number = np.repeat(np.arange(len(groups)), sizes)
    shares = [g.are_dummies / max(len(g.names), 1) for g in groups]
    return np.eye(len(number)) - (number == number[:, None]) * np.repeat(shares, sizes)


def bends_of(exog: np.ndarray) -> tuple[tuple[int, float, float, float], ...]:
    """Return the bends of each regressor that takes many values, other than a trend."""
    bends = []
    for column, x in enumerate(exog.T):
        x = x[np.isfinite(x)]
        if len(x) < _LEAST_ROWS or len(np.unique(x)) < _LEAST_VALUES or (np.diff(x) >= 0).all():
            continue
        for knot in np.unique(np.quantile(x, _KNOTS)):
            if x.min() < knot < x.max():
                hinge, centred = np.maximum(x - knot, 0), x - x.mean()
                slope = hinge @ centred / (centred @ centred)
                intercept = hinge.mean() - slope * x.mean()
                bends.append((column, float(knot), float(intercept), float(slope)))
    return tuple(bends)
