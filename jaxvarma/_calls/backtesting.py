"""`backtest`: forecast from many origins, each time from the rows before it alone."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from concurrent.futures import CancelledError
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from .._analysis.forecasts.baselines import baselines
from .._analysis.forecasts.forecasting import checked_steps
from .._analysis.forecasts.scores import Trials
from .._analysis.tails import normal_quantile
from .._core.boundary import checked_count
from .._data.cells import check_cells
from .._data.kinds import Frame, Table
from .._data.labels import Labels, is_pandas, read_exog, read_y
from .._runtime.executors import completed
from .._runtime.hardware import cores
from .._runtime.progress import progress_bar, without_bars
from .._runtime.repetition import in_bulk
from .alerts import gathering, warn
from .backtest import Backtest, Failure
from .fit import Fit

Maker = Callable[..., Fit]
_BASELINES = ("mean", "last")


class _Stretch(NamedTuple):
    """Origins that share one fit of one model."""

    make: Maker
    origins: range


class _Outcome(NamedTuple):
    forecasts: np.ndarray  # (origins, 3, steps, m): the mean, and the lower and upper limits
    failures: list[tuple[int, str]]
    warnings: list[str]


def backtest(
    y: Table,
    models: Mapping[str, Maker],
    *,
    steps: int = 1,
    start: float = 0.6,
    refit: int = 1,
    window: int | None = None,
    exog: "Table | None" = None,
    level: float = 0.95,
    executor: Any = None,
    progress: bool | None = None,
) -> Backtest:
    """Score forecasts out of sample, from every row after `start`.

    Args:
        models: Names, and functions that fit the rows before an origin, such as
            `{"auto": jv.auto, "var": lambda y: jv.fit(y, (2, 0))}`. With `exog`, each is called
            as `model(y, exog=...)`. The models `"mean"` and `"last"` are always added.
        start: The number of rows before the first origin, or their share.
        refit: Fit at every so many origins, and `update` between them.
        window: The most rows that a fit sees.
        executor, progress: As in `fit_many`.

    A model that raises at an origin loses that origin alone. One `FitWarning` sums up such
    failures, and the fits' own warnings.
    """
    _check_models(models)
    steps, refit = checked_steps(steps), checked_count("refit", refit, 1)
    reach = normal_quantile(level)
    values, labels = read_y(y)
    check_cells(values, labels.names, "y", True)
    regressors, exog_labels = read_exog(exog, len(values), labels.index)
    n, first = len(values), _first_origin(start, len(values))
    most_rows = n if window is None else checked_count("window", window, 2)
    later = None if exog is None else _as_given(exog, regressors, exog_labels)
    job = _Job(_as_given(y, values, labels), later, values.shape[1], steps, most_rows, level)

    origins = np.arange(first, n)
    found = {name: np.full((len(origins), 3, steps, job.m), np.nan) for name in models}
    blocks = [range(t, min(t + refit, n)) for t in range(first, n, refit)]
    tasks = (
        ((name, rows), _Stretch(make, rows)) for name, make in models.items() for rows in blocks
    )
    failures, notes, redone = list[Failure](), list[tuple[str, str]](), list[BaseException]()
    with progress_bar(len(models) * len(origins), "forecasts", progress) as bar:
        for (name, rows), outcome in completed(job.run, tasks, executor, cores(), redone):
            found[name][rows.start - first : rows.stop - first] = outcome.forecasts
            failures += [Failure(name, *failure) for failure in outcome.failures]
            notes += [(name, text) for text in outcome.warnings]
            bar.update(len(rows))
    simple = baselines(values, np.maximum(origins - most_rows, 0), origins, steps)
    for name, (mean, stderr) in simple.items():
        limits = (mean, mean - reach * stderr, mean + reach * stderr)
        found[name] = np.stack(np.broadcast_arrays(*limits), axis=1)

    actual = np.pad(values, ((0, steps), (0, 0)), constant_values=np.nan)[
        origins[:, None] + range(steps)
    ]
    errors = {name: actual - f[:, 0] for name, f in found.items()}
    held = {name: (f[:, 1] <= actual) & (actual <= f[:, 2]) for name, f in found.items()}
    failures.sort(key=lambda failure: (list(models).index(failure.model), failure.origin))
    _warn_about(failures, notes, redone)
    return Backtest(
        Trials(errors, held, labels.names, origins, labels.index, level), tuple(failures)
    )


def _check_models(models: Mapping[str, Maker]) -> None:
    if not isinstance(models, Mapping) or not all(map(callable, models.values())):
        raise ValueError(
            f"models must be a dict of functions, such as {{'auto': jv.auto}}, not {models!r}"
        )
    if taken := [name for name in _BASELINES if name in models]:
        raise ValueError(f"the model {taken[0]!r} is always there: give yours another name")


def _first_origin(start: float, n: int) -> int:
    is_count = isinstance(start, Integral) and not isinstance(start, bool)
    is_share = isinstance(start, Real) and 0 < start < 1
    first = int(start) if is_count else math.floor(start * n + 1e-9) if is_share else 0
    if not 2 <= first < n:
        raise ValueError(
            f"start must be a number of rows from 2 to {n - 1}, or such a share of y, not {start!r}"
        )
    return first


def _as_given(table: Table, values: np.ndarray, labels: Labels) -> Frame:
    """Return checked data in the shape that the user's functions expect."""
    frame = labels.frame(values)
    if np.ndim(table) == 1:
        return frame.iloc[:, 0] if is_pandas(frame) else frame[:, 0]
    return frame


