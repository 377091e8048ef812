"""Pooled fits: accuracy on simulated members, growth with the panel, and the moods.

Name some of `accuracy`, `growth`, `moods` and `recipe` to run only those.
"""

import re
import sys
import time
import tracemalloc
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxvarma as jv

from . import common

ROOT = Path(__file__).parents[1]
MOODS = ROOT.parent / "shared" / "panels" / "moods.csv"
PHI, SPREAD, LOG_SPREAD, PANELS = np.array([[0.5, 0.1], [0.0, 0.3]]), 0.1, 0.3, 40


def simulated(seed, count):
    """Return members of 30 to 70 rows, and their `phi`."""
    rng = np.random.default_rng(seed)
    phi = PHI + SPREAD * rng.normal(size=(count, 2, 2))
    w = rng.normal(size=(170, count, 2)) * np.exp(LOG_SPREAD / 2 * rng.normal(size=(count, 2)))
    for t in range(1, len(w)):
        w[t] += np.einsum("bij,bj->bi", phi, w[t - 1])
    y = w[100:] + rng.normal(size=(count, 2))
    return [y[:n, i] for i, n in enumerate(rng.integers(30, 71, count))], phi


def accuracy():
    variance, ratios, tables = np.exp(LOG_SPREAD**2 / 2), [], []
    spread = variance * np.sqrt(np.expm1(LOG_SPREAD**2))
    means, spreads = (
        [*PHI.ravel(), 0, 0, variance, 0, variance],
        [*[SPREAD] * 4, 1, 1, spread, 0, spread],
    )
    for seed in range(PANELS):
        ys, phi = simulated(seed, 150)
        both = [jv.fit_many(ys, (1, 0), pool=pool) for pool in ("partial", None)]
        ratios.append(np.divide(*(np.linalg.norm(fits.coef["phi"][:, 0] - phi) for fits in both)))
        table = both[0].population.table()
        tables.append([table["mean"] - means, table["sd"] - spreads, table["stderr"]])
    errors, of_spreads, stderr = np.swapaxes(tables, 0, 1)
    print(f"Members' error over separate fits': {np.mean(ratios):.2f}, at most {max(ratios):.2f}")
    common.header(
        "Block",
        "Bias of the mean",
        "Its worst error",
        "Bias of the spread",
        "Its worst error",
        "Coverage",
    )
    for name, part in {"phi": slice(4), "mu": slice(4, 6), "sigma": slice(6, 9)}.items():
        figures = [
            f"{x:.3f}"
            for e in (errors, of_spreads)
            for x in (e[:, part].mean(), abs(e[:, part]).max())
        ]
        common.row(name, *figures, f"{(abs(errors) < 1.96 * stderr)[:, part].mean():.1%}")


def costs(function):
    """Return the seconds on the clock and on the processors."""
    began = time.process_time()
    return f"{common.timed(function)[0]:.2f}", f"{time.process_time() - began:.2f}"


def growth():
    common.header("Members", "Seconds", "Processor seconds", "Peak of arrays, MB")
    jv.fit_many(simulated(0, 500)[0], (1, 0), pool="partial")
    for count in (1000, 10_000):
        ys = simulated(0, count)[0]
        tracemalloc.start()
        seconds = costs(lambda ys=ys: jv.fit_many(ys, (1, 0), pool="partial"))
        common.row(count, *seconds, tracemalloc.get_traced_memory()[1] >> 20)
        tracemalloc.stop()


def moods():
    table = pd.read_csv(MOODS).drop(columns="neuroticism")
    common.header("noise", "Seconds", "Processor seconds", "Log-likelihood", "Own lags")
    for noise in (False, True):

        def fit(noise=noise):
            return jv.fit_many(table, (1, 0), id="person", time="beep", pool="partial", noise=noise)

        found = fit().population
        common.row(
            noise, *costs(fit), f"{found.loglike:.1f}", found.mean["phi"][0].diagonal().round(2)
        )


def recipe():
    """Run the manual's NumPyro model on all the people."""
    from numpyro.diagnostics import summary

    page = (ROOT / "docs" / "multilevel.md").read_text(encoding="utf-8")
    code, names = re.findall(r"```python\n(.*?)```", page, re.DOTALL), {"jv": jv}
    exec(code[-1].partition("\nsamples, ")[0], names)
    table = pd.read_csv(MOODS)
    people, rows = table["person"].factorize()[0], table["beep"] - table["beep"].min()
    ys = np.full((people.max() + 1, rows.max() + 1, 2), np.nan)
    ys[people, rows] = table[["cheerful", "sad"]]
    chains = []
    seconds = costs(
        lambda: chains.extend(
            jax.device_get(names["chain"](jax.random.key(i), ys, 600)) for i in range(2)
        )
    )
    samples, diverging = jax.tree.map(lambda *each: np.stack(each), *chains)
    found = summary(samples).values()
    r_hat, least = (
        max(np.max(one["r_hat"]) for one in found),
        min(np.min(one["n_eff"]) for one in found),
    )
    common.header("Seconds", "Processor seconds", "Largest R-hat", "Least ESS", "Divergences")
    common.row(*seconds, f"{r_hat:.3f}", f"{least:.0f}", diverging.sum())


for study in (accuracy, growth, moods, recipe):
    if study in (moods, recipe) and not MOODS.exists():
        print(
            f"Skipped {study.__name__}: there is no ../shared/panels, whose data cannot be shipped."
        )
    elif study.__name__ in (sys.argv[1:] or [study.__name__]):
        study()
