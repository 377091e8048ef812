"""Take many starting points, each to its own local maximum inside the admissible region.

Where `Model.mirrorable` holds, the unit circle is a ridge of the likelihood, so a maximum on it is
an ordinary maximum and the search may cross; roots that end outside are reflected back. Otherwise
a barrier, weakened in stages, lets the search slide along the edge.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._core.sizes import HESSIAN_NUMBERS
from ..._model.admissible import mirrored
from ..._runtime.compiler import Recipe
from ..._runtime.jobs import Runner
from ..likelihood import uncompiled
from ..likelihood.plan import Data, Plan
from ..likelihood.problem import Problem
from .bfgs import Goal, RunLimits, Stop, Tally, search_kernel

WEAKEST_BARRIER = 1e-6
_BARRIERS = (3e-2, 1e-3, 3e-5, WEAKEST_BARRIER)
_MOST_RESTARTS = 6
_WORTH_A_RESTART = 1e-4
_SECONDS_PER_SLAB = 0.7  # by `Problem.seconds`, before Python looks for Ctrl-C
_VECTORIZED_TURNS = 20  # before finished jobs give up their lanes
_UNCOMPILED_TURNS, _LIKELY_STARTS = 15, 6  # before NumPy's work is reviewed; starts still to come

# Called with a search's tally and gradient.
Watcher = Callable[[Tally, np.ndarray], None]


@dataclass
class Climbers:
    """The state of many searches, one to a row."""

    members: np.ndarray
    x: np.ndarray
    gradient: np.ndarray
    inverse: np.ndarray
    table: np.ndarray  # the columns of a Tally
    free: np.ndarray  # which entries may move
    goals: np.ndarray  # the columns of a Goal

    @classmethod
    def at(cls, members: np.ndarray, x: np.ndarray, free: np.ndarray, goal: Goal) -> "Climbers":
        """Return searches that have evaluated nothing yet."""
        count, size = x.shape
        table = np.zeros((count, len(Tally._fields)))
        table[:, :3] = np.inf
        state = x.copy(), np.zeros_like(x), np.zeros((count, size, size)), table
        return cls(members, *state, np.full(x.shape, free), _columns(goal, count))

    @property
    def tally(self) -> Tally[np.ndarray]:
        """Writable views of the columns."""
        return Tally(*self.table.T)

    @property
    def goal(self) -> Goal:
        return Goal(*self.goals.T)

    def put(self, rows: np.ndarray, other: "Climbers", jobs: np.ndarray) -> None:
        """Overwrite some of the searches with the `jobs` of `other`."""
        for name in ("x", "gradient", "inverse", "table", "goals"):
            getattr(self, name)[rows] = getattr(other, name)[jobs]

    def running(self, jobs: np.ndarray, limit: np.ndarray) -> np.ndarray:
        """Return those of `jobs` that have neither stopped nor made `limit` evaluations."""
        t = self.tally
        return jobs[((t.stop == Stop.RUNNING) & (t.evaluations < limit))[jobs]]

    def restart(self, jobs: np.ndarray) -> None:
        """Make these searches evaluate afresh where they stand, keeping their counts."""
        t = self.tally
        t.value[jobs], t.step[jobs], t.stop[jobs], t.window_age[jobs] = np.inf, 0, Stop.RUNNING, 0


@dataclass(frozen=True)
class Climb:
    """The built-in local search on one `Problem`."""

    problem: Problem
    watcher: Watcher | None = None
    interval: float = np.inf  # iterations between calls of the watcher

    @cached_property
    def _runner(self) -> Runner:
        return self.problem.runner(search_kernel)

    @cached_property
    def recipe(self) -> Recipe:
        """What this search compiles."""
        size = self.problem.compiled_size
        tally, goal, orders = ((len(kind._fields),) for kind in (Tally, Goal, RunLimits))
        return self._runner.recipe(((size,), (size,), (size, size), tally, (size,), goal, orders))

    def __call__(
        self,
        climbers: Climbers,
        budget: np.ndarray,
        inverse: np.ndarray | None = None,
        polish: bool = False,
    ) -> None:
        """Run fresh searches, with at most `budget` evaluations each.

        One that runs out still has `Stop.RUNNING`. `polish` says that they start near a maximum,
        and `inverse` may give the inverse Hessian there.
        """
        problem, everyone = self.problem, np.arange(len(budget))
        if inverse is not None:
            climbers.inverse[:], climbers.tally.scored_value[:] = inverse, -np.inf
        barriers = _BARRIERS[-1 if polish else 0 :] if problem.plan.walled else (0.0,)
        for barrier in barriers:
            climbers.restart(everyone)
            self._settle(climbers, barrier, budget, polish)
        climbers.tally.stop[climbers.tally.stop == Stop.SLOW] = Stop.STUCK

    def _settle(self, climbers: Climbers, barrier: float, budget: np.ndarray, polish: bool) -> None:
        """Search, and search again from a reflected point or where the last one got stuck.

        One that ends behind its rival is left as it is, even past the circle.
        """
        problem, t = self.problem, climbers.tally
        jobs, before = np.arange(len(budget)), np.full(len(budget), np.inf)
        for restarts_left in reversed(range(_MOST_RESTARTS)):
            self.advance(climbers, jobs, barrier, budget)
            jobs = jobs[((t.stop == Stop.STUCK) | (t.deviance < climbers.goal.rival))[jobs]]
            again = (t.stop[jobs] == Stop.STUCK) | (polish & (t.stop[jobs] == Stop.SLOW))
            if len(jobs) and not problem.plan.walled and problem.structure.ma_degree:
                climbers.x[jobs], excess = mirrored(problem.model.form, climbers.x[jobs])
                again |= excess > 1e-5
            again &= (t.value[jobs] < before[jobs] - _WORTH_A_RESTART) & (t.stop[jobs] != 0)
            jobs, before = jobs[again], t.value.copy()
            if len(jobs) == 0 or restarts_left == 0:
                return
            climbers.restart(jobs)
            t.scored_value[jobs] = np.inf

    def advance(self, c: Climbers, jobs: np.ndarray, barrier: float, budget: np.ndarray) -> None:
        """Run the kernel in short bursts until these searches stop or spend their budgets."""
        t = c.tally
        while len(jobs := c.running(jobs, budget)):
            before = t.evaluations.sum()
            limit = np.minimum(t.evaluations + self._burst(len(jobs)), budget)
            self._run_to(c, jobs, barrier, limit)
            # A slow search is a sign of doubt, which brings more starts that are as slow.
            longest = t.evaluations[t.stop == Stop.RUNNING].max(initial=0)
            expected = _LIKELY_STARTS * longest * (not self.problem.plan.shrunk)
            self.problem.spend(t.evaluations.sum() - before, expected)

    def _run_to(self, c: Climbers, jobs: np.ndarray, barrier: float, limit: np.ndarray) -> None:
        """Run one burst. A watcher's pauses lie within it, so they cannot change the search."""
        t = c.tally
        while len(jobs := c.running(jobs, limit)):
            pause = np.full(len(jobs), np.inf)
            if self.watcher:
                pause = (t.iterations[jobs] // self.interval + 1) * self.interval
            self._run(c, jobs, _columns(RunLimits(barrier, limit[jobs], pause), len(jobs)))
            if self.watcher:
                for j in jobs[t.iterations[jobs] >= pause]:
                    self.watcher(Tally(*c.table[j]), c.gradient[j])

    def _burst(self, jobs: int) -> float:
        """Return how many evaluations each job may make in one run."""
        if self.problem.allowance and not self.problem.is_compiled:
            return np.clip(np.ceil(self.problem.allowance.evaluations / jobs), 1, _UNCOMPILED_TURNS)
        if self.problem.vectorize:
            return _VECTORIZED_TURNS
        return max(1, int(_SECONDS_PER_SLAB / self.recipe.width / self.problem.seconds))

    def _run(self, c: Climbers, jobs: np.ndarray, orders: np.ndarray) -> None:
        spread, gathered = self.problem.spread, self.problem.gathered
        state = spread(c.x[jobs]), spread(c.gradient[jobs]), spread(c.inverse[jobs], 2)
        run = self._runner if self.problem.is_compiled else self.problem.runner(search_kernel)
        x, gradient, inverse, c.table[jobs] = run(
            c.members[jobs], *state, c.table[jobs], spread(c.free[jobs]), c.goals[jobs], orders
        )
        c.x[jobs], c.gradient[jobs] = gathered(x), gathered(gradient)
        c.inverse[jobs] = gathered(inverse, 2)


def value_and_gradient(
    problem: Problem, members: np.ndarray | int, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the objective at each `x`, with no barrier, and its gradient; NaN where it has none.

    Once the search is compiled they are read from its program, since one of their own would add
    40% to the time spent compiling.
    """
    members = np.full(len(x), members)
    if problem.is_compiled:
        value, gradient = np.empty(len(x)), np.empty(x.shape)
        step = max(1, HESSIAN_NUMBERS // x.shape[1] ** 2)
        for part in (slice(first, first + step) for first in range(0, len(x), step)):
            found = evaluate(problem, members[part], x[part], problem.model.free, scoring=False)
            value[part], gradient[part] = found.tally.value, found.gradient
    else:
        value, gradient = problem.runner(_numpy_kernel)(members, x)
        problem.count(len(x))
    return value, np.where(np.isfinite(value)[:, None], gradient, np.nan)


def _numpy_kernel(plan: Plan, x: np.ndarray, *arrays: np.ndarray) -> tuple:
    (value, _), gradient = uncompiled.value_and_gradient(plan, x, 0.0, Data(*arrays))
    return value, gradient


def evaluate(
    problem: Problem, members: np.ndarray, x: np.ndarray, free: np.ndarray, scoring: bool = True
) -> Climbers:
    """Return searches that have evaluated each `x`, with no barrier, and taken no step.

    With `scoring` they hold the inverse information in the `free` entries.
    """
    climbers, count = Climbers.at(members, x, free, Goal()), len(x)
    climbers.tally.scored_value[:] = np.inf if scoring else -np.inf
    Climb(problem)._run(climbers, np.arange(count), _columns(RunLimits(0, 1, np.inf), count))
    problem.count(count)
    return climbers


def _columns(values: tuple, count: int) -> np.ndarray:
    """Return numbers and vectors side by side, in `count` rows."""
    table = np.empty((count, len(values)))
    for column, value in zip(table.T, values, strict=True):
        column[:] = value
    return table
