"""At a fault every derivative is zero, in whichever order the modes are nested."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxvarma as jv
from tests import oracle

pytestmark = pytest.mark.usefixtures("x64")
Y = np.array([0.3, -1.2, 0.8, 0.1, 1.5, -0.4])
SOUND = np.array([0.5, 0.3, 1.2, 0.1, 0.7])  # phi, theta, sigma, mu, and the first row of y


def model(x):
    return jv.Params(x[0].reshape(1, 1, 1), x[1].reshape(1, 1, 1), x[2].reshape(1, 1), x[3:4])


@jax.jit
def reverse_over_reverse(x):
    def value(x):
        return jv.loglike(model(x), jnp.append(x[4], Y))

    return jax.value_and_grad(value)(x)[0], jax.jacrev(jax.grad(value))(x)


@pytest.mark.parametrize(
    ("entry", "bad"),
    [
        (0, 1.0),
        (0, 1.5),
        (0, np.nan),
        (1, 1e200),
        (1, 2.0),
        (2, -1),
        (2, 0),
        (3, 1e200),
        (4, np.inf),
        (4, 1e200),
        (2, 1e-310),
        (3, 1e308),
        (4, 1e308),
    ],
)
def test_reverse_over_reverse_is_zero_at_a_fault(entry, bad):
    x = SOUND.copy()
    x[entry] = bad
    value, hessian = reverse_over_reverse(x)
    assert value == -np.inf
    assert_array_equal(hessian, 0)


def test_and_is_the_hessian_elsewhere():
    def dense(x):
        return oracle.loglike(model(x), np.append(x[4], Y)[:, None])

    steps = 1e-4 * np.eye(5)
    expected = [
        [
            dense(SOUND + a + b)
            - dense(SOUND + a - b)
            - dense(SOUND - a + b)
            + dense(SOUND - a - b)
            for a in steps
        ]
        for b in steps
    ]
    assert_allclose(reverse_over_reverse(SOUND)[1], np.divide(expected, 4e-8), atol=1e-5)


def test_a_faulty_member_adds_nothing_to_the_curvature_of_what_it_shares():
    def total(sigma, phis):
        def one(phi):
            return jv.loglike(model(jnp.array([phi, 0.3, sigma, 0.1])), np.append(0.7, Y))

        return jax.vmap(one)(phis).sum()

    found = jax.jit(jax.grad(jax.grad(total)))(1.2, np.array([0.5, 1.0]))
    assert_allclose(found, reverse_over_reverse(SOUND)[1][2, 2], rtol=1e-10)
