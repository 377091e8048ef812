"""A factor model at given coefficients, against one dense Gaussian vector."""

import pickle
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvarma as jv
from tests.families.factor.dense import GROWTH, Dense, coefficients, factor_weights

M, N = 6, 30
CASES = {
    "plain": (jv.Factors(2, 1), 0, {}, None),
    "everything": (jv.Factors(2, 2, 1), 1, {0: GROWTH, 3: [1, 1, 1]}, 6.0),
    "white": (jv.Factors(1, 0, 0, 0), 0, {1: [1, 2]}, None),
    "sums": (jv.Factors(3, 1, 2), 1, {0: GROWTH}, None),
}


class Case:
    def __init__(self, name):
        self.form, regressors, self.aggregate, self.df = CASES[name]
        self.coef, rng = (
            coefficients(M, *vars(self.form).values(), regressors),
            np.random.default_rng(1),
        )
        self.x = rng.normal(size=(N, regressors)) if regressors else None
        self.dense = Dense(self.coef, N, self.aggregate, self.x)
        y = self.y = self.dense.draw()
        y[rng.random(y.shape) < 0.3] = y[8:11] = y[:7, 2] = y[16:, 4] = y[:4, [0, 3]] = np.nan

    def exog(self, first=0, stop=N):
        return None if self.x is None else self.x[first:stop]

    def fit(self, rows=N):
        law = {"shocks": "t", "fixed": self.coef | {"df": self.df}} if self.df else {}
        options = {"fixed": self.coef, "aggregate": self.aggregate} | law
        return jv.fit(self.y[:rows], self.form, exog=self.exog(0, rows), **options)


@pytest.fixture(scope="module", params=CASES)
def case(request):
    return Case(request.param)


def errors(cov):
    return np.sqrt(cov.diagonal(axis1=1, axis2=2).clip(0))


def test_likelihood_factors_and_gaps(case):
    fit, dense = case.fit(), case.dense
    assert_allclose(fit.loglike, dense.loglike(case.y, case.df), 1e-11)
    found = fit.factors(), fit.impute(), fit.impute(aggregated=True)
    for (mean, stderr), part in zip(found, (dense.factors, dense.series, dense.sums), strict=True):
        expected, cov = dense.given(case.y, part)
        assert_allclose(mean, expected, atol=1e-9)
        assert_allclose(stderr, errors(cov), atol=1e-6)


def test_one_step_errors(case):
    fit, before = case.fit(), np.where(np.arange(N)[:, None] < 20, case.y, np.nan)
    mean, cov = case.dense.given(before, case.dense.sums)
    seen = ~np.isnan(case.y[20])
    root = np.linalg.cholesky(cov[20][np.ix_(seen, seen)])
    assert_allclose(fit.fitted()[20], mean[20], atol=1e-9)
    assert_allclose(fit.volatility()[20], errors(cov)[20], atol=1e-9)
    expected = np.linalg.solve(root, (case.y - mean)[20, seen])
    assert_allclose(fit.residuals("standardized")[20, seen], expected, atol=1e-9)


@pytest.mark.parametrize("aggregated", [False, True])
def test_a_saved_fit_updates_and_takes_a_scenario(case, aggregated, tmp_path):
    case.fit(18).save(tmp_path / "fit.json")
    fit = jv.load(tmp_path / "fit.json").update(case.y[18:22], case.exog(18, 22))
    fit = pickle.loads(pickle.dumps(fit))
    assert_allclose(fit.update(case.y[22:], case.exog(22)).loglike, case.fit().loglike, 1e-11)
    part = case.dense.sums if aggregated else case.dense.series
    for given in (case.y[22:], case.y[22:] * np.nan):
        mean, cov = case.dense.given(np.vstack([case.y[:22], given]), part)
        ahead = fit.forecast(N - 22, case.exog(22), given=given, aggregated=aggregated)
        assert_allclose(ahead.mean, mean[22:], atol=1e-9)
        assert_allclose(ahead.cov, cov[22:], atol=1e-9)
        scores = (ahead.paths(4000) - mean[22:]) / (errors(cov[22:]) + 1e-6)
        assert np.abs(scores.mean(axis=0)).max() < 0.07
        assert_allclose(scores.std(axis=0), errors(cov[22:]) > 1e-5, atol=0.08)


