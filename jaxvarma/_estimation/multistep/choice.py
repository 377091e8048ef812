"""Choose a series' ARIMA errors: a slowly moving level, a difference, or exponential smoothing."""

import numpy as np

from ..._data.frequency import YEAR
from ..._data.steps.transform import BoxCox
from ..._model.lag_algebra import inverse_roots
from . import single
from .arima import Arima, arima_of
from .single import Fitted, Task

FEW = 12  # observations, under which a series says too little about its own errors
# Exponential smoothing, in which the level moves by 0.1, 0.3 or 0.7 of each error.
SLOW, USUAL, FAST = (arima_of((0, 1, 1), (), False, (theta,)) for theta in (0.9, 0.7, 0.3))
_FEWEST, _FEWEST_SALES = 3, 5  # values, and values other than zero, for a model to be chosen
_CLEARLY_STATIONARY = 60.0  # the rows times the largest root's distance from 1
_GAIN_IF_SLOW, _GAIN_IF_FAST = 4.0, 1.0  # that a level needs in the log of the marginal likelihood
# If less than this share of a shock lasts, a slow level forecasts better than a difference does.
_WALK, _LEEWAY = 0.6, 10.0
_LONG = 1000  # rows. Fewer measure that share badly, and earn less of the leeway.


def best_fit(
    task: Task, arimas: tuple[Arima, ...], transform: BoxCox | None, step: float
) -> tuple[Task, Fitted]:
    """Fit the one model of `arimas`, or choose between two: a difference and a moving level.

    The first of two is the usual one, and a series with too few values gets smoothing instead.
    Without a `transform`, that is chosen too. `step` is the seconds between rows.
    """
    values, (usual, *others) = task.y[~np.isnan(task.y)], arimas
    if others and len(values) >= FEW and np.count_nonzero(values) < _FEWEST_SALES:
        usual = SLOW
    elif others and (len(values) < _FEWEST or not np.ptp(values)):
        usual = USUAL
    if usual.is_held:
        return single.smoothed(task, usual, transform or BoxCox())
    power = transform.power if transform else 1 if others and len(values) < FEW else None
    fit = single.with_best_power(task, usual, power)
    if not others or (usual.has_level and _is_clearly_stationary(fit)):
        return task, fit
    start = single.begin(task, fit.solution.transform, others[0], fit.solution)
    level, difference = [fit, single.solve(task, start, 2)][:: 1 if usual.has_level else -1]
    # Short walks look stationary.
    needed = (_GAIN_IF_FAST if usual.has_level else _GAIN_IF_SLOW) + 60 / len(task.y)
    if usual.has_level and YEAR < len(task.y) * step < 2 * YEAR:
        needed += 2  # A yearly cycle that is seen once can take up a walk.
    if usual.has_level and lasting_share(difference) < _WALK:
        needed -= _LEEWAY * min(len(task.y) / _LONG, 1)
    return task, level if level.evidence - difference.evidence > needed else difference


def lasting_share(fit: Fitted) -> float:
    """Return how much of a shock is left after many rows."""
    return float(fit.solution.arima.weights(fit.solution.c, 60)[-1])


def _is_clearly_stationary(fit: Fitted) -> bool:
    """A slow level that keeps only a small share of each error does not count as a root."""
    arima, c = fit.solution.arima, fit.solution.c
    fast, (root, ma) = c[arima.factors[0].ar], c[arima.factors[1].ar.start :][:2]
    largest = max(np.abs(inverse_roots(fast[:, None, None])).max(), root * (root - ma > 0.02))
    return bool(len(fit.u) * (1 - largest) > _CLEARLY_STATIONARY)
