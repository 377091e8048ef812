"""`stationary=False`: a VAR in levels, given its first rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal
from statsmodels.tsa.api import VAR

import jaxvarma as jv
from jaxvarma import bayes
from tests import oracle

N, P, ROWS = np.nan, 2, 70
with_reference = pytest.mark.skipif(not oracle.REFERENCE.exists(), reason="no ../shared/reference")


def walk(seed=0, root=1.03):
    rng, y = np.random.default_rng(seed), np.zeros((ROWS, 2))
    for t in range(1, ROWS):
        y[t] = [[root, 0], [0.2, 0.6]] @ y[t - 1] + [[1, 0], [0.5, 1]] @ rng.normal(size=2) + 0.3
    return y * [1, 100] + [50, 0]


def in_levels(y, **options):
    return jv.fit(y, (P, 0), stationary=False, **options)


def dense(fit, y, exog=None):
    """The mean and covariance of all the rows after the first `P`, given those."""
    c, n = fit.coef, len(y)
    level = c.get("mu", 0) + (np.zeros((n, 2)) if exog is None else exog @ c["beta"].T)
    lags = np.eye(2 * n) - sum(np.kron(np.eye(n, k=-k), a) for k, a in enumerate(c["phi"], 1))
    inverse = np.linalg.inv(lags[2 * P :, 2 * P :])
    mean = level[P:].ravel() - inverse @ lags[2 * P :, : 2 * P] @ (y - level)[:P].ravel()
    return mean, inverse @ np.kron(np.eye(n - P), c["sigma"]) @ inverse.T


def dense_loglike(fit, y, exog=None):
    (mean, cov), values = dense(fit, y, exog), y[P:].ravel()
    seen = ~np.isnan(values)
    root = np.linalg.cholesky(cov[np.ix_(seen, seen)])
    white = np.linalg.solve(root, (values - mean)[seen])
    return multivariate_normal(np.zeros(seen.sum())).logpdf(white) - np.log(root.diagonal()).sum()


@pytest.fixture(scope="module")
def fit():
    return in_levels(walk())


def test_it_is_least_squares_with_an_explosive_root(fit):
    y, peer = walk(), VAR(walk()).fit(P)
    assert fit.status == jv.Status.CONVERGED and abs(fit.diagnose().inverse_roots["phi"][0]) > 1
    assert_allclose(fit.coef["phi"], peer.coefs, 1e-8)
    assert_allclose((np.eye(2) - peer.coefs.sum(axis=0)) @ fit.coef["mu"], peer.intercept, 1e-7)
    assert_allclose([fit.loglike, fit.nobs], [peer.llf, peer.nobs])
    shrunk = np.sqrt(peer.df_resid / peer.nobs)
    assert_allclose(fit.stderr["phi"], peer.stderr[1:].reshape(P, 2, 2).mT * shrunk, 1e-7)
    assert_allclose(fit.forecast(6).mean, peer.forecast(y[-P:], 6), 1e-9)
    assert_allclose(fit.forecast(6).cov, peer.mse(6) * shrunk**2, 1e-8)
    assert_allclose(fit.impulse_response(6).stderr, peer.irf(6).stderr() * shrunk, atol=1e-8)
    causality = peer.test_causality(1, 0, kind="wald").test_statistic
    assert_allclose(fit.granger(0, 1).statistic, causality / shrunk**2, 1e-7)
    for kind in ("prediction", "smoothed", "conditional"):
        assert_allclose(fit.residuals(kind), np.vstack([np.full((P, 2), N), peer.resid]), atol=1e-7)
    history = fit.historical_decomposition()
    assert_allclose(history.base[P:], peer.forecast(y[:P], ROWS - P), 1e-7)
    assert "VAR(2) in levels" in fit.summary() and "(conditional)" in fit.summary()


@pytest.mark.parametrize(
    "options",
    [
        {"gaps": True},
        {"exog": True},
        {"exog": True, "gaps": True, "fixed": {"phi1[y1,y2]": 0.0}},
        {"fixed": {"mu[y1]": 40.0}, "cov": "diagonal"},
        {"mean": False},
    ],
)
def test_each_option_maximises_the_dense_likelihood(options):
    y, options, exog = walk(root=0.9), dict(options), None
    if options.pop("gaps", False):
        y[[5, 6, 6, 30, 31, 33, -1], [0, 0, 1, 1, 1, 0, 1]] = N
    if options.pop("exog", False):
        exog = np.random.default_rng(1).normal(size=(ROWS, 2)) + 3
    fit = in_levels(y, exog=exog, **options)
    x = fit._results.estimates.x[0, fit._results.model.free]
    oracle.assert_is_maximum(fit, lambda x: dense_loglike(oracle.moved(fit, x), y, exog), x)


def test_a_trend_is_the_usual_regression_on_one():
    for seed in range(10):
        y = walk(seed, 1.0)
        found, peer = in_levels(y, exog=np.arange(ROWS)), VAR(y).fit(P, trend="ct")
        assert_allclose(found.loglike, peer.llf, 1e-9)
        held = in_levels(y, exog=np.arange(ROWS), fixed={"phi2[y1,y2]": peer.coefs[1, 0, 1]})
        assert_allclose(held.loglike, peer.llf, 1e-9)


def test_robust_errors_are_whites():
    from statsmodels.api import OLS

    y = walk()
    peer = OLS(y[P:, 1], np.column_stack([y[1:-1], y[:-2], np.ones(ROWS - P)])).fit(cov_type="HC0")
    assert_allclose(in_levels(y, stderr="robust").stderr["phi"][:, 1].ravel(), peer.bse[:4], 1e-6)


def test_gaps_updates_scenarios_and_saving(tmp_path):
    y = walk()
    y[[20, 58, 59, 65], [0, 1, 0, 1]] = N
    first = in_levels(y[:60])
    first.save(tmp_path / "fit.json")
    later, given = jv.load(tmp_path / "fit.json").update(y[60:]), np.full((3, 2), N)
    assert_allclose(later.loglike, dense_loglike(first, y))
    given[1, 0] = y[-1, 0]
    whole = np.vstack([y, given])
    (mean, cov), values = dense(first, whole), whole[P:].ravel()
    seen = ~np.isnan(values)
    gain = np.linalg.solve(cov[np.ix_(seen, seen)], cov[seen]).T
    expected = (mean + gain @ (values - mean)[seen]).reshape(-1, 2)
    assert_allclose(later.forecast(3, given=given).mean, expected[-3:], 1e-7)
    assert_allclose(first.update(y[60:]).impute().mean[20], expected[20 - P], 1e-7)


def test_the_model_starts_at_the_first_complete_rows(fit):
    y = np.vstack([np.full((40, 2), N), [[1, 1], [N, 2]], walk()])
    late = in_levels(y)
    assert_allclose([late.loglike, late._results.filter.loglike], fit.loglike)
    assert_allclose(late.forecast(2).mean, fit.forecast(2).mean)
    assert_allclose(late.residuals()[42:], fit.residuals(), atol=1e-8)
    assert np.isnan(late.residuals()[:42]).all() and np.isnan(late.impute().mean[41, 0])
    assert_allclose(late.likelihood()(late.coef), fit.loglike, 1e-6)
    assert "after row 44" in late.message


def test_estimation_error(fit):
    jacobian, weighted = oracle.delta_method(fit, lambda f: f.forecast(3).mean)
    added = fit.forecast(3, estimation_error=True).stderr ** 2 - fit.forecast(3).stderr ** 2
    assert_allclose(added, (jacobian * weighted).sum(axis=-1), 1e-5)


def test_shrink_runs_from_a_random_walk_to_least_squares(fit):
    loose = in_levels(walk(), shrink={"own": 1e4, "cross": 1e4})
    assert_allclose(loose.coef["phi"], fit.coef["phi"], 1e-4)
    assert_allclose(loose.coef["sigma"], VAR(walk()).fit(P).sigma_u, 2e-3)
    tight = in_levels(walk(), shrink={"own": 1e-4, "cross": 1e-6})
    assert_allclose(tight.coef["phi"], [np.eye(2), np.zeros((2, 2))], atol=1e-3)
    learned = in_levels(walk(), shrink="auto")
    assert tight.loglike < learned.loglike < fit.loglike
    assert_allclose(in_levels(walk(), shrink=learned.shrink).coef["phi"], learned.coef["phi"], 1e-2)
    assert jv.fit(walk()[:30], (15, 0), stationary=False, shrink="auto").converged


def sampled(y, **options):
    return bayes.sample(y, (P, 0), stationary=False, progress=False, **options)


def test_the_flat_posterior_is_the_textbook_one(fit):
    posterior, peer = sampled(walk(), draws=1500), VAR(walk()).fit(P)
    sigma = peer.sigma_u * peer.df_resid / (peer.df_resid - 3)
    assert_allclose(posterior.coef["sigma"].mean(axis=0), sigma, 0.03)
    errors = fit.stderr["phi"] * np.sqrt(peer.nobs / (peer.df_resid - 3))
    assert_allclose(posterior.coef["phi"].std(axis=0), errors, 0.06)
    assert_allclose((posterior.coef["phi"].mean(axis=0) - peer.coefs) / errors, 0, atol=0.08)
    assert_allclose(posterior.forecast(2).mean, fit.forecast(2).mean, 2e-3)
    for identify in (
        {"signs": {"y1": 1, "y2": 1}},
        {"instrument": fit.residuals()[:, 1], "series": 1},
    ):
        ours, theirs = (one.impulse_response(2, identify=identify) for one in (posterior, fit))
        assert (np.abs(ours.mean - theirs.mean) <= 0.3 * theirs.stderr).all()
        assert_allclose(ours.stderr, theirs.stderr, 0.2)
    assert "phi1[y1,y1]" in posterior.summary()


def test_gibbs_with_gaps_regressors_and_shrink_is_near_the_mode():
    y, exog = walk(root=0.9), np.random.default_rng(1).normal(size=ROWS)
    y[[5, 6, 30], [0, 0, 1]] = N
    fit = in_levels(y, exog=exog, shrink="auto")
    posterior = sampled(y, exog=exog, shrink="auto", draws=600, warmup=20)
    assert list(posterior.table().index[-2:]) == ["shrink[own]", "shrink[cross]"]
    for key in ("phi", "beta"):
        scores = (posterior.coef[key] - fit.coef[key]) / fit.stderr[key]
        assert np.abs(scores.mean(axis=0)).max() < 0.4
        assert_allclose(scores.std(axis=0), 1.1, atol=0.35)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": (1, 1)}, "MA terms"),
        ({"order": (1, 1, 0)}, "differencing"),
        ({"order": jv.ErrorCorrection(1, 0, 1)}, "ErrorCorrection"),
        ({"seasonal_order": (1, 0, 0, 4)}, "seasonal_order"),
        ({"shocks": "t"}, "shocks='t'"),
        ({"aggregate": {"y1": [1, 1]}}, "aggregate"),
        ({"fixed": {"sigma[y1,y1]": 1.0}}, "part of sigma"),
        ({"fixed": {"phi": np.eye(2)}}, "exact unit root"),
        ({"y": walk()[:20], "order": (6, 0)}, "too few rows"),
        ({"y": np.column_stack([walk()[:, 0], np.arange(ROWS)])}, "give a series exactly"),
        ({"y": np.column_stack([walk()[1:, 0], walk()[:-1, 0]])}, "give a series exactly"),
        ({"y": np.where(np.arange(ROWS)[:, None] % 2, walk(), N), "order": (2, 0)}, "complete"),
    ],
)
def test_what_it_cannot_do_is_named(options, message):
    with pytest.raises(
        ValueError, match=f"stationary=False.*{message}|{message}.*stationary=False"
    ):
        jv.fit(**{"y": walk(), "order": (1, 0)} | options, stationary=False)


def test_likelihood_ratios_need_the_same_first_rows(fit):
    smaller = in_levels(walk(), fixed={"phi": [np.full((2, 2), N), np.zeros((2, 2))]})
    shorter = jv.fit(walk()[1:], (1, 0), stationary=False)
    assert_allclose(
        jv.likelihood_ratio(smaller, fit).statistic, 2 * (fit.loglike - shorter.loglike)
    )
    with pytest.raises(ValueError, match="same p"):
        jv.likelihood_ratio(jv.fit(walk(), (1, 0), stationary=False), fit)


def test_many_series_at_once(fit):
    with pytest.warns(jv.FitWarning):
        fits = jv.fit_many([walk(), walk(1)[:50], walk()[:4]], (P, 0), stationary=False)
    assert_allclose(fits.forecast(2).mean[0], fit.forecast(2).mean)
    assert list(fits.converged) == [True, True, False]


@with_reference
def test_gertler_and_karadi():
    y = pd.read_csv(oracle.REFERENCE / "data" / "gertler_karadi.csv", index_col=0)
    identify = {"instrument": y.pop("surprise").dropna(), "series": "gs1"}
    found = jv.fit(y, (12, 0), stationary=False).impulse_response(24, identify=identify)
    assert_allclose(found.first_stage, 21.55, atol=0.005)
    expected = [[1, -0.1675, 0.1476, 0.5779], [-0.4293, -0.4736, -2.1261, 0.0667]]
    assert_allclose(found.mean[[0, 24], :, 0], expected, atol=1e-4)


@with_reference
def test_uhlig():
    y = jv.read_series(oracle.REFERENCE / "data" / "uhlig.csv")
    signs = {"rate": 1, "deflator": -1, "commodities": -1, "nonborrowed": -1}
    fit = jv.fit(y, (12, 0), stationary=False)
    found = fit.impulse_response(60, level=0.68, identify={"signs": signs, "steps": 5})
    points = np.stack([found.lower, found.mean, found.upper], axis=-1)[[0, 0, 60], [0, 3, 1], 0]
    expected = [[-0.01, 0.10, 0.21], [0.09, 0.22, 0.34], [-0.82, -0.49, -0.21]]
    assert_allclose(points, expected, atol=0.03)
    assert_allclose(found.accepted, 0.062, atol=0.006)
