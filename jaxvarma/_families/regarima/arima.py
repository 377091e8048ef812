"""One series' ARIMA errors: their factors and prior, their size, and steps toward their estimates.

The factors are applied one after another, from zeros before the first row. Arrays have time on the
last axis.

The ARMA coefficients of one series, by Gauss-Newton steps on its prediction errors.

One-step errors say little about what matters a day ahead, if the model is only an approximation.
So the last steps minimise the errors at several horizons at once, as Xia and Tong (2011) propose.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._model.structure import Season

_LARGEST_ROOT = 0.9995
_GAPS_AT_ONCE = 256
_STEADY = 2.0  # the squared t statistic under which a season's drift is taken to be none
# A factor (1 - ar B^s) / (1 - ma B^s) lets a pattern drift. These are the prior mean and standard
# deviation of `ar`, and then of `ar - ma`, which is the share of an error that the pattern keeps.
_SEASON = (0.88, 0.08, 0.08, 0.08)
_LEVEL = (0.975, 0.015, 0.05, 0.08)
_ONE, _DIFFERENCE = np.ones(1), np.array([1.0, -1.0])
LEAST_VARIANCE = 1e-14  # of a series' own variance
# The pairs (arch, garch) that are tried, from a slow drift in the variance to short bursts.
_GARCH = (
    (0.02, 0.975),
    (0.05, 0.94),
    (0.1, 0.88),
    (0.1, 0.898),
    (0.2, 0.795),
    (0.1, 0.7),
    (0.2, 0.75),
    (0.2, 0.4),
    (0.35, 0.5),
)
_GARCH_GAIN = 5.0  # in the log-likelihood, for it to count
_BACKCAST = 30  # rows, whose variance the candidates start from
_HORIZONS = 4  # spaced geometrically
_SETTLED = 0.1  # a squared step, in standard errors
_HALVINGS = 8


class LagRatio(NamedTuple):
    """`(1 - c[ar] B^spacing - ...) / (1 - c[ma] B^spacing - ...)`, for the coefficients `c`."""

    spacing: int
    ar: slice
    ma: slice


class Arima:
    """The orders, and a normal prior on the coefficients of all the factors.

    With `has_level`, the last AR and MA roots of the regular part are a factor of their own, near
    the unit circle: a level that moves slowly. Coefficients that are `held` are not estimated.
    """

    def __init__(
        self,
        order: tuple[int, int, int],
        seasons: Sequence[Season],
        has_level: bool = False,
        held: tuple[float, ...] = (),
    ) -> None:
        (p, d, q), self.has_level, self.order = order, has_level, order
        self.lags = (1,) * d + tuple(f.period for f in seasons for _ in range(f.D))
        self.longest = max((season.period for season in seasons), default=1)
        p, q = p - has_level, q - has_level
        parts = [_regular_prior(p, d, q), *[_drifting_prior(*_LEVEL)] * has_level]
        parts += [_seasonal_prior(season) for season in seasons]
        orders = [(1, p, q), *[(1, 1, 1)] * has_level, *((f.period, f.P, f.Q) for f in seasons)]
        self.mean = np.concatenate([mean for mean, _ in parts])
        self.precision = np.zeros((len(self.mean),) * 2)
        self.factors, first = [], 0
        for (spacing, ars, mas), (_, precision) in zip(orders, parts, strict=True):
            last = first + ars + mas
            self.factors.append(
                LagRatio(spacing, slice(first, first + ars), slice(last - mas, last))
            )
            self.precision[first:last, first:last], first = precision, last
        each = zip(self.factors[1 + has_level :], seasons, strict=True)
        self.drifting = [(f.ar.start, f.ma.start) for f, s in each if s[:3] == (1, 0, 1)]
        self.start = self.mean.copy()
        if p and q:
            self.start[0], self.start[p] = 0.5, 0.85 * bool(d)
        self.is_held = bool(held)
        if held:
            self.mean, self.start = np.array([held, held])
            self.precision = 1e12 * np.eye(len(held))

    def whiten(self, c: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the one-step errors of `x`."""
        for spacing, top, bottom in self._filters(c):
            x = filtered(top, bottom, x, spacing)
        return x

    def without_ma(self, c: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Divide `x` by the MA polynomials."""
        for spacing, _, bottom in self._filters(c):
            x = filtered(_ONE, bottom, x, spacing)
        return x

    def weights(self, c: np.ndarray, count: int) -> np.ndarray:
        """Return the first `count` responses to a shock."""
        x = np.eye(1, count)[0]
        for spacing, top, bottom in self._filters(c):
            x = filtered(bottom, top, x, spacing) if spacing < count else x
        return x

    def _filters(self, c: np.ndarray) -> list[tuple[int, np.ndarray, np.ndarray]]:
        """Return the numerators and denominators, with those of one spacing multiplied out."""
        found: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        each = [(f.spacing, polynomial(c[f.ar]), polynomial(c[f.ma])) for f in self.factors]
        for spacing, top, bottom in each + [(lag, _DIFFERENCE, _ONE) for lag in self.lags]:
            if spacing in found:
                top, bottom = map(np.convolve, found[spacing], (top, bottom))
            found[spacing] = top, bottom
        return [(spacing, *pair) for spacing, pair in found.items()]

    def jacobian(self, c: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Return the derivatives of the one-step `errors` in `c`, `(len(c), rows)`."""
        result = np.zeros((len(c), len(errors)))
        for spacing, *sides in self.factors:
            for side, sign in zip(sides, (-_ONE, _ONE), strict=True):
                if side.stop > side.start:
                    undone = filtered(sign, polynomial(c[side]), errors, spacing)
                    for k, row in enumerate(result[side], 1):
                        row[k * spacing :] = undone[: -k * spacing]
        return result

    def bounded(self, c: np.ndarray) -> np.ndarray:
        """Return `c` with a level that never moves against an error, since errors would pile up."""
        if not self.has_level:
            return c
        c, (_, ar, ma) = c.copy(), self.factors[1]
        c[ma] = np.minimum(c[ma], c[ar])
        return c

    def steadied(self, c: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        """Shrink each season's drift toward none, by James and Stein's rule.

        A normal prior cannot say that many patterns are exactly fixed.
        """
        c, cov = c.copy(), np.linalg.inv(curvature)
        for ar, ma in self.drifting:
            gain, variance = c[ar] - c[ma], cov[ar, ar] + cov[ma, ma] - 2 * cov[ar, ma]
            c[ma] = c[ar] - (max(gain - _STEADY * variance / gain, 0) if gain > 0 else 0)
        return c

    def is_admissible(self, c: np.ndarray) -> bool:
        """Whether every factor is stationary and invertible."""
        values = c.tolist()
        return all(_is_stable(values[side]) for _, *sides in self.factors for side in sides)

    def penalty(self, c: np.ndarray) -> float:
        """Return twice the negative log of the prior, up to a constant."""
        return (c - self.mean) @ self.precision @ (c - self.mean)

    def filled(self, c: np.ndarray, u: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """Return `u` with its prediction in each of the rows `gaps`, so their errors are zero."""
        from scipy.linalg.lapack import dtrtrs

        if not len(gaps):
            return u
        u, inverse = u.copy(), self.whiten(c, np.eye(1, len(u))[0])
        for first in range(0, len(gaps), _GAPS_AT_ONCE):
            rows = gaps[first : first + _GAPS_AT_ONCE]
            errors = self.whiten(c, u[: rows[-1] + 1])[rows]
            u[rows] -= dtrtrs(inverse[np.abs(rows[:, None] - rows)], errors, lower=1)[0]
        return u

    def blocks(self, c: np.ndarray) -> list[np.ndarray]:
        """Return the coefficients of `phi` and `theta`, and then of each season's pair."""
        parts = [c[side] for _, *sides in self.factors for side in sides]
        if not self.has_level:
            return parts
        merged = [-np.convolve(polynomial(parts[i]), polynomial(parts[i + 2]))[1:] for i in (0, 1)]
        return merged + parts[4:]


arima_of = lru_cache(maxsize=256)(Arima)


def polynomial(coefficients: np.ndarray) -> np.ndarray:
    """Return `1 - c[0] B - ...`."""
    return np.concatenate((_ONE, -coefficients))


def filtered(top: np.ndarray, bottom: np.ndarray, x: np.ndarray, spacing: int = 1) -> np.ndarray:
    """Apply `top(B^spacing) / bottom(B^spacing)` along the last axis."""
    from scipy.signal import lfilter

    if len(bottom) == 1:  # SciPy would then loop in Python.
        bottom = np.append(bottom, 0)
    if spacing == 1:
        return lfilter(top, bottom, x)
    *lead, n = x.shape
    padded = np.zeros((*lead, -(-n // spacing), spacing))
    padded.reshape(*lead, -1)[..., :n] = x
    return lfilter(top, bottom, padded, axis=-2).reshape(*lead, -1)[..., :n]


def _is_stable(coefficients: list[float]) -> bool:
    """Step down through the partial autocorrelations."""
    c = [value / _LARGEST_ROOT**lag for lag, value in enumerate(coefficients, 1)]
    while c:
        if not abs(last := c.pop()) < 1:
            return False
        c = [(a + last * b) / (1 - last * last) for a, b in zip(c, c[::-1], strict=True)]
    return True


def _regular_prior(p: int, d: int, q: int) -> tuple[np.ndarray, np.ndarray]:
    ar, ma = np.zeros(p), np.zeros(q)
    ar[:1], ma[:1] = (0.2, 0.5) if d else (0.6, 0.2)
    spreads = [(0.4 if d else 0.6) / np.arange(1, p + 1), 0.4 / np.arange(1, q + 1)]
    return np.concatenate([ar, ma]), np.diag(np.concatenate(spreads) ** -2)


def _drifting_prior(
    ar: float, ar_spread: float, gain: float, gain_spread: float
) -> tuple[np.ndarray, np.ndarray]:
    root = np.array([[1 / ar_spread, 0], [1 / gain_spread, -1 / gain_spread]])
    return np.array([ar, ar - gain]), root.T @ root


def _seasonal_prior(season: Season) -> tuple[np.ndarray, np.ndarray]:
    if season[:3] == (1, 0, 1):
        return _drifting_prior(*_SEASON)
    mean = np.zeros(season.P + season.Q)
    mean[season.P :][:1] = 0.6 * bool(season.D)
    return mean, np.eye(len(mean)) / 0.4**2


def robust_weights(errors: np.ndarray, seen: np.ndarray, df: float) -> tuple[np.ndarray, float]:
    """Return each error's precision as a t distribution weighs it, and their log-likelihood.

    An infinite `df` gives the normal. Constants that depend on `df` alone are left out.
    """
    squares, count = errors**2 * seen, max(seen.sum(), 1)
    variance = squares.sum() / count + LEAST_VARIANCE
    if df == math.inf:
        return seen / variance, -count * math.log(variance) / 2
    for _ in range(4):
        weights = seen * (df + 1) / (df + squares / variance)
        variance = weights @ squares / (weights.sum() + 1e-300) + LEAST_VARIANCE
    misfit = (df + 1) * np.log1p(squares / (variance * df)).sum()
    return weights / variance, -(misfit + count * math.log(variance)) / 2


def by_slot(errors: np.ndarray, seen: np.ndarray, slots: np.ndarray, count: int) -> np.ndarray:
    """Return each slot's relative size of error, shrunk toward 1 as far as noise could explain."""
    if not (sizes := np.abs(errors[seen])).size:
        return np.ones(count)
    sizes, slots = np.minimum(sizes / (sizes.mean() + 1e-300), 8), slots[seen]
    rows = np.bincount(slots, minlength=count)
    means = np.bincount(slots, sizes, count) / rows.clip(1)
    spare = len(sizes) - (rows > 0).sum()
    if spare < len(sizes) / 2 or not means.any():
        return np.ones(count)
    # A slot's own effect can fit its few rows, and does so more closely once they weigh more.
    noise = np.square(sizes - means[slots]).sum() / spare / np.mean(means[slots] ** 2) + 1e-9
    noise = noise / (rows - 2).clip(0.5)
    logs = np.log(means.clip(0.02)) * (rows > 0)
    signal = max(logs[rows > 0].var() - noise[rows > 0].mean(), 0)
    scales = np.exp(logs * signal / (signal + noise)).clip(1 / rows.clip(1))
    return scales / math.sqrt(np.mean(scales[slots] ** 2))


def rows_unseen(missing: np.ndarray, before: np.ndarray | int = 0) -> np.ndarray:
    """Return how many rows in a row are `missing` just before each row, and after the last."""
    shape = (1, *missing.shape[1:])
    number = np.arange(1, len(missing) + 1).reshape(-1, *[1] * (missing.ndim - 1))
    first = np.broadcast_to(-np.asarray(before), shape)
    marks = np.concatenate([first, np.where(missing, first, number)])
    return np.concatenate([0 * number[:1], number]) - np.maximum.accumulate(marks)


def variance_path(squares: np.ndarray, arch: float, garch: float, first: float = 1.0) -> np.ndarray:
    """Return a GARCH(1,1)'s variance in each row and after the last, over the long-run one.

    `squares` are in the same unit. A gap is NaN, and counts as the long-run variance.
    """
    excess = np.concatenate([[first - 1], arch * np.nan_to_num(squares - 1)])
    return 1 + filtered(np.ones(1), np.array([1, -garch]), excess)


def choose_garch(errors: np.ndarray, seen: np.ndarray, needed: bool) -> tuple[float, float]:
    """Return the most likely `(arch, garch)`; zeros if it gains little, unless it is `needed`."""
    squares = np.where(seen, errors**2 / (np.mean(errors[seen] ** 2) + 1e-300), np.nan)
    first = max(squares[seen][1:_BACKCAST].mean(), 0.05) if seen.sum() > 1 else 1.0

    def loglike(pair: tuple[float, float]) -> float:
        variances = variance_path(squares, *pair, first if pair[0] else 1.0)[:-1]
        own = robust_weights(errors / np.sqrt(variances), seen, 5)[1]
        return own - np.log(variances[seen]).sum() / 2

    values = [loglike(pair) for pair in _GARCH]
    is_worth_it = needed or max(values) > loglike((0, 0)) + _GARCH_GAIN
    return _GARCH[np.argmax(values)] if is_worth_it else (0.0, 0.0)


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
    return arima.jacobian(c, np.eye(1, n)[0]) @ products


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


def _jacobian(arima: Arima, c: np.ndarray, errors: np.ndarray, horizons: np.ndarray) -> np.ndarray:
    """An error `h` rows ahead is the first `h` responses, convolved with the one-step errors."""
    jacobian = arima.jacobian(c, errors)
    if horizons[-1] == 1:
        return jacobian
    responses = arima.weights(c, horizons[-1])
    total = _convolved(jacobian, responses[None], horizons)
    total -= _convolved(errors[None], arima.jacobian(c, responses), horizons)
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
    jacobian, weights = _jacobian(arima, c, errors[0], horizons), weights.ravel()
    weighted = jacobian * weights
    curvature = weighted @ jacobian.T + arima.precision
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
