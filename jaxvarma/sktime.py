"""`fit` and `auto` as sktime forecasters, for its pipelines, tuners and evaluations."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from ._api.auto import auto
from ._api.fit import Fit
from ._api.fitting import Start, fit
from ._model.aggregation import Aggregate
from ._model.shrinkage import Shrink
from ._model.specification import Order, SeasonalOrder
from ._optimize.status import Progress
from ._prep.calendar import Calendar
from ._prep.holiday_dates import Holidays
from ._prep.preprocessing import Transform
from ._prep.support import Bounds
from ._sktime.forecaster import Forecaster

__all__ = ["VARMA", "AutoVARMA"]


class VARMA(Forecaster):
    """A VARMA model by exact maximum likelihood, as an sktime forecaster.

    The arguments are those of `jaxvarma.fit`, whose `exog` is sktime's `X`. Once fitted, `fit_` is
    the `jaxvarma.Fit`. With `aggregate`, predictions are of the sums, as `y` shows them.

    Examples
    --------
    >>> from sktime.datasets import load_airline
    >>> from jaxvarma.sktime import VARMA
    >>> forecaster = VARMA((1, 0), stderr=None).fit(load_airline().diff())
    >>> forecaster.predict_interval([1, 2, 3], coverage=0.9).shape
    (3, 2)
    """

    bounds: Bounds = None  # for a pickle from before there were these arguments
    noise: bool = False

    def __init__(
        self,
        order: Order,
        *,
        seasonal_order: SeasonalOrder | None = None,
        mean: bool | None = None,
        fixed: Mapping[str, ArrayLike] | None = None,
        cov: str = "full",
        method: str = "auto",
        truncate: float | None = None,
        stderr: str | None = "hessian",
        start: Start | None = None,
        starts: int | None = None,
        tol: float = 1e-4,
        max_evals: int | None = None,
        optimizer: Any = None,
        monitor: bool | int | Callable[[Progress], Any] | None = None,
        shrink: Shrink | None = None,
        shocks: str = "normal",
        aggregate: Aggregate | None = None,
        volatility: str | None = None,
        transform: Transform = None,
        calendar: Calendar | str | None = None,
        outliers: str | None = None,
        stationary: bool = True,
        bounds: Bounds = None,
        noise: bool = False,
    ) -> None:
        self.order = order
        self.seasonal_order = seasonal_order
        self.mean = mean
        self.fixed = fixed
        self.cov = cov
        self.method = method
        self.truncate = truncate
        self.stderr = stderr
        self.start = start
        self.starts = starts
        self.tol = tol
        self.max_evals = max_evals
        self.optimizer = optimizer
        self.monitor = monitor
        self.shrink = shrink
        self.shocks = shocks
        self.volatility = volatility
        self.aggregate = aggregate
        self.transform = transform
        self.calendar = calendar
        self.outliers = outliers
        self.stationary = stationary
        self.bounds = bounds
        self.noise = noise
        super().__init__()

    def _estimate(self, y: pd.DataFrame, exog: pd.DataFrame | None, options: dict) -> Fit:
        return fit(y, exog=exog, **options)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Return settings for sktime's checks. They share a shape, and so their compiled code."""
        return [
            {"order": (1, 0), "stderr": None},
            {"order": (1, 0, 0), "stderr": None, "starts": 1, "tol": 1e-2},
        ]


class AutoVARMA(Forecaster):
    """The model that `jaxvarma.auto` chooses, as an sktime forecaster.

    The arguments are those of `jaxvarma.auto`, whose `exog` is sktime's `X`. A choice that is
    `"auto"` is left to it. Once fitted, `fit_` is the `jaxvarma.Fit`, whose summary says what was
    chosen.

    Examples
    --------
    >>> from sktime.datasets import load_airline
    >>> from jaxvarma.sktime import AutoVARMA
    >>> forecaster = AutoVARMA(period=1).fit(load_airline().diff())
    >>> forecaster.predict([1, 2, 3]).shape
    (3,)
    """

    bounds: Bounds = None  # for a pickle from before there was this argument

    def __init__(
        self,
        *,
        period: int | Sequence[int] | None = None,
        holidays: Holidays | None = None,
        aggregate: Aggregate | None = None,
        progress: bool | None = False,
        transform: Transform = "auto",
        calendar: Calendar | str | None = "auto",
        volatility: str | None = "auto",
        outliers: str | None = "auto",
        shocks: str = "auto",
        bounds: Bounds = None,
    ) -> None:
        self.period = period
        self.holidays = holidays
        self.aggregate = aggregate
        self.progress = progress
        self.transform = transform
        self.calendar = calendar
        self.volatility = volatility
        self.outliers = outliers
        self.shocks = shocks
        self.bounds = bounds
        super().__init__()

    def _estimate(self, y: pd.DataFrame, exog: pd.DataFrame | None, options: dict) -> Fit:
        given = {k: v for k, v in options.items() if not (isinstance(v, str) and v == "auto")}
        return auto(y, exog=exog, **given)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Return settings for sktime's checks."""
        return [{"period": 1}, {"period": 1, "progress": None}]
