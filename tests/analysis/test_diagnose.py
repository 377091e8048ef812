import subprocess
import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.api import VAR

import jaxvarma as jv
from jaxvarma._analysis import diagnostics
from tests import oracle

TRUTH = jv.Params(
    np.array([[[0.6, 0.2], [-0.1, 0.5]]]),
    np.array([[[-0.4, 0.1], [0.2, -0.3]]]),
    np.array([[1.0, 0.5], [0.5, 2.0]]),
    np.array([1.0, -2.0]),
)
Y = oracle.sample(0, TRUTH, 200)


@pytest.fixture(scope="module")
def fit():
    return jv.fit(Y, (1, 1))


def headline(fit):
    return diagnostics.headline(fit._results)


def moved(fit, **blocks):
    x = fit._results.structure.join(fit.coef | blocks, (1,))
    return oracle.altered(fit, estimates=replace(fit._results.estimates, x=x, reduced=x))


def test_statistics_are_those_of_statsmodels(fit):
    report, theirs = fit.diagnose(8), VAR(fit.residuals()).fit(0)
    plain, adjusted = (theirs.test_whiteness(8, adjusted=flag) for flag in (False, True))
    assert report.hosking.statistic == pytest.approx(adjusted.test_statistic)
    assert report.li_mcleod.statistic == pytest.approx(plain.test_statistic + 4 * 8 * 9 / 400)
    for test in (report.hosking, report.li_mcleod):
        assert test[1:] == pytest.approx((24, scipy.stats.chi2.sf(test.statistic, 24)))
    normal = theirs.test_normality()
    assert report.normality == pytest.approx((normal.test_statistic, normal.df, normal.pvalue))
    np.testing.assert_allclose(report.cross_correlation.value, theirs.resid_acorr(8)[1:])


def test_differenced_seasonal_series(airline):
    report, residuals = airline.diagnose(), airline.residuals()[13:, 0]
    assert (report.lags, report.hosking.df) == (24, 22)
    ljung_box = acorr_ljungbox(residuals, [24]).lb_stat.item()
    assert report.hosking.statistic == pytest.approx(ljung_box * 131 / 133)
    assert report.normality.statistic == pytest.approx(scipy.stats.jarque_bera(residuals).statistic)
    assert [airline.diagnose(lags).hosking.df for lags in (11, 12)] == [10, 10]
    assert report.inverse_roots["seasonal_theta"] == airline.coef["seasonal_theta"].item()


def test_only_free_coefficients_cost_degrees_of_freedom(fit):
    assert jv.fit(Y, (1, 0), fixed={"phi1[y2,y1]": 0}).diagnose(8).hosking.df == 32 - 3
    spent = fit.diagnose(2)
    assert spent.hosking.df == 0 and np.isnan(spent.hosking.p_value)
    assert "no degrees of freedom" in str(spent)


def test_size():
    ys = np.array([oracle.sample(seed, TRUTH, 200) for seed in range(400)])
    reports = [fit.diagnose() for fit in jv.fit_many(ys, (1, 1), starts=1)]
    for name in ("hosking", "li_mcleod", "normality"):
        rejected = sum(getattr(report, name).p_value < 0.05 for report in reports)
        assert scipy.stats.binomtest(rejected, 400, 0.05).pvalue > 0.005, name


def test_size_with_gaps(fit):
    """The true model takes in rows with a fifth of their cells missing, so nothing is fitted."""
    known, rng, p = moved(fit, **TRUTH._asdict()), np.random.default_rng(4), []
    known = oracle.altered(known, series=known._results.data.resized(1, np.array([1])))
    for seed in range(150):
        rows = oracle.sample(seed, TRUTH, 230)
        rows[rng.random(rows.shape) < 0.2] = rows[:10] = np.nan
        report = known.update(rows).diagnose(10)
        p.append(scipy.stats.chi2.sf([report.hosking[0], report.li_mcleod[0]], 40))
    for column in np.transpose(p):
        assert scipy.stats.kstest(column, "uniform").pvalue > 0.01


def test_power():
    y = np.random.default_rng(5).standard_t(3, size=(204, 2))
    report = jv.fit(y[4:] + 0.8 * y[:-4], (1, 0)).diagnose()
    assert max(report.hosking.p_value, report.li_mcleod.p_value, report.normality.p_value) < 1e-3
    assert np.diagonal(report.cross_correlation.signs[3]).tolist() == ["+", "+"]


