"""GARCH with t shocks on daily market returns, beside the `arch` package.

Each model is fitted to the last 1,000 days, every 20 days, and gives the next day's 1% and 5%
lower limits daily in between. Kupiec's test asks whether they are breached at those rates.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from arch import arch_model
from scipy import stats

import jaxvarma as jv

from . import common

DATA = Path(__file__).parents[2] / "shared" / "everyday" / "data"
WINDOW, STRIDE, LEVELS = 1000, 20, np.array([0.01, 0.05])


def our_fit(y):
    return jv.fit(y, (0, 0), shocks="t", volatility="garch")


def peer_fit(y, rows=None):
    return arch_model(y, dist="t", rescale=False).fit(last_obs=rows, disp="off", show_warning=False)


def ours(y):
    """Return the mean, each later row's standard deviation, and `df`."""
    fit = our_fit(y[:WINDOW])
    return fit.coef["mu"][0], fit.update(y[WINDOW:]).volatility()[WINDOW:, 0], fit.df


def peer(y):
    fit = peer_fit(y, WINDOW)
    variance = fit.forecast(start=WINDOW - 1).variance.to_numpy()[:-1, 0]
    return fit.params["mu"], np.sqrt(variance), fit.params["nu"]


def limits(method, y):
    """Return `(days, levels)` for the days after the first window."""
    parts = []
    for end in range(WINDOW, len(y), STRIDE):
        mean, deviations, df = method(y[end - WINDOW : end + STRIDE])
        parts.append(mean + np.outer(deviations, stats.t.ppf(LEVELS, df) * np.sqrt(1 - 2 / df)))
    return np.concatenate(parts)


def kupiec(breaches, days, level):
    """Return the p-value of the likelihood ratio test of the rate of breaches."""
    fitted, stated = stats.binom.logpmf(breaches, days, [breaches / days, level])
    return float(stats.chi2.sf(2 * (fitted - stated), 1))


if not DATA.exists():
    print("Skipped: there is no ../shared/everyday.")
    sys.exit()
prices = pd.read_csv(DATA / "exchange_rates.csv", index_col=0).to_dict("series")
prices["bitcoin"] = pd.read_csv(DATA / "bitcoin.csv")["close"]
returns = {name: 100 * np.diff(np.log(price.dropna().to_numpy())) for name, price in prices.items()}

common.header(
    "series", "level", "days", "breaches", "Kupiec's p", "arch's", "its p", "loss / arch's"
)
ratios = []
for name, y in returns.items():
    errors = [y[WINDOW:, None] - limits(method, y) for method in (ours, peer)]
    losses = [((LEVELS - (e < 0)) * e).mean(axis=0) for e in errors]
    for j, level in enumerate(LEVELS):
        days, counts = len(y) - WINDOW, [int((e[:, j] < 0).sum()) for e in errors]
        tests = [cell for count in counts for cell in (count, kupiec(count, days, level))]
        ratios.append(losses[0][j] / losses[1][j])
        common.row(name, f"{level:.0%}", days, *tests, f"{ratios[-1]:.4f}")
print(f"\nGeometric mean of the loss ratios: {common.geometric_mean(ratios):.4f}\n")

common.header("series", "rows", "evaluations", "warm fit, ms", "arch, ms", "its time / ours")
for name, y in returns.items():
    own, other = common.warm(partial(our_fit, y)), common.fastest(partial(peer_fit, y))
    common.row(name, len(y), our_fit(y).evaluations, 1e3 * own, 1e3 * other, other / own)
