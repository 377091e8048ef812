"""The preprocessing that a user asks of `fit` or `auto`, and its estimation beside a model.

Transforms, calendar effects and outliers beside the exact likelihood.

Separate fits of the series choose the powers, the outliers and the scales of the calendar's prior.
Generalised least squares, through the exact filter, then alternates with the search until the
effects settle, as in X-13ARIMA-SEATS. With normal shocks they end at the joint maximum.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._core.params import checked_choice
from .._data.dates import local_clock, unsettled
from .._data.labels import Labels
from .._data.series import Series, column_bucket
from .._families.base import estimate, family_of
from .._families.regarima.arima import Arima, arima_of
from .._families.regarima.separate import Separate, SeriesPlan, fit_each
from .._families.results import Results
from .._forecast.refiltering import with_doubts
from .._kalman.filter import deviations, whitened
from .._model.aggregation import Aggregation
from .._model.model import Model
from .._model.specification import specify
from .._optimize.screening import screen
from .._optimize.status import Estimates, Options, Status
from .._prep.calendar import Calendar, Rows, Schedule
from .._prep.design import Design, contrasts
from .._prep.outliers import pattern, yearly_peaks
from .._prep.preprocessing import BoxCox, Preprocessing, Transform, checked_powers
from .._prep.support import Bounds, Support, checked_bounds

_ROUNDS = 6
_SETTLED = 0.01  # the largest change in an effect, in standard errors
_LEAP_DAY = math.log(29 / 28)  # In logs and with no prior, this effect is known, as in X-13.
_MOST_NUMBERS = 30_000_000  # in the whitened regressors. Past it, the separate estimates stand.
_LONGEST_DUMMIES = 60  # a season's rows
_MOST_LAGS = 6  # of a model that only stands in for the user's


def estimate_with_prep(
    model: Model,
    y: np.ndarray,
    rows: Rows,
    prep: Preprocessing,
    separate: Separate | None,
    options: Options,
    start: np.ndarray | None = None,
) -> tuple[Estimates, Preprocessing]:
    """Fit the model to what `prep` leaves. With the `separate` fits, refine `prep` too."""

    def fitted(start: np.ndarray | None) -> Estimates:
        return estimate(model, Series.of([prep.forward(y, rows)], [rows.exog]), options, start)

    e, m, widening = fitted(start), y.shape[1], None
    count = m * (prep.coefficients.shape[1] - 2) + len(prep.outliers)
    can_refine = model.structure.shocks.is_normal and 0 < count * y.size <= _MOST_NUMBERS
    can_refine &= "sigma" in model.structure.keys  # Factors keeps the separate estimates.
    for _ in range(_ROUNDS if separate and can_refine else 0):
        if e.status[0] == Status.BAD_DATA or not np.isfinite(e.reduced).all():
            break
        assert separate
        prep, change, widening = _refined(model, e.reduced[0], y, rows, prep, separate)
        e = fitted(None if e.status[0] == Status.BOUNDARY else e.x[0])
        if change < _SETTLED:
            break
    if widening is not None and e.cov.size and model.form.is_reduced:
        at = np.flatnonzero(model.form.mask("mu", "beta")[model.free])
        e.cov[0][np.ix_(at, at)] += widening
    if separate:
        own = slice(2, prep.coefficients.shape[1])
        e.parameters += sum(f.posterior.used[own].sum() for f in separate.fits.values())
        e.parameters += len(prep.outliers)
    e.loglike += prep.jacobian(y, rows, model.structure.lost)
    return e, prep


def _refined(
    model: Model, x: np.ndarray, y: np.ndarray, rows: Rows, prep: Preprocessing, separate: Separate
) -> tuple[Preprocessing, float, np.ndarray]:
    """Return `prep` after one regression, how far its effects moved, and what their error adds to
    the covariance of `mu` and `beta`.
    """
    s, (n, m) = model.structure, y.shape
    series = Series.of([prep.forward(y, rows)], [rows.exog])
    found, calendar = deviations(s, x[None], series), prep.design.columns(rows)[2:]
    own = [(j, column) for j in range(m) for column in calendar]
    own += [(one.series, pattern(one.kind, one.row, rows.numbers)) for one in prep.outliers]
    directions = np.eye(s.size)[np.isnan(model.known) & s.mask("mu", "beta")]
    if s.integration:  # Only the regression's slopes in `mu` and `beta` are wanted.
        directions += x * s.mask("integration")
    theirs = np.nan_to_num(s.design(rows.exog[None]) @ s.regression(directions).mT)
    first, count = found.w.shape[2], len(own)
    w = np.zeros((1, n, column_bucket(first + count + len(theirs)), m))
    w[:, :, :first], w[0, :, first + count :][:, : len(theirs)] = found.w, theirs.swapaxes(0, 1)
    for k, (j, column) in enumerate(own):
        w[0, :, first + k, j] = column
    w[:, :, first:] *= found.observed[:, :, None]
    table = whitened(s, x[None], found._replace(w=w), series.lengths)[0].swapaxes(1, 2)
    table = table.reshape(-1, w.shape[2])[:, : first + count + len(theirs)]
    gram, effects = table.T @ table, slice(first - 1, first - 1 + count)
    now, centre, precision = np.zeros((3, len(gram) - 1))
    now[effects] = [*prep.coefficients[:, 2:].ravel(), *(one.size for one in prep.outliers)]
    is_plain = prep.design.schedule and not prep.design.schedule.shrink
    unshrunk = [name for group in separate.groups[2:-1] for name in group.names if is_plain]
    for j, fit in separate.fits.items():
        part = slice(2, 2 + len(calendar))
        variances = (
            fit.solution.prior.variance[part] * (fit.solution.unit / separate.units[part]) ** 2
        )
        precision[first - 1 + j * len(calendar) :][: len(calendar)] = 1 / variances
        if prep.transforms[j].power == 0 and "leap day" in unshrunk:
            at = first - 1 + j * len(calendar) + unshrunk.index("leap day")
            centre[at], precision[at] = _LEAP_DAY, 1e16
    matrix = gram[1:, 1:] + np.diag(precision + (gram.diagonal()[1:] == 0) * (precision == 0))
    units = np.sqrt(np.outer(*[matrix.diagonal()] * 2))
    cov = np.linalg.inv(matrix / units + 1e-12 * np.eye(len(units))) / units
    change = (cov @ (gram[1:, 0] - precision * (now - centre)))[effects]
    sizes, errors = now[effects] + change, np.sqrt(cov.diagonal()[effects])
    split = m * len(calendar)
    outliers = [
        one._replace(size=float(size), t=float(size / error))
        for one, size, error in zip(prep.outliers, sizes[split:], errors[split:], strict=True)
    ]
    kept = tuple(one for one in outliers if abs(one.t) > separate.critical[one.series])
    centring = np.kron(np.eye(m), contrasts(separate.groups[:-1])[2:, 2:])
    centred = (centring @ cov[effects, effects][:split, :split] * centring).sum(axis=1)
    coefficients, stderr = (
        np.pad(a.reshape(m, -1), ((0, 0), (2, 0))) for a in (sizes[:split], centred.clip(0) ** 0.5)
    )
    prep = replace(prep, coefficients=coefficients, errors=stderr, outliers=kept)
    shared = cov[effects.stop :, effects]
    widening = shared @ np.linalg.pinv(cov[effects, effects], hermitian=True) @ shared.T
    moved = np.inf if len(kept) < len(outliers) else np.abs(change / errors).max(initial=0)
    return prep, moved, widening


class Asked(NamedTuple):
    """The arguments that ask for preprocessing, checked."""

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

    def prep(
        self, y: np.ndarray, rows: Rows, names: tuple[str, ...], launch: int = 0
    ) -> Preprocessing:
        """Return the preprocessing before estimation, with the cycles that the rows from `launch`
        on can show. Raises if the data do not suit what was asked for.
        """
        pairs = zip(y.T, self.powers, strict=True)
        transforms = tuple(BoxCox.of(own, 1 if p is None else p, False) for own, p in pairs)
        prep = replace(
            Preprocessing.none(len(names), len(y)), transforms=transforms, supports=self.supports
        )
        prep.check(y, names, "y")
        if not self.calendar:
            return prep
        y, rows = y[launch:], rows.take(slice(launch, None))
        has_peaks = self.calendar.shrink and "year" in self.calendar.cycles
        peaks = yearly_peaks(y, rows.clock) if has_peaks else ()
        return replace(
            prep, design=Design(launch + len(y), Schedule.of(self.calendar, rows, peaks))
        )


def rows_of(labels: Labels, exog: np.ndarray) -> Rows:
    """Return the rows of a whole table."""
    index = labels.index
    return Rows(np.arange(len(exog)), local_clock(index), exog, is_unsettled=unsettled(index))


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


def fitted(
    model: Model,
    labels: Labels,
    series: Series,
    asked: Asked,
    options: Options,
    first: np.ndarray | None,
) -> Results:
    """Return the results of one table, from any `first` vector, or raise if it is refused."""
    if asked or family_of(model).from_separate_fits:
        results = fit_with_prep(model, labels, series, asked, options, first)
    else:
        results = Results(
            model, estimate(model, series, options, first), options.stderr, labels, series
        )
    if results.status == Status.BAD_DATA:
        raise ValueError(results.estimates.message[0])
    return results


def fit_with_prep(
    model: Model,
    labels: Labels,
    series: Series,
    asked: Asked,
    options: Options,
    start: np.ndarray | None,
) -> Results:
    """Return the results of a fit with preprocessing, or whose method is `"multistep"`."""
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
    prep, separate = asked.prep(y, rows, model.series), None
    skewed = zip(prep.supports, asked.powers, np.nanmax(y, axis=0).tolist(), strict=True)
    supports = (own if power == 1 else own._replace(largest=top) for own, power, top in skewed)
    prep = replace(prep, supports=tuple(supports))
    if needs_fits:
        arimas = [(_arima(model, j, join is not None),) for j in range(s.m)]
        lost = sum(s.every_lag) + (not s.stationary)
        has_trend = lost > 1 or bool(lost and model.varies("mu").any())
        plan = SeriesPlan(
            prep, arimas, asked.powers, "df" in s.keys, 1.0 if asked.outliers else None, has_trend
        )
        separate = fit_each(y, rows if join else _with_seasons(rows, model), plan)
        prep = separate.prep
        if join:
            return with_last_row(join(separate, model, labels, series, rows))
    estimates, prep = estimate_with_prep(
        model, y, rows, prep.without_line(), separate, options, start
    )
    return with_last_row(Results(model, estimates, options.stderr, labels, series, prep=prep))


def with_last_row(results: Results) -> Results:
    """Return the results with the doubts that a wild last row leaves."""
    prep, y = results.prep, results.table.y[0]
    last = np.flatnonzero(~np.isnan(y).all(axis=1))[-1]
    if not prep or results.status == Status.BAD_DATA or all(o.row != last for o in prep.outliers):
        return results
    return replace(results, prep=with_doubts(prep, y, results.predicted, results.rows))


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


class Context(NamedTuple):
    """A choice that is `None` is left to the data."""

    y: np.ndarray
    rows: Rows
    labels: Labels
    regressors: tuple[str, ...]
    aggregation: Aggregation
    asked: Asked
    periods: tuple[int, ...]
    volatility: bool | None
    is_robust: bool | None
    given: frozenset[str]  # the names of the choices that the user made

    @property
    def series(self) -> Series:
        return Series.of([self.y], [self.rows.exog])

    def results(
        self, model: Model, estimates: Estimates, stderr: str | None, **more: Any
    ) -> Results:
        """Return the results of a model of this table."""
        return Results(model, estimates, stderr, self.labels, self.series, **more)
