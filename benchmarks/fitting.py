"""A warm default fit with standard errors. Times are summed over three seeded data sets."""

from functools import partial

import numpy as np

import jaxvarma as jv

from . import common, peers

SHAPES = [(2, 1, 1, 200), (2, 2, 2, 200), (4, 1, 1, 200), (4, 2, 1, 1000), (2, 1, 1, 10_000)]
SEEDS = 3


def statsmodels_fit(y, p, q):
    result = peers.statsmodels_model(y, p, q).fit(disp=False)
    return result.llf, result.bse


common.header(
    "m, p, q, n",
    "ours, ms",
    "starts",
    "drvarma / ours",
    "statsmodels / ours",
    "the same, starts=1",
    "least lead in loglike",
)
ratios = []
for m, p, q, n in SHAPES:
    seconds, leads, starts = np.zeros(4), [], []
    for seed in range(SEEDS):
        y = common.data(seed, common.model(seed, m, p, q), n)
        fit = jv.fit(y, (p, q))
        in_c, result = common.timed(partial(peers.drvarma_fit, y, p, q))
        in_c = common.fastest(partial(peers.drvarma_fit, y, p, q)) if in_c < 0.2 else in_c
        in_python, (value, _) = common.timed(partial(statsmodels_fit, y, p, q))
        ours = [common.fastest(partial(jv.fit, y, (p, q), starts=k)) for k in (None, 1)]
        seconds += *ours, in_c, in_python
        leads.append(fit.loglike - max(value, peers.drvarma_maximum(result, y)))
        starts.append(str(fit.starts))
    default, single, in_c, in_python = seconds
    ratios.append(in_c / default)
    label, lead = f"{m}, {p}, {q}, {n}", f"{min(leads):.4f}"
    speeds = ratios[-1], in_python / default, in_python / single
    common.row(label, 1e3 * default / SEEDS, ", ".join(starts), *speeds, lead)
common.row("geometric mean", "", "", common.geometric_mean(ratios), "", "", "")
