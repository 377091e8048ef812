"""The posterior predictive law of later rows: an equal mixture of each draw's forecast."""

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from .._analysis.forecasts.forecasting import Forecast, Question, answer, later_rows, with_labels
from .._analysis.tails import stretched_t
from .._data.series import Series
from .._estimation.filter.filtering import filter_series
from .draws import Draws

_BISECTIONS = 30
_NUMBERS_AT_ONCE = 2**23
_LEAST_ROWS = 256  # that the filter makes room for


def forecast(draws: Draws, question: Question) -> Forecast:
    """Return the mixture's moments and its central interval."""
    question, s, count = question.checked(), draws.model.structure, len(draws.plain)
    later, index = later_rows(draws.model, draws.labels, question)
    rows = max(draws.series.y.shape[1], question.steps, _LEAST_ROWS)
    pieces = 1 + count * (rows * s.m * (s.m + 4) + s.state_size**2) // _NUMBERS_AT_ONCE
    parts = [
        _components(draws, x, later, question)
        for x in np.array_split(draws.plain, min(pieces, count))
    ]
    means, scales, df, covs = map(np.concatenate, zip(*parts, strict=True))
    mean = means[0] + (means - means[0]).mean(axis=0)  # exact where a scenario sets the cell
    cov = (covs.sum(axis=0) + np.einsum("dsi,dsj->sij", means - mean, means - mean)) / count
    stderr, tail = np.sqrt(cov.diagonal(axis1=1, axis2=2).clip(0)), (1 - question.level) / 2
    lower, upper = (side * _quantile(side * means, scales, df, tail) for side in (1, -1))
    return with_labels(Forecast(mean, stderr, lower, upper, cov), draws.labels, index)


def _components(
    draws: Draws, x: np.ndarray, later: Series, question: Question
) -> tuple[np.ndarray, ...]:
    """Return the centre, scale and degrees of freedom of each draw's forecast; and, as one member,
    the sum of their covariances.
    """
    s, each = draws.model.structure, np.zeros(len(x), int)
    state, later = filter_series(s, x, draws.series.take(each)).state, later.take(each)
    ahead = answer(s, x, state, later, question, None)
    df, scale = np.full(ahead.mean.shape, np.inf), ahead.stderr
    if s.student:  # The tails are those of a free forecast.
        nothing = later._replace(y=np.full_like(later.y, np.nan))
        free = ahead if np.isnan(later.y).all() else answer(s, x, state, nothing, question, None)
        df, stretch = stretched_t(s.df(x), free.stderr**2)
        scale = scale * stretch
    return ahead.mean, scale, df, ahead.cov.sum(axis=0, keepdims=True)


def _quantile(means: np.ndarray, scales: np.ndarray, df: np.ndarray, share: float) -> np.ndarray:
    """Bisect the mixture's distribution function, between its components' own quantiles."""
    is_normal = np.isinf(df).all()
    own = means + scales * (ndtri(share) if is_normal else stdtrit(df, share))
    low, high = own.min(axis=0), own.max(axis=0)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        with np.errstate(divide="ignore", invalid="ignore"):  # A cell that is given has no spread.
            z = (middle - means) / scales
        too_low = (ndtr(z) if is_normal else stdtr(df, z)).mean(axis=0) < share
        low, high = np.where(too_low, middle, low), np.where(too_low, high, middle)
    return (low + high) / 2
