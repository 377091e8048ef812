"""Scenarios that set averages, or that chosen shocks drive."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvarma as jv
from jaxvarma import bayes
from tests import oracle
from tests.invented import invented

N, STEPS = np.nan, 4
PATH = np.array([[1.0, N], [2.0, N], [N, N], [N, N]])


@pytest.fixture(scope="module")
def y():
    values = oracle.sample(0, oracle.random_params(1, 2, 1, 1), 80)
    return pd.DataFrame(values, pd.period_range("2000Q1", periods=80, freq="Q"), ["a", "b"])


@pytest.fixture(scope="module")
def fit(y):
    values = y.to_numpy(copy=True)
    values[-1, 1] = N
    return invented(2, (1, 1), values)


@pytest.fixture(scope="module")
def var(y):
    return jv.fit(y, (2, 0), stationary=False)


def free_forecast(fit):
    """The dense mean and joint covariance of the later cells."""
    w = np.vstack([fit._results.data.y[0] - fit.params.mu, np.full((STEPS, 2), N)]).ravel()
    cov, seen = oracle.covariance(fit.params, len(w) // 2), ~np.isnan(w)
    gain = np.linalg.solve(cov[np.ix_(seen, seen)], cov[seen]).T
    later = slice(-2 * STEPS, None)
    mean = (gain @ w[seen])[later] + np.tile(fit.params.mu, STEPS)
    return mean, (cov - gain @ cov[seen])[later, later]


def test_an_average_is_ordinary_conditioning(fit):
    found = fit.forecast(STEPS, given=PATH, averages=[("b", 2, 4, 3.0)])
    (mean, cov), weights = free_forecast(fit), np.zeros((3, 2 * STEPS))
    weights[0, 0], weights[1, 2], weights[2, 3::2] = 1, 1, 1 / 3
    gain = cov @ weights.T @ np.linalg.inv(weights @ cov @ weights.T)
    assert_allclose(found.mean.ravel(), mean + gain @ ([1, 2, 3] - weights @ mean), atol=1e-9)
    assert_allclose(found.stderr.ravel() ** 2, np.diag(cov - gain @ weights @ cov), atol=1e-9)
    paths = pickle.loads(pickle.dumps(found)).paths(4000)
    assert_allclose(paths[:, 1:, 1].mean(axis=1), 3)
    assert_allclose(paths.std(axis=0), found.stderr, rtol=0.06, atol=1e-12)


@pytest.mark.parametrize("identify", ["cholesky", "long_run"])
def test_one_shock_offsets_the_others_row_by_row(fit, identify):
    found = fit.forecast(STEPS, given=PATH, driven_by=[0], identify=identify)
    psi, (mean, cov) = (
        fit.impulse_response(STEPS, identify=identify).mean[..., 0],
        free_forecast(fit),
    )
    paths = np.vstack([mean, mean + np.linalg.cholesky(cov).T]).reshape(-1, STEPS, 2)
    for t in range(2):
        paths[:, t:] += (PATH[t, 0] - paths[:, t, :1, None]) / psi[0, 0] * psi[: STEPS - t]
    assert_allclose(found.mean, paths[0], atol=1e-9)
    assert_allclose(found.stderr, np.linalg.norm(paths[1:] - paths[0], axis=0), atol=1e-9)


def test_all_the_shocks_of_a_var_drive_an_ordinary_scenario(var):
    for error in (False, True):
        found = var.forecast(STEPS, given=PATH, driven_by=["a", "b"], estimation_error=error)
        expected = var.forecast(STEPS, given=PATH, estimation_error=error)
        assert_allclose([found.mean, found.stderr], [expected.mean, expected.stderr], atol=1e-8)


def test_estimation_error_counts_the_identification(var):
    def scenario(fit, **more):
        return fit.forecast(STEPS, given=PATH, driven_by=0, identify="long_run", **more)

    jacobian, weighted = oracle.delta_method(var, lambda fit: scenario(fit).mean)
    added = scenario(var, estimation_error=True).stderr ** 2 - scenario(var).stderr ** 2
    assert_allclose(added, (jacobian * weighted).sum(axis=-1), rtol=1e-5, atol=1e-10)


def test_averages_by_date(var):
    by_step = var.forecast(8, averages=[("a", 5, 8, 2.0)]).mean
    for first, last in [("2021", "2021"), ("2021Q1", pd.Period("2021Q4"))]:
        assert_allclose(var.forecast(8, averages=[("a", first, last, 2.0)]).mean, by_step)
    with pytest.raises(ValueError, match="does not lie within"):
        var.forecast(6, averages=[("a", "2021", "2021", 2.0)])


def test_instruments_signs_panels_and_posteriors_drive_too(y, var):
    ordered = var.forecast(STEPS, given=PATH, driven_by="a")
    instrument = {"instrument": var.residuals()["a"], "series": "a"}
    found = var.forecast(STEPS, given=PATH, driven_by=[0], identify=instrument)
    assert_allclose(found.mean, ordered.mean, atol=1e-9)
    rise = var.forecast(1).mean + np.array([1, N])
    signed = var.forecast(1, given=rise, driven_by=[0], identify={"signs": {"a": 1, "b": -1}})
    assert (signed.mean["b"] < var.forecast(1).mean["b"]).all()
    fits = jv.fit_many([y, y[:60]], (2, 0), stationary=False)
    assert_allclose(fits.forecast(STEPS, given=PATH, driven_by=[0]).mean[0], ordered.mean)
    posterior = bayes.sample(
        y, (2, 0), stationary=False, draws=150, chains=1, seed=1, progress=False
    )
    found = posterior.forecast(STEPS, given=PATH, driven_by=[0])
    assert (np.abs(found.mean - ordered.mean) <= 0.2 * ordered.stderr).all(axis=None)
    assert_allclose(found.paths(20)[:, :2, 0], np.tile([1, 2], (20, 1)))


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"given": PATH, "driven_by": [1]}, "cannot meet 'a' at step 1"),
        ({"given": np.ones((STEPS, 2)), "driven_by": [0]}, "too few"),
        ({"given": PATH, "averages": [("a", 1, 2, 0.0)]}, "contradicts"),
        ({"given": PATH, "identify": "cholesky"}, "needs driven_by"),
        ({"given": PATH, "driven_by": [1], "identify": {"signs": {"a": 1}}}, "gives 1 shocks"),
        ({"driven_by": [0]}, "no scenario"),
        ({"averages": [("a", 0, 2, 1.0)]}, "from 1 to 4"),
        ({"averages": [("a", 3, 2, 1.0)]}, "backwards"),
        ({"averages": [("a", "soon", 2, 1.0)]}, "neither a step nor a date"),
        ({"averages": {"a": 1.0}}, "must be a list"),
    ],
)
def test_scenarios_that_cannot_be_met(var, asked, message):
    with pytest.raises(ValueError, match=message):
        var.forecast(STEPS, **asked)


def test_a_scenario_of_absurd_shocks_warns(var):
    with pytest.warns(jv.FitWarning, match="standard deviations"):
        var.forecast(STEPS, given=PATH * 1000, driven_by=[0])


def test_draws_that_cannot_meet_a_scenario_are_left_out(y):
    posterior = bayes.sample(y, (2, 0), stationary=False, draws=150, chains=1, progress=False)
    with pytest.warns(jv.FitWarning, match="of 300 draws are left out"):
        identify = {"signs": {"a": 1}, "draws": 300}
        found = posterior.forecast(STEPS, given=PATH, driven_by=[0], identify=identify)
    assert_allclose(found.paths(20)[:, :2, 0], np.tile([1, 2], (20, 1)))
