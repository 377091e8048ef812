"""Fitting a panel's members one by one, so that none stops the others."""

import re
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from .._analysis.diagnostics import headline
from .._auto.checking import is_unchecked, marked
from .._auto.preprocessing import Asked, fitted, rows_of
from .._data.labels import read_exog, read_table
from .._data.panel import Member, Panel, listed_ids
from .._data.series import Series
from .._families.catalogue import Catalogue
from .._families.regarima.single import FEW
from .._families.results import PanelResults, Results, compact, refused
from .._model.model import Model
from .._optimize.status import Options, Status, tally
from .._runtime.compiler import cores
from .._runtime.executors import completed, forget_pool, process_pool
from .._runtime.programs import in_bulk
from .._runtime.progress import progress_bar, without_bars
from .alerts import gathering, warn_about
from .auto import auto, is_nearly_whole
from .fit import Fit

PREPROCESSING = ("transform", "calendar", "outliers", "bounds")
_LEAST_FOR_PROCESSES = 300  # members; fewer do not repay the few seconds that workers take to start
_CHUNKS, _MOST_IN_A_CHUNK = 64, 16
_KIND_WORDS = 4  # that two notes must share at their start to be of one kind


class Outcome(NamedTuple):
    """What came of one member."""

    results: Results
    notes: list[str]
    error: Exception | None = None  # why the call itself gave no fit
    is_trial: bool = True  # whether its data are enough to show a fault in the call's arguments


Fitter = Callable[[Member], Outcome]


def attempt(call: Callable[..., Fit], member: Member) -> Outcome:
    """Return the outcome of `call(y, exog=...)`. Any error makes the member `BAD_DATA`."""
    import pandas as pd

    labels, exog = member.labels, None
    if member.regressors:
        exog = pd.DataFrame(member.exog, labels.index, member.regressors)
    try:
        with gathering() as notes:
            results = call(labels.frame(member.y), exog=exog)._results
        # The residual tests are cheap now, and would hold up `save`.
        return Outcome(replace(compact(results), known_checks=headline(results)), notes)
    except (ValueError, TypeError, ArithmeticError, LookupError) as error:
        return Outcome(refused(member, str(error)), [], error)


def _run(fitter: Fitter, members: list[Member]) -> list[Outcome]:
    with without_bars(), in_bulk():
        return [fitter(member) for member in members]


