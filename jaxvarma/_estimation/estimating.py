"""From a batch of series to estimates: screen, search, and judge the maximum."""

from collections.abc import Sequence

import numpy as np

from .._data.series import Series
from .._model.admissible import check_start
from .._model.model import Model
from .._runtime.programs import prefetch
from .estimates import Estimates
from .filter.filtering import filter_recipe
from .likelihood.preparation import problems
from .screening import screen
from .search.options import Options
from .search.search import Search
from .verdict.conclusion import conclude
from .verdict.curvature import hessian_recipe


def estimate(
    model: Model,
    series: Series,
    options: Options,
    start: np.ndarray | None = None,
    hints: Sequence[np.ndarray] = (),
    vectorize: bool = False,
) -> Estimates:
    """Fit every member. One that cannot be fitted gets `BAD_DATA`, with the reason.

    `start` is a vector in the user's units, NaN where we may choose. `hints` are further points.
    """
    if options.stderr == "fixed_sigma" and "sigma" not in model.form.shared:
        raise ValueError(f"stderr='fixed_sigma' does not go with {model.title}, which sets sigma")
    if start is not None:
        start = np.where(model.free, start, model.fixed)
        check_start(model.structure, model.form.known(start))
    result = Estimates.blank(len(series.y), model, options.stderr is not None)
    result.message[:] = screen(model, series)
    sound = np.flatnonzero([reason is None for reason in result.message])
    with np.errstate(all="ignore"):  # Wild trial points are normal; results are checked instead.
        for members, problem in problems(model, series.take(sound), vectorize):
            search = Search(problem, options)
            _prefetch(search)
            search.run(start, hints)
            result.put(sound[members], conclude(search))
    return result


def _prefetch(search: Search) -> None:
    """Compile the search, and meanwhile the Hessian and the filter on other cores."""
    problem = search.problem
    prefetch(search.climb.recipe)
    if search.options.needs_hessian:
        prefetch(hessian_recipe(problem))
    if search.options.stderr is not None and len(problem.members) == 1:
        prefetch(filter_recipe(problem.structure))
