"""News: how each new or revised cell moves the estimate of one cell.

The estimate is linear in the data. Before a release it is what it would be afterwards if every new
cell came in as expected. So the change is the sum of the cells' surprises times their weights in
the later estimate (Banbura and Modugno 2014).
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._analysis import components
from .._data.dates import local_clock
from .._data.labels import DataFrame, Labels, Table, empty_rows
from .._data.matching import row_at, rows_at
from .._data.series import Series
from .._families.results import Results
from .._model.aggregation import series_position
from .._prep.calendar import Rows
from .forecasting import MOST_STEPS, later_exog
from .given import read_release
from .refiltering import with_other_data

_MOST_PASSES = 5000
_NUDGE = 1e-4  # of a series' spread: the least surprise that shows its weight


@dataclass(frozen=True, eq=False)
class _Release:
    """The data before and after, both long enough to hold the target."""

    results: Results
    labels: Labels
    old: np.ndarray
    new: np.ndarray
    exog: np.ndarray
    target: tuple[int, int]

    @property
    def changed(self) -> np.ndarray:
        return ~np.isnan(self.new) & (self.new != self.old)

    def estimates(self, y: np.ndarray) -> np.ndarray:
        """Return every cell's estimate from these data, as `impute(aggregated=True)` gives it."""
        results = self.results
        if results.prep:
            exog = self.exog if self.exog.size else None
            results = with_other_data(results, self.labels.frame(y), exog)
        else:
            results = replace(results, series=Series.of([y], [self.exog]))
        return components.impute(results, True)[0]


def news(
    results: Results, rows: Table, series: Hashable, time: Any, exog: "Table | None"
) -> tuple[str, Hashable, float, float, DataFrame]:
    """Return the fields of `News`. See `Fit.news`."""
    import pandas as pd

    results.check_fitted()
    release = _read(results, rows, series, time, exog)
    is_direct = results.family.latent and (not results.prep or results.prep.only_adds)
    expected, after, weights, impacts = (_by_one_pass if is_direct else _cell_by_cell)(release)
    (at, columns), (row, column) = np.nonzero(release.changed), release.target
    index, names = release.labels.index, release.labels.names
    table = {
        "time": at if index is None else index[at],
        "series": np.array(names, object)[columns],
        "observed": release.new[at, columns],
        "expected": expected[at, columns],
        "weight": weights + 0.0,
        "impact": impacts + 0.0,
        "revised": ~np.isnan(release.old[at, columns]),
    }
    label, before = row if index is None else index[row], float(expected[row, column])
    return names[column], label, before, float(after), pd.DataFrame(table)


def _read(
    results: Results, rows: Table, series: Hashable, time: Any, exog: "Table | None"
) -> _Release:
    labels, (y,), (past,), n = results.labels, results.table.y, results.table.exog, results.length
    values, index = read_release(rows, results)
    target = row_at(labels.index, time), series_position(series, labels.names, "series")
    places = rows_at(labels.index, n, index, len(values))
    if (more := max(places.max(initial=0) + 1, target[0] + 1, n) - n) > MOST_STEPS:
        raise ValueError(f"time is {more} rows ahead, and the limit is {MOST_STEPS}")
    old = np.pad(y, ((0, more), (0, 0)), constant_values=np.nan)
    new = old.copy()
    new[places] = np.where(np.isnan(values), old[places], values)
    if more:
        past = np.vstack([past, later_exog(results.model, exog, more, labels.index).values])
        labels = labels.extended(more, None)
    is_needed = ~empty_rows(new)[:, 0] | (np.arange(len(new)) == target[0])
    if (lacking := np.isnan(past).any(axis=1) & is_needed).any():
        raise ValueError(f"the fit has no exog for {labels.row_name(int(lacking.argmax()))}")
    return _Release(results, labels, old, new, past, target)


def _by_one_pass(release: _Release) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
    """A factor model gives all the weights at once."""
    results, changed, target = release.results, release.changed, release.target
    assert results.family.latent
    prep, effects = results.prep, np.zeros(changed.shape)
    if prep:
        clock = local_clock(release.labels.index)
        effects = prep.effects(Rows(np.arange(len(effects)), clock, release.exog))
    old, new = (Series.of([y - effects], [release.exog]) for y in (release.old, release.new))
    expected, after, weights = results.family.latent.news(results, old, new, target)
    expected = np.where(np.isnan(release.old), expected + effects, release.old)
    after += effects[target]
    if not np.isnan(release.new[target]):  # Spare the user the rounding.
        weights = np.zeros(weights.shape)
        weights[target] = 1
    return expected, after, weights[changed], (weights * (release.new - expected))[changed]


def _cell_by_cell(release: _Release) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
    """Move one cell at a time from its expected value to its observed one.

    Under a transform or with outliers the estimate is not linear, and a weight is then the slope
    across that move.
    """
    changed, target = release.changed, release.target
    if changed.sum() > _MOST_PASSES:
        raise ValueError(
            f"rows has {changed.sum()} new or revised cells, and but for Factors the limit is "
            f"{_MOST_PASSES}: pass fewer at a time"
        )
    expected = release.estimates(release.old)
    if np.isnan(expected[changed]).any() or np.isnan(expected[target]):
        raise ValueError("news needs a cell that the model says nothing of, in the very first rows")
    y, spread = np.where(changed, expected, release.old), np.nanstd(release.new, axis=0)

    def estimate() -> float:
        return release.estimates(y)[target]

    start = reached = estimate() if changed.any() else expected[target]
    weights, impacts = np.zeros((2, changed.sum()))
    for i, cell in enumerate(zip(*np.nonzero(changed), strict=True)):
        y[cell], earlier = release.new[cell], reached
        reached, surprise = estimate(), release.new[cell] - expected[cell]
        impacts[i], nudge = reached - earlier, _NUDGE * (spread[cell[1]] or 1)
        if abs(surprise) > nudge:
            weights[i] = impacts[i] / surprise
        else:
            y[cell] += nudge
            weights[i], y[cell] = (estimate() - reached) / nudge, release.new[cell]
    if (size := np.abs(impacts).sum()) and start != expected[target]:
        # The multistep filter fills gaps only approximately; what that leaves is shared out.
        growth = 1 + np.sign(impacts) * (start - expected[target]) / size
        weights, impacts = weights * growth, impacts * growth
    return expected, reached, weights, impacts
