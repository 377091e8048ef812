"""The search for the global maximum: which starts it tries, the best so far, and when it stops."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._core.sizes import SEARCH_NUMBERS
from .._kalman.filter import filter_to_end
from .._model.lag_algebra import invert
from .._model.model import Model
from .._model.shrinkage import NO_GROUP, idle_entries
from .._model.specification import pulled_inside, radii
from .._model.structure import Structure
from . import bfgs
from .bfgs import Goal, LocalOptimizer, LocalSearches, OptimizerState, Stop
from .evidence import Learned, learn
from .problem import Problem
from .status import Options, Progress

SAME_VALUE = 0.01  # a difference of log-likelihood
TIE = 1e-7
_SOME_STARTS, _MOST_STARTS = 6, 18  # in all, after the second and the third round
CLOSE_RIVAL = 3.0  # a difference of log-likelihood
LEAST_GAIN = 1e-5  # in a window of evaluations, for the last search to go on
_MODEST = 1.5  # the norm of whitened coefficients that cannot lose digits
RACE_WINDOW = 15  # evaluations
ROUGH = 1e-3  # a squared distance from the maximum, in standard errors
FLAT = 0.2  # a whitened coefficient's standard error
_TREND_EVALUATIONS = 10_000  # roughly, for all the starts along a trend
_SECONDS_FOR_EXTRA_STARTS = 20.0  # by `Problem.seconds`


class MultistartResults:
    """The ends of the local searches. They come in rounds, of one for each of the same members."""

    def __init__(self, problem: Problem, x: np.ndarray) -> None:
        count = len(problem.members)
        self.problem = problem
        self.best = LocalSearches.at(problem.members, x, problem.model.free, Goal())
        self.evaluations, self.iterations = np.zeros(count, int), np.zeros(count, int)
        self.ends = np.empty((count, 0))  # each start's negative log-likelihood; NaN if untried
        self._radii: dict[str, np.ndarray] | None = None

    @property
    def starts(self) -> np.ndarray:
        return (~np.isnan(self.ends)).sum(axis=1)

    @property
    def shortfalls(self) -> np.ndarray:
        """How far each start ended below its member's best."""
        return self.ends - self.best.state.neg_loglike[:, None]

    @property
    def starts_at_best(self) -> np.ndarray:
        return np.maximum(1, (self.shortfalls < SAME_VALUE).sum(axis=1))

    @property
    def radii(self) -> dict[str, np.ndarray]:
        """For each factor, the largest modulus of an inverse root at the best points."""
        if self._radii is None:
            problem = self.problem
            self._radii = radii(problem.structure, problem.reduced(self.best.x, problem.members))
        return self._radii

    @property
    def edges(self) -> dict[str, np.ndarray]:
        """For each factor, whether a root is nearer the circle than the sample can resolve."""
        s, lengths = self.problem.structure, self.problem.lengths
        return {
            key: size > 1 - np.minimum(1e-3, s.spacing(key) / lengths)
            for key, size in self.radii.items()
        }

    @property
    def on_edge(self) -> np.ndarray:
        return np.any([np.zeros(len(self.ends), bool), *self.edges.values()], axis=0)

    def enter_starts(self, searches: LocalSearches, members: np.ndarray) -> None:
        """Take in rounds of new starts. One replaces the best only if it is clearly better."""
        self._enter(searches, members, self.best.state.neg_loglike[members] - TIE)
        t = searches.state
        ended = np.where(t.evaluations > 0, t.neg_loglike, np.nan).reshape(-1, len(members))
        columns = np.full((len(self.ends), len(ended)), np.nan)
        columns[members] = ended.T
        self.ends = np.concatenate([self.ends, columns], axis=1)

    def enter_polished(self, searches: LocalSearches) -> None:
        """Take in one round that went on from the best points. It replaces them unless it lost."""
        members = searches.members
        self._enter(searches, members, self.best.state.neg_loglike[members] + 1e-3)

    def _enter(self, searches: LocalSearches, members: np.ndarray, to_beat: np.ndarray) -> None:
        def by_round(column: np.ndarray) -> np.ndarray:
            return column.reshape(-1, len(members))

        t = searches.state
        self.evaluations[members] += by_round(t.evaluations).sum(axis=0, dtype=int)
        self.iterations[members] += by_round(t.iterations).sum(axis=0, dtype=int)
        leads = by_round(t.neg_loglike) < to_beat
        self._confirm(searches, np.flatnonzero(leads.ravel() & (t.stop == Stop.STUCK)))
        neg_loglikes = np.where(leads, by_round(t.neg_loglike), np.inf)
        lowest = neg_loglikes.min(axis=0)
        # Of starts that tie, take the first: it is the one that went to full accuracy.
        winning_round = (neg_loglikes < np.minimum(lowest + TIE, to_beat)).argmax(axis=0)
        if len(improved := np.flatnonzero(lowest < to_beat)):
            winners = winning_round[improved] * len(members) + improved
            self.best.put(members[improved], searches, winners)
            self._radii = None

    def _confirm(self, searches: LocalSearches, jobs: np.ndarray) -> None:
        """Score these stuck searches again with the Kalman filter.

        They are mostly on a ridge where coefficients grow without bound. There Mauricio's sums
        lose digits, and a search would be drawn to wherever the error is in its favour.
        """
        problem, plan, t = self.problem, self.problem.plan, searches.state
        is_exact_likelihood = not (plan.conditional or plan.truncated or problem.data.prior.size)
        if not (len(jobs) and plan.layout.loses_digits and is_exact_likelihood):
            return
        reduced = problem.reduced_in_units(searches.x[jobs], searches.members[jobs])[0]
        sizes = [whitened_size(problem.structure, reduced, key) for key in plan.structure.factors]
        if (is_large := ~(np.max([0 * jobs, *sizes], axis=0) < _MODEST)).any():
            jobs, reduced, members = (
                jobs[is_large],
                reduced[is_large],
                searches.members[jobs[is_large]],
            )
            loglike = filter_to_end(problem.structure, reduced, problem.series.take(members))[0]
            confirmed = problem.jacobian[members] - loglike
            t.neg_loglike[jobs] = np.where(np.isfinite(confirmed), confirmed, t.neg_loglike[jobs])

    def in_doubt(self, extra: int) -> np.ndarray:
        """Return which members show signs of trouble, and can afford `extra` more starts."""
        per_start = self.evaluations / np.maximum(self.starts, 1) * self.problem.seconds
        has_tried_some = self.ends.shape[1] >= _SOME_STARTS
        trouble = self._has_rivals() if has_tried_some else self._is_suspect()
        return trouble & (extra * per_start < _SECONDS_FOR_EXTRA_STARTS)

    def trending(self, options: Options) -> np.ndarray:
        """Return the members with a free mean and an AR root so slow that it imitates a trend."""
        problem, s = self.problem, self.problem.structure
        is_affordable = _TREND_EVALUATIONS * problem.seconds < _SECONDS_FOR_EXTRA_STARTS
        has_mean = problem.model.form.is_reduced and problem.model.varies("mu").any()
        if options.starts or problem.plan.shrunk or not (is_affordable and has_mean and s.order[0]):
            return problem.members[:0]
        return np.flatnonzero(self.radii["phi"] > 1 - np.minimum(1 / problem.lengths, 0.01))

    def _is_suspect(self) -> np.ndarray:
        """The first signs: starts that disagree, no convergence, a boundary, a flat maximum."""
        s = self.problem.structure
        if s.aggregation:  # Several models of the rows can give nearly the same sums.
            return np.full(len(self.starts), bool(s.factors))
        suspect = self.starts_at_best < self.starts
        suspect |= (self.best.state.stop != Stop.CONVERGED) | self.on_edge
        if s.ma_degree:
            suspect |= self._is_flat()
        suspect &= bool(s.factors) or s.shocks.varies
        return suspect | idle_entries(self.problem.model.form, self.best.x).any(axis=1)

    def _is_flat(self) -> np.ndarray:
        problem, form, best = self.problem, self.problem.model.form, self.best
        sigma = problem.structure.block(problem.reduced(best.x, best.members), "sigma")
        shocks = sigma.diagonal(axis1=1, axis2=2)[:, None]
        variances, flat = best.inverse.diagonal(axis1=1, axis2=2), np.zeros(len(best.x), bool)
        for key in form.lagged:
            whitened = form.block(variances, key) * shocks[:, :, None] / shocks[..., None]
            flat |= whitened.max(axis=(1, 2, 3)) > FLAT**2
        return flat

    def _has_rivals(self) -> np.ndarray:
        """Whether another maximum is nearly as high, or half the starts missed the best."""
        behind = self.shortfalls
        is_close = (behind > SAME_VALUE) & (behind < CLOSE_RIVAL)
        return is_close.any(axis=1) | (2 * self.starts_at_best <= self.starts)

    def may_be_cut_short(self) -> np.ndarray:
        """Return which members might do better at a point that their layout cannot evaluate."""
        problem, best = self.problem, self.best
        if not problem.plan.layout.is_partial:
            return np.zeros(len(best.x), bool)
        reduced = problem.reduced(best.x, best.members)
        return self._is_suspect() | ~problem.plan.layout.is_well_inside(problem.structure, reduced)

    def is_rough(self, final: Goal) -> np.ndarray:
        """Return which members' best points have not met the `final` goal."""
        best = self.best
        return (best.state.stop != Stop.CONVERGED) | (best.goal.tolerance > final.tolerance)

    def needs_polish(self, final: Goal) -> np.ndarray:
        """Return which members' best points deserve one more search."""
        is_unconfirmed = (self.starts_at_best < 2) | self.on_edge | self.problem.plan.walled
        if self.problem.plan.shrunk:  # Its one start was a polish already.
            is_unconfirmed &= self.starts > 1
        return self.is_rough(final) | is_unconfirmed


