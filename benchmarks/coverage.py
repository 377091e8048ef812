"""How often 95% intervals hold the truth, over 2,000 simulated series of a VARMA(1,1), m = 2."""

import jax
import numpy as np

import jaxvarma as jv

from . import common

COUNT, STEPS = 2000, 8
TRUTH = jv.Params(
    phi=np.array([[[0.7, 0.2], [-0.1, 0.5]]]),
    theta=np.array([[[-0.4, 0.1], [0.2, -0.5]]]),
    sigma=np.array([[1.0, 0.3], [0.3, 0.5]]),
    mu=np.array([1.0, -2.0]),
)
jax.config.update("jax_enable_x64", True)

common.header("n", *TRUTH._fields, "1 step ahead", f"{STEPS} steps ahead")
for n in (200, 1000):
    keys = jax.random.split(jax.random.key(n), COUNT)
    ys = np.asarray(jax.vmap(lambda key, n=n: jv.simulate(key, TRUTH, n + STEPS))(keys))
    fits = jv.fit_many(ys[:, :n], (1, 1))
    hits = [np.abs(fits.coef[k] - x) < 1.96 * fits.stderr[k] for k, x in TRUTH._asdict().items()]
    ahead = fits.forecast(STEPS)
    inside = (ahead.lower < ys[:, n:]) & (ys[:, n:] < ahead.upper)
    common.row(n, *(f"{share.mean():.1%}" for share in [*hits, inside[:, 0], inside[:, -1]]))
