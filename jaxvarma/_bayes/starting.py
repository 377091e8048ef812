"""Where the chains start: a shrunk fit and its curvature, carried over to positions."""

from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from .._estimation.likelihood.problem import Problem
from .._estimation.search.options import Options
from .._estimation.search.search import Search
from .._estimation.verdict.degeneracy import is_degenerate
from .._model.admissible import pulled_inside
from .._model.model import Model
from .._model.shrinkage import checked_shrinkage
from .._model.structure import MA_KEYS
from .nuts import Point
from .target import Target

_MILD = {"own": 0.5, "cross": 0.3, "own_ma": 0.5, "cross_ma": 0.3}
_QUICK_SECONDS = 5e-4  # for an evaluation
_MOST_TRIES = 60
_FAR = 6.0  # standard deviations
_MOST_SOLVING_STEPS = 40


class Guess(NamedTuple):
    """A normal approximation: `centre`, and a root of the covariance of its moving entries."""

    centre: np.ndarray
    root: np.ndarray


def to_fit(model: Model) -> Model:
    """Return the model whose fit the chains start from: a shrunk one, if the form allows."""
    if model.shrinkage or not (model.form.can_shrink and model.form.lagged):
        return model
    shrinkage = checked_shrinkage(_MILD, model.form)
    assert shrinkage
    return model.shrunk(shrinkage)


def first_guess(target: Target) -> tuple[Target, Guess]:
    """Return the target with coordinates that suit its data, and an approximation to it."""
    problem, law, size = target.problem, target.law, len(target.law.fixed)
    brief = replace(problem, quick=problem.is_small and problem.seconds < _QUICK_SECONDS)
    search = Search(brief, Options(stderr=None, tol=1e-2))
    with np.errstate(all="ignore"):  # Wild trial points are normal; results are checked instead.
        search.run(None)
        x, cov = _sound_estimate(target, search)
    if law.on_mean.size:
        law = law._replace(on_mean=_information_on_mean(problem, x))
    logs, scale_variances = np.zeros((2, law.groups.shape[1]))
    if law.groups.size:
        assert search.learned and problem.model.shrinkage
        is_learned = law.groups.any(axis=0)
        guesses = np.array(problem.model.shrinkage.scales)[is_learned]
        logs[is_learned] = np.log(search.learned.scales[0, is_learned] / guesses)
        # An entry that the data say little of moves with its scale, or the two would make a funnel.
        loose = np.clip(law.precision * np.exp(-2 * law.groups @ logs) * np.diagonal(cov), 0, 1)
        law = law._replace(looseness=loose * law.groups.any(axis=1))
        scale_variances = 1 / (2 * ((1 - loose) @ law.groups - law.power[size:]))
    target = replace(target, law=law)
    near = _carried_over(target, x, cov, logs)
    count = len(near.root)
    root = np.diag(np.append(np.zeros(count), np.sqrt(scale_variances[target.moving[size:]])))
    root[:count, :count] = near.root
    return target, Guess(near.centre, root)


def _sound_estimate(target: Target, search: Search) -> tuple[np.ndarray, np.ndarray]:
    """Return the search's best vector and its covariance; or its simplest, if that is unsound."""
    problem, best = search.problem, search.ledger.best
    free, x, cov = problem.model.free, best.x, best.inverse[0]
    is_sound = np.isfinite(best.tally.deviance[0]) and np.isfinite(cov).all()
    if is_sound:
        plain = problem.plain(x, problem.members)
        is_sound = not is_degenerate(problem.structure, plain, problem.lengths)[0]
        is_sound &= np.linalg.eigvalsh(cov[np.ix_(free, free)])[0] > 0
    if is_sound and target.chart.own_prior:
        is_sound = np.isfinite(target.at(x[0]).potential)
    if is_sound:
        return x[0], cov
    simplest = pulled_inside(problem.model, search.source.simplest, problem.sample.fixed)
    return simplest[0], np.diag(free / problem.lengths[0])


