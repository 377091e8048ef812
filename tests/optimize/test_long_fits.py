"""Long series are fitted from their summary, unless that could miss the maximum."""

import tracemalloc

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose
from statsmodels.tsa.arima.model import ARIMA

import jaxvarma as jv
from jaxvarma._kalman.filter import filter_series
from jaxvarma._optimize import maximize
from jaxvarma._optimize.multistart import Search
from tests import oracle

N = 20_000
SHOCKS, EXOG = np.random.default_rng(0).normal(size=(2, N))


@pytest.mark.parametrize(
    ("theta", "expected"), [(0.6, ["Summarized"]), (0.97, ["Summarized", "RowLayout"])]
)
def test_the_maximum_and_its_errors_are_those_of_a_peers_likelihood(theta, expected, monkeypatch):
    layouts = []

    def search(problem, options):
        layouts.append(type(problem.plan.layout).__name__)
        return Search(problem, options)

    monkeypatch.setattr(maximize, "Search", search)
    y = 50 + 2 * EXOG + scipy.signal.lfilter([1, -theta], [1, 0.3], SHOCKS)
    fit = jv.fit(y, (1, 1), exog=EXOG)
    assert layouts == expected
    peer = ARIMA(y, EXOG, (1, 0, 1))
    peer.ssm.tolerance = 0

    def loglike(x):
        return peer.loglike(x[[2, 3, 0, 1, 4]] * [1, 1, 1, -1, 1])

    oracle.assert_is_maximum(fit, loglike, fit.table().iloc[:, 0].to_numpy())


def test_a_forecast_keeps_no_matrix_for_each_row():
    m, rows = 24, 20_000
    y = np.random.default_rng(0).normal(size=(rows, m))
    fit = jv.fit(y, (0, 0), stderr=None)
    whole = filter_series(fit._results.structure, fit._results.estimates.reduced, fit._results.data)
    tracemalloc.start()
    ahead = fit.forecast(1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < whole.cov.nbytes / 2
    assert_allclose(ahead.mean[0], y.mean(axis=0), atol=1e-6)
