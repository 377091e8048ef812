"""What each of `auto`'s models starts from: the table, and what the user has settled."""

from typing import Any, NamedTuple

import numpy as np

from ..._data.labels import Labels
from ..._data.series import Series
from ..._data.steps.calendar import Rows
from ..._estimation.estimates import Estimates
from ..._estimation.record import Record
from ..._model.aggregation import Aggregation
from ..._model.model import Model
from ..stepping import Asked


class Context(NamedTuple):
    """A choice that is `None` is left to the data."""

    y: np.ndarray
    rows: Rows
    labels: Labels
    regressors: tuple[str, ...]
    aggregation: Aggregation
    asked: Asked
    periods: tuple[int, ...]
    volatility: bool | None
    is_robust: bool | None
    given: frozenset[str]  # the names of the choices that the user made

    @property
    def series(self) -> Series:
        return Series.of([self.y], [self.rows.exog])

    def record(self, model: Model, estimates: Estimates, stderr: str | None, **more: Any) -> Record:
        """Return the record of a model of this table."""
        return Record(model, estimates, stderr, self.labels, self.series, **more)
