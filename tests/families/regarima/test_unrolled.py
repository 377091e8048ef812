"""The short cuts behind a panel's forecasts give what the plain recursion does."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxvarma._data import memo
from jaxvarma._families.regarima.filter import Equation
from jaxvarma._families.regarima.resampling import Unrolled


@pytest.mark.parametrize("rows", [1, 5, 30, 100])
def test_the_triangular_system_is_the_recursion_whatever_the_units(rows):
    rng, units = np.random.default_rng(rows), np.array([1e-9, 1, 1e9])
    ar = rng.normal(0, 0.1, (3, 3, 3)) + np.eye(3) * [[[1.3]], [[-0.6]], [[0]]]
    ar[:, 0, 1:] = 0
    ma, none = rng.normal(0, 0.3, (2, 3)), np.zeros(3)
    lags = np.array([1, 2, 7]), np.array([1, 8])
    e = Equation(lags[0], ar * units[:, None] / units, lags[1], ma, np.eye(3), none, none, np.inf)
    values, past = rng.normal(size=(2, 8, 3)) * units
    memory = e.blank()._replace(values=values, shocks=past)
    shocks = rng.normal(size=(rows, 3, 4)) * units[:, None] * [[0], [1], [1]]
    unrolled, steps = Unrolled(e, rows), max(rows - 2, 1)
    found = unrolled.respond(shocks)
    assert_allclose(found, e.respond(shocks), 1e-8)
    assert not found[:, 0].any()
    expected = e.predict(memory, np.full((steps, 3), np.nan))[0][8:]
    assert_allclose(unrolled.predict(memory, steps), expected, 1e-8)


def test_kept_results_go_by_value_and_are_bounded():
    calls = []
    ones = memo.kept(lambda shape: calls.append(1) or np.ones(shape))
    assert ones(np.array([2, 3])) is ones(np.array([2, 3]))
    assert not ones(np.array([2, 3])).flags.writeable
    for extra in range(10):
        ones(2**19 + extra)
    ones(np.array([2, 3]))
    assert len(calls) == 12
    assert sum(size for _, size in memo._kept.values()) <= 2**25
