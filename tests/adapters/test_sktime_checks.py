"""sktime's own checks of a forecaster, every one, on every set of test parameters."""

import pytest
from sktime.utils.estimator_checks import check_estimator

from jaxvarma.sktime import VARMA, AutoVARMA


# The checks fit to a few rows of noise, and to exact relations.
@pytest.mark.filterwarnings("ignore::jaxvarma.FitWarning")
@pytest.mark.parametrize("kind", [VARMA, AutoVARMA])
def test_check_estimator(kind):
    assert not kind.get_class_tag("tests:skip_all") and not kind.get_class_tag("tests:skip_by_name")
    results = check_estimator(kind, verbose=False)
    assert {name: result for name, result in results.items() if result != "PASSED"} == {}
    assert any(name.startswith("test_update_with_exogenous_variables") for name in results)
