"""The processor time and the memory of `auto`, on simulated VARMA(1,1) data."""

import resource
import sys
import time
from functools import partial

import numpy as np
import pandas as pd

import jaxvarma as jv
from jaxvarma._runtime import programs

from . import common

CASES = [  # series, rows, period, the share of cells missing, the size of a seasonal wave
    (3, 250, 1, 0, 0),
    (3, 250, 1, 0.1, 0),
    (3, 250, 12, 0, 0),
    (3, 250, 12, 0, 3),
    (4, 2000, 1, 0, 0),
    (20, 250, 12, 0, 0),
    (2, 1_000_000, 1, 0, 0),
]


def sample(seed, m, n):
    """Simulate in NumPy, so that any compilation in this process is `auto`'s own."""
    (phi,), (theta,), sigma, mu = common.model(seed, m, 1, 1)
    shocks = np.random.default_rng(seed).multivariate_normal(0 * mu, sigma, n + 51)
    y = shocks[1:] - shocks[:-1] @ theta.T
    for t in range(1, len(y)):
        y[t] += phi @ y[t - 1]
    return mu + y[50:]


def timed(function):
    began = time.process_time()
    result = function()
    return time.process_time() - began, result


def times():
    common.header("series", "rows", "period", "missing", "seasons", "first call, s", "second, s")
    for m, n, period, missing, wave in CASES:
        y = sample(0, m, n) + wave * np.sin(2 * np.pi * np.arange(n) / period)[:, None]
        y[np.random.default_rng(0).random(y.shape) < missing] = np.nan
        first, second = (timed(partial(jv.auto, y, period=period))[0] for _ in range(2))
        common.row(m, f"{n:,}", period, f"{missing:.0%}", "yes" if wave else "no", first, second)


def estimation_error():
    common.header("series", "auto, s", "forecast(8), s", "with estimation_error", "added / auto")
    for m in (3, 10, 20):
        seconds, fit = timed(partial(jv.auto, sample(0, m, 400)))
        plain, wide = (
            min(timed(partial(fit.forecast, 8, estimation_error=flag))[0] for _ in range(2))
            for flag in (False, True)
        )
        common.row(m, seconds, plain, wide, (wide - plain) / seconds)


def memory():
    common.header("different calls", "peak GB", "programs")
    rng = np.random.default_rng(0)
    for call in range(1, 201):
        m, n, freq = rng.integers(1, 5), rng.integers(40, 240), rng.choice(list("YQMWD"))
        y = sample(call, m, n)
        y = np.where(rng.random(m) < 0.4, y.cumsum(axis=0), y)
        y[rng.random(y.shape) < rng.choice([0, 0.03])] = np.nan
        x = rng.normal(size=n + 2) if call % 4 == 0 else None
        table = pd.DataFrame(y, pd.period_range("1900", periods=n, freq=freq))
        fit = jv.auto(table, exog=None if x is None else x[:n])
        fit.summary(), fit.forecast(2, None if x is None else x[n:])
        if call % 50 == 0:
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
            common.row(call, peak, len(programs._programs))


for part in sys.argv[1:] or ("memory", "times", "estimation_error"):
    globals()[part]()
    print()
