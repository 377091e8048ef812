"""Johansen's tests of restrictions on cointegrating vectors and loadings."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import jaxvarma as jv
from tests import oracle


@pytest.fixture(scope="module")
def y():
    rng = np.random.default_rng(0)
    trend = rng.normal(size=(150, 1)).cumsum(axis=0)
    return pd.DataFrame(trend * [1, 1, 3] + rng.normal(size=(150, 3)), columns=list("abc"))


def by_search(y, rank, vectors, loading, known):
    """The least log-determinant of a VAR(1) in error-correction form, and its `Pi`."""
    levels, changes = (a - a.mean(axis=0) for a in (y.to_numpy()[:-1], np.diff(y, axis=0)))
    count = vectors.shape[1] * (rank - known.shape[1])

    def pi(x):
        relations = np.hstack([known, vectors @ x[:count].reshape(vectors.shape[1], -1)])
        return loading @ x[count:].reshape(-1, rank) @ relations.T

    def volume(x):
        return np.linalg.slogdet(np.cov((changes - levels @ pi(x).T).T))[1]

    start = np.random.default_rng(1).normal(size=count + loading.shape[1] * rank) / 10
    found = minimize(volume, start, tol=1e-9)
    return found.fun, pi(found.x)


@pytest.mark.parametrize(
    ("rank", "asked", "df"),
    [
        (1, {"vectors": np.array([[1, 0], [-1, 0], [0, 1]])}, 1),
        (2, {"loading": np.eye(3, 2)}, 2),
        (2, {"known": np.array([[1], [-1], [0]])}, 1),
        (1, {"vectors": np.eye(3, 2), "loading": np.array([[1], [-1], [0]])}, 3),
    ],
)
def test_the_closed_forms_are_the_maxima(y, rank, asked, df):
    free = {"vectors": np.eye(3), "loading": np.eye(3), "known": np.eye(3, 0)}
    found = jv.cointegration_test(y, 1).restrict(rank, **asked)
    volume, pi = by_search(y, rank, **(free | asked))
    assert_allclose(found.statistic, 149 * (volume - by_search(y, rank, **free)[0]), atol=1e-4)
    assert_allclose(found.loading @ found.vectors.T, pi, atol=1e-4)
    assert found.df == df


def test_series_may_be_named(y):
    test = jv.cointegration_test(y, 2, trend="level")
    named = test.restrict(1, vectors=["c", "b"])
    assert_allclose(named.statistic, test.restrict(1, vectors=np.eye(3)[:, 1:]).statistic)
    assert_allclose(named.vectors[:2, 0], [0, 1], atol=1e-12)
    spread = test.restrict(1, known=pd.Series({"c": 0, "b": -1, "a": 1}))
    assert_allclose(spread.statistic, test.restrict(1, vectors=[1, -1, 0]).statistic)
    for asked, message in [
        ({}, "restrict nothing"),
        ({"vectors": ["a"]}, "too few for rank 2"),
        ({"vectors": np.ones((3, 2))}, "independent"),
        ({"loading": np.eye(2)}, "each of the 3 series"),
        ({"known": [1, -1, 0]}, "trend='drift'"),
    ]:
        with pytest.raises(ValueError, match=message):
            test.restrict(2, **asked)


@pytest.mark.skipif(not oracle.REFERENCE.exists(), reason="no ../shared/reference")
def test_danish_money_demand():
    y = jv.read_series(oracle.REFERENCE / "data" / "denmark.csv")
    test = jv.cointegration_test(y, 2, trend="level", exog=np.eye(4, 3)[y.index.quarter - 1] - 0.25)
    opposite = test.restrict(1, vectors=[[1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, 0, 1]])
    assert_allclose(opposite[:2], (0.04, 1), atol=0.005)
    assert_allclose(test.restrict(1, loading=["LRM"])[:2], (6.66, 3), atol=0.005)
