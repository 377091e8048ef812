"""The posterior predictive law of later rows: an equal mixture of each draw's normal forecast."""

from functools import partial

import jax
import numpy as np
from jax import Array, lax
from scipy.special import ndtr, ndtri

from .._analysis.forecasts import Forecast
from .._core.inference import Prediction, forecast
from .._core.params import Params

_BISECTIONS = 50
_DRAWS_AT_ONCE = 100


def predictive(draws: Params, y: np.ndarray, steps: int, level: float) -> Forecast:
    """Return the mixture's moments and its central interval of probability `level`."""
    with jax.enable_x64(True):
        means, covs, deviations = map(np.asarray, _each_forecast(draws, y, steps))
    mean = means.mean(axis=0)
    between = np.einsum("dsi,dsj->sij", means - mean, means - mean) / len(means)
    tail = (1 - level) / 2
    lower, upper = _quantile(means, deviations, tail), -_quantile(-means, deviations, tail)
    cov = covs.mean(axis=0) + between
    return Forecast(mean, np.sqrt(np.diagonal(cov, axis1=1, axis2=2)), lower, upper, cov)


@partial(jax.jit, static_argnames="steps")
def _each_forecast(draws: Params, y: Array, steps: int) -> Prediction:
    return lax.map(lambda params: forecast(params, y, steps), draws, batch_size=_DRAWS_AT_ONCE)


def _quantile(means: np.ndarray, deviations: np.ndarray, probability: float) -> np.ndarray:
    """Bisect the mixture's distribution function, between its components' own quantiles."""
    own = means + ndtri(probability) * deviations
    low, high = own.min(axis=0), own.max(axis=0)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        too_low = ndtr((middle - means) / deviations).mean(axis=0) < probability
        low, high = np.where(too_low, middle, low), np.where(too_low, high, middle)
    return (low + high) / 2
