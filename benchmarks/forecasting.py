"""Mean squared errors out of sample, over those of a Bayesian VAR. Arguments pick some parts."""

import sys
from types import SimpleNamespace

import numpy as np
from statsmodels.tsa.api import VAR

import jaxvarma as jv

from . import common, peers
from .suite import SYSTEMS, scoring

STATIONARY = ("quarterly", "monthly", "pandemic", "classic")
BADLY = 3.0  # times the rival's squared error


class LeastSquares:
    """statsmodels' VAR, with its order chosen by BIC."""

    def __init__(self, y):
        self.y = y.to_numpy()
        self.fit = VAR(self.y).fit(max(1, VAR(self.y).select_order(4).bic))

    def forecast(self, steps):
        mean, lower, upper = self.fit.forecast_interval(self.y[-self.fit.k_ar :], steps)
        return SimpleNamespace(mean=mean, lower=lower, upper=upper)

    def update(self, rows):
        self.y = np.vstack([self.y, rows])
        return self


def varmax(y):
    """statsmodels' estimates, in our filter: its own would be slow, and give the same forecasts."""
    model = peers.statsmodels_model(y.to_numpy(), 1, 1)
    try:
        found = model.fit(disp=False, return_params=True)
    except np.linalg.LinAlgError:
        print("statsmodels raised, and is scored at its starting values.", file=sys.stderr)
        found = model.start_params
    params = jv.from_statsmodels(found, y.shape[1], 1, 1)
    return jv.fit(y, (1, 1), fixed=params._asdict(), stderr=None)


def densities():
    """The one-step CRPS of `auto`, over that of a normal law with the rival's squared error."""
    ratios = []
    for system in SYSTEMS:
        table, scores = scoring.table_of(system), []
        for first, end, stop in system["folds"]:
            fit = jv.auto(table.iloc[first:end])
            for t in range(end, stop):
                scores.append(np.asarray(fit.forecast(1).score(table.iloc[t : t + 1]).crps)[0])
                fit = fit.update(table.iloc[t : t + 1])
        rival = np.sqrt(np.divide(system["rival_mse"][0], np.pi))
        ratios.append(common.geometric_mean(np.mean(scores, axis=0) / rival))
    print(f"\nCRPS of auto: {common.geometric_mean(ratios):.3f}\n")


def selected(y):
    return jv.select_order(y, 2, 2 if y.shape[1] < 5 else 1, stderr=None).best


def corrected(y):
    """`auto`, unless Johansen's test finds relations: then the like model with error correction."""
    rank = jv.cointegration_test(y, 4).rank
    if not 0 < rank < y.shape[1]:
        return jv.auto(y)
    form = jv.ErrorCorrection(5, 1, rank)
    return jv.fit(y, form, mean=True, shrink="auto", shocks="t", stderr=None)


def show(name, make, groups=(), by_group=False):
    lines = scoring.overview(scoring.score(make, groups=groups))
    for group, line in (lines if by_group else lines.tail(1)).iterrows():
        figures = (
            f"{line.one_step:.3f}",
            f"{line.four_steps:.3f}",
            line.worst,
            f"{line.coverage:.1%}",
        )
        common.row(name, group if by_group else ", ".join(groups) or "all", *figures)


def verdicts():
    """How often `degenerate` marks the fits of (1, 1) that forecast badly, and the others."""
    found = []
    for system in SYSTEMS:
        table = scoring.table_of(system)
        for first, end, stop in system["folds"]:
            fit = jv.fit(table.iloc[first:end], (1, 1), stderr=None)
            errors = fit.update(table.iloc[end:stop]).residuals("prediction").iloc[end - stop :]
            ratio = common.geometric_mean((errors**2).mean() / system["rival_mse"][0])
            found.append((ratio, fit.degenerate))
    ratios, marked = np.transpose(found)
    print()
    common.header("fits of (1, 1)", "count", f"over {BADLY:g} times", "mean ratio", "worst")
    for name, own in (("degenerate", ratios[marked == 1]), ("not", ratios[marked == 0])):
        common.row(name, len(own), int((own > BADLY).sum()), common.geometric_mean(own), own.max())


PARTS = {
    "auto": lambda: show("auto", jv.auto, by_group=True),
    "corrected": lambda: show("auto, or error correction", corrected, ["levels"]),
    "var": lambda: show("least-squares VAR", LeastSquares),
    "statsmodels": lambda: show("statsmodels' VARMAX (1, 1)", varmax),
    "select": lambda: show("select_order", selected, STATIONARY),
    "fit": lambda: show("fit (1, 1)", lambda y: jv.fit(y, (1, 1), stderr=None)),
    "verdicts": verdicts,
    "densities": densities,
}
common.header("model", "systems", "one step", "four steps", "worst system", "coverage")
for part in sys.argv[1:] or PARTS:
    PARTS[part]()
