"""The sampler summarises a long series only where the whole posterior allows it."""

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose

import jaxvarma as jv
from jaxvarma import bayes
from jaxvarma._bayes import sampling
from tests import oracle

SHOCKS = np.random.default_rng(0).normal(size=10_000)


@pytest.mark.parametrize(("theta", "layout"), [(0.6, "Summarized"), (0.95, "RowLayout")])
def test_the_posterior_sits_on_the_maximum(theta, layout, monkeypatch):
    seen, around = [], sampling.Sampler.around
    monkeypatch.setattr(sampling.Sampler, "around", lambda *a: seen.append(a[0]) or around(*a))
    y = 5 + scipy.signal.lfilter([1, -theta], [1], SHOCKS)
    with oracle.quietly():
        draws = bayes.sample(y, (0, 1), draws=200, warmup=100, progress=False).params.theta
    assert type(seen[0].problem.plan.layout).__name__ == layout
    fit = jv.fit(y, (0, 1))
    error = fit.stderr["theta"].item()
    assert abs(draws.mean() - fit.coef["theta"].item()) < 0.3 * error
    assert_allclose(draws.std(), error, 0.2)
