"""A panel's fits: fitting its members one by one, the `Fits` that holds them, and `load`."""

import operator
import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from os import PathLike
from typing import Any, NamedTuple, SupportsIndex

import numpy as np

from .._analysis.diagnostics import headline
from .._analysis.responses.structural import Identify
from .._data.labels import DataFrame
from .._data.panel import Member, Panel, listed_ids
from .._families.delta import CRITERIA, frozen, standard_errors
from .._families.results import PanelResults, Results, compact, refused
from .._forecast.conditional import Averages, Conditions, Drivers
from .._forecast.forecasting import ForecastRequest
from .._forecast.result import Forecast
from .._forecast.updating import forecast_panel, update_panel
from .._optimize.status import Status, tally
from .._runtime.compiler import cores
from .._runtime.executors import completed, forget_pool, process_pool
from .._runtime.programs import in_bulk
from .._runtime.progress import progress_bar, without_bars
from .._saving import derived, file, pickles, save
from .alerts import gathering, warn_about_saved, warn_of
from .figures import Figures, free_names
from .fit import Fit

_LEAST_FOR_PROCESSES = 300  # members; fewer do not repay the few seconds that workers take to start
_CHUNKS, _MOST_IN_A_CHUNK = 64, 16
_KIND_WORDS = 4  # that two notes must share at their start to be of one kind


class Outcome(NamedTuple):
    """What came of one member."""

    results: Results
    notes: list[str]
    error: Exception | None = None  # why the call itself gave no fit
    is_trial: bool = True  # whether its data are enough to show a fault in the call's arguments


Fitter = Callable[[Member], Outcome]


def attempt(call: Callable[..., Fit], member: Member) -> Outcome:
    """Return the outcome of `call(y, exog=...)`. Any error makes the member `BAD_DATA`."""
    import pandas as pd

    labels, exog = member.labels, None
    if member.regressors:
        exog = pd.DataFrame(member.exog, labels.index, member.regressors)
    try:
        with gathering() as notes:
            results = call(labels.frame(member.y), exog=exog)._results
        # The residual tests are cheap now, and would hold up `save`.
        return Outcome(replace(compact(results), known_checks=headline(results)), notes)
    except (ValueError, TypeError, ArithmeticError, LookupError) as error:
        return Outcome(refused(member, str(error)), [], error)


def _run(fitter: Fitter, members: list[Member]) -> list[Outcome]:
    with without_bars(), in_bulk():
        return [fitter(member) for member in members]


