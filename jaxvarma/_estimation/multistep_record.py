"""`method="multistep"`, from the separate fits to a `Record`."""

from dataclasses import replace

import numpy as np

from .._data.labels import Labels
from .._data.series import Series
from .._model.model import Model
from .._model.structure import Season
from .multistep.gathering import Finished, gather
from .record import Record

_ROWS_A_STEP_AHEAD = 30  # for each row of the furthest horizon that the estimates look to


def reach_of(seasons: tuple[Season, ...], rows: int, is_slow: bool) -> int:
    """Return how far ahead the estimates look: twice a long first season, or else 12 rows.

    Months and quarters are too few to spare the precision, so they look one row ahead.
    """
    first = seasons[0].period if seasons else 1
    wanted = 2 * first if first > 12 else 1 if is_slow else 12
    return max(1, min(wanted, rows // _ROWS_A_STEP_AHEAD))


def recorded(done: Finished, model: Model, labels: Labels, series: Series) -> Record:
    """Return the record of these fits, with its log-likelihood."""
    model, estimates, noise, line = gather(done, model)
    steps = done.separate.steps
    steps = replace(steps, coefficients=np.hstack([line, steps.coefficients[:, 2:]]))
    record = Record(model, estimates, "gauss_newton", labels, series, steps=steps, noise=noise)
    return replace(record, estimates=record.scored())
