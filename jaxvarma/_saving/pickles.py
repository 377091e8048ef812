"""The state in a pickle of a `Fit` or `Fits`: the saved format, so that no private name is in it.

Labels and ids also travel as themselves, since JSON cannot hold every kind of them.
"""

from dataclasses import replace

from .._data.labels import Labels
from .._estimation.assortment import Assortment
from .._estimation.record import Record, Records
from .contents import Saved
from .file import opened, sealed
from .numbers import Content


def pickled(record: Saved) -> Content:
    """Return all of `record`, with the data if it has them."""
    if isinstance(record, Records):
        has_data, labels = record.known is None, [member.labels for member in record.members]
    else:
        records = record.records if isinstance(record, Assortment) else [record]
        has_data, labels = records[0].series is not None, [one.labels for one in records]
    natives = [(one.names, one.columns, one.index) for one in labels]
    ids = [] if isinstance(record, Record) else record.ids
    return {"content": sealed(record, has_data), "ids": ids, "labels": natives}


def unpickled(state: Content) -> Saved:
    """Invert `pickled`."""
    record, labels = opened(state["content"], "the pickle"), [Labels(*x) for x in state["labels"]]
    if isinstance(record, Record):
        return replace(record, labels=labels[0])
    if isinstance(record, Assortment):
        pairs = zip(record.records, labels, strict=True)
        return replace(record, ids=state["ids"], records=[replace(r, labels=x) for r, x in pairs])
    members = [one._replace(labels=own) for one, own in zip(record.members, labels, strict=True)]
    return replace(record, ids=state["ids"], members=members)
