"""Exact second derivatives and per-row scores, and what they say about the estimates."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.kalman import run_filter
from ..._core.linalg import matmul
from ..._core.terms import factor_unknowns, gram_of
from ..._data.series import column_bucket, with_rows
from ..._runtime.compiler import Recipe
from ..likelihood.information import information_kernel
from ..likelihood.objective import Data, Plan, filter_inputs, less_regression, unguarded_gradient
from ..likelihood.problem import Problem, prepare

WORST_CONDITION = 1e10
_BLOCK_NUMBERS = 2**18
_LOADING = 1e-4  # a parameter's share in a flat direction, for it to count as involved


def _block(problem: Problem) -> int:
    """How many directions to differentiate along at once: they share the work on the point."""
    s, (_, rows, columns, m) = problem.structure, problem.data.w.shape
    per_row = (
        s.state_size * (s.state_size + columns) if problem.plan.layout == "levels" else columns * m
    )
    most = max(
        1, _BLOCK_NUMBERS // (rows * per_row + problem.data.extra[0].size + 8 * s.state_size**2)
    )
    return -(-s.size // -(-s.size // most))


def hessian_recipe(problem: Problem) -> Recipe:
    """Return what `hessian` compiles."""
    size = problem.structure.size
    return problem.runner(hessian_kernel, fused=False).recipe(((size,), (_block(problem), size)))


def _along_free(
    problem: Problem, kernel: Callable[..., Any], members: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """Run a directional derivative along each free entry: `(members, free entries, outputs)`."""
    free, block = problem.model.free, _block(problem)
    count = int(free.sum())
    units = with_rows(np.eye(len(free))[None, free], count + -count % block)
    units = units.reshape(-1, block, len(free))
    jobs = np.repeat(np.arange(len(members)), len(units))
    run = problem.runner(kernel, fused=False)
    result = run(members[jobs], x[jobs], np.tile(units, (len(members), 1, 1)))[0]
    return result.reshape(len(members), len(units) * block, result.shape[-1])[:, :count]


def _slopes(function: Callable[[Array], Array], x: Array, directions: Array) -> tuple[Array]:
    return (jax.vmap(lambda direction: jax.jvp(function, (x,), (direction,))[1])(directions),)


def hessian(problem: Problem, members: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the Hessian of minus the log-likelihood in the free entries of each `x`."""
    free = problem.model.free
    if len(members) == 0 or not free.any():
        return np.zeros((len(members), free.sum(), free.sum()))
    matrix = _along_free(problem, hessian_kernel, members, x)[:, :, free]
    return (matrix + matrix.swapaxes(1, 2)) / 2


def hessian_kernel(plan: Plan, x: Array, directions: Array, *arrays: Array) -> tuple[Array]:
    """Return the exact Hessian times each direction, by forward mode over the gradient."""
    data = Data(*arrays)
    return _slopes(lambda x: unguarded_gradient(plan, x, jnp.zeros(()), data)[1], x, directions)


def expected_hessian(problem: Problem, x: np.ndarray) -> np.ndarray:
    """Return the approximate information in the free entries of each member's `x`."""
    free, data = problem.model.free, problem.data
    run = replace(
        problem.runner(information_kernel),
        setting=problem.structure,
        member_arrays=(data.length, data.design_moments),
    )
    return run(np.arange(len(x)), x)[0][:, free][:, :, free]


def score_products(problem: Problem, x: np.ndarray) -> np.ndarray:
    """Return the sum over rows of the outer product of each row's score, in the free entries."""
    early = problem.series.gaps[:, : problem.structure.lost].sum(axis=(1, 2)).max()
    levels = prepare(problem.model, problem.series, "levels", column_bucket(early), False)
    scores = _along_free(levels, score_kernel, np.arange(len(x)), x)
    return scores @ scores.swapaxes(1, 2)


def score_kernel(plan: Plan, x: Array, directions: Array, *arrays: Array) -> tuple[Array]:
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

    return _slopes(by_row, x, directions)


class Inspection(NamedTuple):
    """What a batch of symmetric matrices, scaled to a unit diagonal, can be trusted for."""

    matrix: np.ndarray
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
        matrix=matrix,
        inverse=basis @ basis.swapaxes(1, 2),
        condition=np.where(smallest > 0, ratio, np.inf),
        involved=(directions**2 * ~sound[:, None]).sum(axis=2) > _LOADING**2,
        indefinite=smallest < -floor[:, 0],
    )
