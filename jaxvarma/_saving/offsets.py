"""pandas's date offsets as JSON: by name where that says it all, and otherwise by settings."""

from __future__ import annotations

import datetime
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd


def to_record(step: pd.offsets.BaseOffset) -> dict[str, Any]:
    """Return an offset. One of the user's own class is saved as the pandas class it extends."""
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
        "settings": {name: _setting_record(value) for name, value in settings.items()},
    }


def _is_named_exactly(step: pd.offsets.BaseOffset) -> bool:
    from pandas.tseries.frequencies import to_offset

    try:
        return bool(to_offset(step.freqstr) == step)
    except ValueError:
        return False


def _setting_record(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_setting_record(part) for part in value]
    if isinstance(value, datetime.time):
        return value.strftime("%H:%M")
    if isinstance(value, datetime.timedelta):
        return {"microseconds": value // datetime.timedelta(microseconds=1)}
    if hasattr(value, "weekday"):  # dateutil's, such as MO(1)
        return {"weekday": value.weekday, "n": value.n}
    return value.item() if isinstance(value, np.generic) else value


def _setting_from(record: Any) -> Any:
    from dateutil.relativedelta import weekday

    if not isinstance(record, dict):
        return record
    return weekday(**record) if "weekday" in record else datetime.timedelta(**record)


def from_record(record: dict[str, Any]) -> pd.offsets.BaseOffset:
    """Invert `to_record`, or read one of the two further records of format version 1."""
    import pandas as pd
    from pandas.tseries.frequencies import to_offset

    if "name" in record:
        return to_offset(record["name"])
    if "calendar" in record:
        return pd.DateOffset(record["n"], **record["calendar"])
    if "weekmask" in record:
        return pd.offsets.CustomBusinessDay(**record)
    kind = getattr(pd.offsets, record["type"], None)
    if not isinstance(kind, type) or not issubclass(kind, pd.offsets.BaseOffset):
        raise ValueError(f"pandas has no date offset {record['type']!r}")
    settings = {name: _setting_from(value) for name, value in record["settings"].items()}
    return kind(record["n"], normalize=record["normalize"], **settings)
