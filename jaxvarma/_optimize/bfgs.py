"""Local optimisation from many starting points, by Fisher scoring and BFGS, or by optax.

Far from a maximum the curvature changes faster than BFGS can learn it. So whenever the likelihood
has risen by enough, the inverse Hessian is replaced by the inverse information at the new point.
The loop turns once for each evaluation, so the likelihood is compiled in one place only. A fixed
entry has a zero row and column in the inverse Hessian, and so never moves.

Where `Model.mirrorable` holds, the unit circle is a ridge of the likelihood, so a maximum on it is
an ordinary maximum and the search may cross; roots that end outside are reflected back. Otherwise
a barrier, weakened in stages, lets the search slide along the edge.
"""

import enum
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, Generic, NamedTuple, Self

import jax
import numpy as np
from jax import Array, lax

from .._core.linalg import Numbers
from .._core.sizes import HESSIAN_NUMBERS
from .._model.specification import mirrored
from .._runtime.compiler import CompilationKey, own_settings
from .._runtime.jobs import Runner
from .._runtime.lanes import LANES
from . import numpy_objective
from .information import inverse_on
from .layouts import Data, Plan
from .objective import expected_curvature, objective, value_and_gradient
from .problem import Problem

Setting = float | np.ndarray | Array  # one for all searches, or one for each
_ARMIJO = 1e-4
_ROUNDING = {8: 1e-12, 4: 1e-6}  # of the objective, relative to its size, by the bytes in a float
_SHORTEST_STEP = 1e-10
# The information is computed again after a large gain, or after a small one and many iterations.
_LARGE_GAIN, _SMALL_GAIN, _PERIOD = 1.0, 1e-2, 25
_WINDOWS_TO_CATCH_UP = 10  # with a rival, at the rate of the last one
_REACH_GROWTH = 0.25  # of the first reach, with each iteration
WEAKEST_BARRIER = 1e-6
BARRIERS = (3e-2, 1e-3, 3e-5, WEAKEST_BARRIER)
MOST_RESTARTS = 6
_WORTH_A_RESTART = 1e-4
_SECONDS_PER_SLAB = 0.7  # by `Problem.seconds`, before Python looks for Ctrl-C
_VECTORIZED_TURNS = 20  # before finished jobs give up their lanes
_UNCOMPILED_TURNS, _LIKELY_STARTS = 15, 6  # before NumPy's work is reviewed; starts still to come
_WINDOW = 500  # steps that may pass with no gain
_MOST_HALVINGS = 40


class Stop(enum.IntEnum):
    """Why a search is not running."""

    RUNNING = 0
    CONVERGED = 1
    STUCK = 2  # No step helps.
    INADMISSIBLE = 3  # The first point has no likelihood.
    SLOW = 4  # A whole window of evaluations gained too little.


class OptimizerState(NamedTuple, Generic[Numbers]):
    """The scalars of a search. A fresh one has the first three infinite, and the others zero."""

    value: Numbers  # with the barrier
    neg_loglike: Numbers  # without it
    scored_value: Numbers  # the value where the information was last computed
    step: Numbers
    stop: Numbers
    iterations: Numbers
    evaluations: Numbers
    window_value: Numbers
    window_age: Numbers


class Goal(NamedTuple):
    """When a search may stop, and how boldly it may step."""

    tolerance: Setting = 0.0  # on g'Hg, the squared distance from the maximum in standard errors
    window: Setting = math.inf  # the evaluations over which its progress is judged
    least_gain: Setting = 0.0  # in a window
    rival: Setting = math.inf  # a negative log-likelihood that it must be on course to beat
    reach: Setting = math.inf  # the most that a lag coefficient may move in the first step


class RunLimits(NamedTuple):
    """What the host asks of one run of the kernel. The two counts say when to pause."""

    barrier: Setting
    evaluations: Setting
    iterations: Setting


class Surface(NamedTuple):
    """What one search minimises."""

    value_and_gradient: Callable[[Array], tuple[tuple[Array, Array], Array]]
    inverse_information: Callable[[Array], Array]
    dynamics: slice  # the lag coefficients
    rows: Array


