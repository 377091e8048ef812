"""A factor model's last state as JSON, and back."""

import numpy as np

from .._estimation.factors.passes import FactorState
from .._estimation.record import Record
from .._estimation.status import Status
from .._model.model import Model
from .numbers import Content, plain


def factor_state_content(record: Record) -> Content:
    """Return the entry of a member that has estimates."""
    if record.status == Status.BAD_DATA:
        return {}
    *arrays, rows = record.factor_state
    lists = zip(FactorState._fields, (plain(np.asarray(a, float)) for a in arrays), strict=False)
    return {"factors": {**dict(lists), "rows": rows}}


def factor_state_from(member: Content, model: Model) -> FactorState | None:
    """Invert `factor_state_content`."""
    if not (own := member.get("factors")):
        return None
    s, mean = model.structure, np.array(own["mean"], float)
    return FactorState(
        mean,
        np.array(own["cov"], float).reshape(len(mean), len(mean)),
        np.array(own["last"], float).reshape(s.m),
        np.array(own["age"], int).reshape(s.m),
        np.array(own["carried"], int),
        np.array(own["exog"], float).reshape(s.aggregation.reach, s.regressors),
        int(own["rows"]),
    )
