"""Fits with GARCH, against dense algebra and the published benchmark."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvarma as jv
from tests import oracle
from tests.invented import invented


def clustered(seed, n, m=1, arch=0.2, garch=0.7):
    """Correlated shocks whose variances follow a GARCH(1,1)."""
    root, h = np.linalg.cholesky(0.5 + np.eye(m) / 2), np.ones(m)
    shocks = np.random.default_rng(seed).normal(size=(n, m)) @ root.T
    for row in shocks:
        row *= np.sqrt(h)
        h = 1 - arch - garch + arch * row**2 + garch * h
    return shocks


SHOCKS = clustered(3, 154, 2)
Y = 1 + SHOCKS[1:] + SHOCKS[:-1] @ [[0.5, 0.1], [-0.2, 0.4]]
Y, LATER = Y[:150], Y[150:]
Y[40, 1] = LATER[1, 0] = np.nan
GARCH = {"volatility": "garch"}


def dense(fit, y, window=None):
    coef = fit.coef
    return oracle.garch(fit.params, y, coef["arch"], coef["garch"], coef.get("df"), window)


@pytest.fixture(scope="module")
def fit():
    return jv.fit(Y, (0, 1), shocks="t", fixed={"df": 12}, **GARCH)


def test_the_fit_is_a_dense_maximum_with_its_curvature(fit):
    def value(x):
        params = jv.Params(np.zeros((0, 2, 2)), x[:4].reshape(1, 2, 2), x[[[6, 7], [7, 8]]], x[4:6])
        return oracle.garch(params, Y, x[9:11], x[11:], 12)[0]

    table = fit.table()
    oracle.assert_is_maximum(fit, value, table.estimate[~table.fixed].to_numpy())
    assert list(fit.coef)[-3:] == ["df", "arch", "garch"] and "garch h(t-1)" in fit.summary()
    deviations = dense(fit, Y)[1]
    assert_allclose(fit.volatility(), deviations, 1e-9)
    first = fit.residuals("prediction")[:, 0] / deviations[:, 0]
    assert_allclose(fit.residuals("standardized")[:, 0], first, 1e-8)


def test_updates_and_saving_carry_the_variance_on(fit, tmp_path):
    loglike, deviations = dense(fit, np.vstack([Y, LATER, [np.nan] * 2]), len(Y))
    fit.update(LATER[:2]).save(tmp_path / "fit.json", data=True)
    for updated in (fit.update(LATER), jv.load(tmp_path / "fit.json").update(LATER[2:])):
        assert_allclose(updated.loglike, loglike, 1e-10)
        assert_allclose(updated.volatility(), deviations[:-1], 1e-9)
        assert_allclose(updated.update([np.nan] * 2).volatility(), deviations, 1e-9)


def test_a_series_that_starts_late_loses_only_its_first_cell():
    levels = np.nan_to_num(Y).cumsum(axis=0)
    levels[:9, 1] = np.nan
    fit = invented(2, (1, 1, 0), levels, mean=True, fixed={"arch": 0.2, "garch": 0.7}, **GARCH)
    loglike, deviations = dense(fit, np.diff(levels, axis=0))
    assert_allclose(fit._results.filter.loglike, loglike, 1e-9)
    found = fit.volatility()[1:]
    assert_allclose(found[:, 0], deviations[:, 0], 1e-8)
    assert_allclose(found[9:, 1], deviations[9:, 1], 1e-8)
    assert np.isnan(found[:9, 1]).all()


@oracle.needs_reference
@pytest.mark.parametrize(
    ("kind", "errors"),
    [
        ("hessian", [0.00846212, 0.00285271, 0.0265228, 0.0335527]),
        ("robust", [0.00918935, 0.00649319, 0.0535317, 0.0724614]),
    ],
)
def test_the_benchmark_of_fiorentini_calzolari_and_panattoni(kind, errors):
    y = pd.read_csv(oracle.REFERENCE / "data" / "mark_pound.csv")
    fit = jv.fit(y, (0, 0), stderr=kind, tol=1e-6, **GARCH)
    mu, sigma, arch, garch = fit.table().estimate
    assert_allclose(fit.loglike, -1106.60788, atol=6e-6)
    found = [mu, sigma * (1 - arch - garch), arch, garch]
    assert_allclose(found, [-0.00619041, 0.0107613, 0.153134, 0.805974], 1e-5)
    slopes = np.eye(4)
    slopes[1] = 0, 1 - arch - garch, -sigma, -sigma
    assert_allclose(np.diag(slopes @ fit.cov_params @ slopes.T) ** 0.5, errors, 1e-5)


@pytest.mark.parametrize("fixed", [{"garch": 0.0}, {"garch": 0.8}, {"arch": 0.3}])
def test_either_entry_may_be_held(fixed):
    y = clustered(0, 250)
    fit = jv.fit(y, (0, 0), fixed=fixed, **GARCH)
    ((key, value),) = fixed.items()
    assert fit.coef[key] == value and fit.stderr[key] == 0
    assert_allclose(fit.loglike, dense(fit, y)[0], 1e-10)
    assert max(np.abs(slope).max() for slope in fit.gradient.values()) < 1e-2


def test_any_series_does_as_well_as_with_a_constant_variance_and_limits_are_named():
    noise = np.random.default_rng(0).normal(size=(12, 250))
    rows = np.arange(250)
    steps, spikes = noise * np.where(rows < 120, 0.05, 1), noise + 30 * (rows % 97 == 50)
    ys = np.vstack([noise, steps, spikes, noise * (np.abs(noise) > 1)])
    fits = jv.fit_many(ys, (0, 0), **GARCH)
    constant = -125 * (np.log(2 * np.pi * ys.var(axis=1)) + 1)
    assert (fits.loglike > constant - 0.01).all()
    assert np.isfinite(fits.stderr["mu"]).all()
    is_flat = np.array(["no clustering" in message for message in fits.message])
    assert is_flat[:12].any() and np.isnan(fits.stderr["garch"][is_flat]).all()
    assert (fits.coef["arch"][is_flat] < 1e-4).all()
    assert any("no long-run level" in message for message in fits.message[12:24])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"volatility": True}, "volatility must be one of"),
        ({"fixed": {"arch": 0.1}}, "arch, which needs volatility='garch'"),
        (GARCH | {"fixed": {"arch": 0.3, "garch[y2]": 0.7}}, "with a sum below 1"),
        (GARCH | {"fixed": {"arch": 0.3}, "start": {"garch": 0.8}}, "with a sum below 1"),
        (GARCH | {"start": {"arch": -0.1}}, "at 0 or above"),
        (GARCH | {"truncate": 1e-6}, "truncate does not go with volatility='garch'"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        jv.fit(Y, (0, 1), **options)
