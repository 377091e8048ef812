"""The NumPy likelihood and filter, against dense answers, differences and compiled code."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvarma as jv
from jaxvarma._data.series import Series
from jaxvarma._families.base import estimate
from jaxvarma._model.specification import specify
from jaxvarma._optimize import numpy_objective, objective
from jaxvarma._optimize.bfgs import evaluate, search_gradient
from jaxvarma._optimize.layouts import LEVELS, Data
from jaxvarma._optimize.problem import Usage, prepare, problems
from jaxvarma._optimize.status import Options
from tests import oracle

Y = oracle.sample(2, oracle.random_params(2, 2, 1, 1), 120)
X = np.random.default_rng(0).normal(size=(120, 1))
GAPS = [[], [(40, 0), (41, 0), (41, 1), (119, 1)], [(0, 1), *((t, 0) for t in range(25)), (70, 1)]]
SHRINK = {"repulsion": 0.5, "cross_ma": 0.1}
MODELS = [
    {"order": (1, 1)},
    {"order": (0, 0), "shocks": "t"},
    {"order": (1, 2), "method": "conditional"},
    {"order": (2, 1, 1), "mean": True, "shocks": "t", "shrink": SHRINK},
    {"order": (2, (1, 0), 1), "seasonal_order": (1, 0, 0, 4), "mean": True, "shocks": "t"},
    {"order": (1, (0, 1), 1), "seasonal_order": [(1, 0, 1, 3), (2, 0, 1, 5)]},
    {"order": (1, 1), "mean": False, "fixed": {"theta1[a,b]": 0.2}},
]


def with_gaps(y, cells):
    y = y.copy()
    for cell in cells:
        y[cell] = np.nan
    return y


def at_some_point(options, cells, compiles=False):
    model = specify(("a", "b"), ("x",), **options)
    ((_, problem),) = problems(model, Series.of([with_gaps(Y, cells)], [X]), Usage(compiles=False))
    if compiles:
        problem = replace(problem, allowance=None, quick=True)
    assert problem.is_compiled == compiles
    problem.data.spent[:] = 3
    x = np.random.default_rng(1).normal(size=model.form.size) / 8
    x += model.form.join({"sigma": np.eye(2)})
    return problem, np.where(model.free, x, problem.sample.fixed[0])


def found_at(problem, points, scoring=False):
    return evaluate(problem, np.zeros(len(points), int), points, problem.model.free, scoring)


@pytest.mark.parametrize("cells", GAPS)
@pytest.mark.parametrize("options", MODELS)
def test_the_gradient_is_the_slope_of_the_value(options, cells):
    problem, x = at_some_point(options, cells)
    directions = np.random.default_rng(2).normal(size=(3, len(x))) * problem.model.free
    steps = 1e-6 * directions
    ahead, behind = (found_at(problem, x + sign * steps).state.value for sign in (1, -1))
    gradient = found_at(problem, x[None]).gradient[0]
    assert_allclose(directions @ gradient, (ahead - behind) / 2e-6, 1e-7, 1e-5)


@pytest.mark.parametrize("cells", GAPS)
@pytest.mark.parametrize("d", [0, 1, (1, 0)])
def test_a_fit_has_the_dense_likelihood(d, cells):
    y = with_gaps(np.where(d, Y.cumsum(axis=0), Y), cells)
    model = specify(("a", "b"), (), (1, d, 1), mean=d == 0)
    found = estimate(model, Series.of([y], [X[:, :0]]), Options(None, starts=1, compiles=False))
    params = model.structure.params(found.reduced[0])
    projection = np.diag(np.broadcast_to(d, 2)).astype(float)
    dense = oracle.projected(params, y, projection)[0] if d else oracle.loglike(params, y)
    assert found.status[0] == jv.Status.CONVERGED
    assert_allclose(found.loglike[0], dense, 1e-10)


def objective_kernel(plan, x, barrier, *arrays):
    module = numpy_objective if isinstance(x, np.ndarray) else objective
    values, gradient = module.value_and_gradient(plan, x, barrier, Data(*arrays))
    return *values, gradient


@pytest.mark.parametrize("options", MODELS)
def test_the_objective_and_its_gradient_are_the_compiled_ones(options):
    """The patterns of gaps are the members of one batch, so each model compiles once."""
    model, rng = specify(("a", "b"), ("x",), **options), np.random.default_rng(3)
    batch = Series.of([with_gaps(Y, cells) for cells in GAPS], [X] * len(GAPS))
    compiled = replace(prepare(model, batch, LEVELS), quick=True)
    compiled.data.spent[:] = 3
    barriers, members = np.array([0, 0.03, 1e-3, 0, 0]), np.zeros(5, int)
    for member, cells in enumerate(GAPS):
        problem, x = at_some_point(options, cells)
        points = x + rng.normal(size=(5, len(x))) * model.free / 20
        points[3] += 2 * model.form.mask("phi", "theta") * model.free  # roots outside the circle
        points[4] -= 3 * model.form.join({"sigma": np.eye(2)})  # a negative variance
        *ours, gradient = problem.runner(objective_kernel)(members, points, barriers)
        *theirs, expected = compiled.runner(objective_kernel)(members + member, points, barriers)
        assert np.isfinite(ours[0]).tolist() == [True] * 3 + [not model.structure.factors, False]
        assert_allclose(ours, theirs, 1e-9)
        assert_allclose(gradient[:3, model.free], expected[:3, model.free], 1e-7, 1e-7)


def test_the_compiled_search_sees_the_same_function():
    options = {"order": (1, (1, 0), 1), "mean": True, "shocks": "t", "shrink": SHRINK}
    pairs = [at_some_point(options, GAPS[2], compiles) for compiles in (False, True)]
    ours, theirs = (found_at(problem, x[None], scoring=True) for problem, x in pairs)
    assert_allclose(ours.state.value, theirs.state.value, 1e-9)
    assert_allclose(ours.inverse, theirs.inverse, atol=1e-10)
    for problem, x in pairs:
        value, gradient = search_gradient(problem, 0, np.stack([x, -x]))
        assert_allclose(value, [ours.state.value[0], np.inf], 1e-9)
        free = problem.model.free
        assert_allclose(gradient[0, free], ours.gradient[0, free], 1e-7, 1e-7)
        assert np.isnan(gradient[1]).all()
