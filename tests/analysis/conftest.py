import numpy as np
import pytest

import jaxvarma as jv


@pytest.fixture(scope="module")
def airline():
    y = np.random.default_rng(3).normal(size=(12, 12)).cumsum(axis=0).ravel().cumsum()
    return jv.fit(y, (0, 1, 1), seasonal_order=(0, 1, 1, 12))
