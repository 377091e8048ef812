"""From a batch of series to estimates: screen, search, judge the maximum, and find its errors."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from .._data.series import Series
from .._model.model import Model
from .._model.starts.admissible import check_start, has_collapsed
from .._model.structure import AR_KEYS
from .._runtime.programs import prefetch
from . import status
from .filter.filtering import filter_recipe
from .likelihood.problem import Problem, problems
from .screening import screen
from .search.bfgs import Stop
from .search.climb import evaluate
from .search.options import Options
from .search.search import Search
from .status import Status
from .verdict import curvature

# Squared distances from a stationary point, in standard errors.
_CLOSE_ENOUGH = 1e-3  # for a search that rounding stopped
_ON_A_RIDGE = 1.0  # for one that crept along a ridge or the circle


@dataclass
class Estimates:
    """Results in the user's units. Every array leads with the member."""

    x: np.ndarray
    gradient: np.ndarray  # of the log-likelihood
    cov: np.ndarray  # of the free entries; of size zero without standard errors
    loglike: np.ndarray
    status: np.ndarray
    message: np.ndarray
    nobs: np.ndarray
    iterations: np.ndarray
    evaluations: np.ndarray
    starts: np.ndarray
    starts_at_best: np.ndarray

    @classmethod
    def blank(cls, count: int, model: Model, with_errors: bool) -> "Estimates":
        """Return members that have all failed."""
        size, free = model.structure.size, int(model.free.sum()) * with_errors
        floats = [np.full((count, *s), np.nan) for s in ((size,), (size,), (free, free), ())]
        outcome = np.full(count, Status.BAD_DATA), np.full(count, "", object)
        return cls(*[*floats, *outcome, *(np.zeros(count, int) for _ in range(5))])

    def take(self, members: np.ndarray | list[int]) -> "Estimates":
        """Return some of the members."""
        return Estimates(*(getattr(self, f.name)[members] for f in fields(self)))

    def put(self, members: np.ndarray, other: "Estimates") -> None:
        """Overwrite some of the members."""
        for f in fields(self):
            getattr(self, f.name)[members] = getattr(other, f.name)


def estimate(
    model: Model,
    series: Series,
    options: Options,
    start: np.ndarray | None = None,
    hints: Sequence[np.ndarray] = (),
    vectorize: bool = False,
) -> Estimates:
    """Fit every member. One that cannot be fitted gets `BAD_DATA`, with the reason.

    `start` is a vector in the user's units, NaN where we may choose. `hints` are further points.
    """
    if start is not None:
        start = np.where(model.free, start, model.fixed)
        check_start(model.structure, start)
    result = Estimates.blank(len(series.y), model, options.stderr is not None)
    result.message[:] = screen(model, series)
    sound = np.flatnonzero([reason is None for reason in result.message])
    with np.errstate(all="ignore"):  # Wild trial points are normal; results are checked instead.
        for members, problem in problems(model, series.take(sound), vectorize):
            search = Search(problem, options)
            _prefetch(search)
            search.run(start, hints)
            result.put(sound[members], _conclude(search))
    return result


def _prefetch(search: Search) -> None:
    """Compile the search, and meanwhile the Hessian and the filter on other cores."""
    problem, options = search.problem, search.options
    prefetch(search.climb.recipe)
    if options.stderr is not None:
        prefetch(curvature.hessian_recipe(problem))
        if len(search.members) == 1:
            prefetch(filter_recipe(problem.structure))


def _curvature(search: Search) -> curvature.Inspection:
    """Return the Hessian at the best points, after a last Newton step where it shows a need.

    Without standard errors, the information matrix stands in for it.
    """
    problem, options, best = search.problem, search.options, search.best
    free, t = problem.model.free, search.best.tally
    if options.stderr is None:
        return curvature.inspect(curvature.expected_hessian(problem, best.x))
    matrix = np.full((len(best.x), free.sum(), free.sum()), np.nan)
    members = np.flatnonzero(np.isin(t.stop, (Stop.CONVERGED, Stop.STUCK)))
    matrix[members] = curvature.hessian(problem, members, best.x[members])
    seen = curvature.inspect(matrix)
    short = _distance(best.gradient[:, free], seen.inverse) > options.tol**2
    short &= (seen.condition < curvature.WORST_CONDITION) & (t.stop == Stop.CONVERGED)
    if len(members := np.flatnonzero(short)) and options.optimizer is None:
        before, inverse = t.deviance[members], np.zeros_like(best.inverse[members])
        inverse[np.ix_(np.arange(len(members)), free, free)] = seen.inverse[members]
        search.polish(members, inverse)
        moved = members[before - t.deviance[members] > 1e-7]
        matrix[moved] = curvature.hessian(problem, moved, best.x[moved])
        return curvature.inspect(matrix)
    return seen


