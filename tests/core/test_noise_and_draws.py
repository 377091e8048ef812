"""Measurement noise, each row's density and conditional draws, against dense Gaussians."""

import jax
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import jaxvarma as jv
from tests import oracle

N, KEY = 9, jax.random.key(0)
PARAMS = oracle.random_params(3, 2, 1, 1)
Y = oracle.sample(3, PARAMS, N)
Y[[0, 4, 4, 7], [1, 0, 1, 0]] = np.nan
SEEN, W = ~np.isnan(Y).ravel(), (Y - PARAMS.mu).ravel()
BY_CELL = np.random.default_rng(0).uniform(-0.3, 1, (N, 2)).clip(0)


def noisy(noise, params=PARAMS, n=N):
    return oracle.covariance(params, n) + np.diag(np.broadcast_to(noise, (n, 2)).ravel())


def dense(noise, seen=SEEN, params=PARAMS):
    return oracle.gaussian(W[seen], noisy(noise, params)[np.ix_(seen, seen)])


def conditioned(cov, measured, w):
    """The mean and covariance of cells of covariance `cov`, given the numbers of `w`."""
    seen = ~np.isnan(w)
    gain = np.linalg.solve(measured[np.ix_(seen, seen)], cov[seen]).T
    return (gain @ w[seen]).reshape(-1, 2) + PARAMS.mu, cov - gain @ cov[seen]


@pytest.mark.parametrize("noise", [np.array([0.0, 0.7]), BY_CELL], ids=["by series", "by cell"])
def test_likelihood_and_its_gradient(noise):
    def ours(phi, noise):
        return jv.loglike(PARAMS._replace(phi=phi), Y, noise=noise)

    def theirs(x):
        return dense(x[4:].reshape(noise.shape), params=PARAMS._replace(phi=x[:4].reshape(1, 2, 2)))

    with jax.enable_x64(True):
        both = jax.jit(jax.value_and_grad(ours, (0, 1)))
        (value, slopes), (bad, no_slopes) = both(PARAMS.phi, noise), both(PARAMS.phi, noise - 0.1)
    assert_allclose(value, dense(noise), 1e-12)
    assert_allclose(
        np.append(*slopes), oracle.slope(theirs, np.append(PARAMS.phi, noise)), 1e-6, 1e-9
    )
    assert float(bad) == -np.inf and not np.append(*no_slopes).any()


def test_companions_with_noise():
    mean, cov = conditioned(noisy(0), noisy(BY_CELL), W)
    filled = jv.impute(PARAMS, Y, noise=np.where(np.isnan(Y), np.nan, BY_CELL))
    assert_allclose(filled.mean, mean, 1e-10)
    assert_allclose(filled.stderr.ravel() ** 2, cov.diagonal(), atol=1e-10)
    root = np.linalg.cholesky(noisy(BY_CELL)[np.ix_(SEEN, SEEN)])
    errors = jv.residuals(PARAMS, Y, "standardized", noise=BY_CELL)
    assert_allclose(errors.ravel()[SEEN], np.linalg.solve(root, W[SEEN]), 1e-10)
    longer = np.vstack([BY_CELL, [[0.2, 0.9]]])
    for noise, whole in [(longer, longer), (BY_CELL, BY_CELL[[*range(N), -1]]), (0.4, 0.4)]:
        joint = noisy(whole, n=N + 1)
        mean, cov = conditioned(joint, joint, np.append(W, [np.nan] * 2))
        ahead = jv.forecast(PARAMS, Y, 1, noise=noise)
        assert_allclose(ahead.mean[0], mean[-1], 1e-10)
        assert_allclose(ahead.cov[0], cov[-2:, -2:], 1e-10)


def test_a_forecast_takes_the_noise_of_its_own_rows():
    ended = np.where(np.arange(N)[:, None] < N - 3, Y, np.nan)
    longer = np.vstack([BY_CELL, [[0.2, 0.9]]])
    joint = noisy(BY_CELL[: N - 2], n=N - 2)
    cov = conditioned(joint, joint, (ended[: N - 2] - PARAMS.mu).ravel())[1]
    assert_allclose(jv.forecast(PARAMS, Y, 1, length=N - 3, noise=longer).cov[0], cov[-2:, -2:])
    unknown = jv.forecast(PARAMS, ended, 1, noise=np.where(np.isnan(ended), np.nan, [0.3, 0.6]))
    assert_allclose(unknown.cov, jv.forecast(PARAMS, ended, 1, noise=[0.3, 0.6]).cov)


