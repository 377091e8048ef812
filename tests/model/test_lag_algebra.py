"""The NumPy lag polynomial, against dense block Toeplitz matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxvarma._model.lag_algebra import response, solve


def dense(c, rows):
    terms = (np.kron(np.eye(rows, k=-lag), term) for lag, term in enumerate(c, 1))
    return np.eye(rows * c.shape[-1]) - sum(terms)


@pytest.mark.parametrize("lags", [[], [1], [1, 2, 3], [4], [1, 4, 5], [2, 11]])
@pytest.mark.parametrize(("pattern", "k"), [(np.eye(3), 30), (np.ones((3, 3)), 2)])
@pytest.mark.parametrize(("given", "rows"), [(1, 1), (1, 9), (4, 5), (9, 9)])
def test_responses_solve_the_stacked_system(lags, pattern, k, given, rows):
    rng, lags = np.random.default_rng(0), np.array(lags, int)
    ar, ma = rng.normal(0, 0.4, (2, 2, 11, 3, 3)) * pattern * (1 + 0.5j)
    ar[:, ~np.isin(np.arange(1, 12), lags)], ma[:, 1:5] = 0, 0
    shocks = np.pad(rng.normal(size=(given, 3, k)), ((0, rows - given), (0, 0), (0, 0)))
    found = response(ar, ma, shocks[:given], rows)
    for one, left, right in zip(found, ar, ma, strict=True):
        moved = dense(right, rows) @ shocks.reshape(-1, k)
        expected = np.linalg.solve(dense(left, rows), moved).reshape(shocks.shape)
        assert_allclose(one, expected, atol=1e-10)
        sparse = solve(left[lags - 1], moved.reshape(shocks.shape), lags)
        assert_allclose(sparse, expected, atol=1e-10)
