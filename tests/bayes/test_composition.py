"""`bayes.VARMA` inside NumPyro's own constructs."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density

import jaxvarma as jv
from jaxvarma import bayes
from tests import oracle

pytestmark = pytest.mark.usefixtures("x64")
N = 4


def ar(phi, mu=0.0):
    return jv.Params(phi[..., None, None, None], np.zeros((0, 1, 1)), np.eye(1), np.r_[mu])


@pytest.mark.parametrize(("steps", "own_mean"), [(2, False), (3, False), (2, True)])
def test_in_a_plate_inside_scan(steps, own_mean):
    phis, mus = np.linspace(-0.5, 0.8, steps), np.array([1.0, -2.0]) * own_mean
    ys = np.random.default_rng(0).normal(size=(steps, 2, N, 1))

    def step(carry, given):
        params = ar(given[0])._replace(mu=mus[:, None]) if own_mean else ar(given[0])
        with numpyro.plate("series", 2):
            numpyro.sample("y", bayes.VARMA(params, N, method="mauricio"), obs=given[1])
        return carry, None

    found = jax.jit(lambda: log_density(lambda: scan(step, 0, (phis, ys)), (), {}, {})[0])()
    expected = sum(oracle.loglike(ar(phis[t], mus[j]), ys[t, j]) for t, j in np.ndindex(steps, 2))
    assert found == pytest.approx(expected, rel=1e-11)


def test_as_the_components_of_a_mixture():
    phis, weights = np.array([-0.5, 0.8]), np.array([0.3, 0.7])
    law = dist.MixtureSameFamily(dist.Categorical(weights), bayes.VARMA(ar(phis), N))
    y = np.array([[0.3], [np.nan], [1.0], [-0.2]])
    densities = np.exp([oracle.loglike(ar(phi), y) for phi in phis])
    assert law.log_prob(y) == pytest.approx(np.log(weights @ densities), rel=1e-11)
    assert law.sample(jax.random.key(0), (3,)).shape == (3, N, 1)


def test_validation_names_the_fault_and_its_place():
    explosive = ar(np.array([0.5, 1.2]))
    with pytest.raises(ValueError, match=r"at \(1,\) of the batch: NOT_STATIONARY"):
        bayes.VARMA(explosive, N, validate_args=True)
    with pytest.raises(ValueError, match="NOT_STATIONARY"):
        jax.jit(lambda: bayes.VARMA(explosive, N).validate_args())()
    with pytest.raises(RuntimeError, match="traced"):
        jax.jit(lambda params: bayes.VARMA(params, N).validate_args())(explosive)
    flipped = ar(np.array(0.5))._replace(theta=np.full((1, 1, 1), 2.0))
    with pytest.raises(ValueError, match="params: NOT_INVERTIBLE"):
        bayes.VARMA(flipped, N, validate_args=True)
    assert bayes.VARMA(flipped, N, method="kalman", validate_args=True).batch_shape == ()
