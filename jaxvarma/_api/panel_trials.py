"""A backtest's work for a model that fits a whole panel at once, as `auto_many` does."""

import contextlib
import inspect
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._data.labels import DataFrame
from .._data.panel import Keys, usual_values
from .._data.totals import is_total
from .._forecast.result import all_scores
from .._forecast.scores import Scored
from .._runtime.programs import in_bulk
from .._runtime.progress import without_bars
from .alerts import gathering
from .fits import Fits
from .population import split_covariates


def takes_panel(make: Callable[..., Any], argument: str = "id") -> bool:
    """Whether a model names this argument of `auto_many`."""
    with contextlib.suppress(TypeError, ValueError):
        return argument in inspect.signature(make).parameters
    return False


def without_covariates(y: Any, models: Mapping[str, Any], id: Any) -> tuple[Any, dict[str, Any]]:
    """Move the columns that are a model's `covariates` into it, since they are not series."""
    rest, found = y, dict(models)
    for name, make in models.items():
        own, table = split_covariates(y, getattr(make, "keywords", {}).get("covariates"), id)
        if own is not y:
            rest = own[[column for column in own if column in rest.columns]]
            found[name] = partial(make, covariates=table)
    return rest, found


@dataclass(frozen=True)
class PanelJob:
    """A panel's forecasts, made for a stretch of origins at a time."""

    table: DataFrame  # long, without the totals, and indexed by each row's place among the times
    members: dict[Hashable, tuple[int, np.ndarray, np.ndarray, np.ndarray]]  # see `of`
    arguments: dict[str, Any]
    steps: int
    window: int
    level: float

    @classmethod
    def of(cls, study: Any, totals: Any, steps: int, window: int, level: float) -> "PanelJob":
        """Return the job. By id, `members` has the position, places, values and regressors."""
        import pandas as pd

        keys: Keys = study.keys
        if keys.id is None or keys.time is None or study.times is None:
            raise ValueError("a model that takes a panel needs a long table, with id= and time=")
        frames, members = [], {}
        for i, (y, exog, places) in study.members.items():
            key, x = study.ids[i], np.zeros((len(y), 0)) if exog is None else exog.to_numpy()
            members[key] = i, places, y.to_numpy(), x
            if not (totals and is_total(key)):
                frame = pd.concat([y, exog], axis=1).set_axis(places)
                frame[keys.time] = study.times[places]
                frame[list(keys.names)] = key if isinstance(keys.id, tuple) else [key]
                frames.append(frame)
        id = list(keys.names) if isinstance(keys.id, tuple) else keys.id
        named = {"id": id, "time": keys.time, "exog": None if exog is None else [*exog]}
        arguments = {name: v for name, v in (named | {"totals": totals}).items() if v is not None}
        return cls(pd.concat(frames), members, arguments, steps, window, level)

    def run(self, make: Callable[..., Fits], origins: range) -> tuple[list[tuple], list[str]]:
        """Fit at the first origin, and again after any failure; otherwise update.

        Returns, for each member and origin, its position, its own row, its `Scored` fields and any
        failure; and then the warnings.
        """
        found, fits, places = [], None, self.table.index
        arguments = {name: v for name, v in self.arguments.items() if takes_panel(make, name)}
        with gathering() as warnings, without_bars(), in_bulk():
            for t in origins:
                try:
                    if fits is None:
                        rows = self.table[(places < t) & (places >= t - self.window)]
                        fits = make(rows.reset_index(drop=True), **arguments)
                    else:
                        fits = fits.update(self.table[places == t - 1].reset_index(drop=True))
                    scored, reason = self._scored(fits, t), "ValueError: it has no forecast"
                except CancelledError:
                    raise
                except Exception as error:  # The user's function may raise anything.
                    scored, reason, fits = {}, f"{type(error).__name__}: {error}", None
                for key, (i, own, *_) in self.members.items():
                    if own[0] + 2 <= t <= own[-1]:
                        row = int(own.searchsorted(t))
                        failures = [(row, reason)] * (key not in scored)
                        found.append((i, range(row, row + 1), scored.get(key, np.nan), failures))
        return found, warnings

    def _scored(self, fits: Fits, t: int) -> dict[Hashable, np.ndarray]:
        if not isinstance(fits, Fits):
            raise TypeError(f"the model must return a Fits, not a {type(fits).__name__}")
        m, exog = len(fits._results.series), {}
        actual = np.full((len(fits), self.steps, m), np.nan)
        for cells, key in zip(actual, fits.ids, strict=True):
            if key in self.members:
                _, places, y, x = self.members[key]
                is_ahead = (places >= t) & (places < t + self.steps)
                later = np.full((self.steps, x.shape[1]), np.nan)
                cells[places[is_ahead] - t], later[places[is_ahead] - t] = y[is_ahead], x[is_ahead]
                exog[key] = np.where(np.isnan(later), usual_values(x[places < t]), later)
        known = exog if fits._results.regressors else None
        ahead = fits.forecast(self.steps, known, self.level, aggregated=True)
        limits = np.array([ahead.lower, ahead.upper])
        fields = np.stack(Scored.of(actual, ahead.mean, limits, all_scores(ahead, actual)), axis=1)
        triples = zip(fits.ids, fields, ahead.mean, strict=True)
        return {key: own for key, own, mean in triples if np.isfinite(mean).all()}
