"""One transition of the sampler must leave a known law as it was."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from jaxvarma._bayes.chains import _better_root
from jaxvarma._bayes.density import Point, Variates, transition

COUNT = 20_000
# The second entry is skewed, and the third ends at a wall.
LAWS = [scipy.stats.norm(0, 3), scipy.stats.loggamma(2), scipy.stats.halfnorm()]
ROOT = np.array([[2.0, 0, 0], [0.3, 0.7, 0], [0.1, -0.2, 0.4]])


def density(z):
    def potential(z):
        return z[0] ** 2 / 18 + jnp.exp(z[1]) - 2 * z[1] + z[2] ** 2 / 2

    return Point(z, jnp.where(z[2] > 0, potential(z), jnp.inf), jax.grad(potential)(z), z)


@jax.jit
def move_each(positions, has_edge, step, noise):
    def move(one):
        return transition(density, has_edge, density(one[0]), ROOT, step, one[1])

    return jax.lax.map(move, (positions, noise))


def moved(step, times=1, has_edge=True):
    """Return exact draws, the same after some transitions, and the statistics of the last."""
    rng = np.random.default_rng(0)
    first = positions = np.column_stack([law.rvs(COUNT, rng) for law in LAWS])
    for _ in range(times):
        noise = Variates(rng.normal(size=(COUNT, 3)), rng.random(COUNT), rng.random((COUNT, 2)))
        with jax.enable_x64(True):
            point, statistics = jax.device_get(move_each(positions, has_edge, step, noise))
        positions = point.position
    return first, positions, statistics


@pytest.mark.parametrize("step", [0.2, 1.3])
def test_exact_draws_stay_exact(step):
    first, last, _ = moved(step, 3)
    for before, after, law in zip(first.T, last.T, LAWS, strict=True):
        assert scipy.stats.kstest(after, law.cdf).pvalue > 0.005
        assert abs(np.corrcoef(before, after)[0, 1]) < 0.7


def test_an_edge_is_no_divergence_but_an_overflow_is():
    at_edge, overflowing = moved(0.1)[2], moved(0.1, has_edge=False)[2]
    assert not at_edge.diverging.any() and np.median(at_edge.accept_prob) > 0.99
    assert overflowing.diverging.mean() > 0.2


def test_a_step_far_too_long_diverges_even_where_it_jumps_an_edge():
    statistics = moved(50.0)[2]
    assert statistics.diverging.mean() > 0.99 and statistics.accept_prob.mean() < 0.01


def test_a_step_of_zero_is_one_evaluation():
    first, last, statistics = moved(0.0)
    np.testing.assert_array_equal(first, last)
    assert (statistics.num_steps == 1).all()


def test_the_metric_becomes_the_covariance_of_a_normal_law():
    cov = ROOT @ ROOT.T
    positions = np.random.default_rng(0).normal(size=(2, 5000, 3)) @ ROOT.T
    root = _better_root(np.eye(3) + 0.1, positions, positions @ np.linalg.inv(cov))
    np.testing.assert_allclose(root @ root.T, cov, atol=0.01)
