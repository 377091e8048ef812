"""One transition of the sampler must leave a known law as it was."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from jaxvarma._bayes.chains import _better_root
from jaxvarma._bayes.nuts import DEEPEST, Noise, Point, transition

COUNT, MOST_LEAVES = 40_000, 128
# The second entry is skewed, and the third ends at a wall.
LAWS = [scipy.stats.norm(0, 3), scipy.stats.loggamma(2), scipy.stats.halfnorm()]
ROOT = np.array([[2.0, 0, 0], [0.3, 0.7, 0], [0.1, -0.2, 0.4]])


def density(z):
    def potential(z):
        return z[0] ** 2 / 18 + jnp.exp(z[1]) - 2 * z[1] + z[2] ** 2 / 2

    return Point(z, jnp.where(z[2] > 0, potential(z), jnp.inf), jax.grad(potential)(z), z)


@jax.jit
def move_each(positions, step, depth, noise):
    def move(one):
        position, noise = one
        leaves, doublings = jnp.split(noise.choices, [MOST_LEAVES])
        choices = jnp.concatenate([leaves, jnp.zeros(2**DEEPEST - MOST_LEAVES), doublings])
        return transition(
            density, density(position), ROOT, step, depth, noise._replace(choices=choices)
        )

    return jax.lax.map(move, (positions, noise))


def moved(step, depth, times):
    """Return exact draws, the same after some transitions, and the statistics of the last."""
    rng = np.random.default_rng(0)
    first = positions = np.column_stack([law.rvs(COUNT, rng) for law in LAWS])
    for _ in range(times):
        uniforms = (rng.random((COUNT, *s)) for s in ((), (DEEPEST,), (MOST_LEAVES + DEEPEST,)))
        noise = Noise(rng.normal(size=(COUNT, 3)), *uniforms)
        with jax.enable_x64(True):
            point, statistics = jax.device_get(move_each(positions, step, depth, noise))
        positions = point.position
    return first, positions, statistics


@pytest.mark.parametrize(("step", "depth"), [(0.2, DEEPEST), (1.3, DEEPEST), (0.6, 2)])
def test_exact_draws_stay_exact(step, depth):
    first, last, statistics = moved(step, depth, 3)
    for before, after, law in zip(first.T, last.T, LAWS, strict=True):
        assert scipy.stats.kstest(after, law.cdf).pvalue > 0.005
        assert abs(np.corrcoef(before, after)[0, 1]) < 0.7
    assert statistics.num_steps.max() < min(2**depth, MOST_LEAVES)


def test_long_steps_diverge_and_a_wall_does_not():
    assert not moved(0.1, DEEPEST, 1)[2].diverging.any()
    assert moved(8.0, DEEPEST, 1)[2].diverging.mean() > 0.05


def test_the_metric_becomes_the_covariance_of_a_normal_law():
    cov = ROOT @ ROOT.T
    positions = np.random.default_rng(0).normal(size=(2, 5000, 3)) @ ROOT.T
    root = _better_root(np.eye(3) + 0.1, positions, positions @ np.linalg.inv(cov))
    np.testing.assert_allclose(root @ root.T, cov, atol=0.01)