def whitened_size(s: Structure, x: np.ndarray, key: str) -> np.ndarray:
    """Return the largest norm of a factor's coefficients, in units of independent shocks."""
    sigma, c = s.block(x, "sigma")[:, None], s.block(x, key)
    scale = np.sqrt(sigma.diagonal(axis1=2, axis2=3))[..., None]
    correlation, c = sigma / scale / scale.mT, c / scale * scale.mT
    squares = np.trace(invert(correlation) @ c @ correlation @ c.mT, axis1=2, axis2=3)
    return np.sqrt(np.abs(squares)).max(axis=1, initial=0)


class Manner(NamedTuple):
    """How to search from some starts."""

    only_uphill: bool = False  # Skip the strong barriers, which could push it off a good point.
    short_steps: bool = False  # at first
    patient: bool = False  # Go on while there is any gain, as along a long, curved valley.
    races: bool = False  # Give up once too slow to catch the best of the earlier rounds.


def rounds(model: Model, options: Options, has_start: bool) -> list[tuple[range, Manner]]:
    """Return the numbers of the form's starts in each round after the user's start, if any.

    A round that races is optional, and only for members in doubt.
    """
    most = min(_MOST_STARTS, 3 * int(model.free[model.form.dynamics].sum()))
    totals = [2 if model.structure.ma_degree else 1, _SOME_STARTS, max(most, _SOME_STARTS)]
    is_count_given = options.starts is not None or has_start
    if is_count_given:
        own = (options.starts or 1) - has_start
        totals = [*(total for total in totals if total < own), own]
    return [
        (range(first, stop), Manner(short_steps=first > 0, races=first > 0 and not is_count_given))
        for first, stop in pairwise([0, *totals])
        if first < stop
    ]


