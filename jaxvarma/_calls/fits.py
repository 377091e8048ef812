"""Many fitted models of one panel."""

import operator
from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import Any, SupportsIndex

import numpy as np

from .._analysis.figures import CRITERIA, frozen, standard_errors
from .._analysis.forecasts.conditions import Averages, Drivers, Steering
from .._analysis.forecasts.forecasting import Question
from .._analysis.forecasts.panels import forecast_panel, update_panel
from .._analysis.forecasts.result import Forecast
from .._analysis.responses.structural import Identify
from .._data.labels import DataFrame
from .._estimation.assortment import PanelResults
from .._estimation.status import Status, tally
from .._saving import derived, save
from .alerts import warn_of
from .figures import Figures, free_names
from .fit import Fit
from .one_by_one import summed_up


@dataclass(frozen=True, eq=False, repr=False)
class Fits(Figures):
    """Many fitted models. Figures are those of `Fit`, with a leading axis of members.

    `fits[i]` is the `Fit` at position `i`; any key that is not an integer is looked up in `ids`.
    Where models differ, `coef` has zeros for the terms that a member lacks.
    Only `fit_many`, `auto_many` and `load` make one: the constructor is private.
    """

    _record: PanelResults

    @property
    def ids(self) -> list[Hashable]:
        """The dict's keys, the values of the `id` column, or else positions."""
        return list(self._record.ids)

    @cached_property
    def status(self) -> np.ndarray:
        """How each fit ended: a `(B,)` array of `Status`."""
        return frozen(np.array(list(Status), object)[self._field("status")])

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
        first, *others = dict.fromkeys(part.model.title for part in self._parts)
        title = f"{1 + len(others)} kinds of model" if others else first
        return (
            f"<Fits: {len(self)} {'in' if others else 'x'} {title}; {tally(self._field('status'))}>"
        )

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

        `exog` has `steps` rows for each member: a list, a dict by id, a `(B, steps, k)` array, one
        table for all, or a long table. Dated rows are matched by date, and more may be given.
        `given` takes the same forms. `.cov` is `(B, steps, m, m)`, and `.table()` is a long table.
        With `estimation_error`, a member of `fit_many` that lacks the standard errors for it gets
        NaN in all but `.mean`.

        Args:
            steps, level, aggregated, averages, driven_by, identify: As in `Fit.forecast`.

        Example:
            `fits.forecast(28).table([0.1, 0.5, 0.9])`
        """
        steering = Steering(averages, driven_by, identify)
        question = Question(
            steps, exog, level, given, estimation_error, aggregated, steering=steering
        )
        return forecast_panel(self._record, question)

    def update(self, rows: object, exog: object = None) -> "Fits":
        """Return a new `Fits` in which each member has taken in its rows, as in `Fit.update`.

        `rows` is a long table like the one that was fitted, with any regressors in it; or a dict by
        id, a list or an array, with `exog` to match. A new id is an error. A member that has no
        rows stays as it is. So does one whose rows are refused; that is an error only if no other
        member's are taken. One `FitWarning` names such members, and sums up the others' warnings.

        Example:
            `jv.load("stores.json").update(today)`
        """
        record, notes = update_panel(self._record, rows, exog, Counter())
        warn_of(summed_up(notes))
        return Fits(derived(record, self._record))

    def table(self) -> DataFrame:
        """Return a DataFrame with a row for each series: status, likelihood and criteria, each
        free parameter, its standard error as `stderr(name)` if computed, and the message. If the
        models were chosen, `model` names each.

        Example:
            `fits.table()[["status", "message"]]`
        """
        import pandas as pd

        parts, names = self._parts, self.names
        columns: dict[str, Any] = {"status": [str(status) for status in self.status]}
        columns |= {
            name: getattr(self, name)
            for name in ("converged", "degenerate", "nobs", "loglike", *CRITERIA)
        }
        if any(getattr(p, "decisions", None) for p in parts):
            titles = [p.model.title * (p.status != Status.BAD_DATA) for p in parts]
            columns = {"model": titles} | columns | {"df": self.df}
        places, found = {name: k for k, name in enumerate(names)}, []
        for part in parts:
            both = np.array([part.estimates.x, standard_errors(part)])[..., part.model.free]
            found.append(np.full((2, both.shape[1], len(names)), np.nan))
            found[-1][..., [places[name] for name in free_names(part)]] = both
        estimates, errors = np.concatenate(found, axis=1)
        columns |= (pair for pair in zip(names, estimates.T, strict=True) if pair[0] not in columns)
        if any(part.stderr_kind for part in parts):
            columns |= zip((f"stderr({name})" for name in names), errors.T, strict=True)
        index = pd.Index(self._record.ids, name="id", tupleize_cols=False)
        return pd.DataFrame(columns | {"message": self.message}, index)

    def save(self, path: str | PathLike[str], data: bool = False) -> None:
        """Write all the fits to one JSON file that `load` reads.

        Args:
            path, data: As in `Fit.save`.

        Example:
            `fits.save("stores.json", data=True)`
        """
        save(self._record, path, data)
