"""The covariance of the estimates, withheld where it would mean nothing."""

import numpy as np

from ..._model.penalty import bounds_on_law, idle_entries
from ..._model.structure import AR_KEYS, MA_KEYS
from ..search.ledger import Ledger
from ..status import Status
from .curvature import score_products
from .inspection import Inspection, inspect, sandwich, squared_distance, without

_AT_THE_WALL = 1e-7  # of the circle, where the search stops an AR root
_SLOPING = 0.1  # a squared distance from a stationary point, in standard errors


def covariance(
    ledger: Ledger, kind: str, seen: Inspection, gradient: np.ndarray, codes: np.ndarray
) -> np.ndarray:
    """Return the covariance of the free entries in the user's units; NaN where there is none."""
    problem, x, own = ledger.problem, ledger.best.x, seen
    if kind == "fixed_sigma":
        is_sigma = problem.model.form.mask("sigma")[problem.model.free]
        own = inspect(seen.matrix * (is_sigma[:, None] == is_sigma))
    cov = sandwich(kind, own.inverse, lambda: score_products(problem, x))
    cov = cov if kind == "opg" else without(cov, own.involved)
    is_sloping = squared_distance(gradient[:, problem.model.free], seen.inverse) > _SLOPING
    hopeless = (codes > Status.NOT_IDENTIFIED) | seen.indefinite | is_sloping
    void = _at_an_edge(ledger) | _at_a_bound(ledger) | seen.involved | hopeless[:, None]
    return without(problem.coordinates.unscaled_cov(x, cov), void)


def _at_an_edge(ledger: Ledger) -> np.ndarray:
    """Return which free entries have errors that a root on the circle makes meaningless.

    An AR root near 1 leaves the mean undetermined. But the exact likelihood falls away toward the
    circle, so that maximum is interior, and the other errors hold, as those of least squares do;
    unless an MA root cancels it, or the likelihood is the conditional one.
    """
    problem, s, edges = ledger.problem, ledger.problem.structure, ledger.edges
    void = np.zeros((len(problem.members), s.size), bool)
    for key, on_edge in edges.items():
        void[on_edge] |= s.mask("mu" if key in AR_KEYS else key)
    for ar in set(AR_KEYS) & set(edges):
        is_cancelled = edges.get(MA_KEYS[AR_KEYS.index(ar)], False)
        is_at_the_wall = ledger.radii[ar] > 1 - _AT_THE_WALL
        void[edges[ar] & (is_cancelled | is_at_the_wall | problem.plan.conditional)] |= s.mask(ar)
    return problem.behind(ledger.best.x, void)[:, problem.model.free]


def _at_a_bound(ledger: Ledger) -> np.ndarray:
    """Return which free entries of the law of the shocks only their bounds hold in place."""
    form, free, x = ledger.problem.model.form, ledger.problem.model.free, ledger.best.x
    bounds = bounds_on_law(form, free)
    return (idle_entries(form, x) | np.asarray((bounds.slack > 0) & ~bounds.is_slack(x)))[:, free]
