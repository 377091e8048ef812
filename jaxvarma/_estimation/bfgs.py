"""The compiled search: Fisher scoring and BFGS, which can be paused and resumed exactly.

Far from a maximum the curvature changes faster than BFGS can learn it. So whenever the likelihood
has risen by enough, the inverse Hessian is replaced by the inverse information at the new point.
The loop turns once for each evaluation, so the likelihood is compiled in one place only. A fixed
entry has a zero row and column in the inverse Hessian, and so never moves.
"""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .information import information, inverse_on
from .objective import Data, Plan, value_and_gradient

_ARMIJO = 1e-4
_ROUNDING = 1e-12  # of the objective, relative to its size
_SHORTEST_STEP = 1e-10
_RIDGE = 1.0  # the precision of a prior on whitened coefficients, in the information alone
# The information is computed again after a large gain, or after a small one and many iterations.
_LARGE_GAIN, _SMALL_GAIN, _PERIOD = 1.0, 1e-2, 25
_LEAST_GAIN = 1e-5  # over a whole window of evaluations
# A search with a rival is judged every few evaluations, and gets this many such laps to catch up.
_LAP, _LAPS_TO_CATCH_UP = 16, 10


class Stop(enum.IntEnum):
    """Why a search is not running."""

    RUNNING = 0
    CONVERGED = 1
    STUCK = 2  # No step helps, or a whole window of them gained next to nothing.
    INADMISSIBLE = 3  # The first point has no likelihood.
    GAVE_UP = 4  # It is too slow to catch its rival, or to gain much more.


class Tally(NamedTuple):
    """The scalars of a search. A fresh one has the first three infinite, and the others zero."""

    value: Any  # with the barrier
    deviance: Any  # minus the log-likelihood
    scored_value: Any  # the value where the information was last computed
    step: Any
    stop: Any
    iterations: Any
    evaluations: Any
    window_value: Any
    window_age: Any


class Orders(NamedTuple):
    """What the host asks of a search. The two counts say when to pause."""

    barrier: Any
    tolerance: Any  # on g'Hg, the squared distance from the maximum in standard errors
    rival: Any  # the deviance to beat; infinite for a search that must go on to its end
    evaluations: Any
    iterations: Any


def search_kernel(
    plan: Plan, x: Array, gradient: Array, inverse: Array, tally: Array, *arrays: Array
) -> tuple[Array, Array, Array, Array]:
    """Advance one search until it stops or must pause; return its four arrays of state.

    `arrays` are which entries are free, the `Orders`, and the fields of `Data`.
    """
    free, asked, member = arrays[0], Orders(*arrays[1]), Data(*arrays[2:])
    races = asked.rival < jnp.inf
    window = jnp.where(races, _LAP, 40 + 2 * len(x))
    State = tuple[Array, Array, Array, Tally]

    def goes_on(state: State) -> Array:
        t = state[3]
        within = (t.evaluations < asked.evaluations) & (t.iterations < asked.iterations)
        return within & (t.stop == Stop.RUNNING.value)

    def scoring(x: Array) -> Array:
        matrix = information(plan.structure, x, member.length, member.design_moments, _RIDGE)
        return inverse_on(matrix, free)

    def evaluate(state: State) -> State:
        x, gradient, inverse, t = state
        move = -t.step * (inverse @ gradient)
        (value, deviance), new_gradient = value_and_gradient(plan, x + move, asked.barrier, member)
        slope, new_slope = gradient @ move, new_gradient @ move
        is_first = t.value == jnp.inf
        noise = _ROUNDING * (jnp.abs(t.value) + member.length)
        flat_but_closer = (value <= t.value + noise) & (jnp.abs(new_slope) < 0.9 * -slope)
        lower = (value < t.value + _ARMIJO * slope) | flat_but_closer
        accept = lower & jnp.isfinite(value + new_slope)

        is_due = (t.iterations + 1) % _PERIOD == 0
        is_stale = accept & (t.scored_value - value > jnp.where(is_due, _SMALL_GAIN, _LARGE_GAIN))
        learnt = _update(inverse, move, new_gradient - gradient, -t.step * gradient)
        inverse = jnp.where(accept & ~is_first, learnt, inverse)
        inverse = lax.cond(is_stale, lambda: scoring(x + move), lambda: inverse)
        x, gradient = jnp.where(accept, x + move, x), jnp.where(accept, new_gradient, gradient)

        parabola = -slope / (2 * (value - t.value - slope))
        shorter = t.step * jnp.where(value < jnp.inf, jnp.clip(parabola, 0.1, 0.5), 0.3)
        step = jnp.where(accept, jnp.where(is_first, 1, jnp.minimum(1, 10 * t.step)), shorter)
        value = jnp.where(accept, value, t.value)
        deviance = jnp.where(accept, deviance, t.deviance)
        window_ends = t.window_age >= window
        pace = jnp.maximum(_SMALL_GAIN, (deviance - asked.rival) / _LAPS_TO_CATCH_UP)
        creeping = window_ends & (t.window_value - value < jnp.where(races, pace, _LEAST_GAIN))
        stop = jnp.where(creeping | ~(step > _SHORTEST_STEP), Stop.STUCK.value, 0)
        stop = jnp.where(creeping & races, Stop.GAVE_UP.value, stop)
        stop = jnp.where(
            gradient @ inverse @ gradient < asked.tolerance, Stop.CONVERGED.value, stop
        )
        tally = Tally(
            value=value,
            deviance=deviance,
            scored_value=jnp.where(is_stale, value, t.scored_value),
            step=step,
            stop=jnp.where(is_first & ~accept, Stop.INADMISSIBLE.value, stop).astype(x.dtype),
            iterations=t.iterations + (accept & ~is_first),
            evaluations=t.evaluations + 1,
            window_value=jnp.where(window_ends | is_first, value, t.window_value),
            window_age=jnp.where(window_ends, 0, t.window_age + 1),
        )
        return x, gradient, inverse, tally

    x, gradient, inverse, t = lax.while_loop(
        goes_on, evaluate, (x, gradient, inverse, Tally(*tally))
    )
    return x, gradient, inverse, jnp.stack(t)


def _update(inverse: Array, move: Array, change: Array, expected: Array) -> Array:
    """The BFGS update, with Powell's damping toward the `expected` change of gradient.

    Damping keeps the matrix positive definite, and lengthens the steps where curvature is negative.
    """
    found, assumed = move @ change, move @ expected
    share = jnp.where(found < 0.2 * assumed, 0.8 * assumed / (assumed - found), 1)
    change = share * change + (1 - share) * expected
    curvature, image = move @ change, inverse @ change
    half = ((curvature + change @ image) / (2 * curvature) * move - image) / curvature
    return inverse + jnp.outer(half, move) + jnp.outer(move, half)
