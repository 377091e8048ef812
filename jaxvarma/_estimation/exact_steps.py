"""Transforms, calendar effects and outliers beside the exact likelihood.

Separate fits of the series choose the powers, the outliers and the scales of the calendar's prior.
Generalised least squares, through the exact filter, then alternates with the search until the
effects settle, as in X-13ARIMA-SEATS. With normal shocks they end at the joint maximum.
"""

import math
from dataclasses import replace

import numpy as np

from .._data.series import Series, column_bucket
from .._data.steps.calendar import Rows
from .._data.steps.design import contrasts
from .._data.steps.outliers import pattern
from .._data.steps.steps import Steps
from .._families.base import estimate
from .._model.model import Model
from .estimates import Estimates
from .filter.filtering import deviations, whitened
from .multistep.each_series import Separate
from .search.options import Options
from .status import Status

_ROUNDS = 6
_SETTLED = 0.01  # the largest change in an effect, in standard errors
_LEAP_DAY = math.log(29 / 28)  # In logs and with no prior, this effect is known, as in X-13.
_MOST_NUMBERS = 30_000_000  # in the whitened regressors. Past it, the separate estimates stand.


def estimate_with_steps(
    model: Model,
    y: np.ndarray,
    rows: Rows,
    steps: Steps,
    separate: Separate | None,
    options: Options,
    start: np.ndarray | None = None,
) -> tuple[Estimates, Steps]:
    """Fit the model to what the steps leave. With the `separate` fits, refine the steps too."""

    def fitted(start: np.ndarray | None) -> Estimates:
        return estimate(model, Series.of([steps.forward(y, rows)], [rows.exog]), options, start)

    e, m, widening = fitted(start), y.shape[1], None
    count = m * (steps.coefficients.shape[1] - 2) + len(steps.outliers)
    can_refine = model.structure.shocks.is_normal and 0 < count * y.size <= _MOST_NUMBERS
    can_refine &= "sigma" in model.structure.keys  # Factors keeps the separate estimates.
    for _ in range(_ROUNDS if separate and can_refine else 0):
        if e.status[0] == Status.BAD_DATA or not np.isfinite(e.plain).all():
            break
        assert separate
        steps, change, widening = _refined(model, e.plain[0], y, rows, steps, separate)
        e = fitted(None if e.status[0] == Status.BOUNDARY else e.x[0])
        if change < _SETTLED:
            break
    if widening is not None and e.cov.size and model.form.is_plain:
        at = np.flatnonzero(model.form.mask("mu", "beta")[model.free])
        e.cov[0][np.ix_(at, at)] += widening
    if separate:
        own = slice(2, steps.coefficients.shape[1])
        e.parameters += sum(f.posterior.used[own].sum() for f in separate.fits.values())
        e.parameters += len(steps.outliers)
    e.loglike += steps.jacobian(y, rows, model.structure.lost)
    return e, steps


def _refined(
    model: Model, x: np.ndarray, y: np.ndarray, rows: Rows, steps: Steps, separate: Separate
) -> tuple[Steps, float, np.ndarray]:
    """Return the steps after one regression, how far they moved, and what their error adds to the
    covariance of `mu` and `beta`.
    """
    s, (n, m) = model.structure, y.shape
    series = Series.of([steps.forward(y, rows)], [rows.exog])
    found, calendar = deviations(s, x[None], series), steps.design.columns(rows)[2:]
    own = [(j, column) for j in range(m) for column in calendar]
    own += [(one.series, pattern(one.kind, one.row, rows.numbers)) for one in steps.outliers]
    directions = np.eye(s.size)[np.isnan(model.known) & s.mask("mu", "beta")]
    if s.integration:  # Only the regression's slopes in `mu` and `beta` are wanted.
        directions += x * s.mask("integration")
    theirs = np.nan_to_num(s.design(rows.exog[None]) @ s.regression(directions).mT)
    first, count = found.w.shape[2], len(own)
    w = np.zeros((1, n, column_bucket(first + count + len(theirs)), m))
    w[:, :, :first], w[0, :, first + count :][:, : len(theirs)] = found.w, theirs.swapaxes(0, 1)
    for k, (j, column) in enumerate(own):
        w[0, :, first + k, j] = column
    w[:, :, first:] *= found.observed[:, :, None]
    table = whitened(s, x[None], found._replace(w=w), series.lengths)[0].swapaxes(1, 2)
    table = table.reshape(-1, w.shape[2])[:, : first + count + len(theirs)]
    gram, effects = table.T @ table, slice(first - 1, first - 1 + count)
    now, centre, precision = np.zeros((3, len(gram) - 1))
    now[effects] = [*steps.coefficients[:, 2:].ravel(), *(one.size for one in steps.outliers)]
    is_plain = steps.design.schedule and not steps.design.schedule.shrink
    unshrunk = [name for group in separate.groups[2:-1] for name in group.names if is_plain]
    for j, fit in separate.fits.items():
        part = slice(2, 2 + len(calendar))
        variances = (
            fit.solution.prior.variance[part] * (fit.solution.unit / separate.units[part]) ** 2
        )
        precision[first - 1 + j * len(calendar) :][: len(calendar)] = 1 / variances
        if steps.transforms[j].power == 0 and "leap day" in unshrunk:
            at = first - 1 + j * len(calendar) + unshrunk.index("leap day")
            centre[at], precision[at] = _LEAP_DAY, 1e16
    matrix = gram[1:, 1:] + np.diag(precision + (gram.diagonal()[1:] == 0) * (precision == 0))
    units = np.sqrt(np.outer(*[matrix.diagonal()] * 2))
    cov = np.linalg.inv(matrix / units + 1e-12 * np.eye(len(units))) / units
    change = (cov @ (gram[1:, 0] - precision * (now - centre)))[effects]
    sizes, errors = now[effects] + change, np.sqrt(cov.diagonal()[effects])
    split = m * len(calendar)
    outliers = [
        one._replace(size=float(size), t=float(size / error))
        for one, size, error in zip(steps.outliers, sizes[split:], errors[split:], strict=True)
    ]
    kept = tuple(one for one in outliers if abs(one.t) > separate.critical[one.series])
    centring = np.kron(np.eye(m), contrasts(separate.groups[:-1])[2:, 2:])
    centred = (centring @ cov[effects, effects][:split, :split] * centring).sum(axis=1)
    coefficients, stderr = (
        np.pad(a.reshape(m, -1), ((0, 0), (2, 0))) for a in (sizes[:split], centred.clip(0) ** 0.5)
    )
    steps = replace(steps, coefficients=coefficients, errors=stderr, outliers=kept)
    shared = cov[effects.stop :, effects]
    widening = shared @ np.linalg.pinv(cov[effects, effects], hermitian=True) @ shared.T
    moved = np.inf if len(kept) < len(outliers) else np.abs(change / errors).max(initial=0)
    return steps, moved, widening
