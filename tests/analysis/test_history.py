"""The historical decomposition adds up to the user's series, whatever the preprocessing."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvarma as jv
from tests import oracle

pytestmark = pytest.mark.filterwarnings("ignore::jaxvarma.FitWarning")
DAYS = pd.date_range("2023-01-02", periods=150)
NOISE = oracle.sample(2, oracle.random_params(2, 2, 1, 0), 150) / 10
Y = pd.DataFrame(np.exp(3 + NOISE + 0.3 * (DAYS.day_of_week == 4)[:, None]), DAYS, ["a", "b"])
Y.iloc[70, 0] *= 5


def total(history):
    return history.base + history.shares.sum(axis=2)


def test_outliers_are_in_the_base():
    y = jv.read_series(Path(__file__).parents[2] / "data" / "us_rates.csv")
    fit = jv.auto(y)
    assert len(fit.outliers)
    assert_allclose(total(fit.historical_decomposition(levels=True)), y, atol=1e-9)


@pytest.mark.parametrize("d", [0, 1])
def test_under_a_log_shocks_divide_the_gap_from_the_path_without_them(d):
    fit = jv.fit(Y, (1, d, 0), transform="log", calendar=jv.Calendar(("week",)), outliers="auto")
    assert len(fit.outliers)
    logs, whole = fit.historical_decomposition(), fit.historical_decomposition(levels=True)
    assert_allclose(total(logs), np.log(Y).diff() if d else np.log(Y), atol=1e-10)
    assert_allclose(total(whole), Y, 1e-10)
    shares = np.nancumsum(logs.shares, axis=0) if d else logs.shares
    without = Y.to_numpy() / np.exp(shares.sum(axis=2))
    assert_allclose(whole.base, without, 1e-9)
    logarithmic_mean = (Y.to_numpy() - without)[1:] / np.log(Y.to_numpy() / without)[1:]
    assert_allclose(whole.shares[1:], logarithmic_mean[..., None] * shares[1:], 1e-7, 1e-12)


def test_closed_days_gaps_sums_and_constants():
    y = Y.copy()
    y.loc[DAYS.day_of_week == 6, "a"] = 0
    y.iloc[40, 1] = np.nan
    y = y.assign(both=y.a + 2 * y.b, five=5.0)
    fit = jv.auto(y)
    history = fit.historical_decomposition(levels=True)
    assert_allclose(total(history), y.fillna(fit.impute().mean), atol=1e-9)
    a, b, both, five = history.shares.swapaxes(0, 1)
    assert not a[DAYS.day_of_week == 6].any() and a[DAYS.day_of_week < 6, 0].all()
    assert_allclose(both, a + 2 * b, atol=1e-7)
    assert not five.any() and not history.shocks[:, 2:].any()
    alone = jv.auto(y[["a", "b"]]).historical_decomposition(levels=True)
    assert_allclose(history.shares[:, :2, :2], alone.shares, atol=1e-6)
