"""What the other series' last two rows add to a series' own model.

The coefficients share a normal prior whose scale is learned. They are kept only where they raise
the marginal likelihood. The series' own regular coefficients are then estimated again beside them.
"""

from dataclasses import replace

import numpy as np

from ..._data.steps.calendar_terms import Group
from .arima import filtered, polynomial
from .regression import Prior, regress
from .scales import robust_weights
from .single import Fitted, Task

_LAGS = 2
_LEAST_GAIN = 2.0  # in the log of the marginal likelihood
_ROUNDS = 3


def with_cross_lags(
    i: int, task: Task, fits: dict[int, Fitted], least_share: float
) -> tuple[Fitted, dict[int, np.ndarray], dict[int, np.ndarray]] | None:
    """Return series `i`'s new fit, and by series its entries of `phi` and their covariance.

    It is `None` unless they explain `least_share` of the one-step variance. Entries are in the
    units of the standardized series.
    """
    fit, seen = fits[i], ~np.isnan(task.y)
    arima, c = fit.solution.arima, fit.solution.c
    others = [j for j in fits if j != i]
    if not others or arima.order[0] <= _LAGS:
        return None
    # Another series' level would be taken for this one's, so it is differenced as this one's is.
    root = c[arima.factors[1].ar][0] if arima.has_level else float(arima.order[1] > 0)
    maps = [_to_lags(0 if fits[j].solution.arima.order[1] else root, fits[j]) for j in others]
    inputs = np.concatenate([_inputs(fits[j], own) for j, own in zip(others, maps, strict=True)])
    spread = np.tile(1 / np.arange(1, _LAGS + 1), len(others)) * fit.errors[seen].std()
    prior = Prior.of([Group("", [""] * len(inputs), inputs, spread)], [False])
    prior = prior._replace(variance=prior.spread * 0.02 / len(others))
    free = slice(arima.factors[int(arima.has_level)].ma.stop)
    is_ar = np.zeros(len(c), bool)
    for factor in arima.factors:
        is_ar[factor.ar] = True
    gamma, first = np.zeros(len(inputs)), fit.errors
    for turn in range(_ROUNDS):
        own, lagged = arima.whiten(c, fit.u), arima.without_ma(c, inputs)
        errors = own - gamma @ lagged
        slopes = np.where(is_ar[:, None], arima.slopes(c, own), arima.slopes(c, errors))[free]
        weights = robust_weights(errors / fit.sizes, seen, task.df)[0] / fit.sizes**2
        table = np.vstack([slopes, lagged, own]) * np.sqrt(weights)
        gram, k = table @ table.T, len(slopes)
        gram[:k, :k] += arima.precision[free, free]
        gram[:k, -1] = gram[-1, :k] = gram[:k, -1] + (arima.precision @ (c - arima.mean))[free]
        # The own coefficients are solved for first, which leaves a plain regression.
        solved = np.linalg.solve(gram[:k, :k], gram[:k, k:])
        reduced = gram[k:, k:] - gram[k:, :k] @ solved
        found, prior = regress(reduced, prior, 2)
        gamma = found.mean
        gain = gamma @ reduced[-1, :-1] - gamma @ reduced[:-1, :-1] @ gamma / 2 - found.cost
        if turn == 0 and gain < _LEAST_GAIN + least_share * seen.sum() / 4:
            return None
        step = np.zeros(len(c))
        step[free] = solved[:, -1] - solved[:, :-1] @ gamma
        trials = (arima.bounded(c - step / 2**n) for n in range(8))
        c = next(filter(arima.is_admissible, trials), c)
    errors = (arima.whiten(c, fit.u) - gamma @ arima.without_ma(c, inputs)) * seen
    if np.sum((errors / fit.sizes) ** 2) > (1 - least_share) * np.sum((first / fit.sizes) ** 2):
        return None
    parts = np.arange(len(gamma)).reshape(-1, _LAGS)
    entries = {j: gamma[at] @ to for j, to, at in zip(others, maps, parts, strict=True)}
    roots = {j: found.root[:, at] @ to for j, to, at in zip(others, maps, parts, strict=True)}
    fit = replace(fit, solution=replace(fit.solution, c=c), errors=errors)
    return fit, entries, {j: root.T @ root for j, root in roots.items()}


def _to_lags(root: float, other: Fitted) -> np.ndarray:
    """Return how each coefficient enters `phi` at lags 1 to 3: as `B^lag (1 - root B)`."""
    size = other.errors.std() + 1e-300
    return (np.eye(_LAGS, _LAGS + 1) - root * np.eye(_LAGS, _LAGS + 1, 1)) / size


def _inputs(other: Fitted, to_lags: np.ndarray) -> np.ndarray:
    """`phi` multiplies the series after its differences and its seasonal AR factors."""
    arima, v = other.solution.arima, other.u
    for spacing, ar, _ in arima.factors[1 + arima.has_level :]:
        v = filtered(polynomial(other.solution.c[ar]), np.ones(1), v, spacing)
    for lag in arima.lags:
        v = v - np.pad(v, (lag, 0))[: len(v)]
    return to_lags @ np.array([np.pad(v, (lag, 0))[: len(v)] for lag in range(1, _LAGS + 2)])
