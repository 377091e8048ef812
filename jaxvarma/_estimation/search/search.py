"""The search for the global maximum: it climbs where the policy says, and keeps the ledger."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._core.sizes import SEARCH_NUMBERS
from ..._model.admissible import pulled_inside
from ..._model.shrinkage import NO_GROUP
from ..likelihood.problem import Problem
from . import policy
from .bfgs import Stop, Tally
from .climb import Climb, Climbers, value_and_gradient
from .evidence import Learned, learn
from .ledger import Ledger
from .optax_climb import OptaxClimb
from .options import Options, Progress
from .policy import Manner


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
        self.ledger = Ledger(problem, self.source.simplest)
        self.goal = policy.final_goal(problem.model, options)
        settings = (problem, options.report and self._watch, options.interval)
        self.climb = Climb(*settings)
        if options.optimizer is not None:
            self.climb = OptaxClimb(*settings, options.optimizer)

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
        for step in policy.rounds(self.problem.model, self.options, has_start):
            if step.only_in_doubt:
                members = members[policy.in_doubt(self.ledger, len(step.numbers))[members]]
            if len(members):
                self._explore(members, self._points(step.numbers, members), step.manner)
        self._finish(self.problem.members)
        if start is None:
            self._follow_trends(np.flatnonzero(policy.seems_to_trend(self.ledger, self.options)))

    def _follow_trends(self, members: np.ndarray) -> None:
        if len(members):
            points = self._admissible(self.source.along_the_trend(members), members)
            self._explore(members, points, Manner(patient=True))
            self._finish(members)

    def _learn(self, start: np.ndarray | None) -> None:
        """Find the prior's scales, on the way to the first maximum."""
        problem, ledger, members = self.problem, self.ledger, self.problem.members
        assert problem.model.shrinkage and self.shape
        x = self._points(range(1, 2), members) if start is None else self._completed(start)
        budget = self._budget(members, np.inf)
        self.learned = learned = learn(problem, problem.model.shrinkage, self.shape, x, budget)
        self.problem = ledger.problem = learned.problem
        self.climb = replace(self.climb, problem=learned.problem)
        ledger.iterations += learned.iterations
        ledger.evaluations += learned.evaluations
        climbers = Climbers.at(members, learned.x, problem.model.free, self.goal)
        inverse = learned.inverse if learned.evaluations.all() else None
        self.climb(
            climbers, self._budget(members, policy.polish_evaluations(problem)), inverse, True
        )
        ledger.enter_starts(climbers, members)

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
        """Climb from rounds of points, one for each of `members` in a round."""
        problem, ledger = self.problem, self.ledger
        best = ledger.best.tally.deviance.copy()
        reach = self.source.reach if manner.short_steps else np.full(len(best), np.inf)
        enough = policy.start_evaluations(problem, self.options, manner)
        per_start = ledger.evaluations.sum() / max(ledger.starts.sum(), 1)
        problem.spend(0, expected=len(points) * per_start)
        while len(points):
            together = len(members) * self._rounds_at_once(len(members))
            x, points = points[:together], points[together:]
            jobs = np.resize(members, len(x))
            is_first = (np.arange(len(x)) < len(members)) & (ledger.ends.size == 0)
            goal = policy.start_goal(self.goal, manner, is_first, best[jobs], reach[jobs])
            climbers = Climbers.at(jobs, x, problem.model.free, goal)
            self.climb(climbers, self._budget(jobs, enough), polish=manner.only_uphill)
            ledger.enter_starts(climbers, members)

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
        ledger = self.ledger
        is_spent = self._budget(members, 1) <= 0
        unfinished = members[policy.is_rough(ledger, self.goal)[members] & is_spent]
        ledger.best.tally.stop[unfinished] = Stop.RUNNING
        self.polish(members[policy.needs_polish(ledger, self.goal)[members]])

    def polish(self, members: np.ndarray, inverse: np.ndarray | None = None) -> None:
        """Search again from these members' best points, for as long as it takes."""
        budget = self._budget(members, policy.polish_evaluations(self.problem))
        if (funded := budget > 0).any():
            members, inverse = members[funded], None if inverse is None else inverse[funded]
            x, free = self.ledger.best.x[members], self.problem.model.free
            climbers = Climbers.at(members, x, free, self.goal)
            self.climb(climbers, budget[funded], inverse, polish=True)
            self.ledger.enter_polished(climbers)

    def _budget(self, members: np.ndarray, enough: float) -> np.ndarray:
        if self.options.max_evals is None:
            return np.full(len(members), enough)
        return self.options.max_evals - self.ledger.evaluations[members]

    def gradient(self) -> np.ndarray:
        """Return the gradient of the deviance at the best points, with no barrier."""
        best, gradient = self.ledger.best, self.ledger.best.gradient.copy()
        stale = self.problem.plan.walled | (best.tally.stop != Stop.CONVERGED)
        if len(members := np.flatnonzero(stale | self.ledger.on_edge)):
            gradient[members] = value_and_gradient(self.problem, members, best.x[members])[1]
        return gradient

    def _watch(self, tally: Tally, gradient: np.ndarray) -> None:
        self.tell(tally.deviance, gradient, (tally.iterations, tally.evaluations))

    def tell(
        self,
        deviance: float,
        gradient: np.ndarray,
        unrecorded: tuple[float, float] = (0, 0),
        condition: float | None = None,
    ) -> None:
        """Give the monitor, if there is one, the progress of the first member.

        `unrecorded` are the iterations and evaluations that the ledger does not have yet.
        """
        if self.options.report:
            progress = Progress(
                iteration=int(self.ledger.iterations[0] + unrecorded[0]),
                evaluations=int(self.ledger.evaluations[0] + unrecorded[1]),
                loglike=float(self.problem.jacobian[0] - deviance),
                gradient_norm=float(np.abs(gradient[self.problem.model.free]).max(initial=0)),
                condition=condition,
            )
            self.options.report(progress)
