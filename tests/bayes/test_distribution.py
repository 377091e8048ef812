"""`bayes.VARMA` and `bayes.prior` inside NumPyro, against dense normal laws."""

import importlib
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.stats
from numpyro.infer import Predictive
from numpyro.infer.util import log_density

import jaxvarma as jv
from jaxvarma import bayes
from tests import oracle

N = 6
MODELS = [oracle.random_params(seed, 2, 1, 1) for seed in range(3)]
ONE = MODELS[0]
BATCH = jv.Params(*map(np.stack, zip(*MODELS, strict=True)))
COMPLETE = np.stack([oracle.sample(7, model, N) for model in MODELS])
GAPPY = COMPLETE.copy()
GAPPY[0, 2], GAPPY[0, 4, 1], GAPPY[2, 0, 0] = np.nan, np.nan, np.nan


def test_concrete_inputs_get_float64_with_the_flag_off():
    assert not jax.config.jax_enable_x64
    for y in (COMPLETE[0], GAPPY[0], np.ma.masked_invalid(GAPPY[0])):
        value = bayes.VARMA(ONE, N, validate_args=True).log_prob(y)
        assert value == pytest.approx(oracle.loglike(ONE, np.asarray(y)), rel=1e-12)


def test_batches_broadcast_and_traced_gaps_are_found(x64):
    law = bayes.VARMA(BATCH._replace(sigma=ONE.sigma), N, validate_args=True)
    assert (law.batch_shape, law.event_shape) == ((3,), (N, 2))
    compiled = jax.jit(lambda law, y: law.log_prob(y))
    for ys in (COMPLETE, GAPPY):
        expected = [[oracle.loglike(m._replace(sigma=ONE.sigma), y) for m in MODELS] for y in ys]
        np.testing.assert_allclose(compiled(law, ys[:, None]), expected, rtol=1e-11)


def test_gradient_under_vmap_of_data_with_and_without_gaps(x64):
    def model(shift):
        return ONE._replace(theta=ONE.theta * shift[0], mu=ONE.mu + shift[1])

    gradient = jax.grad(lambda shift, y: bayes.VARMA(model(shift), N).log_prob(y))
    found = jax.jit(jax.vmap(gradient, (None, 0)))(np.ones(2), GAPPY)
    for row, y in zip(found, GAPPY, strict=True):
        expected = oracle.slope(lambda shift, y=y: oracle.loglike(model(shift), y), np.ones(2))
        np.testing.assert_allclose(row, expected, rtol=1e-7)


def test_validation_lets_gaps_through_a_plate(x64):
    def model():
        with numpyro.plate("series", 3):
            numpyro.sample("y", bayes.VARMA(ONE, N), obs=GAPPY)

    with numpyro.validation_enabled():
        value = log_density(model, (), {}, {})[0]
    assert value == pytest.approx(sum(oracle.loglike(ONE, y) for y in GAPPY), rel=1e-11)
    support = bayes.VARMA(ONE, N).support
    assert support(GAPPY).all() and not support(np.full((N, 2), np.inf))
    np.testing.assert_array_equal(dist.biject_to(support)(COMPLETE), COMPLETE)


def test_inadmissible_parameters_have_no_density():
    assert bayes.VARMA(ONE._replace(phi=2 * ONE.phi), N).log_prob(COMPLETE[0]) == -np.inf


def test_samples_and_moments_follow_the_dense_law():
    law, count = bayes.VARMA(BATCH, N), 20_000
    draws = law.sample(jax.random.PRNGKey(0), (count,))
    assert draws.shape == (count, 3, N, 2) and draws.dtype == np.float64
    mean, variance, white = law.mean, law.variance, []
    for i, model in enumerate(MODELS):
        cov = oracle.covariance(model, N)
        np.testing.assert_array_equal(mean[i], np.tile(model.mu, (N, 1)))
        np.testing.assert_allclose(variance[i].ravel(), np.diag(cov), rtol=1e-10)
        centred = (draws[:, i] - model.mu).reshape(count, -1)
        white.append(np.linalg.solve(np.linalg.cholesky(cov), centred.T))
    z = np.concatenate(white)  # Members of the batch must also be independent of one another.
    np.testing.assert_allclose(z @ z.T / count, np.eye(len(z)), atol=5 / count**0.5)


def test_prior_predictive_in_a_plate_is_admissible(x64):
    def model():
        with numpyro.plate("series", 4):
            params = bayes.prior(2, 3, 2, mu_loc=np.array([100.0, 0]), sigma_scale=[1e4, 1e-2])
            numpyro.sample("y", bayes.VARMA(params, N))

    draws = jax.tree.map(np.asarray, jax.jit(Predictive(model, num_samples=500))(jax.random.key(1)))
    assert draws["y"].shape == (500, 4, N, 2) and np.isfinite(draws["y"]).all()
    for name in ("phi", "theta"):
        assert max(map(oracle.radius, np.concatenate(draws[name]))) < 1
    sigma, mu = np.concatenate(draws["sigma"]), np.concatenate(draws["mu"])
    sd = np.sqrt(np.diagonal(sigma, axis1=1, axis2=2))
    for values, law in [
        (sd[:, 0], scipy.stats.halfnorm(scale=1e4)),
        (sd[:, 1], scipy.stats.halfnorm(scale=1e-2)),
        (sigma[:, 0, 1] / sd.prod(axis=1), scipy.stats.uniform(-1, 2)),
        (mu[:, 0], scipy.stats.norm(100, 2.5)),
    ]:
        assert scipy.stats.kstest(values, law.cdf).pvalue > 0.01


