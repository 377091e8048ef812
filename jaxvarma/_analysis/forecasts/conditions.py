"""Read the arguments `averages`, `driven_by` and `identify` of a forecast."""

from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ..._data.dates import standard
from ..._data.labels import Index
from ..._estimation.record import Record
from ..._model.names import series_position
from ..responses.structural import Identify, is_ordered, read_scheme
from .steering import Scenario

Averages = Sequence[tuple[Any, Any, Any, float]]
Drivers = int | str | Sequence[int | str]
_MOST_CELLS = 4000


class Steering(NamedTuple):
    """The arguments, as the user gave them."""

    averages: Averages | None = None
    driven_by: Drivers | None = None
    identify: Identify | None = None

    def __bool__(self) -> bool:
        return any(argument is not None for argument in self)


def read_scenario(
    record: Record, asked: Steering, cells: np.ndarray, exog: np.ndarray, index: "Index | None"
) -> Scenario:
    """Return the conditions that the given `cells`, in the model's units, and the averages make."""
    names, (steps, m) = record.labels.names, cells.shape
    if record.structure.aggregation:
        raise ValueError("averages and driven_by do not go with aggregate: set the sums with given")
    if asked.identify is not None and asked.driven_by is None:
        raise ValueError("identify needs driven_by, the shocks that move to meet the scenario")
    if cells.size > _MOST_CELLS:
        raise ValueError(f"with averages or driven_by, steps must be at most {_MOST_CELLS // m}")
    conditions = [
        (f"{names[j]!r} at step {t + 1}", j, slice(t, t + 1), cells[t, j])
        for t, j in np.argwhere(~np.isnan(cells)).tolist()
    ]
    for j, span, value in _averages(
        asked.averages, names, record.labels.future(steps, index), steps
    ):
        name = f"the average of {names[j]!r} over steps {span.start + 1} to {span.stop}"
        conditions.append((name, j, span, value - _taken_out(record, j, span, exog, index)))
    if not conditions:
        raise ValueError("there is no scenario to meet: set cells with given, or pass averages")
    weights = np.zeros((len(conditions), steps, m))
    for own, (_, j, span, _) in zip(weights, conditions, strict=True):
        own[span, j] = 1 / (span.stop - span.start)
    labels, _, _, targets = zip(*conditions, strict=True)
    shocks = read_scheme(record, asked.identify), _drivers(asked, names)
    return Scenario(weights.reshape(len(labels), -1), np.array(targets), [*labels], cells, *shocks)


def _drivers(asked: Steering, names: tuple[str, ...]) -> list[int] | None:
    if asked.driven_by is None:
        return None
    keys = np.array(asked.driven_by, object).ravel().tolist()
    if not keys:
        raise ValueError("driven_by names no shock")
    if is_ordered(asked.identify):
        return sorted({series_position(key, names, "driven_by") for key in keys})
    if not all(
        isinstance(k, int | np.integer) and not isinstance(k, bool) and k >= 0 for k in keys
    ):
        raise ValueError(f"driven_by must number the shocks of identify from 0, not {keys!r}")
    return sorted(set(keys))


def _averages(
    averages: Averages | None, names: tuple[str, ...], future: "Index | None", steps: int
) -> list[tuple[int, slice, float]]:
    entries: Any = () if averages is None else averages
    if not isinstance(entries, list | tuple) or not all(
        isinstance(entry, list | tuple) and len(entry) == 4 for entry in entries
    ):
        raise ValueError(
            f"averages must be a list of (series, first, last, value), not {entries!r}"
        )
    found = []
    for series, first, last, value in entries:
        if not isinstance(value, Real) or not np.isfinite(float(value)):
            raise ValueError(f"averages has the value {value!r}, which is not a finite number")
        span = slice(_rows(first, future, steps).start, _rows(last, future, steps).stop)
        if span.start >= span.stop:
            raise ValueError(f"averages runs backwards, from {first!r} to {last!r}")
        found.append((series_position(series, names, "averages"), span, float(value)))
    return found


def _rows(when: Any, future: "Index | None", steps: int) -> slice:
    """Return the later rows that a step, a date or a longer period such as a year covers."""
    if isinstance(when, int | np.integer) and not isinstance(when, bool):
        if not 1 <= when <= steps:
            raise ValueError(f"averages has step {when}, but the steps run from 1 to {steps}")
        return slice(int(when) - 1, int(when))
    import pandas as pd

    index = None if future is None else standard(future)
    if not isinstance(index, pd.PeriodIndex | pd.DatetimeIndex):
        raise ValueError(f"averages has {when!r}, but y has no regular dates: give steps, from 1")
    try:
        key = str(when) if isinstance(when, pd.Period) else when
        found, wider = (labels.slice_indexer(key, key) for labels in (index, _widened(index)))
    except (KeyError, TypeError, ValueError):
        raise ValueError(f"averages has {when!r}, which is neither a step nor a date") from None
    if not 0 < found.stop - found.start == wider.stop - wider.start:
        raise ValueError(
            f"averages has {when!r}, which does not lie within the rows from {index[0]} to "
            f"{index[-1]}"
        )
    return slice(int(found.start), int(found.stop))


def _widened(index: Index) -> Index:
    """Add a row at each end, to show whether a period reaches beyond the forecast."""
    if index.freq is None:
        return index
    return index.union(index.shift(-1)).union(index.shift(1))


def _taken_out(
    record: Record, series: int, span: slice, exog: np.ndarray, index: "Index | None"
) -> float:
    """Return the average of what the calendar and outliers add to the model's series."""
    if not (steps := record.steps):
        return 0.0
    rows, name = record.later_rows(exog, index), record.labels.names[series]
    if steps.transforms[series].power != 1:
        raise ValueError(
            f"averages does not go with a transform of {name!r}, whose average is not linear in "
            "the shocks: set its cells with given, or fit with transform=None"
        )
    if series in steps.aside or steps.closed(rows)[span, series].any():
        raise ValueError(f"averages sets {name!r} in rows that a relation or the calendar settles")
    if (life := steps.lives[series]) and life.is_uncertain:
        raise ValueError(f"averages sets {name!r}, which may be in a spell of zeros: use given")
    if steps.supports[series][:2] != (None, None):
        raise ValueError(f"averages does not go with bounds on {name!r}: set its cells with given")
    offset = steps.transforms[series].forward(np.zeros(1))[0]
    return float(steps.effects(rows)[span, series].mean() - offset)