def test_news_is_dense_conditioning(case):
    old, new = case.y.copy(), case.y.copy()
    old[24:], new[27:] = np.nan, np.nan
    new[20] = np.where(np.isnan(new[20]), 0.5, new[20] + 1)  # filled in, or revised
    fit, dense = case.fit(24), case.dense
    rows = pd.DataFrame(new, pd.period_range("2000-01", periods=N, freq="M"))
    options = {
        "fixed": fit.coef,
        "aggregate": case.aggregate,
        "shocks": "t" if case.df else "normal",
    }
    fit = jv.fit(
        pd.DataFrame(old[:24], rows.index[:24]), case.form, exog=case.exog(0, 24), **options
    )
    changed, expected = ~np.isnan(new) & (old != new), dense.given(old, dense.sums)[0]
    for row, series in ((29, 0), (9, 2), (25, 4), (20, 1)):
        news = fit.news(rows[20:27], series, rows.index[row], case.exog(24, max(row + 1, 27)))
        weights = dense.weights(new, dense.sums)[row, series][changed[~np.isnan(new)]]
        assert_allclose(news.before, expected[row, series], atol=1e-9)
        assert_allclose(news.after, dense.given(new, dense.sums)[0][row, series], atol=1e-9)
        assert_allclose(news.table.weight, weights, atol=1e-9)
        assert_allclose(news.table.expected, expected[changed], atol=1e-9)
        assert_allclose(news.table.impact.sum(), news.after - news.before, atol=1e-9)


def test_responses_shares_and_history(case):
    fit, coef = case.fit(), case.coef
    responses = coef["loadings"] @ factor_weights(coef, 6)
    assert_allclose(fit.impulse_response(5).mean, responses, atol=1e-12)
    own = coef["variance"] * coef.get("rho", 0.0) ** (2 * np.arange(6)[:, None])
    total = (own + (responses**2).sum(axis=2)).cumsum(axis=0)
    shares = (responses**2).cumsum(axis=0) / total[..., None]
    assert_allclose(fit.variance_decomposition(6).mean, shares, atol=1e-12)
    history, factors = fit.historical_decomposition(), fit.factors().mean
    assert_allclose(history.base + history.shares.sum(axis=2), fit.impute().mean, atol=1e-10)
    if case.form == jv.Factors(2, 1):
        assert_allclose(history.shocks[1:], factors[1:] - factors[:-1] @ coef["phi"][0].T, 0, 1e-9)
        rest = history.base[-1] - coef["mu"]
        assert_allclose(
            rest, (fit.impute().mean - coef["mu"] - factors @ coef["loadings"].T)[-1], 0, 1e-3
        )


def test_the_gradient_and_the_jax_function(x64):
    case = Case("everything")
    y, x = np.tile(case.y, (2, 1)), np.tile(case.x, (2, 1))
    start = case.coef | {"df": case.df}
    options = {"fixed": {"loadings[y1,1]": start["loadings"][0, 0]}, "max_evals": 1, "shocks": "t"}
    with pytest.warns(jv.FitWarning, match="MAX_EVALS"):
        fit = jv.fit(y, case.form, exog=x, aggregate=case.aggregate, start=start, **options)
    quickly = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
    function = quickly(jax.value_and_grad(fit.likelihood()))
    value, slopes = function(fit.coef)
    assert_allclose(value, Dense(case.coef, 2 * N, case.aggregate, x).loglike(y, case.df), 1e-10)
    assert_allclose(value, fit.loglike, 1e-11)
    slopes["loadings"] = np.where(np.arange(2 * M).reshape(M, 2), slopes["loadings"], 0)
    for key, slope in fit.gradient.items():
        assert_allclose(slope, slopes[key], atol=1e-8)
    value, slopes = function(fit.coef | {"rho": fit.coef["rho"] + 2})
    assert value == -np.inf
    assert not any(np.any(np.asarray(slope)) for slope in slopes.values())
    assert_allclose(quickly(fit.likelihood())(fit.coef, y, x), fit.loglike, 1e-10)


def test_long_staggered_gaps_and_wild_units():
    m, n = 14, 40
    coef, units = coefficients(m, 3, 1, 0), 10.0 ** np.arange(-21, 21, 3)
    dense = Dense(coef, n)
    y = dense.draw()
    for j in range(m):
        y[3 + j : 20 + j, j] = np.nan
    scaled = {"loadings": units[:, None], "variance": units**2, "mu": units}
    fixed = {key: value * scaled.get(key, 1) for key, value in coef.items()}
    fit = jv.fit(y * units, jv.Factors(3), fixed=fixed)
    assert len(fit._results.state.carried)
    assert_allclose(fit.loglike + (~np.isnan(y) @ np.log(units)).sum(), dense.loglike(y), 1e-10)
    assert_allclose(fit.impute().mean / units, dense.given(y, dense.sums)[0], atol=1e-9)
