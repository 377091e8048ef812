"""The state in a pickle of a `Fit` or `Fits`: the saved format, so that no private name is in it.

Labels and ids also travel as themselves, since JSON cannot hold every kind of them.
"""

from dataclasses import replace

from .._data.labels import Labels
from .._estimation.record import Record, Records
from .file import opened, sealed
from .numbers import Content


def pickled(record: Record | Records) -> Content:
    """Return all of `record`, with the data if it has them."""
    if isinstance(record, Record):
        has_data, ids, labels = record.series is not None, [], [record.labels]
    else:
        has_data, ids = record.known is None, record.ids
        labels = [member.labels for member in record.members]
    natives = [(one.names, one.columns, one.index) for one in labels]
    return {"content": sealed(record, has_data), "ids": ids, "labels": natives}


def unpickled(state: Content) -> Record | Records:
    """Invert `pickled`."""
    record, labels = opened(state["content"], "the pickle"), [Labels(*x) for x in state["labels"]]
    if isinstance(record, Record):
        return replace(record, labels=labels[0])
    members = [one._replace(labels=own) for one, own in zip(record.members, labels, strict=True)]
    return replace(record, ids=state["ids"], members=members)
