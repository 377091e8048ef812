"""The search for the global maximum: more starting points wherever there are signs of trouble."""

from collections.abc import Sequence

import numpy as np

from ..._model.starts.admissible import pulled_inside, radii
from ..._model.starts.regressions import Starts
from ..._model.starts.variations import reach
from ..filter.filtering import filter_series
from ..likelihood.problem import Problem
from .bfgs import Goal, Stop, Tally
from .climb import Climb, Climbers, evaluate
from .optax_climb import OptaxClimb
from .options import Options, Progress

_SAME_VALUE, _CLOSE_RIVAL = 0.01, 3.0  # differences of log-likelihood
_TIE = 1e-7
_SOME_STARTS, _MOST_STARTS = 6, 18  # in all, after the second and the third round
_LEAST_GAIN = 1e-5  # in a window of evaluations, for the last search to go on
_RACE_WINDOW = 15  # evaluations
_ROUGH = 1e-3  # a squared distance from the maximum, in standard errors
_FLAT = 0.2  # a whitened coefficient's standard error
_SECONDS_FOR_EXTRA_STARTS = 20.0  # by `Problem.seconds`
_JOB_NUMBERS = 2**24  # in the inverse Hessians held at one time


def near_circle(problem: Problem, x: np.ndarray) -> dict[str, np.ndarray]:
    """For each factor, whether a root is nearer the circle than the sample can resolve."""
    s = problem.structure
    return {
        key: size > 1 - np.minimum(1e-3, s.spacing(key) / problem.lengths)
        for key, size in radii(s, x).items()
    }


