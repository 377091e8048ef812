"""`auto` compiles nothing, and `jaxvarma warm` compiles what small models share."""

import jax.monitoring
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvarma as jv
from jaxvarma._api import fitting
from jaxvarma._cli import main
from jaxvarma._optimize import problem
from jaxvarma._runtime import programs
from jaxvarma._runtime.programs import in_bulk
from tests import oracle
from tests.runtime.test_limits import runner

pytestmark = pytest.mark.filterwarnings("ignore::jaxvarma.FitWarning")


@pytest.fixture
def built(monkeypatch):
    """The programs that were asked for, and any other compilation by JAX."""
    found, prefetch = [], programs.prefetch

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            found.append(event)

    monkeypatch.setattr(programs, "prefetch", lambda r: found.append(r) or prefetch(r))
    jax.monitoring.register_event_duration_secs_listener(listen)
    yield found
    jax.monitoring.unregister_event_duration_listener(listen)


def table(m, rows, freq, walks=0):
    noise = np.random.default_rng(rows).standard_t(8, size=(rows + 1, m))
    y = noise[1:] + 0.4 * noise[:-1]
    y[:, :walks] = y[:, :walks].cumsum(axis=0)
    index = pd.period_range("1990", periods=rows, freq=freq) if freq else None
    return pd.DataFrame(y, index).add_prefix("y")


@pytest.mark.parametrize(
    ("m", "rows", "freq", "walks", "extra"),
    [
        (2, 60, "Y", 0, "outlier"),
        (2, 600, None, 2, "gaps"),
        (3, 120, "Q", 1, "regressor"),
        (3, 90, "Q", 2, "gaps"),
        (4, 150, "M", 4, ""),
        (6, 80, None, 0, ""),
        (1, 400, "D", 1, "gaps"),
    ],
)
def test_auto_with_its_summary_and_forecasts_compiles_nothing(m, rows, freq, walks, extra, built):
    y, x = table(m, rows, freq, walks), np.cos(np.arange(rows + 4.0) ** 2)
    if extra == "gaps":
        y.iloc[[0, 1, 2, 40, -1], 0] = np.nan
    y.iloc[30, -1] += 30 * (extra == "outlier")
    past, later = (x[:rows], x[rows:]) if extra == "regressor" else (None, None)
    fit = jv.auto(y, exog=past)
    assert fit.converged and fit.summary() and (fit._results.bootstrap is None) == (m > 1)
    assert np.isfinite(fit.forecast(4, later, estimation_error=m > 1).upper).all(axis=None)
    assert built == []


def test_forecasting_a_long_file_compiles_nothing(tmp_path, built):
    table(2, 5000, "D").to_csv(tmp_path / "y.csv")
    assert main(["forecast", str(tmp_path / "y.csv"), "--steps", "3"]) == 0
    assert built == []


@pytest.mark.parametrize("walks", [1, 2])
def test_the_estimation_error_of_auto_is_the_delta_methods(walks):
    y, x = table(2, 150, None, walks), np.cos(np.arange(154.0) ** 2)
    for cells, accuracy in (([0, 1], 1e-4), ([0, 1, 147, 149], 0.1)):
        y.iloc[cells, 0] = np.nan
        fit = jv.auto(y, exog=x[:150], shocks="normal")
        jacobian, weighted = oracle.delta_method(fit, lambda f: f.forecast(4, x[150:]).mean)
        plain, wide = (fit.forecast(4, x[150:], estimation_error=e).stderr for e in (False, True))
        assert_allclose(wide**2 - plain**2, (jacobian * weighted).sum(axis=-1), accuracy)


def test_warm_knows_the_programs_of_other_orders_and_lengths(monkeypatch):
    class Asked(Exception):
        pass

    def refuse(key):
        raise Asked(key)

    keys = fitting.general_keys()
    monkeypatch.setattr(problem, "_allowance", lambda *_: None)
    monkeypatch.setattr("jaxvarma._optimize.maximize.prefetch", refuse)
    cases = [(1, (0, 1, 1), (0, 1, 1, 12)), (1, (3, 0), None), (3, (2, 1), None), (4, (4, 0), None)]
    for m, order, season in cases:
        for rows in (100, 400):
            with pytest.raises(Asked) as asked:
                jv.fit(table(m, rows, None), order, seasonal_order=season)
            assert asked.value.args[0] in keys


def test_warm_fills_the_cache_or_says_why_not(tmp_path, monkeypatch, capsys):
    keys = [runner(k).key(((),)) for k in range(4)]
    monkeypatch.setattr(fitting, "general_keys", lambda: keys)
    monkeypatch.setattr(programs, "_programs", {})
    monkeypatch.setenv("JAXVARMA_CACHE", str(tmp_path / "cache"))
    assert main(["warm"]) == 0 and len(list((tmp_path / "cache").iterdir())) == 4
    assert "4 programs are ready" in capsys.readouterr().out
    monkeypatch.setenv("JAXVARMA_CACHE", "off")
    assert main(["warm"]) == 2 and "no cache to fill" in capsys.readouterr().err


def test_a_maximum_on_the_circle_gets_its_errors_from_the_search_alone(built):
    y = np.random.default_rng(4).normal(size=(200, 2))
    first = jv.fit(y, (1, 1))
    assert first.status == jv.Status.BOUNDARY
    assert {r.kernel.__name__ for r in built if not isinstance(r, str)} <= {"search_kernel"}
    with in_bulk():  # which takes the Hessian by automatic differentiation
        exact = jv.fit(y, (1, 1))
    assert np.isfinite(first.stderr["phi"]).all()
    assert_allclose(first.stderr["phi"], exact.stderr["phi"], 1e-3)
