"""The search's objective and its gradient in NumPy, for work too brief to repay a compilation.

It is the function of `objective.py`, for the plans that `can_run` accepts. It takes the data as
`RowLayout` holds them, or with gaps as `Levels` does.
"""

import numpy as np

from .._core.block_filter import BlockFilter, rows_in_a_block
from .._core.linalg import solve_stein
from .._model.lag_algebra import companion, multiply, radius
from .._model.shrinkage import Penalty
from .._model.specification import wall
from .._model.structure import AR_KEYS, MA_KEYS, Structure
from .layouts import Data, Plan, searched_dist
from .objective import barred_factors, root_limit

_SETTLING_ROWS = 100  # for each MA lag, until the filter settles


def can_run(plan: Plan) -> bool:
    """Whether this is a plain VARMA of constant variance, with no gap under a long difference."""
    s = plan.structure
    is_plain = plan.form.is_reduced and not (s.shocks.varies or s.aggregation or plan.truncated)
    return is_plain and not s.is_noisy and s.lost <= 1 and s.integration != "full"


def seconds(s: Structure, rows: int, gaps: int) -> float:
    """Return a rough cost of one evaluation, from sizes alone, so that results never vary."""
    degree = max(s.ar_degree, s.ma_degree)
    step = rows_in_a_block(s.m, degree)
    unsettled = min(rows / step, (1 + gaps) * (1 + _SETTLING_ROWS * s.ma_degree / step))
    per_block = 6e-5 + 4e-10 * (s.m * (step + degree)) ** 3
    return 3e-4 + 1e-5 * rows / step + (unsettled + 3) * per_block + 5e-9 * s.size**2


def value_and_gradient(
    plan: Plan, x: np.ndarray, barrier: float, data: Data[np.ndarray]
) -> tuple[tuple[float, float], np.ndarray]:
    """Return the two values of `objective.objective`, and the gradient of the first."""
    s = plan.structure
    try:
        if all(radius(s.block(x, key)) < root_limit(plan, key, data) for key in s.factors):
            gradient = np.zeros(len(x))
            neg_loglike = _likelihood(plan, x, data, gradient) + _penalty(plan, x, data, gradient)
            closeness = _closeness(plan, x, data.repulsion + barrier, gradient)
            neg_loglike += data.repulsion * closeness
            if np.isfinite(neg_loglike):
                return (neg_loglike + barrier * closeness, neg_loglike), gradient
    except np.linalg.LinAlgError:
        pass
    return (np.inf, np.inf), x


def _likelihood(plan: Plan, x: np.ndarray, data: Data[np.ndarray], gradient: np.ndarray) -> float:
    """Return minus the log-likelihood. Like the functions below, also add to `gradient`."""
    s, rows = plan.structure, int(data.length) + plan.structure.lost
    design, sigma = data.design[:rows], s.block(x, "sigma")
    y = data.w[:rows, 0] - design @ s.regression(x).T
    seen = data.extra[:rows] > 0 if data.extra.size else np.ones(y.shape, bool)
    d = s.block(x, "integration") > 0 if s.integration else np.full(s.m, s.lost > 0)
    np.linalg.cholesky(sigma)  # It raises unless sigma is positive definite.
    process = _weights(s, x, AR_KEYS), _weights(s, x, MA_KEYS), sigma
    later = y[s.lost :] - d * y[0], seen[s.lost :]
    found = BlockFilter(process, *later, d, d & ~seen[0], not plan.conditional)
    dist, z = searched_dist(s, x, data.held), found.standardized
    squares, cells = (z**2).sum(axis=1), found.counted.sum(axis=1)
    weights, in_df = dist.unit_slopes(squares, cells, s.m)
    grad = found.slopes(weights[:, None] * z)

    _add_to_factors(s, x, AR_KEYS, grad.ar, gradient)
    _add_to_factors(s, x, MA_KEYS, grad.ma, gradient)
    gradient[s.slices["sigma"]] += grad.sigma.ravel() @ s.duplication
    if s.student:
        gradient[-1] += in_df * (dist.df - 2)
    in_regression = np.outer(d * grad.y.sum(axis=0), design[0]) - grad.y.T @ design[s.lost :]
    if s.mean:  # With `integration`, a differenced series has its `mu` in the second column.
        s.block(gradient, "mu")[:] += in_regression[np.arange(s.m), d * int(bool(s.integration))]
    s.block(gradient, "beta")[:] += in_regression[:, s.design_width - s.regressors :]
    return found.logdet / 2 - dist.unit_density(squares, cells, s.m).sum()


def _weights(s: Structure, x: np.ndarray, keys: tuple[str, ...]) -> np.ndarray:
    """Return `I, -c[0], -c[1], ...` for the product of these factors, to the longer degree."""
    weights, c = np.zeros((max(s.ar_degree, s.ma_degree) + 1, s.m, s.m)), s.multiplied(x, keys)
    weights[0], weights[1 : len(c) + 1] = np.eye(s.m), -c
    return weights


def _add_to_factors(
    s: Structure, x: np.ndarray, keys: tuple[str, ...], in_weights: np.ndarray, gradient: np.ndarray
) -> None:
    """Take a gradient in the `_weights` back to each factor."""
    seasonal, products = [key for key in keys[1:] if key in s.keys], [s.block(x, keys[0])]
    for key in seasonal[:-1]:
        products.append(multiply(products[-1], s.block(x, key), s.spacing(key)))
    grad = -in_weights[1:]
    for key, left in reversed([*zip(seasonal, products, strict=False)]):
        in_left = grad[: len(left)].copy()
        for j, term in enumerate(s.block(x, key)):
            lag = (j + 1) * s.spacing(key)
            after = grad[lag : lag + len(left)]
            s.block(gradient, key)[j] += grad[lag - 1] - (left.mT @ after).sum(axis=0)
            in_left -= after @ term.T
        grad = in_left
    s.block(gradient, keys[0])[:] += grad[: len(products[0])]


def _penalty(plan: Plan, x: np.ndarray, data: Data[np.ndarray], gradient: np.ndarray) -> float:
    s, penalty = plan.structure, 0.0
    if data.prior.size:
        prior = Penalty(*data.prior)
        gradient += prior.precision * prior.excess(x)
        penalty += float(prior.at(x))
    if plan.shrunk:
        dist, sigma = searched_dist(s, x, data.held), s.block(x, "sigma")
        penalty -= data.spent / 2 * np.linalg.slogdet(sigma * dist.scatter)[1]
        gradient[s.slices["sigma"]] -= data.spent / 2 * np.linalg.inv(sigma).ravel() @ s.duplication
        if s.student:
            gradient[-1] -= data.spent * s.m / dist.df
    return penalty


def _closeness(plan: Plan, x: np.ndarray, weight: np.ndarray, gradient: np.ndarray) -> float:
    """Return the barrier. Its gradient is added with this `weight`."""
    s, total = plan.structure, 0.0
    for key in barred_factors(plan):
        transition = companion(s.block(x, key)) / wall(key)
        cov = solve_stein(transition, np.eye(len(transition)))
        total += np.linalg.slogdet(cov)[1]
        grad = 2 * solve_stein(transition.T, np.linalg.inv(cov)) @ transition @ cov[:, : s.m]
        s.block(gradient, key)[:] += weight / wall(key) * grad.reshape(s.shapes[key])
    return total
