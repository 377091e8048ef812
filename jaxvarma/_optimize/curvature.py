"""Second derivatives and per-row scores, and the covariance of the estimates that follows."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.innovations import Innovations
from .._core.kalman import run_filter
from .._core.sizes import DEAR_SIZE, FILTER_HESSIAN_NUMBERS, HESSIAN_NUMBERS, MOST_DIFFERENCED
from .._core.terms import estimated_diffuse, gram_of
from .._data.series import with_rows
from .._model.shrinkage import Penalty, bounds_on_dist, idle_entries
from .._model.structure import AR_KEYS, MA_KEYS
from .._runtime.compiler import CompilationKey, OptimizationLevel
from .._runtime.jobs import Runner
from .bfgs import evaluate, search_gradient
from .layouts import LEVELS, Data, Plan, filter_inputs, reduced_vector, searched_dist
from .multistart import MultistartResults
from .objective import expected_curvature, unguarded_gradient
from .problem import Kernel, Problem, prepare
from .status import Options, Status

_STEP, _SHORT_STEP = 1e-4, 1e-5  # standard errors; the second is for sharp bends, as at an edge
_TRUSTED = 1e-6  # the error of the differences, over the least curvature
_FINENESS = 6
_REDUNDANT = 1e-14  # an eigenvalue of the correlations among the columns of a Jacobian
WORST_CONDITION = 1e10
_LOADING = 1e-4  # a parameter's share in a flat direction, for it to count as involved
_AT_THE_WALL = 1e-7  # of the circle, where the search stops an AR root
_SLOPING = 0.1  # a squared distance from a stationary point, in standard errors


def hessian(problem: Problem, members: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the Hessian of minus the log-likelihood in the free entries of each `x`."""
    free = problem.model.free
    if len(members) == 0 or not free.any():
        return np.zeros((len(members), free.sum(), free.sum()))
    matrix = np.full((len(members), free.sum(), free.sum()), np.nan)
    if _tries_differences(problem):
        matrix[:] = [difference_hessian(problem, *pair) for pair in zip(members, x, strict=True)]
    if (rest := np.isnan(matrix).any(axis=(1, 2))).any():
        problem = replace(problem, allowance=None)
        exact = _along_free(problem, hessian_kernel, members[rest], x[rest])
        matrix[rest] = problem.gathered(exact)[:, :, free]
    if not (problem.model.form.is_reduced or problem.plan.shrunk):
        matrix = _flattened(matrix, problem.jacobian_of_form(x, members)[:, :, free])
    return _without_idle(problem, x, (matrix + matrix.swapaxes(1, 2)) / 2)


def difference_hessian(problem: Problem, member: int, x: np.ndarray) -> np.ndarray:
    """Return the Hessian in the free entries, or NaN unless it is positive and accurate.

    The steps are independent standard errors by the information, so the accuracy does not depend
    on how the estimates are correlated. Asymmetry measures the rounding, and second differences
    the truncation.
    """
    free = problem.model.free
    centre = evaluate(problem, np.array([member]), x[None], free)
    unknown, steps = np.full((free.sum(),) * 2, np.nan), np.zeros((free.sum(), len(x)))
    try:
        root = np.linalg.cholesky(centre.inverse[0][np.ix_(free, free)])
    except np.linalg.LinAlgError:
        return unknown
    for size in (_STEP, _SHORT_STEP):
        steps[:, free] = size * root.T
        points = np.vstack([x + steps, x - steps])
        found = search_gradient(problem, member, points)[1] - centre.gradient
        ahead, behind = np.split(found[:, free] @ root / size, 2)
        white = (ahead - behind) / 2
        error = np.abs(white - white.T).max() + np.abs(ahead + behind).max() ** 2
        if np.isfinite(error) and error < _TRUSTED * np.linalg.eigvalsh(white + white.T)[0] / 2:
            inverse = np.linalg.inv(root)
            return inverse.T @ white @ inverse
    return unknown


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