def _information_on_mean(problem: Problem, x: np.ndarray) -> np.ndarray:
    """Return `n (theta(1) sigma theta(1)')^-1`, kept finite where `theta` has a unit root."""
    form, n = problem.model.form, problem.lengths[0]
    sigma = form.block(x, "sigma")
    gain = reduce(np.matmul, (np.eye(len(sigma)) - form.block(x, k).sum(axis=0) for k in MA_KEYS))
    return n * np.linalg.inv(gain @ sigma @ gain.T + sigma / n)


def _carried_over(target: Target, x: np.ndarray, cov: np.ndarray, logs: np.ndarray) -> Guess:
    """Find the position whose vector is nearest `x` by `cov`, with a pull towards the prior.

    That pull keeps it off the unit circle, and the fit's shrinkage is already in `x`.
    """
    law, free = target.law, np.isnan(target.law.fixed)
    position, places = np.append(_rough_position(target, x), logs), free.nonzero()
    values, vectors = np.linalg.eigh(cov[np.ix_(free, free)])
    whitener = (vectors / np.sqrt(values)).T
    normal_pull = np.sqrt(law.precision * ~_is_shrunk(target))
    tapered_pull = np.sqrt(law.taper[: len(x)] / 2 + (law.speed[: len(x)] != 0) / 100)

    def misses(entries: np.ndarray) -> np.ndarray:
        position[places] = entries
        image = target.at(position).image
        shifted = image + law.shift @ image if law.shift.size else image
        pulls = (normal_pull * (shifted - law.loc))[free], tapered_pull[free] * entries
        return np.concatenate([whitener @ (image - x)[free], *pulls])

    first = position[places]
    found = least_squares(misses, first, ftol=1e-3, x_scale="jac", max_nfev=_MOST_SOLVING_STEPS)
    position[places] = found.x
    if not np.isfinite(target.at(position).potential):
        position[places] = first
    _, sizes, directions = np.linalg.svd(found.jac, full_matrices=False)
    return Guess(position, directions.T / sizes)


def _is_shrunk(target: Target) -> np.ndarray:
    form = target.problem.model.form
    return form.mask(*form.lagged) & bool(target.law.groups.size)


def _rough_position(target: Target, x: np.ndarray) -> np.ndarray:
    """Return a position with the fixed entries and the variances of `x`, and white noise for the
    mapped polynomials.
    """
    form = target.chart.plan.form
    position = np.where(form.mask(*target.chart.mapped), 0, x)
    if "sigma" in form.shared:
        sigma = form.block(x, "sigma")
        deviations = np.sqrt(np.diagonal(sigma))
        correlations = np.tril(sigma / deviations / deviations[:, None], -1)
        entries = np.arctanh(correlations) + np.diag(np.log(deviations))
        position[form.slices["sigma"]] = form.stored(entries)
    return position


def fits_its_layout(target: Target, guess: Guess) -> bool:
    """Whether the layout of the data can evaluate all that the chains may visit."""
    problem = target.problem
    if not problem.plan.layout.is_partial:
        return True
    positions = np.tile(guess.centre, (2 * len(guess.root), 1))
    positions[:, target.moving] += _FAR * np.vstack([guess.root.T, -guess.root.T])
    points = [target.at(position) for position in positions]
    if not np.isfinite([point.potential for point in points]).all():
        return False
    plain = problem.plain(np.stack([point.image for point in points]), np.zeros(len(points), int))
    return bool(problem.plan.layout.is_well_inside(problem.structure, plain).all())


def scattered(target: Target, guess: Guess, rng: np.random.Generator) -> Point[np.ndarray]:
    """Return a chain's start. R-hat can only see poor mixing if the chains start apart."""
    for attempt in range(_MOST_TRIES):
        position = guess.centre.copy()
        position[target.moving] += 0.8**attempt * guess.root @ rng.normal(size=len(guess.root))
        point = target.at(position)
        if np.isfinite(point.potential) and np.isfinite(point.gradient).all():
            return point
    raise ValueError(
        "no starting point has a finite posterior density: check fixed and prior against the data"
    )
