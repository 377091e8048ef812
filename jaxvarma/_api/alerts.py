"""The one warning of a call. A caller of many fits gathers theirs, and sums them up."""

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from contextvars import ContextVar

from .._data.dates import local_clock
from .._data.labels import Labels
from .._data.tables import misdated
from .._families.results import PanelResults, Results
from .._optimize.status import FitWarning, Status, degenerate_message

# `warnings.catch_warnings` would not do: it acts on every thread at once.
_gathered: ContextVar[list[str] | None] = ContextVar("gathered", default=None)


@contextlib.contextmanager
def gathering() -> Iterator[list[str]]:
    """Put this thread's warnings in a list, in place of issuing them."""
    notes: list[str] = []
    token = _gathered.set(notes)
    try:
        yield notes
    finally:
        _gathered.reset(token)


def warn(notes: Sequence[str]) -> None:
    """Issue the notes, if any, as one `FitWarning` that points at the user's call.

    Call this from a helper of the function that the user called.
    """
    if not notes:
        return
    if (gathered := _gathered.get()) is None:
        warnings.warn(" ".join(notes), FitWarning, stacklevel=4)
    else:
        gathered.append(" ".join(notes))


def warn_about(
    results: Results, tolerated: Status = Status.CONVERGED, notes: Sequence[str] = ()
) -> None:
    """Warn of a status past the `tolerated` one, a degenerate maximum, and dates or holidays."""
    e, notes = results.estimates, list(notes)
    if results.status > tolerated:
        notes.append(f"{results.status}: {e.message[0]}")
    if e.degenerate[0]:
        notes.append(degenerate_message(results.model))
    if irregularity := results.labels.times.irregularity():
        notes.append(irregularity)
    if sums := results.structure.aggregation.columns:
        notes += misdated(results.table.y[0], results.labels.index, results.labels.names, sums)
    if results.prep and (schedule := results.prep.design.schedule) and schedule.holidays:
        notes += schedule.omissions(local_clock(results.labels.index))
    warn(notes)


def warn_about_saved(saved: Results | PanelResults) -> None:
    """Warn of holidays that the fits have effects for, and the installed package has not."""
    samples = {
        one.prep.design.schedule: one.labels.index
        for one in (saved.members if isinstance(saved, PanelResults) else [saved])
        if isinstance(one, Results) and one.prep
    }
    lost = dict.fromkeys(
        name
        for schedule, index in samples.items()
        if schedule and schedule.names
        for name in schedule.lost_names(local_clock(index))
    )
    text = (
        f"The installed holidays package no longer has {', '.join(map(repr, lost))}, so forecasts "
        "lack the effects and closures that were fitted under those names. Fit again, or install "
        "the release of holidays that the fit was made with."
    )
    warn([text] if lost else [])


def warn_about_table(labels: Labels, notes: Sequence[str] = ()) -> None:
    """Warn of the `notes`, and of irregular dates, for a call that fits no model."""
    irregularity = labels.times.irregularity(will_forecast=False)
    warn([*notes, irregularity] if irregularity else notes)


def warn_of(notes: Sequence[str]) -> None:
    """`warn`, from the function that the user called."""
    warn(notes)
