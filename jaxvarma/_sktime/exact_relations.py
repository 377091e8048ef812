"""Series with no noise in them, which `fit` refuses and sktime expects a forecaster to take.

They are set aside, the other series are modelled, and forecasts continue the exact relation.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._api import alerts
from .._api.fit import Fit
from .._data.labels import read_table
from .._distributions.base import Distribution, Sampled
from .._distributions.closed_forms import Student, StudentSums
from .._distributions.wrappers import Patched
from .._model.aggregation import series_position
from .._prep.relations import Relations

Estimator = Callable[[pd.DataFrame, pd.DataFrame | None, dict[str, Any]], Fit]


class Split(NamedTuple):
    """Which series are modelled, and how the others follow from them."""

    relations: Relations
    names: tuple[str, ...]  # of all the series
    first: Hashable  # the label of the row from which the relations count time

    @property
    def kept(self) -> list[int]:
        return [j for j in range(len(self.names)) if j not in self.relations.aside]

    def modelled(self, y: pd.DataFrame) -> pd.DataFrame:
        """Return the kept columns, under the names that they had among all of them."""
        if not self.relations.aside:
            return y
        return y.iloc[:, self.kept].set_axis([self.names[j] for j in self.kept], axis=1)

    def row_of_first(self, y: pd.DataFrame) -> int:
        """Return the time of the first row of `y`, which an update may have moved earlier."""
        return -int(y.index.searchsorted(self.first))

    def whole(self, base: Distribution | None, exog: np.ndarray, times: np.ndarray) -> Distribution:
        """Return the distribution of all the series at `times`, from that of the kept ones."""
        if base is None:
            values = self.relations.values(np.zeros((len(times), len(self.names))), exog, times)
            return Student(values, np.zeros((*values.shape, len(self.names))))
        if not self.relations.aside:
            return base
        return Patched(self._implied(base, exog, times), base, np.s_[..., self.kept])

    def _implied(self, base: Distribution, exog: np.ndarray, times: np.ndarray) -> Distribution:
        """A linear function keeps a normal, a t or a sum of t's what it is. Others need paths."""
        if isinstance(base, Patched):
            first = slice(base.part.shape[0])
            part = self._implied(base.part, exog[first], times[first])
            return Patched(self._implied(base.whole, exog, times), part, base.cells)
        m, aside, (mean, cov) = len(self.names), list(self.relations.aside), base.moments

        def completed(kept: np.ndarray) -> np.ndarray:
            y = np.zeros((*kept.shape[:-1], m))
            y[..., self.kept] = kept
            y[..., aside] = self.relations.values(y, exog, times)
            return y

        on_all = np.eye(m)
        on_all[aside] = self.relations.weights[:, 2 : 2 + m]
        used = (weights := on_all[:, self.kept]) != 0
        is_unknown = used @ np.isnan(cov) @ used.T
        cov = np.where(is_unknown, np.nan, weights @ np.nan_to_num(cov) @ weights.T)
        mean, draw = completed(mean), lambda count, seed: completed(base.draw(count, seed))
        if isinstance(base, Student):
            return Student(mean, cov, base.df, draw)
        if isinstance(base, StudentSums):
            own, later, added = (weights @ part @ weights.T for part in base.parts)
            return StudentSums(mean, own, later, added, base.df, draw)
        return Sampled(draw, mean.shape, mean, cov, getattr(base, "count", None))

    def warn_if_broken(self, y: pd.DataFrame, exog: pd.DataFrame | None) -> None:
        """Warn of any series that has left its relation."""
        if not self.relations.aside:
            return
        values, first = values_of(exog, len(y)), self.row_of_first(y)
        is_broken = self.relations.broken(y.to_numpy(), values, first)
        names = [repr(self.names[j]) for j in np.compress(is_broken, self.relations.aside)]
        if names:
            text = (
                f"The exact relation of {', '.join(names)} no longer holds, but the forecasts "
                "still follow it. Estimate again, with update_params=True."
            )
            alerts.warn([text])


def values_of(exog: "pd.DataFrame | np.ndarray | None", rows: int) -> np.ndarray:
    """Return regressors as an array, which has no columns if there are none."""
    return np.zeros((rows, 0)) if exog is None else np.asarray(exog, float)


def estimate_anyway(
    estimate: Estimator, y: pd.DataFrame, exog: pd.DataFrame | None, options: dict[str, Any]
) -> tuple[Fit | None, Split]:
    """Return the fit of `y`; or if that is refused, warn and fit the series that have noise.

    The fit is `None` if there are no such series.
    """
    (values, labels), none = read_table(y), Relations((), np.zeros((0, 0)))
    try:
        return estimate(y, exog, options), Split(none, labels.names, y.index[0])
    except ValueError as error:
        refusal = error
    split = Split(Relations.find(values, values_of(exog, len(y))), labels.names, y.index[0])
    if not split.relations.aside or np.isinf(values).any():
        raise refusal
    regressors = () if exog is None else read_table(exog, "exog", "x")[1].names
    found = "; ".join(split.relations.described(labels.names, regressors))
    try:
        with alerts.gathering() as notes:
            kept = split.modelled(y)
            fit = estimate(kept, exog, _narrowed(options, split)) if split.kept else None
    except ValueError as error:
        raise ValueError(f"{found}, and the other series alone are refused: {error}") from None
    remedy = (
        f"The likelihood has no maximum, since {found}. Such series are left out of the model, and "
        "their forecasts take the relation to hold for ever."
    )
    alerts.warn([remedy, *notes])
    return fit, split


def _narrowed(options: dict[str, Any], split: Split) -> dict[str, Any]:
    """Return the options with those that go by series cut down to the kept ones."""
    options, names = dict(options), split.names
    for key in ("aggregate", "transform"):
        if isinstance(options.get(key), Mapping):
            by_place = {series_position(name, names, key): v for name, v in options[key].items()}
            options[key] = {names[j]: by_place[j] for j in split.kept if j in by_place}
    order = options.get("order")
    if isinstance(order, Sequence) and len(order) == 3 and np.shape(order[1]) == (len(names),):
        options["order"] = (order[0], tuple(order[1][j] for j in split.kept), order[2])
    return options
