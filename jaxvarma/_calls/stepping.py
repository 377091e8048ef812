"""`fit`'s arguments `transform`, `calendar`, `outliers` and `bounds`, and `method="multistep"`."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._analysis.forecasts.watching import with_doubts
from .._core.boundary import checked_choice
from .._data.dates import local_clock
from .._data.labels import Labels
from .._data.series import Series
from .._data.steps.calendar import Calendar, Rows, Schedule
from .._data.steps.design import Design
from .._data.steps.outliers import yearly_peaks
from .._data.steps.steps import Steps
from .._data.steps.support import Bounds, Support, checked_bounds
from .._data.steps.transform import BoxCox, Transform, checked_powers
from .._estimation.exact_steps import estimate_with_steps
from .._estimation.multistep.arima import Arima, arima_of
from .._estimation.multistep.each_series import SeriesPlan, fit_each
from .._estimation.record import Record
from .._estimation.screening import screen
from .._estimation.search.options import Options
from .._estimation.status import Status
from .._families.base import family_of
from .._model.aggregation import Aggregation
from .._model.model import Model
from .._model.specification import specify

_LONGEST_DUMMIES = 60  # a season's rows
_MOST_LAGS = 6  # of a model that only stands in for the user's


class Asked(NamedTuple):
    """The arguments that ask for steps, checked."""

    powers: list[float | None]  # None where it is to be chosen
    calendar: Calendar | None
    outliers: bool
    supports: tuple[Support, ...]

    @classmethod
    def checked(
        cls,
        series: tuple[str, ...],
        transform: Transform = None,
        calendar: Calendar | str | None = None,
        outliers: str | None = None,
        bounds: Bounds = None,
    ) -> "Asked":
        """Raise for an argument that no data would suit."""
        if isinstance(calendar, str) and calendar == "auto":
            calendar = Calendar(trading_days=True)
        if not isinstance(calendar, Calendar | None):
            raise ValueError(f"calendar must be None, 'auto' or a Calendar, not {calendar!r}")
        if outliers is not None:
            checked_choice("outliers", outliers, ("auto",))
        powers, supports = checked_powers(transform, series), checked_bounds(bounds, series)
        return cls(powers, calendar, outliers is not None, supports)

    def __bool__(self) -> bool:
        changes_values = any(power != 1 for power in self.powers) or any(self.is_bounded)
        return bool(self.calendar or self.outliers or changes_values)

    @property
    def is_bounded(self) -> list[bool]:
        """Which series have `bounds`."""
        return [support != Support() for support in self.supports]

    def check_sums(self, aggregation: Aggregation, names: tuple[str, ...]) -> None:
        """Raise if an aggregated series has bounds."""
        for j in (j for j in aggregation.columns if self.is_bounded[j]):
            raise ValueError(
                f"aggregate does not go with bounds on {names[j]!r}: the sums and the underlying "
                "series would need different ones"
            )

    def steps(self, y: np.ndarray, rows: Rows, names: tuple[str, ...], launch: int = 0) -> Steps:
        """Return the steps before any estimation, with the cycles that the rows from `launch` on
        can show. Raises if the data do not suit what was asked for.
        """
        pairs = zip(y.T, self.powers, strict=True)
        transforms = tuple(BoxCox.of(own, 1 if p is None else p, False) for own, p in pairs)
        steps = replace(
            Steps.none(len(names), len(y)), transforms=transforms, supports=self.supports
        )
        steps.check(y, names, "y")
        if not self.calendar:
            return steps
        y, rows = y[launch:], rows.take(slice(launch, None))
        has_peaks = self.calendar.shrink and "year" in self.calendar.cycles
        peaks = yearly_peaks(y, rows.clock) if has_peaks else ()
        return replace(
            steps, design=Design(launch + len(y), Schedule.of(self.calendar, rows, peaks))
        )


def rows_of(labels: Labels, exog: np.ndarray) -> Rows:
    """Return the rows of a whole table."""
    return Rows(np.arange(len(exog)), local_clock(labels.index), exog)


def check_data(
    y: np.ndarray,
    exog: np.ndarray,
    series: tuple[str, ...],
    regressors: tuple[str, ...],
    aside: tuple[int, ...],
) -> None:
    """Raise if a series that is not set `aside` could not be given even a mean and a regression."""
    plainest = specify(series[:1], regressors, (0, 0))
    for j in (j for j in range(len(series)) if j not in aside):
        own = replace(plainest, series=series[j : j + 1])
        if reason := screen(own, Series.of([y[:, j : j + 1]], [exog]))[0]:
            raise ValueError(reason)


def fit_with_steps(
    model: Model,
    labels: Labels,
    series: Series,
    asked: Asked,
    options: Options,
    start: np.ndarray | None,
) -> Record:
    """Return the record of a fit that has steps, or whose method is `"multistep"`."""
    s, y, rows = model.structure, series.y[0], rows_of(labels, series.exog[0])
    join = family_of(model).from_separate_fits
    needs_fits = join or asked.calendar or asked.outliers or None in asked.powers
    if s.aggregation and (needs_fits or any(asked.powers[j] != 1 for j in s.aggregation.columns)):
        raise ValueError(
            "aggregate does not go with calendar, outliers, transform='auto' or a transform of an "
            "aggregated series: a sum of rows has no single date, and its log is no sum"
        )
    if join:
        check_data(y, rows.exog, model.series, model.regressors, ())
    elif reason := screen(model, series)[0]:
        raise ValueError(reason)
    asked.check_sums(s.aggregation, model.series)
    steps, separate = asked.steps(y, rows, model.series), None
    skewed = zip(steps.supports, asked.powers, np.nanmax(y, axis=0).tolist(), strict=True)
    supports = (own if power == 1 else own._replace(largest=top) for own, power, top in skewed)
    steps = replace(steps, supports=tuple(supports))
    if needs_fits:
        arimas = [(_arima(model, j, join is not None),) for j in range(s.m)]
        lost = sum(s.every_lag) + (not s.stationary)
        has_trend = lost > 1 or bool(lost and model.varies("mu").any())
        plan = SeriesPlan(
            steps,
            [*arimas],
            asked.powers,
            "df" in s.keys,
            1.0 if asked.outliers else None,
            has_trend,
        )
        separate = fit_each(y, rows if join else _with_seasons(rows, model), plan)
        steps = separate.steps
        if join:
            return with_last_row(join(separate, model, labels, series, rows))
    estimates, steps = estimate_with_steps(
        model, y, rows, steps.without_line(), separate, options, start
    )
    return with_last_row(Record(model, estimates, options.stderr, labels, series, steps=steps))


def with_last_row(record: Record) -> Record:
    """Return the record with the doubts that a wild last row leaves."""
    steps, y = record.steps, record.table.y[0]
    last = np.flatnonzero(~np.isnan(y).all(axis=1))[-1]
    if not steps or record.status == Status.BAD_DATA or all(o.row != last for o in steps.outliers):
        return record
    return replace(record, steps=with_doubts(steps, y, record.predicted, record.rows))


def _arima(model: Model, j: int, is_final: bool) -> Arima:
    """Return one series' own part of the model, which only stands in for it unless `is_final`."""
    s = model.structure
    p, d, q = s.order
    if s.integration:
        d += s.integration == "full" or int(s.block(model.known, "integration")[j])
    if not is_final:
        p, q = min(p, _MOST_LAGS), min(q, _MOST_LAGS)
    has_level = is_final and not d and p >= 2 and q >= 2
    return arima_of((p, d, q), s.seasons, has_level)


def _with_seasons(rows: Rows, model: Model) -> Rows:
    """Add seasonal dummies to the regressors, in place of the exact likelihood's start."""
    periods = [f.period for f in model.structure.seasons if f.period <= _LONGEST_DUMMIES]
    dummies = [rows.numbers[:, None] % period == np.arange(1, period) for period in periods]
    return rows._replace(exog=np.hstack([rows.exog, *dummies]))
