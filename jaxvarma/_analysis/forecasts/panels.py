"""`forecast` and `update` for every member of a panel."""

import contextlib
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._data.labels import Excerpt, Labels, read_rows
from ..._data.memo import remembering
from ..._data.panel import as_long, split_any, split_long
from ..._data.steps.calendar import Rows
from ..._estimation.assortment import PanelResults
from ..._estimation.record import Record, rows_in
from ..._estimation.status import Status
from ..._families.base import Future
from ..directions import lacking_errors
from .distributions import Distribution, Sampled, Stack
from .forecasting import Question, later_rows, predictive, with_scenario
from .result import Forecast, Origin, labelled
from .scenarios import as_given
from .updating import update

_USUAL = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])  # quantiles
_MOST_KEPT = 2**24  # numbers
_MEMBERS_AT_ONCE = 512


class _SampledStack(Stack):
    """Members known only by their paths, which are too many to keep.

    The usual quantiles are noted in the pass that finds the mean, so that each is drawn once.
    """

    def summary(self, q: np.ndarray) -> tuple[np.ndarray, ...]:
        mean, cov, found = super().summary(np.concatenate([q, _USUAL]))
        self._usual = found[len(q) :]
        vars(self)["moments"] = mean.copy(), cov.copy()
        return mean, cov, found[: len(q)].copy()

    def quantile(self, q: np.ndarray) -> np.ndarray:
        is_usual = np.abs(q[:, None] - _USUAL) < 1e-14
        if is_usual.any(axis=1).all():
            return self._usual[is_usual.argmax(axis=1)]
        return super().quantile(q)


@contextlib.contextmanager
def _naming(key: Hashable) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"series {key!r}: {error}") from None


def _by_member(
    panel: PanelResults, tables: Any, columns: Sequence[str], argument: str
) -> list[Any]:
    """Return each member's table, or `None` where it has none."""
    if tables is None:
        return [None] * len(panel.ids)
    if not columns:
        raise ValueError("exog was given, but the model was fitted without regressors")
    if long := as_long(tables, panel.keys, argument):
        return split_long(long, panel.ids, columns, argument, needs_all=argument != "given")
    return split_any(tables, panel.ids, argument)


def _own_exog(panel: PanelResults, record: Record, exog: Any) -> Any:
    """Return the regressors that a member uses, out of the panel's."""
    used = panel.positions(record.model)
    if exog is None or len(used) == len(panel.regressors):
        return exog
    values, index = read_rows(exog, Labels(panel.regressors), "exog")
    return Excerpt(values[:, used], index) if used else None


@remembering()
def forecast_panel(panel: PanelResults, question: Question) -> Forecast:
    """See `Fits.forecast`."""
    question = question.checked()
    exogs = _by_member(panel, question.exog, panel.regressors, "exog")
    givens = _by_member(panel, question.given, panel.series, "given")
    for i in (i for i, given in enumerate(givens) if given is not None):
        with _naming(panel.ids[i]):
            givens[i] = as_given(givens[i], panel.member(i))
    origins = [Origin(member.labels, 0) for member in panel.members]
    parts: list[tuple[int | np.ndarray, Distribution]] = []
    if panel.batch:
        parts += _in_batches(panel, question._replace(exog=exogs, given=givens), origins)
    for i in () if panel.batch else panel.fitted:
        record = panel.member(i)
        with _naming(panel.ids[i]):
            own = question._replace(exog=_own_exog(panel, record, exogs[i]), given=givens[i])
            distribution, origins[i] = predictive(record, own)
        parts.append((i, distribution))
    shape = (len(origins), question.steps, len(panel.series))
    is_sampled = all(isinstance(part, Sampled) for _, part in parts)
    kind = _SampledStack if is_sampled and np.prod(shape) * len(_USUAL) < _MOST_KEPT else Stack
    return labelled(kind(parts, shape), question.level, origins, panel.ids, panel.keys)


