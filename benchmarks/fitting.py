"""A warm default fit with standard errors. Times are summed over three seeded data sets."""

from functools import partial

import numpy as np

import jaxvarma as jv
from jaxvarma._runtime.programs import SECONDS_TO_EARN, in_bulk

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
        with in_bulk():
            fit = jv.fit(y, (p, q))
        in_c, result = common.timed(partial(peers.drvarma_fit, y, p, q))
        in_c = common.fastest(partial(peers.drvarma_fit, y, p, q)) if in_c < 0.2 else in_c
        in_python, (value, _) = common.timed(partial(statsmodels_fit, y, p, q))
        ours = [common.warm(partial(jv.fit, y, (p, q), starts=k)) for k in (None, 1)]
        seconds += *ours, in_c, in_python
        leads.append(fit.loglike - max(value, peers.drvarma_maximum(result, y)))
        starts.append(str(fit.starts))
    default, single, in_c, in_python = seconds
    ratios.append(in_c / default)
    label, lead = f"{m}, {p}, {q}, {n}", f"{min(leads):.4f}"
    speeds = ratios[-1], in_python / default, in_python / single
    common.row(label, 1e3 * default / SEEDS, ", ".join(starts), *speeds, lead)
common.row("geometric mean", "", "", common.geometric_mean(ratios), "", "", "")


phi, theta = np.array([[[0.7, 0.2], [-0.1, 0.5]]]), np.array([[[-0.4, 0.1], [0.2, -0.3]]])
y = common.data(0, jv.Params(phi, theta, np.array([[1, 0.3], [0.3, 0.8]]), np.zeros(2)), 200)
ours, in_c = (
    common.warm(partial(jv.fit, y, (1, 1))),
    common.fastest(partial(peers.drvarma_fit, y, 1, 1)),
)
common.row(
    "2, 1, 1, 200, well determined", 1e3 * ours, jv.fit(y, (1, 1)).starts, in_c / ours, "", "", ""
)
print(f"\nA shape gets its own program after {SECONDS_TO_EARN:g} s of work, by estimate.")