def fit_one_by_one(
    panel: Panel,
    fitter: Fitter,
    executor: Any,
    progress: bool | None,
    in_python: bool,
    is_first: bool = True,
) -> tuple[PanelResults, list[str]]:
    """Return every member's fit, and what to warn of.

    Work that is `in_python` gains nothing from threads, so a large panel of it goes to processes.
    If the call fails wherever it is tried, the fault is in its arguments, and that is an error
    if this `is_first` time that they are tried.
    """
    members = [member._replace(regressors=panel.regressors) for member in panel.members]
    outcomes = {
        i: Outcome(refused(m, m.refusal), [], None, False)
        for i, m in enumerate(members)
        if m.refusal
    }
    todo = [i for i in range(len(members)) if i not in outcomes]
    size = min(len(todo) // _CHUNKS + 1, _MOST_IN_A_CHUNK)
    parts = [todo[first : first + size] for first in range(0, len(todo), size)]
    tasks = ((part, [members[i] for i in part]) for part in parts)
    wants_pool = executor is None and in_python and len(todo) >= _LEAST_FOR_PROCESSES
    pool, redone = process_pool() if wants_pool else executor, list[BaseException]()
    with progress_bar(len(todo), "series", progress) as bar:
        work = partial(_run, fitter)
        for part, found in completed(work, tasks, pool, 1 if in_python else cores(), redone):
            for i, outcome in zip(part, found, strict=True):
                own = outcome.results
                if own.status != Status.BAD_DATA:  # A worker returns copies of the shared dates.
                    own = replace(own, labels=members[i].labels)
                outcomes[i] = outcome._replace(results=own)
            bar.update(len(part))
    if wants_pool and redone:
        forget_pool()
    ordered = [outcomes[i] for i in range(len(members))]
    errors = [outcome.error for outcome in ordered if outcome.is_trial]
    if is_first and errors and errors[0] and all(errors):
        raise errors[0]
    each = [outcome.results for outcome in ordered]
    notes = []
    if any(codes := [results.status for results in each]):
        notes.append(f"Of {len(each)} series: {tally(codes)}. See .status and .message.")
    if Status.BAD_DATA in codes:
        i = codes.index(Status.BAD_DATA)
        reason = each[i].estimates.message[0].rstrip(".")
        notes.append(f"Series {panel.ids[i]!r} has no model: {reason}.")
    notes += summed_up((key, text) for i, key in enumerate(panel.ids) for text in ordered[i].notes)
    if redone:
        notes.append(f"The executor failed on {len(redone)} chunks ({redone[0]!r}); they ran here.")
    return PanelResults(panel.ids, each, panel.series, panel.regressors, panel.keys), notes


def summed_up(notes: Iterable[tuple[Hashable, str]]) -> list[str]:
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


def fitter_of(catalogue: Catalogue, panel: Panel) -> tuple[Fitter, bool]:
    """Return what fits a member as the catalogue says, and whether its work is all in Python."""
    model, options = catalogue.model, catalogue.options
    if model:
        return partial(attempt, partial(_of_model, model, options)), model.method == "multistep"
    plain = partial(auto, progress=False, bounds=options.get("bounds"))
    call, longest = partial(plain, **options), max(panel.members, key=lambda member: len(member.y))
    may_compile = len(panel.series) > 1 and rows_of(longest.labels, longest.exog).is_slow
    fitter = partial(attempt, call) if options.get("aggregate") else partial(_fit, call, plain)
    return fitter, not may_compile


def _of_model(model: Model, options: dict[str, Any], y: Any, exog: Any) -> Fit:
    """`fit`, for a model that has been specified, and its other `options`."""
    values, labels = read_table(y)
    series = Series.of([values], [read_exog(exog, len(values), labels.index)[0]])
    asked = Asked.checked(model.series, **{k: v for k, v in options.items() if k in PREPROCESSING})
    search = Options.checked(**{k: v for k, v in options.items() if k not in PREPROCESSING})
    results = fitted(model, replace(labels, names=model.series), series, asked, search, None)
    warn_about(results)
    return Fit(results)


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
    results, notes, error, _ = outcome
    if error:
        bare = member._replace(exog=member.exog[:, :0], regressors=())
        results, _, error, _ = attempt(partial(plain, period=1, calendar=None), bare)
        notes = [f"The forecast is a simple one, as auto refused the data: {first.error}."]
        if len(member.y) == 1:  # It has no frequency, so a calendar was bound to be refused.
            notes = ["Too short to be checked, with 1 row."]
        if not error:
            results = marked(
                results, Status.NOT_IDENTIFIED if fewest < FEW else Status.STALLED, notes[0]
            )
        return Outcome(
            results, notes * (not error and len(member.y) > 1), first.error, fewest >= FEW
        )
    message = results.estimates.message[0]
    text = " ".join([message, *(note.replace(message, "").strip() for note in notes)]).strip()
    # The tally of statuses already counts the short and the constant.
    is_counted = is_unchecked(results)
    return Outcome(
        marked(results, results.status, text), notes * (not is_counted), None, fewest >= FEW
    )


def _fewer_regressors(member: Member) -> list[np.ndarray]:
    """Return which regressors to try: those that are nearly whole and vary, and then none."""
    x = member.exog[~np.isnan(member.y).all(axis=1)]
    usable = is_nearly_whole(member.y, member.exog) & ~np.isinf(x).any(axis=0)
    usable &= np.fmax.reduce(x) > np.fmin.reduce(x)
    return [usable] * bool(usable.any() and not usable.all()) + [usable & False] * bool(x.size)
