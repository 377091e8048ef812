"""`auto`'s checks of its own answer: against a simple model, against the data's range, and of its
intervals.

A generous model can fit the sample as a whole and still fail at its end, which is what a forecast
starts from. So the checks look at the latest rows, and at the forecast itself.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._families.regarima.arima import Arima, arima_of, errors_ahead
from .._families.regarima.family import resampler
from .._families.regarima.separate import Separate, has_ties
from .._families.regarima.single import FAST, FEW, SLOW, USUAL, Fitted, Task
from .._families.results import Checks, Results
from .._model.structure import Season
from .._optimize.status import Status
from .._reports.summary import listed

_BY_SEASON = (0.999, 0.6)  # Each place in the season moves by 0.4 of its error.
_WORSE, _CLEARLY_WORSE = 1.1, 2.0  # squared errors over that of smoothing
_LATEST = 0.1  # of the rows, within the bounds below
_FEWEST, _MOST = 12, 200
_SEASONS = 4  # that the comparison spans
_SALES = 4  # values other than zero, likewise
_FALSE_ALARM = 1e-3
_ALLOWED_MISSES = 0.3  # of the 80% intervals, since misses come in runs
_GARCH_SHORTFALL = 1.1  # the latest standardised residuals' size over the whole sample's


class StepDown(NamedTuple):
    """The smoothing that replaces a series' model, and why."""

    arima: Arima
    reason: str


def step_downs(
    results: Results, separate: Separate, seasons: tuple[Season, ...]
) -> dict[int, StepDown]:
    """Return the series whose models clearly lose to smoothing, or forecast the implausible.

    Ties mislead the model, so with them a small loss is enough. Otherwise the bar rises with what
    chance could do in so few rows.
    """
    fits = {j: fit for j, fit in separate.fits.items() if not fit.solution.arima.is_held}
    found, strays = {}, _strays(results, separate, seasons) if fits else []
    for j, fit in fits.items():
        task = separate.tasks[j]
        arima, ratio, rows = _compared(task, fit, seasons)
        if j in strays:
            found[j] = StepDown(arima, "the model's forecast strayed far from the data")
        elif rows >= FEW and ratio > (
            _WORSE if has_ties(task.y) else _CLEARLY_WORSE + 5 / rows**0.5
        ):
            text = f"the model had {min(ratio, 999):.3g} times its squared error"
            found[j] = StepDown(arima, f"{text} in the last {rows} rows")
    return found


