"""Kronecker indices and echelon fits, beside drvarma's, on the same simulated series.

Both search up to 2, with `"bic"`. Fits are at the true indices, with standard errors; drvarma's
are slow, so only the first series of each design has them.
"""

import time

import numpy as np
from drvarma.echelon import search

import jaxvarma as jv
from jaxvarma._model.forms.echelon import free_entries
from jaxvarma._model.lag_algebra import damp, radius
from jaxvarma._runtime.programs import in_bulk

from . import common, peers

DESIGNS = [(1, 0), (2, 1), (1, 2), (1, 1, 0), (2, 1, 1), (1, 0, 1, 0), (1, 1), (2, 2), (1, 0, 1)]
WEAK = [(2, 1), (1, 2)]  # Their second lags nearly cancel.
SERIES, FITTED = 20, 1


def model(indices):
    """Seeded coefficients from 0.3 to 0.8 in size, damped to inverse roots of 0.8 and 0.7."""
    rng, m = np.random.default_rng(indices), len(indices)
    ar, ma = (
        free * rng.uniform(0.3, 0.8, free.shape) * rng.choice([-1, 1], free.shape)
        for free in free_entries(indices, max(indices))
    )
    phi, theta = (np.linalg.solve(np.eye(m) - ar[0], c) for c in (ar[1:], ma))
    phi, theta = (damp(c, min(1, top / radius(c))) for c, top in ((phi, 0.8), (theta, 0.7)))
    return jv.Params(phi, theta, 0.7 * np.eye(m) + 0.3, np.zeros(m))


def cpu_timed(function, *arguments):
    began = time.process_time()
    result = function(*arguments)
    return time.process_time() - began, result


common.header(
    "n",
    "ours right",
    "drvarma right",
    "the same two, less the weak designs",
    "least lead in loglike",
    "drvarma / ours: mean, least",
)
for n in (100, 200, 500):
    hits, leads, ratios = [], [], []
    for indices in DESIGNS:
        ys = [common.data(seed, model(indices), 500)[:n] for seed in range(100, 100 + SERIES)]
        for y in ys:
            found = jv.select_indices(y, 2, stderr=None).indices, tuple(search(y, n_max=2).indices)
            hits.append([one == indices for one in found])
        for y in ys[:FITTED]:
            with in_bulk():
                jv.fit(y, jv.Echelon(indices))
            ours, fit = cpu_timed(jv.fit, y, jv.Echelon(indices))
            theirs, other = cpu_timed(peers.drvarma_echelon, y, indices)
            leads.append(fit.loglike - other.logL)
            ratios.append(theirs / ours)
    shares = [f"{share:.0%}" for share in np.mean(hits, axis=0)]
    is_clear = np.repeat([indices not in WEAK for indices in DESIGNS], SERIES)
    shares.append(", ".join(f"{share:.0%}" for share in np.mean(np.array(hits)[is_clear], axis=0)))
    speeds = f"{common.geometric_mean(ratios):.0f}, {min(ratios):.1f}"
    common.row(n, *shares, f"{min(leads):.4f}", speeds)
