import numpy as np
import pandas as pd
import pytest

import jaxvarma as jv
from jaxvarma._model.structure import Structure
from jaxvarma._optimize.maximize import is_degenerate
from tests import oracle

NOISE = np.random.default_rng(3).normal(size=(121, 2))
TURN = np.array([[0.6, -0.8], [0.8, 0.6]])
SHEAR = np.array([[0.3, 40], [0, 0.3]])


@pytest.mark.parametrize(
    ("d", "phi", "theta", "expected"),
    [
        (0, 0.5 * np.eye(2), 0.9 * TURN, False),
        (0, 0.5 * np.eye(2), TURN, True),
        (1, 0.5 * np.eye(2), np.diag([-1, 0]), True),
        (0, 0.5 * np.eye(2), np.eye(2), False),  # differenced beforehand
        (0, np.diag([0.9, 0]), np.diag([1, 0]), True),
        (1, np.diag([0.9, 0]), np.diag([1, 0]), False),
        (0, SHEAR, SHEAR - 0.1 * np.eye(2), True),
        (0, SHEAR, 0.5 * np.eye(2), False),
    ],
)
def test_the_rule_is_free_of_units(d, phi, theta, expected):
    s, units = Structure(2, (1, d, 1)), np.array([1e-4, 1e3])
    ratio = units[:, None] / units
    x = s.join({"phi": phi * ratio, "theta": theta * ratio, "sigma": np.diag(units**2)})
    assert is_degenerate(s, np.stack([x, np.nan * x]), np.array([200, 0])).tolist() == [
        expected,
        False,
    ]


def test_a_degenerate_fit_says_so_and_is_not_selected(tmp_path):
    with pytest.warns(jv.FitWarning, match="forecasts from it are unreliable.*auto"):
        fit = jv.fit(NOISE, (1, 1), stderr=None)
    fit.save(tmp_path / "fit.json")
    for one in (fit, jv.load(tmp_path / "fit.json").update(NOISE[:2])):
        assert one.degenerate and one.converged and "unreliable" in one.summary()
    with pytest.warns(jv.FitWarning, match="1 are degenerate"):
        fits = jv.fit_many([NOISE, oracle.shipped("nag").to_numpy()], (1, 1), stderr=None)
    assert fits.degenerate.tolist() == fits.table().degenerate.tolist() == [True, False]


def test_over_differencing_is_harmless():
    with pytest.warns(jv.FitWarning, match="BOUNDARY") as caught:
        fit = jv.fit(np.diff(NOISE[:, 0]), (1, 1))
    assert not fit.degenerate and "unreliable" not in str(caught[0].message)


@pytest.mark.filterwarnings("ignore::jaxvarma.FitWarning")
def test_select_order_passes_over_a_degenerate_fit_that_scores_better():
    passed_over = 0
    for seed in range(6):
        y = np.random.default_rng(seed).normal(size=(100, 2))
        choice = jv.select_order(y, 1, 1, criterion="aic", stderr=None)
        assert choice.best.aic == choice.table.aic[~choice.table.degenerate].min()
        passed_over += choice.best.aic > choice.table.aic.min()
    assert passed_over


@oracle.needs_reference
def test_the_us_fit_that_forecasts_169_times_worse():
    y = pd.read_csv(oracle.REFERENCE / "data" / "us_macro.csv")[:121]
    with pytest.warns(jv.FitWarning, match="unreliable"):
        assert jv.fit(y, (1, 1), stderr=None).degenerate


@pytest.mark.filterwarnings("error::jaxvarma.FitWarning")
def test_fixed_seasons_are_no_accident():
    noise = np.random.default_rng(4).normal(size=(360, 2))
    y = noise + 3 * np.sin(np.pi * np.arange(360) / 6)[:, None]
    own = {key: np.where(np.eye(2), np.nan, 0) for key in ("seasonal_phi", "seasonal_theta")}
    centres = {"first_lags": {"seasonal_phi": (0.9, 0.4), "seasonal_theta": (0.7, 0.7)}}
    with pytest.warns(jv.FitWarning, match="The seasons hardly fade"):
        exact = jv.fit(y[:240], (1, 0), seasonal_order=(1, 0, 1, 12), fixed=own, shrink=centres)
    assert np.diag(exact.coef["seasonal_theta"][0]).max() > 0.99
    for fit in (exact, jv.auto(y[:240], period=12)):
        assert not fit.degenerate and "not be stationary" not in fit.message
        errors = fit.update(y[240:]).residuals("prediction")[-120:]
        assert np.mean(errors**2) < 1.2 * np.mean(noise[240:] ** 2)


def test_select_order_takes_an_ma_unit_root_only_on_strong_evidence():
    noise = np.random.default_rng(0).normal(size=(400, 2))
    over = np.column_stack([np.diff(noise[:, 0]), noise[1:, 1]])
    short = jv.select_order(over[:100], 1, 1, stderr=None)
    leader = short.table.loc[short.table.aicc.idxmin()]
    assert leader.q == 1 and not leader.degenerate
    assert short.best.params.theta.size == 0 and 0 < short.best.aicc - leader.aicc < 50
    with oracle.quietly():
        long = jv.select_order(over, 1, 1, stderr=None)
    assert abs(np.linalg.eigvals(long.best.params.theta[0])).max() > 0.999