def test_partial_autocorrelations_of_one_series_are_uniform(x64):
    draws = jax.jit(Predictive(lambda: bayes.prior(1, 2, 0), num_samples=4000))(jax.random.key(2))
    assert "theta" not in draws
    first, second = np.asarray(draws["phi"])[:, :, 0, 0].T
    for partial in (first / (1 - second), second):
        assert scipy.stats.kstest(partial, scipy.stats.uniform(-1, 2).cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bayes.VARMA(ONE[:3], N), "params must be Params"),
        (lambda: bayes.VARMA(ONE._replace(mu=np.zeros(3)), N), r"mu has shape \(3,\)"),
        (lambda: bayes.VARMA(ONE._replace(phi=np.eye(2)), N), r"phi has shape \(2, 2\)"),
        (lambda: bayes.VARMA(BATCH._replace(mu=np.zeros((4, 2))), N), "do not broadcast"),
        (lambda: bayes.VARMA(ONE, 0), "n must be"),
        (lambda: bayes.VARMA(ONE, N, method="fast"), "method must be"),
        (lambda: bayes.VARMA(ONE, N).log_prob(COMPLETE[0, 1:]), r"must end in .* \(6, 2\)"),
        (lambda: bayes.VARMA(BATCH, N).log_prob(COMPLETE[:2]), "does not broadcast"),
        (lambda: bayes.VARMA(ONE, N, method="mauricio").log_prob(GAPPY), "y holds NaN"),
        (lambda: bayes.prior(0, 1, 1), "m must be"),
        (lambda: bayes.prior(2, 1, 1, phi_scale=0), "phi_scale must be positive"),
        (lambda: bayes.prior(2, 1, 1, mu_loc=jnp.nan), "mu_loc must be finite"),
        (lambda: bayes.prior(2, 1, 1, sigma_scale=[1, 2, 3]), r"sigma_scale has shape \(3,\)"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_without_numpyro_the_import_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "numpyro", None)
    monkeypatch.delitem(sys.modules, "jaxvarma.bayes")
    with pytest.raises(ImportError, match="pip install numpyro"):
        importlib.import_module("jaxvarma.bayes")


def test_the_support_equals_its_copy_and_has_a_name():
    support = bayes.VARMA(ONE, N).support
    assert jax.tree.map(lambda leaf: leaf, support) == support
    assert "RealOrMissing()" in repr(support)


def test_loc_df_and_noise_batch_and_take_gaps(x64):
    rng = np.random.default_rng(0)
    loc, noise, df = rng.normal(size=(N, 2)), rng.uniform(size=(3, 2)), np.array([3.0, 5.0, 9.0])

    def dense(model, y, noise, df):
        w, rows = (y - loc - model.mu).ravel(), np.arange(2 * N) // 2
        seen, cov = ~np.isnan(w), oracle.covariance(model, N) + np.diag(np.tile(noise, N))
        return oracle.student(w[seen], cov[np.ix_(seen, seen)], rows[seen], df)

    law = bayes.VARMA(BATCH, N, loc=loc, df=df, noise=noise)
    found = jax.jit(lambda law, y: law.log_prob(y))(law, GAPPY)
    np.testing.assert_allclose(found, [*map(dense, MODELS, GAPPY, noise, df)], rtol=1e-11)
    shifted = bayes.VARMA(ONE, N, loc=loc + 0 * GAPPY[0])  # NaN in the gaps
    assert shifted.log_prob(GAPPY[0]) == pytest.approx(oracle.loglike(ONE, GAPPY[0] - loc))
    assert shifted.log_prob(np.where(np.arange(N)[:, None] == 2, 1.0, GAPPY[0])) == -np.inf


def test_samples_have_the_loc_and_the_noise(x64):
    loc, noise = np.arange(2.0 * N).reshape(N, 2), np.array([0.0, 2.0])
    law = bayes.VARMA(ONE, N, loc=loc, noise=noise)
    cov = oracle.covariance(ONE, N) + np.diag(np.tile(noise, N))
    draws = law.sample(jax.random.key(0), (40_000,))
    np.testing.assert_allclose(law.mean, loc + ONE.mu)
    np.testing.assert_allclose(law.variance.ravel(), cov.diagonal())
    np.testing.assert_allclose(draws.mean(axis=0), law.mean, atol=0.06)
    np.testing.assert_allclose(np.cov(draws.reshape(-1, 2 * N).T), cov, atol=0.03 * cov.max())
    with pytest.raises(ValueError, match="loc has shape"):
        bayes.VARMA(ONE, N, loc=loc[1:])
    single = BATCH._replace(phi=[], theta=[], sigma=np.eye(1), mu=np.zeros((3, 1)))
    for params, n, shape in [(BATCH, 3, (3, 2)), (single, 3, (3,)), (ONE, N, (N - 1, 2))]:
        with pytest.raises(ValueError, match="by row or by member"):
            bayes.VARMA(params, n, noise=np.ones(shape))
    each = bayes.VARMA(single, N, noise=np.arange(3.0))
    np.testing.assert_allclose(each.variance[:, -1, 0], [1, 2, 3])
