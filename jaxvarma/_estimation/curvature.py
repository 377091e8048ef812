"""Exact second derivatives and per-row scores, and what they say about the estimates."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from .._core.kalman import run_filter
from .._core.linalg import matmul
from .._core.terms import factor_unknowns, gram_of
from .bfgs import curvature_kernel
from .objective import Data, Plan, filter_inputs, less_regression
from .problem import Problem, prepare
from .runtime.compiler import Recipe
from .runtime.jobs import Runner
from .series import column_bucket

WORST_CONDITION = 1e10
_LOADING = 1e-4  # a parameter's share in a flat direction, for it to count as involved


def hessian_recipe(problem: Problem) -> Recipe:
    """Return what `hessian` compiles."""
    return _hessian_runner(problem).recipe(((problem.structure.size,),) * 2)


def _hessian_runner(problem: Problem) -> Runner:
    return problem.runner(curvature_kernel, problem.structure.size)


def _along_free(run: Runner, free: np.ndarray, members: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Run a directional derivative along each free entry: `(members, free entries, outputs)`."""
    units = np.eye(len(free))[free]
    jobs = np.repeat(np.arange(len(members)), len(units))
    result = run(members[jobs], x[jobs], np.tile(units, (len(members), 1)))[0]
    return result.reshape(len(members), len(units), result.shape[-1])


def hessian(problem: Problem, members: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the Hessian of minus the log-likelihood in the free entries of each `x`."""
    free = problem.model.free
    if len(members) == 0 or not free.any():
        return np.zeros((len(members), free.sum(), free.sum()))
    matrix = _along_free(_hessian_runner(problem), free, members, x)[:, :, free]
    return (matrix + matrix.swapaxes(1, 2)) / 2


def score_products(problem: Problem, x: np.ndarray) -> np.ndarray:
    """Return the sum over rows of the outer product of each row's score, in the free entries."""
    early = problem.series.gaps[:, : problem.structure.lost].sum(axis=(1, 2)).max()
    levels = prepare(problem.model, problem.series, "levels", column_bucket(early), False)
    run = levels.runner(score_kernel, problem.structure.size)
    scores = _along_free(run, problem.model.free, np.arange(len(x)), x)
    return scores @ scores.swapaxes(1, 2)


def score_kernel(plan: Plan, x: Array, direction: Array, *arrays: Array) -> tuple[Array]:
    """Return the slope of each row's prediction density. Unknown first levels take their means."""
    s, data = plan.structure, Data(*arrays)

    def by_row(x: Array) -> Array:
        w = less_regression(s.regression(x), data.w, data.design)
        steps = run_filter(*filter_inputs(plan, s.process(x), w, data))[1]
        errors = steps.standardized[:, 0]
        if w.shape[1] > 1:
            gram = gram_of(steps.standardized)
            inverse = factor_unknowns(gram)[1]
            unknown = matmul(inverse.T, matmul(inverse, gram[1:, :1]))
            errors -= (steps.standardized[:, 1:] * unknown).sum(axis=1)
        return (steps.logdet + (errors**2).sum(axis=1)) / 2

    return (jax.jvp(by_row, (x,), (direction,))[1],)


class Inspection(NamedTuple):
    """What a batch of symmetric matrices, scaled to a unit diagonal, can be trusted for."""

    inverse: np.ndarray  # over the sound directions only
    condition: np.ndarray  # infinite if not positive definite
    involved: np.ndarray  # which entries take part in a flat or negative direction
    indefinite: np.ndarray


def inspect(matrix: np.ndarray) -> Inspection:
    """Invert what can be inverted, and find the entries that the rest involves."""
    finite = np.isfinite(matrix).all(axis=(1, 2))
    matrix = np.where(finite[:, None, None], matrix, 0)
    diagonal = np.abs(np.diagonal(matrix, axis1=1, axis2=2))
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    sizes, directions = np.linalg.eigh(matrix * scale[:, :, None] * scale[:, None])
    floor = sizes.max(axis=1, keepdims=True, initial=0) / WORST_CONDITION
    sound, smallest = sizes > floor, sizes.min(axis=1, initial=1)
    basis = directions * scale[:, :, None] * (sound / np.sqrt(np.where(sound, sizes, 1)))[:, None]
    ratio = sizes.max(axis=1, initial=1) / np.where(smallest > 0, smallest, 1)
    return Inspection(
        inverse=basis @ basis.swapaxes(1, 2),
        condition=np.where(smallest > 0, ratio, np.inf),
        involved=(directions**2 * ~sound[:, None]).sum(axis=2) > _LOADING**2,
        indefinite=smallest < -floor[:, 0],
    )