class Search:
    """Each member's best point so far, and what it cost. No member's path depends on another."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, options
        count = len(problem.offset)
        self.members, self.source = np.arange(count), Starts(problem)
        if not problem.model.free.all():  # Refuse impossible fixed values before any compilation.
            self.source.points(range(1), self.members[:1])
        self.best = Climbers.at(
            self.members, self.source.autoregression, problem.model.free, Goal()
        )
        self.evaluations, self.iterations = np.zeros(count, int), np.zeros(count, int)
        self._edges: dict[str, np.ndarray] | None = None
        self.values = np.empty((count, 0))  # where each start ended; NaN if it was not tried
        settings = (problem, options.report and self._watch, options.interval)
        self.goal = Goal((0.3 * options.tol) ** 2, 40 + 2 * problem.structure.size, _LEAST_GAIN)
        self.climb = Climb(*settings)
        if options.optimizer is not None:
            self.climb = OptaxClimb(*settings, options.optimizer)

    @property
    def starts(self) -> np.ndarray:
        return (~np.isnan(self.values)).sum(axis=1)

    @property
    def starts_at_best(self) -> np.ndarray:
        best = self.best.tally.deviance[:, None]
        return np.maximum(1, (self.values < best + _SAME_VALUE).sum(axis=1))

    @property
    def edges(self) -> dict[str, np.ndarray]:
        """`near_circle` of the best points."""
        if self._edges is None:
            self._edges = near_circle(self.problem, self.best.x)
        return self._edges

    @property
    def on_edge(self) -> np.ndarray:
        return np.any([np.zeros(len(self.members), bool), *self.edges.values()], axis=0)

    def run(self, start: np.ndarray | None, hints: Sequence[np.ndarray] = ()) -> None:
        """Search from the user's `start`, or else from our own points; and from the `hints`."""
        problem, starts = self.problem, self.source
        for given in [*([] if start is None else [start]), *hints]:
            x = np.where(np.isnan(given), starts.autoregression, problem.scaled(given))
            x = pulled_inside(problem.model, x, starts.fixed, gently=True)
            self._explore(self.members, x, only_uphill=given is not start)
        wanted = self.options.starts or (None if start is None else 1)
        s = problem.structure
        most = min(_MOST_STARTS, 3 * problem.model.free[: s.slices["mu"].start].sum())
        rounds: tuple[int, ...] = (1 + bool(s.ma_degree), _SOME_STARTS, max(most, _SOME_STARTS))
        if wanted is not None:
            own = wanted - (start is not None)
            rounds = (*(total for total in rounds if total < own), own)
        members, done = self.members, 0
        for total in rounds:
            if done and wanted is None:
                members = members[self._wants_more(total - done)[members]]
            if len(members) and total > done:
                points = starts.points(range(done, total), members)
                self._explore(members, points, varied=done > 0, race=done > 0 and wanted is None)
            done = total
        stop = self.best.tally.stop
        is_rough = (stop != Stop.CONVERGED) | (self.best.goal.tolerance > self.goal.tolerance)
        stop[is_rough & (self._budget(self.members, 1) <= 0)] = Stop.RUNNING
        unsure = is_rough | (self.starts_at_best < 2) | self.on_edge | problem.plan.walled
        self.polish(np.flatnonzero(unsure))

    def _wants_more(self, extra: int) -> np.ndarray:
        """Signs of trouble: starts that disagree, no convergence, a boundary, a flat maximum."""
        s, starts, agreeing = self.problem.structure, self.starts, self.starts_at_best
        cost = extra * self.evaluations / np.maximum(starts, 1) * self.problem.seconds
        if self.values.shape[1] >= _SOME_STARTS:
            behind = self.values - self.best.tally.deviance[:, None]
            has_rival = ((behind > _SAME_VALUE) & (behind < _CLOSE_RIVAL)).any(axis=1)
            return (has_rival | (2 * agreeing <= starts)) & (cost < _SECONDS_FOR_EXTRA_STARTS)
        trouble = (agreeing < starts) | (self.best.tally.stop != Stop.CONVERGED) | self.on_edge
        if s.ma_degree:
            variances = np.diagonal(self.best.inverse, axis1=1, axis2=2)
            shocks = np.diagonal(s.block(self.best.x, "sigma"), axis1=1, axis2=2)[:, None]
            for key in s.factors:
                whitened = s.block(variances, key) * shocks[:, :, None] / shocks[..., None]
                trouble |= whitened.max(axis=(1, 2, 3)) > _FLAT**2
        return trouble & bool(s.factors) & (cost < _SECONDS_FOR_EXTRA_STARTS)

    def _explore(
        self,
        members: np.ndarray,
        points: np.ndarray,
        only_uphill: bool = False,
        varied: bool = False,
        race: bool = False,
    ) -> None:
        """Climb from rounds of points, one for each of `members` in a round.

        `only_uphill` skips the strong barriers, which could push a search off a good point.
        From `varied` points the first steps are short. In a `race`, a search gives up once it is
        too slow to catch the best of earlier calls.
        """
        size, options = points.shape[1], self.options
        in_turn = options.max_evals is not None or options.monitor
        step = len(members) * (1 if in_turn else max(1, _JOB_NUMBERS // size**2 // len(members)))
        enough = (200 + 10 * size) * (1 if options.optimizer is None else 10)
        window = _RACE_WINDOW if race else self.goal.window
        rivals = np.where(race, self.best.tally.deviance, np.inf)
        reaches = np.full(len(self.members), np.inf)
        if varied:
            reaches = reach(self.problem.structure, self.source.autoregression)
        for first in range(0, len(points), step):
            x = points[first : first + step]
            jobs = np.resize(members, len(x))
            # Later starts mostly confirm the first, which takes no accuracy; a winner is polished.
            is_first = np.arange(len(x)) < len(members) * (self.values.size == 0)
            tolerance = np.maximum(self.goal.tolerance, np.where(is_first, 0, _ROUGH))
            goal = Goal(tolerance, window, _SAME_VALUE, rivals[jobs], reaches[jobs])
            climbers = Climbers.at(jobs, x, self.problem.model.free, goal)
            self.climb(climbers, self._budget(jobs, enough), polish=only_uphill)
            self._record(climbers, len(members))
            ended = np.where(climbers.tally.evaluations > 0, climbers.tally.deviance, np.nan)
            columns = np.full((len(self.members), len(x) // len(members)), np.nan)
            columns[members] = ended.reshape(-1, len(members)).T
            self.values = np.concatenate([self.values, columns], axis=1)

    def polish(self, members: np.ndarray, inverse: np.ndarray | None = None) -> None:
        """Search again from these members' best points, for as long as it takes."""
        budget = self._budget(members, max(1000, min(20_000, 300 / self.problem.seconds)))
        if (funded := budget > 0).any():
            members, inverse = members[funded], None if inverse is None else inverse[funded]
            x, free = self.best.x[members], self.problem.model.free
            climbers = Climbers.at(members, x, free, self.goal)
            self.climb(climbers, budget[funded], inverse, polish=True)
            self._record(climbers, len(members), slack=1e-3)

    def _budget(self, members: np.ndarray, enough: float) -> np.ndarray:
        if self.options.max_evals is None:
            return np.full(len(members), enough)
        return self.options.max_evals - self.evaluations[members]

    def _record(self, climbers: Climbers, per_round: int, slack: float = -_TIE) -> None:
        """Count the work, and keep each point that is no more than `slack` below the best."""
        t, members = climbers.tally, climbers.members[:per_round]
        self.evaluations[members] += t.evaluations.reshape(-1, per_round).sum(axis=0, dtype=int)
        self.iterations[members] += t.iterations.reshape(-1, per_round).sum(axis=0, dtype=int)
        to_beat = self.best.tally.deviance[members] + slack
        leads = (t.deviance.reshape(-1, per_round) < to_beat).ravel()
        self._confirm(climbers, np.flatnonzero(leads & (t.stop == Stop.STUCK)))
        by_round = np.where(leads, t.deviance, np.inf).reshape(-1, per_round)
        lowest = by_round.min(axis=0)
        # Of starts that tie, take the first: it is the one that went to full accuracy.
        rounds = (by_round < np.minimum(lowest + _TIE, to_beat)).argmax(axis=0)
        if len(better := np.flatnonzero(lowest < to_beat)):
            jobs = rounds[better] * per_round + better
            for name in ("x", "gradient", "inverse", "table", "goals"):
                getattr(self.best, name)[members[better]] = getattr(climbers, name)[jobs]
            self._edges = None

    def _confirm(self, climbers: Climbers, jobs: np.ndarray) -> None:
        """Score these stuck searches again with the Kalman filter.

        They are mostly on a ridge where coefficients grow without bound. There Mauricio's sums
        lose digits, and a search would be drawn to wherever the error is in its favour.
        """
        problem, plan, t = self.problem, self.problem.plan, climbers.tally
        if len(jobs) and plan.layout == "rows" and not (plan.conditional or plan.truncated):
            members = climbers.members[jobs]
            x = problem.unscaled(climbers.x[jobs], members)
            loglike = filter_series(problem.structure, x, problem.series.take(members)).loglike
            confirmed = problem.jacobian[members] - loglike
            t.deviance[jobs] = np.where(np.isfinite(confirmed), confirmed, t.deviance[jobs])

    def gradient(self) -> np.ndarray:
        """Return the gradient of minus the log-likelihood at the best points, with no barrier."""
        gradient = self.best.gradient.copy()
        stale = self.problem.plan.walled | (self.best.tally.stop != Stop.CONVERGED)
        if len(members := np.flatnonzero(stale | self.on_edge)):
            x, free = self.best.x[members], self.problem.model.free
            gradient[members] = evaluate(self.problem, members, x, free).gradient
        return gradient

    def _watch(self, tally: Tally, gradient: np.ndarray) -> None:
        counts = (self.iterations[0] + tally.iterations, self.evaluations[0] + tally.evaluations)
        self.tell(counts, tally.deviance, gradient)

    def tell(
        self, counts: tuple, deviance: float, gradient: np.ndarray, condition: float | None = None
    ) -> None:
        """Give the monitor, if there is one, the progress of the first member."""
        if self.options.report:
            slope = np.abs(gradient[self.problem.model.free]).max(initial=0)
            loglike = float(self.problem.jacobian[0] - deviance)
            report = Progress(int(counts[0]), int(counts[1]), loglike, float(slope), condition)
            self.options.report(report)