def _in_batches(panel: PanelResults, question: Question, origins: list[Origin]) -> Iterator[Any]:
    """Yield the distributions of members that share a model, and fill in their `origins`.

    The question's `exog` and `given` have an entry for each member.
    """
    (batch,), ahead = panel.parts, np.arange(question.steps)
    if question.estimation_error and batch.stderr_kind is None:
        raise lacking_errors(panel.member(0), "a forecast with estimation_error")

    def future_of(i: int) -> Future:
        own = question._replace(exog=question.exog[i], given=question.given[i])
        try:  # Not `_naming`, which costs more for each member.
            later, index = later_rows(batch.model, origins[i].labels, own)
        except ValueError as error:
            raise ValueError(f"series {panel.ids[i]!r}: {error}") from None
        first = rows_in(panel.states[i])
        origins[i] = Origin(origins[i].labels, first, index)
        rows = Rows(first + ahead, None, later.exog[0])
        future = Future(rows, later.y[0], own.aggregated, own.estimation_error)
        if not own.steering:
            return future
        return with_scenario(future, panel.member(i, with_state=True), own.steering, index)

    for first in range(0, len(panel.fitted), _MEMBERS_AT_ONCE):
        part = panel.fitted[first : first + _MEMBERS_AT_ONCE]
        yield from batch.family.forecast_batch(panel, part, [*map(future_of, part)])


@remembering()
def update_panel(
    panel: PanelResults, rows: Any, exog: Any, counts: Counter[str]
) -> tuple[PanelResults, list[tuple[Hashable, str]]]:
    """See `Fits.update`. Also returns what to warn of, by id.

    Adds to `counts` as `update` does, and the members whose rows are "refused".
    """
    series, regressors = panel.series, panel.regressors
    exogs, m = _by_member(panel, exog, regressors, "exog"), len(series)
    tables: list[Any]
    if long := as_long(rows, panel.keys, "rows"):
        columns = [*series, *(regressors if exog is None else ())]
        tables = split_long(long, panel.ids, columns, "rows", refuses_new=True)
        for i, both in enumerate(tables):
            if both and len(columns) > m:
                tables[i], exogs[i] = (Excerpt(a, both.index) for a in np.hsplit(both.values, [m]))
    else:
        tables = _short_tables(rows, panel.ids)
    records, notes, refusals, tried = panel.records(), [], [], 0
    for i, (key, table) in enumerate(zip(panel.ids, tables, strict=True)):
        if table is not None and records[i].status == Status.BAD_DATA:
            notes.append((key, "It has no model, so its rows are left out."))
        elif table is not None:
            own, tried = Counter[str](), tried + 1
            try:
                used = _own_exog(panel, records[i], exogs[i])
                records[i], found = update(records[i], table, used, own)
                counts.update(own)
            except ValueError as error:
                refusals.append(f"series {key!r}: {error}")
                found = [f"Its rows are left out: {error}."]
            notes += [(key, text) for text in found]
    if refusals and len(refusals) == tried:  # The fault is then likely to be in the whole table.
        raise ValueError(refusals[0])
    counts["refused"] += len(refusals)
    return replace(panel, members=records, batch=None), notes


def _short_tables(rows: Any, ids: list[Hashable]) -> list[Any]:
    """Return each member's rows from a dict, a list or an array. One table will not do for all."""
    if hasattr(rows, "columns") or hasattr(rows, "to_frame"):
        raise ValueError(
            "rows is one table with no column of ids: give a long table like the one that was "
            "fitted, a dict by id, or a list or an array with an entry for each series"
        )
    is_array = hasattr(rows, "ndim") and rows.ndim > 0
    if not (is_array or isinstance(rows, list | tuple) or hasattr(rows, "keys")):
        raise ValueError(f"rows must be a long table, a dict, a list or an array, not {rows!r}")
    return split_any(list(np.asanyarray(rows)) if is_array else rows, ids, "rows", refuses_new=True)
