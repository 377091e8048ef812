"""The historical decomposition: what each shock contributed to each row."""

from dataclasses import dataclass

import numpy as np

from ..._core.boundary import checked_flag
from ..._data.labels import DataFrame, Frame, Labels
from ..._data.series import difference
from ..._data.steps.steps import Steps
from ..._estimation.filter import smoothing
from ..._estimation.record import Record
from ..._model.structure import Structure
from ..in_sample import impute
from .propagation import series_response
from .scheme import cholesky_impact
from .structural import Identify, is_ordered, read_scheme

_MOST_CELLS = 250_000_000
_SHORTEST_CHORD = 1e-6  # relative to the value; below it, the tangent is more accurate


@dataclass(frozen=True, eq=False)
class History:
    """`base + shares.sum(axis=-1)` is the series. `base` is a DataFrame if `y` was pandas.

    `shares[t, i, j]` is what shock `j`, from the first row to row `t`, added to series `i`. `base`
    is the rest: the mean, the regressors, the calendar, outliers, what came before the first row,
    and any shocks that were not identified. `shocks` is `(n, k)`, in standard deviations, as
    expected given all the data.
    """

    shares: np.ndarray
    base: Frame
    shocks: np.ndarray
    _labels: Labels
    _shock_names: list[str]

    def table(self) -> DataFrame:
        """Return a DataFrame with a column for each series and part: its base, then each shock.

        Example:
            `fit.historical_decomposition().table()["unemp"]`
        """
        import pandas as pd

        parts = [self._labels.names, ["(base)", *self._shock_names]]
        values = np.concatenate([np.asarray(self.base)[..., None], self.shares], axis=2)
        columns = pd.MultiIndex.from_product(parts, names=["series", "part"])
        return pd.DataFrame(values.reshape(len(values), -1), self._labels.index, columns)


def historical_decomposition(record: Record, identify: Identify | None, levels: bool) -> History:
    """See `Fit.historical_decomposition`."""
    record.check_fitted()
    s, steps = record.structure, record.steps
    in_levels = checked_flag("levels", levels) or record.model.form.in_levels
    if latent := record.family.latent:
        (shocks, shares), names = latent.contributions(record, identify), latent.names(record)
    else:
        if record.data.y.size * s.m > _MOST_CELLS:
            raise ValueError(f"the decomposition would have more than {_MOST_CELLS} numbers")
        shocks, impact, names = _shocks(record, identify)
        each = impact * np.nan_to_num(shocks)[:, None]
        shares = series_response(s, record.plain, in_levels, each, len(each))
    y, is_differenced = impute(record, aggregated=False)[0], s.every_lag and not in_levels
    if steps:
        shares[steps.closed(record.rows)] = 0
        if levels or (not is_differenced and all(t.power == 1 for t in steps.transforms)):
            shares = _in_units(steps, y, shares)
        else:
            y = steps.transformed(y)
    if is_differenced:
        y = _differences(s, record.plain, y)
    shares[np.isnan(y)] = np.nan
    base = record.labels.frame(y - shares.sum(axis=2))
    return History(shares, base, shocks, record.labels, names)


def _shocks(record: Record, identify: Identify | None) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Return the shocks, their impact and their names. A series set aside has no shock."""
    s, series, scheme = record.structure, record.data, read_scheme(record, identify)
    is_aside = np.isin(np.arange(s.m), record.steps.aside if record.steps else [])
    # Any variance and values will do for such a series, since no other depends on it.
    x = record.plain + s.join({"sigma": np.diag(is_aside)})
    series = series._replace(y=np.where(is_aside, 0, series.y))
    impact = cholesky_impact(s, x) * ~is_aside if is_ordered(identify) else scheme.impact(record)
    weights = np.linalg.solve(s.block(x, "sigma"), impact)
    shocks = smoothing.shocks(s, x, series, smoothed=True) @ weights
    return shocks, impact, scheme.names(record, impact.shape[1])


def _in_units(steps: Steps, y: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Divide the gap between `y` and its path without the shocks in proportion to their shares.

    Under a log, that is the logarithmic mean Divisia decomposition.
    """
    z, total, tangent = steps.transformed(y), shares.sum(axis=2), np.exp(-steps.log_slopes(y))
    gap = steps.restored(z) - steps.restored(z - total)
    slope = np.divide(gap, total, tangent, where=np.abs(total) > _SHORTEST_CHORD * np.abs(z))
    shares = shares * slope[..., None]
    if steps.relations:
        on_others = steps.relations.weights[:, 2:][:, : y.shape[1]]
        shares[:, steps.aside] = on_others @ np.nan_to_num(shares)
    return shares


def _differences(s: Structure, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return each series with its own differences taken, and NaN where they leave no value."""
    w = np.full_like(y, np.nan)
    w[sum(s.lags) :] = difference(y[None], s.lags)[0]
    if s.integration:
        w = np.where(s.block(x, "integration") > 0, np.diff(w, axis=0, prepend=np.nan), w)
    return w
