"""Take a record through later rows, by whichever filter its method has."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._data.series import Series
from .._data.steps.calendar import Rows
from .filter.filtering import filter_more
from .record import Record


class Advance(NamedTuple):
    """Arrays are `(rows, m)`, in the model's units. Of the `record`, only the state has moved."""

    predicted: np.ndarray
    spread: np.ndarray  # the standard deviations of the one-step errors
    loglike: float
    record: Record


def advanced(record: Record, values: np.ndarray, rows: Rows) -> Advance:
    """Filter the `values` of the `rows` that follow, after the steps have been applied to them."""
    if record.noise:
        predicted, spread, _, memory = record.recursed(record.memory, values, rows)
        loglike = record.equation.loglike(values - predicted, spread)
        return Advance(predicted, spread, loglike, replace(record, known_memory=memory))
    if record.has_factors:
        done = record.factors_after(values, rows.exog)
        after = replace(record, known_factors=done.state)
        return Advance(done.predicted, done.spread, done.loglike, after)
    later = Series.of([values], [rows.exog])
    found = filter_more(record.structure, record.estimates.plain, record.state, later)
    spread = np.sqrt(found.scaled_cov[0].diagonal(axis1=1, axis2=2).clip(0))
    after = replace(record, known_state=found.state)
    return Advance(found.predicted[0], spread, found.loglike[0], after)
