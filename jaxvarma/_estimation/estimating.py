"""From a batch of series to estimates: screen, search, and judge the maximum."""

from collections.abc import Sequence

import numpy as np

from .._data.series import Series
from .._model.admissible import check_start
from .._model.model import Model
from .._runtime.programs import prefetch
from .estimates import Estimates
from .likelihood.preparation import Usage, problems
from .screening import screen
from .search import policy
from .search.options import Options
from .search.search import Search
from .verdict.conclusion import conclude
from .verdict.curvature import curvature_recipe


def maximize_likelihood(
    model: Model,
    series: Series,
    options: Options,
    start: np.ndarray | None = None,
    hints: Sequence[np.ndarray] = (),
    vectorize: bool = False,
) -> Estimates:
    """`Family.estimate`, by a search of the VARMA likelihood from several starts."""
    if options.stderr == "fixed_sigma" and "sigma" not in model.form.shared:
        raise ValueError(f"stderr='fixed_sigma' does not go with {model.title}, which sets sigma")
    if start is not None:
        start = np.where(model.free, start, model.fixed)
        check_start(model.structure, model.form.known(start))
    result = Estimates.blank(len(series.y), model, options.stderr is not None)
    result.message[:] = screen(model, series)
    sound = np.flatnonzero([reason is None for reason in result.message])
    usage = Usage(vectorize, counted=True, may_be_partial=True, compiles=options.compiles)
    with np.errstate(all="ignore"):  # Wild trial points are normal; results are checked instead.
        while len(sound):
            again = np.zeros(len(result.message), bool)
            for members, problem in problems(model, series.take(sound), usage):
                search = Search(problem, options)
                _prefetch(search)
                search.run(start, hints)
                again[sound[members]] = is_cut_short = policy.may_be_cut_short(search.ledger)
                if not is_cut_short.all():
                    result.put(sound[members], conclude(search))
            sound, usage = np.flatnonzero(again), usage._replace(may_be_partial=False)
    return result


def _prefetch(search: Search) -> None:
    """Compile the search, and meanwhile any program for the curvature on another core."""
    problem, options = search.problem, search.options
    if problem.is_compiled:
        prefetch(search.climb.recipe)
    if recipe := curvature_recipe(problem, options.needs_hessian, options.stderr is not None):
        prefetch(recipe)
