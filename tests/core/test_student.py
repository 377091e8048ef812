"""The likelihood with `df`, against dense algebra and finite differences."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvarma as jv
from tests import oracle

pytestmark = pytest.mark.usefixtures("x64")
PARAMS = oracle.random_params(0, 2, 1, 2)
Y = oracle.sample(0, PARAMS, 40, df=4)
GAPPY = np.where(np.random.default_rng(0).random(Y.shape) < 0.25, np.nan, Y)


@pytest.mark.parametrize(("m", "p", "q", "n"), [(1, 2, 0, 30), (2, 3, 1, 2), (3, 1, 1, 90)])
def test_complete_data(m, p, q, n):
    for seed in range(4):
        params = oracle.random_params(seed, m, p, q, 0.95, 0.3 + 0.23 * seed)
        y = oracle.sample(seed, params, n, df=3)
        for df in (2.1, 7, 199, 201, 1e4):
            assert_allclose(jv.loglike(params, y, df), oracle.student_loglike(params, y, df), 1e-10)
        assert_allclose(jv.loglike(params, y, np.inf), oracle.loglike(params, y), 1e-12)


def test_vmap_over_data_with_gaps_lengths_and_df():
    ys, dfs, lengths = (
        np.stack([Y, GAPPY, Y, Y]),
        np.array([3.0, 5, 2, np.nan]),
        np.array([25, 40, 40, 40]),
    )
    found = jax.vmap(lambda y, df, n: jv.evaluate(PARAMS, y, df, length=n))(ys, dfs, lengths)
    expected = [oracle.student_loglike(PARAMS, Y[:25], 3), oracle.student_loglike(PARAMS, GAPPY, 5)]
    assert_allclose(found.loglike, [*expected, -np.inf, -np.inf], 1e-11)
    assert list(found.fault[2:]) == [jv.Fault.DF_NOT_ABOVE_TWO] * 2


def test_garch_its_slope_and_its_fault():
    def ours(x):
        return jv.evaluate(PARAMS, GAPPY, arch=x[:2], garch=x[2])

    def dense(x):
        return oracle.garch(PARAMS, GAPPY, x[:2], x[2])[0]

    both = oracle.jit_once(lambda x: (ours(x), jax.grad(lambda x: ours(x).loglike)(x)))
    found, slope = both(x := np.array([0.1, 0.3, 0.6]))
    assert_allclose(found.loglike, dense(x), 1e-11)
    assert_allclose(slope, oracle.slope(dense, x), 1e-7)
    found, slope = both(x + 0.1)
    assert found.fault == jv.Fault.GARCH_OUT_OF_RANGE and not slope.any()
    with pytest.raises(ValueError, match="arch and garch go together"):
        jv.loglike(PARAMS, Y, arch=0.1)


@pytest.mark.parametrize("y", [Y, GAPPY], ids=["complete", "gaps"])
def test_two_derivatives(y):
    def changed(x):
        return PARAMS._replace(theta=PARAMS.theta * x[0], phi=PARAMS.phi * x[1])

    def dense(x):
        return oracle.student_loglike(changed(x), y, x[2])

    gradient = jax.grad(lambda x: jv.loglike(changed(x), y, x[2]))
    both = oracle.jit_once(jax.jacfwd(lambda x: (gradient(x),) * 2, has_aux=True))
    for x in np.array([[1.0, 1, 4], [0, 0, 300]]):
        hessian, slope = both(x)
        assert_allclose(slope, oracle.slope(dense, x), 1e-6, 1e-7)
        assert_allclose(
            hessian, oracle.slope(lambda x: oracle.slope(dense, x, 2e-3), x, 2e-3), 1e-4, 1e-5
        )
    assert not np.any(both(np.array([1.0, 1, 1.5]))[0])


def test_bad_df():
    with pytest.raises(ValueError, match="one number"):
        jv.loglike(PARAMS, Y, [3, 4])
    with pytest.raises(ValueError, match="truncate does not go with df"):
        jv.loglike(PARAMS, Y, 5, truncate=1e-6)
