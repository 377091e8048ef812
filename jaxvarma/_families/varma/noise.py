"""Whether the data can tell measurement noise from the shocks.

With noise, an ARMA(p, q) is an ARMA(p, max(p, q)), where `p` counts the differences too. So if
`q >= p`, then `theta` and `sigma` can imitate any noise, unless some of their entries are fixed.
"""

import numpy as np

from ..._model.model import Model
from ..._model.structure import Structure
from ..._optimize.curvature import without
from ..._optimize.status import Estimates, Status

BY_ORDERS = (
    "The noise is not identified: with these orders, sigma and any MA terms can imitate it, so "
    "their standard errors are NaN. Keep q below p + d, or hold noise with fixed."
)
BY_DATA = (
    "The noise is not identified by these data: its 95% interval runs from none of the variance "
    "to all of it. Only a persistent series can be told from its noise."
)


def imitators(model: Model) -> np.ndarray:
    """Return the entries that the orders leave undetermined; none if the noise is identified."""
    s, entries = model.structure, model.form.mask("theta", "sigma", "noise")
    is_plain = s.is_noisy and model.form.is_reduced and not (s.seasons or model.shrinkage)
    is_ridge = is_plain and s.ma_degree >= s.ar_degree + s.lost
    if not (is_ridge and model.varies("noise").any() and model.varies("theta").all()):
        return np.zeros_like(entries)
    sigma = model.varies("sigma")
    return entries & (sigma.all() if s.ma_degree else sigma.diagonal().all())


def is_vague(s: Structure, x: np.ndarray, stderr: np.ndarray) -> np.ndarray:
    """Whether noise with this `stderr` may be anything from none of a variance to all of it."""
    shocks = s.block(x, "sigma").diagonal(axis1=-2, axis2=-1)
    return (1.96 * stderr > np.maximum(s.noise(x), shocks)).any(axis=-1)


def judge_noise(model: Model, estimates: Estimates) -> Estimates:
    """Mark, in place, the members whose noise is not identified."""
    s, free = model.structure, model.free
    if not s.is_noisy:
        return estimates
    if (void := imitators(model)).any():
        chosen = estimates.status <= Status.NOT_IDENTIFIED
        estimates.status[chosen], estimates.message[chosen] = Status.NOT_IDENTIFIED, BY_ORDERS
        if estimates.cov.size:
            estimates.cov = without(estimates.cov, void[None, free])
    elif estimates.cov.size:
        errors = np.zeros_like(estimates.x)
        errors[:, free] = np.sqrt(estimates.cov.diagonal(axis1=1, axis2=2))
        chosen = is_vague(s, estimates.reduced, model.form.block(errors, "noise"))
        chosen &= estimates.status == Status.CONVERGED
        estimates.status[chosen], estimates.message[chosen] = Status.NOT_IDENTIFIED, BY_DATA
    return estimates
