"""The sktime forecasters give the numbers of `fit` and `auto`."""

import inspect
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sktime.forecasting.base import ForecastingHorizon
from sktime.forecasting.model_evaluation import evaluate
from sktime.performance_metrics.forecasting import MeanAbsoluteError
from sktime.split import ExpandingWindowSplitter

import jaxvarma as jv
from jaxvarma._api.auto import _CHOICES
from jaxvarma.sktime import VARMA, AutoVARMA
from tests import oracle

N = 60
DATES = pd.date_range("2000-01-01", periods=N + 10, freq="MS", name="month")
X = pd.DataFrame(np.random.default_rng(0).normal(size=(N + 10, 2)), DATES, ["v", "u"])
NOISE = oracle.sample(0, oracle.random_params(0, 2, 1, 0), N + 10)
Y = pd.DataFrame(NOISE + X.to_numpy() @ [[1, 0.5], [0, -1]], DATES, ["b", "a"])
Y.iloc[20, 0] = np.nan
OPTIONS = {"order": (1, 0), "stderr": None}


@pytest.fixture(scope="module")
def direct():
    return jv.fit(Y[:N], exog=X[:N], **OPTIONS)


@pytest.fixture
def forecaster():
    return VARMA(**OPTIONS).fit(Y[:N], X[:N])


def assert_same(found, expected):
    assert_frame_equal(found, expected, check_freq=False, rtol=1e-9)


@pytest.mark.parametrize(("kind", "call"), [(VARMA, jv.fit), (AutoVARMA, jv.auto)])
def test_arguments_are_those_of_the_call(kind, call):
    ours, theirs = (
        {name: p.default for name, p in inspect.signature(f).parameters.items()}
        for f in (kind, call)
    )
    del theirs["y"], theirs["exog"]
    if theirs.pop("choices", None):
        theirs |= {"progress": False} | dict.fromkeys(_CHOICES, "auto")
    assert ours == theirs


def test_forecasts_intervals_and_variances(direct, forecaster):
    expected, fh = direct.forecast(3, X[N : N + 3], level=0.8), [1, 2, 3]
    assert_same(forecaster.predict(fh, X[N:]), expected.mean)
    assert_same(forecaster.predict(fh, X[N : N + 3].to_numpy()), expected.mean)
    assert_same(forecaster.predict_var(fh, X[N:]), expected.stderr**2)
    intervals = forecaster.predict_interval(fh, X[N:], coverage=[0.5, 0.8])
    assert_allclose(intervals.xs((0.8, "lower"), axis=1, level=(1, 2)), expected.lower)
    assert_allclose(intervals.xs((0.8, "upper"), axis=1, level=(1, 2)), expected.upper)
    quantiles = forecaster.predict_quantiles(fh, X[N:], alpha=[0.1, 0.5])
    assert_allclose(quantiles["a"], np.c_[expected.lower["a"], expected.mean["a"]])
    assert forecaster.get_fitted_params()["fit"].loglike == direct.loglike


def test_a_horizon_with_holes_needs_only_its_own_regressors(direct, forecaster):
    expected = direct.forecast(5, X[N : N + 5]).mean.iloc[[1, 4]]
    fh = ForecastingHorizon(pd.DatetimeIndex(list(expected.index)), is_relative=False)
    assert_same(forecaster.predict(fh, X.loc[expected.index, ["u", "v"]]), expected)


def test_a_sum_takes_in_the_regressors_of_rows_outside_the_horizon():
    y, x = Y[["a"]][:N].rolling(3).sum(), X[["u"]] + 5
    forecaster = VARMA(**OPTIONS, aggregate={"a": [1, 1, 1]}).fit(y, x[:N])
    expected = forecaster.fit_.forecast(4, x[N : N + 4], aggregated=True).mean
    assert_same(forecaster.predict([4], x[N + 1 :]), expected[3:])
    with pytest.raises(ValueError, match="no value of it for 2005-02"):
        forecaster.predict([4], x[N + 2 :])
    with pytest.raises(ValueError, match="no value of it for 2005-01"):
        forecaster.update(y[-1:].shift(2, "MS"), x[N + 1 : N + 2], update_params=False)


