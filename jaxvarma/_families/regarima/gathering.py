"""From the separate fits of a table's series to one model, its estimates, and its residuals."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._data.labels import Labels
from ..._data.series import Series
from ..._kalman.filter import regression_part
from ..._model.lag_algebra import inverse_roots
from ..._model.model import Model
from ..._model.structure import LAG_KEYS, Season, Structure
from ..._optimize.status import Estimates, Status
from ..._prep.calendar import SLOTS
from ..results import Results
from . import arima as scales
from . import single
from .filter import ResidualBootstrap
from .separate import T_WEIGHTS, Separate, has_ties, with_cross_lags
from .single import FEW, Fitted, Task

_GUESS = 0.5  # a standard deviation over the level, for a series that has shown none
_SCORES = 200  # normal ones, which stand in for too few residuals
_LOOSEST = 1.15  # the size of residuals after GARCH. More would make the paths' variance explode.
_CLEAR = 3.0  # the squared t statistic of a trend that keeps half its size after a turn
_TURNING = 12  # rows. A series of `n` has a new trend in each later row with the chance (12 / n)^2.
_STEEP = 120  # rows. A longer series has shown that its trend is a smaller share of a shock.
_SHORTEST = 15  # rows. With far fewer, the error of the estimates covers such a turn already.
_LONG_RUN = 200  # rows, after which a shock's effect counts as lasting
_POOL = 3000  # the latest residuals that are kept
_LEAST_SHARE = 0.05  # of the variance, for cross lags to replace estimates that look further ahead
MESSAGE = "Estimated series by series, from the prediction errors."
_ROWS_A_STEP_AHEAD = 30  # for each row of the furthest horizon that the estimates look to


class Finished(NamedTuple):
    """The fits after their last improvements. Dicts are by the position of the series."""

    separate: Separate
    cross: dict[int, tuple[dict[int, np.ndarray], dict[int, np.ndarray]]]  # entries, covariances
    garch: dict[int, tuple[float, float]]
    is_wary: bool  # whether forecasts allow for trends that turn


def finish(
    separate: Separate, reach: int, has_garch: bool | None, is_wary: bool = False
) -> Finished:
    """Tune each series for `reach` rows ahead; add cross lags and GARCH where they help."""
    tasks = separate.tasks
    alone = {j: single.looking_ahead(tasks[j], fit, reach) for j, fit in separate.fits.items()}
    found = {i: with_cross_lags(i, tasks[i], alone, _LEAST_SHARE * (reach > 1)) for i in alone}
    fits = {i: one[0] if one else alone[i] for i, one in found.items()}
    cross = {i: one[1:] for i, one in found.items() if one}
    if cross and not _is_stationary(fits, cross):
        fits, cross = alone, {}
    garch = {
        j: scales.choose_garch(fit.errors / fit.sizes, ~np.isnan(tasks[j].y), bool(has_garch))
        for j, fit in fits.items()
        if (has_garch and not np.isnan(tasks[j].y).all())
        or (has_garch is None and _can_show_garch(tasks[j].y))
    }
    return Finished(
        separate._replace(fits=fits), cross, {j: g for j, g in garch.items() if g[0]}, is_wary
    )


def _can_show_garch(y: np.ndarray) -> bool:
    """Among ties, the variance would fall to nothing, and every move would be a huge shock."""
    return (~np.isnan(y)).sum() >= FEW and not has_ties(y)


def _is_stationary(fits: dict[int, Fitted], cross: dict) -> bool:
    place = {j: k for k, j in enumerate(fits)}
    phi = np.zeros((max(f.solution.arima.order[0] for f in fits.values()), len(fits), len(fits)))
    for i, fit in fits.items():
        own = fit.solution.arima.blocks(fit.solution.c)[0]
        phi[: len(own), place[i], place[i]] = own
        for j, entries in cross.get(i, [{}])[0].items():
            phi[: len(entries), place[i], place[j]] = entries
    return bool(np.abs(inverse_roots(phi)).max() < 0.9999)


def gather(done: Finished, model: Model) -> tuple[Model, Estimates, ResidualBootstrap, np.ndarray]:
    """Return the model with its unused entries held, the estimates, the residuals, and the line
    (a constant and a trend for each series) that is left to the steps.
    """
    s, (tasks, fits, prep, beta, *_) = model.structure, done.separate
    x, parts = np.nan_to_num(model.fixed), []  # `parts` are places in x, and their covariance.
    place = np.arange(s.size)
    for j, fit in fits.items():
        parts += _own_entries(s, j, fit, x)
        parts += _regression_entries(model, j, fit, done.separate, x)
        entries, covariances = done.cross.get(j, ({}, {}))
        for i, values in entries.items():
            ratio, at = fit.solution.unit / fits[i].solution.unit, s.block(place, "phi")[:3, j, i]
            x[at] = values * ratio
            parts.append((at, covariances[i] * ratio**2))
    for j, pair in done.garch.items():
        at = np.array([s.block(place, key)[j] for key in ("arch", "garch")])
        x[at] = pair
        parts.append((at, np.full((2, 2), np.nan)))
    s.block(x, "beta")[:], x[s.mask("df")] = beta, T_WEIGHTS
    sigma, sigma_cov = _sigma(s, tasks, fits)
    x[s.slices["sigma"]] = s.stored(sigma)
    is_used = s.stored(np.outer(sigma.diagonal(), sigma.diagonal())) > 0
    parts.append((place[s.slices["sigma"]][is_used], sigma_cov[np.ix_(is_used, is_used)]))
    free = np.isin(place, np.concatenate([at for at, _ in parts]))
    model = replace(model, fixed=np.where(free, np.nan, x))
    e, position = Estimates.blank(1, model, True), free.cumsum() - 1
    e.x[0] = e.reduced[0] = x
    e.cov[0], e.gradient[0] = 0, np.where(free, np.nan, 0)
    for at, cov in parts:
        e.cov[0][np.ix_(position[at], position[at])] = cov
    e.status[0], e.message[0], e.starts[0], e.starts_at_best[0] = Status.CONVERGED, MESSAGE, 1, 1
    e.iterations[0] = e.evaluations[0] = sum(fit.solution.rounds for fit in fits.values())
    e.parameters[0] += sum(fit.posterior.used[1:].sum() - beta.shape[1] for fit in fits.values())
    # What `mu` now says is taken out of the preprocessing's line.
    n, none = prep.design.rows, np.zeros((1, 2, s.regressors))
    first, second = regression_part(s, x[None], none)[0]
    line = prep.coefficients[:, :2] - np.column_stack(
        [first + n * (second - first), n * (second - first)]
    )
    return model, e, _noise(done, s.m, sigma), line


def _own_entries(s: Structure, j: int, fit: Fitted, x: np.ndarray) -> list[tuple]:
    arima, c = fit.solution.arima, fit.solution.c
    blocks, place = arima.blocks(c), np.arange(s.size)
    pairs = zip(LAG_KEYS, blocks, strict=False)
    at = np.concatenate([s.block(place, key)[: len(own), j, j] for key, own in pairs])
    x[at] = np.concatenate(blocks)
    # The map to the blocks is linear in each coefficient, so a unit step gives its slope.
    jacobian = np.reshape(
        [np.concatenate(arima.blocks(c + d)) - x[at] for d in np.eye(len(c))], (len(c),) * 2
    )
    return [(at, jacobian.T @ np.linalg.solve(fit.curvature, jacobian))] * (not arima.is_held)


def _regression_entries(
    model: Model, j: int, fit: Fitted, separate: Separate, x: np.ndarray
) -> list[tuple]:
    """`mu` is the constant of an undifferenced series, and the trend of one differenced once."""
    s, prep, place = model.structure, separate.prep, np.arange(model.structure.size)
    own = prep.coefficients.shape[1]
    root = fit.posterior.root[:, : len(separate.units)] * fit.solution.unit / separate.units
    at, roots = [*s.block(place, "beta")[j]], [root[:, own:]]
    if s.mean and s.block(model.free, "mu")[j] and (lags := fit.solution.arima.lags) in ((), (1,)):
        column, rows = (1, prep.design.rows) if lags else (0, 1)
        at.append(s.block(place, "mu")[j])
        x[at[-1]] = prep.coefficients[j, column] / rows
        centres = np.nanmean(separate.groups[-1].columns, axis=1) * (not lags)
        roots.append((root[:, column] - root[:, own:] @ centres)[:, None] / rows)
    whole = np.hstack(roots)
    return [(np.array(at, int), whole.T @ whole)]


def _standardized(tasks: dict[int, Task], fits: dict[int, Fitted], m: int) -> np.ndarray:
    """Return the errors over their sizes, `(rows, m)`, in the units of the transformed series."""
    errors = np.full((len(next(iter(tasks.values())).y) if tasks else 1, m), np.nan)
    for j, fit in fits.items():
        errors[:, j] = np.where(np.isnan(tasks[j].y), np.nan, fit.errors / fit.sizes)
        errors[:, j] *= fit.solution.unit
        seen = np.flatnonzero(~np.isnan(errors[:, j]))
        if len(seen) > 2:  # The first row has no prediction.
            errors[seen[0], j] = np.nan
    return errors


def _sigma(
    s: Structure, tasks: dict[int, Task], fits: dict[int, Fitted]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the shocks' covariance, and that of its estimate under an elliptical distribution."""
    errors = _standardized(tasks, fits, s.m)
    counts, errors = (~np.isnan(errors)).sum(axis=0).clip(1), np.nan_to_num(errors)
    units = np.array([fits[j].solution.unit if j in fits else 0 for j in range(s.m)])
    errors /= np.sqrt(counts)
    guesses = [_guess(tasks[j], fits[j]) if j in fits else 0 for j in range(s.m)]
    sigma = errors.T @ errors + np.diag(scales.LEAST_VARIANCE * units**2 + guesses / counts)
    # A little shrinkage of the correlations keeps it positive definite however few the rows.
    sigma *= 1 - (1 - np.eye(s.m)) / (counts.max() + 1)
    kurtosis = [np.sum(errors[:, j] ** 4) * counts[j] / sigma[j, j] ** 2 / 3 for j in fits]
    kappa, (a, b) = max(np.mean(kurtosis or [1]), 1), s.triangle
    products = sigma[np.ix_(a, a)] * sigma[np.ix_(b, b)] + sigma[np.ix_(a, b)] * sigma[np.ix_(b, a)]
    return sigma, (kappa * products + (kappa - 1) * np.outer(*[sigma[a, b]] * 2)) / counts.max()


