"""Airline models, (0,1,1)(0,1,1), with long periods, beside statsmodels.

Both sides get the likelihood of the differences. At period 365 statsmodels is timed for one
value only, since its fit needs dozens.
"""

from functools import partial

import numpy as np
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.sarimax import SARIMAX

import jaxvarma as jv

from . import common

common.header("period", "n", "first fit, s", "warm fit, s", "statsmodels, s", "its time / warm fit")
for period, n in ((52, 520), (365, 1460)):
    y = np.random.default_rng(0).normal(size=n)
    for lag, theta in ((1, 0.4), (period, 0.6)):
        y[lag:] -= theta * y[:-lag]
        for t in range(lag, n):
            y[t] += y[t - lag]
    orders = {"order": (0, 1, 1), "seasonal_order": (0, 1, 1, period)}
    (first, _), (warm, fit) = (common.timed(partial(jv.fit, y, **orders)) for _ in "12")
    peer = SARIMAX(y, simple_differencing=True, **orders)
    vector = np.array([value.item() for value in fit.coef.values()]) * [-1, -1, 1]
    seconds, value = common.timed(partial(peer.loglike, vector))
    assert_allclose(value, fit.loglike, 1e-7)
    if period == 52:
        seconds, result = common.timed(partial(peer.fit, disp=False))
        assert fit.loglike > result.llf - 1e-4
    work = "fit" if period == 52 else "one value"
    common.row(period, n, first, warm, f"{seconds:.1f} ({work})", seconds / warm)
