"""Estimating factor models, and what else a fit of one does."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvarma as jv
from jaxvarma._cli import main
from jaxvarma._families.factor import estimator
from tests.families.factor.dense import GROWTH, Dense, coefficients, simulated

TRUTH = coefficients(5, 1, 1, 0, seed=3) | {"loadings": np.array([[1, 0.8, -0.7, 1.2, 0.9]]).T}
Y = pd.DataFrame(simulated(TRUTH, 60), pd.period_range("2010-01", periods=60, freq="M"), [*"abcde"])
ONE = jv.Factors(1)


@pytest.fixture(scope="module")
def fit():
    return jv.fit(Y, ONE)


def moved(fit, step):
    """Return the coefficients after a step in the free ones, which here are all."""
    parts = np.split(step, np.cumsum([a.size for a in fit.coef.values()]))
    return {
        key: a + part.reshape(a.shape)
        for (key, a), part in zip(fit.coef.items(), parts, strict=False)
    }


def test_the_maximum_and_curvature_are_the_dense_likelihoods(fit):
    root, rng = np.linalg.cholesky(fit.cov_params), np.random.default_rng(0)
    for direction in rng.standard_normal((3, len(root))):
        step = 1e-3 * root @ direction
        up, down = (Dense(moved(fit, h), 60).loglike(Y.to_numpy()) for h in (step, -step))
        assert abs(up - down) < 2e-6
        assert_allclose(2 * fit.loglike - up - down, 1e-6 * direction @ direction, 1e-3)


def test_a_large_models_errors_are_near_the_exact_ones(monkeypatch):
    y = simulated(coefficients(24, 2, 1, 0, seed=1), 120)
    y[np.random.default_rng(0).random(y.shape) < 0.03] = np.nan
    exact = jv.fit(y, jv.Factors(2))
    assert exact.coef["loadings"][0, 1] == exact.stderr["loadings"][0, 1] == 0
    assert (exact.coef["loadings"].diagonal() > 0).all()
    monkeypatch.setattr(estimator, "MOST_FOR_A_FACTOR_HESSIAN", 0)
    rough = jv.fit(y, jv.Factors(2), start=exact)
    ratios = np.sqrt(rough.cov_params.diagonal() / exact.cov_params.diagonal())
    assert np.abs(ratios - 1).max() < 0.12
    assert np.median(np.abs(ratios - 1)) < 0.01


def test_a_moving_average_ends_invertible_with_the_same_likelihood():
    truth = TRUTH | {"theta": np.array([[[-0.5]]])}
    y, form = simulated(truth, 100), jv.Factors(1, 1, 1)
    usual = jv.fit(y, form, stderr=None, starts=1)
    theta, loadings = usual.coef["theta"], usual.coef["loadings"]
    start = usual.coef | {"theta": 1 / theta, "loadings": loadings * theta[0]}
    mirrored = jv.fit(y, form, stderr=None, start=start)
    assert_allclose(mirrored.coef["theta"], theta, atol=1e-4)
    assert_allclose(mirrored.coef["loadings"], loadings, atol=1e-4)


def test_t_shocks_and_other_standard_errors(fit):
    wild = Y.copy()
    wild.iloc[[10, 40]] += np.array([9, 9, 9, -9, 9])
    assert jv.fit(wild, ONE, shocks="t", starts=1).df < 6
    opg, robust = (jv.fit(Y, ONE, stderr=kind, start=fit).cov_params for kind in ("opg", "robust"))
    step = 1e-6 * np.random.default_rng(0).standard_normal(len(opg))
    up, down = (Dense(moved(fit, h), 60).densities(Y.to_numpy()) for h in (step, -step))
    assert_allclose(step @ np.linalg.solve(opg, step), ((up - down) ** 2).sum() / 4, 1e-5)
    assert_allclose(robust, fit.cov_params @ np.linalg.solve(opg, fit.cov_params), 1e-3, 1e-6)
    held = jv.fit(Y, ONE, fixed=fit.coef, stderr="opg")
    assert not any(errors.any() for errors in held.stderr.values())


def test_estimation_error_and_bands_follow_the_delta_method(fit):
    root = 1e-6 * np.linalg.cholesky(fit.cov_params)
    near = [jv.fit(Y, ONE, fixed=moved(fit, step), stderr=None) for step in root.T]
    plain = fit.forecast(2)
    added = sum(((one.forecast(2).mean - plain.mean) / 1e-6) ** 2 for one in near)
    assert_allclose(
        fit.forecast(2, estimation_error=True).stderr ** 2, plain.stderr**2 + added, 1e-4
    )
    for name in ("impulse_response", "variance_decomposition"):
        bands, *others = (getattr(one, name)(3) for one in (fit, *near))
        slopes = np.array([one.mean - bands.mean for one in others]) / 1e-6
        assert_allclose(bands.stderr, np.linalg.norm(slopes, axis=0), 1e-4)


def test_tests_reports_and_plots(fit):
    white = jv.fit(Y, jv.Factors(1, idiosyncratic=0), starts=1)
    assert jv.likelihood_ratio(white, fit).df == fit.wald(lambda coef: coef["rho"]).df == 5
    assert "loadings[a,1]" in fit.summary()
    assert fit.diagnose().hosking.p_value > 0.001
    assert_allclose(fit.components()["a"].sum(axis=1), Y.a)
    assert list(fit.factors().mean) == ["factor 1"]
    assert fit.plot_impulse_response(3).axes[0].get_title() == "shock to\nfactor 1"
    plt.close("all")


def test_other_calls_take_factors(fit, tmp_path, capsys):
    with pytest.warns(jv.FitWarning, match="BAD_DATA"):
        fits = jv.fit_many({"all": Y, "flat": Y * 0}, ONE, start=fit, stderr=None)
    fits.save(tmp_path / "fits.json")
    assert_allclose(jv.load(tmp_path / "fits.json").forecast(2).mean[0], fit.forecast(2).mean, 1e-3)
    held = {"fixed": fit.coef, "stderr": None}
    test = jv.backtest(Y, {"f": lambda y: jv.fit(y, ONE, **held)}, start=57, refit=3)
    assert not test.failures
    logged = jv.fit(np.exp(Y), ONE, transform="log", **held)
    assert_allclose(logged.loglike, fit.loglike - Y.to_numpy().sum())
    assert_allclose(logged.forecast(2).median, np.exp(fit.forecast(2).mean))
    Y.to_csv(tmp_path / "y.csv", index_label="month")
    main(["fit", str(tmp_path / "y.csv"), "--factors", "1", "--forecast", "2"])
    assert f"{fit.loglike:.2f}" in capsys.readouterr().out


def test_a_series_without_noise_is_at_the_boundary():
    y = Y.assign(b=Y.a + 1e-5 * np.random.default_rng(0).standard_normal(60))
    with pytest.warns(jv.FitWarning, match=r"BOUNDARY.*variance\[a\].*repeat one another"):
        fit = jv.fit(y, jv.Factors(1, idiosyncratic=0))
    assert np.isnan(fit.stderr["variance"][0])
    assert np.isfinite(fit.forecast(2).stderr).all(axis=None)


@pytest.mark.parametrize(
    "options",
    [
        {"shrink": "auto"},
        {"volatility": "garch"},
        {"seasonal_order": (1, 0, 0, 12)},
        {"method": "conditional"},
        {"cov": "diagonal"},
        {"stationary": False},
        {"truncate": 1e-3},
        {"stderr": "fixed_sigma"},
    ],
)
def test_options_that_make_no_sense_name_both(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))}.* not go with Factors"):
        jv.fit(Y, ONE, **options)


def test_what_needs_a_varma_says_so(fit):
    calls = [
        lambda: fit.params,
        lambda: fit.granger("a"),
        lambda: fit.residuals("smoothed"),
        lambda: fit.impulse_response(2, identify="long_run"),
        lambda: fit.forecast(1, given=[[0.0] + [np.nan] * 4], driven_by=[0]),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="not go with Factors"):
            call()


@pytest.mark.parametrize(
    ("y", "form", "options", "message"),
    [
        (np.zeros((50, 501)), ONE, {}, "limit is 500"),
        (Y, jv.Factors(6), {}, "more factors than"),
        (Y.T, ONE, {}, "transposed"),
        (Y, ONE, {"fixed": {"rho": 1.0}}, "between -1 and 1"),
        (Y, ONE, {"start": {"variance": 0.0}}, "not positive"),
        (Y, ONE, {"aggregate": {"a": "growth"}}, "fixed number of rows apart"),
        (Y, ONE, {"aggregate": {"a": "total"}}, "'sum'"),
    ],
)
def test_bad_input(y, form, options, message):
    with pytest.raises(ValueError, match=message):
        jv.fit(y, form, **options)


@pytest.mark.parametrize(
    ("name", "weights"), [("sum", [1] * 3), ("mean", [1 / 3] * 3), ("growth", GROWTH)]
)
def test_tables_combine_and_weights_have_names(fit, name, weights):
    quarterly = Y.a[2::3].set_axis(Y.index[2::3].asfreq("Q"))
    table = Y.assign(a=Y.a.where(Y.index.month % 3 == 0))
    pd.testing.assert_frame_equal(jv.combine(quarterly, Y[[*"bcde"]]), table)
    pd.testing.assert_frame_equal(
        jv.combine(quarterly.to_timestamp(), Y[[*"bcde"]].to_timestamp()), table
    )
    named = jv.fit([quarterly, Y[[*"bcde"]]], ONE, aggregate={"a": name}, fixed=fit.coef)
    assert_allclose(
        named.loglike, jv.fit(table, ONE, aggregate={"a": weights}, fixed=fit.coef).loglike
    )


def test_tables_that_do_not_combine():
    cases = {
        "column named 'a'": Y.a,
        "dates as its index": Y.to_numpy(),
        "of its own": Y.iloc[[0, 0]],
    }
    for message, other in (cases | {"frequency": Y.to_timestamp()[::5]}).items():
        with pytest.raises(ValueError, match=message):
            jv.combine(Y, other)
