"""Fits with t shocks, against dense algebra and simulation."""

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import jaxvarma as jv
from tests import oracle

TRUTH = jv.Params(
    np.array([[[0.7, 0.2], [-0.1, 0.5]]]),
    np.array([[[-0.4, 0.1], [0.2, -0.5]]]),
    np.array([[1.0, 0.3], [0.3, 0.5]]),
    np.array([1.0, -2.0]),
)
Y = oracle.sample(0, TRUTH, 120, df=4)


@pytest.fixture(scope="module")
def fit():
    return jv.fit(Y, (1, 1), shocks="t")


def dense(x, y=Y):
    lags, sigma = x[:8].reshape(2, 1, 2, 2), x[[[10, 11], [11, 12]]]
    return oracle.student_loglike(jv.Params(*lags, sigma, x[8:10]), y, x[13])


def test_the_fit_is_a_dense_maximum_with_its_curvature(fit):
    x = fit.table().estimate.to_numpy()
    oracle.assert_is_maximum(fit, dense, x)
    assert fit.aic == pytest.approx(28 - 2 * fit.loglike)
    assert "t(df)" in fit.summary() and "Shape of the t" in fit.summary()


def test_update_and_saving_keep_the_t(fit, tmp_path):
    later = np.array([[9.0, np.nan], [np.nan, np.nan], [0.0, 1.0]])
    fit.save(tmp_path / "fit.json")
    loaded = jv.load(tmp_path / "fit.json")
    expected = oracle.student_loglike(fit.params, np.vstack([Y, later]), fit.df)
    assert_allclose(loaded.update(later).loglike, expected, 1e-11)
    assert loaded.summary() == fit.summary()
    assert np.array_equal(loaded.forecast(3).upper, fit.forecast(3).upper)


@pytest.mark.parametrize("share", [0.01, 0.2], ids=["as columns", "by the filter"])
def test_gaps_use_the_observed_part_of_each_row(share):
    y = np.where(np.random.default_rng(0).random(120) < share, np.nan, Y[:, 0])
    y[3] = np.nan
    fit = jv.fit(y, (1, 1), shocks="t", fixed={"df": 5}, stderr=None)
    assert (fit.df, fit.stderr["df"]) == (5, 0)
    assert_allclose(fit.loglike, oracle.student_loglike(fit.params, y, 5), 1e-9)


def test_a_series_that_starts_late_loses_only_its_first_cell():
    y = Y.cumsum(axis=0)
    y[:9, 1] = np.nan
    fit = jv.fit(y, (1, 1, 0), mean=True, shocks="t", stderr=None)
    expected = oracle.student_loglike(fit.params, np.diff(y, axis=0), fit.df)
    assert_allclose(fit.loglike, expected, 1e-8)


@pytest.mark.parametrize("df", [2.7, 4, 10])
def test_intervals_hold_their_share_of_paths(fit, df):
    held = jv.fit(Y, (1, 1), shocks="t", fixed={"df": df})
    paths = held.simulate(12, 100_000)
    for level, allowed in ((0.8, 0.005), (0.95, 0.003), (0.99, 0.0015)):
        ahead = held.forecast(12, level=level)
        reach = scipy.stats.t.ppf((1 + level) / 2, df) * np.sqrt((df - 2) / df)
        assert_allclose(ahead.upper[0] - ahead.mean[0], reach * ahead.stderr[0])
        inside = (ahead.lower < paths) & (paths < ahead.upper)
        assert_allclose(inside.mean(axis=0), level, atol=allowed)


def test_intervals_hold_after_a_gap_in_the_latest_rows():
    held = jv.fit(Y, (1, 1), shocks="t", fixed={"df": 2.7}).update(np.full((8, 2), np.nan))
    ahead = held.forecast(20, level=0.8)
    paths = ahead.paths(100_000)
    assert_allclose(((ahead.lower < paths) & (paths < ahead.upper)).mean(axis=0), 0.8, atol=0.005)


def test_many_t_forecasts_are_each_ones_own():
    fits = jv.fit_many([Y, 1e3 * Y[:100], Y[::-1]], (1, 1), shocks="t", starts=1)
    ahead, actual = fits.forecast(5), np.ones((3, 5, 2))
    for i, alone in enumerate(fit.forecast(5) for fit in fits):
        assert_allclose(ahead.upper[i], alone.upper, 1e-7)
        assert_allclose(np.array(ahead.score(actual))[:, i], alone.score(actual[i]), atol=1e-5)


def test_normal_data_give_a_large_df_with_no_standard_error():
    y = np.random.default_rng(1).uniform(size=(121, 2)) + oracle.sample(2, TRUTH, 121)
    heavy, normal = (jv.fit(y, (1, 1), shocks=kind) for kind in ("t", "normal"))
    assert heavy.status == jv.Status.CONVERGED and heavy.df > 500 and normal.df == np.inf
    assert np.isnan(heavy.stderr["df"]) and np.isfinite(heavy.stderr["phi"]).all()
    assert_allclose(heavy.loglike, normal.loglike, atol=0.1)


def test_diagnostics_and_errors_have_their_size():
    ys = np.array([oracle.sample(seed, TRUTH, 200, df=5) for seed in range(150)])
    fits = jv.fit_many(ys, (1, 1), shocks="t", starts=1)
    reports = [fit.diagnose() for fit in fits]
    for name in ("hosking", "normality"):
        assert np.mean([getattr(report, name).p_value < 0.05 for report in reports]) < 0.1
    covered = np.abs(fits.coef["phi"] - TRUTH.phi) < 1.96 * fits.stderr["phi"]
    assert 0.92 < covered.mean() < 0.98
    assert 4.5 < np.median(fits.df) < 5.7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shocks": "cauchy"}, "shocks must be one of"),
        ({"fixed": {"df": 5}}, "df, which needs shocks='t'"),
        ({"shocks": "t", "fixed": {"df": 2}}, "df above 2"),
        ({"shocks": "t", "start": {"df": 1}}, "df must be above 2"),
        ({"shocks": "t", "truncate": 1e-6}, "truncate does not go with shocks='t'"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        jv.fit(Y, (1, 1), **options)
