"""The state in a pickle of a `Fit` or `Fits`: the saved format, so that no private name is in it.

Labels and ids also travel as themselves, since JSON cannot hold every kind of them.
"""

from dataclasses import replace
from typing import Any

from .._data.labels import Labels
from .._estimation.record import Record
from .contents import Saved
from .file import opened, sealed
from .numbers import Content


def pickled(record: Saved) -> Content:
    """Return all of `record`, with the data if it has them."""
    if isinstance(record, Record):
        first, ids, labels = record, [], [record.labels]
    else:
        first, ids, labels = record.member(0), record.ids, [one.labels for one in record.members]
    natives = [(one.names, one.columns, one.index) for one in labels]
    return {"content": sealed(record, first.series is not None), "ids": ids, "labels": natives}


def unpickled(state: Content) -> Saved:
    """Invert `pickled`."""
    record, labels = opened(state["content"], "the pickle"), [Labels(*x) for x in state["labels"]]
    if isinstance(record, Record):
        return replace(record, labels=labels[0])
    old: list[Any] = record.members
    members = [
        replace(one, labels=own) if isinstance(one, Record) else one._replace(labels=own)
        for one, own in zip(old, labels, strict=True)
    ]
    return replace(record, ids=state["ids"], members=members)