def _compared(task: Task, fit: Fitted, seasons: tuple[Season, ...]) -> tuple[Arima, float, int]:
    """Return the best smoothing, the model's squared error over its own, and the rows compared.

    The errors are those of the mean, in the user's units, from one row to a season ahead. The
    model has seen these rows, so its errors are enlarged as generalised cross-validation says.
    """
    s, rows = fit.solution, np.flatnonzero(~np.isnan(task.y))
    period = seasons[0].period if seasons else 1
    reach = max(min(max(period, 4), len(rows) // 4), 1)
    horizons = np.unique([1, round(reach**0.5), reach])
    count = max(_SEASONS * seasons[-1].period if seasons else 0, _FEWEST, int(_LATEST * len(rows)))
    # A lull in lumpy demand would favour any smoothing that has sunk to zero.
    count = max(count, len(rows) - np.flatnonzero(task.y[rows])[-_SALES:].min(initial=len(rows)))
    spikes = [row for kind, row in s.outliers if kind == "additive"]
    latest = np.setdiff1d(rows[reach:], spikes)[-count:]
    errors = s.unit * errors_ahead(s.arima, s.c, fit.u, horizons)
    y, spread = task.y[latest], np.sqrt(np.mean(errors[:, rows] ** 2, axis=1, keepdims=True))
    z = s.transform.forward(y) - errors[:, latest]
    mean = (s.transform.inverse(z + spread) + s.transform.inverse(z - spread)) / 2
    own = np.sum((y - mean) ** 2) / max(1 - fit.posterior.used.sum() / len(rows), 0.2) ** 2
    level = np.interp(np.arange(len(task.y)), rows, task.y[rows] - task.y[rows[:6]].mean())
    rivals = [
        SLOW,
        USUAL,
        FAST,
        *(arima_of((0, 0, 0), (s,), False, _BY_SEASON) for s in seasons[:1]),
    ]
    theirs = [np.sum(errors_ahead(a, a.start, level, horizons)[:, latest] ** 2) for a in rivals]
    return rivals[np.argmin(theirs)], float(own / (min(theirs) + 1e-300)), len(latest)


def _strays(results: Results, separate: Separate, seasons: tuple[Season, ...]) -> list[int]:
    """Return the series whose median soon leaves the data's range by more than its own width.

    Both are on the transformed scale, and the regressors keep their mean.
    """
    count = min(max(2 * seasons[0].period if seasons else 0, _FEWEST), _MOST)
    rows = results.later_rows(np.tile(np.nanmean(results.rows.exog, axis=0), (count, 1)))
    prep, found = results.prep or separate.prep, []
    ahead = resampler(results, rows, np.empty((count, 0))).centre + prep.effects(rows)
    ahead[prep.closed(rows)] = np.nan
    for j, task in separate.tasks.items():
        if len(z := prep.transforms[j].forward(task.y[~np.isnan(task.y)])) >= FEW:
            excess = np.abs(ahead[: len(z) // 2, j] - (z.max() + z.min()) / 2) - 1.5 * np.ptp(z)
            found += [j] * bool((excess > 0).any())
    return found


def calibrated(results: Results) -> tuple[Results, Checks]:
    """Widen the intervals of any series that the latest rows fell outside too often, and say so."""
    from scipy.special import bdtrc

    assert results.bootstrap
    pool, names = results.bootstrap.pool, results.labels.names
    count = int(np.clip(_LATEST * len(pool), _FEWEST, _MOST))
    lower, upper = np.quantile(pool, [0.1, 0.9], axis=0)
    latest, reach = pool[-count:] - (upper + lower) / 2, (upper - lower) / 2
    misses = (np.abs(latest) > reach).sum(axis=0)
    fails = bdtrc(misses - 1, len(latest), _ALLOWED_MISSES) < _FALSE_ALARM
    ratios = np.quantile(np.abs(latest), 0.8, axis=0) / np.where(reach > 0, reach, np.inf)
    # GARCH returns to the sample's variance. If it has lately fallen short, that level has risen.
    if "arch" in results.structure.keys:
        fails |= (results.structure.block(results.reduced, "arch") > 0) & (
            ratios > _GARCH_SHORTFALL
        )
    # Where most residuals are tied, quantiles can ask for shocks larger than any of late.
    ratios = np.minimum(ratios, 1.2 * latest.std(axis=0) / (pool.std(axis=0) + 1e-300) + 0.1)
    if not (fails := fails & (ratios > 1)).any():
        return results, []
    noise = results.bootstrap._replace(
        by_slot=results.bootstrap.by_slot * np.where(fails, ratios, 1)
    )
    text = f"widened for {listed(names, fails)}, too narrow in the last {len(latest)} rows"
    results = replace(results, bootstrap=noise)
    return replace(results, estimates=results.scored()), [("Calibration", text)]


def with_status(results: Results) -> Results:
    """Mark a fit as not identified if a series is too short to check, or if all are constant."""
    assert results.prep
    y, names = results.table.y[0], results.labels.names
    counts = (~np.isnan(y) & ~results.prep.closed(results.rows)).sum(axis=0)
    sales, where = (
        (np.abs(y) > 0).sum(axis=0),
        ", outside spells of zeros" * results.prep.has_spells,
    )
    if (is_idle := counts == 0).any():
        text = f"Only zeros in the sample: {listed(names, is_idle)}. update follows any launch."
    elif (is_short := counts < FEW).any():
        text = f"Too short to be checked: {listed(names, is_short)}"
        text += f", with {counts.min()} observed{where}."
    elif (is_sparse := (sales < 3) & [*map(bool, results.prep.lives)]).any():
        text = f"Too sparse to be checked: {listed(names, is_sparse)}, with under 3 values but 0."
    elif (np.nanmin(y, axis=0) == np.nanmax(y, axis=0)).all():
        text = "Constant so far."
    else:
        return results
    return marked(results, Status.NOT_IDENTIFIED, text)


def is_unchecked(results: Results) -> bool:
    """Whether `with_status` has marked the fit. A maximum can be unidentified for other reasons."""
    return results.status == Status.NOT_IDENTIFIED and not results.family.is_maximum


def marked(results: Results, status: Status, message: str) -> Results:
    """Return the results with another status and message."""
    codes, messages = np.array([status]), np.array([message], object)
    return replace(results, estimates=replace(results.estimates, status=codes, message=messages))