def _distance(gradient: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    return (gradient[:, None] @ inverse @ gradient[:, :, None])[:, 0, 0]


def _conclude(search: Search) -> Estimates:
    problem, model, options = search.problem, search.problem.model, search.options
    seen, x, t = _curvature(search), search.best.x, search.best.tally
    gradient, edges = search.gradient(), search.edges
    result = Estimates.blank(len(x), model, options.stderr is not None)
    result.x = problem.unscaled(x, search.members)
    result.gradient = problem.unscaled_gradient(-gradient)
    result.loglike = problem.jacobian - t.deviance
    observed = ~np.isnan(problem.series.y)
    result.nobs = np.maximum(observed.any(axis=2).sum(axis=1) - model.structure.lost, 1)
    result.iterations, result.evaluations = search.iterations, search.evaluations
    result.starts, result.starts_at_best = search.starts, search.starts_at_best
    result.status = _statuses(search, seen)
    result.message[:] = status.CONVERGED_MESSAGE
    for i in np.flatnonzero(result.status).tolist():
        result.message[i] = _message(Status(result.status[i]), i, search, seen)
    if options.stderr is not None:
        cov = problem.unscaled_cov(_covariance(problem, x, seen, options.stderr))
        void = _without_errors(problem, result.status, seen, edges, gradient)
        result.cov = np.where(void[:, :, None] | void[:, None], np.nan, cov)
    counts = (search.iterations[0], search.evaluations[0])
    search.tell(counts, t.deviance[0], gradient[0], float(seen.condition[0]))
    return result


def _statuses(search: Search, seen: curvature.Inspection) -> np.ndarray:
    best, t = search.best, search.best.tally
    distance = np.zeros(len(best.x))
    if len(stuck := np.flatnonzero(t.stop == Stop.STUCK)):
        movable = np.tile(search.problem.model.free, (len(best.x), 1))
        for key, near in search.edges.items():  # Against the edge, a slope is to be expected.
            movable[near, search.problem.structure.slices[key]] = False
        inverse = evaluate(search.problem, stuck, best.x[stuck], movable[stuck]).inverse
        distance[stuck] = np.abs(_distance(best.gradient[stuck], inverse))
        distance[stuck[has_collapsed(search.problem.structure, best.x[stuck])]] = np.inf
    rules = [
        (~np.isfinite(t.deviance), Status.BAD_DATA),
        (t.stop == Stop.RUNNING, Status.MAX_EVALS),
        (~(distance < _ON_A_RIDGE), Status.STALLED),
        (search.on_edge, Status.BOUNDARY),
        (seen.condition >= curvature.WORST_CONDITION, Status.NOT_IDENTIFIED),
        (distance > _CLOSE_ENOUGH, Status.STALLED),
    ]
    return np.select([rule for rule, _ in rules], [int(code) for _, code in rules])


def _message(code: Status, i: int, search: Search, seen: curvature.Inspection) -> str:
    model, x = search.problem.model, search.best.x[i]
    if code == Status.BOUNDARY:
        return status.boundary_message(
            model, x, [key for key, near in search.edges.items() if near[i]]
        )
    if code == Status.NOT_IDENTIFIED:
        names = np.array(model.names, object)[model.free][seen.involved[i]].tolist()
        return status.unidentified_message(names, seen.indefinite[i], seen.condition[i])
    if code == Status.STALLED:
        return status.stalled_message(bool(has_collapsed(model.structure, x)))
    if code == Status.MAX_EVALS:
        return status.MAX_EVALS_MESSAGE
    return "no starting point has a finite likelihood: check fixed and start against the data"


def _covariance(
    problem: Problem, x: np.ndarray, seen: curvature.Inspection, kind: str
) -> np.ndarray:
    """Return the covariance of the free entries, NaN where the matrix to invert is not sound."""
    if kind == "opg":
        seen = curvature.inspect(curvature.score_products(problem, x))
    if kind == "fixed_sigma":
        is_sigma = np.flatnonzero(problem.model.free) >= problem.structure.slices["sigma"].start
        seen = curvature.inspect(seen.matrix * (is_sigma[:, None] == is_sigma))
    cov = seen.inverse
    if kind == "robust":
        cov = cov @ curvature.score_products(problem, x) @ cov
    return np.where(seen.involved[:, :, None] | seen.involved[:, None], np.nan, cov)


def _without_errors(
    problem: Problem,
    codes: np.ndarray,
    seen: curvature.Inspection,
    edges: dict[str, np.ndarray],
    gradient: np.ndarray,
) -> np.ndarray:
    """Return which free entries have no standard error that deserves the name."""
    s, free = problem.structure, problem.model.free
    void = np.zeros((len(codes), s.size), bool)
    for key, on_edge in edges.items():
        void[on_edge, s.slices[key]] = True
        if key in AR_KEYS:  # Near a unit root the mean and a trend are not estimable either.
            void[on_edge, s.slices["mu"].start : s.slices["beta"].stop] = True
    sloping = _distance(gradient[:, free], seen.inverse) > 0.1
    hopeless = (codes > Status.NOT_IDENTIFIED) | seen.indefinite | sloping
    return void[:, free] | seen.involved | hopeless[:, None]
