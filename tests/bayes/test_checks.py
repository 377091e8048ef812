"""What `to_arviz` adds for model checks, against dense Gaussians. The draws are made up."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxvarma import bayes
from jaxvarma._bayes.chains import ChainOptions
from jaxvarma._bayes.draws import Draws
from jaxvarma._data.labels import read_y
from jaxvarma._data.series import Series
from jaxvarma._model.specification import specify
from tests import oracle

arviz = pytest.importorskip("arviz")
N, PARAMS = 8, oracle.random_params(0, 2, 1, 1)
Y = oracle.sample(0, PARAMS, N)
Y[0, 1] = Y[3] = np.nan


def exported(order, count=4, blocks=(), **options):
    y, labels = read_y(pd.DataFrame(Y, pd.period_range("2020-01", periods=N, freq="M")))
    model, series = specify(labels.names, (), order, **options), Series.of([y], [y[:, :0]])
    x = np.tile(model.form.join(PARAMS._asdict() | dict(blocks)), (count, 1))
    settings = ChainOptions(count // 2, 1, 2, 0, 0.9, 1)
    draws = Draws(model, labels, series, settings, x, x[:, :0], model.free, x[0], 0, True)
    return bayes.Posterior(draws).to_arviz()


def without(t):
    return np.where(np.arange(N)[:, None] == t, np.nan, Y)


def test_a_stationary_model_is_scored_and_replicated():
    data, rows = exported((1, 1), 4000), [0, 1, 2, 4, 5, 6, 7]
    expected = [oracle.loglike(PARAMS, Y) - oracle.loglike(PARAMS, without(t)) for t in rows]
    assert_allclose(data.log_likelihood["y"][1, 0], expected)
    assert_array_equal(data.observed_data["y"], Y)
    replicas, seen = data.posterior_predictive["y"].values.reshape(4000, -1), ~np.isnan(Y).ravel()
    cov = oracle.covariance(PARAMS, N)[np.ix_(seen, seen)]
    assert np.isnan(replicas[:, ~seen]).all()
    assert_allclose(replicas[:, seen].mean(axis=0), np.tile(PARAMS.mu, N)[seen], atol=0.15)
    assert_allclose(np.cov(replicas[:, seen].T), cov, atol=0.1 * cov.max())


def test_differences_with_a_gap_in_the_first_row():
    data = exported((1, 1, 1), mean=True)
    whole, *others = (oracle.integrated(PARAMS, without(t), [1])[0] for t in (-1, 1, 2, 4, 5, 6, 7))
    assert_allclose(data.log_likelihood["y"][0, 0], whole - np.array(others))
    assert_array_equal(data.posterior_predictive["y"][0, 0, 0], Y[0])


def test_other_shocks_have_one_step_densities():
    blocks = {"df": 5.0, "arch": 0.2, "garch": 0.5}
    data = exported((1, 1), blocks=blocks, shocks="t", volatility="garch")
    assert_allclose(data.log_likelihood["y"][0, 0].sum(), oracle.garch(PARAMS, Y, 0.2, 0.5, 5.0)[0])
    assert_array_equal(np.isnan(data.posterior_predictive["y"][0, 0]), np.isnan(Y))


@pytest.mark.filterwarnings("ignore")
def test_arviz_runs_its_checks_on_a_sampled_var():
    y = oracle.sample(1, PARAMS._replace(theta=PARAMS.theta[:0]), 60)
    y[0, 1] = np.nan
    data = bayes.sample(y, (1, 0), stationary=False, draws=200, progress=False).to_arviz()
    assert data.log_likelihood["y"].shape == (2, 200, 58)
    assert 3 < arviz.loo(data).p_loo < 20
