"""The historical decomposition: what each shock contributed to each row."""

from dataclasses import dataclass

import numpy as np

from ..._core.boundary import checked_flag
from ..._data.kinds import DataFrame, Frame
from ..._data.labels import Labels
from ..._data.series import difference
from ..._estimation.filter import smoothing
from ..._estimation.record import Record
from ..._model.structure import Structure
from ..factors.responses import check_identify, contributions
from ..factors.smoothed import factor_names
from ..recursion import Recursion
from .structural import Identify, read_scheme

_MOST_CELLS = 250_000_000


@dataclass(frozen=True, eq=False)
class History:
    """`base + shares.sum(axis=-1)` is the series. `base` is a DataFrame if `y` was pandas.

    `shares[t, i, j]` is what shock `j`, from the first row to row `t`, added to series `i`. `base`
    is the rest: the mean, the regressors, what came before the first row, and any shocks that were
    not identified. `shocks` is `(n, k)`, in standard deviations, as expected given all the data.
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
    s, x, series = record.structure, record.plain, record.data
    in_levels = checked_flag("levels", levels) or record.model.outline.in_levels
    if record.has_factors:
        check_identify(identify)
        shocks, shares = contributions(record)
        base = record.labels.frame(record.factor_pass.smoothed(False) - shares.sum(axis=2))
        return History(shares, base, shocks, record.labels, factor_names(record))
    if series.y.size * s.m > _MOST_CELLS:
        raise ValueError(f"the decomposition would have more than {_MOST_CELLS} numbers")
    scheme = read_scheme(record, identify)
    impact = scheme.impact(record)
    weights = np.linalg.solve(s.block(x, "sigma"), impact)
    shocks = smoothing.shocks(s, x, series, smoothed=True) @ weights
    shares = _shares(Recursion.of(s, x, in_levels), impact, np.nan_to_num(shocks))
    described = smoothing.impute(s, x, series)[0]
    if not in_levels:
        described = _differences(s, x, described)
    shares[np.isnan(described)] = np.nan
    base = record.labels.frame(described - shares.sum(axis=2))
    return History(shares, base, shocks, record.labels, scheme.names(record, impact.shape[1]))


def _shares(recursion: Recursion, impact: np.ndarray, shocks: np.ndarray) -> np.ndarray:
    """Run each shock through the model alone, from rest."""
    m, k = impact.shape
    states, shares = np.zeros((k, len(recursion.loading))), np.empty((len(shocks), m, k))
    for t, row in enumerate(shocks):
        states = recursion.step(states, (impact * row).T)
        shares[t] = states[:, :m].T
    return shares


def _differences(s: Structure, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return each series with its own differences taken, and NaN where they leave no value."""
    w = np.full_like(y, np.nan)
    w[sum(s.lags) :] = difference(y[None], s.lags)[0]
    if s.integration:
        w = np.where(s.block(x, "integration") > 0, np.diff(w, axis=0, prepend=np.nan), w)
    return w
