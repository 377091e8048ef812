"""pandas labels as JSON. Evenly spaced ones take a few numbers, however many there are."""

from __future__ import annotations

import contextlib
import datetime
import math
import re
import zoneinfo
from typing import TYPE_CHECKING, Any

import numpy as np

from .._data.dates import TimeIndex, standard
from .._data.frequency import freq_of, with_freq

if TYPE_CHECKING:
    import pandas as pd


def label_content(label: Any) -> Any:
    """Return one label. Numbers, text, tuples, times and periods keep their type."""
    if isinstance(label, np.generic) and label.dtype.kind != "M":
        label = label.item()
    if isinstance(label, tuple):
        return [label_content(part) for part in label]
    if isinstance(label, str | int | None) or (isinstance(label, float) and math.isfinite(label)):
        return label
    if isinstance(label, datetime.date):
        return {"time" if isinstance(label, datetime.datetime) else "date": label.isoformat()}
    if hasattr(label, "ordinal"):
        return {"period": label.ordinal, "freq": label.freqstr}
    return str(label)


def label_from(entry: Any) -> Any:
    """Invert `label_content`."""
    if not isinstance(entry, dict):
        return tuple(map(label_from, entry)) if isinstance(entry, list) else entry
    import pandas as pd

    if "period" in entry:
        return pd.Period(ordinal=entry["period"], freq=entry["freq"])
    if "date" in entry:
        return datetime.date.fromisoformat(entry["date"])
    return pd.Timestamp(entry["time"])


def index_content(index: pd.Index | None) -> dict[str, Any] | None:
    """Return an index, by its first label and step where that restores it exactly."""
    if index is None:
        return None
    import pandas as pd

    entry: dict[str, Any] = {"kind": "labels", "names": label_content(tuple(index.names))}
    if len(index) and type(index[0]) is not datetime.date:  # Plain dates are kept as labels.
        index = standard(index)
    step = freq_of(index) if isinstance(index, pd.DatetimeIndex) else TimeIndex(index).spacing
    if isinstance(index, pd.DatetimeIndex):
        index = _in_named_zone(index)
        zone = None if index.tz is None else str(index.tz)
        freq = None if step is None else _offset_content(step)
        entry |= {"kind": "times", "unit": index.unit, "zone": zone, "freq": freq}
        values = index.asi8.tolist()
    elif isinstance(index, pd.PeriodIndex):
        entry |= {"kind": "periods", "freq": index.freqstr}
        values = index.asi8.tolist()
    else:
        values = [label_content(label) for label in index]
    is_time = entry["kind"] == "times"
    if len(index) and step is not None and (is_time or isinstance(step, int | float)):
        short = entry | {"first": values[0], "step": None if is_time else step, "count": len(index)}
        with contextlib.suppress(ValueError, TypeError):
            if (restored := index_from(short)) is not None and restored.equals(index):
                return short
    return entry | {"values": values}