def _guess(task: Task, fit: Fitted) -> float:
    """Return a variance that counts as one more residual, where a short series has shown none."""
    y = task.y[~np.isnan(task.y)]
    if len(y) >= FEW or (len(y) > 2 and np.ptp(y) > 0):
        return 0.0
    size = np.abs(y).max(initial=0) or 1.0
    return float(_GUESS * size * np.exp(fit.solution.transform.log_slope(np.array(size)))) ** 2


def _noise(done: Finished, m: int, sigma: np.ndarray) -> ResidualBootstrap:
    from scipy.special import ndtri

    tasks, fits = done.separate[:2]
    pool = _standardized(tasks, fits, m)
    by_slot, drift, (df, bias) = np.ones((SLOTS, m)), np.zeros((m, 2, 2)), np.zeros((2, m))
    counts = (~np.isnan(pool)).sum(axis=0)
    for j, fit in fits.items():
        s, found, own = fit.solution, fit.posterior, pool[:, j] / np.sqrt(sigma[j, j])
        count = max(counts[j], 1)
        by_slot[:, j], df[j] = fit.by_slot, max(count - found.used.sum(), 2)
        slope = np.diff(s.arima.whiten(s.c, tasks[j].columns[1])[-2:]).sum()
        roots = np.column_stack([found.root @ fit.ending, found.root[:, 1] * slope]) * s.unit
        # A trend that was shrunk to nothing is not known to be nothing.
        least = np.sqrt(sigma[j, j] / count / 2 * (1 - found.used[1]))
        drift[j] = np.linalg.qr(np.vstack([roots, [least, 0]]), "r")
        if _guess(tasks[j], fit):
            pool[:, j] = np.nan
            continue
        # Errors with t weights need not average zero. Differenced, their mean is a drift.
        bias[j] = np.nanmean(own) * (found.used[1] if s.arima.lags else 1)
        if j in done.garch:
            own /= np.sqrt(scales.variance_path(own**2, *done.garch[j])[:-1])
            own /= max(np.sqrt(np.nanmean(own**2)) / _LOOSEST, 1)
        # Each residual is made what it would be had its row been left out of the estimation.
        leverage = np.square(found.root @ fit.whitened).sum(axis=0)
        own[leverage > 0.9] = np.nan if (leverage <= 0.9).sum() > 3 else own[leverage > 0.9]
        own *= (1 + min(len(s.c) / count, 0.3 if count >= FEW else 1 / count)) / (
            1 - leverage.clip(0, 0.5)
        )
        pool[:, j] = own - np.nanmean(own)
    pool = pool[~np.isnan(pool).all(axis=1)][-_POOL:]
    is_guessed = np.isnan(pool).all(axis=0) & (sigma.diagonal() > 0)
    if not len(pool) or is_guessed.any():
        pool = (
            np.tile(pool, (-(-_SCORES // len(pool)), 1))
            if len(pool)
            else np.full((_SCORES, m), np.nan)
        )
    rng = np.random.default_rng(0)
    for column, needs_scores in zip(pool.T, is_guessed, strict=True):
        if needs_scores:
            column[:] = rng.permutation(ndtri((np.arange(len(pool)) + 0.5) / len(pool)))
        gaps = np.isnan(column)
        column[gaps] = rng.choice(column[~gaps], gaps.sum()) if not gaps.all() else 0
    rows = done.separate.prep.design.rows
    return ResidualBootstrap(
        pool.round(3), by_slot, drift, df.clip(1), rows, bias, *_outlook(done, sigma)
    )


def _outlook(done: Finished, sigma: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the bootstrap's `turn` and `passing`.

    The fewer the rows, the less they say of how long a trend lasts. After a turn, the trend is
    smaller on average, unless it was clear, and it may differ by its own size or by a shock's.
    No trend is sure to last for longer than it has been seen.
    """
    tasks, fits, prep = done.separate[:3]
    turn, passing = np.zeros((5, len(sigma))), np.zeros(len(sigma))
    for j, fit in fits.items() if done.is_wary else ():
        s, count = fit.solution, max((~np.isnan(tasks[j].y)).sum(), 1)
        slope, error = (a[j, 1] / prep.design.rows for a in (prep.coefficients, prep.errors))
        psi = s.arima.weights(s.c, _LONG_RUN)
        lasting = float(psi[-1]) * bool(s.arima.lags)
        change = -slope / (1 + (slope / (error + 1e-300)) ** 2 / _CLEAR)
        shock = sigma[j, j] * min(lasting**2, count >= FEW) * min(_STEEP / count, 1) ** 4
        spread = np.sqrt(2 * slope**2 + 0.5 * shock)
        turn[:, j] = (
            min(_TURNING / count, count / _SHORTEST) ** 2,
            change,
            spread,
            slope,
            max(count, 6),
        )
        spikes = [one.size**2 for one in prep.outliers if (one.series, one.kind) == (j, "additive")]
        passing[j] = 1 + np.sum((psi[1:] - lasting) ** 2) + sum(spikes) / count / sigma[j, j]
    return turn, passing


def reach_of(seasons: tuple[Season, ...], rows: int, is_slow: bool) -> int:
    """Return how far ahead the estimates look: twice a long first season, or else 12 rows.

    Months and quarters are too few to spare the precision, so they look one row ahead.
    """
    first = seasons[0].period if seasons else 1
    wanted = 2 * first if first > 12 else 1 if is_slow else 12
    return max(1, min(wanted, rows // _ROWS_A_STEP_AHEAD))


def recorded(done: Finished, model: Model, labels: Labels, series: Series) -> Results:
    """Return the results of these fits, with its log-likelihood."""
    model, estimates, noise, line = gather(done, model)
    prep = done.separate.prep
    prep = replace(prep, coefficients=np.hstack([line, prep.coefficients[:, 2:]]))
    results = Results(model, estimates, "gauss_newton", labels, series, prep=prep, bootstrap=noise)
    return replace(results, estimates=results.scored())
