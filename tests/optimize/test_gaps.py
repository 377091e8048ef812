"""Many gaps in many series: the filter's own derivative, with its Hessian spread over threads."""

import numpy as np
from numpy.testing import assert_allclose

import jaxvarma as jv
from jaxvarma._optimize import curvature
from tests import oracle


def test_the_two_halves_of_the_hessian_agree(monkeypatch):
    y = oracle.sample(0, oracle.random_params(1, 8, 1, 1, 0.6, 0.4), 300)
    y[np.random.default_rng(0).random(y.shape) < 0.2] = np.nan
    found, along = [], curvature._along_free
    monkeypatch.setattr(curvature, "_along_free", lambda *a: found.append(along(*a)) or found[-1])
    with oracle.quietly():
        fit = jv.fit(y, (1, 1), starts=1, fixed={"theta": 0.3 * np.eye(8) + np.diag([np.nan] * 8)})
    assert_allclose(fit.loglike, oracle.loglike(fit.params, y), 1e-10)
    hessian = found[0][0][:, fit._results.model.free]
    assert_allclose(hessian, hessian.T, atol=1e-9 * np.abs(hessian).max())
