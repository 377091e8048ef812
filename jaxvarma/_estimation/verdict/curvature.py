"""Second derivatives, the information matrix and per-row scores."""

import math
from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.innovations import Innovations
from ..._core.kalman import run_filter
from ..._core.sizes import DEAR_SIZE, FILTER_HESSIAN_NUMBERS, HESSIAN_NUMBERS, MOST_DIFFERENCED
from ..._core.terms import estimated_unknowns, gram_of
from ..._data.series import with_rows
from ..._model.penalty import Penalty, idle_entries
from ..._runtime.compiler import Effort, Recipe
from ..._runtime.jobs import Runner
from ..likelihood.levels import filter_inputs
from ..likelihood.objective import expected_curvature, unguarded_gradient
from ..likelihood.plan import Data, Plan, plain_vector, searched_law
from ..likelihood.preparation import LEVELS, prepare
from ..likelihood.problem import Kernel, Problem
from . import differences

_FINENESS = 6
_REDUNDANT = 1e-14  # an eigenvalue of the correlations among the columns of a Jacobian


def _block(problem: Problem) -> int:
    """How many directions to differentiate along at once: they share the work on the point."""
    if problem.quick:
        return 1
    s, (_, rows, columns, m) = problem.structure, problem.data.w.shape
    carried = problem.plan.layout.filter_numbers(s, columns)
    numbers = rows * (carried or columns * m) + problem.data.extra[0].size + 8 * s.state_size**2
    room = FILTER_HESSIAN_NUMBERS if carried else HESSIAN_NUMBERS
    size = problem.model.form.size
    passes = math.ceil(size / max(1, room // numbers))
    return math.ceil(size / passes)


def curvature_recipe(problem: Problem, is_exact: bool, finely: bool) -> Recipe | None:
    """Return what `hessian`, or else `expected_hessian`, is sure to compile."""
    if is_exact:
        return None if _tries_differences(problem) else hessian_recipe(problem)
    runner = _information_runner(problem, finely)
    return None if runner.effort is Effort.NONE else runner.recipe(((problem.compiled_size,),))


def hessian_recipe(problem: Problem) -> Recipe:
    """Return the program of the exact Hessian."""
    size = problem.compiled_size
    return problem.runner(hessian_kernel, fused=False).recipe(((size,), (_block(problem), size)))


def _tries_differences(problem: Problem) -> bool:
    return problem.is_new and problem.model.form.size <= MOST_DIFFERENCED


def _along_free(problem: Problem, kernel: Kernel, members: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Run a directional derivative along each free entry: `(members, free entries, outputs)`."""
    free, block = problem.model.free, _block(problem)
    count = int(free.sum())
    units = with_rows(np.eye(len(free))[None, free], count + -count % block)
    units = units.reshape(-1, block, len(free))
    jobs = np.repeat(np.arange(len(members)), len(units))
    run = problem.runner(kernel, fused=False)
    directions = np.tile(problem.spread(units), (len(members), 1, 1))
    (result,) = run(members[jobs], problem.spread(x[jobs]), directions)
    return result.reshape(len(members), len(units) * block, result.shape[-1])[:, :count]


def _slopes(function: Callable[[Array], Array], x: Array, directions: Array) -> tuple[Array]:
    def along(direction: Array) -> Array:
        return jax.jvp(function, (x,), (direction,))[1]

    # Batching is a third of the time that tracing takes.
    return (along(directions[0])[None] if len(directions) == 1 else jax.vmap(along)(directions),)


def hessian(problem: Problem, members: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the Hessian of minus the log-likelihood in the free entries of each `x`."""
    free = problem.model.free
    if len(members) == 0 or not free.any():
        return np.zeros((len(members), free.sum(), free.sum()))
    matrix = np.full((len(members), free.sum(), free.sum()), np.nan)
    if _tries_differences(problem):
        matrix[:] = [differences.hessian(problem, *pair) for pair in zip(members, x, strict=True)]
    if (rest := np.isnan(matrix).any(axis=(1, 2))).any():
        problem = replace(problem, allowance=None)
        exact = _along_free(problem, hessian_kernel, members[rest], x[rest])
        matrix[rest] = problem.gathered(exact)[:, :, free]
    if not (problem.model.form.is_plain or problem.plan.shrunk):
        matrix = _flattened(matrix, problem.jacobian_of_form(x, members)[:, :, free])
    return _without_idle(problem, x, (matrix + matrix.swapaxes(1, 2)) / 2)


def _without_idle(problem: Problem, x: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Set aside the entries that have no effect, so that the others keep their standard errors."""
    idle = idle_entries(problem.model.form, x)[:, problem.model.free]
    return np.where(idle[:, None] | idle[..., None], np.eye(idle.shape[1]), matrix)


def _flattened(matrix: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """Zero the Hessian along directions in which the form's parameters do not change the process.

    Any curvature there comes from the small gradient at which the search stopped.
    """
    sizes = np.linalg.norm(jacobian, axis=1, keepdims=True)
    sizes = np.where(sizes > 0, sizes, 1)
    unit = np.nan_to_num(jacobian / sizes)
    values, vectors = np.linalg.eigh(unit.mT @ unit)
    idle = vectors * (values < _REDUNDANT)[:, None]
    projection = np.eye(idle.shape[1]) - (idle / sizes.mT) @ (idle.mT * sizes)
    return projection.mT @ matrix @ projection


def hessian_kernel(plan: Plan, x: Array, directions: Array, *arrays: Array) -> tuple[Array]:
    """Return the exact Hessian times each direction, by forward mode over the gradient."""
    data = Data(*arrays)
    return _slopes(lambda x: unguarded_gradient(plan, x, jnp.zeros(()), data)[1], x, directions)


def _information_runner(problem: Problem, finely: bool) -> Runner:
    """Return a runner without the rows of the data, so that one program serves every length."""
    runner = problem.runner(fine_information_kernel if finely else information_kernel)
    if problem.structure.shocks.varies:  # That information is taken along the rows.
        return runner
    if problem.is_new and problem.model.form.is_plain:
        return replace(runner, effort=Effort.NONE)
    data = Data(*runner.member_arrays)
    arrays = data._replace(w=data.w[:, :0], design=data.design[:, :0], extra=data.extra[:, :0])
    return replace(runner, member_arrays=arrays)


def expected_hessian(problem: Problem, x: np.ndarray, finely: bool) -> np.ndarray:
    """Return the approximate information in the free entries of each member's `x`."""
    free = problem.model.free
    (matrix,) = _information_runner(problem, finely)(problem.members, problem.spread(x))
    matrix = problem.gathered(matrix, 2)
    if (
        finely
        and not problem.is_compiled
        and problem.structure.regressors
        and len(free) <= DEAR_SIZE
    ):
        for member, own in enumerate(matrix):
            differences.correct_regression(problem, member, x[member], own)
    return matrix[:, free][:, :, free]


def information_kernel(plan: Plan, x: Array, *arrays: Array) -> tuple[Array]:
    """Return the approximate information."""
    return (expected_curvature(plan, x, Data(*arrays)),)


def fine_information_kernel(plan: Plan, x: Array, *arrays: Array) -> tuple[Array]:
    """Return the information from a grid of frequencies fine enough for standard errors."""
    return (expected_curvature(plan, x, Data(*arrays), fineness=_FINENESS),)


def score_products(problem: Problem, x: np.ndarray) -> np.ndarray:
    """Return the sum over rows of the outer product of each row's score, in the free entries."""
    levels = prepare(problem.model, problem.series, LEVELS)
    scores = _along_free(levels, score_kernel, np.arange(len(x)), x)
    products = scores @ scores.swapaxes(1, 2)
    if problem.data.prior.size:  # A normal prior counts as further observations; a bound does not.
        prior, free = Penalty(*problem.data.prior.swapaxes(0, 1)), problem.model.free
        products += (prior.precision * (prior.slack == 0))[:, free, None] * np.eye(free.sum())
    return _without_idle(problem, x, products)


def score_kernel(plan: Plan, x: Array, directions: Array, *arrays: Array) -> tuple[Array]:
    """Return the slope of each row's prediction density. Unknown first levels take their means."""
    s, data = plan.structure, Data(*arrays)

    def by_row(x: Array) -> Array:
        plain = plain_vector(plan, x, data.frame)
        *_, observed = inputs = filter_inputs(plan, plain, data)
        steps = run_filter(*inputs)[1]
        errors = steps.standardized[:, 0]
        if data.w.shape[1] > 1:
            unknown = estimated_unknowns(gram_of(steps.standardized))
            errors -= (steps.standardized[:, 1:] * unknown).sum(axis=1)
        root = steps.cov @ steps.whitener.mT
        found = Innovations(errors[:, None], observed, 0.0, (root, steps.whitener) * s.needs_roots)
        return steps.logdet / 2 - searched_law(s, plain, data.held).density(found).rows

    return _slopes(by_row, x, directions)
