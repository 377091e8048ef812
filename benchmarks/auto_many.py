"""A nightly job on daily series of 730 rows: `auto_many` beside statsforecast, on the same cores.

`python -m benchmarks.auto_many [SERIES [LARGE [ETS [ARIMA]]]]` sets the sizes of the panel, of a
larger one, and of the samples that the two rivals are timed and scored on.
"""

import os
import sys
import tempfile
import time
from functools import partial

import numpy as np
import pandas as pd
import psutil

import jaxvarma as jv
from jaxvarma._runtime.executors import process_pool

from . import common

ROWS, STEPS, KEYS = 730, 28, {"id": "store", "time": "day"}
SHARES = np.array([0.1, 0.5, 0.9])
DAYS = pd.date_range("2022-01-03", periods=ROWS + STEPS)
SIZES = [*map(int, sys.argv[1:]), *(1000, 10_000, 1000, 100)[len(sys.argv) - 1 :]]


def sales(seed):
    """Counts with a weekly pattern, a yearly cycle, a drifting level and a few spikes."""
    rng, t = np.random.default_rng(seed), np.arange(len(DAYS))
    week = rng.normal(0, rng.uniform(0.05, 0.3), 7)[t % 7]
    year = rng.uniform(0, 0.3) * np.sin(2 * np.pi * (t / 365.25 + rng.random()))
    level = rng.uniform(1, 6) + rng.normal(0, rng.uniform(0, 0.015), len(t)).cumsum()
    noise = np.convolve(rng.normal(0, rng.uniform(0.03, 0.2), len(t)), [1, 0.5, 0.25])[: len(t)]
    return rng.poisson(np.exp(level + week + year + noise + (rng.random(len(t)) < 0.003)))


def long(ys, rows):
    days = np.tile(DAYS[rows], len(ys))
    stores = np.arange(len(ys)).repeat(len(DAYS[rows]))
    return pd.DataFrame({"store": stores, "day": days, "sales": ys[:, rows].ravel()})


def workers():
    return psutil.Process().children(recursive=True)


def measured(function):
    """Return the seconds on the clock and on all the processors, and the result."""

    def busy():
        ended = sum(psutil.Process().cpu_times()[2:4])
        return time.process_time() + ended + sum(sum(one.cpu_times()[:2]) for one in workers())

    before = busy()
    seconds, result = common.timed(function)
    return np.array([seconds, busy() - before]), result


def peak_memory(processes):
    """Return the sum of their peaks in GB, from Linux's account."""
    total = 0
    for one in processes:
        with open(f"/proc/{one.pid}/status") as file:
            total += next(int(line.split()[1]) for line in file if line.startswith("VmHWM"))
    return total / 2**20


def loss(ys, quantiles):
    """The mean pinball loss of `(series, steps, shares)`, each series over its weekly change."""
    errors = ys[:, ROWS:, None] - quantiles
    units = np.abs(ys[:, 7:ROWS] - ys[:, : ROWS - 7]).mean(axis=1)
    return (np.maximum(SHARES * errors, (SHARES - 1) * errors).mean(axis=(1, 2)) / units).mean()


def rival(name, ys):
    from statsforecast import models

    found = [getattr(models, name)(season_length=7).forecast(y, STEPS, level=[80]) for y in ys]
    return [np.column_stack([one["lo-80"], one["mean"], one["hi-80"]]) for one in found]


def on_every_core(name, ys):
    parts = np.array_split(ys[:, :ROWS].astype(float), min(len(ys), 8 * os.cpu_count()))
    run = pool.map if (pool := process_pool()) else map
    return np.concatenate(list(run(partial(rival, name), parts)))


def job(ys):
    """Print the time of each part. Return the time a series to quantiles, and those quantiles."""
    past, today = long(ys, slice(ROWS)), long(ys, slice(ROWS, ROWS + 1))
    fitting, fits = measured(lambda: jv.auto_many(past, **KEYS))
    of_workers = peak_memory(workers())
    forecasting, table = measured(lambda: fits.forecast(STEPS).table(SHARES))
    times = {"auto_many": fitting, f"forecast({STEPS}).table()": forecasting}
    times["update"], later = measured(lambda: fits.update(today))
    tomorrow = measured(lambda: later.forecast(1).table(SHARES))[0]
    times["update and forecast(1).table()"] = times["update"] + tomorrow
    times[f"update and forecast({STEPS}).table()"] = times["update"] + forecasting
    with tempfile.TemporaryDirectory() as folder:
        for data in (False, True):
            times[f"save, data={data}"] = measured(partial(later.save, f"{folder}/f", data))[0]
            times[f"load, data={data}"] = measured(partial(jv.load, f"{folder}/f"))[0]
    common.header("series", "work", "ms a series", "processor ms", "over fitting", "on processors")
    for name, seconds in times.items():
        common.row(f"{len(ys):,}", name, *1e3 * seconds / len(ys), *seconds / fitting)
    memory = of_workers + peak_memory([psutil.Process()])
    common.row(f"{len(ys):,}", f"peak GB: {memory:.2f}, workers' {of_workers:.2f}", *[""] * 4)
    return (fitting + forecasting) / len(ys), table.iloc[:, -3:].to_numpy().reshape(-1, STEPS, 3)


panel = np.array([sales(seed) for seed in range(max(SIZES))])
for executor in (None, process_pool()):  # Each process imports what it needs.
    jv.auto_many(long(panel[:8], slice(ROWS)), executor=executor, **KEYS).forecast(1)
cost, ours = job(panel[: SIZES[0]])
print()
common.header("rival", "series", "its time / ours", "on processors", "its loss", "our loss")
for name, count in zip(("AutoETS", "AutoARIMA"), SIZES[2:], strict=True):
    if len(sample := panel[: min(count, SIZES[0])]):
        on_every_core(name, sample[: os.cpu_count(), :60])  # Each process imports the rival.
        seconds, theirs = measured(partial(on_every_core, name, sample))
        scores = (f"{loss(sample, found):.4f}" for found in (theirs, ours[: len(sample)]))
        common.row(name, len(sample), *seconds / len(sample) / cost, *scores)
if SIZES[1]:
    print()
    job(panel[: SIZES[1]])