def search_kernel(
    plan: Plan, x: Array, gradient: Array, inverse: Array, scalars: Array, *arrays: Array
) -> tuple[Array, ...]:
    """Take one `turn` of a search; return whether it goes on, and its four arrays of state.

    `arrays` are which entries are free, the `Goal`, the `RunLimits`, and the fields of `Data`.
    With NumPy arrays it runs uncompiled.
    """
    free, goal, asked = arrays[0], Goal(*arrays[1]), RunLimits(*arrays[2])
    member, xp = Data(*arrays[3:]), x.__array_namespace__()
    objective: Any = numpy_objective.value_and_gradient if xp is np else value_and_gradient

    def scoring(x: Array) -> Array:
        curvature = expected_curvature(plan, x, member, plan.ridge)
        return inverse_on(curvature, free, plan.form.redundancy)

    surface = Surface(
        lambda x: objective(plan, x, asked.barrier, member),
        scoring,
        plan.form.dynamics,
        member.length,
    )
    *state, t = turn(surface, goal, x, gradient, inverse, OptimizerState(*scalars))
    within = (t.evaluations < asked.evaluations) & (t.iterations < asked.iterations)
    return within & (t.stop == Stop.RUNNING.value), *state, xp.stack(t)


def turn(
    surface: Surface, goal: Goal, x: Array, gradient: Array, inverse: Array, t: OptimizerState
) -> tuple[Array, Array, Array, OptimizerState]:
    """Evaluate one trial point, accept or refuse it, and choose the next step."""
    xp = x.__array_namespace__()
    cond: Any = (lambda holds, yes, no: yes() if holds else no()) if xp is np else lax.cond
    move = -t.step * (inverse @ gradient)
    (value, neg_loglike), new_gradient = surface.value_and_gradient(x + move)
    slope, new_slope = gradient @ move, new_gradient @ move
    is_first = t.value == xp.inf
    noise = _ROUNDING[x.dtype.itemsize] * (xp.abs(t.value) + surface.rows)
    flat_but_closer = (value <= t.value + noise) & (xp.abs(new_slope) < 0.9 * -slope)
    lower = (value < t.value + _ARMIJO * slope) | flat_but_closer
    accept = lower & xp.isfinite(value + new_slope)

    is_due = (t.iterations + 1) % _PERIOD == 0
    is_stale = accept & (t.scored_value - value > xp.where(is_due, _SMALL_GAIN, _LARGE_GAIN))
    learnt = _update(inverse, move, new_gradient - gradient, -t.step * gradient)
    inverse = xp.where(accept & ~is_first, learnt, inverse)
    inverse = cond(is_stale, lambda: surface.inverse_information(x + move), lambda: inverse)
    x, gradient = xp.where(accept, x + move, x), xp.where(accept, new_gradient, gradient)

    parabola = -slope / (2 * (value - t.value - slope))
    shorter = t.step * xp.where(value < xp.inf, xp.clip(parabola, 0.1, 0.5), 0.3)
    step = xp.where(accept, xp.where(is_first, 1, xp.minimum(1, 10 * t.step)), shorter)
    direction = inverse @ gradient
    longest = xp.abs(direction[surface.dynamics]).max(initial=0)
    step = xp.minimum(step, goal.reach * (1 + _REACH_GROWTH * t.iterations) / longest)
    value = xp.where(accept, value, t.value)
    neg_loglike = xp.where(accept, neg_loglike, t.neg_loglike)
    window_ends = t.window_age >= goal.window
    needed = xp.maximum(goal.least_gain, (neg_loglike - goal.rival) / _WINDOWS_TO_CATCH_UP)
    stop = xp.where(window_ends & (t.window_value - value < needed), Stop.SLOW.value, 0)
    stop = xp.where(step > _SHORTEST_STEP, stop, Stop.STUCK.value)
    stop = xp.where(gradient @ direction < goal.tolerance, Stop.CONVERGED.value, stop)
    t = OptimizerState(
        value=value,
        neg_loglike=neg_loglike,
        scored_value=xp.where(is_stale, value, t.scored_value),
        step=step,
        stop=xp.where(is_first & ~accept, Stop.INADMISSIBLE.value, stop).astype(x.dtype),
        iterations=t.iterations + (accept & ~is_first),
        evaluations=t.evaluations + 1,
        window_value=xp.where(window_ends | is_first, value, t.window_value),
        window_age=xp.where(window_ends, 0, t.window_age + 1),
    )
    return x, gradient, inverse, t


