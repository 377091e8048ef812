"""Other programs' printed results, at the tolerances of the reference folder's README."""

import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvarma as jv
from tests import oracle


def rounding(printed):
    """Half a unit in the last digit of the longest printed number."""
    return 0.5 * 10.0 ** min(
        Decimal(str(x)).as_tuple().exponent for x in np.ravel(printed).tolist()
    )


def assert_within(found, printed, allowed):
    assert (np.abs(np.asarray(found) - printed) <= allowed).all(), (found, printed)


@pytest.mark.parametrize("case", oracle.reference_cases("published.json"))
def test_published_case(case):
    table, expect = pd.read_csv(oracle.REFERENCE / case["file"]), case["expect"]
    exog = table[case["exog"]] if case["exog"] else None
    fit = jv.fit(table[case["columns"]], exog=exog, **case["options"])
    assert abs(fit.loglike - expect["loglike"]) <= 0.006
    for key, printed in expect["coef"].items():
        assert_within(fit.coef[key], printed, 0.02 * fit.stderr[key] + rounding(printed))
    for key, printed in expect["stderr"].items():
        assert_allclose(fit.stderr[key], printed, rtol=0.02)
    if "aic" in expect:
        assert abs(fit.aic - expect["aic"]) <= 0.012
    if "residuals" in expect:
        assert_within(fit.residuals(), expect["residuals"], 0.011)
    checks = [(fit, expect)] if "forecast" in expect else []
    if "update" in expect:
        checks.append((fit.update(expect["update"]["rows"]), expect["update"]))
    for model, printed in checks:
        ahead = model.forecast(len(printed["forecast"]))
        allowed = 0.01 * ahead.stderr.to_numpy() + rounding(printed["forecast"])
        assert_within(ahead.mean, printed["forecast"], allowed)
        if "forecast_stderr" in printed:
            assert_allclose(ahead.stderr, printed["forecast_stderr"], rtol=0.02)


def test_nag_example_to_the_printed_digits():
    fit = jv.fit(oracle.shipped("nag"), (1, 0), fixed={"phi1[w2,w1]": 0}, stderr="fixed_sigma")
    assert round(fit.loglike, 2) == -202.80
    assert fit.coef["phi"].round(3).tolist() == [[[0.802, 0.065], [0, 0.575]]]
    assert fit.coef["mu"].round(3).tolist() == [4.271, 7.825]
    assert fit.coef["sigma"].round(3).tolist() == [[2.964, 0.637], [0.637, 5.380]]
    assert fit.stderr["phi"].round(3).tolist() == [[[0.091, 0.102], [0, 0.121]]]
    assert fit.stderr["mu"].round(3).tolist() == [1.219, 0.776]


@pytest.mark.parametrize("case", oracle.reference_cases("hard_fits.json"))
def test_hard_fit_reaches_the_better_peer(case):
    y = pd.read_csv(oracle.REFERENCE / case["file"]).to_numpy()
    with warnings.catch_warnings(action="ignore", category=jv.FitWarning):
        fit = jv.fit(y, case["order"], stderr=None)
    assert fit.converged, fit.message
    assert fit.loglike >= max(case["statsmodels"], case["drvarma"]) - 0.01
    assert_allclose(fit.loglike, oracle.loglike(fit.params, y), atol=1e-4)
