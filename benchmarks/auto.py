"""The time of `auto` on simulated VARMA(1,1) data."""

from functools import partial

import numpy as np

import jaxvarma as jv

from . import common

CASES = [  # series, rows, period, the share of cells missing, the size of a seasonal wave
    (3, 250, 1, 0, 0),
    (3, 250, 12, 0, 0),
    (3, 250, 12, 0, 3),
    (3, 250, 1, 0.1, 0),
    (20, 250, 12, 0, 0),
    (2, 1_000_000, 1, 0, 0),
]
common.header(
    "series", "rows", "period", "missing", "seasons", "first call, s", "second, s", "warm, s"
)
for m, n, period, missing, wave in CASES:
    y = common.data(0, common.model(0, m, 1, 1), n)
    y = y + wave * np.sin(2 * np.pi * np.arange(n) / period)[:, None]
    y[np.random.default_rng(0).random(y.shape) < missing] = np.nan
    call = partial(jv.auto, y, period=period)
    first, second, warm = common.timed(call)[0], common.timed(call)[0], common.warm(call)
    common.row(m, f"{n:,}", period, f"{missing:.0%}", "yes" if wave else "no", first, second, warm)
