"""Made-up series with launches, ends, closures, spikes, ties and short histories, and what makes a
forecast of one absurd. The tests take a few of them, and `benchmarks/plausibility.py` many.
"""

import numpy as np
import pandas as pd

import jaxvarma as jv

FREQUENCIES = {"h": 24, "D": 7, "W": 52, "MS": 12, "QS": 4, "YS": 1}
LONGEST = {"h": 500, "D": 900, "W": 200, "MS": 130, "QS": 60, "YS": 40}


def composed(seed):
    """Return a series, the steps to forecast, and the names of what was done to it."""
    rng = np.random.default_rng(seed)
    freq = str(rng.choice(list(FREQUENCIES), p=[0.08, 0.42, 0.15, 0.2, 0.08, 0.07]))
    period = FREQUENCIES[freq]
    n = int(rng.integers(3, 12) if rng.random() < 0.15 else rng.integers(12, LONGEST[freq]))
    t, traits = np.arange(n), []

    def has(trait, chance):
        traits.extend([trait] * (found := bool(rng.random() < chance)))
        return found

    level = 10 ** rng.uniform(-1, 4) * (1 + rng.uniform(0, 0.7) * np.sin(2 * np.pi * t / period))
    if has("trend", 0.3):
        level = level * np.exp(rng.normal(0, 1) * t / n)
    if has("wandering", 0.3):
        level = level * np.exp(rng.normal(0, 0.7 / n**0.5, n).cumsum())
    y = level * rng.lognormal(0, rng.uniform(0.02, 0.6), n)
    if has("counts", 0.6):
        y = rng.poisson(y).astype(float)
    if has("ties", 0.2):
        y = y[np.maximum.accumulate(t * (rng.random(n) < 0.1))]
    if has("spikes", 0.25):
        y[rng.integers(max(n - 5, 0) * rng.integers(2), n, rng.integers(1, 3))] *= rng.uniform(
            5, 100
        )
    if has("closed", 0.15):
        y[(t % period == rng.integers(period)) & (t >= rng.integers(n) * rng.integers(2))] = 0
    if has("off season", 0.1):
        y[
            np.isin(
                pd.date_range("1980", periods=n, freq=freq).month, range(2, rng.integers(4, 12))
            )
        ] = 0
    if has("closures", 0.25):
        for first in rng.integers(n, size=rng.integers(1, 4)):
            y[first : first + rng.integers(1, n // 4 + 2)] = 0
    if has("launch", 0.25):
        y[: rng.integers(n)] = 0
    if has("end", 0.2):
        y[rng.integers(n) :] = 0
    if has("total", 0.07):
        y = y.cumsum()
    if has("gaps", 0.15):
        y[1:][rng.random(n - 1) < rng.uniform(0, 0.4)] = np.nan
    steps = {"h": 48, "D": 28, "W": 13, "MS": 12, "QS": 8, "YS": 4}[freq]
    return pd.Series(y, pd.date_range("1980", periods=n, freq=freq)), steps, traits


def faults(y, steps):
    """Name what is implausible in `auto`'s forecast of a series that is never negative.

    Growth may go on, so the limits rise with the horizon over the length of the series' life.
    """
    ahead = jv.auto(y).forecast(steps)
    mean, (low, median, high) = ahead.mean.to_numpy()[:, 0], ahead.quantile([0.1, 0.5, 0.9])[..., 0]
    seen = y.dropna().to_numpy()
    sales = np.flatnonzero(seen)
    life = np.ptp(sales) + 1 if len(sales) else 1
    top = seen.max() * (1 + min(steps / life, 3)) + 1
    silence, latest = len(seen) - 1 - sales.max(initial=-1), seen[-max(2 * steps, 12) :]
    has_ended = silence >= max(6 * steps, 2 * life) and y.index.freqstr != "h"
    is_lively = len(seen) >= 24 and latest.min() > 0.25 * latest.max()
    found = {
        "not finite": not np.isfinite([mean, low, high]).all(),
        "negative": low.min() < 0,
        "wild mean": mean.max() > 3 * top,
        "wild quantile": high.max() > 6 * top,
        "revived": has_ended and mean.mean() > 0.25 * seen.mean() + 1e-3,
        "vanished": is_lively and seen.min() > 0 and median.mean() < 0.25 * latest.min(),
        "mean far above its quantiles": is_lively and (mean > 2 * high + seen.max() / 4).any(),
    }
    return [name for name, is_so in found.items() if is_so]
