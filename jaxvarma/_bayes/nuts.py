"""The No-U-Turn sampler (Hoffman and Gelman, 2014), with multinomial draws (Betancourt, 2017).

It is written to compile quickly. The density appears once in the program, and the random numbers
come from the host. Momenta are standard normal, and `root` turns them into velocities.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.linalg import Numbers, matmul

DEEPEST = 10  # doublings of a trajectory
_DIVERGENT = 1000.0  # a rise in energy
Tree = TypeVar("Tree")


class Point(NamedTuple, Generic[Numbers]):
    """A position, and what the density says of it."""

    position: Numbers
    potential: Numbers  # minus the log density; infinite outside its support
    gradient: Numbers
    image: Numbers  # what the position stands for


class Noise(NamedTuple, Generic[Numbers]):
    """The random numbers of one transition. All but the first are uniform on (0, 1)."""

    momentum: Numbers
    jitter: Numbers  # of the step, which keeps trajectories from resonating
    directions: Numbers  # (DEEPEST,)
    choices: Numbers  # (2^DEEPEST + DEEPEST,): among the leaves, then among the doublings


class Statistics(NamedTuple, Generic[Numbers]):
    """What happened in one transition, under NumPyro's names."""

    diverging: Numbers
    energy: Numbers
    num_steps: Numbers
    accept_prob: Numbers


Density = Callable[[Array], Point[Array]]


class _End(NamedTuple):
    point: Point[Array]
    momentum: Array


class _Tally(NamedTuple):
    steps: Array
    inside: Array  # the steps that stayed in the support
    accepted: Array  # the sum of their chances of acceptance
    diverging: Array


class _Stretch(NamedTuple):
    """Consecutive leaves of a trajectory."""

    end: _End  # the last one built
    drawn: Point[Array]
    energy: Array  # of `drawn`
    log_weight: Array
    momenta: Array  # their sum
    is_over: Array


def transition(
    density: Density, start: Point[Array], root: Array, step: Array, depth: Array, noise: Noise
) -> tuple[Point[Array], Statistics[Array]]:
    """Double a trajectory at most `depth` times, until it turns back, and draw one of its points.

    Leaving the support ends a trajectory as a turn does, and does not count as a divergence.
    """
    origin, step = _End(start, noise.momentum), step * (0.85 + 0.3 * noise.jitter)
    first_energy, zero = _energy(origin), jnp.zeros(())
    State = tuple[Array, _Stretch, _End, Array, _Tally]

    def double(state: State) -> State:
        level, old, other, was_forward, tally = state
        is_forward = _at(noise.directions, level) < 0.5
        near, far = _chosen(is_forward == was_forward, (old.end, other), (other, old.end))
        signed = jnp.where(is_forward, step, -step)
        new, tally = _extend(
            lambda end: _leapfrog(density, end, root, signed),
            old._replace(end=near),
            1 << level,
            first_energy,
            noise.choices,
            tally,
        )
        chance = jnp.exp(new.log_weight - old.log_weight)
        moves = ~new.is_over & (_at(noise.choices, 2**DEEPEST + level) < chance)
        drawn, energy = _chosen(moves, (new.drawn, new.energy), (old.drawn, old.energy))
        momenta = old.momenta + new.momenta
        is_over = new.is_over | _has_turned(far.momentum, new.end.momentum, momenta)
        log_weight = _log_sum(old.log_weight, new.log_weight)
        whole = _Stretch(new.end, drawn, energy, log_weight, momenta, is_over)
        return level + 1, whole, far, is_forward, tally

    no = jnp.array(False)
    alone = _Stretch(origin, start, first_energy, zero, noise.momentum, no)
    state = (jnp.int32(0), alone, origin, no, _Tally(zero, zero, zero, no))
    _, whole, _, _, tally = lax.while_loop(lambda s: (s[0] < depth) & ~s[1].is_over, double, state)
    accept_prob = tally.accepted / jnp.maximum(tally.inside, 1)
    # With a step of zero nothing moves, and the caller learns what the density says of `start`.
    point = _chosen(step == 0, whole.end.point, whole.drawn)
    return point, Statistics(tally.diverging, whole.energy, tally.steps, accept_prob)


def _extend(
    advance: Callable[[_End], _End],
    old: _Stretch,
    leaves: Array,
    first_energy: Array,
    choices: Array,
    tally: _Tally,
) -> tuple[_Stretch, _Tally]:
    """Build the next `leaves` after `old`. They are void if any aligned run of `2^k` turns back."""
    masks = 2 ** np.arange(1, DEEPEST, dtype=np.int32) - 1
    State = tuple[Array, _Stretch, Array, Array, _Tally]

    def add_leaf(state: State) -> State:
        i, so_far, run_first, before_run, tally = state
        end = advance(so_far.end)
        energy = _energy(end)
        fall = jnp.where(energy < jnp.inf, first_energy - energy, -jnp.inf)
        is_inside, is_lost = end.point.potential < jnp.inf, ~(fall > -_DIVERGENT)
        log_weight = _log_sum(so_far.log_weight, fall)
        moves = _at(choices, leaves + i) < jnp.exp(fall - log_weight)
        drawn, energy = _chosen(moves, (end.point, energy), (so_far.drawn, so_far.energy))

        opens, momenta = (i & masks == 0)[:, None], so_far.momenta + end.momentum
        run_first = jnp.where(opens, end.momentum, run_first)
        before_run = jnp.where(opens, so_far.momenta, before_run)
        turns = _has_turned(run_first, end.momentum, momenta - before_run)
        is_over = is_lost | (turns & (i & masks == masks)).any()
        tally = _Tally(
            tally.steps + 1,
            tally.inside + is_inside,
            tally.accepted + jnp.exp(jnp.minimum(fall, 0)),
            is_lost & is_inside,
        )
        longer = _Stretch(end, drawn, energy, log_weight, momenta, is_over)
        return i + 1, longer, run_first, before_run, tally

    empty = old._replace(log_weight=jnp.full((), -np.inf), momenta=jnp.zeros_like(old.momenta))
    runs = jnp.zeros((len(masks), len(old.momenta)))
    state = (jnp.int32(0), empty, runs, runs, tally)
    _, new, _, _, tally = lax.while_loop(lambda s: (s[0] < leaves) & ~s[1].is_over, add_leaf, state)
    return new, tally


def _leapfrog(density: Density, end: _End, root: Array, step: Array) -> _End:
    half = end.momentum - step / 2 * matmul(end.point.gradient[None], root)[0]
    point = density(end.point.position + step * matmul(root, half[:, None])[:, 0])
    return _End(point, half - step / 2 * matmul(point.gradient[None], root)[0])


def _energy(end: _End) -> Array:
    return end.point.potential + (end.momentum * end.momentum).sum() / 2


def _has_turned(first: Array, last: Array, momenta: Array) -> Array:
    span = momenta - (first + last) / 2
    return jnp.minimum((span * first).sum(axis=-1), (span * last).sum(axis=-1)) <= 0


def _log_sum(a: Array, b: Array) -> Array:
    return jnp.maximum(a, b) + jnp.log1p(jnp.exp(-jnp.abs(a - b)))


def _at(values: Array, i: Array) -> Array:
    return lax.dynamic_index_in_dim(values, i, keepdims=False, allow_negative_indices=False)


def _chosen(condition: Array, if_so: Tree, otherwise: Tree) -> Tree:
    return jax.tree.map(lambda a, b: lax.select(condition, a, b), if_so, otherwise)
