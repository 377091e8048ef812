"""The factors themselves, and the errors that the diagnostics test."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._data.kinds import Frame
from ..._estimation.factors.passes import FactorPass
from ..._estimation.record import Record
from ..._model.aggregation import Aggregation
from ..._model.forms.factors import FactorStructure

_ROWS_TO_SETTLE = 100


class SmoothedFactors(NamedTuple):
    """Each is `(n, k)`, given all the rows. The estimates count as known."""

    mean: Frame
    stderr: Frame


def structure_of(record: Record) -> FactorStructure:
    """Return a factor model's structure, or raise for another model."""
    record.check_fitted()
    if not isinstance(s := record.structure, FactorStructure):
        raise ValueError(f"{record.model.title} has no factors: fit the form Factors")
    return s


def factor_names(record: Record) -> list[str]:
    return [f"factor {j + 1}" for j in range(structure_of(record).k)]


def factors(record: Record) -> SmoothedFactors:
    """See `Fit.factors`."""
    names, parts = factor_names(record), record.factor_pass.factors()
    if record.labels.index is None:
        return SmoothedFactors(*parts)
    import pandas as pd

    return SmoothedFactors(*(pd.DataFrame(part, record.labels.index, names) for part in parts))


def innovation_cov(record: Record) -> np.ndarray:
    """Return `sigma`, or what stands for it in a factor model: the covariance of the one-step
    errors after a long run of complete rows.
    """
    if not isinstance(s := record.structure, FactorStructure):
        return s.block(record.plain, "sigma")
    y, exog = (np.zeros((_ROWS_TO_SETTLE, width)) for width in (s.m, s.regressors))
    settled = FactorPass(replace(s, aggregation=Aggregation()), record.plain, y, exog)
    return settled.one_step_cov(np.array([_ROWS_TO_SETTLE - 1]))[0]
