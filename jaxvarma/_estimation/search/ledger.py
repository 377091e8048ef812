"""The bookkeeping of a search: each member's best point, where its starts ended, and the cost."""

import numpy as np

from ..._model.admissible import radii
from ..filter.filtering import filter_to_end
from ..likelihood.problem import Problem
from .bfgs import Goal, Stop
from .climb import Climbers

SAME_VALUE = 0.01  # a difference of log-likelihood
_TIE = 1e-7


class Ledger:
    """Climbers come in rounds: each round has one climber for each of the same members."""

    def __init__(self, problem: Problem, x: np.ndarray) -> None:
        count = len(problem.members)
        self.problem = problem
        self.best = Climbers.at(problem.members, x, problem.model.free, Goal())
        self.evaluations, self.iterations = np.zeros(count, int), np.zeros(count, int)
        self.ends = np.empty((count, 0))  # the deviance of each start; NaN if it was not tried
        self._radii: dict[str, np.ndarray] | None = None

    @property
    def starts(self) -> np.ndarray:
        return (~np.isnan(self.ends)).sum(axis=1)

    @property
    def shortfalls(self) -> np.ndarray:
        """How far each start ended below its member's best."""
        return self.ends - self.best.tally.deviance[:, None]

    @property
    def starts_at_best(self) -> np.ndarray:
        return np.maximum(1, (self.shortfalls < SAME_VALUE).sum(axis=1))

    @property
    def radii(self) -> dict[str, np.ndarray]:
        """For each factor, the largest modulus of an inverse root at the best points."""
        if self._radii is None:
            problem = self.problem
            self._radii = radii(problem.structure, problem.plain(self.best.x, problem.members))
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

    def enter_starts(self, climbers: Climbers, members: np.ndarray) -> None:
        """Take in rounds of new starts. One replaces the best only if it is clearly better."""
        self._enter(climbers, members, self.best.tally.deviance[members] - _TIE)
        t = climbers.tally
        ended = np.where(t.evaluations > 0, t.deviance, np.nan).reshape(-1, len(members))
        columns = np.full((len(self.ends), len(ended)), np.nan)
        columns[members] = ended.T
        self.ends = np.concatenate([self.ends, columns], axis=1)

    def enter_polished(self, climbers: Climbers) -> None:
        """Take in one round that went on from the best points. It replaces them unless it lost."""
        members = climbers.members
        self._enter(climbers, members, self.best.tally.deviance[members] + 1e-3)

    def _enter(self, climbers: Climbers, members: np.ndarray, to_beat: np.ndarray) -> None:
        def by_round(column: np.ndarray) -> np.ndarray:
            return column.reshape(-1, len(members))

        t = climbers.tally
        self.evaluations[members] += by_round(t.evaluations).sum(axis=0, dtype=int)
        self.iterations[members] += by_round(t.iterations).sum(axis=0, dtype=int)
        leads = by_round(t.deviance) < to_beat
        self._confirm(climbers, np.flatnonzero(leads.ravel() & (t.stop == Stop.STUCK)))
        deviances = np.where(leads, by_round(t.deviance), np.inf)
        lowest = deviances.min(axis=0)
        # Of starts that tie, take the first: it is the one that went to full accuracy.
        winning_round = (deviances < np.minimum(lowest + _TIE, to_beat)).argmax(axis=0)
        if len(improved := np.flatnonzero(lowest < to_beat)):
            winners = winning_round[improved] * len(members) + improved
            self.best.put(members[improved], climbers, winners)
            self._radii = None

    def _confirm(self, climbers: Climbers, jobs: np.ndarray) -> None:
        """Score these stuck searches again with the Kalman filter.

        They are mostly on a ridge where coefficients grow without bound. There Mauricio's sums
        lose digits, and a search would be drawn to wherever the error is in its favour.
        """
        problem, plan, t = self.problem, self.problem.plan, climbers.tally
        is_exact_likelihood = not (plan.conditional or plan.truncated or problem.data.prior.size)
        if len(jobs) and plan.layout.loses_digits and is_exact_likelihood:
            members = climbers.members[jobs]
            plain = problem.plain_in_units(climbers.x[jobs], members)[0]
            loglike = filter_to_end(problem.structure, plain, problem.series.take(members))[0]
            confirmed = problem.jacobian[members] - loglike
            t.deviance[jobs] = np.where(np.isfinite(confirmed), confirmed, t.deviance[jobs])
