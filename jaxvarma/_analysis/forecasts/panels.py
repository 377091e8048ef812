"""`forecast` and `update` for every member of a panel."""

import contextlib
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._data.labels import Excerpt, Labels, read_rows
from ..._data.later_tables import as_long, split_any, split_long
from ..._data.memo import remembering
from ..._estimation.assortment import Assortment, columns_of
from ..._estimation.record import Records
from ..._estimation.status import Status
from .distributions import Distribution, Sampled, Stack
from .forecasting import Question, forecast_many, predictive
from .result import Forecast, Origin, labelled
from .scenarios import as_given
from .updating import update

_USUAL = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])  # quantiles
_MOST_KEPT = 2**24  # numbers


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
    panel: Records | Assortment, tables: Any, columns: Sequence[str], argument: str
) -> list[Any]:
    """Return each member's table, or `None` where it has none."""
    if tables is None:
        return [None] * len(panel.ids)
    if not columns:
        raise ValueError("exog was given, but the model was fitted without regressors")
    if long := as_long(tables, panel.keys, argument):
        return split_long(long, panel.ids, columns, argument, needs_all=argument != "given")
    return split_any(tables, panel.ids, argument)


def _own_exog(panel: Assortment, i: int, exog: Any) -> Any:
    """Return the regressors that member `i` uses, out of the panel's."""
    used = panel.regressors_of(i)
    if exog is None or len(used) == len(panel.regressors):
        return exog
    values, index = read_rows(exog, Labels(panel.regressors), "exog")
    return Excerpt(values[:, used], index) if used else None


@remembering()
def forecast_panel(panel: Records | Assortment, question: Question) -> Forecast:
    """See `Fits.forecast`."""
    question, (series, regressors) = question.checked(), columns_of(panel)
    exogs = _by_member(panel, question.exog, regressors, "exog")
    givens = _by_member(panel, question.given, series, "given")
    for i in (i for i, given in enumerate(givens) if given is not None):
        with _naming(panel.ids[i]):
            givens[i] = as_given(givens[i], panel.member(i))
    if isinstance(panel, Records):
        return forecast_many(panel, question._replace(exog=exogs, given=givens))
    parts: list[tuple[int | np.ndarray, Distribution]] = []
    origins = [Origin(record.labels, 0) for record in panel.records]
    for i, record in enumerate(panel.records):
        if record.status != Status.BAD_DATA:
            with _naming(panel.ids[i]):
                own = question._replace(exog=_own_exog(panel, i, exogs[i]), given=givens[i])
                distribution, origins[i] = predictive(record, own)
            parts.append((i, distribution))
    shape = (len(origins), question.steps, len(series))
    is_sampled = all(isinstance(part, Sampled) for _, part in parts)
    kind = _SampledStack if is_sampled and np.prod(shape) * len(_USUAL) < _MOST_KEPT else Stack
    return labelled(kind(parts, shape), question.level, origins, panel.ids, panel.keys)


@remembering()
def update_panel(
    panel: Records | Assortment, rows: Any, exog: Any, counts: Counter[str]
) -> tuple[Assortment, list[tuple[Hashable, str]]]:
    """See `Fits.update`. Also returns what to warn of, by id.

    Adds to `counts` as `update` does, and the members whose rows are "refused".
    """
    series, regressors = columns_of(panel)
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
    panel, notes = Assortment.of(panel), []
    records, refusals, tried = list(panel.records), [], 0
    for i, (key, table) in enumerate(zip(panel.ids, tables, strict=True)):
        if table is not None and records[i].status == Status.BAD_DATA:
            notes.append((key, "It has no model, so its rows are left out."))
        elif table is not None:
            own, tried = Counter[str](), tried + 1
            try:
                records[i], found = update(records[i], table, _own_exog(panel, i, exogs[i]), own)
                counts.update(own)
            except ValueError as error:
                refusals.append(f"series {key!r}: {error}")
                found = [f"Its rows are left out: {error}."]
            notes += [(key, text) for text in found]
    if refusals and len(refusals) == tried:  # The fault is then likely to be in the whole table.
        raise ValueError(refusals[0])
    counts["refused"] += len(refusals)
    return replace(panel, records=records), notes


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
