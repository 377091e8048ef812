"""From a model and its data to `Estimates`: the search, and then its convergence diagnostics.

One of those is whether a maximum is degenerate, an accident of the sample. With more parameters
than the data determine, the likelihood is highest where an MA root sits on the circle, or far along
a ridge where AR and MA coefficients grow together. Such a point fits one quirk of the sample, and
its filter never forgets a later error.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._data.series import Series
from .._model.lag_algebra import inverse_roots
from .._model.model import Model
from .._model.specification import check_start, has_collapsed
from .._model.structure import Structure
from .._runtime.programs import prefetch
from . import curvature, status
from .bfgs import Stop, evaluate, search_gradient
from .curvature import WORST_CONDITION, Inspection, inspect, squared_distance
from .multistart import Search, whitened_size
from .problem import Usage, problems
from .screening import screen
from .status import Estimates, Options, Status

_WIDEST_RIM = 0.01  # How near the circle counts as on it: this, or 1 / n if that is less.
_REAL = 1e-3  # the imaginary part that rounding can give a repeated root
_CANCELLING = 0.15  # between an AR and an MA inverse root
_FIXED_SEASONS = 0.02  # from 1: such a seasonal AR root acts as a difference
_FAR = 10.0  # the norm of a whitened coefficient matrix


def maximize_likelihood(
    model: Model,
    series: Series,
    options: Options,
    start: np.ndarray | None = None,
    hints: Sequence[np.ndarray] = (),
    vectorize: bool = False,
) -> Estimates:
    """`Family.estimate`, by a search of the VARMA likelihood from several starts."""
    if options.stderr == "fixed_sigma" and "sigma" not in model.form.shared:
        raise ValueError(f"stderr='fixed_sigma' does not go with {model.title}, which sets sigma")
    if start is not None:
        start = np.where(model.free, start, model.fixed)
        check_start(model.structure, model.form.known(start))
    result = Estimates.blank(len(series.y), model, options.stderr is not None)
    result.message[:] = screen(model, series)
    sound = np.flatnonzero([reason is None for reason in result.message])
    usage = Usage(
        vectorize, True, may_be_partial=True, compiles=options.compiles, many=options.many
    )
    with np.errstate(all="ignore"):  # Wild trial points are normal; results are checked instead.
        while len(sound):
            again = np.zeros(len(result.message), bool)
            for members, problem in problems(model, series.take(sound), usage):
                search = Search(problem, options)
                if problem.is_compiled:
                    prefetch(search.optimize.key)
                if key := curvature.curvature_key(problem, options):
                    prefetch(key)  # It compiles on another core meanwhile.
                search.run(start, hints)
                again[sound[members]] = is_cut_short = search.multistart.may_be_cut_short()
                if not is_cut_short.all():
                    result.put(sound[members], conclude(search))
            sound, usage = np.flatnonzero(again), usage._replace(may_be_partial=False)
    return result


def conclude(search: Search) -> Estimates:
    """Judge each member's best point, and put it in the user's units."""
    problem, multistart, kind = search.problem, search.multistart, search.options.stderr
    seen, names = _final_curvature(search), problem.model.series
    x, gradient = multistart.best.x, search.gradient()
    result = Estimates.blank(len(x), problem.model, kind is not None)
    result.x = problem.model.form.completed(problem.coordinates.unscaled(x, problem.members))
    result.reduced, result.jacobian = problem.reduced_in_units(x, problem.members)
    neg_loglike, unpenalized = multistart.best.state.neg_loglike, gradient
    if (data := problem.data).prior.size:
        flat = data._replace(**{k: 0 * getattr(data, k) for k in ("prior", "spent", "repulsion")})
        neg_loglike, unpenalized = search_gradient(replace(problem, data=flat), problem.members, x)
    result.gradient = problem.coordinates.unscaled_gradient(x, -unpenalized)
    result.loglike = problem.jacobian - neg_loglike
    if search.learned:
        result.shrink = search.learned.scales
        result.parameters -= search.learned.spared
    has_a_value = (~np.isnan(problem.series.y)).any(axis=2)
    result.nobs = np.maximum(has_a_value.sum(axis=1) - problem.structure.lost, 1)
    result.iterations, result.evaluations = multistart.iterations, multistart.evaluations
    result.starts, result.starts_at_best = multistart.starts, multistart.starts_at_best
    result.status = _statuses(search, seen)
    result.degenerate = is_degenerate(problem.structure, result.reduced, result.nobs)
    result.message[:] = status.MESSAGES[Status.CONVERGED]
    edges = multistart.edges
    for i in np.flatnonzero(result.status).tolist():
        keys = [key for key, near in edges.items() if near[i]]
        result.message[i] = _message(Status(result.status[i]), i, search, seen, keys)
    for part, own in problem.structure.shocks.by_part(x):
        for i in np.flatnonzero(result.status <= Status.NOT_IDENTIFIED).tolist():
            result.message[i] = " ".join([result.message[i], *part.remarks(own[i], names)])
    if kind is not None:
        result.cov = curvature.covariance(multistart, kind, seen, gradient, result.status)
    if not problem.model.form.is_reduced:
        _hear_objections(search, seen, result)
    search.tell(neg_loglike[0], gradient[0], condition=float(seen.condition[0]))
    return result


def _hear_objections(search: Search, seen: Inspection, result: Estimates) -> None:
    """Let the form say that it does not suit a member."""
    model, x = search.problem.model, search.multistart.best.x
    for i in np.flatnonzero(result.status != Status.BAD_DATA):
        cov = np.zeros((model.form.size,) * 2)
        cov[np.ix_(model.free, model.free)] = seen.inverse[i] + np.diag(1e100 * seen.involved[i])
        exact = cov if search.options.needs_hessian else None
        if objection := model.form.objection(x[i], exact, model.series):
            earlier = f"{result.message[i]} " if result.status[i] else ""
            result.message[i] = earlier + objection
            result.status[i] = result.status[i] or Status.NOT_IDENTIFIED


def _final_curvature(search: Search) -> Inspection:
    """Return the Hessian at the best points, after a last Newton step where it shows a need.

    Where no Hessian is asked for, the information matrix stands in for it.
    """
    problem, options, best = search.problem, search.options, search.multistart.best
    free, t = problem.model.free, best.state
    if not options.needs_hessian:
        return inspect(curvature.expected_hessian(problem, best.x, options.stderr is not None))
    matrix = np.full((len(best.x), free.sum(), free.sum()), np.nan)
    members = np.flatnonzero(np.isin(t.stop, (Stop.CONVERGED, Stop.STUCK)))
    matrix[members] = curvature.hessian(problem, members, best.x[members])
    seen = inspect(matrix)
    short = squared_distance(best.gradient[:, free], seen.inverse) > options.tol**2
    short &= (seen.condition < WORST_CONDITION) & (t.stop == Stop.CONVERGED)
    if len(members := np.flatnonzero(short)) and options.optimizer is None:
        before, inverse = t.neg_loglike[members], np.zeros_like(best.inverse[members])
        inverse[np.ix_(np.arange(len(members)), free, free)] = seen.inverse[members]
        search.polish(members, inverse)
        moved = members[before - t.neg_loglike[members] > 1e-7]
        matrix[moved] = curvature.hessian(problem, moved, best.x[moved])
        return inspect(matrix)
    return seen


def _statuses(search: Search, seen: Inspection) -> np.ndarray:
    t, distance = search.multistart.best.state, _distance_if_stuck(search)
    is_flat = seen.condition >= WORST_CONDITION
    codes = status.decide(t.stop == Stop.RUNNING, distance, search.multistart.on_edge, is_flat)
    return np.where(np.isfinite(t.neg_loglike), codes, Status.BAD_DATA)


def _distance_if_stuck(search: Search) -> np.ndarray:
    """Return the squared distance from a maximum of each search that got stuck; else zero."""
    problem, best, s = search.problem, search.multistart.best, search.problem.structure
    distance = np.zeros(len(best.x))
    if len(stuck := np.flatnonzero(best.state.stop == Stop.STUCK)):
        at_the_edge = np.zeros((len(best.x), s.size), bool)  # There a gradient is to be expected.
        for key, near in search.multistart.edges.items():
            at_the_edge[near, s.slices[key]] = True
        movable = problem.model.free & ~problem.behind(best.x, at_the_edge)
        inverse = evaluate(problem, stuck, best.x[stuck], movable[stuck]).inverse
        distance[stuck] = np.abs(squared_distance(best.gradient[stuck], inverse))
        distance[stuck[has_collapsed(s, problem.reduced(best.x[stuck], stuck))]] = np.inf
    return distance


def _message(code: Status, i: int, search: Search, seen: Inspection, on_edge: list[str]) -> str:
    model, multistart = search.problem.model, search.multistart
    (reduced,) = search.problem.reduced(multistart.best.x[[i]], np.array([i]))
    if code == Status.BOUNDARY:
        return status.boundary_message(model.structure, reduced, on_edge)
    if code == Status.NOT_IDENTIFIED:
        names = np.array(model.names, object)[model.free][seen.involved[i]]
        advice = " AR and MA factors may cancel: try lower orders, or fix some of these entries."
        return status.unidentified_message(names, seen.indefinite[i], seen.condition[i]) + advice
    if code == Status.STALLED:
        return status.stalled_message(bool(has_collapsed(model.structure, reduced)))
    return status.MESSAGES[code]


def is_degenerate(s: Structure, reduced: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Judge each `reduced` form, fitted to so many `rows`. One with NaN is not judged."""
    degenerate, fitted = np.zeros(len(reduced), bool), np.isfinite(reduced).all(axis=1)
    x, rows = reduced[fitted], rows[fitted]
    for ar, ma in s.pairs:
        if ma in s.factors and len(x):
            if (far_along_a_ridge := whitened_size(s, x, ma) > _FAR).any():
                far_along_a_ridge &= whitened_size(s, x, ar) > _FAR
            degenerate[fitted] |= _has_accidental_root(s, x, ar, ma, rows) | far_along_a_ridge
    return degenerate


def _has_accidental_root(
    s: Structure, x: np.ndarray, ar: str, ma: str, rows: np.ndarray
) -> np.ndarray:
    """Whether an MA root is on the circle, other than a harmless one that undoes a difference.

    The user may have taken that difference beforehand, so a root at 1 is spared in any case,
    unless an AR root beside it shows it to be half of a cancelling pair.
    """
    z = inverse_roots(s.block(x, ma))
    on_circle = np.abs(z) > 1 - np.minimum(s.spacing(ma) / rows, _WIDEST_RIM)[:, None]
    if not on_circle.any():
        return on_circle[:, 0]
    cycle = math.lcm(*(lag // s.spacing(ma) for lag in s.lags if lag % s.spacing(ma) == 0))
    undoes_a_difference = np.abs(np.angle(z**cycle)) < _REAL * cycle
    if not s.lost:
        distance = np.abs(inverse_roots(s.block(x, ar)) - 1)
        is_paired = (distance < _CANCELLING).any(axis=1)
        if ar != "phi":
            is_paired &= (distance > _FIXED_SEASONS).all(axis=1)
        undoes_a_difference &= ~is_paired[:, None]
    return (on_circle & ~undoes_a_difference).any(axis=1)
