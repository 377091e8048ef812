"""The forecast of a panel's member that is too short for `auto`: exponential smoothing."""

from dataclasses import replace
from statistics import NormalDist

import numpy as np

from ..._data.panel import Member
from ..._data.series import Series
from ..._data.steps.calendar import SLOTS
from ..._data.steps.steps import Steps
from ..._estimation.estimates import Estimates
from ..._estimation.multistep.recursion import Noise
from ..._estimation.record import Record
from ..._model.specification import specify

_THETA = 0.8  # The level moves by a fifth of each error.
_GUESS = 0.5  # a standard deviation over the mean, which counts as one more observation
_POOL = 200


def simple_record(member: Member) -> Record:
    """Return an ARIMA(0,1,1) that starts at each series' mean, and uses no regressors.

    Every series needs an observation. The status and the message are left to the caller.
    """
    y, (n, m) = member.y, member.y.shape
    counts, mean = (~np.isnan(y)).sum(axis=0), np.nanmean(y, axis=0)
    guess = _GUESS * np.where(mean == 0, np.nanmax(np.abs(y), axis=0), np.abs(mean))
    variance = (np.nansum((y - mean) ** 2, axis=0) + np.where(guess > 0, guess, 1) ** 2) / counts
    model = specify(member.labels.names, (), (0, 1, 1), method="multistep")
    x = model.vector({"theta": _THETA * np.eye(m)[None], "sigma": np.diag(variance)}, "fixed")
    model = replace(model, fixed=x)
    estimates = Estimates.blank(1, model, True)
    estimates.x[0] = estimates.plain[0] = x
    estimates.gradient[0], estimates.parameters[0] = 0, 2 * m
    estimates.nobs[0] = (~np.isnan(y)).any(axis=1).sum()
    floors = tuple((np.nanmin(y, axis=0) >= 0).tolist())
    line = np.column_stack([mean, np.zeros(m)])
    steps = replace(Steps.none(m, n), coefficients=line, floors=floors)
    scores = np.array([NormalDist().inv_cdf((k + 0.5) / _POOL) for k in range(_POOL)])
    pool = np.random.default_rng(0).permuted(scores[:, None].repeat(m, axis=1), axis=0)
    noise = Noise(pool, np.ones((SLOTS, m)), np.zeros((m, 2, 2)), counts + 1.0, n)
    series = Series.of([y], [np.zeros((n, 0))])
    reasons = (("Model", "exponential smoothing from the mean, with a fixed weight of 0.2"),)
    record = Record(
        model, estimates, None, member.labels, series, decisions=reasons, steps=steps, noise=noise
    )
    estimates.loglike[0] = record.equation.loglike(
        record.data.y[0] - record.predicted, record.recursion.spread
    )
    return record
