"""One transition of the No-U-Turn sampler (Hoffman and Gelman, 2014), by BlackJAX's kernel.

The kernel gets our own leapfrog step and metric, so that the density is compiled only once and the
program needs no LAPACK. Momenta are standard normal, and `root` turns them into velocities.
"""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import blackjax
import jax
import jax.numpy as jnp
from blackjax.mcmc.hmc import HMCState
from blackjax.mcmc.integrators import IntegratorState
from blackjax.mcmc.metrics import Metric, default_metric
from jax import Array, lax

from .._core.linalg import Numbers, matmul

_DIVERGENT = 1000  # a rise in energy
_UNBEATABLE = 1e300  # a log density
Tree = TypeVar("Tree")


class Point(NamedTuple, Generic[Numbers]):
    """A position, with the density's value and gradient there."""

    position: Numbers
    potential: Numbers  # minus the log density; infinite outside its support
    gradient: Numbers  # of the potential
    image: Numbers  # the model's parameters at this position


class Variates(NamedTuple, Generic[Numbers]):
    """The random numbers of one transition. All but the first are uniform on (0, 1)."""

    momentum: Numbers
    jitter: Numbers  # of the step size, which keeps trajectories from resonating
    key: Numbers  # (2,): seeds the kernel's own choices


class Statistics(NamedTuple, Generic[Numbers]):
    """What happened in one transition, under NumPyro's names."""

    diverging: Numbers
    energy: Numbers
    num_steps: Numbers
    accept_prob: Numbers


class _Leaf(NamedTuple):
    """What the kernel carries along in place of a gradient, which only the leapfrog step reads."""

    point: Point[Array]
    is_past_edge: Array  # A step of ordinary length has left the support.


Density = Callable[[Array], Point[Array]]


def transition(
    density: Density, has_edge: bool, start: Point[Array], root: Array, step: Array, noise: Variates
) -> tuple[Point[Array], Statistics[Array]]:
    """Return the next point of a chain. With a `step` of zero, evaluate the density at `start`.

    A density that is not finite is a divergence, with one exception. If the support `has_edge`, an
    ordinary step across it just ends the trajectory, and does not lower the rate of acceptance.
    """

    def leapfrog(state: IntegratorState, step: Array) -> IntegratorState:
        here = state.logdensity_grad.point
        half = state.momentum - step / 2 * matmul(here.gradient[None], root)[0]
        point = density(here.position + step * matmul(root, half[:, None])[:, 0])
        momentum = half - step / 2 * matmul(point.gradient[None], root)[0]
        # In a normal law that matched the metric, a longer move would itself be a divergence.
        is_ordinary = ((step * half) ** 2).sum() / 2 < _DIVERGENT
        leaf = _Leaf(point, has_edge & is_ordinary & (point.potential == jnp.inf))
        return IntegratorState(point.position, momentum, -point.potential, leaf)

    # Nothing compares with an unbeatable start, so that trajectory ends after one evaluation.
    log_density = jnp.where(step == 0, _UNBEATABLE, -start.potential)
    key = jax.random.wrap_key_data((noise.key * 2**32).astype(jnp.uint32), impl="threefry2x32")
    drawn, info = blackjax.nuts.build_kernel(lambda *_: leapfrog, _DIVERGENT)(
        key,
        HMCState(start.position, log_density, _Leaf(start, jnp.array(False))),
        density,
        step * (0.85 + 0.3 * noise.jitter),
        _unit_metric(noise.momentum),
    )
    left, right = info.trajectory_leftmost_state, info.trajectory_rightmost_state
    evaluated = _chosen(left.logdensity == _UNBEATABLE, right, left)
    point = _chosen(step == 0, evaluated.logdensity_grad, drawn.logdensity_grad).point
    met_edge = left.logdensity_grad.is_past_edge | right.logdensity_grad.is_past_edge
    steps = info.num_integration_steps
    accept_prob = info.acceptance_rate * steps / jnp.maximum(steps - met_edge, 1)
    return point, Statistics(info.is_divergent & ~met_edge, info.energy, steps, accept_prob)


def _unit_metric(momentum: Array) -> Metric:
    """Return the identity metric, with its next momentum already drawn."""

    def given(*_: Any) -> Array:
        return momentum

    return default_metric(jnp.ones(len(momentum)))._replace(sample_momentum=given)


def _chosen(condition: Array, if_so: Tree, otherwise: Tree) -> Tree:
    return jax.tree.map(lambda a, b: lax.select(condition, a, b), if_so, otherwise)
