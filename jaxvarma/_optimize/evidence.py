"""Learn how hard to shrink: MacKay's fixed point for the Laplace evidence, between scoring steps.

With `V` the inverse of the information plus the prior's precision, the data determine the share
`g = 1 - precision V[i,i]` of a coefficient. A group's variance is its coefficients' squared
distance from their means, over the sum of their shares.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._core.sizes import DEAR_SIZE
from .._model.shrinkage import GROUPS, NO_GROUP, Shape, Shrinkage
from .bfgs import WEAKEST_BARRIER, Goal, LocalOptimizer, LocalSearches, Stop
from .problem import Problem

_MOST_ROUNDS = 30
_STEPS = 12  # evaluations in a round
_CLOSE = 1e-2  # a squared distance from the maximum, in standard errors
_SETTLED_SCALE = 0.03  # a relative change in a round
_SETTLED_COUNT = 1e-5  # of the rows, and so sigma's relative change
_DEAR_COUNT = 2e-3  # the same, for a large model
_TURNS = 3  # of the fixed point for each `V`


@dataclass
class Learned:
    """Where learning ended, for each member."""

    problem: Problem  # with the learned prior
    x: np.ndarray
    inverse: np.ndarray
    scales: np.ndarray  # (members, groups)
    spared: np.ndarray  # the free parameters, less the effective number of them
    iterations: np.ndarray
    evaluations: np.ndarray


def learn(
    problem: Problem, shrinkage: Shrinkage, shape: Shape, x: np.ndarray, budget: np.ndarray
) -> Learned:
    """Optimise from `x`, with at most `budget` evaluations, and learn the prior on the way."""
    count, size = x.shape
    scales, counts = np.tile(shrinkage.scales, (count, 1)), np.zeros((2, count), int)
    inverse, spared = np.zeros((count, size, size)), np.zeros(count)
    state = Learned(problem, x.copy(), inverse, scales, spared, *counts)
    prior, spent = problem.data.prior.copy(), problem.data.spent.copy()
    mean, precision, _ = prior.swapaxes(0, 1)

    def with_prior() -> Problem:
        return replace(problem, data=problem.data._replace(prior=prior.copy(), spent=spent.copy()))

    has_prior = np.isfinite(shape.spread)
    mean[has_prior] = shape.mean[has_prior]
    precision[has_prior] = shape.precision(scales)[has_prior]
    tolerance = (_SETTLED_COUNT if size <= DEAR_SIZE else _DEAR_COUNT) * problem.lengths
    is_learning, members = np.full(count, any(shrinkage.learned)), problem.members
    in_regression = sum(problem.model.varies(k).sum() for k in ("mu", "beta")) / problem.structure.m
    for _ in range(_MOST_ROUNDS):
        members = members[state.evaluations[members] + _STEPS < budget[members]]
        if len(members) == 0:
            break
        variances, is_close = _round(with_prior(), state, members, is_learning[members])
        own = Shape(shape.mean[members], shape.spread[members], shape.group)
        new, shares = mackay(shrinkage, own, state.x[members], variances, scales[members], _TURNS)
        change = np.abs(new - scales[members]) / np.maximum(scales[members], 1e-300)
        is_learning[members] &= ~is_close | (change.max(axis=1) > _SETTLED_SCALE)
        scales[members] = np.where(is_learning[members, None], new, scales[members])
        settled = data_shares(own, scales[members], variances)
        shares = np.where(is_learning[members, None], shares, settled)
        precision[has_prior] = shape.precision(scales)[has_prior]
        state.spared[members] = ((1 - shares) * has_prior[members]).sum(axis=1)
        per_equation = shares[:, shape.group != NO_GROUP].sum(axis=1) / problem.structure.m
        per_equation = np.minimum(per_equation + in_regression, problem.lengths[members] / 2)
        has_moved = np.abs(per_equation - spent[members]) > tolerance[members]
        spent[members] = per_equation
        members = members[is_learning[members] | ~is_close | has_moved]
    return replace(state, problem=with_prior())


def _round(
    problem: Problem, state: Learned, members: np.ndarray, is_rough: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Score once, and take some steps. Return the diagonal of `V`, and who is near the maximum."""
    optimize, jobs = LocalOptimizer(problem), np.arange(len(members))
    goal = Goal(np.where(is_rough, _CLOSE, _CLOSE**3))
    searches = LocalSearches.at(members, state.x[members], problem.model.free, goal)
    optimize.advance(searches, jobs, WEAKEST_BARRIER, np.ones(len(members)))
    variances, t = searches.inverse.diagonal(axis1=1, axis2=2).copy(), searches.state
    first_value, t.scored_value[:] = t.value.copy(), -np.inf
    optimize.advance(searches, jobs, WEAKEST_BARRIER, np.full(len(members), _STEPS))
    state.x[members], state.inverse[members] = searches.x, searches.inverse
    state.iterations[members] += t.iterations.astype(int)
    state.evaluations[members] += t.evaluations.astype(int)
    return variances, (t.stop == Stop.INADMISSIBLE) | (first_value - t.value < 0.5)


def data_shares(shape: Shape, scales: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return how much of each entry the data determine."""
    return np.clip(1 - shape.precision(scales) * variances, 0, 1)


def mackay(
    shrink: Shrinkage, shape: Shape, x: np.ndarray, variance: np.ndarray, scales: np.ndarray, n: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return better scales after `n` turns of the fixed point, and the shares that go with them.

    Between turns, each coefficient answers to the new scales as if the others stood still. That
    spares inversions, and leaves the fixed point where it is.
    """
    belongs = shape.group[:, None] == np.arange(len(GROUPS))
    weight, guess = shrink.confidence, np.array(shrink.scales)
    first_shares = shares = data_shares(shape, scales, variance)
    first_precision = shape.precision(scales).clip(1e-300)
    first_distance = distance = (x - shape.mean) / shape.spread
    for _ in range(n):
        pooled = (distance**2 @ belongs + weight * guess**2) / (shares @ belongs + weight)
        scales = np.where(shrink.learned, np.sqrt(pooled), scales)
        tighter = shape.precision(scales) / first_precision
        factor = 1 / (first_shares + (1 - first_shares) * tighter)
        shares, distance = first_shares * factor, first_distance * factor
    return scales, shares
