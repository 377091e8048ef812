"""Many fitted models of one form."""

import operator
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np

from .._analysis.forecasts import Forecast, check_level, checked_steps, forecast_from, later_exog
from .._data.panel import Member, chunks, per_member
from .._data.series import Series
from .._estimation.estimating import Estimates
from .._estimation.filter.filtering import FilterState, filter_series
from .._estimation.status import Status
from .._model.model import Model
from .._reports.summary import title
from .estimated import CRITERIA, Estimated, frozen
from .fit import Fit

_FORECAST_CHUNK = 512


@dataclass(frozen=True, eq=False, repr=False)
class Fits(Estimated):
    """The result of `fit_many`. Figures are those of `Fit`, with a leading axis of members.

    `fits[i]` is the `Fit` at position `i`; any key that is not an integer is looked up in `ids`.
    Only `fit_many` and `load` make one: the constructor is private.
    """

    _model: Model
    _estimates: Estimates
    _stderr_kind: str | None
    _ids: list[Any]
    _members: list[Member]
    _saved: tuple[FilterState, list[Any]] | None = None  # states and checks, for want of data

    @property
    def ids(self) -> list[Any]:
        """The dict's keys, the values of the `id` column, or else positions."""
        return list(self._ids)

    @cached_property
    def status(self) -> np.ndarray:
        """How each fit ended: a `(B,)` array of `Status`."""
        return frozen(np.array(list(Status), object)[self._estimates.status])

    def __len__(self) -> int:
        return len(self._ids)

    def __iter__(self) -> Iterator[Fit]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key: Any) -> Fit:
        i = self._position(key)
        member = self._members[i]
        parts = (self._model, self._estimates.take([i]), member.labels, self._stderr_kind)
        if self._saved:
            return Fit(*parts, None, self._saved[0].take([i]), self._saved[1][i])
        return Fit(*parts, Series.of([member.y], [member.exog]))

    def _position(self, key: Any) -> int:
        if not hasattr(key, "__index__"):
            if key not in self._ids:
                raise KeyError(f"no series has the id {key!r}")
            return self._ids.index(key)
        if not -len(self) <= operator.index(key) < len(self):
            raise IndexError(
                f"there are {len(self)} series, so none at position {key}; for an id that is an "
                f"integer, use fits[fits.ids.index({key})]"
            )
        return operator.index(key)

    def __repr__(self) -> str:
        return f"<Fits: {len(self)} x {title(self._model)}; {self._counts()}>"

    def _counts(self) -> str:
        counts = np.bincount(self._estimates.status)
        return ", ".join(f"{count} {Status(code)}" for code, count in enumerate(counts) if count)

    @property
    def _fitted(self) -> np.ndarray:
        return np.flatnonzero(self._estimates.status != Status.BAD_DATA)

    @cached_property
    def _state(self) -> FilterState:
        if self._saved:
            return self._saved[0]
        s = self._model.structure
        state = FilterState.blank(s, len(self))
        for part, series in chunks(self._members, self._fitted):
            state.put(part, filter_series(s, self._estimates.x[part], series).state)
        return state

    def forecast(self, steps: int, exog: Any = None, level: float = 0.95) -> Forecast:
        """Forecast every member: arrays `(B, steps, m)`, NaN for one with `BAD_DATA`.

        `exog` has `steps` rows for each member: a list, a dict by id, a `(B, steps, k)` array, or
        one table for all. `.cov` is `(B, steps, m, m)`.
        """
        steps, m, fitted = checked_steps(steps), self._model.structure.m, self._fitted
        check_level(level)
        given = per_member(exog, self._ids)
        shapes = [(m,)] * 4 + [(m, m)]
        result = Forecast(*(np.full((len(self), steps, *shape), np.nan) for shape in shapes))
        for first in range(0, len(fitted), _FORECAST_CHUNK):
            part = fitted[first : first + _FORECAST_CHUNK]
            future = np.stack([self._later_exog(i, given[i], steps) for i in part])
            x, state = self._estimates.x[part], self._state.take(part)
            found = forecast_from(self._model, x, state, future, level)
            for whole, piece in zip(result, found, strict=True):
                whole[part] = piece
        return result

    def _later_exog(self, i: int, exog: Any, steps: int) -> np.ndarray:
        try:
            return later_exog(self._model, exog, steps, self._members[i].labels.index)
        except ValueError as error:
            raise ValueError(f"series {self._ids[i]!r}: {error}") from None

    def table(self) -> Any:
        """Return a DataFrame with a row for each series: status, likelihood and criteria, each
        free parameter, its standard error as `stderr(name)` if computed, and the message.
        """
        import pandas as pd

        free = self._model.free
        columns: dict[str, Any] = {"status": [str(status) for status in self.status]}
        columns |= {
            name: getattr(self, name) for name in ("converged", "nobs", "loglike", *CRITERIA)
        }
        columns |= zip(self.names, self._estimates.x[:, free].T, strict=True)
        if self._stderr_kind:
            columns |= zip(
                (f"stderr({n})" for n in self.names), self._errors[:, free].T, strict=True
            )
        index = pd.Index(self._ids, name="id", tupleize_cols=False)
        return pd.DataFrame(columns | {"message": self.message}, index)

    def save(self, path: str | PathLike[str], data: bool = False) -> None:
        """Write a JSON file that `load` reads; with `data`, the series are in it too."""
        from .._saving import save

        save(self, path, data)
