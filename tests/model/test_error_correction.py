import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvarma as jv
from jaxvarma._model.lag_algebra import reflect
from tests import oracle

TRUTH = {
    "loading": np.array([[-0.4], [0.2]]),
    "vectors": np.array([[1.0], [-0.8]]),
    "level": np.array([5.0]),
    "gamma": np.array([[[0.3, 0.1], [-0.2, 0.4]]]),
    "mu": np.array([0.4, 0.5]),
    "theta": np.array([[[-0.5, 0.0], [0.2, -0.4]]]),
    "sigma": np.array([[1.0, 0.2], [0.2, 0.6]]),
}
FORM = jv.ErrorCorrection(p=2, q=1, rank=1)


def recursion(coef, shocks, first=(5.0, 0.0)):
    """The defining equation, from rest."""
    y, d, before = [np.array(first)], np.zeros(2), np.zeros(2)
    for a in shocks:
        gap = coef["vectors"].T @ y[-1] - coef["level"]
        d = coef["loading"] @ gap + coef["gamma"][0] @ d + a - coef["theta"][0] @ before
        y.append(y[-1] + d + coef.get("mu", 0))
        before = a
    return np.array(y[1:])


def sample(seed, n):
    shocks = np.random.default_rng(seed).normal(size=(n + 100, 2))
    return recursion(TRUTH, shocks @ np.linalg.cholesky(TRUTH["sigma"]).T)[100:]


def stationary_parts(coef, y):
    """The relations and the last changes, from row 2 on; with their covariance, from their
    responses to a shock in the defining equation.
    """
    r, mu = coef["vectors"].shape[1], coef.get("mu", np.zeros(2))

    def parts(y, level, mu):
        return np.hstack([y[1:] @ coef["vectors"] - level, (np.diff(y, axis=0) - mu)[:, r:]])

    at_rest, n, far = coef | {"level": 0 * coef["level"], "mu": 0}, len(y) - 1, 250
    paths = [recursion(at_rest, np.outer(np.eye(n + far)[0], e), (0.0, 0.0)) for e in np.eye(2)]
    psi = np.stack([parts(np.vstack([[0, 0], path]), 0, 0) for path in paths], axis=2)
    psi = psi @ np.linalg.cholesky(coef["sigma"])
    lags = np.arange(n)[:, None] + far - np.arange(n + far)
    weights = np.where(lags[..., None, None] >= 0, psi[lags], 0).swapaxes(1, 2).reshape(2 * n, -1)
    return parts(y, coef["level"], mu).ravel(), weights @ weights.T


def dense(coef, y):
    return oracle.gaussian(*stationary_parts(coef, y))


Y = sample(0, 120)


@pytest.fixture(scope="module")
def fit():
    return jv.fit(Y, FORM, mean=True)


def test_the_fit_is_a_dense_maximum_with_its_curvature(fit):
    def coef(x):
        shaped = {"loading": x[:2, None], "vectors": np.array([[1], [x[2]]]), "level": x[3:4]}
        lags = {"gamma": x[4:8].reshape(1, 2, 2), "theta": x[9:13].reshape(1, 2, 2)}
        return shaped | lags | {"mu": x[8] * np.array([-x[2], 1]), "sigma": x[[[13, 14], [14, 15]]]}

    x = fit.table().estimate.to_numpy()
    assert set(fit.coef) == set(TRUTH) and fit.nobs == 119
    oracle.assert_is_maximum(fit, lambda x: dense(coef(x), Y), x)
    assert_allclose(fit.coef["mu"], coef(x)["mu"])
    slopes = oracle.slope(lambda x: coef(x)["mu"], x)
    assert_allclose(fit.stderr["mu"], np.sqrt(np.diag(slopes @ fit.cov_params @ slopes.T)), 1e-8)