def _directional(function: Callable[[Array], Array], x: Array, directions: Array) -> tuple[Array]:
    def along(direction: Array) -> Array:
        return jax.jvp(function, (x,), (direction,))[1]

    # Batching is a third of the time that tracing takes.
    return (along(directions[0])[None] if len(directions) == 1 else jax.vmap(along)(directions),)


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
    return _directional(
        lambda x: unguarded_gradient(plan, x, jnp.zeros(()), data)[1], x, directions
    )


def _information_runner(problem: Problem, finely: bool) -> Runner:
    """Return a runner without the rows of the data, so that one program serves every length."""
    runner = problem.runner(fine_information_kernel if finely else information_kernel)
    if problem.structure.shocks.varies:  # That information is taken along the rows.
        return runner
    if problem.is_new and problem.model.form.is_reduced:
        return replace(runner, opt_level=OptimizationLevel.NONE)
    data = Data(*runner.member_arrays)
    arrays = data._replace(w=data.w[:, :0], design=data.design[:, :0], extra=data.extra[:, :0])
    return replace(runner, member_arrays=arrays)


def expected_hessian(problem: Problem, x: np.ndarray, finely: bool) -> np.ndarray:
    """Return the approximate information in the free entries of each member's `x`."""
    free = problem.model.free
    (matrix,) = _information_runner(problem, finely)(problem.members, problem.spread(x))
    matrix = problem.gathered(matrix, 2)
    is_rough = problem.structure.regressors and not problem.is_compiled
    if finely and is_rough and len(free) <= DEAR_SIZE:
        for member, own in enumerate(matrix):
            correct_regression(problem, member, x[member], own)
    return matrix[:, free][:, :, free]


def correct_regression(problem: Problem, member: int, x: np.ndarray, matrix: np.ndarray) -> None:
    """Give the information `matrix` the Hessian's block for `mu` and `beta`, where it is rough."""
    places = np.flatnonzero(problem.model.form.mask("mu", "beta") & problem.model.free)
    sizes = _STEP / np.sqrt(matrix.diagonal()[places])
    points = np.vstack([x, x + sizes[:, None] * np.eye(len(x))[places]])
    found = search_gradient(problem, member, points)[1][:, places]
    block = (found[1:] - found[0]) / sizes[:, None]
    if np.isfinite(block).all():
        matrix[np.ix_(places, places)] = (block + block.T) / 2


def information_kernel(plan: Plan, x: Array, *arrays: Array) -> tuple[Array]:
    """Return the approximate information."""
    return (expected_curvature(plan, x, Data(*arrays)),)


def fine_information_kernel(plan: Plan, x: Array, *arrays: Array) -> tuple[Array]:
    """Return the information from a grid of frequencies fine enough for standard errors."""
    return (expected_curvature(plan, x, Data(*arrays), fineness=_FINENESS),)


def curvature_key(problem: Problem, options: Options) -> CompilationKey | None:
    """Return what `hessian`, or else `expected_hessian`, is sure to compile."""
    if options.needs_hessian:
        return None if _tries_differences(problem) else hessian_key(problem)
    runner = _information_runner(problem, options.stderr is not None)
    if runner.opt_level is OptimizationLevel.NONE:
        return None
    return runner.key(((problem.compiled_size,),))


def hessian_key(problem: Problem) -> CompilationKey:
    """Return the program of the exact Hessian."""
    size = problem.compiled_size
    return problem.runner(hessian_kernel, fused=False).key(((size,), (_block(problem), size)))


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
    """Return the scores of each row's prediction density. Diffuse states take their means."""
    s, data = plan.structure, Data(*arrays)

    def by_row(x: Array) -> Array:
        reduced = reduced_vector(plan, x, data.frame)
        *_, observed = inputs = filter_inputs(plan, reduced, data)
        rows = run_filter(*inputs)[1]
        errors = rows.standardized[:, 0]
        if data.w.shape[1] > 1:
            diffuse = estimated_diffuse(gram_of(rows.standardized))
            errors -= (rows.standardized[:, 1:] * diffuse).sum(axis=1)
        root = rows.cov @ rows.whitener.mT
        found = Innovations(errors[:, None], observed, 0.0, (root, rows.whitener) * s.needs_roots)
        return rows.logdet / 2 - searched_dist(s, reduced, data.held).density(found).rows

    return _directional(by_row, x, directions)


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