def _rows(table: Any, first: int, stop: int) -> Frame:
    """Return a copy, so that nothing leads from it to the other rows."""
    return (table.iloc if is_pandas(table) else table)[first:stop].copy()


@dataclass(frozen=True)
class _Job:
    """What every stretch needs."""

    y: Frame
    exog: "Frame | None"
    m: int
    steps: int
    window: int
    level: float

    def run(self, stretch: _Stretch) -> _Outcome:
        """Fit at the first origin, and again after any failure; otherwise update."""
        forecasts = np.full((len(stretch.origins), 3, self.steps, self.m), np.nan)
        failures, fit = [], None
        with gathering() as warnings, without_bars(), in_bulk():
            for k, t in enumerate(stretch.origins):
                try:
                    fit = self._fit(stretch.make, t) if fit is None else self._updated(fit, t)
                    ahead = self._forecast(fit, t)
                    forecasts[k, :, : ahead.shape[1]] = ahead
                except CancelledError:
                    raise
                except Exception as error:  # The user's function may raise anything.
                    failures.append((t, f"{type(error).__name__}: {error}"))
                    fit = None
        return _Outcome(forecasts, failures, warnings)

    def _regressors(self, first: int, stop: int) -> dict[str, Frame]:
        return {} if self.exog is None else {"exog": _rows(self.exog, first, stop)}

    def _fit(self, make: Maker, t: int) -> Fit:
        first = max(0, t - self.window)
        return make(_rows(self.y, first, t), **self._regressors(first, t))

    def _updated(self, fit: Fit, t: int) -> Fit:
        return fit.update(np.asarray(_rows(self.y, t - 1, t)), **self._values(t - 1, t))

    def _values(self, first: int, stop: int) -> dict[str, np.ndarray]:
        """Return later regressors without dates, which a fit on uneven ones could not match."""
        return {name: np.asarray(rows) for name, rows in self._regressors(first, stop).items()}

    def _forecast(self, fit: Fit, t: int) -> np.ndarray:
        steps = min(self.steps, len(self.y) - t)
        exog = self._values(t, t + steps).get("exog")
        ahead = fit.forecast(steps, exog, self.level, aggregated=True)  # as `y` shows them
        found = np.array([ahead.mean, ahead.lower, ahead.upper], float)
        if found.shape != (3, steps, self.m) or not np.isfinite(found[0]).all():
            raise ValueError(f"the forecasts are not {steps} rows of {self.m} finite numbers")
        return found


def _warn_about(
    failures: list[Failure], notes: list[tuple[str, str]], redone: list[BaseException]
) -> None:
    parts = []
    for name, count in Counter(failure.model for failure in failures).items():
        first = next(failure for failure in failures if failure.model == name)
        parts.append(
            f"{name!r} failed at {count} origins, first at {first.origin} ({first.message})."
        )
    for name, count in Counter(name for name, _ in notes).items():
        parts.append(f"{count} fits of {name!r} warned, such as: {dict(sorted(notes))[name]}")
    if redone:
        parts.append(f"The executor failed on {len(redone)} tasks ({redone[0]!r}); they ran here.")
    warn(parts)
