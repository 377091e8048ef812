"""The covariance of the estimates, withheld where it would mean nothing."""

import numpy as np

from ..._model.penalty import bounds_on_df
from ..._model.structure import AR_KEYS
from ..likelihood.problem import Problem
from ..search.ledger import Ledger
from ..status import Status
from .curvature import score_products
from .inspection import Inspection, inspect, squared_distance

_SLOPING = 0.1  # a squared distance from a stationary point, in standard errors


def covariance(
    ledger: Ledger, kind: str, seen: Inspection, gradient: np.ndarray, codes: np.ndarray
) -> np.ndarray:
    """Return the covariance of the free entries in the user's units; NaN where there is none."""
    problem = ledger.problem
    cov = problem.coordinates.unscaled_cov(
        ledger.best.x, _of_kind(problem, ledger.best.x, seen, kind)
    )
    is_sloping = squared_distance(gradient[:, problem.model.free], seen.inverse) > _SLOPING
    hopeless = (codes > Status.NOT_IDENTIFIED) | seen.indefinite | is_sloping
    return _without(
        cov, _at_an_edge(ledger) | _df_at_a_bound(ledger) | seen.involved | hopeless[:, None]
    )


def _of_kind(problem: Problem, x: np.ndarray, seen: Inspection, kind: str) -> np.ndarray:
    if kind == "opg":
        seen = inspect(score_products(problem, x))
    if kind == "fixed_sigma":
        is_sigma = problem.model.form.mask("sigma")[problem.model.free]
        seen = inspect(seen.matrix * (is_sigma[:, None] == is_sigma))
    cov = seen.inverse
    if kind == "robust":
        cov = cov @ score_products(problem, x) @ cov
    return _without(cov, seen.involved)


def _without(cov: np.ndarray, void: np.ndarray) -> np.ndarray:
    return np.where(void[:, :, None] | void[:, None], np.nan, cov)


def _at_an_edge(ledger: Ledger) -> np.ndarray:
    """Return which free entries have errors that a root on the circle makes meaningless."""
    problem, s = ledger.problem, ledger.problem.structure
    void = np.zeros((len(problem.members), s.size), bool)
    for key, on_edge in ledger.edges.items():
        # Near an AR unit root the mean and a trend are not estimable either.
        void[on_edge] |= s.mask(key, "mu", "beta") if key in AR_KEYS else s.mask(key)
    return problem.behind(ledger.best.x, void)[:, problem.model.free]


def _df_at_a_bound(ledger: Ledger) -> np.ndarray:
    """Return which free entries are degrees of freedom that only their bounds hold in place."""
    form, free = ledger.problem.model.form, ledger.problem.model.free
    return (form.mask("df") & ~bounds_on_df(form, free).is_slack(ledger.best.x))[:, free]