@pytest.mark.parametrize("d", [0, 1])
def test_update_predict_over_the_training_rows(d):
    y = Y[21:].to_period()
    forecaster = VARMA((1, d, 0), stderr=None).fit(y)
    cv = ExpandingWindowSplitter(fh=1, initial_window=1)
    found = forecaster.update_predict(y[:6], cv, update_params=False)
    assert_allclose(found.iloc[d:], forecaster.fit_.fitted()[1 + d : 6], 1e-9)
    assert found.iloc[:d].isna().all(axis=None)


def test_in_sample_predictions_are_one_step_ahead(direct, forecaster):
    found = forecaster.predict(np.arange(-N, 2), X[N:])
    assert found.iloc[0].isna().all()  # before the data
    assert_same(found[1:-1], direct.fitted())
    assert_same(found[-1:], direct.forecast(1, X[N : N + 1]).mean)
    assert_allclose(forecaster.predict_var([0]), [np.diag(direct.coef["sigma"])])
    first = np.diag(jv.autocovariance(direct.params, 0)[0])
    assert_allclose(forecaster.predict_var([1 - N]), [first])


@pytest.mark.parametrize("pieces", [[(N, N + 1), (N + 1, N + 4)], [(0, N + 4)], [(50, N + 4)]])
def test_update_keeps_the_estimates(direct, forecaster, pieces):
    for start, stop in pieces:
        forecaster.update(Y[start:stop][["a", "b"]], X[start:stop], update_params=False)
    expected = direct.update(Y[N : N + 4], X[N : N + 4]).forecast(2, X[N + 4 : N + 6], level=0.9)
    assert_same(forecaster.predict([1, 2], X), expected.mean)
    assert_allclose(forecaster.predict_interval([1, 2], X)["a", 0.9, "upper"], expected.upper["a"])


def test_update_estimates_again_on_all_rows(forecaster):
    forecaster.update(Y[N:-1], X[N:-1])
    expected = jv.fit(Y[:-1], exog=X[:-1], **OPTIONS).forecast(1, X[-1:])
    assert_same(forecaster.predict(1, X[-1:]), expected.mean)


def test_skipped_rows_are_gaps(direct, forecaster):
    later = Y[N : N + 3].copy()
    later.iloc[:2] = np.nan
    forecaster.update(later[2:], X[N + 2 : N + 3], update_params=False)
    expected = direct.update(later, X[N : N + 3])
    assert_same(forecaster.predict(1, X), expected.forecast(1, X[N + 3 : N + 4]).mean)
    assert forecaster.fit_.loglike == pytest.approx(expected.loglike)


def test_a_revised_row_moves_the_cutoff_back_and_sees_nothing_later(direct, forecaster):
    revised = Y[40:41] + 1
    forecaster.update(revised, update_params=False)
    phi, mu, beta = (direct.coef[key] for key in ("phi", "mu", "beta"))
    regression = mu + X[40:42].to_numpy() @ beta.T
    expected = regression[1] + phi[0] @ (revised.to_numpy()[0] - regression[0])
    assert_same(forecaster.predict(1), pd.DataFrame([expected], DATES[41:42], Y.columns))


def test_evaluate_on_a_series():
    y = Y["a"].to_period()
    cv = ExpandingWindowSplitter(fh=1, initial_window=N, step_length=3)
    found = evaluate(
        VARMA(**OPTIONS), cv, y, strategy="no-update_params", scoring=MeanAbsoluteError()
    )
    errors = jv.fit(y[:N], **OPTIONS).update(y[N:]).residuals("prediction")["a"]
    assert_allclose(found["test_MeanAbsoluteError"], errors[N::3].abs())


def test_auto_has_the_t_intervals_of_its_fit():
    y = Y[["a"]].copy()
    y.iloc[[10, 40]] += 15
    direct = jv.auto(y, period=1)
    forecaster = pickle.loads(pickle.dumps(AutoVARMA(period=1).fit(y)))
    upper = forecaster.predict_interval([0, 1, 2], coverage=0.99)["a", 0.99, "upper"]
    assert_allclose(upper[1:], direct.forecast(2, level=0.99).upper["a"])
    scale = np.sqrt(forecaster.predict_var([0]).iloc[0, 0] * (1 - 2 / direct.df))
    last = scipy.stats.t.ppf(0.995, direct.df, direct.fitted().iloc[-1, 0], scale)
    assert direct.df < 10 and upper.iloc[0] == pytest.approx(last)


