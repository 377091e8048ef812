"""`auto_many`: `auto` for each member of a panel, with what the members can do for each other."""

from collections.abc import Hashable, Sequence
from typing import Any

from .._core.params import checked_flag
from .._data.labels import Labels
from .._data.panel import Id, Member, checked_absent, listed_ids, read_panel, with_gaps
from .._data.totals import checked_levels, strays
from .._families.catalogue import Catalogue
from .._model.aggregation import Aggregate
from .._prep.holiday_dates import Holidays, checked_holidays
from .._prep.support import Bounds
from .alerts import warn_of
from .catalogue import created
from .fits import Fits


def auto_many(
    ys: Any,
    *,
    id: Id = None,
    time: Hashable = None,
    exog: Any = None,
    executor: Any = None,
    period: int | Sequence[int] | None = None,
    holidays: Holidays | None = None,
    aggregate: Aggregate | None = None,
    progress: bool | None = None,
    bounds: Bounds = None,
    totals: Sequence[Sequence[Hashable]] | None = None,
    absent: str = "gap",
    pool: bool = True,
    **choices: Any,
) -> Fits:
    """Give each of many series the model that `auto` would.

    Args:
        ys, id, time, exog: As in `fit_many`.
        executor: A `dask.distributed.Client` or a `concurrent.futures.Executor`. By default, a
            large panel goes to a worker process for each core.
        period, holidays, aggregate, progress, bounds, **choices: As in `auto`.
        totals: For each level of totals, the keys that it keeps, so `[]` is the grand total. Totals
            are members too, with `"(all)"` for their other keys. Means and paths then add up.
        absent: What a date without a row means, after a member's first: a `"gap"`, or `"zero"`.
        pool: Whether a young member borrows its seasons, growth, spread and regressors' effects
            from the older ones. With `False`, each is forecast from its own rows alone.

    A member that is too short or constant gets `Status.NOT_IDENTIFIED`, as from `auto`. One that
    `auto` refuses gets a forecast without the options, and `STALLED`. Only one that has no usable
    numbers, or leaves the `bounds`, gets `BAD_DATA` and NaN; with `aggregate`, so does any that
    `auto` refuses. One `FitWarning` sums these up.

    Returns:
        A `Fits`, with a member for each id.

    Example:
        `jv.auto_many(sales, id="store", time="day", holidays="US").forecast(28).table()`
    """
    is_zero, panel = checked_absent(absent), read_panel(ys, exog, id, time)
    levels = checked_levels(totals, panel.keys, panel.ids)
    if aggregate and (levels or is_zero):
        raise ValueError(
            f"aggregate does not go with {'totals' if levels else 'absent=' + repr(absent)}: a "
            "column of sums is empty between its dates, which is neither a gap nor a zero"
        )
    if levels or is_zero:
        for i, reason in strays([member.labels.index for member in panel.members]).items():
            y, x, labels, names, _ = panel.members[i]
            panel.members[i] = Member(y[:0], x[:0], Labels(labels.names), names, reason)
    panel, filled = with_gaps(panel, is_zero, bool(levels))
    options: dict[str, Any] = {
        "period": period,
        "holidays": checked_holidays(holidays),
        "aggregate": aggregate,
    }
    options |= {"bounds": bounds, **choices}
    may_pool = checked_flag("pool", pool) and not aggregate
    catalogue = Catalogue(options, None, is_zero, levels, bool(may_pool))
    found, notes = created(panel, catalogue, executor, progress)
    if filled:
        notes.append(f"Dates that are absent count as gaps, in the series {listed_ids(filled)}.")
    warn_of(notes)
    return Fits(found)
