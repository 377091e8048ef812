"""`estimate`, against `fit`, an optimiser on the dense likelihood, and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import jaxvarma as jv
from tests import oracle
from tests.core.conftest import quick_compilation  # noqa: F401

N = 60
pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.filterwarnings("ignore::jaxvarma.FitWarning"),
]


def series(seed, m=1, q=1):
    return oracle.sample(seed, oracle.random_params(seed, m, 1, q), N)


def test_a_batch_has_the_maxima_and_errors_of_fit_and_bad_members_stay_alone():
    ys = np.array([1e4 + 30 * series(seed) for seed in range(24)])
    ys[0, :, 0] = np.diff(np.random.default_rng(1).normal(size=N + 1))  # a maximum on the circle
    ys[-1], ys[-2, 3], ys[-3, 3], lengths = 5.0, np.nan, np.inf, N - np.arange(24)
    lengths[-4], ys[5, lengths[5] :] = 3, np.inf
    found = jax.jit(jax.vmap(lambda y, n: jv.estimate(y, (1, 1), length=n)))(ys, lengths)
    assert found.converged.tolist() == [True] * 20 + [False] * 4
    assert all(np.isnan(a[20:]).all() for a in jax.tree.leaves(found[:3]))
    fits = [jv.fit(y[:n], (1, 1)) for y, n in zip(ys[:20], lengths, strict=False)]
    assert fits[0].status == jv.Status.BOUNDARY
    assert_allclose(found.loglike[:20], [fit.loglike for fit in fits], 1e-9)
    for i, fit in enumerate(fits):
        for key in jv.Params._fields:
            assert_allclose(getattr(found.params, key)[i], fit.coef[key], 1e-3, 1e-3)
            assert_allclose(getattr(found.stderr, key)[i], fit.stderr[key], 5e-3)


def test_influence_with_gaps_is_the_change_of_a_refit():
    y, order = series(3, 2, 0) * [1, 100], (1, 0)
    y[np.random.default_rng(0).random(y.shape) < 0.1] = np.nan

    def figures(y):
        found = jv.estimate(y, order, method="kalman")
        return jnp.stack([found.params.phi[0, 0, 1], found.params.mu[1], found.loglike])

    along = np.random.default_rng(1).normal(size=y.shape) * [1e-3, 0.1]
    fits = [jv.fit(y + sign * along, order, tol=1e-7) for sign in (1, -1)]
    ends = [[fit.params.phi[0, 0, 1], fit.params.mu[1], fit.loglike] for fit in fits]
    influence = jax.jit(jax.jacrev(figures))(y)
    assert_allclose((influence * along).sum(axis=(1, 2)), np.subtract(*ends) / 2, 1e-3)
    assert not influence[:, np.isnan(y)].any()


def test_a_penalty_has_the_dense_maximum_and_a_derivative_in_its_weight():
    y = 3 * series(4)

    def fitted(weight):
        def penalty(params):
            return weight * ((params.phi**2).sum() + ((params.theta - 0.3) ** 2).sum())

        found = jv.estimate(y, (1, 1), mean=False, penalty=penalty)
        return jnp.stack([*(a.sum() for a in found.params[:3]), found.loglike])

    def dense(weight):
        def loglike(x):
            return oracle.loglike(jv.Params(*x[:2, None, None, None], x[2:, None], np.zeros(1)), y)

        def loss(x):
            return weight * (x[0] ** 2 + (x[1] - 0.3) ** 2) - loglike(x)

        options = {"xatol": 1e-8, "fatol": 1e-13}
        x = minimize(loss, [0.1, 0.2, y.var()], method="Nelder-Mead", options=options).x
        return np.append(x, loglike(x))

    value, slope = jax.jit(lambda weight: jax.jvp(fitted, (weight,), (1.0,)))(20.0)
    assert_allclose(value, dense(20), 1e-4, 1e-5)
    assert_allclose(slope, (dense(20.1) - dense(19.9)) / 0.2, 2e-3, 1e-5)


@pytest.mark.filterwarnings("ignore:jaxvarma is computing in float32")
def test_float32_from_a_start_and_a_bad_member_leaves_no_nan_in_a_gradient():
    ys, start = np.array([series(5, q=0), np.ones((N, 1))]), oracle.random_params(0, 1, 1, 0)

    def loss(ys):
        found = jax.vmap(lambda y: jv.estimate(y, (1, 0), start=start))(ys)
        return jnp.where(found.converged, found.params.phi.ravel(), 0).sum()

    with jax.enable_x64(False):
        value, slope = jax.jit(jax.value_and_grad(loss))(ys)
    assert_allclose(value, jv.fit(ys[0], (1, 0)).params.phi.item(), atol=2e-3)
    assert np.isfinite(slope).all() and slope[0].any() and not slope[1].any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"order": (1, 1, 1)}, r"order must be \(p, q\)"),
        ({"order": (1, -1)}, "whole number"),
        ({"y": np.ones((3, N, 1))}, "y has shape"),
        ({"method": "multistep"}, "method must be"),
        ({"mean": 1}, "True or False"),
        ({"length": N + 1}, "length must be"),
        ({"start": oracle.random_params(0, 1, 2, 1)}, "start has the shapes"),
        ({"penalty": 0.1}, "function of Params"),
        ({"penalty": lambda params: params.phi}, "one number"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        jv.estimate(**{"y": series(0), "order": (1, 1)} | change)