def _in_named_zone(index: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Return the same instants in a zone that pandas can find again by its name.

    dateutil names a zone by its file, whose path ends in the zone's name. A zone with no name at
    all becomes one whose clocks agree with it, to two years after the last row.
    """
    import pandas as pd

    if index.tz is None or index.isna().all():
        return index if index.tz is None else index.tz_convert("UTC")
    path = re.split(r"[/\\]+", str(index.tz).removeprefix("tzfile('").removesuffix("')"))
    for name in ("/".join(path[first:]) for first in range(len(path))):
        with contextlib.suppress(KeyError, ValueError, TypeError, OSError):
            if index.tz_convert(name).tz_localize(None).equals(index.tz_localize(None)):
                return index.tz_convert(name)
    first, last = index.min().tz_convert("UTC"), index.max().tz_convert("UTC")
    days = pd.date_range(first.floor("D"), last + pd.Timedelta(days=731)).to_pydatetime()
    shifts = [day.astimezone(index.tz).utcoffset() for day in days]
    if len(set(shifts)) == 1:
        return index.tz_convert(datetime.timezone(shifts[0]))
    for zone in map(zoneinfo.ZoneInfo, sorted(zoneinfo.available_timezones() - {"localtime"})):
        if all(d.astimezone(zone).utcoffset() == s for d, s in zip(days, shifts, strict=True)):
            return index.tz_convert(zone.key)
    return index.tz_convert("UTC")


def index_from(entry: dict[str, Any] | None) -> pd.Index | None:
    """Invert `index_content`."""
    if entry is None:
        return None
    import pandas as pd

    values = entry.get("values")
    if entry["kind"] == "times":
        ticks = np.array([entry["first"]] if values is None else values, f"M8[{entry['unit']}]")
        index = pd.DatetimeIndex(ticks)
        if entry["zone"]:
            index = index.tz_localize("UTC").tz_convert(entry["zone"])
        step = entry["freq"] and _offset_from(entry["freq"])
        if values is None:
            index = pd.date_range(index[0], periods=entry["count"], freq=step, unit=entry["unit"])
        else:
            index = with_freq(index, step)
    else:
        if values is None:
            values = (entry["first"] + entry["step"] * np.arange(entry["count"])).tolist()
        if entry["kind"] == "periods":
            index = pd.PeriodIndex.from_ordinals(values, freq=entry["freq"])
        else:
            index = pd.Index([label_from(value) for value in values])
    return index.set_names(list(label_from(entry["names"])))


def _offset_content(step: pd.offsets.BaseOffset) -> dict[str, Any]:
    """Return an offset by name where that says it all, and otherwise by its settings.

    One of the user's own class is saved as the pandas class that it extends.
    """
    import pandas as pd

    kind = next(k for k in type(step).__mro__ if getattr(pd.offsets, k.__name__, None) is k)
    settings = dict(step.kwds)
    if (calendar := settings.pop("calendar", None)) is not None:
        # The calendar is what counts: an offset that was given one reports the default week.
        settings["weekmask"] = "".join(str(int(works)) for works in calendar.weekmask)
        settings["holidays"] = list(map(str, calendar.holidays))
    elif _is_named_exactly(step):
        return {"name": step.freqstr}
    return {
        "type": kind.__name__,
        "n": int(step.n),
        "normalize": bool(step.normalize),
        "settings": {name: _setting_content(value) for name, value in settings.items()},
    }


def _is_named_exactly(step: pd.offsets.BaseOffset) -> bool:
    from pandas.tseries.frequencies import to_offset

    try:
        return bool(to_offset(step.freqstr) == step)
    except ValueError:
        return False


def _setting_content(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_setting_content(part) for part in value]
    if isinstance(value, datetime.time):
        return value.strftime("%H:%M")
    if isinstance(value, datetime.timedelta):
        return {"microseconds": value // datetime.timedelta(microseconds=1)}
    if hasattr(value, "weekday"):  # dateutil's, such as MO(1)
        return {"weekday": value.weekday, "n": value.n}
    return value.item() if isinstance(value, np.generic) else value


def _setting_from(entry: Any) -> Any:
    from dateutil.relativedelta import weekday

    if not isinstance(entry, dict):
        return entry
    return weekday(**entry) if "weekday" in entry else datetime.timedelta(**entry)


def _offset_from(entry: dict[str, Any]) -> pd.offsets.BaseOffset:
    """Invert `_offset_content`, or read one of the two further entries of format version 1."""
    import pandas as pd
    from pandas.tseries.frequencies import to_offset

    if "name" in entry:
        return to_offset(entry["name"])
    if "calendar" in entry:
        return pd.DateOffset(entry["n"], **entry["calendar"])
    if "weekmask" in entry:
        return pd.offsets.CustomBusinessDay(**entry)
    kind = getattr(pd.offsets, entry["type"], None)
    if not isinstance(kind, type) or not issubclass(kind, pd.offsets.BaseOffset):
        raise ValueError(f"pandas has no date offset {entry['type']!r}")
    settings = {name: _setting_from(value) for name, value in entry["settings"].items()}
    return kind(entry["n"], normalize=entry["normalize"], **settings)
