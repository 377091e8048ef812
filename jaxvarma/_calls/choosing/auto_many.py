"""`auto_many`: `auto` for each member of a panel, none of which can stop the others."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from ..._data.later_tables import listed_ids
from ..._data.panel import Member, read_panel, with_gaps
from ..._data.steps.holiday_dates import Holidays
from ..._estimation.assortment import compact
from ..._estimation.record import Record
from ..._estimation.status import Status
from ..._model.aggregation import Aggregate
from ..alerts import warn_of
from ..fit import Fit
from ..fits import Fits
from ..one_by_one import Outcome, attempt, fit_one_by_one
from ..stepping import rows_of
from .auto import auto
from .simple import simple_record

_FEWEST = 3  # observations, for `auto`
_SHORT = 12  # observations, under which a constant series may be so by chance


def auto_many(
    ys: Any,
    *,
    id: Hashable = None,
    time: Hashable = None,
    exog: Any = None,
    executor: Any = None,
    period: int | Sequence[int] | None = None,
    holidays: Holidays | None = None,
    aggregate: Aggregate | None = None,
    progress: bool | None = None,
    **choices: Any,
) -> Fits:
    """Give each of many series the model that `auto` would.

    Args:
        ys, id, time, exog: As in `fit_many`. Dates that a member lacks are gaps.
        executor: A `dask.distributed.Client` or a `concurrent.futures.Executor`. By default, a
            large panel goes to a worker process for each core.
        period, holidays, aggregate, progress, **choices: As in `auto`.

    A member that is too short or constant gets a simple forecast and `Status.NOT_IDENTIFIED`. Only
    one that has no usable numbers gets `BAD_DATA` and NaN; with `aggregate`, so does any that
    `auto` refuses. One `FitWarning` sums these up.

    Returns:
        A `Fits`, with a member for each id.

    Example:
        `jv.auto_many(sales, id="store", time="day", holidays="US").forecast(28).table()`
    """
    panel, filled = with_gaps(read_panel(ys, exog, id, time))
    call = partial(
        auto, period=period, holidays=holidays, aggregate=aggregate, progress=False, **choices
    )
    longest = max(panel.members, key=lambda member: len(member.y))
    may_compile = len(panel.series) > 1 and rows_of(longest.labels, longest.exog).is_slow
    fitter = partial(attempt if aggregate else _fit, call)  # The simple model knows no sums.
    found, notes = fit_one_by_one(panel, fitter, executor, progress, not may_compile)
    if filled:
        notes.append(f"Dates that are absent count as gaps, in the series {listed_ids(filled)}.")
    warn_of(notes)
    return Fits(found)


def _fit(call: Callable[..., Fit], member: Member) -> Outcome:
    """Try `auto`; then `auto` without the regressors that it cannot use; then the simple model."""
    y = member.y
    fewest = int((~np.isnan(y)).sum(axis=0).min())
    if fewest == 0 or np.isinf(y).any():
        return attempt(call, member)._replace(is_trial=False)
    is_constant = bool((np.nanmin(y, axis=0) == np.nanmax(y, axis=0)).all())
    if fewest < (_SHORT if is_constant else _FEWEST):
        text = f"Too short for a model of its own: {fewest} observed. The forecast is a simple one."
        simple = _marked(compact(simple_record(member)), Status.NOT_IDENTIFIED, text)
        return Outcome(simple, [], is_trial=False)
    outcome = first = attempt(call, member)
    for used in _fewer_regressors(member):
        if outcome.error:
            names = tuple(compress(member.regressors, used))
            outcome = attempt(call, member._replace(exog=member.exog[:, used], regressors=names))
            left = ", ".join(repr(name) for name in member.regressors if name not in names)
            outcome.notes.append(f"Its model leaves out the regressors {left}: {first.error}.")
    record, notes, error, _ = outcome
    if error:
        text = f"The forecast is a simple one, as auto refused the data: {first.error}."
        status = Status.NOT_IDENTIFIED if fewest < _SHORT else Status.STALLED
        with np.errstate(all="ignore"):
            simple = _marked(compact(simple_record(member)), status, text)
        is_usable = np.isfinite(simple.estimates.loglike[0])
        record, notes = (simple, [text]) if is_usable else (record, [])
        return Outcome(record, notes, first.error, fewest >= _SHORT)
    if is_constant or fewest < _SHORT:
        text = "Constant so far." if is_constant else f"Short: {fewest} observed."
        return Outcome(_marked(record, Status.NOT_IDENTIFIED, " ".join([text, *notes])), [])
    text = " ".join([record.estimates.message[0], *notes])
    return Outcome(_marked(record, record.status, text), notes)


def _fewer_regressors(member: Member) -> list[np.ndarray]:
    """Return which regressors to try: those that are complete and vary, and then none."""
    x = member.exog[~np.isnan(member.y).all(axis=1)]
    usable = np.isfinite(x).all(axis=0) & (x != x[0]).any(axis=0)
    return [usable] * bool(usable.any() and not usable.all()) + [usable & False] * bool(x.size)


def _marked(record: Record, status: Status, message: str) -> Record:
    estimates = replace(
        record.estimates, status=np.array([status]), message=np.array([message], object)
    )
    return replace(record, estimates=estimates)
