"""`auto_many`: `auto` for each member of a panel, none of which can stop the others."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from ..._data.panel import Member, listed_ids, read_panel, with_gaps
from ..._data.steps.holiday_dates import Holidays, checked_holidays
from ..._data.steps.support import Bounds
from ..._estimation.multistep.choice import FEW
from ..._estimation.status import Status
from ..._model.aggregation import Aggregate
from ..alerts import warn_of
from ..fit import Fit
from ..fits import Fits
from ..one_by_one import Outcome, attempt, fit_one_by_one
from ..stepping import rows_of
from .auto import auto
from .checking import is_unchecked, marked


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
    bounds: Bounds = None,
    **choices: Any,
) -> Fits:
    """Give each of many series the model that `auto` would.

    Args:
        ys, id, time, exog: As in `fit_many`. Dates that a member lacks are gaps.
        executor: A `dask.distributed.Client` or a `concurrent.futures.Executor`. By default, a
            large panel goes to a worker process for each core.
        period, holidays, aggregate, progress, bounds, **choices: As in `auto`.

    A member that is too short or constant gets `Status.NOT_IDENTIFIED`, as from `auto`. One that
    `auto` refuses gets a forecast without the options, and `STALLED`. Only one that has no usable
    numbers, or leaves the `bounds`, gets `BAD_DATA` and NaN; with `aggregate`, so does any that
    `auto` refuses. One `FitWarning` sums these up.

    Returns:
        A `Fits`, with a member for each id.

    Example:
        `jv.auto_many(sales, id="store", time="day", holidays="US").forecast(28).table()`
    """
    panel, filled = with_gaps(read_panel(ys, exog, id, time))
    plain = partial(auto, progress=False, bounds=bounds)
    holidays = checked_holidays(holidays)
    call = partial(plain, period=period, holidays=holidays, aggregate=aggregate, **choices)
    longest = max(panel.members, key=lambda member: len(member.y))
    may_compile = len(panel.series) > 1 and rows_of(longest.labels, longest.exog).is_slow
    fitter = partial(attempt, call) if aggregate else partial(_fit, call, plain)
    found, notes = fit_one_by_one(panel, fitter, executor, progress, not may_compile)
    if filled:
        notes.append(f"Dates that are absent count as gaps, in the series {listed_ids(filled)}.")
    warn_of(notes)
    return Fits(found)


def _fit(call: Callable[..., Fit], plain: Callable[..., Fit], member: Member) -> Outcome:
    """Try the `call`; then without the regressors that it cannot use; then the `plain` one."""
    fewest = int((~np.isnan(member.y)).sum(axis=0).min())
    outcome = first = attempt(call, member)
    if fewest == 0 or np.isinf(member.y).any():
        return outcome._replace(is_trial=False)
    for used in _fewer_regressors(member):
        if outcome.error:
            names = tuple(compress(member.regressors, used))
            outcome = attempt(call, member._replace(exog=member.exog[:, used], regressors=names))
            left = ", ".join(repr(name) for name in member.regressors if name not in names)
            outcome.notes.append(f"Its model leaves out the regressors {left}: {first.error}.")
    record, notes, error, _ = outcome
    if error:
        bare = member._replace(exog=member.exog[:, :0], regressors=())
        record, _, error, _ = attempt(partial(plain, period=1, calendar=None), bare)
        notes = [f"The forecast is a simple one, as auto refused the data: {first.error}."]
        if not error:
            record = marked(
                record, Status.NOT_IDENTIFIED if fewest < FEW else Status.STALLED, notes[0]
            )
        return Outcome(record, notes * (not error), first.error, fewest >= FEW)
    message = record.estimates.message[0]
    text = " ".join([message, *(note.replace(message, "").strip() for note in notes)]).strip()
    # The tally of statuses already counts the short and the constant.
    is_counted = is_unchecked(record)
    return Outcome(
        marked(record, record.status, text), notes * (not is_counted), None, fewest >= FEW
    )


def _fewer_regressors(member: Member) -> list[np.ndarray]:
    """Return which regressors to try: those that are complete and vary, and then none."""
    x = member.exog[~np.isnan(member.y).all(axis=1)]
    usable = np.isfinite(x).all(axis=0) & (x != x[0]).any(axis=0)
    return [usable] * bool(usable.any() and not usable.all()) + [usable & False] * bool(x.size)
