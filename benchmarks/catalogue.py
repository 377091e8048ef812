"""What totals and borrowing cost, on daily series of 730 rows with three keys.

`python -m benchmarks.catalogue [SERIES]` sets the size of the panel. Each case has a process of its
own, so that its peak memory can be read. The workers' memory is not counted.
"""

import resource
import subprocess
import sys
import time
import warnings

import numpy as np
import pandas as pd

import jaxvarma as jv

DAYS, STEPS = pd.date_range("2023-01-01", periods=731, name="day"), 28
KEYS = {"id": ["region", "store", "item"], "time": "day"}
CASES = {
    "alone": {"pool": False},
    "borrowing": {},
    "three levels of totals": {"totals": [[], ["region", "store"], ["item"]]},
}


def sales(count: int) -> pd.DataFrame:
    """Counts in 20 stores, with a week, a year and shared shocks. One item in twenty is young."""
    rng, t, tables = np.random.default_rng(0), np.arange(len(DAYS)), []
    shared = 0.2 * (t % 7 < 2) + rng.normal(0, 0.05, len(t))
    for i in range(count):
        item, store = divmod(i, 20)
        logs = shared + 0.3 * np.sin(2 * np.pi * t / 365.25 + item) + rng.normal(2.5, 0.8)
        y = rng.poisson(np.exp(logs + rng.normal(0, 0.01, len(t)).cumsum()))
        table = {"region": store % 4, "store": store, "item": item, "day": DAYS, "sales": y}
        tables.append(pd.DataFrame(table)[rng.integers(600, 725) if item % 20 == 3 else 0 :])
    return pd.concat(tables, ignore_index=True)


def measure(count: int, case: str) -> None:
    table, marks = sales(count), []
    today, table = table[table.day == DAYS[-1]], table[table.day < DAYS[-1]]

    def timed(work):
        start = time.perf_counter()
        found = work()
        marks.append(time.perf_counter() - start)
        return found

    with warnings.catch_warnings(action="ignore"):
        fits = timed(lambda: jv.auto_many(table, **KEYS, **CASES[case], progress=False))
        timed(lambda: fits.forecast(STEPS).table())
        timed(lambda: fits.update(today))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    figures = " | ".join(f"{x:.1f}" for x in (*marks[:2], sum(marks[:2]), marks[2]))
    print(f"| {case} | {len(fits)} | {figures} | {peak:.2f} |", flush=True)


def main(count: int = 10_000) -> None:
    print("| Case | Members | Fit, s | Forecast, s | Both, s | Update, s | Peak, GB |")
    print("|---" * 7 + "|", flush=True)
    for case in CASES:
        subprocess.run([sys.executable, "-m", "benchmarks.catalogue", str(count), case], check=True)


if __name__ == "__main__":
    if len(sys.argv) > 2:
        measure(int(sys.argv[1]), sys.argv[2])
    else:
        main(*map(int, sys.argv[1:]))
