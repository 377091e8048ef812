"""What steers the search: the approximate information, and the planted starts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvarma as jv
from jaxvarma._model.lag_algebra import inverse_roots
from jaxvarma._model.starts import varied
from jaxvarma._model.structure import Structure
from jaxvarma._optimize import information
from tests import oracle

pytestmark = pytest.mark.usefixtures("x64")


def test_the_information_is_near_that_of_a_dense_gaussian():
    s, n = Structure(2, (2, 0, 1), regressors=1), 120
    params = oracle.random_params(1, 2, 2, 1, 0.5, 0.4)
    x = s.join(params._asdict())
    design = np.stack([np.ones(n), np.random.default_rng(0).normal(size=n)], axis=1)

    def covariance(x):
        blocks = s.split(x)
        return oracle.covariance(jv.Params(*(blocks[key] for key in jv.Params._fields)), n)

    steps = 1e-6 * np.eye(s.size)
    precision = np.linalg.inv(covariance(x))
    spread = np.stack([precision @ (covariance(x + h) - covariance(x - h)) / 2e-6 for h in steps])
    mean = np.stack([(design @ s.regression(unit).T).ravel() for unit in np.eye(s.size)])
    dense = np.einsum("aij,bji->ab", spread, spread) / 2 + mean @ precision @ mean.T

    jumps = np.diff(design, axis=0, prepend=0, append=0)
    moments = np.stack([design.T @ design, jumps.T @ jumps])
    ours = oracle.jit_once(lambda x: information.information(s, x, n, moments))(x)
    lags = slice(0, s.slices["mu"].start)
    scale = np.sqrt(np.diag(dense))[lags]
    assert_allclose((ours - dense)[lags, lags] / np.outer(scale, scale), 0, atol=0.06)
    assert_allclose(ours[-3:, -3:], dense[-3:, -3:], 0.05)
    ratios = np.diag(ours) / np.diag(dense)
    assert ratios.min() > 0.5
    assert ratios.max() < 2.5


def test_the_information_of_many_lags_needs_less_scratch_than_its_own_size():
    s = Structure(10, (50, 0, 0))
    compute = jax.jit(lambda x: information.information(s, x, 1000, np.ones((2, 1, 1))))
    memory = compute.lower(np.zeros(s.size)).compile().memory_analysis()
    assert memory.temp_size_in_bytes < memory.output_size_in_bytes


@pytest.mark.parametrize("size", [5, 260])
def test_the_inverse_covers_the_free_entries_and_is_always_positive(size):
    rng = np.random.default_rng(size)
    root, free = rng.normal(size=(size, 2 * size)) * rng.lognormal(0, 3, (size, 1)), np.ones(size)
    matrix, free[1] = root @ root.T, 0
    inverse_on, kept = oracle.jit_once(information.inverse_on), np.ix_(free > 0, free > 0)
    inverse = np.asarray(inverse_on(matrix, free, 1e-13))
    assert_allclose(inverse[kept], np.linalg.inv(matrix[kept]), 1e-6)
    assert not inverse[1].any()
    indefinite = jnp.ones((size, size)) * 3 - 2 * jnp.eye(size) * (np.arange(size) < 3)
    assert_allclose(inverse_on(indefinite, free, 1e-13), np.diag(free / np.diag(indefinite)))


@pytest.mark.parametrize(("number", "angle"), [(2, 0), (3, np.pi), (4, np.pi / 2), (5, np.pi / 4)])
def test_a_variation_plants_a_pair_of_roots_at_its_frequency(number, angle):
    s = Structure(3, (2, 0, 2))
    base = s.join(oracle.random_params(0, 3, 2, 2)._asdict())
    (x,) = varied(s, base[None], range(number, number + 1))
    for key, modulus in (("phi", 0.92), ("theta", 0.97)):
        roots = inverse_roots(s.block(x, key))
        assert np.abs(roots - modulus * np.exp(1j * angle)).min() < 0.01
    assert np.array_equal(varied(s, base[None], range(2, 6))[number - 2], x)
