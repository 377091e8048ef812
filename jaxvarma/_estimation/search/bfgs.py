"""The compiled search: Fisher scoring and BFGS, which can be paused and resumed exactly.

Far from a maximum the curvature changes faster than BFGS can learn it. So whenever the likelihood
has risen by enough, the inverse Hessian is replaced by the inverse information at the new point.
The loop turns once for each evaluation, so the likelihood is compiled in one place only. A fixed
entry has a zero row and column in the inverse Hessian, and so never moves.
"""

import enum
import math
from collections.abc import Callable
from typing import Any, Generic, NamedTuple

import numpy as np
from jax import Array, lax

from ..._core.linalg import Numbers
from ..likelihood import uncompiled
from ..likelihood.inversion import inverse_on
from ..likelihood.objective import expected_curvature, value_and_gradient
from ..likelihood.plan import Data, Plan

Setting = float | np.ndarray | Array  # one for all searches, or one for each
_ARMIJO = 1e-4
_ROUNDING = 1e-12  # of the objective, relative to its size
_SHORTEST_STEP = 1e-10
# The information is computed again after a large gain, or after a small one and many iterations.
_LARGE_GAIN, _SMALL_GAIN, _PERIOD = 1.0, 1e-2, 25
_WINDOWS_TO_CATCH_UP = 10  # with a rival, at the pace of the last one
_REACH_GROWTH = 0.25  # of the first reach, with each iteration


class Stop(enum.IntEnum):
    """Why a search is not running."""

    RUNNING = 0
    CONVERGED = 1
    STUCK = 2  # No step helps.
    INADMISSIBLE = 3  # The first point has no likelihood.
    SLOW = 4  # A whole window of evaluations gained too little.


class Tally(NamedTuple, Generic[Numbers]):
    """The scalars of a search. A fresh one has the first three infinite, and the others zero."""

    value: Numbers  # with the barrier
    deviance: Numbers  # minus the log-likelihood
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
    window: Setting = math.inf  # the evaluations over which its pace is judged
    least_gain: Setting = 0.0  # in a window
    rival: Setting = math.inf  # a deviance that it must be on course to beat
    reach: Setting = math.inf  # the most that a lag coefficient may move in the first step


class RunLimits(NamedTuple):
    """What the host asks of one run of the kernel. The two counts say when to pause."""

    barrier: Setting
    evaluations: Setting
    iterations: Setting


class _InPython:
    """`lax`'s control flow, for NumPy arrays."""

    @staticmethod
    def cond(condition: bool, if_true: Callable, if_false: Callable) -> Any:
        return if_true() if condition else if_false()

    @staticmethod
    def while_loop(goes_on: Callable, step: Callable, state: Any) -> Any:
        while goes_on(state):
            state = step(state)
        return state


def search_kernel(
    plan: Plan, x: Array, gradient: Array, inverse: Array, tally: Array, *arrays: Array
) -> tuple[Array, Array, Array, Array]:
    """Advance one search until it stops or must pause; return its four arrays of state.

    `arrays` are which entries are free, the `Goal`, the `RunLimits`, and the fields of `Data`.
    With NumPy arrays it runs uncompiled.
    """
    free, goal, asked, member = (
        arrays[0],
        Goal(*arrays[1]),
        RunLimits(*arrays[2]),
        Data(*arrays[3:]),
    )
    State = tuple[Array, Array, Array, Tally]
    xp = x.__array_namespace__()
    control: Any = _InPython if xp is np else lax
    objective: Any = uncompiled.value_and_gradient if xp is np else value_and_gradient

    def goes_on(state: State) -> Array:
        t = state[3]
        within = (t.evaluations < asked.evaluations) & (t.iterations < asked.iterations)
        return within & (t.stop == Stop.RUNNING.value)

    def scoring(x: Array) -> Array:
        curvature = expected_curvature(plan, x, member, plan.ridge)
        return inverse_on(curvature, free, plan.form.redundancy)

    def evaluate(state: State) -> State:
        x, gradient, inverse, t = state
        move = -t.step * (inverse @ gradient)
        (value, deviance), new_gradient = objective(plan, x + move, asked.barrier, member)
        slope, new_slope = gradient @ move, new_gradient @ move
        is_first = t.value == xp.inf
        noise = _ROUNDING * (xp.abs(t.value) + member.length)
        flat_but_closer = (value <= t.value + noise) & (xp.abs(new_slope) < 0.9 * -slope)
        lower = (value < t.value + _ARMIJO * slope) | flat_but_closer
        accept = lower & xp.isfinite(value + new_slope)

        is_due = (t.iterations + 1) % _PERIOD == 0
        is_stale = accept & (t.scored_value - value > xp.where(is_due, _SMALL_GAIN, _LARGE_GAIN))
        learnt = _update(inverse, move, new_gradient - gradient, -t.step * gradient)
        inverse = xp.where(accept & ~is_first, learnt, inverse)
        inverse = control.cond(is_stale, lambda: scoring(x + move), lambda: inverse)
        x, gradient = xp.where(accept, x + move, x), xp.where(accept, new_gradient, gradient)

        parabola = -slope / (2 * (value - t.value - slope))
        shorter = t.step * xp.where(value < xp.inf, xp.clip(parabola, 0.1, 0.5), 0.3)
        step = xp.where(accept, xp.where(is_first, 1, xp.minimum(1, 10 * t.step)), shorter)
        direction = inverse @ gradient
        longest = xp.abs(direction[plan.form.dynamics]).max(initial=0)
        step = xp.minimum(step, goal.reach * (1 + _REACH_GROWTH * t.iterations) / longest)
        value = xp.where(accept, value, t.value)
        deviance = xp.where(accept, deviance, t.deviance)
        window_ends = t.window_age >= goal.window
        pace = xp.maximum(goal.least_gain, (deviance - goal.rival) / _WINDOWS_TO_CATCH_UP)
        stop = xp.where(window_ends & (t.window_value - value < pace), Stop.SLOW.value, 0)
        stop = xp.where(step > _SHORTEST_STEP, stop, Stop.STUCK.value)
        stop = xp.where(gradient @ direction < goal.tolerance, Stop.CONVERGED.value, stop)
        tally = Tally(
            value=value,
            deviance=deviance,
            scored_value=xp.where(is_stale, value, t.scored_value),
            step=step,
            stop=xp.where(is_first & ~accept, Stop.INADMISSIBLE.value, stop).astype(x.dtype),
            iterations=t.iterations + (accept & ~is_first),
            evaluations=t.evaluations + 1,
            window_value=xp.where(window_ends | is_first, value, t.window_value),
            window_age=xp.where(window_ends, 0, t.window_age + 1),
        )
        return x, gradient, inverse, tally

    x, gradient, inverse, t = control.while_loop(
        goes_on, evaluate, (x, gradient, inverse, Tally(*tally))
    )
    return x, gradient, inverse, xp.stack(t)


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