@pytest.mark.parametrize(
    ("forecaster", "y", "exog", "message"),
    [
        (VARMA(**OPTIONS), 0 * X[["u"]] + 7, None, "'u' is always 7"),
        (VARMA(**OPTIONS), X + 10, X, "'v' is an exact function of 'v'"),
        (VARMA((1, 1, 0)), X[["u"]].assign(u=np.arange(N + 10)), None, "'u' is a straight line"),
    ],
)
def test_exact_relations_are_continued_with_a_warning(forecaster, y, exog, message):
    with pytest.warns(jv.FitWarning, match="no maximum, since " + message):
        forecaster.fit(y[:N], exog)
    assert_allclose(forecaster.predict([-1, 0, 1, 2]), y[N - 2 : N + 2], atol=1e-9)
    forecaster.update(y[N : N + 2], update_params=False)
    assert_allclose(forecaster.predict_quantiles(1, alpha=[0.9]), y[N + 2 : N + 3], atol=1e-9)


def test_series_set_aside_change_nothing_for_the_others():
    direct = jv.fit(Y[:N], (1, (0, 0), 0), exog=X[:N], stderr=None)
    y = Y.assign(idle=0.0, total=Y.a + 2 * Y.b)[["idle", "b", "a", "total"]]
    with pytest.warns(jv.FitWarning, match="'idle' is always 0; 'total' is an exact function"):
        forecaster = VARMA((1, (1, 0, 0, 1), 0), stderr=None).fit(y[:N], X[:N])
    y.loc[DATES[N], "idle"] = 1
    with pytest.warns(jv.FitWarning, match="relation of 'idle' no longer holds"):
        forecaster.update(y[N : N + 1], X[N : N + 1], update_params=False)
    expected = direct.update(Y[N : N + 1], X[N : N + 1]).forecast(2, X[N + 1 : N + 3])
    mean, variance = forecaster.predict([1, 2], X), forecaster.predict_var([1, 2], X)
    assert_same(mean[["b", "a"]], expected.mean)
    assert_same(variance[["b", "a"]], expected.stderr**2)
    assert_allclose(mean.total, mean.a + 2 * mean.b)
    assert_allclose(variance.total, expected.cov @ [2, 1] @ [2, 1])
    assert not mean.idle.any() and not variance.idle.any()


def test_a_relation_has_the_exact_quantiles_of_t_shocks():
    y = Y[["a"]].assign(rest=1 - 3 * Y.a)
    with pytest.warns(jv.FitWarning, match="'rest' is an exact function"):
        forecaster = VARMA(**OPTIONS, shocks="t", fixed={"df": 4}).fit(y)
    found = forecaster.predict_quantiles([-1, 1, 2, 5], alpha=[0.01, 0.99]).to_numpy()
    assert_allclose(found[:, 2:], 1 - 3 * found[:, [1, 0]], 1e-5)


def test_bad_input(forecaster):
    with pytest.raises(ValueError, match="regressor 'v', and X has no value of it for 2005-02"):
        forecaster.predict([1, 2], X[N : N + 1])
    with pytest.raises(ValueError, match="no value of it for 2005-01"):
        forecaster.update(Y[N:], update_params=False)
    with pytest.raises(ValueError, match=r"y has the columns \['a'\]"):
        forecaster.update(Y[N:][["a"]], X[N:])
    with pytest.raises(ValueError, match="fitted without regressors"):
        VARMA(**OPTIONS).fit(Y["a"][:N]).predict(1, X)
    with pytest.raises(ValueError, match="steps of 5"):
        VARMA(**OPTIONS).fit(Y.set_axis(5 * np.arange(len(Y))))
    with pytest.raises(ValueError, match="shocks must be one of"):
        VARMA((1, 0), shocks="cauchy").fit(Y)
    with pytest.raises(ValueError, match="too few observations"):
        VARMA((1, 0)).fit(Y[:3])


def test_without_sktime_the_import_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "sktime", None)
    for name in [name for name in sys.modules if name.startswith("jaxvarma") and "sktime" in name]:
        monkeypatch.delitem(sys.modules, name)
    with pytest.raises(ModuleNotFoundError, match="pip install sktime"):
        import jaxvarma.sktime  # noqa: F401
