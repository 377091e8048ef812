"""Factor models at scale, in processor seconds, each part in a new process.

`same` and `news`: one model of 100 FRED-MD series and GDP, and a month's news, beside
`DynamicFactorMQ`.
`50` and `500`: `auto` on 400 simulated rows of so many series, with three factors.
"""

import resource
import subprocess
import sys
import time

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import jaxvarma as jv

from . import common

FACTORS, ROWS = 3, 400
FORM, OPTIONS = jv.Factors(FACTORS, 2), {"mean": False, "aggregate": {"target": "growth"}}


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


def standardised():
    """Return the task with 100 series, its table, and the sample."""
    from .nowcast import SUITE, TASKS

    table, (first, end, _) = SUITE["table_of"](TASKS[-1]).copy(), SUITE["FOLDS"][0]
    table = (table - table.loc[first:end].mean()) / table.loc[first:end].std()
    return TASKS[-1], table, table.loc[first:end]


def same():
    """The rival's factors are independent AR(2)s. Ours are one VAR(2), which includes those."""
    from .nowcast import rival_model

    sample = standardised()[2]
    jv.fit(sample.iloc[:, :4], jv.Factors(1), **OPTIONS)
    bare = spent(lambda: jv.fit(sample, FORM, stderr=None, **OPTIONS))[0]
    seconds, fit = spent(lambda: jv.fit(sample, FORM, **OPTIONS))
    memory, model = peak(), rival_model(sample, FACTORS, standardize=False)
    theirs, params = spent(lambda: model.fit(disp=False, return_params=True))
    # EM also estimates the first state. A new model starts from the stationary law, as ours does.
    loglike = rival_model(sample, FACTORS, standardize=False).loglike(params)
    common.row("Fit", bare, theirs, f"log-likelihood {fit.loglike:.1f} against {loglike:.1f}")
    common.row("With standard errors", seconds, "", f"{memory:.2f} GB, {fit.status}")


def in_rivals_terms(coef):
    """It puts the target last, and its weights are three times ours."""
    scale = np.r_[1 / 3, np.ones(len(coef["rho"]) - 1)]
    own = coef["loadings"] * scale[:, None], coef["rho"], coef["variance"] * scale**2
    loadings, *noise = (np.roll(part, -1, axis=0).ravel() for part in own)
    lags = coef["phi"].diagonal(axis1=1, axis2=2).T.ravel()
    return np.concatenate([loadings, lags, np.ones(FACTORS), *noise])


def news():
    """Both have taken in the old data, at the same parameters. Every series gains one cell."""
    from .nowcast import SUITE, rival_model

    task, table, sample = standardised()
    apart = {"phi": np.tile(np.where(np.eye(FACTORS), np.nan, 0), (2, 1, 1))}
    fit = jv.fit(sample, FORM, fixed=apart, stderr=None, starts=1, tol=0.9, **OPTIONS)
    new = next(SUITE["vintages_of"](table, task, *SUITE["FOLDS"][0][1:]))[0]
    month, whole = new.index[-1], pd.concat([sample, new])
    old, params = whole.copy(), in_rivals_terms(fit.coef)
    for name in task["columns"]:
        old.loc[old[name].last_valid_index(), name] = np.nan
    before = fit.update(old.loc[new.index])
    seconds, ours = spent(lambda: before.news(new, "target", month))

    def smoothed(rows):
        return rival_model(rows, FACTORS, standardize=False).smooth(params, cov_type="none")

    earlier, (taking_in, later) = smoothed(old), spent(lambda: smoothed(whole))
    rest, theirs = spent(
        lambda: earlier.news(later, str(month), "target", comparison_type="updated")
    )
    np.testing.assert_allclose(before.loglike, earlier.llf, 1e-7)
    np.testing.assert_allclose(ours.after, theirs.post_impacted_forecasts.target.iloc[0], 1e-5)
    common.row("News", seconds, taking_in + rest, f"{rest:.2f} s of the rival's is after smoothing")


PARTS = {"same": same, "news": news, "50": lambda: wide(50), "500": lambda: wide(500)}

if len(sys.argv) == 1:
    common.header("Work", "Ours, s", "statsmodels, s", "")
    for part in PARTS:
        subprocess.run([sys.executable, "-m", __spec__.name, part], check=True)
else:
    PARTS[sys.argv[1]]()