def fit_one_by_one(
    panel: Panel, fitter: Fitter, executor: Any, progress: bool | None, in_python: bool
) -> tuple[PanelResults, list[str]]:
    """Return every member's fit, and what to warn of.

    Work that is `in_python` gains nothing from threads, so a large panel of it goes to processes.
    If the call fails wherever it is tried, the fault is in its arguments, and that is an error.
    """
    members = [member._replace(regressors=panel.regressors) for member in panel.members]
    outcomes = {
        i: Outcome(refused(m, m.refusal), [], None, False)
        for i, m in enumerate(members)
        if m.refusal
    }
    todo = [i for i in range(len(members)) if i not in outcomes]
    size = min(-(-len(todo) // _CHUNKS), _MOST_IN_A_CHUNK)
    parts = [todo[first : first + size] for first in range(0, len(todo), size)]
    tasks = ((part, [members[i] for i in part]) for part in parts)
    wants_pool = executor is None and in_python and len(todo) >= _LEAST_FOR_PROCESSES
    pool, redone = process_pool() if wants_pool else executor, list[BaseException]()
    with progress_bar(len(todo), "series", progress) as bar:
        work = partial(_run, fitter)
        for part, found in completed(work, tasks, pool, 1 if in_python else cores(), redone):
            for i, outcome in zip(part, found, strict=True):
                own = outcome.results
                if own.status != Status.BAD_DATA:  # A worker returns copies of the shared dates.
                    own = replace(own, labels=members[i].labels)
                outcomes[i] = outcome._replace(results=own)
            bar.update(len(part))
    if wants_pool and redone:
        forget_pool()
    ordered = [outcomes[i] for i in range(len(members))]
    errors = [outcome.error for outcome in ordered if outcome.is_trial]
    if errors and errors[0] and all(errors):
        raise errors[0]
    each = [outcome.results for outcome in ordered]
    notes = []
    if any(codes := [results.status for results in each]):
        notes.append(f"Of {len(each)} series: {tally(codes)}. See .status and .message.")
    if Status.BAD_DATA in codes:
        i = codes.index(Status.BAD_DATA)
        reason = each[i].estimates.message[0].rstrip(".")
        notes.append(f"Series {panel.ids[i]!r} has no model: {reason}.")
    notes += summed_up((key, text) for i, key in enumerate(panel.ids) for text in ordered[i].notes)
    if redone:
        notes.append(f"The executor failed on {len(redone)} chunks ({redone[0]!r}); they ran here.")
    return PanelResults(panel.ids, each, panel.series, panel.regressors, panel.keys), notes


def summed_up(notes: Iterable[tuple[Hashable, str]]) -> list[str]:
    """Return one note of each kind, with the ids that it applies to and the first one's text."""
    kinds: dict[tuple[str, ...], tuple[str, dict[Hashable, None]]] = {}
    for key, text in notes:
        words = re.findall(r"[A-Za-z_]+", re.sub(r"'[^']*'|\S*\d.*", "", text))
        kinds.setdefault(tuple(words[:_KIND_WORDS]), (text, {}))[1][key] = None
    return [
        f"Series {listed_ids([*ids])}: {text}"
        if len(ids) == 1
        else f"{len(ids)} series ({listed_ids([*ids])}) are like the first: {text}"
        for text, ids in kinds.values()
    ]


@dataclass(frozen=True, eq=False, repr=False)
class Fits(Figures):
    """Many fitted models. Figures are those of `Fit`, with a leading axis of members.

    `fits[i]` is the `Fit` at position `i`; any key that is not an integer is looked up in `ids`.
    Where models differ, `coef` has zeros for the terms that a member lacks.
    Only `fit_many`, `auto_many` and `load` make one: the constructor is private.
    """

    _results: PanelResults

    @property
    def ids(self) -> list[Hashable]:
        """The dict's keys, the values of the `id` column, or else positions."""
        return list(self._results.ids)

    @cached_property
    def status(self) -> np.ndarray:
        """How each fit ended: a `(B,)` array of `Status`."""
        return frozen(np.array(list(Status), object)[self._field("status")])

    def __len__(self) -> int:
        return len(self._results.ids)

    def __iter__(self) -> Iterator[Fit]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key: Hashable) -> Fit:
        return Fit(self._results.member(self._position(key)))

    def _position(self, key: Hashable) -> int:
        if not isinstance(key, SupportsIndex):
            if key not in self._results.ids:
                raise KeyError(f"no series has the id {key!r}")
            return self._results.ids.index(key)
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

        Args:
            steps, level, aggregated, averages, driven_by, identify: As in `Fit.forecast`.

        Example:
            `fits.forecast(28).table([0.1, 0.5, 0.9])`
        """
        asked = Conditions(averages, driven_by, identify)
        request = ForecastRequest(steps, exog, level, given, estimation_error, aggregated, asked)
        return forecast_panel(self._results, request)

    def update(self, rows: object, exog: object = None) -> "Fits":
        """Return a new `Fits` in which each member has taken in its rows, as in `Fit.update`.

        `rows` is a long table like the one that was fitted, with any regressors in it; or a dict by
        id, a list or an array, with `exog` to match. A new id is an error. A member that has no
        rows stays as it is. So does one whose rows are refused; that is an error only if no other
        member's are taken. One `FitWarning` names such members, and sums up the others' warnings.

        Example:
            `jv.load("stores.json").update(today)`
        """
        results, notes = update_panel(self._results, rows, exog, Counter())
        warn_of(summed_up(notes))
        return Fits(derived(results, self._results))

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
        index = pd.Index(self._results.ids, name="id", tupleize_cols=False)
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
