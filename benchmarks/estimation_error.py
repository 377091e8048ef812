"""How often 95% forecast intervals hold after 60 rows, without and with `estimation_error`."""

import numpy as np

import jaxvarma as jv

from . import common

COUNT, ROWS, SHOWN = 1000, 60, (1, 4, 8)
PHI, NONE = np.array([[[0.7, 0.2], [-0.1, 0.5]]]), np.zeros((0, 2, 2))
VAR = jv.Params(PHI, NONE, np.array([[1.0, 0.3], [0.3, 0.5]]), np.array([1.0, -2.0]))
VARMA = VAR._replace(theta=np.array([[[-0.4, 0.1], [0.2, -0.5]]]))
DESIGNS = {
    "VAR(1), 2 series": (VAR, (1, 0)),
    "VARMA(1,1), 2 series": (VARMA, (1, 1)),
    "VAR(2), 3 series": (common.model(0, 3, 2, 0), (2, 0)),
}

common.header("Model", "Fits scored", *(f"{step} ahead" for step in SHOWN))
for name, (truth, order) in DESIGNS.items():
    ys = common.panel(0, truth, ROWS + max(SHOWN), COUNT)
    fits, later = jv.fit_many(ys[:, :ROWS], order), ys[:, ROWS:]
    both = [fits.forecast(max(SHOWN), estimation_error=flag) for flag in (False, True)]
    scored = np.isfinite(both[1].stderr).all(axis=(1, 2))
    plain, wide = (((f.lower < later) & (later < f.upper))[scored].mean(axis=(0, 2)) for f in both)
    common.row(name, scored.sum(), *(f"{plain[k - 1]:.1%} to {wide[k - 1]:.1%}" for k in SHOWN))
