"""The multistart search of `multistart.py` for one plain VARMA, as a loop that JAX can trace.

The starts, their goals and the signs of doubt are the same, and each local search takes the same
turns. Under `vmap` the members' searches queue for lanes, and one that needs no more costs nothing.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.linalg import cholesky_pair, matmul
from .._core.polynomials import damped, delay, spectral_radius
from .._model import starts
from .._runtime.batches import batchable, repeated
from . import bfgs, multistart
from .bfgs import Goal, OptimizerState, Stop, Surface
from .information import inverse_on
from .layouts import Data, Plan
from .objective import expected_curvature, unguarded_gradient, value_and_gradient
from .status import Options

_POLISH_EVALUATIONS = 5000
_PAST_THE_CIRCLE = 1e-5


class Point(NamedTuple):
    """Where a local search stands."""

    x: Array
    gradient: Array
    inverse: Array
    state: OptimizerState


@dataclass(frozen=True)
class TracedSearch:
    """All that is static. The `penalty` takes a search vector, and then the `extras` of a call."""

    plan: Plan
    rounds: tuple[tuple[range, multistart.Manner], ...]
    penalty: Callable[..., Array] | None
    suits_lanes: bool

    def batched(self, function: Callable, *arguments: Any, like: Any, is_step: bool = False) -> Any:
        """`batchable` if lanes suit the model, and otherwise the same result by a plain call."""
        if self.suits_lanes:
            return batchable(function, arguments, like, is_step)
        if not is_step:
            return function(False, *arguments)
        return repeated(lambda *state: function(False, state, *arguments[1:]), 2, *arguments[0])

    def gradient(self, x: Array, data: Data[Array], extras: Sequence[Any]) -> Array:
        """Return the gradient that the last search brings to zero."""

        def of(_: bool, x: Array, data: Data[Array], extras: Sequence[Any]) -> Array:
            barrier = jnp.asarray(bfgs.WEAKEST_BARRIER * self.plan.walled, x.dtype)
            found = unguarded_gradient(self.plan, x, barrier, data)[1]
            return found + jax.grad(self.penalty)(x, *extras) if self.penalty else found

        return self.batched(of, x, data, extras, like=x)

    def best(self, data: Data[Array], extras: Sequence[Any], start: Array | None) -> Point:
        """Search from `start`, or else from our own points for as long as there is doubt."""
        dtype, size = data.w.dtype, self.plan.form.size
        races = [manner.races for numbers, manner in self.rounds for _ in numbers] or [False]
        last, firsts = len(races), [numbers[0] for numbers, manner in self.rounds if manner.races]
        like = jnp.zeros((last, size), dtype), jnp.zeros((), dtype)
        if start is None:
            points, reach = self.batched(lambda _, own: self._starts(last, own), data, like=like)
        else:
            points, reach = start[None], jnp.asarray(jnp.inf, dtype)
        tolerance = (0.3 * Options.tol) ** 2 if dtype == np.float64 else 1e-4

        def next_search(state: tuple[Array, Point, Array, Array]) -> tuple:
            """Number `last` is the polish of the best point. `rival` is as its round began."""
            i, best, ends, rival = state
            is_polish, is_race = i >= last, jnp.array([*races, False])[i]
            rival = jnp.where((i == np.array(firsts)).any(), best.state.neg_loglike, rival)
            goal = Goal(
                tolerance=jnp.where(is_polish | (i == 0), tolerance, multistart.ROUGH),
                window=jnp.where(is_race, multistart.RACE_WINDOW, 40 + 2 * size),
                least_gain=jnp.where(is_polish, multistart.LEAST_GAIN, multistart.SAME_VALUE),
                rival=jnp.where(is_race, rival, jnp.inf),
                reach=jnp.where(is_race, reach, jnp.inf),
            )
            budget = jnp.where(is_polish, _POLISH_EVALUATIONS, 200 + 10 * size)
            limits = jnp.stack([*goal, budget]).astype(dtype)
            x = jnp.where(is_polish, best.x, points[jnp.minimum(i, last - 1)])
            found = self._local(i <= last, is_polish, x, limits, data, extras)
            margin = jnp.where(is_polish, -1e-3, multistart.TIE)
            wins = (found.state.neg_loglike < best.state.neg_loglike - margin) | (i == 0)
            best = jax.tree.map(lambda new, old: jnp.where(wins, new, old), found, best)
            ends = jnp.where(jnp.arange(last) == i, found.state.neg_loglike, ends)
            doubts = [self._is_suspect(best, ends), _has_rivals(best, ends)]
            settles = [
                (i + 1 == first) & ~doubt for first, doubt in zip(firsts, doubts, strict=False)
            ]
            return jnp.where(jnp.array(settles, bool).any(), last, i + 1), best, ends, rival

        nowhere = jnp.full(last, jnp.nan, dtype)
        first = jnp.int32(0), _fresh(points[0]), nowhere, nowhere[0]
        return lax.while_loop(lambda state: state[0] <= last, next_search, first)[1]

    def _is_suspect(self, best: Point, ends: Array) -> Array:
        s, t = self.plan.structure, best.state
        suspect = (ends > t.neg_loglike + multistart.SAME_VALUE).any() | (t.stop != Stop.CONVERGED)
        shocks, variances = jnp.diagonal(s.process(best.x).sigma), jnp.diagonal(best.inverse)
        for key in s.factors:
            suspect |= spectral_radius(s.block(best.x, key)) > 1 - 1e-3
            whitened = s.block(variances, key) * (shocks[None] / shocks[:, None])[None]
            suspect |= (whitened.max() > multistart.FLAT**2) & bool(s.ma_degree)
        return suspect & bool(s.factors)

    def _local(
        self, is_on: Array, is_polish: Array, x: Array, limits: Array, data: Data, extras: Any
    ) -> Point:
        """Search behind ever weaker barriers; or with none, again from within the circle."""
        s, barriers = self.plan.structure, jnp.array(bfgs.BARRIERS, x.dtype)
        stages = len(barriers) if self.plan.walled else bfgs.MOST_RESTARTS

        def stage(state: tuple[Array, Array, Point]) -> tuple[Array, Array, Point]:
            is_on, k, point = state
            fresh = _fresh(point.x, point.state.evaluations)
            barrier = barriers[jnp.minimum(k, len(barriers) - 1)] * self.plan.walled
            begun = is_on, fresh
            point = self.batched(
                self._turn, begun, limits, barrier, data, extras, like=begun, is_step=True
            )[1]
            t, theta = point.state, s.block(point.x, "theta")
            radius = jnp.maximum(spectral_radius(theta), 1)
            is_outside = (radius > 1 + _PAST_THE_CIRCLE) & (
                t.neg_loglike < Goal(*limits[:-1]).rival
            )
            again = (is_outside | ((t.stop == Stop.STUCK) & (k == 0)) | self.plan.walled) & is_on
            again &= (k + 1 < stages) & (t.evaluations < limits[-1])
            # This takes the worst root to its mirror image, and the others hardly anywhere.
            theta = damped(theta, jnp.where(again, 1 / radius**2, 1 / radius))
            return again, k + 1, point._replace(x=point.x.at[s.slices["theta"]].set(theta.ravel()))

        first = jnp.where(is_polish & self.plan.walled, stages - 1, 0).astype(jnp.int32)
        return lax.while_loop(lambda state: state[0], stage, (is_on, first, _fresh(x)))[2]

    def _turn(
        self, is_in_lanes: bool, state: Any, limits: Array, barrier: Array, data: Data, extras: Any
    ) -> tuple[Array, Point]:
        plan, point = self.plan._replace(in_lanes=is_in_lanes), state[1]

        def penalized(x: Array) -> tuple[Any, Array]:
            (value, neg_loglike), gradient = value_and_gradient(plan, x, barrier, data)
            if not self.penalty:
                return (value, neg_loglike), gradient
            more, slope = jax.value_and_grad(self.penalty)(x, *extras)
            return (value + more, neg_loglike + more), gradient + slope

        def scoring(x: Array) -> Array:
            matrix = expected_curvature(plan, x, data, plan.ridge)
            if self.penalty:
                matrix += jnp.nan_to_num(jax.hessian(self.penalty)(x, *extras))
            return inverse_on(matrix, jnp.ones_like(x), _least(x))

        surface = Surface(penalized, scoring, plan.form.dynamics, data.length)
        point = Point(*bfgs.turn(surface, Goal(*limits[:-1]), *point))
        return (point.state.stop == Stop.RUNNING) & (point.state.evaluations < limits[-1]), point

    def _starts(self, count: int, data: Data[Array]) -> tuple[Array, Array]:
        """`RegressionStarts`' first points, pulled inside, and its `reach`."""
        s, w, n = self.plan.structure, data.w[:, 0], data.length
        (p, _, q), m = s.order, s.m

        def regression(shocks: list[Array]) -> list[Array]:
            terms = [delay(w, lag + 1) for lag in range(p)] + shocks
            first = jnp.minimum(len(terms), n // 4)
            found, residuals = _regress(w, terms, jnp.ones(len(terms), w.dtype), first, n)
            sigma = matmul(residuals.T, residuals) / (n - first)
            theta = found[p:] if shocks else jnp.zeros((q, m, m), w.dtype)
            return [found[:p], theta, sigma + _least(w) * jnp.eye(m, dtype=w.dtype)]

        each = [simplest := regression([])]
        if q:
            lags, own = (
                np.arange(int(starts.long_order(s, np.array(len(w))))),
                starts.long_order(s, n),
            )
            terms = [delay(w, lag + 1) for lag in lags.tolist()]
            shocks = _regress(w, terms, jnp.asarray(lags < own, w.dtype), own, n)[1]
            each.insert(0, regression([-delay(shocks, lag + 1) for lag in range(q)]))
        each += [simplest] * (2 - len(each))
        phi, theta, sigma = (jnp.stack(part) for part in zip(*each, strict=True))
        root, inverse = cholesky_pair(simplest[2])
        blocks, changes = [], starts.variations(s, range(2, max(count, 3)))
        for key, c, most in (("phi", phi, starts.AR_START), ("theta", theta, starts.MA_START)):
            if key in changes:
                keep, add = (jnp.asarray(a, w.dtype) for a in changes[key])
                white = matmul(keep, matmul(matmul(inverse, c[1]), root).reshape(-1, m)) + add
                c = jnp.concatenate(
                    [c, matmul(matmul(root, white.reshape(-1, *c.shape[1:])), inverse)]
                )
                inside = jax.vmap(
                    lambda c, most=most: damped(c, most / jnp.maximum(spectral_radius(c), most))
                )
                blocks.append(inside(c[:count]).reshape(count, -1))
        stored = s.stored(sigma)[np.minimum(np.arange(count), 1)]
        inflation = (simplest[2] * matmul(inverse.T, inverse)).diagonal().max()
        reach = jnp.sqrt(inflation) * (starts.REACH if q else jnp.inf)
        return jnp.hstack([*blocks, jnp.zeros((count, m * s.mean), w.dtype), stored]), reach


def _fresh(x: Array, evaluations: Any = 0) -> Point:
    inf, zero = jnp.asarray(jnp.inf, x.dtype), jnp.zeros((), x.dtype)
    state = OptimizerState(inf, inf, inf, zero, zero, zero, zero + evaluations, zero, zero)
    return Point(x, jnp.zeros_like(x), jnp.zeros((len(x), len(x)), x.dtype), state)


def _has_rivals(best: Point, ends: Array) -> Array:
    behind = ends - best.state.neg_loglike
    is_close = (behind > multistart.SAME_VALUE) & (behind < multistart.CLOSE_RIVAL)
    return is_close.any() | (2 * (behind < multistart.SAME_VALUE).sum() <= (~jnp.isnan(ends)).sum())


def _least(x: Array) -> float:
    """Return a relative ridge that the precision of `x` does not lose."""
    return 1e-13 if x.dtype == np.float64 else 1e-6


def _regress(
    w: Array, terms: list[Array], used: Array, first: Any, stop: Any
) -> tuple[Array, Array]:
    """Return the `(terms, m, m)` coefficients and the residuals, from row `first` to `stop`."""
    times, m = jnp.arange(len(w))[:, None], w.shape[1]
    both = jnp.where((times >= first) & (times < stop), jnp.hstack([w, *terms]), 0)
    if not terms:
        return jnp.zeros((0, m, m), w.dtype), both
    gram = matmul(both[:, m:].T, both)
    found = matmul(inverse_on(gram[:, m:], jnp.repeat(used, m), _least(w)), gram[:, :m])
    return found.reshape(-1, m, m).mT, both[:, :m] - matmul(both[:, m:], found)
