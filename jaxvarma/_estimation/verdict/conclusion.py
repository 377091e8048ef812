"""From a finished search to `Estimates`: how it ended, and what to tell the user."""

from dataclasses import replace

import numpy as np

from ..._model.admissible import has_collapsed
from .. import status
from ..estimates import Estimates
from ..likelihood.problem import Problem
from ..search.bfgs import Stop
from ..search.climb import evaluate, value_and_gradient
from ..search.search import Search
from ..status import Status
from . import curvature
from .degeneracy import is_degenerate
from .errors import covariance
from .inspection import WORST_CONDITION, Inspection, inspect, squared_distance


def conclude(search: Search) -> Estimates:
    """Judge each member's best point, and put it in the user's units."""
    problem, ledger, kind = search.problem, search.ledger, search.options.stderr
    seen, names = _final_curvature(search), problem.model.series
    x, deviance, gradient = ledger.best.x, ledger.best.tally.deviance, search.gradient()
    result = Estimates.blank(len(x), problem.model, kind is not None)
    result.x = problem.model.form.completed(problem.coordinates.unscaled(x, problem.members))
    result.plain, result.jacobian = problem.plain_in_units(x, problem.members)
    deviance, slope = (
        _without_prior(problem, x) if problem.data.prior.size else (deviance, gradient)
    )
    result.gradient = problem.coordinates.unscaled_gradient(x, -slope)
    result.loglike = problem.jacobian - deviance
    if search.learned:
        result.shrink, result.parameters = (
            search.learned.scales,
            result.parameters - search.learned.spared,
        )
    has_a_value = (~np.isnan(problem.series.y)).any(axis=2)
    result.nobs = np.maximum(has_a_value.sum(axis=1) - problem.structure.lost, 1)
    result.iterations, result.evaluations = ledger.iterations, ledger.evaluations
    result.starts, result.starts_at_best = ledger.starts, ledger.starts_at_best
    result.status = _statuses(search, seen)
    result.degenerate = is_degenerate(problem.structure, result.plain, result.nobs)
    result.message[:] = status.MESSAGES[Status.CONVERGED]
    for i in np.flatnonzero(result.status).tolist():
        result.message[i] = _message(Status(result.status[i]), i, search, seen)
    for part, own in problem.structure.shocks.by_part(x):
        for i in np.flatnonzero(result.status <= Status.NOT_IDENTIFIED).tolist():
            result.message[i] = " ".join([result.message[i], *part.remarks(own[i], names)])
    if kind is not None:
        result.cov = covariance(ledger, kind, seen, gradient, result.status)
    if not problem.model.form.is_plain:
        _hear_objections(search, seen, result)
    search.tell(deviance[0], gradient[0], condition=float(seen.condition[0]))
    return result


def _hear_objections(search: Search, seen: Inspection, result: Estimates) -> None:
    """Let the form say that it does not suit a member."""
    model, x = search.problem.model, search.ledger.best.x
    for i in np.flatnonzero(result.status != Status.BAD_DATA):
        cov = np.zeros((model.form.size,) * 2)
        cov[np.ix_(model.free, model.free)] = seen.inverse[i] + np.diag(1e100 * seen.involved[i])
        exact = cov if search.options.needs_hessian else None
        if objection := model.form.objection(x[i], exact, model.series):
            result.message[i] = (
                f"{result.message[i]} {objection}" if result.status[i] else objection
            )
            result.status[i] = result.status[i] or Status.NOT_IDENTIFIED


def _without_prior(problem: Problem, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return minus the log-likelihood at each member's `x`, and its gradient."""
    data = problem.data
    flat = data._replace(prior=0 * data.prior, spent=0 * data.spent, repulsion=0 * data.repulsion)
    return value_and_gradient(replace(problem, data=flat), problem.members, x)


def _final_curvature(search: Search) -> Inspection:
    """Return the Hessian at the best points, after a last Newton step where it shows a need.

    Where no Hessian is asked for, the information matrix stands in for it.
    """
    problem, options, best = search.problem, search.options, search.ledger.best
    free, t = problem.model.free, best.tally
    if not options.needs_hessian:
        return inspect(curvature.expected_hessian(problem, best.x, options.stderr is not None))
    matrix = np.full((len(best.x), free.sum(), free.sum()), np.nan)
    members = np.flatnonzero(np.isin(t.stop, (Stop.CONVERGED, Stop.STUCK)))
    matrix[members] = curvature.hessian(problem, members, best.x[members])
    seen = inspect(matrix)
    short = squared_distance(best.gradient[:, free], seen.inverse) > options.tol**2
    short &= (seen.condition < WORST_CONDITION) & (t.stop == Stop.CONVERGED)
    if len(members := np.flatnonzero(short)) and options.optimizer is None:
        before, inverse = t.deviance[members], np.zeros_like(best.inverse[members])
        inverse[np.ix_(np.arange(len(members)), free, free)] = seen.inverse[members]
        search.polish(members, inverse)
        moved = members[before - t.deviance[members] > 1e-7]
        matrix[moved] = curvature.hessian(problem, moved, best.x[moved])
        return inspect(matrix)
    return seen


def _statuses(search: Search, seen: Inspection) -> np.ndarray:
    t, distance = search.ledger.best.tally, _distance_if_stuck(search)
    is_flat = seen.condition >= WORST_CONDITION
    codes = status.decide(t.stop == Stop.RUNNING, distance, search.ledger.on_edge, is_flat)
    return np.where(np.isfinite(t.deviance), codes, Status.BAD_DATA)


def _distance_if_stuck(search: Search) -> np.ndarray:
    """Return the squared distance from a maximum of each search that got stuck; else zero."""
    problem, best, s = search.problem, search.ledger.best, search.problem.structure
    distance = np.zeros(len(best.x))
    if len(stuck := np.flatnonzero(best.tally.stop == Stop.STUCK)):
        at_the_edge = np.zeros((len(best.x), s.size), bool)  # There a slope is to be expected.
        for key, near in search.ledger.edges.items():
            at_the_edge[near, s.slices[key]] = True
        movable = problem.model.free & ~problem.behind(best.x, at_the_edge)
        inverse = evaluate(problem, stuck, best.x[stuck], movable[stuck]).inverse
        distance[stuck] = np.abs(squared_distance(best.gradient[stuck], inverse))
        distance[stuck[has_collapsed(s, problem.plain(best.x[stuck], stuck))]] = np.inf
    return distance


def _message(code: Status, i: int, search: Search, seen: Inspection) -> str:
    model, ledger = search.problem.model, search.ledger
    (plain,) = search.problem.plain(ledger.best.x[[i]], np.array([i]))
    if code == Status.BOUNDARY:
        keys = [key for key, near in ledger.edges.items() if near[i]]
        return status.boundary_message(model.structure, plain, keys)
    if code == Status.NOT_IDENTIFIED:
        names = np.array(model.names, object)[model.free][seen.involved[i]]
        advice = " AR and MA factors may cancel: try lower orders, or fix some of these entries."
        return status.unidentified_message(names, seen.indefinite[i], seen.condition[i]) + advice
    if code == Status.STALLED:
        return status.stalled_message(bool(has_collapsed(model.structure, plain)))
    return status.MESSAGES[code]