def polish_evaluations(problem: Problem) -> float:
    """Return how many evaluations are enough for the last search."""
    return max(1000, min(20_000, 300 / problem.seconds))


class Search:
    """All the members of a `Problem` search together. No member's path depends on another."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, options
        form, sample, shrinkage = problem.model.form, problem.sample, problem.model.shrinkage
        self.shape = shrinkage and shrinkage.shape(form, sample)
        self.learned: Learned | None = None
        if self.shape and not form.needs_its_lags:
            # Least squares may not even exist, so start near the prior's mean.
            is_shrunk = self.shape.group != NO_GROUP
            sample = sample._replace(fixed=np.where(is_shrunk, 0.9 * self.shape.mean, sample.fixed))
        self.source = form.starts(sample)
        if not problem.model.free.all():  # Refuse impossible fixed values before any compilation.
            self._points(range(1), problem.members[:1])
        self.multistart = MultistartResults(problem, self.source.simplest)
        self.goal = Goal((0.3 * options.tol) ** 2, 40 + 2 * form.size, LEAST_GAIN)  # the final one
        settings = (problem, options.report and self._watch, options.interval)
        self.optimize = LocalOptimizer(*settings)
        if options.optimizer is not None:
            self.optimize = bfgs.OptaxOptimizer(*settings, options.optimizer)

    def run(self, start: np.ndarray | None, hints: Sequence[np.ndarray] = ()) -> None:
        """Search from the user's `start`, or else from our own points; and from the `hints`."""
        members = self.problem.members
        if self.shape:
            self._learn(start)
        elif start is not None:
            self._explore(members, self._completed(start), Manner())
        for hint in hints:
            self._explore(members, self._completed(hint), Manner(only_uphill=True))
        has_start = start is not None or self.shape is not None
        for numbers, manner in rounds(self.problem.model, self.options, has_start):
            if manner.races:
                members = members[self.multistart.in_doubt(len(numbers))[members]]
            if len(members):
                self._explore(members, self._points(numbers, members), manner)
        self._finish(self.problem.members)
        if start is None and len(members := self.multistart.trending(self.options)):
            points = self._admissible(self.source.along_the_trend(members), members)
            self._explore(members, points, Manner(patient=True))
            self._finish(members)

    def _learn(self, start: np.ndarray | None) -> None:
        """Find the prior's scales, on the way to the first maximum."""
        problem, multistart, members = self.problem, self.multistart, self.problem.members
        assert problem.model.shrinkage and self.shape
        x = self._points(range(1, 2), members) if start is None else self._completed(start)
        budget = self._budget(members, np.inf)
        self.learned = learned = learn(problem, problem.model.shrinkage, self.shape, x, budget)
        self.problem = multistart.problem = learned.problem
        self.optimize = replace(self.optimize, problem=learned.problem)
        multistart.iterations += learned.iterations
        multistart.evaluations += learned.evaluations
        searches = LocalSearches.at(members, learned.x, problem.model.free, self.goal)
        inverse = learned.inverse if learned.evaluations.all() else None
        self.optimize(searches, self._budget(members, polish_evaluations(problem)), inverse, True)
        multistart.enter_starts(searches, members)

    def _points(self, numbers: range, members: np.ndarray) -> np.ndarray:
        points = self.source.points(numbers, members)
        for part, own in self.problem.structure.shocks.by_part(points):
            for number, rows in zip(numbers, np.split(own, len(numbers)), strict=True):
                rows += part.variation(number)
        return self._admissible(points, members)

    def _admissible(self, points: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Give rounds of the form's starts their fixed values, and pull their roots inside."""
        fixed = np.tile(self.problem.sample.fixed[members], (len(points) // len(members), 1))
        return pulled_inside(self.problem.model, points, fixed)

    def _completed(self, given: np.ndarray) -> np.ndarray:
        """Return each member's search vector for a vector in the user's units, NaN where silent."""
        problem = self.problem
        x = np.where(np.isnan(given), self.source.simplest, problem.coordinates.scaled(given))
        return pulled_inside(problem.model, x, problem.sample.fixed, gently=True)

    def _explore(self, members: np.ndarray, points: np.ndarray, manner: Manner) -> None:
        """Search from rounds of points, one for each of `members` in a round."""
        problem, multistart = self.problem, self.multistart
        best = multistart.best.state.neg_loglike.copy()
        reach = self.source.reach if manner.short_steps else np.full(len(best), np.inf)
        enough: float = 200 + 10 * problem.model.form.size  # evaluations for one start
        enough *= 1 if self.options.optimizer is None else 10
        enough = polish_evaluations(problem) / 4 if manner.patient else enough
        per_start = multistart.evaluations.sum() / max(multistart.starts.sum(), 1)
        problem.spend(0, expected=len(points) * per_start)
        while len(points):
            together = len(members) * self._rounds_at_once(len(members))
            x, points = points[:together], points[together:]
            jobs = np.resize(members, len(x))
            is_first = (np.arange(len(x)) < len(members)) & (multistart.ends.size == 0)
            # Later starts mostly confirm the first, which takes no accuracy; a winner is polished.
            tolerance = np.where(is_first | manner.patient, 0, ROUGH)
            goal = Goal(
                tolerance=np.maximum(self.goal.tolerance, tolerance),
                window=RACE_WINDOW if manner.races else self.goal.window,
                least_gain=self.goal.least_gain if manner.patient else SAME_VALUE,
                rival=best[jobs] if manner.races else np.inf,
                reach=reach[jobs],
            )
            searches = LocalSearches.at(jobs, x, problem.model.free, goal)
            self.optimize(searches, self._budget(jobs, enough), polish=manner.only_uphill)
            multistart.enter_starts(searches, members)

    def _rounds_at_once(self, members: int) -> int:
        """As many as memory allows; but a cap and a monitor count one start after another.

        So does NumPy, which makes a search leave it at the same point with or without a monitor.
        """
        options = self.options
        if options.max_evals is not None or options.monitor or not self.problem.is_compiled:
            return 1
        return max(1, SEARCH_NUMBERS // self.problem.model.form.size**2 // members)

    def _finish(self, members: np.ndarray) -> None:
        """Polish what needs it. A rough point with no budget left counts as still running."""
        multistart = self.multistart
        is_spent = self._budget(members, 1) <= 0
        unfinished = members[multistart.is_rough(self.goal)[members] & is_spent]
        multistart.best.state.stop[unfinished] = Stop.RUNNING
        self.polish(members[multistart.needs_polish(self.goal)[members]])

    def polish(self, members: np.ndarray, inverse: np.ndarray | None = None) -> None:
        """Search again from these members' best points, for as long as it takes."""
        budget = self._budget(members, polish_evaluations(self.problem))
        if (funded := budget > 0).any():
            members, inverse = members[funded], None if inverse is None else inverse[funded]
            x, free = self.multistart.best.x[members], self.problem.model.free
            searches = LocalSearches.at(members, x, free, self.goal)
            self.optimize(searches, budget[funded], inverse, polish=True)
            self.multistart.enter_polished(searches)

    def _budget(self, members: np.ndarray, enough: float) -> np.ndarray:
        if self.options.max_evals is None:
            return np.full(len(members), enough)
        return self.options.max_evals - self.multistart.evaluations[members]

    def gradient(self) -> np.ndarray:
        """Return the gradient of the objective at the best points, with no barrier."""
        best, gradient = self.multistart.best, self.multistart.best.gradient.copy()
        stale = self.problem.plan.walled | (best.state.stop != Stop.CONVERGED)
        if len(members := np.flatnonzero(stale | self.multistart.on_edge)):
            gradient[members] = bfgs.search_gradient(self.problem, members, best.x[members])[1]
        return gradient

    def _watch(self, state: OptimizerState, gradient: np.ndarray) -> None:
        self.tell(state.neg_loglike, gradient, (state.iterations, state.evaluations))

    def tell(
        self,
        neg_loglike: float,
        gradient: np.ndarray,
        pending: tuple[float, float] = (0, 0),
        condition: float | None = None,
    ) -> None:
        """Give the monitor, if there is one, the progress of the first member.

        `pending` are the iterations and evaluations that `multistart` does not have yet.
        """
        if self.options.report:
            progress = Progress(
                iteration=int(self.multistart.iterations[0] + pending[0]),
                evaluations=int(self.multistart.evaluations[0] + pending[1]),
                loglike=float(self.problem.jacobian[0] - neg_loglike),
                gradient_norm=float(np.abs(gradient[self.problem.model.free]).max(initial=0)),
                condition=condition,
            )
            self.options.report(progress)
