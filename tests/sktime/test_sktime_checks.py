"""sktime's own checks of a forecaster, with none left out."""

import pytest
from sktime.utils.estimator_checks import check_estimator

from jaxvarma.sktime import VARMA, AutoVARMA


# The checks fit to a few rows of noise, and to exact relations.
@pytest.mark.filterwarnings("ignore::jaxvarma.FitWarning")
# These two are about sktime's own code.
@pytest.mark.filterwarnings("ignore:.*ensure skpro is installed:UserWarning")
@pytest.mark.filterwarnings("ignore::DeprecationWarning:sktime")
@pytest.mark.parametrize("kind", [VARMA, AutoVARMA])
def test_check_estimator(kind):
    assert not kind.get_class_tag("tests:skip_all") and not kind.get_class_tag("tests:skip_by_name")
    results = check_estimator(kind.create_test_instance(), verbose=False)
    failures = [f"{name}: {result!r}" for name, result in results.items() if result != "PASSED"]
    assert not failures, "\n".join(failures)
    assert any(name.startswith("test_update_with_exogenous_variables") for name in results)
