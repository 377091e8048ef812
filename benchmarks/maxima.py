"""Does the default search reach the maximum? Short simulated series, with true and wrong orders.

The reference is the higher of drvarma's maximum and our own from 64 starts.
"""

import numpy as np

import jaxvarma as jv

from . import common, peers

COUNT, N = 50, 100

common.header(
    "m",
    "true order",
    "fitted",
    "converged",
    "as high as drvarma",
    "the best known",
    "drvarma the best known",
)
for m, true, fitted in [
    (1, (1, 1), (2, 2)),
    (2, (1, 1), (1, 1)),
    (2, (2, 1), (1, 1)),
    (2, (1, 1), (2, 2)),
    (3, (2, 1), (2, 1)),
]:
    ys = [common.data(seed, common.model(seed, m, *true), N) for seed in range(COUNT)]
    fits, thorough = (jv.fit_many(ys, fitted, stderr=None, starts=s) for s in (None, 64))
    peer = np.array([peers.drvarma_maximum(peers.drvarma_fit(y, *fitted), y) for y in ys])
    best = np.fmax(peer, thorough.loglike) - 0.01
    shares = [fits.converged, fits.loglike >= peer - 0.01, fits.loglike >= best, peer >= best]
    common.row(m, true, fitted, *(f"{share.mean():.0%}" for share in shares))
