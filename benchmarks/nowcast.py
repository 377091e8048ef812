"""`auto`'s nowcasts of quarterly US series, against statsmodels' `DynamicFactorMQ`.

The first four tasks are those of ../shared/forecasting, with the rival's recorded errors. The
other twelve draw their monthly series at random, and run the rival. Arguments pick tasks by name.
"""

import json
import runpy
import sys
import time
from pathlib import Path

import numpy as np

import jaxvarma as jv

from . import common

FOLDER = Path(__file__).parents[2] / "shared" / "forecasting"
TARGETS = ["GDPC1", "PCNDx", "GPDIC1", "FPIx", "PNFIx", "Y033RC1Q027SBEAx", "PRFIx", "EXPGSC1"]
TARGETS += ["IMPGSC1", "HOABS", "OUTNFB", "DPIC96"]
SIZES = [10, 12, 15, 20, 25, 30, 35, 40, 50, 60, 90, 100]
CORE = 6  # the first indicators, which every task has
RECENT = 36  # rows that the rival filters for a nowcast; earlier ones hardly matter

if not FOLDER.exists():
    print("Skipped: this needs FRED-MD and FRED-QD, in ../shared/forecasting.")
    sys.exit()
SUITE = runpy.run_path(str(FOLDER / "nowcast.py"))
TASKS = json.loads((FOLDER / "nowcast.json").read_text())


def drawn_tasks():
    lags = {c: lag for t in TASKS for c, lag in zip(t["columns"], t["lags"], strict=True)}
    core, rng = TASKS[0]["columns"][:CORE], np.random.default_rng(34)
    for target, m in zip(TARGETS, rng.permutation(SIZES), strict=True):
        columns = [*core, *rng.choice(sorted(set(lags) - set(core)), m - CORE, replace=False)]
        task = {"name": f"{target}_{m}_drawn", "target": target, "columns": columns}
        yield task | {"lags": [lags[name] for name in columns]}


def rival_model(table, factors, **options):
    from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

    quarterly = table[["target"]][table.index.month % 3 == 0]
    quarterly = quarterly.set_axis(quarterly.index.asfreq("Q"))
    monthly = table.drop(columns="target")
    return DynamicFactorMQ(
        monthly, endog_quarterly=quarterly, factors=factors, factor_orders=2, **options
    )


def ours(sample):
    fit = jv.auto(sample, aggregate={"target": "growth"})

    def nowcast(rows):
        now = fit.update(rows).impute(aggregated=True)
        return now.mean.target.iloc[-1], now.stderr.target.iloc[-1]

    return nowcast


def rival(sample):
    import pandas as pd

    mean, spread = sample.mean(), sample.std()
    k = 3 if sample.shape[1] > 90 else 2
    params = rival_model((sample - mean) / spread, k, standardize=False).fit(disp=False).params

    def nowcast(rows):
        recent = (pd.concat([sample, rows])[-RECENT:] - mean) / spread
        model = rival_model(recent, k, standardize=False)
        found = model.filter(params, return_ssm=True)
        view = model["design"][-1]
        variance = view @ found.filtered_state_cov[..., -1] @ view
        centre = view @ found.filtered_state[:, -1]
        return mean.target + spread.target * centre, spread.target * np.sqrt(variance)

    return nowcast


def scores(task, make):
    """Return the mean squared error, the coverage of 95% intervals, and the seconds of a fit."""
    table, found, seconds = SUITE["table_of"](task).copy(), [], []
    for first, end, stop in SUITE["FOLDS"]:
        began = time.process_time()
        nowcast = make(table.loc[first:end])
        seconds.append(time.process_time() - began)
        vintages = SUITE["vintages_of"](table, task, end, stop)
        found += [(actual, *nowcast(rows)) for rows, actual in vintages]
    actual, mean, stderr = np.transpose(found)
    errors = np.abs(actual - mean)
    return np.mean(errors**2), np.mean(errors <= 1.96 * stderr), np.mean(seconds)


if __name__ == "__main__":
    common.header("Task", "Squared error over the rival's", "Coverage", "The rival's", "Fit, s")
    for tasks in (TASKS, list(drawn_tasks())):
        found = []
        for task in (t for t in tasks if t["name"] in sys.argv[1:] or len(sys.argv) == 1):
            mse, coverage, seconds = scores(task, ours)
            theirs = (task["mse"]["statsmodels"], np.nan) if "mse" in task else scores(task, rival)
            found.append((mse / theirs[0], coverage, theirs[1]))
            common.row(task["name"], *found[-1], seconds)
        if found:
            ratios, *coverages = np.transpose(found)
            common.row("All", common.geometric_mean(ratios), *np.mean(coverages, axis=1), "")
            common.row("Worst", ratios.max(), *np.min(coverages, axis=1), "")
