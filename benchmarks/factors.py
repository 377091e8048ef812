"""Factor models at scale, in processor seconds, each part in a new process.

`same`: one model of 100 FRED-MD series and GDP, and one month's news, beside `DynamicFactorMQ`.
`50` and `500`: `auto` on 400 simulated rows of so many series, with three factors.
"""

import resource
import subprocess
import sys
import time

import numpy as np
from scipy.signal import lfilter

import jaxvarma as jv

from . import common

FACTORS, ROWS = 3, 400


def spent(function):
    began = time.process_time()
    result = function()
    return time.process_time() - began, result


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def wide(m):
    rng = np.random.default_rng(m)
    factors = lfilter([1], [1, -0.7], rng.standard_normal((ROWS, FACTORS)), axis=0)
    noise = [lfilter([1], [1, -rho], rng.standard_normal(ROWS)) for rho in rng.uniform(0, 0.6, m)]
    y = factors @ rng.standard_normal((FACTORS, m)) + np.transpose(noise)
    jv.auto(y[:, 0])  # This pays for the imports.
    seconds, fit = spent(lambda: jv.auto(y))
    common.row(
        f"auto, {m} series", seconds, "", f"{peak():.2f} GB, {fit.summary().splitlines()[0]}"
    )


def same():
    from .nowcast import SUITE, TASKS, rival_model

    task, (first, end, stop) = TASKS[-1], SUITE["FOLDS"][0]
    table = SUITE["table_of"](task).copy()
    table = (table - table.loc[first:end].mean()) / table.loc[first:end].std()
    sample, options = table.loc[first:end], {"mean": False, "aggregate": {"target": "growth"}}
    jv.fit(sample.iloc[:, :4], jv.Factors(1), **options)
    bare = spent(lambda: jv.fit(sample, jv.Factors(FACTORS, 2), stderr=None, **options))[0]
    seconds, fit = spent(lambda: jv.fit(sample, jv.Factors(FACTORS, 2), **options))
    memory, model = peak(), rival_model(sample, FACTORS, standardize=False)
    theirs, params = spent(lambda: model.fit(disp=False, return_params=True))
    # EM also estimates the first state. A new model starts from the stationary law, as ours does.
    loglike = rival_model(sample, FACTORS, standardize=False).loglike(params)
    common.row("Fit", bare, theirs, f"log-likelihood {fit.loglike:.1f} against {loglike:.1f}")
    common.row("With standard errors", seconds, "", f"{memory:.2f} GB, {fit.status}")

    new = next(SUITE["vintages_of"](table, task, end, stop))[0]
    month, whole = new.index[-1], table.loc[first : new.index[-1]].copy()
    whole.loc[new.index] = new
    old = whole.copy()
    for name in task["columns"]:
        old.loc[old[name].last_valid_index(), name] = np.nan
    before = fit.update(old.loc[new.index])
    seconds, news = spent(lambda: before.news(new, "target", month))
    earlier = rival_model(old, FACTORS, standardize=False).smooth(params, cov_type="none")
    later = rival_model(whole, FACTORS, standardize=False).smooth(params, cov_type="none")
    theirs = spent(lambda: earlier.news(later, str(month), "target", comparison_type="updated"))[0]
    common.row("News", seconds, theirs, f"{len(news.table)} cells")


if len(sys.argv) == 1:
    common.header("Work", "Ours, s", "statsmodels, s", "")
    for part in ("same", "50", "500"):
        subprocess.run([sys.executable, "-m", __spec__.name, part], check=True)
elif sys.argv[1] == "same":
    same()
else:
    wide(int(sys.argv[1]))
