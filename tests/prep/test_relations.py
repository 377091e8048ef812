"""Series that are exact functions of time, other series and regressors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxvarma._prep.relations import Relations

RNG = np.random.default_rng(0)
A, B, X = RNG.normal(size=(3, 50))
TIME, NONE = np.arange(50.0), np.zeros((50, 0))


@pytest.mark.parametrize(
    ("column", "text"),
    [
        (0 * TIME, "'c' is always 0"),
        (1e9 + 0.1 * TIME, "'c' is a straight line"),
        (1e6 * A - 1e6 * B + 3, "'c' is an exact function of 'a', 'b'"),
        (2 * X, "'c' is an exact function of 'x'"),
        (A + X + TIME, "'c' is an exact function of time, 'a', 'x'"),
    ],
)
def test_a_relation_is_found_through_gaps_and_continued(column, text):
    y, exog = np.column_stack([A, B, column]), X[:, None]
    seen = y[:40].copy()
    seen[[0, 7], 2] = seen[3, 0] = np.nan
    found = Relations.find(seen, exog[:40])
    assert found.aside == (2,) and found.described("abc", "x") == [text]
    assert_allclose(found.values(y[40:], exog[40:], 40)[:, 0], column[40:], 1e-9)
    assert not found.broken(y[40:], exog[40:], 40).any()
    y[45, 2] += 1e-3 * (1 + abs(y[45, 2]))
    assert found.broken(y[40:], exog[40:], 40).all()


def test_noise_short_series_and_chance_agreements_are_no_relation():
    one_sale = (TIME == 9) * 1.0
    for y in (np.c_[A, A + 1e-6 * B], np.c_[A, B, X][:3], np.c_[one_sale, 2 * one_sale]):
        assert Relations.find(y, NONE[: len(y)]).aside == ()
