"""Out-of-sample errors, scored. Errors are `(origins, steps, m)`, NaN where there is none."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._data.kinds import DataFrame, Index
from ..text import aligned


@dataclass(frozen=True, eq=False)
class Trials:
    """Several models' forecasts from the same origins."""

    errors: dict[str, np.ndarray]
    held: dict[str, np.ndarray]  # whether each interval held
    series: tuple[str, ...]
    origins: np.ndarray  # how many rows came before each
    index: "Index | None"  # of all the rows
    level: float

    @cached_property
    def steps(self) -> int:
        return next(iter(self.errors.values())).shape[1]

    def rmse(self, name: str) -> np.ndarray:
        """Return `(steps, m)`."""
        return np.sqrt(_mean(self.errors[name] ** 2))

    def coverage(self, name: str) -> np.ndarray:
        """Return `(steps, m)`."""
        return _mean(np.where(np.isnan(self.errors[name]), np.nan, self.held[name]))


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

    def figures(name: str) -> dict[str, np.ndarray]:
        errors = trials.errors[name]
        return {
            "rmse": trials.rmse(name),
            "mae": _mean(np.abs(errors)),
            "coverage": trials.coverage(name),
            "count": (~np.isnan(errors)).sum(axis=0),
        }

    return pd.concat(
        {name: _frame(trials, figures(name)) for name in trials.errors}, names=["model"]
    )


def compare(trials: Trials, a: str, b: str) -> DataFrame:
    """See `Backtest.compare`."""
    for name in (a, b):
        if name not in trials.errors:
            raise ValueError(f"there is no model {name!r}; there are {list(trials.errors)}")
    first, second = trials.errors[a] ** 2, trials.errors[b] ** 2
    gain = first - second
    tests = np.empty((2, *gain.shape[1:]))
    for step, i in np.ndindex(gain.shape[1:]):
        tests[:, step, i] = _diebold_mariano(gain[:, step, i], step + 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = _mean(first + 0 * second) / _mean(second + 0 * first)
    return _frame(trials, {"mse_ratio": ratio, "statistic": tests[0], "p_value": tests[1]})


def _diebold_mariano(differences: np.ndarray, steps: int) -> tuple[float, float]:
    """Test that differences of loss have mean zero, as Harvey, Leybourne and Newbold correct it.

    They overlap, so their variance takes in `steps - 1` autocovariances; with Bartlett's weights
    if it would otherwise not be positive.
    """
    from scipy.special import stdtr

    seen = ~np.isnan(differences)
    n = int(seen.sum())
    if n <= steps + 1:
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
    heads = [f"{figure} at {step + 1}" for figure in ("RMSE", "coverage") for step in shown]
    lines = [f"Backtest from {len(trials.origins)} origins, with {100 * trials.level:g}% intervals"]
    for i, series in enumerate(trials.series):
        cells = [[series, *heads]]
        for name in trials.errors:
            sizes = [f"{value:#.4g}" for value in trials.rmse(name)[shown, i]]
            shares = [f"{value:.1%}" for value in trials.coverage(name)[shown, i]]
            cells.append([f"  {name}", *sizes, *shares])
        lines += ["", *aligned(cells)]
    return lines
