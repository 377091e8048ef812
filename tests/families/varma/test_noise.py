"""`fit(noise=True)` against dense Gaussians."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvarma as jv
from tests import oracle

N, STEPS, RNG = 150, 3, np.random.default_rng(0)
TRUTH = jv.Params(np.array([[[0.9]]]), np.zeros((0, 1, 1)), np.array([[900.0]]), np.array([50.0]))
X = RNG.normal(size=(N + STEPS, 1))
CLEAN = oracle.sample(1, TRUTH, N + STEPS)
Y = CLEAN + 20 * X + 40 * RNG.normal(size=CLEAN.shape)
Y[[3, 40, 41]] = np.nan


@pytest.fixture(scope="module")
def fit():
    return jv.fit(Y[:N], (1, 0), exog=X[:N], noise=True)


def parts(x, n):
    """The mean of `n` rows, the covariance of the process, and that of the data."""
    phi, mu, beta, sigma, noise = x
    cov = oracle.covariance(TRUTH._replace(phi=[[[phi]]], sigma=[[sigma]]), n)
    return mu + beta * X[:n, 0], cov, cov + noise * np.eye(n)


def vector(fit):
    return np.concatenate([value.ravel() for value in fit.coef.values()])


def dense(x, n=N):
    (mean, _, cov), seen = parts(x, n), ~np.isnan(Y[:n, 0])
    return oracle.gaussian((Y[:n, 0] - mean)[seen], cov[np.ix_(seen, seen)])


def conditional(x, y, of_data=True):
    (mean, cov, measured), seen = parts(x, len(y)), ~np.isnan(y)
    cov = measured if of_data else cov
    gain = np.linalg.solve(measured[np.ix_(seen, seen)], cov[seen]).T
    return mean + gain @ (y - mean)[seen], cov - gain @ cov[seen]


def test_the_fit_is_the_maximum_of_the_dense_likelihood(fit):
    oracle.assert_is_maximum(fit, dense, vector(fit))
    assert fit.names[-1] == "noise[y1]" and "diag(noise)" in fit.summary()
    assert_allclose(fit.likelihood()(fit.coef, Y[:N], X[:N]), fit.loglike)
    assert fit.likelihood()(fit.coef | {"noise": np.array([-1.0])}, Y[:N], X[:N]) == -np.inf


def test_imputations_are_of_the_process(fit):
    mean, cov = conditional(vector(fit), Y[:N, 0], of_data=False)
    assert_allclose(fit.impute().mean[:, 0], mean)
    assert_allclose(fit.impute().stderr[:, 0] ** 2, cov.diagonal())
    w = mean - parts(vector(fit), N)[0]
    assert_allclose(fit.residuals("smoothed")[1:, 0], w[1:] - fit.coef["phi"].item() * w[:-1])


@pytest.mark.parametrize("given", [[np.nan] * 3, [np.nan, 80.0, np.nan]])
def test_forecasts_and_paths_are_of_the_observations(fit, given):
    mean, cov = conditional(vector(fit), np.append(Y[:N], given))
    ahead = fit.forecast(STEPS, X[N:], given=np.array(given)[:, None])
    assert_allclose(ahead.mean[:, 0], mean[N:])
    assert_allclose(ahead.stderr[:, 0] ** 2, cov.diagonal()[N:], atol=1e-6)
    assert_allclose(np.cov(ahead.paths(40_000)[..., 0].T), cov[N:, N:], atol=0.03 * cov.max())


def test_estimation_error_counts_that_of_the_noise(fit):
    def ahead(x):
        return conditional(x * vector(fit), np.append(Y[:N], np.nan))[0][-1]

    slopes = oracle.slope(ahead, np.ones(5)) / vector(fit)
    both = (
        fit.forecast(1, X[N : N + 1], estimation_error=kind).cov.item() for kind in (True, False)
    )
    assert_allclose(np.subtract(*both), slopes @ fit.cov_params @ slopes, 1e-5)


def test_a_saved_fit_updates(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    later = jv.load(tmp_path / "fit.json").update(Y[N:], X[N:])
    assert_allclose(later.loglike, dense(vector(fit), N + STEPS))


def test_a_noisy_walk_is_the_ima_model():
    y = RNG.normal(size=N).cumsum() + 2 * RNG.normal(size=N)
    y[[0, 20]] = np.nan
    noisy, ima = jv.fit(y, (0, 1, 0), noise=True), jv.fit(y, (0, 1, 1))
    assert_allclose(noisy.loglike, ima.loglike, 1e-9)
    assert_allclose(noisy.coef["noise"], (ima.coef["theta"] * ima.coef["sigma"]).ravel(), 1e-4)
    assert_allclose(noisy.forecast(3).mean, ima.forecast(3).mean, 1e-4)
    assert_allclose(noisy.forecast(3).stderr, ima.forecast(3).stderr, 1e-4)


def test_noise_at_zero_or_held(fit):
    smooth = CLEAN[1 : N + 1] + 0.5 * CLEAN[:N] + 20 * X[:N]
    at_zero = jv.fit(smooth, (1, 0), exog=X[:N], noise=True)
    assert at_zero.coef["noise"] < 1e-4 and "is at zero" in at_zero.message
    assert_allclose(at_zero.loglike, jv.fit(smooth, (1, 0), exog=X[:N]).loglike)
    assert np.isfinite(at_zero.forecast(1, X[:1], estimation_error=True).stderr).all()
    held = jv.fit(Y[:N], (1, 0), exog=X[:N], noise=True, fixed={"noise": 1000.0})
    assert held.coef["noise"] == 1000
    assert_allclose(held.loglike, dense(vector(held)))


def test_noise_that_is_not_identified_is_said_to_be():
    with pytest.warns(jv.FitWarning, match="noise is not identified: with these orders"):
        white = jv.fit(Y[:N], (0, 0), noise=True)
    assert np.isnan(white.stderr["noise"]) and np.isfinite(white.stderr["mu"])
    weak = oracle.sample(2, TRUTH._replace(phi=[[[0.15]]]), N)
    with pytest.warns(jv.FitWarning, match="noise"):
        found = jv.fit(weak, (1, 0), exog=X[:N], noise=True)
    assert found.status == jv.Status.NOT_IDENTIFIED


@pytest.mark.parametrize(
    "options",
    [
        {"shocks": "t"},
        {"volatility": "garch"},
        {"stationary": False},
        {"method": "multistep"},
        {"truncate": 0.1},
        {"aggregate": {"y1": [1, 1]}},
    ],
    ids=lambda options: next(iter(options)),
)
def test_clashes_name_both_options(options):
    with pytest.raises(ValueError, match=f"noise does not go with {next(iter(options))}"):
        jv.fit(Y, (1, 0), noise=True, **options)
