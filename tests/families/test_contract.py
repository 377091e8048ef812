"""What every family of models promises: filtering, updates, forecasts, scenarios and saving."""

import pkgutil
from functools import cache, reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal

import jaxvarma as jv
from jaxvarma import _families

MODELS = {
    "varma": {"order": (1, 1)},
    "factor": {"order": jv.Factors(1)},
    "regarima": {"order": (1, 0), "method": "multistep"},
    "var": {"order": (2, 0), "stationary": False},
}
SAMPLE, STEPS = 150, 4

pytestmark = pytest.mark.filterwarnings("ignore::jaxvarma.FitWarning")


def series(seed):
    """Three series with a common AR(1) part, and a gap before and after the sample's end."""
    rng = np.random.default_rng(seed)
    y, common = rng.standard_normal((SAMPLE + 10, 3)), 0.0
    for row in y:
        common = 0.7 * common + rng.standard_normal()
        row += 20 + common * np.array([1.0, 0.8, 0.6])
    y[60, 1] = y[SAMPLE + 2, 0] = np.nan
    return y


Y = series(0)


@cache
def fitted(family, transform):
    return jv.fit(Y[:SAMPLE], transform=transform, **MODELS[family])


@pytest.fixture(params=MODELS)
def family(request):
    return request.param


@pytest.fixture(params=[None, "log"])
def fit(request, family):
    return fitted(family, request.param)


def assert_same_forecast(one, other, rtol=1e-8):
    one, other = one.forecast(STEPS), other.forecast(STEPS)
    for name in ("mean", "lower", "upper"):
        assert_allclose(getattr(one, name), getattr(other, name), rtol)


def test_every_family_is_tested():
    assert {p.name for p in pkgutil.iter_modules(_families.__path__) if p.ispkg} == set(MODELS)
    assert [fitted(name, None)._results.model.family for name in MODELS] == list(MODELS)


def test_the_likelihood_is_the_density_of_the_one_step_errors(family):
    fit = fitted(family, None)
    errors, run = Y[:SAMPLE] - fit.fitted(), fit._results.filter
    cov, seen = run.one_step_cov(np.arange(SAMPLE)), ~np.isnan(errors)
    densities = [
        multivariate_normal.logpdf(errors[t, seen[t]], cov=cov[t][np.ix_(seen[t], seen[t])])
        for t in np.flatnonzero(seen.any(axis=1))
    ]
    assert_allclose([fit.loglike, run.loglike], sum(densities), 1e-9)
    assert fit.nobs == len(densities)
    assert_allclose(fit.residuals("prediction"), errors)
    assert_allclose(fit.volatility()[seen] ** 2, cov.diagonal(axis1=1, axis2=2)[seen])


def test_smoothing_keeps_the_data_and_fills_the_gap(fit):
    mean, stderr = fit.impute()
    seen = ~np.isnan(Y[:SAMPLE])
    assert_allclose(mean[seen], Y[:SAMPLE][seen])
    assert_array_equal(stderr > 1e-6, ~seen)
    assert 15 < mean[60, 1] < 25


def test_updates_give_what_one_pass_over_all_the_rows_gives(fit):
    updated = fit.update(Y[SAMPLE : SAMPLE + 3]).update(Y[SAMPLE + 3 :])
    assert_same_forecast(updated, fit.update(Y[SAMPLE:]))
    record = updated._results
    assert_allclose(updated.loglike, record.scored().loglike, 1e-10)
    assert updated.nobs == fit.nobs + 10
    for name, value in record.state._asdict().items():
        assert_allclose(value, getattr(record.filter.state, name), 1e-7, 1e-9, err_msg=name)


def test_one_update_finds_the_outliers_that_single_rows_do(family):
    fit, later = jv.fit(Y[:SAMPLE], outliers="auto", **MODELS[family]), Y[SAMPLE:].copy()
    later[[3, 7], 1] += 15
    by_rows = reduce(lambda own, row: own.update(row[None]), later, fit)
    at_once = fit.update(later)
    found, expected = (own._results.prep.outliers for own in (at_once, by_rows))
    assert [one[:2] for one in found][-2:] == [(SAMPLE + 3, 1), (SAMPLE + 7, 1)]
    assert_allclose([one.size for one in found], [one.size for one in expected])
    assert_same_forecast(at_once, by_rows)


def test_the_forecast_is_centred_on_the_next_rows_prediction(fit):
    later, forecast = fit.update(Y[SAMPLE:]), fit.forecast(STEPS)
    width = forecast.upper[0] - forecast.lower[0]
    assert (np.abs(forecast.quantile(0.5)[0] - later.fitted()[SAMPLE]) < 0.05 * width).all()
    paths = fit.simulate(STEPS, paths=4000, seed=1)
    assert_allclose(((paths > forecast.lower) & (paths < forecast.upper)).mean(), 0.95, atol=0.015)


@pytest.mark.parametrize("driven_by", [None, [0]])
def test_a_scenario_keeps_its_cells_and_moves_the_others(fit, family, driven_by):
    given, free = np.full((STEPS, 3), np.nan), fit.forecast(STEPS)
    given[0, 0] = free.upper[0, 0]
    if driven_by and family == "factor":
        with pytest.raises(ValueError, match="do not go with Factors"):
            fit.forecast(STEPS, given=given, driven_by=driven_by)
        return
    scenario = fit.forecast(STEPS, given=given, driven_by=driven_by)
    assert_allclose([scenario.lower[0, 0], scenario.upper[0, 0]], given[0, 0])
    assert (scenario.mean[0, 1:] > free.mean[0, 1:] + 0.3).all()


@pytest.mark.parametrize("data", [True, False])
def test_a_saved_fit_forecasts_and_updates_as_before(fit, data, tmp_path):
    fit.save(tmp_path / "fit", data=data)
    loaded = jv.load(tmp_path / "fit")
    assert_same_forecast(loaded, fit, 1e-12)
    one, other = loaded.update(Y[SAMPLE:]), fit.update(Y[SAMPLE:])
    assert_same_forecast(one, other)
    assert_allclose(one.loglike, other.loglike, 1e-12)


def test_a_saved_panel_forecasts_as_its_members_do(family, tmp_path):
    ys = [series(1)[:100], np.ones((50, 3)), Y[:SAMPLE]]
    fits = jv.fit_many(ys, progress=False, **MODELS[family])
    fits.save(tmp_path / "fits", data=False)
    for panel in (fits, jv.load(tmp_path / "fits")):
        mean = panel.forecast(STEPS).mean
        assert np.isnan(mean[1]).all()
        for i in (0, 2):
            assert_allclose(mean[i], fits[i].forecast(STEPS).mean, 1e-9)
