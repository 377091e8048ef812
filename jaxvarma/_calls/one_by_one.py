"""Fit a panel's members separately, each to a model of its own."""

import re
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from .._analysis.diagnostics.checks import headline
from .._data.panel import Member, Panel, listed_ids
from .._estimation.assortment import PanelResults, compact, refused
from .._estimation.record import Record
from .._estimation.status import Status, tally
from .._runtime.executors import completed
from .._runtime.hardware import cores
from .._runtime.processes import forget_pool, process_pool
from .._runtime.progress import progress_bar, without_bars
from .._runtime.repetition import in_bulk
from .alerts import gathering
from .fit import Fit

_LEAST_FOR_PROCESSES = 300  # members; fewer do not repay the few seconds that workers take to start
_CHUNKS, _MOST_IN_A_CHUNK = 64, 16
_KIND_WORDS = 4  # that two notes must share at their start to be of one kind


class Outcome(NamedTuple):
    """What came of one member."""

    record: Record
    notes: list[str]
    error: Exception | None = None  # why the call itself gave no fit
    is_trial: bool = True  # whether its data are enough to show a fault in the call's arguments


Fitter = Callable[[Member], Outcome]
Notes = Iterable[tuple[Hashable, str]]


def attempt(call: Callable[..., Fit], member: Member) -> Outcome:
    """Return the outcome of `call(y, exog=...)`. Any error makes the member `BAD_DATA`."""
    import pandas as pd

    labels, exog = member.labels, None
    if member.regressors:
        exog = pd.DataFrame(member.exog, labels.index, member.regressors)
    try:
        with gathering() as notes:
            record = call(labels.frame(member.y), exog=exog)._record
        # The residual tests are cheap now, and would hold up `save`.
        return Outcome(replace(compact(record), known_checks=headline(record)), notes)
    except (ValueError, TypeError, ArithmeticError, LookupError) as error:
        return Outcome(refused(member, str(error)), [], error)


def _run(fitter: Fitter, members: list[Member]) -> list[Outcome]:
    with without_bars(), in_bulk():
        return [fitter(member) for member in members]


def fit_one_by_one(
    panel: Panel, fitter: Fitter, executor: Any, progress: bool | None, in_python: bool
) -> tuple[PanelResults, list[str]]:
    """Return every member's fit, and what to warn of.

    Work that is `in_python` gains nothing from threads, so a large panel of it goes to processes.
    If the call fails wherever it is tried, the fault is in its arguments, and that is an error.
    """
    members = [member._replace(regressors=panel.regressors) for member in panel.members]
    outcomes = {
        i: Outcome(refused(m, m.refusal), [], None, False)
        for i, m in enumerate(members)
        if m.refusal
    }
    todo = [i for i in range(len(members)) if i not in outcomes]
    size = min(-(-len(todo) // _CHUNKS), _MOST_IN_A_CHUNK)
    parts = [todo[first : first + size] for first in range(0, len(todo), size)]
    tasks = ((part, [members[i] for i in part]) for part in parts)
    wants_pool = executor is None and in_python and len(todo) >= _LEAST_FOR_PROCESSES
    pool, redone = process_pool() if wants_pool else executor, list[BaseException]()
    with progress_bar(len(todo), "series", progress) as bar:
        work = partial(_run, fitter)
        for part, found in completed(work, tasks, pool, 1 if in_python else cores(), redone):
            for i, outcome in zip(part, found, strict=True):
                outcomes[i] = outcome._replace(record=_on_shared_labels(outcome.record, members[i]))
            bar.update(len(part))
    if wants_pool and redone:
        forget_pool()
    ordered = [outcomes[i] for i in range(len(members))]
    errors = [outcome.error for outcome in ordered if outcome.is_trial]
    if errors and errors[0] and all(errors):
        raise errors[0]
    records = [outcome.record for outcome in ordered]
    notes = []
    if any(codes := [record.status for record in records]):
        notes.append(f"Of {len(records)} series: {tally(codes)}. See .status and .message.")
    if Status.BAD_DATA in codes:
        i = codes.index(Status.BAD_DATA)
        reason = records[i].estimates.message[0].rstrip(".")
        notes.append(f"Series {panel.ids[i]!r} has no model: {reason}.")
    notes += summed_up(
        (key, text)
        for key, outcome in zip(panel.ids, ordered, strict=True)
        for text in outcome.notes
    )
    if redone:
        notes.append(f"The executor failed on {len(redone)} chunks ({redone[0]!r}); they ran here.")
    return PanelResults(panel.ids, records, panel.series, panel.regressors, panel.keys), notes


def _on_shared_labels(record: Record, member: Member) -> Record:
    """A worker returns copies of the dates, which the members should share."""
    return record if record.status == Status.BAD_DATA else replace(record, labels=member.labels)


def summed_up(notes: Notes) -> list[str]:
    """Return one note of each kind, with the ids that it applies to and the first one's text."""
    kinds: dict[tuple[str, ...], tuple[str, dict[Hashable, None]]] = {}
    for key, text in notes:
        words = re.findall(r"[A-Za-z_]+", re.sub(r"'[^']*'|\S*\d.*", "", text))
        kinds.setdefault(tuple(words[:_KIND_WORDS]), (text, {}))[1][key] = None
    return [
        f"Series {listed_ids([*ids])}: {text}"
        if len(ids) == 1
        else f"{len(ids)} series ({listed_ids([*ids])}) are like the first: {text}"
        for text, ids in kinds.values()
    ]
