"""Forecasts from many origins, scored against the rows that came and compared with baselines.

The baselines are what any model should beat: the mean so far, the last value, and the last
season's. Each sees the rows from its entry of `firsts` up to its origin.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._analysis.text import aligned
from .._core.params import checked_choice
from .._data.labels import DataFrame, Index


class Scored(NamedTuple):
    """One model's results. Each is `(origins, steps, m)`, and NaN where there is none."""

    errors: np.ndarray
    held: np.ndarray  # 1 where the interval held the outcome, and 0 where it did not
    crps: np.ndarray
    log_score: np.ndarray
    below: np.ndarray  # the chance that the forecast gave to less than the outcome
    at_most: np.ndarray

    @classmethod
    def of(
        cls, actual: np.ndarray, mean: np.ndarray, limits: np.ndarray, scores: np.ndarray
    ) -> "Scored":
        """Return the results of forecasts with these `limits` and `Distribution.scores`."""
        errors, held = actual - mean, (limits[0] <= actual) & (actual <= limits[1])
        return cls._make(np.where(np.isnan(errors), np.nan, [errors, held, *scores]))

    @property
    def counts(self) -> np.ndarray:
        """The number of errors, `(steps, m)`."""
        return (~np.isnan(self.errors)).sum(axis=0)

    @property
    def rmse(self) -> np.ndarray:
        return np.sqrt(_mean(self.errors**2))

    def shares_below(self, q: np.ndarray, step: int) -> np.ndarray:
        """Return the share of the outcomes below each quantile `q`, `(len(q), m)`.

        An outcome at a point mass is spread evenly over the quantiles that the mass covers.
        """
        below, at_most = self.below[:, step, None], self.at_most[:, step, None]
        return _mean(((q[:, None] - below) / np.maximum(at_most - below, 1e-12)).clip(0, 1))


@dataclass(frozen=True, eq=False)
class Trials:
    """Several models' forecasts from the same origins.

    For a panel, each origin is repeated, with an entry for each member in turn.
    """

    models: dict[str, Scored]
    naive_errors: np.ndarray  # (origins, m): the unit of the MASE
    series: tuple[str, ...]
    origins: np.ndarray  # how many rows came before each
    index: "Index | None"  # of all the rows
    level: float
    members: int = 1

    def member(self, i: int) -> "Trials":
        """Return one member's part."""
        own = slice(i, None, self.members)
        models = {name: Scored._make(a[own] for a in each) for name, each in self.models.items()}
        naive_errors, origins = self.naive_errors[own], self.origins[own]
        return replace(self, models=models, naive_errors=naive_errors, origins=origins, members=1)

    @property
    def extent(self) -> str:
        """How many origins there are, in words."""
        of_panel = f" in each of {self.members} series" if self.members > 1 else ""
        return f"{len(self.origins) // self.members} origins{of_panel}"

    @property
    def steps(self) -> int:
        return next(iter(self.models.values())).errors.shape[1]


_LOSSES: dict[str, Callable[[Scored], np.ndarray]] = {
    "mse": lambda scored: scored.errors**2,
    "mae": lambda scored: np.abs(scored.errors),
    "crps": lambda scored: scored.crps,
    "log_score": lambda scored: -scored.log_score,
}


def _mean(values: np.ndarray) -> np.ndarray:
    """Average over the origins that have a value."""
    counts = (~np.isnan(values)).sum(axis=0)
    return np.where(counts > 0, np.nansum(values, axis=0) / np.maximum(counts, 1), np.nan)


def _frame(trials: Trials, columns: dict[str, np.ndarray]) -> DataFrame:
    """Return `(steps, m)` arrays as columns, with a row for each series and step."""
    import pandas as pd

    levels = [trials.series, range(1, trials.steps + 1)]
    index = pd.MultiIndex.from_product(levels, names=["series", "step"])
    return pd.DataFrame({name: values.T.ravel() for name, values in columns.items()}, index)


def table(trials: Trials) -> DataFrame:
    """See `Backtest.table`."""
    import pandas as pd

    def figures(scored: Scored) -> dict[str, np.ndarray]:
        return {
            "rmse": scored.rmse,
            "mae": _mean(np.abs(scored.errors)),
            "coverage": _mean(scored.held),
            "count": scored.counts,
            "crps": _mean(scored.crps),
            "log_score": _mean(scored.log_score),
            "mase": _mean(np.abs(scored.errors) / trials.naive_errors[:, None]),
        }

    frames = {name: _frame(trials, figures(scored)) for name, scored in trials.models.items()}
    return pd.concat(frames, names=["model"])


