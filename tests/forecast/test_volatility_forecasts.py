"""Forecasts that follow GARCH, against its recursion written out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxvarma as jv
from tests.families.varma.test_volatility import GARCH, Y

JUMP = np.array([[9.0, 1.0]])


@pytest.fixture(scope="module")
def calm():
    return jv.fit(Y, (0, 1), shocks="t", fixed={"df": 12}, **GARCH)


@pytest.fixture(scope="module")
def fit(calm):
    return calm.update(JUMP)


def simulated(fit, steps, count=100_000):
    """The MA(1), whose filter has settled, with GARCH t shocks."""
    rng, coef = np.random.default_rng(1), fit.coef
    arch, garch, sigma = coef["arch"], coef["garch"], coef["sigma"]
    variance = fit.update([np.nan] * 2).volatility()[-1] ** 2
    law = stats.multivariate_t(shape=sigma * 10 / 12, df=12, seed=rng)
    before, rows = fit.residuals("prediction")[-1], []
    for _ in range(steps):
        shock = law.rvs(count) * np.sqrt(variance / np.diag(sigma))
        rows.append(coef["mu"] + shock - before @ coef["theta"][0].T)
        variance = (1 - arch - garch) * np.diag(sigma) + arch * shock**2 + garch * variance
        before = shock
    return np.stack(rows, axis=1)


def test_forecasts_follow_the_volatility(calm, fit):
    ahead, paths = fit.forecast(8), simulated(fit, 8)
    assert ahead.stderr[0, 0] > 2 * calm.forecast(1).stderr[0, 0]
    assert_allclose(ahead.stderr[0], fit.update([np.nan] * 2).volatility()[-1])
    assert_allclose(ahead.stderr, paths.std(axis=0), 0.02)
    first = stats.t(12, ahead.mean[0], ahead.stderr[0] * np.sqrt(10 / 12))
    assert_allclose(ahead.quantile(0.01)[0], first.ppf(0.01))
    assert_allclose(fit.forecast(1).lower, ahead.lower[:1])
    for q, allowed in ((0.01, 0.004), (0.25, 0.015), (0.9, 0.01)):
        assert_allclose((paths <= ahead.quantile(q)).mean(axis=0), q, atol=allowed)
    row = np.array([[3.0, -1.0]])
    alone = fit.update(row * [1, np.nan]).loglike - fit.loglike
    assert_allclose(fit.forecast(1).score(row).log_score[0, 0], alone)


def test_paths_have_clusters_of_large_shocks(fit):
    def clustering(paths):
        sizes = np.abs(paths - paths.mean(axis=0))[:, :, 0]
        return stats.spearmanr(sizes[:, 0], sizes[:, 2]).statistic

    expected = clustering(simulated(fit, 3, 40_000))
    assert expected > 0.04
    assert_allclose(clustering(fit.simulate(3, 40_000)), expected, atol=0.02)


def test_a_given_row_acts_as_an_update(calm, fit):
    given = np.vstack([JUMP, np.full((3, 2), np.nan)])
    scenario, updated = calm.forecast(4, given=given), fit.forecast(3)
    assert_allclose(scenario.mean, np.vstack([JUMP, updated.mean]), atol=1e-8)
    assert_allclose(scenario.stderr, np.vstack([[0, 0], updated.stderr]), 0.04)


def test_a_given_cell_is_weighed_by_the_present_variances(fit):
    free, found = fit.forecast(1), fit.forecast(1, given=[[0.0, np.nan]])
    slope = free.cov[0, 0, 1] / free.cov[0, 0, 0]
    assert_allclose(found.mean[0], [0, free.mean[0, 1] - slope * free.mean[0, 0]])


def test_estimation_error_and_many_fits(calm):
    plain, wide = calm.forecast(3), calm.forecast(3, estimation_error=True)
    assert (wide.stderr > plain.stderr).all() and (wide.upper[0] > plain.upper[0]).all()
    fits = jv.fit_many([Y, Y[:140]], (0, 1), shocks="t", fixed={"df": 12}, **GARCH)
    assert_allclose(fits.forecast(3).upper[1], fits[1].forecast(3).upper)
