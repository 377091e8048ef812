"""Many fitted models of one form."""

import operator
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import Any, SupportsIndex

import numpy as np

from .._analysis.figures import CRITERIA, frozen, standard_errors
from .._analysis.forecasts.conditions import Averages, Drivers, Steering
from .._analysis.forecasts.forecasting import Question, forecast_many
from .._analysis.forecasts.result import Forecast
from .._analysis.responses.structural import Identify
from .._data.kinds import DataFrame
from .._estimation.record import Records
from .._estimation.status import Status, tally
from .._saving import save
from .figures import Figures
from .fit import Fit


@dataclass(frozen=True, eq=False, repr=False)
class Fits(Figures):
    """The result of `fit_many`. Figures are those of `Fit`, with a leading axis of members.

    `fits[i]` is the `Fit` at position `i`; any key that is not an integer is looked up in `ids`.
    Only `fit_many` and `load` make one: the constructor is private.
    """

    _record: Records

    @property
    def ids(self) -> list[Hashable]:
        """The dict's keys, the values of the `id` column, or else positions."""
        return list(self._record.ids)

    @cached_property
    def status(self) -> np.ndarray:
        """How each fit ended: a `(B,)` array of `Status`."""
        return frozen(np.array(list(Status), object)[self._record.estimates.status])

    def __len__(self) -> int:
        return len(self._record.ids)

    def __iter__(self) -> Iterator[Fit]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key: Hashable) -> Fit:
        return Fit(self._record.member(self._position(key)))

    def _position(self, key: Hashable) -> int:
        if not isinstance(key, SupportsIndex):
            if key not in self._record.ids:
                raise KeyError(f"no series has the id {key!r}")
            return self._record.ids.index(key)
        if not -len(self) <= operator.index(key) < len(self):
            raise IndexError(
                f"there are {len(self)} series, so none at position {key}; for an id that is an "
                f"integer, use fits[fits.ids.index({key})]"
            )
        return operator.index(key)

    def __repr__(self) -> str:
        counts = tally(self._record.estimates.status)
        return f"<Fits: {len(self)} x {self._record.model.title}; {counts}>"

    def forecast(
        self,
        steps: int,
        exog: object = None,
        level: float = 0.95,
        *,
        given: object = None,
        estimation_error: bool = False,
        aggregated: bool = False,
        averages: Averages | None = None,
        driven_by: Drivers | None = None,
        identify: Identify | None = None,
    ) -> Forecast:
        """Forecast every member: arrays `(B, steps, m)`, NaN for one with `BAD_DATA`.

        `exog` has `steps` rows for each member: a list, a dict by id, a `(B, steps, k)` array, or
        one table for all. So has `given`. `.cov` is `(B, steps, m, m)`. With `estimation_error`, a
        member that lacks the standard errors for it gets NaN in all but `.mean`.
        """
        steering = Steering(averages, driven_by, identify)
        question = Question(
            steps, exog, level, given, estimation_error, aggregated, steering=steering
        )
        return forecast_many(self._record, question)

    def table(self) -> DataFrame:
        """Return a DataFrame with a row for each series: status, likelihood and criteria, each
        free parameter, its standard error as `stderr(name)` if computed, and the message.
        """
        import pandas as pd

        free = self._record.model.free
        columns: dict[str, Any] = {"status": [str(status) for status in self.status]}
        columns |= {
            name: getattr(self, name)
            for name in ("converged", "degenerate", "nobs", "loglike", *CRITERIA)
        }
        columns |= zip(self.names, self._record.estimates.x[:, free].T, strict=True)
        if self._record.stderr_kind:
            labels = (f"stderr({name})" for name in self.names)
            columns |= zip(labels, standard_errors(self._record)[:, free].T, strict=True)
        index = pd.Index(self._record.ids, name="id", tupleize_cols=False)
        return pd.DataFrame(columns | {"message": self.message}, index)

    def save(self, path: str | PathLike[str], data: bool = False) -> None:
        """Write a JSON file that `load` reads; with `data`, the series are in it too."""
        save(self._record, path, data)