def compare(trials: Trials, a: str, b: str, loss: str) -> DataFrame:
    """See `Backtest.compare`."""
    checked_choice("loss", loss, tuple(_LOSSES))
    for name in (a, b):
        if name not in trials.models:
            raise ValueError(f"there is no model {name!r}; there are {list(trials.models)}")
    first, second = (_LOSSES[loss](trials.models[name]) for name in (a, b))
    with np.errstate(invalid="ignore", divide="ignore"):
        gain = first - second
        if loss == "log_score":
            size = {"log_score_gain": -_mean(gain)}
        else:
            size = {f"{loss}_ratio": _mean(first + 0 * second) / _mean(second + 0 * first)}
    # Members may share their shocks, so the test is of their mean at each origin.
    gain = _mean(gain.reshape(-1, trials.members, *gain.shape[1:]).swapaxes(0, 1))
    tests = np.empty((2, *gain.shape[1:]))
    for step, i in np.ndindex(gain.shape[1:]):
        tests[:, step, i] = _diebold_mariano(gain[:, step, i], step + 1)
    return _frame(trials, size | {"statistic": tests[0], "p_value": tests[1]})


def _diebold_mariano(differences: np.ndarray, steps: int) -> tuple[float, float]:
    """Test that differences of loss have mean zero, as Harvey, Leybourne and Newbold correct it.

    They overlap, so their variance takes in `steps - 1` autocovariances; with Bartlett's weights
    if it would otherwise not be positive.
    """
    from scipy.special import stdtr

    seen = ~np.isnan(differences)
    n = int(seen.sum())
    if n <= steps + 1 or np.isinf(differences).any():
        return np.nan, np.nan
    mean = differences[seen].mean()
    d = np.where(seen, differences - mean, 0)
    products = np.array([d[k:] @ d[:-k] for k in range(1, steps)])
    variance = d @ d + 2 * products.sum()
    if variance <= 0:
        variance = d @ d + 2 * products @ (1 - np.arange(1, steps) / steps)
    if variance <= 0:
        return np.nan, np.nan
    statistic = mean / np.sqrt(variance) * np.sqrt((n - steps) * (n - steps + 1))
    return statistic, 2 * stdtr(n - 1, -abs(statistic))


def overview(trials: Trials) -> list[str]:
    """Return lines of text: each model's figures at the first and the last step."""
    shown = sorted({0, trials.steps - 1})
    figures = ("RMSE", "CRPS", "coverage")
    heads = [f"{figure} at {step + 1}" for figure in figures for step in shown]
    lines = [f"Backtest from {trials.extent}, with {100 * trials.level:g}% intervals"]
    for i, series in enumerate(trials.series):
        cells = [[series, *heads]]
        for name, scored in trials.models.items():
            sizes = [f"{x:#.4g}" for a in (scored.rmse, _mean(scored.crps)) for x in a[shown, i]]
            shares = [f"{value:.1%}" for value in _mean(scored.held)[shown, i]]
            cells.append([f"  {name}", *sizes, *shares])
        lines += ["", *aligned(cells)]
    return lines


def baselines(
    y: np.ndarray, firsts: np.ndarray, origins: np.ndarray, steps: int, period: int
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return each baseline's means and standard errors; they broadcast to `(origins, steps, m)`."""
    shift = y[np.isnan(y).argmin(axis=0), np.arange(y.shape[1])]  # keeps the digits of a high level
    mean, squares = (_running_mean((y - shift) ** k, firsts, origins) for k in (1, 2))
    spread = np.sqrt(np.maximum(squares - mean**2, 0))
    found = {"mean": ((mean + shift)[:, None], spread[:, None])}
    found["last"] = _random_walk(y, firsts, origins, steps, 1)
    if period > 1:
        found["season"] = _random_walk(y, firsts, origins, steps, period)
    return found


def naive_errors(y: np.ndarray, firsts: np.ndarray, origins: np.ndarray, lag: int) -> np.ndarray:
    """Return the mean absolute change over `lag` rows, `(origins, m)`: the unit of the MASE."""
    size = _running_mean(np.abs(y[lag:] - y[:-lag]), firsts, origins - lag)
    return np.where(size > 0, size, np.nan)


def _random_walk(
    y: np.ndarray, firsts: np.ndarray, origins: np.ndarray, steps: int, lag: int
) -> tuple[np.ndarray, np.ndarray]:
    """Repeat the latest value that lies a multiple of `lag` rows back."""
    (n, m), ahead = y.shape, np.arange(steps)
    rows, columns = np.arange(n)[:, None], np.arange(m)
    seen = np.pad(np.where(np.isnan(y), -1, rows), ((0, -n % lag), (0, 0)))
    last_seen = np.maximum.accumulate(seen.reshape(-1, lag, m)).reshape(-1, m)[:n]
    latest, before = last_seen[origins[:, None] + ahead % lag - lag], last_seen[:-lag]
    values = np.where(latest < firsts[:, None, None], np.nan, y[latest, columns])
    per_row = (y[lag:] - y[before, columns]) ** 2 / (rows[lag:] - before)  # across gaps too
    variance = _running_mean(np.where(before < 0, np.nan, per_row), firsts, origins - lag)
    age = (origins[:, None] + ahead)[..., None] - latest
    return values, np.sqrt(variance[:, None] * age)


def _running_mean(values: np.ndarray, firsts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    def between(terms: np.ndarray) -> np.ndarray:
        sums = np.pad(terms.cumsum(axis=0), ((1, 0), (0, 0)))
        return sums[stops] - sums[firsts]

    counts = between(~np.isnan(values))
    return np.where(counts > 0, between(np.nan_to_num(values)) / np.maximum(counts, 1), np.nan)