def test_each_rows_density():
    rows = np.arange(2 * N) // 2
    upto = [0, *(dense(BY_CELL, SEEN & (rows <= t)) for t in range(N))]
    assert_allclose(jv.pointwise(PARAMS, Y, noise=BY_CELL), np.diff(upto), atol=1e-10)
    early = SEEN & (rows < 8)
    loo = [dense(BY_CELL, early) - dense(BY_CELL, early & (rows != t)) for t in range(N)]
    found = jv.pointwise(PARAMS, Y, kind="loo", noise=BY_CELL, length=8)
    assert_allclose(found, loo, atol=1e-10)
    assert found[4] == found[8] == 0
    assert_allclose(jv.pointwise(PARAMS, Y, 5.0).sum(), oracle.student_loglike(PARAMS, Y, 5.0))
    assert (jv.pointwise(PARAMS._replace(phi=2 * PARAMS.phi), Y, 5.0) == -np.inf).all()


def draws(n, **options):
    with jax.enable_x64(True):
        keys = jax.random.split(KEY, 40_000)
        return np.asarray(jax.vmap(lambda key: jv.simulate(key, PARAMS, n, **options))(keys))


def test_a_draw_after_rows_and_within_gaps_has_the_conditional_distribution():
    found = draws(N - 2, after=Y[:2], given=Y[2:])
    mean, cov = conditioned(noisy(0), noisy(0), W)
    assert_array_equal(found[0].ravel()[SEEN[4:]], Y[2:].ravel()[SEEN[4:]])
    assert_allclose(found.mean(axis=0), mean[2:], atol=0.03)
    assert_allclose(np.cov(found.reshape(len(found), -1).T), cov[4:, 4:], atol=0.03 * cov.max())


def test_the_first_row_of_a_draw_with_df_is_student():
    first = draws(1, df=4.0)[:, 0, 0] - PARAMS.mu[0]
    scale = np.sqrt(noisy(0)[0, 0] / 2)
    assert scipy.stats.kstest(first, scipy.stats.t(4, scale=scale).cdf).pvalue > 0.01
    assert_allclose(draws(1, df=np.inf)[:, 0, 0].var(), noisy(0)[0, 0], 0.03)


def test_shocks_go_through_the_defining_recursion():
    a = np.random.default_rng(1).normal(size=(N, 2))
    w = jv.simulate(KEY, PARAMS, N, after=Y, shocks=a) - PARAMS.mu
    assert_allclose(w[1:] - w[:-1] @ PARAMS.phi[0].T, a[1:] - a[:-1] @ PARAMS.theta[0].T)
    mean = oracle.condition(PARAMS, np.vstack([Y, [[np.nan] * 2]]))[0][-1]
    assert_allclose(w[0] + PARAMS.mu, mean + a[0])


@pytest.mark.parametrize("theta", [0.0, 0.8])
def test_a_draw_is_continuous_at_ties_and_where_factors_cancel(theta):
    def at(change):
        phi = np.diag([0.8, 0.8 + change])[None]
        return jv.simulate(KEY, jv.Params(phi, theta * np.eye(2)[None], np.eye(2), np.zeros(2)), N)

    assert_allclose(at(1e-9), at(-1e-9), atol=1e-7, equal_nan=False)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jv.loglike(PARAMS, Y, noise=np.ones(3)), "noise has shape"),
        (lambda: jv.loglike(PARAMS, Y, noise=True), "only fit estimates"),
        (lambda: jv.loglike(PARAMS, Y, noise=[True, False]), "only fit estimates"),
        (lambda: jv.loglike(PARAMS, Y, noise=1.0, method="mauricio"), "noise .* method"),
        (lambda: jv.loglike(PARAMS, Y, noise=1.0, truncate=0.1), "noise .* truncate"),
        (lambda: jv.residuals(PARAMS, Y, "conditional", noise=1.0), "noise .* kind"),
        (lambda: jv.forecast(PARAMS, Y, 2, noise=BY_CELL[1:]), "noise has shape"),
        (lambda: jv.pointwise(PARAMS, Y, 4.0, kind="loo"), "df .* kind='loo'"),
        (lambda: jv.simulate(KEY, PARAMS, N, given=Y, df=4.0), "df .* given"),
        (lambda: jv.simulate(KEY, PARAMS, N, given=Y, shocks=BY_CELL), "given .* shocks"),
        (lambda: jv.simulate(KEY, PARAMS, N + 1, given=Y), "given has shape"),
        (lambda: jv.simulate(KEY, PARAMS, N, shocks=Y), "shocks holds NaN"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