def test_gaps_and_pieces_give_the_residuals_of_the_fit(fit, airline, monkeypatch):
    rows = np.where(np.random.default_rng(6).random((50, 2)) < 0.3, np.nan, Y[:50])
    longer = fit.update(rows)
    expected = jv.identify(longer.residuals(), 5).cross_correlation
    monkeypatch.setattr(diagnostics, "PIECE_NUMBERS", 64)
    np.testing.assert_allclose(longer.diagnose(5).cross_correlation, expected, atol=1e-12)
    expected = airline.residuals("standardized")
    np.testing.assert_allclose(
        diagnostics.standardized_errors(airline._results), expected, atol=1e-9
    )


def test_roots_make_the_determinant_vanish(fit):
    report = fit.diagnose()
    for key in ("phi", "theta"):
        assert len(report.inverse_roots[key]) == 2
        for z in report.inverse_roots[key]:
            assert abs(np.linalg.det(np.eye(2) - fit.coef[key][0] / z)) < 1e-12
    assert report.cancellations == ()


def test_equal_roots_cancel_only_in_the_same_combination_of_series(fit):
    mix = np.array([[1e3, 500], [-0.3, 1]])

    def with_diagonals(phi, theta):
        phi, theta = (mix @ np.diag(c) @ np.linalg.inv(mix) for c in (phi, theta))
        return moved(fit, phi=phi, theta=theta, sigma=mix @ mix.T)

    common = with_diagonals([0.8, -0.5], [0.77, 0.1])
    ((factor, *pair),) = common.diagnose().cancellations
    assert factor == "phi" and pair == pytest.approx([0.8, 0.77])
    assert "nearly cancel: phi 0.800 and theta 0.770" in common.summary()
    assert with_diagonals([0.8, -0.5], [0.1, 0.77]).diagnose().cancellations == ()
    assert with_diagonals([0.8, 0], [-0.5, 0]).diagnose().cancellations == ()


def test_summary_keeps_the_checks_through_saving_and_says_when_they_are_old(fit, tmp_path):
    assert f"Hosking {fit.diagnose().hosking.statistic:.2f}" in fit.summary()
    assert "Jarque-Bera" in fit._repr_html_()
    fit.save(tmp_path / "fit.json")
    loaded = jv.load(tmp_path / "fit.json")
    assert loaded.summary() == fit.summary()
    with pytest.raises(ValueError, match="saved without"):
        loaded.diagnose()
    loaded.update(Y[:2]).save(tmp_path / "later.json")
    later = jv.load(tmp_path / "later.json").update(Y[2:4])
    assert later.summary().count("predate") == 1 and headline(later)[:-1] == headline(fit)
    assert "predate" not in fit.update(Y[:2]).summary()


def test_summary_never_raises(fit):
    for n in (1, 2, 4, 5, 6, 9):
        short = oracle.altered(fit, series=fit._results.data.resized(n, np.array([n])))
        assert ("the tests need 5" if n < 5 else "Hosking") in short.summary()
    broken = [{"sigma": np.ones((2, 2))}, {"phi": np.eye(2)}, {"mu": np.array([np.nan, 0])}]
    for blocks in broken:
        assert "Residual tests   none" in moved(fit, **blocks).summary()
    with warnings.catch_warnings(action="ignore", category=jv.FitWarning):
        bad = jv.fit_many([Y, Y * 0], (1, 1), starts=1)[1]
    assert "BAD_DATA" in bad.summary()
    for method in (bad.diagnose, bad.impulse_response, bad.simulate):
        with pytest.raises(ValueError, match="not fitted"):
            method(3)


def test_names_stay_text():
    fit = jv.fit(pd.DataFrame(Y, columns=["<b>x</b>", "$a_$"]), (1, 1))
    for page in (fit._repr_html_(), fit.diagnose()._repr_html_()):
        assert "<b>" not in page and "$a_$" not in page and "&lt;b&gt;x&lt;/b&gt;" in page


@pytest.mark.parametrize("lags", [0, -1, 2.0, "3", True, 200])
def test_bad_lags(fit, lags):
    with pytest.raises(ValueError, match="lags"):
        fit.diagnose(lags)


def test_summary_of_arrays_imports_nothing_heavy(fit, tmp_path):
    fit.save(tmp_path / "fit.json", data=True)
    code = (
        "import sys, jaxvarma as jv; assert 'Hosking' in jv.load(sys.argv[1]).summary();"
        "assert not {'pandas', 'scipy.stats', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path / "fit.json"], check=True, cwd=oracle.ROOT)