def _update(inverse: Array, move: Array, change: Array, expected: Array) -> Array:
    """The BFGS update, with Powell's damping toward the `expected` change of gradient.

    Damping keeps the matrix positive definite, and lengthens the steps where curvature is negative.
    """
    xp, found, assumed = move.__array_namespace__(), move @ change, move @ expected
    share = xp.where(found < 0.2 * assumed, 0.8 * assumed / (assumed - found), 1)
    change = share * change + (1 - share) * expected
    curvature, image = move @ change, inverse @ change
    half = ((curvature + change @ image) / (2 * curvature) * move - image) / curvature
    if xp is np:  # One product passes over a large matrix once.
        return inverse + np.array([half, move]).T @ np.array([move, half])
    return inverse + xp.outer(half, move) + xp.outer(move, half)


@dataclass
class LocalSearches:
    """The state of many searches, one to a row."""

    members: np.ndarray
    x: np.ndarray
    gradient: np.ndarray
    inverse: np.ndarray
    table: np.ndarray  # the columns of an OptimizerState
    free: np.ndarray  # which entries may move
    goals: np.ndarray  # the columns of a Goal

    @classmethod
    def at(cls, members: np.ndarray, x: np.ndarray, free: np.ndarray, goal: Goal) -> Self:
        """Return searches that have evaluated nothing yet."""
        count, size = x.shape
        table = np.zeros((count, len(OptimizerState._fields)))
        table[:, :3] = np.inf
        state = x.copy(), np.zeros_like(x), np.zeros((count, size, size)), table
        return cls(members, *state, np.full(x.shape, free), _columns(goal, count))

    @property
    def state(self) -> OptimizerState[np.ndarray]:
        """Writable views of the columns."""
        return OptimizerState(*self.table.T)

    @property
    def goal(self) -> Goal:
        return Goal(*self.goals.T)

    def put(self, rows: np.ndarray, other: "LocalSearches", jobs: np.ndarray) -> None:
        """Overwrite some of the searches with the `jobs` of `other`."""
        for name in ("x", "gradient", "inverse", "table", "goals"):
            getattr(self, name)[rows] = getattr(other, name)[jobs]

    def running(self, jobs: np.ndarray, limit: np.ndarray) -> np.ndarray:
        """Return those of `jobs` that have neither stopped nor made `limit` evaluations."""
        t = self.state
        return jobs[((t.stop == Stop.RUNNING) & (t.evaluations < limit))[jobs]]

    def restart(self, jobs: np.ndarray) -> None:
        """Make these searches evaluate afresh where they stand, keeping their counts."""
        t = self.state
        t.value[jobs], t.step[jobs], t.stop[jobs], t.window_age[jobs] = np.inf, 0, Stop.RUNNING, 0