def sandwich(kind: str, inverse: np.ndarray, products: Callable[[], np.ndarray]) -> np.ndarray:
    """Return a batch of covariances of one `kind` of `stderr`, from the `inverse` Hessians.

    `products` gives the sums of the outer products of the rows' scores, if they are needed.
    """
    if kind == "opg":
        seen = inspect(products())
        return without(seen.inverse, seen.involved)
    return inverse @ products() @ inverse if kind == "robust" else inverse


def without(cov: np.ndarray, void: np.ndarray) -> np.ndarray:
    """Return covariances with NaN in the rows and columns of the `void` entries."""
    return np.where(void[:, :, None] | void[:, None], np.nan, cov)


def squared_distance(gradient: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    """Return how far each member is from a stationary point, in standard errors, squared."""
    return (gradient[:, None] @ inverse @ gradient[:, :, None])[:, 0, 0]


def covariance(
    multistart: MultistartResults, kind: str, seen: Inspection, grad: np.ndarray, codes: np.ndarray
) -> np.ndarray:
    """Return the covariance of the free entries in the user's units; NaN where there is none."""
    problem, x, own = multistart.problem, multistart.best.x, seen
    if kind == "fixed_sigma":
        is_sigma = problem.model.form.mask("sigma")[problem.model.free]
        own = inspect(seen.matrix * (is_sigma[:, None] == is_sigma))
    cov = sandwich(kind, own.inverse, lambda: score_products(problem, x))
    cov = cov if kind == "opg" else without(cov, own.involved)
    is_sloping = squared_distance(grad[:, problem.model.free], seen.inverse) > _SLOPING
    hopeless = (codes > Status.NOT_IDENTIFIED) | seen.indefinite | is_sloping
    void = _at_an_edge(multistart) | _at_a_bound(multistart) | seen.involved | hopeless[:, None]
    return without(problem.coordinates.unscaled_cov(x, cov), void)


def _at_an_edge(multistart: MultistartResults) -> np.ndarray:
    """Return which free entries have errors that a root on the circle makes meaningless.

    An AR root near 1 leaves the mean undetermined. But the exact likelihood falls away toward the
    circle, so that maximum is interior, and the other errors hold, as those of least squares do;
    unless an MA root cancels it, or the likelihood is the conditional one.
    """
    problem, s, edges = multistart.problem, multistart.problem.structure, multistart.edges
    void = np.zeros((len(problem.members), s.size), bool)
    for key, on_edge in edges.items():
        void[on_edge] |= s.mask("mu" if key in AR_KEYS else key)
    for ar in set(AR_KEYS) & set(edges):
        is_cancelled = edges.get(MA_KEYS[AR_KEYS.index(ar)], False)
        is_at_the_wall = multistart.radii[ar] > 1 - _AT_THE_WALL
        void[edges[ar] & (is_cancelled | is_at_the_wall | problem.plan.conditional)] |= s.mask(ar)
    return problem.behind(multistart.best.x, void)[:, problem.model.free]


def _at_a_bound(multistart: MultistartResults) -> np.ndarray:
    """Return which free entries of the shocks' distribution only their bounds hold in place."""
    form, free, x = multistart.problem.model.form, multistart.problem.model.free, multistart.best.x
    bounds = bounds_on_dist(form, free)
    return (idle_entries(form, x) | np.asarray((bounds.slack > 0) & ~bounds.is_slack(x)))[:, free]