def test_responses_updates_and_forecasts_are_in_levels(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    loaded, longer = jv.load(tmp_path / "fit.json"), sample(0, 124)
    assert loaded.summary() == fit.summary()
    at_rest = fit.coef | {"level": 0, "mu": 0}
    paths = [recursion(at_rest, np.outer(np.eye(9)[0], e), (0.0, 0.0)) for e in np.eye(2)]
    assert_allclose(loaded.impulse_response(8).mean, np.stack(paths, axis=2), atol=1e-10)
    assert_allclose(loaded.update(longer[120:]).loglike, dense(fit.coef, longer), 1e-9)
    ahead = loaded.forecast(200).mean
    assert_allclose(ahead[-1] @ fit.coef["vectors"], fit.coef["level"], 1e-7)
    assert_allclose(ahead[-1] - ahead[-2], fit.coef["mu"], 1e-7)


@pytest.mark.parametrize(
    "gaps",
    [[(0, 0), (0, 1), (50, 0), (119, 1)], [(t, t % 2) for t in range(0, 120, 4)]],
    ids=["few", "many"],
)
def test_gaps_regressors_and_restrictions(gaps):
    x = np.random.default_rng(1).normal(size=(120, 1))
    y = Y + x * [2, -1]
    y[tuple(np.transpose(gaps))] = np.nan
    fixed = {"vectors[y2,1]": -0.8, "gamma1[y1,y2]": 0}
    fit = jv.fit(y, FORM, mean=True, exog=x, fixed=fixed, stderr=None, starts=1)
    assert fit.status == jv.Status.CONVERGED and fit.coef["vectors"][1, 0] == -0.8
    projection = np.array([[0, 0.8], [0, 1]])
    value, mean, _ = oracle.projected(fit.params, y - x @ fit.coef["beta"].T, projection)
    assert_allclose(fit.loglike, value, 1e-9)
    assert_allclose(fit.impute().mean[1:], (mean + x @ fit.coef["beta"].T)[1:], 1e-8)


@pytest.mark.parametrize("rank", [0, 2])
def test_the_extreme_ranks_are_plain_models(rank):
    y = oracle.sample(0, oracle.random_params(1, 2, 1, 0, 0.6), 100)
    y = y if rank else y.cumsum(axis=0)
    fit = jv.fit(y, jv.ErrorCorrection(1 if rank else 2, 0, rank), mean=True, stderr=None)
    direct = jv.fit(y[1:] if rank else np.diff(y, axis=0), (1, 0))
    assert_allclose(fit.loglike, direct.loglike, 1e-9)
    assert fit.aic == pytest.approx(direct.aic)


@pytest.mark.filterwarnings("ignore::jaxvarma.FitWarning")
def test_intervals_cover_and_units_do_not_matter(fit):
    fits = jv.fit_many([sample(seed, 250) for seed in range(150)], FORM, mean=True, starts=1)
    for key in ("vectors", "loading", "mu"):
        held = np.abs(fits.coef[key] - TRUTH[key]) < 1.96 * fits.stderr[key]
        assert 0.88 < held[fits.stderr[key] > 0].mean() < 0.99
    other = jv.fit((Y + 1000) * [1e6, 1e-3], FORM, mean=True)
    assert_allclose(other.loglike + 119 * np.log(1e3), fit.loglike, atol=1e-5)
    assert_allclose(other.stderr["vectors"], fit.stderr["vectors"] * 1e9, 1e-3)


def test_a_series_outside_the_relation_cannot_carry_it():
    rng = np.random.default_rng(0)
    y = pd.DataFrame({"walk": rng.normal(size=150).cumsum(), "calm": rng.normal(size=150)})
    with pytest.warns(jv.FitWarning, match="walk cannot carry .* order calm, walk"):
        first = jv.fit(y, jv.ErrorCorrection(1, 0, 1), stderr=None)
    second = jv.fit(y[["calm", "walk"]], jv.ErrorCorrection(1, 0, 1), stderr=None)
    assert_allclose(first.forecast(3).mean, second.forecast(3).mean[["walk", "calm"]], atol=0.1)


@oracle.needs_reference
def test_mink_and_muskrat_at_mauricios_estimates():
    y = pd.read_csv(oracle.REFERENCE / "data" / "mink_muskrat_hm.csv").to_numpy()
    theta, sigma = reflect(
        np.array([[[0, -1.1148], [-0.8953, -0.0174]]]),
        np.array([[0.0385, 0.0181], [0.0181, 0.0549]]),
    )
    fixed = {"vectors": [1, -0.2042], "level": 8.1345, "loading": [-0.8392, -0.5881]}
    fixed |= {"gamma": [[0.5848, -0.6458], [-0.6621, 0]], "theta": theta, "sigma": sigma}
    with pytest.warns(jv.FitWarning):
        fit = jv.fit(y, FORM, fixed=fixed, stderr=None)
    assert_allclose(fit.loglike, 4.324618, atol=1e-5)


@oracle.needs_reference
def test_german_rates_are_within_an_error_of_jmulti():
    y = pd.read_csv(oracle.REFERENCE / "data" / "german_rates.csv", index_col="date")
    form, quarters = jv.ErrorCorrection(4, 0, 1), np.eye(4)[np.arange(len(y)) % 4, :3]
    fit = jv.fit(y, form, exog=quarters)
    assert abs(fit.coef["vectors"][1, 0] + 0.252) < 0.044
    assert (np.abs(fit.coef["loading"][:, 0] - [-0.625, 0.408]) < [0.167, 0.176]).all()
    # The error is that of the exact likelihood's profile, which is flatter than JMulTi's formula.
    slope, step = fit.coef["vectors"][1, 0], 0.1 * fit.stderr["vectors"][1, 0]
    beside = [
        jv.fit(y, form, exog=quarters, fixed={"vectors": [1, slope + s]}, stderr=None).loglike
        for s in (-step, step)
    ]
    assert_allclose(2 * fit.loglike - sum(beside), 0.1**2, 0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jv.ErrorCorrection(0, 0, 1), "p must be a whole number of at least 1"),
        (lambda: jv.fit(Y, jv.ErrorCorrection(1, 0, 3)), "only 2 series"),
        (lambda: jv.fit(Y, FORM, fixed={"vectors[y1,1]": 2}), "not free in ErrorCorrection"),
        (lambda: jv.fit(Y, FORM, mean=True, fixed={"mu[y1]": 1}), r"mu\[y1\], which is not free"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
