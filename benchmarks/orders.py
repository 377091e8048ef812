"""`select_order(y, 2, 1)` out of sample, on triples drawn at random from FRED-MD and FRED-QD.

A score is the one-step mean squared error over that of a VAR with a conjugate Minnesota prior, as
a geometric mean over the series.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import jaxvarma as jv
from benchmarks.common import geometric_mean, header, row

FOLDER = Path(__file__).parents[2] / "shared" / "forecasting"
# The file, its rows, the rival's lags, and each fit's first row, end and last forecast
DESIGNS = {
    "Monthly, 250 rows": ("fred_md.csv", slice(300, 720), 12, [(2, 252, 336), (86, 336, 420)]),
    "Quarterly, 66 and 88 rows": ("fred_qd.csv", slice(0, 240), 4, [(0, 66, 88), (0, 88, 110)]),
}


def lagged(y, p):
    return np.hstack([np.ones((len(y) - p, 1)), *(y[p - k : -k] for k in range(1, p + 1))])


def rival_errors(y, end, p):
    """The tightness maximises the marginal likelihood. Persistent series centre on a walk."""
    past, m = y[:end], y.shape[1]
    x, target = lagged(past, p), past[p:]
    scales = np.array([np.linalg.lstsq(lagged(s[:, None], 1), s[1:])[1][0] for s in past.T])
    scales /= end - 3
    centre = np.zeros((x.shape[1], m))
    centre[1 : m + 1] = np.diag([np.corrcoef(s[1:], s[:-1])[0, 1] > 0.8 for s in past.T])

    def fitted(tightness):
        variances = np.r_[1e8, np.outer((tightness / np.arange(1, p + 1)) ** 2, 1 / scales).flat]
        prior = np.diag(1 / variances)
        precision = x.T @ x + prior
        b = np.linalg.solve(precision, x.T @ target + prior @ centre)
        errors = target - x @ b
        squares = np.diag(scales) + errors.T @ errors + (b - centre).T @ prior @ (b - centre)
        volume = np.log(variances).sum() + np.linalg.slogdet(precision)[1]
        return m * volume + (len(x) + m + 2) * np.linalg.slogdet(squares)[1], b

    b = min(map(fitted, np.geomspace(0.02, 3, 25)), key=lambda pair: pair[0])[1]
    return (y[p:] - lagged(y, p) @ b)[end - p :]


def our_errors(y, end):
    fit = jv.select_order(y[:end], 2, 1, stderr=None).best
    return np.asarray(jv.residuals(fit.params, y, "prediction"))[end:]


def main(count):
    rng = np.random.default_rng(0)
    header("Data", "Systems", "Score", "Worst system")
    for name, (file, rows, p, folds) in DESIGNS.items():
        table, scores = pd.read_csv(FOLDER / file).iloc[rows, 1:].dropna(axis=1), []
        for _ in range(count):
            y = table[rng.choice(table.columns, 3, replace=False)].to_numpy()
            y = y[rng.integers(len(y) - folds[-1][-1] + 1) :]
            ours = np.vstack([our_errors(y[a:c], b - a) for a, b, c in folds])
            theirs = np.vstack([rival_errors(y[a:c], b - a, p) for a, b, c in folds])
            scores.append(geometric_mean((ours**2).sum(axis=0) / (theirs**2).sum(axis=0)))
        row(name, count, geometric_mean(scores), max(scores))


if __name__ == "__main__":
    if FOLDER.exists():
        main(int(sys.argv[1]) if sys.argv[1:] else 30)
    else:
        print(f"Skipped: the FRED data are not in {FOLDER}")
