"""Take many starting points, each to its own local maximum inside the admissible region.

Where `Model.mirrorable` holds, the unit circle is a ridge of the likelihood, so a maximum on it is
an ordinary maximum and the search may cross; roots that end outside are reflected back. Otherwise
a barrier, weakened in stages, lets the search slide along the edge.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .admissible import mirrored
from .bfgs import Orders, Stop, Tally, search_kernel
from .problem import Problem
from .runtime.compiler import Recipe

_BARRIERS = (3e-2, 1e-3, 3e-5, 1e-6)
_MOST_RESTARTS = 6
_WORTH_A_RESTART = 1e-4
_SECONDS_PER_SLAB = 0.7  # by `Problem.seconds`, before Python looks for Ctrl-C
_VECTORIZED_TURNS = 20  # before finished jobs give up their lanes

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
    tolerance: np.ndarray  # the squared distance, in standard errors, that counts as there
    rival: np.ndarray  # see `Orders`

    @classmethod
    def at(
        cls,
        members: np.ndarray,
        x: np.ndarray,
        free: np.ndarray,
        tolerance: np.ndarray | float = 0,
        rival: np.ndarray | float = np.inf,
    ) -> "Climbers":
        """Return searches that have evaluated nothing yet."""
        count, size = x.shape
        table = np.zeros((count, len(Tally._fields)))
        table[:, :3] = np.inf
        gradient, inverse = np.zeros_like(x), np.zeros((count, size, size))
        orders = np.full(x.shape, free), np.full(count, tolerance), np.full(count, rival)
        return cls(members, x.copy(), gradient, inverse, table, *orders)

    @property
    def tally(self) -> Tally:
        """Writable views of the columns."""
        return Tally(*self.table.T)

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

    def recipe(self) -> Recipe:
        """Return what this search compiles."""
        size, counts = self.problem.structure.size, (len(Tally._fields), len(Orders._fields))
        shapes = ((size,), (size,), (size, size), (counts[0],), (size,), (counts[1],))
        return self.problem.runner(search_kernel).recipe(shapes)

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
            self._settle(climbers, barrier, budget)

    def _settle(self, climbers: Climbers, barrier: float, budget: np.ndarray) -> None:
        """Search, and search again from a reflected point or where the last one got stuck."""
        problem, t = self.problem, climbers.tally
        jobs, before = np.arange(len(budget)), np.full(len(budget), np.inf)
        for restarts_left in reversed(range(_MOST_RESTARTS)):
            self.advance(climbers, jobs, barrier, budget)
            jobs = jobs[(t.stop[jobs] != Stop.GAVE_UP) | (t.deviance < climbers.rival)[jobs]]
            again = t.stop[jobs] == Stop.STUCK
            if not problem.plan.walled and problem.structure.ma_degree:
                climbers.x[jobs], excess = mirrored(problem.structure, climbers.x[jobs])
                again |= excess > 1e-5
            again &= (t.value[jobs] < before[jobs] - _WORTH_A_RESTART) & (t.stop[jobs] != 0)
            jobs, before = jobs[again], t.value.copy()
            if len(jobs) == 0 or restarts_left == 0:
                return
            climbers.restart(jobs)
            t.scored_value[jobs] = np.inf

    def advance(self, c: Climbers, jobs: np.ndarray, barrier: float, budget: np.ndarray) -> None:
        """Run the kernel in short bursts until these searches stop or spend their budgets."""
        run, t = self.problem.runner(search_kernel), c.tally
        burst = max(1, int(_SECONDS_PER_SLAB / self.recipe().width / self.problem.seconds))
        burst = _VECTORIZED_TURNS if self.problem.vectorize else burst
        while len(jobs := jobs[(t.stop[jobs] == Stop.RUNNING) & (t.evaluations < budget)[jobs]]):
            pause = np.full(len(jobs), np.inf)
            if self.watcher:
                pause = (t.iterations[jobs] // self.interval + 1) * self.interval
            evaluations = np.minimum(t.evaluations[jobs] + burst, budget[jobs])
            orders = np.broadcast_arrays(*Orders(barrier, c.tolerance[jobs], c.rival[jobs], evaluations, pause))
            state = (c.x, c.gradient, c.inverse, c.table)
            inputs = (a[jobs] for a in (*state, c.free))
            results = run(c.members[jobs], *inputs, np.stack(orders, axis=1))
            for array, result in zip(state, results, strict=True):
                array[jobs] = result
            if self.watcher:
                for j in jobs[t.iterations[jobs] >= pause]:
                    self.watcher(Tally(*c.table[j]), c.gradient[j])


def evaluate(problem: Problem, members: np.ndarray, x: np.ndarray, free: np.ndarray) -> Climbers:
    """Return the value, gradient and inverse information at each `x`, with no barrier."""
    climbers = Climbers.at(members, x, free)
    Climb(problem).advance(climbers, np.arange(len(x)), 0.0, np.ones(len(x)))
    return climbers
