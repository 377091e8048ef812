"""`Fits`, which holds the fits of a panel's members, and `load`."""

import operator
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from typing import Any, SupportsIndex, overload

import numpy as np

from .._analysis.responses.structural import Identify
from .._data.labels import DataFrame
from .._data.panel import positions_of
from .._families.delta import CRITERIA, frozen, standard_errors
from .._families.results import PanelResults, Results
from .._forecast.conditional import Averages, Conditions, Drivers
from .._forecast.forecasting import ForecastRequest
from .._forecast.panels import forecast_panel
from .._forecast.result import Forecast
from .._optimize.status import Status, tally
from .._saving import derived, file, pickles, save
from . import catalogue
from .alerts import warn_about_saved, warn_of
from .figures import Figures, free_names
from .fit import Fit
from .members import summed_up
from .population import Population


@dataclass(frozen=True, eq=False, repr=False)
class Fits(Figures):
    """Many fitted models. Figures are those of `Fit`, with a leading axis of members.

    `fits[i]` is the `Fit` at position `i`; any key that is not an integer is looked up in `ids`.
    A slice, a list of such keys or a mask gives a `Fits` of those members.
    Where models differ, `coef` has zeros for the terms that a member lacks.
    Only `fit_many`, `auto_many` and `load` make one: the constructor is private.
    """

    _results: PanelResults

    @property
    def ids(self) -> list[Hashable]:
        """The dict's keys, the values of the `id` column (tuples for several), or positions."""
        return list(self._results.ids)

    @cached_property
    def status(self) -> np.ndarray:
        """How each fit ended: a `(B,)` array of `Status`."""
        return frozen(np.array(list(Status), object)[self._field("status")])

    @property
    def population(self) -> Population | None:
        """What `fit_many` estimated with `pool`, or else `None`. Only `refit()` changes it."""
        found = self._results.population
        return Population(found) if found else None

    def __len__(self) -> int:
        return len(self._results.ids)

    def __iter__(self) -> Iterator[Fit]:
        return (self[i] for i in range(len(self)))

    @overload
    def __getitem__(self, key: slice | list | np.ndarray) -> "Fits": ...  # type: ignore[overload-overlap]
    @overload
    def __getitem__(self, key: Hashable) -> Fit: ...
    def __getitem__(self, key: Any) -> "Fit | Fits":
        if isinstance(key, slice):
            return Fits(catalogue.taken(self._results, range(len(self))[key]))
        if not isinstance(key, list) and not getattr(key, "ndim", 0):
            return Fit(self._results.member(self._position(key)))
        if all(isinstance(one, bool | np.bool_) for one in key) and len(key):
            if len(key) != len(self):
                raise IndexError(
                    f"the mask has {len(key)} entries, but there are {len(self)} series"
                )
            key = np.flatnonzero(key)
        return Fits(catalogue.taken(self._results, [self._position(k) % len(self) for k in key]))

    @cached_property
    def _places(self) -> dict[Hashable, int]:
        return {key: i for i, key in enumerate(self._results.ids)}

    def _positions(self, ids: Any, argument: str) -> list[int]:
        """Return the positions of one id or several. Here an integer is an id."""
        is_one = isinstance(ids, str) or not np.iterable(ids)
        is_one = is_one or (isinstance(ids, tuple) and ids in self._places)
        named = [ids] if is_one else list(dict.fromkeys(ids))
        found = positions_of(named, self._results.ids, argument)
        if None in found:
            raise KeyError(f"no series has the id {named[found.index(None)]!r}")
        return [i for i in found if i is not None]

    def _position(self, key: Hashable) -> int:
        if not isinstance(key, SupportsIndex):
            if key not in self._places:
                raise KeyError(f"no series has the id {key!r}")
            return self._places[key]
        if not -len(self) <= operator.index(key) < len(self):
            raise IndexError(
                f"there are {len(self)} series, so none at position {key}; for an id that is an "
                f"integer, use fits[fits.ids.index({key})]"
            )
        return operator.index(key)

    def __repr__(self) -> str:
        first, *others = dict.fromkeys(part.model.title for part in self._parts)
        title = f"in {1 + len(others)} kinds of model" if others else f"x {first}"
        return f"<Fits: {len(self)} {title}; {tally(self._field('status'))}>"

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

        A member that lacks its future regressors gets NaN, with a `FitWarning`; in a total, it is
        forecast at its usual ones. With totals, means and paths add up, and `given` is refused.

        Args:
            steps, level, aggregated, averages, driven_by, identify: As in `Fit.forecast`.

        Example:
            `fits.forecast(28).table([0.1, 0.5, 0.9])`
        """
        asked = Conditions(averages, driven_by, identify)
        request = ForecastRequest(steps, exog, level, given, estimation_error, aggregated, asked)
        found, notes = forecast_panel(self._results, request)
        warn_of(summed_up(notes))
        return found

    def update(self, rows: object, exog: object = None) -> "Fits":
        """Return a new `Fits` in which each member has taken in its rows, as in `Fit.update`.

        `rows` is a long table like the one that was fitted, with any regressors in it; or a dict by
        id, a list or an array, with `exog` to match. A new id is fitted as the others were, and
        joins the panel. A member of `auto_many` that has outgrown its first model is fitted again.

        A member that has no rows stays as it is, unless `absent="zero"`. So does one whose rows are
        refused; that is an error only if no other member's are taken. One `FitWarning` names the
        members that are new, refused or behind the rest, and sums up the others' warnings.

        Example:
            `jv.load("stores.json").update(today)`
        """
        results, notes = catalogue.updated(self._results, rows, exog, Counter())
        warn_of(notes)
        return Fits(derived(results, self._results))

    def drop(self, ids: Any) -> "Fits":
        """Return a new `Fits` without some members. Their totals are fitted again without them.

        Args:
            ids: One id, or a list of them.

        Example:
            `fits.drop(["kiosk"])`
        """
        results, notes = catalogue.dropped(self._results, self._positions(ids, "drop"))
        warn_of(notes)
        return Fits(derived(results, self._results))

    def refit(self, ids: Any = None) -> "Fits":
        """Return a new `Fits` with new estimates from all the rows so far. It needs the data.

        Args:
            ids: One id, or a list of them. By default, every member is fitted again, and what young
                members borrow, or any `population`, is learned anew.

        Example:
            `fits.update(today).refit(["north"])`
        """
        positions = None if ids is None else self._positions(ids, "refit")
        results, notes = catalogue.refitted(self._results, positions)
        warn_of(notes)
        return Fits(derived(results, self._results))

    def residuals(self, kind: str = "rescaled") -> DataFrame:
        """Return a long DataFrame: the id or the keys, `time`, `series` and `residual`.

        They are those of each member's own model. A member that has none has no rows.

        Args:
            kind: As in `Fit.residuals`.

        Example:
            `fits.residuals("standardized").groupby("id")["residual"].std()`
        """
        return self._long("residual", lambda fit: fit.residuals(kind))

    def fitted(self) -> DataFrame:
        """Return a long DataFrame like that of `residuals`, with `Fit.fitted` as `fitted`.

        Example:
            `fits.fitted().pivot(index="time", columns="id", values="fitted")`
        """
        return self._long("fitted", Fit.fitted)

    def _long(self, name: str, figure: Callable[[Fit], Any]) -> DataFrame:
        import pandas as pd

        panel = self._results
        # A copy, so that no member holds on to its filter.
        found = [pd.DataFrame(figure(Fit(replace(panel.member(i))))) for i in panel.fitted]
        if not found:
            raise ValueError("no series has a model: see .message")
        times = found[0].index.append([own.index for own in found[1:]])
        columns = {
            "time": times.repeat(len(panel.series)),
            "series": np.tile(panel.series, len(times)),
        }
        columns[name] = np.concatenate([own.to_numpy().ravel() for own in found])
        named = panel.keys.columns([panel.ids[i] for i in panel.fitted], columns)
        sizes = [own.size for own in found]
        return pd.DataFrame({key: own.repeat(sizes) for key, own in named.items()} | columns)

    def table(self) -> DataFrame:
        """Return a DataFrame with a row for each series: status, likelihood and criteria, each
        free parameter, its standard error as `stderr(name)` if computed, and the message. If the
        models were chosen, `model` names each. The index has the ids, with a level for each key.

        Example:
            `fits.table()[["status", "message"]]`
        """
        import pandas as pd

        parts, names = self._parts, self.names
        columns: dict[str, Any] = {"status": [str(status) for status in self.status]}
        for name in ("converged", "degenerate", "nobs", "loglike", *CRITERIA):
            columns[name] = getattr(self, name)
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
        named = self._results.keys.columns(self._results.ids, [*columns, "message"])
        index = pd.DataFrame(named).set_index([*named]).index
        return pd.DataFrame(columns | {"message": self.message}, index)

    def save(self, path: str | PathLike[str], data: bool = False) -> None:
        """Write all the fits to one JSON file that `load` reads.

        Args:
            path, data: As in `Fit.save`.

        Example:
            `fits.save("stores.json", data=True)`
        """
        save(self._results, path, data)


def load(path: str | PathLike[str]) -> Fit | Fits:
    """Return the `Fit` or `Fits` that `save` wrote to `path`.

    Raises `ValueError` if the file is damaged, is of another kind, or comes from a newer release.
    Warns if the installed `holidays` package has lost a holiday that was fitted.

    Example:
        `jv.load("fit.json").forecast(8)`
    """
    warn_about_saved(results := file.load(path))
    return Fit(results) if isinstance(results, Results) else Fits(results)


Fit.__module__ = Fits.__module__ = "jaxvarma"  # so that a pickle holds their public names
pickles.register(Fit, Fits)
