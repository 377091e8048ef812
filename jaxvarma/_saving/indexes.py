"""pandas labels as JSON. Evenly spaced ones take a few numbers, however many there are."""

import contextlib
import datetime
import math
from typing import Any

import numpy as np

from .._data.dates import spacing


def label_record(label: Any) -> Any:
    """Return one label. Numbers, text, tuples, times and periods keep their type."""
    if isinstance(label, np.generic) and label.dtype.kind != "M":
        label = label.item()
    if isinstance(label, tuple):
        return [label_record(part) for part in label]
    if isinstance(label, str | int | None) or (isinstance(label, float) and math.isfinite(label)):
        return label
    if isinstance(label, datetime.date):
        return {"time" if isinstance(label, datetime.datetime) else "date": label.isoformat()}
    if hasattr(label, "ordinal"):
        return {"period": label.ordinal, "freq": label.freqstr}
    return str(label)


def label_from(record: Any) -> Any:
    """Invert `label_record`."""
    if not isinstance(record, dict):
        return tuple(map(label_from, record)) if isinstance(record, list) else record
    import pandas as pd

    if "period" in record:
        return pd.Period(ordinal=record["period"], freq=record["freq"])
    if "date" in record:
        return datetime.date.fromisoformat(record["date"])
    return pd.Timestamp(record["time"])


def to_record(index: Any) -> dict[str, Any] | None:
    """Return an index, by its first label and step where that restores it exactly."""
    if index is None:
        return None
    import pandas as pd

    record: dict[str, Any] = {"kind": "labels", "names": label_record(tuple(index.names))}
    if isinstance(index, pd.DatetimeIndex):
        index = _in_named_zone(index)
        zone = None if index.tz is None else str(index.tz)
        record |= {"kind": "times", "unit": index.unit, "zone": zone, "freq": _offset(index)}
        values = index.asi8.tolist()
    elif isinstance(index, pd.PeriodIndex):
        record |= {"kind": "periods", "freq": index.freqstr}
        values = index.asi8.tolist()
    else:
        values = [label_record(label) for label in index]
    if spacing(index) is not None and len(index):
        step = None if record["kind"] == "times" else spacing(index)
        short = record | {"first": values[0], "step": step, "count": len(index)}
        with contextlib.suppress(ValueError, TypeError):
            if from_record(short).equals(index):
                return short
    return record | {"values": values}


def _in_named_zone(index: Any) -> Any:
    """Return the same instants in a zone that pandas can find again by its name.

    A zone without such a name, as dateutil's are, becomes its offset, or UTC if that varies.
    """
    if index.tz is None:
        return index
    with contextlib.suppress(KeyError, ValueError, TypeError):
        if index.tz_convert(str(index.tz)).tz_localize(None).equals(index.tz_localize(None)):
            return index
    offsets = (index.tz_localize(None) - index.tz_convert(None)).dropna().unique()
    return index.tz_convert(datetime.timezone(offsets[0]) if len(offsets) == 1 else "UTC")


def _offset(index: Any) -> dict[str, Any] | None:
    import pandas as pd

    step = spacing(index)
    if step is None:
        return None
    if type(step) is pd.DateOffset:
        return {"n": step.n, "calendar": {key: int(value) for key, value in step.kwds.items()}}
    if type(step) is pd.offsets.CustomBusinessDay:
        return {"n": step.n, "weekmask": step.weekmask, "holidays": list(map(str, step.holidays))}
    return {"name": step.freqstr}


def _offset_from(record: dict[str, Any] | None) -> Any:
    import pandas as pd

    if record is None or "name" in record:
        return record and record["name"]
    if "calendar" in record:
        return pd.DateOffset(record["n"], **record["calendar"])
    return pd.offsets.CustomBusinessDay(**record)


def from_record(record: dict[str, Any] | None) -> Any:
    """Invert `to_record`."""
    if record is None:
        return None
    import pandas as pd

    values = record.get("values")
    if record["kind"] == "times":
        ticks = np.array([record["first"]] if values is None else values, f"M8[{record['unit']}]")
        index = pd.DatetimeIndex(ticks)
        if record["zone"]:
            index = index.tz_localize("UTC").tz_convert(record["zone"])
        if values is None:
            step, count = _offset_from(record["freq"]), record["count"]
            index = pd.date_range(index[0], periods=count, freq=step, unit=record["unit"])
    else:
        if values is None:
            values = (record["first"] + record["step"] * np.arange(record["count"])).tolist()
        if record["kind"] == "periods":
            index = pd.PeriodIndex.from_ordinals(values, freq=record["freq"])
        else:
            index = pd.Index([label_from(value) for value in values])
    return index.set_names(list(label_from(record["names"])))