@dataclass(frozen=True)
class LocalOptimizer:
    """The built-in local search on one `Problem`."""

    problem: Problem
    watcher: Callable[[OptimizerState, np.ndarray], None] | None = None  # also given the gradient
    interval: float = np.inf  # iterations between calls of the watcher

    @cached_property
    def _runner(self) -> Runner:
        return self._fresh_runner()

    def _fresh_runner(self) -> Runner:
        return self.problem.runner(search_kernel, repeats=True)

    @cached_property
    def key(self) -> CompilationKey:
        """What this search compiles."""
        size = self.problem.compiled_size
        state, goal, limits = ((len(kind._fields),) for kind in (OptimizerState, Goal, RunLimits))
        return self._runner.key(((size,), (size,), (size, size), state, (size,), goal, limits))

    def __call__(
        self,
        searches: LocalSearches,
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
            searches.inverse[:], searches.state.scored_value[:] = inverse, -np.inf
        barriers = BARRIERS[-1 if polish else 0 :] if problem.plan.walled else (0.0,)
        for barrier in barriers:
            searches.restart(everyone)
            self._settle(searches, barrier, budget, polish)
        searches.state.stop[searches.state.stop == Stop.SLOW] = Stop.STUCK

    def _settle(
        self, searches: LocalSearches, barrier: float, budget: np.ndarray, polish: bool
    ) -> None:
        """Search, and search again from a reflected point or where the last one got stuck.

        One that ends behind its rival is left as it is, even past the circle.
        """
        problem, t = self.problem, searches.state
        jobs, before = np.arange(len(budget)), np.full(len(budget), np.inf)
        for restarts_left in reversed(range(MOST_RESTARTS)):
            self.advance(searches, jobs, barrier, budget)
            jobs = jobs[((t.stop == Stop.STUCK) | (t.neg_loglike < searches.goal.rival))[jobs]]
            again = (t.stop[jobs] == Stop.STUCK) | (polish & (t.stop[jobs] == Stop.SLOW))
            if len(jobs) and not problem.plan.walled and problem.structure.ma_degree:
                searches.x[jobs], excess = mirrored(problem.model.form, searches.x[jobs])
                again |= excess > 1e-5
            again &= (t.value[jobs] < before[jobs] - _WORTH_A_RESTART) & (t.stop[jobs] != 0)
            jobs, before = jobs[again], t.value.copy()
            if len(jobs) == 0 or restarts_left == 0:
                return
            searches.restart(jobs)
            t.scored_value[jobs] = np.inf

    def advance(
        self, c: LocalSearches, jobs: np.ndarray, barrier: float, budget: np.ndarray
    ) -> None:
        """Run the kernel in short bursts until these searches stop or spend their budgets."""
        t = c.state
        while len(jobs := c.running(jobs, budget)):
            before = t.evaluations.sum()
            limit = np.minimum(t.evaluations + self._burst(len(jobs)), budget)
            self._run_to(c, jobs, barrier, limit)
            # A slow search is a sign of doubt, which brings more starts that are as slow.
            longest = t.evaluations[t.stop == Stop.RUNNING].max(initial=0)
            expected = _LIKELY_STARTS * longest * (not self.problem.plan.shrunk)
            self.problem.spend(t.evaluations.sum() - before, expected)

    def _run_to(
        self, c: LocalSearches, jobs: np.ndarray, barrier: float, limit: np.ndarray
    ) -> None:
        """Run one burst. A watcher's pauses lie within it, so they cannot change the search."""
        t = c.state
        while len(jobs := c.running(jobs, limit)):
            pause = np.full(len(jobs), np.inf)
            if self.watcher:
                pause = (t.iterations[jobs] // self.interval + 1) * self.interval
            self._run(c, jobs, _columns(RunLimits(barrier, limit[jobs], pause), len(jobs)))
            if self.watcher:
                for j in jobs[t.iterations[jobs] >= pause]:
                    self.watcher(OptimizerState(*c.table[j]), c.gradient[j])

    def _burst(self, jobs: int) -> float:
        """Return how many evaluations each job may make in one run."""
        if self.problem.allowance and not self.problem.is_compiled:
            return np.clip(np.ceil(self.problem.allowance.evaluations / jobs), 1, _UNCOMPILED_TURNS)
        if self.problem.vectorize:
            return _VECTORIZED_TURNS
        loops = min(jobs, self.key.width) / LANES if self.problem.plan.in_lanes else self.key.width
        return max(1, int(_SECONDS_PER_SLAB / max(loops, 1) / self.problem.seconds))

    def _run(self, c: LocalSearches, jobs: np.ndarray, limits: np.ndarray) -> None:
        spread, gathered = self.problem.spread, self.problem.gathered
        state = spread(c.x[jobs]), spread(c.gradient[jobs]), spread(c.inverse[jobs], 2)
        run = self._runner if self.problem.is_compiled else self._fresh_runner()
        x, gradient, inverse, c.table[jobs] = run(
            c.members[jobs], *state, c.table[jobs], spread(c.free[jobs]), c.goals[jobs], limits
        )
        c.x[jobs], c.gradient[jobs] = gathered(x), gathered(gradient)
        c.inverse[jobs] = gathered(inverse, 2)


@dataclass(frozen=True)
class OptaxOptimizer(LocalOptimizer):
    """The optimizer minimises minus the log-likelihood per row, from zero, in coordinates where
    the Hessian is about the identity. A step that leaves the admissible region is halved.
    """

    optimizer: Any = None

    def advance(
        self, c: LocalSearches, jobs: np.ndarray, barrier: float, budget: np.ndarray
    ) -> None:
        if len(new := jobs[c.state.scored_value[jobs] == np.inf]):
            scored = evaluate(self.problem, c.members[new], c.x[new], c.free[new])
            c.inverse[new], c.state.scored_value[new] = scored.inverse, scored.state.value
        with own_settings():
            for j in jobs[c.state.stop[jobs] == Stop.RUNNING]:
                self._advance_one(c, j, barrier, budget[j])

    def _advance_one(self, c: LocalSearches, j: int, barrier: float, budget: float) -> None:
        plan, t, free = self.problem.plan, c.state, self.problem.model.free
        data = Data(*(jax.device_put(a[c.members[j]].astype(float)) for a in self.problem.data))
        n, origin = float(data.length), c.x[j].copy()
        sizes, directions = np.linalg.eigh(c.inverse[j])
        basis = free[:, None] * directions * np.sqrt(n * np.maximum(sizes, 0))
        z, step = np.zeros(len(origin)), np.zeros(len(origin))
        state, idle, halvings = self.optimizer.init(jax.device_put(z)), 0, 0
        while t.stop[j] == Stop.RUNNING and t.evaluations[j] < budget:
            x = origin + basis @ (z + step)
            found = value_and_gradient(plan, x, np.float64(barrier), data)
            (value, neg_loglike), gradient = jax.device_get(found)
            t.evaluations[j] += 1
            if not np.isfinite(value + gradient.sum()):
                step, halvings = step / 2, halvings + 1
                if halvings > _MOST_HALVINGS:
                    t.stop[j] = Stop.STUCK if t.value[j] < np.inf else Stop.INADMISSIBLE
                continue
            z, halvings, idle = z + step, 0, 0 if value < t.value[j] - 1e-7 else idle + 1
            if value <= t.value[j] + 1e-10:
                c.x[j], c.gradient[j] = x, gradient
                t.value[j], t.neg_loglike[j] = value, neg_loglike
                if gradient @ c.inverse[j] @ gradient < Goal(*c.goals[j]).tolerance:
                    t.stop[j] = Stop.CONVERGED
                    return
            if idle > _WINDOW:
                t.stop[j] = Stop.STUCK
                return
            frame = (origin, basis, barrier, data)
            moved = _stepper(self.optimizer, plan)(frame, z, value / n, gradient @ basis / n, state)
            step, state = np.asarray(moved[0]), moved[1]
            t.evaluations[j] += int(moved[2])
            t.iterations[j] += 1
            if self.watcher and t.iterations[j] % self.interval == 0:
                self.watcher(OptimizerState(*c.table[j]), c.gradient[j])


@lru_cache(maxsize=4)
def _stepper(optimizer: Any, plan: Plan) -> Any:
    """Return a compiled update that also counts the evaluations of its line search."""
    import optax

    def step(frame: tuple, z: Array, value: Array, grad: Array, state: Any) -> tuple:
        origin, basis, barrier, data = frame

        def per_row(z: Array) -> Array:
            return objective(plan, origin + basis @ z, barrier, data)[0] / data.length

        update = optax.with_extra_args_support(optimizer).update
        change, state = update(grad, state, z, value=value, grad=grad, value_fn=per_row)
        return change, state, optax.tree_utils.tree_get(state, "num_linesearch_steps", 0)

    return jax.jit(step)


def search_gradient(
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
            value[part], gradient[part] = found.state.value, found.gradient
    else:
        value, gradient = problem.runner(_numpy_kernel)(members, x)
        problem.count(len(x))
    return value, np.where(np.isfinite(value)[:, None], gradient, np.nan)


def _numpy_kernel(plan: Plan, x: np.ndarray, *arrays: np.ndarray) -> tuple:
    (value, _), gradient = numpy_objective.value_and_gradient(plan, x, 0.0, Data(*arrays))
    return value, gradient


def evaluate(
    problem: Problem, members: np.ndarray, x: np.ndarray, free: np.ndarray, scoring: bool = True
) -> LocalSearches:
    """Return searches that have evaluated each `x`, with no barrier, and taken no step.

    With `scoring` they hold the inverse information in the `free` entries.
    """
    searches, count = LocalSearches.at(members, x, free, Goal()), len(x)
    searches.state.scored_value[:] = np.inf if scoring else -np.inf
    once = _columns(RunLimits(0, 1, np.inf), count)
    LocalOptimizer(problem)._run(searches, np.arange(count), once)
    problem.count(count)
    return searches


def _columns(values: tuple, count: int) -> np.ndarray:
    """Return numbers and vectors side by side, in `count` rows."""
    table = np.empty((count, len(values)))
    for column, value in zip(table.T, values, strict=True):
        column[:] = value
    return table
