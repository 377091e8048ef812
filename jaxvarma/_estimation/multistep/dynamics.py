"""The ARMA coefficients of one series, by Gauss-Newton steps on its prediction errors.

One-step errors say little about what matters a day ahead, if the model is only an approximation.
So the last steps minimise the errors at several horizons at once, as Xia and Tong (2011) propose.
"""

from typing import NamedTuple

import numpy as np

from .arima import Arima
from .scales import robust_weights

_HORIZONS = 4  # spaced geometrically
_SETTLED = 0.1  # a squared step, in standard errors
_HALVINGS = 8


class GaussNewtonStep(NamedTuple):
    """The coefficients, and the curvature of the log posterior before the last step."""

    c: np.ndarray
    errors: np.ndarray  # (horizons, rows)
    curvature: np.ndarray


def restricted_pull(arima: Arima, c: np.ndarray, spent: np.ndarray) -> np.ndarray:
    """Return what restricted maximum likelihood adds to the gradient.

    A regression takes up some of the errors' slow movement, so that they seem less persistent than
    they are. The rows of `spent` are the weighted errors that its uncertainty stands for.
    """
    from scipy.fft import irfft, next_fast_len, rfft

    n = spent.shape[1]
    waves = rfft(spent.astype(np.float32), size := next_fast_len(2 * n, real=True))
    products = irfft((waves.real**2 + waves.imag**2).sum(axis=0), size)[:n]
    return arima.slopes(c, np.eye(1, n)[0]) @ products


def improve(
    arima: Arima, c: np.ndarray, u: np.ndarray, weights: np.ndarray, pull: np.ndarray
) -> GaussNewtonStep:
    """Lower the weighted squares of the one-step errors of `u`, plus the prior's penalty."""
    errors = arima.whiten(c, u)[None]
    for _ in range(3):
        moved = _step(arima, c, u, errors, weights[None], np.ones(1, int), pull)
        if moved.c is c:
            break
        c, errors = moved[:2]
    return moved


def improve_ahead(
    arima: Arima,
    c: np.ndarray,
    u: np.ndarray,
    seen: np.ndarray,
    reach: int,
    df: float,
    pull: np.ndarray,
) -> np.ndarray:
    """Return the coefficients that predict `u` best from 1 to `reach` rows ahead."""
    horizons = np.unique(np.geomspace(1, reach, _HORIZONS).round().astype(int))
    errors = errors_ahead(arima, c, u, horizons)
    counted = seen & (np.arange(len(u)) >= horizons[:, None])
    # Errors at a long horizon overlap, so each says less.
    share = (2 / len(horizons) / horizons**0.3)[:, None]
    for _ in range(4):
        weights = [robust_weights(*pair, df)[0] for pair in zip(errors, counted, strict=True)]
        moved = _step(arima, c, u, errors, share * weights, horizons, pull)
        if moved.c is c:
            break
        c, errors = moved[:2]
    return c


def errors_ahead(arima: Arima, c: np.ndarray, u: np.ndarray, horizons: np.ndarray) -> np.ndarray:
    """Return the errors of predicting `u` so many rows ahead, `(horizons, rows)`."""
    errors = arima.whiten(c, u)
    if horizons[-1] == 1:
        return errors[None]
    return _convolved(errors[None], arima.weights(c, horizons[-1])[None], horizons)[:, 0]


def _slopes(arima: Arima, c: np.ndarray, errors: np.ndarray, horizons: np.ndarray) -> np.ndarray:
    """An error `h` rows ahead is the first `h` responses, convolved with the one-step errors."""
    slopes = arima.slopes(c, errors)
    if horizons[-1] == 1:
        return slopes
    responses = arima.weights(c, horizons[-1])
    total = _convolved(slopes, responses[None], horizons)
    total -= _convolved(errors[None], arima.slopes(c, responses), horizons)
    return np.concatenate(total, axis=1)


def _convolved(x: np.ndarray, kernels: np.ndarray, horizons: np.ndarray) -> np.ndarray:
    """Convolve rows of `x` with the `kernels` cut at each horizon: `(horizons, count, rows)`."""
    from scipy.fft import irfft, next_fast_len, rfft

    n, reach = x.shape[-1], kernels.shape[-1]
    size = next_fast_len(n + reach, real=True)
    cut = kernels * (np.arange(reach) < horizons[:, None, None])
    return irfft(rfft(x, size) * rfft(cut, size), size)[..., :n]


def _step(
    arima: Arima,
    c: np.ndarray,
    u: np.ndarray,
    errors: np.ndarray,
    weights: np.ndarray,
    horizons: np.ndarray,
    pull: np.ndarray,
) -> GaussNewtonStep:
    """Take one step, halving it until it helps. If none does, `c` itself comes back."""
    slopes, weights = _slopes(arima, c, errors[0], horizons), weights.ravel()
    weighted = slopes * weights
    curvature = weighted @ slopes.T + arima.precision
    gradient = weighted @ errors.ravel() + arima.precision @ (c - arima.mean) + pull
    step = np.linalg.solve(curvature + 1e-12 * np.diag(curvature.diagonal()), gradient)
    if step @ gradient > _SETTLED:
        before = weights @ errors.ravel() ** 2 + arima.penalty(c)
        for halvings in range(_HALVINGS):
            if arima.is_admissible(trial := arima.bounded(c - step / 2**halvings)):
                after = errors_ahead(arima, trial, u, horizons)
                if (
                    weights @ after.ravel() ** 2 + arima.penalty(trial) + 2 * pull @ (trial - c)
                    < before
                ):
                    return GaussNewtonStep(trial, after, curvature)
    return GaussNewtonStep(c, errors, curvature)
