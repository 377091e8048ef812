"""Fill the disk cache with the general programs that small models share."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np

from .._core.sizes import MOST_SHARING_SERIES
from .._data.series import Series
from .._estimation.likelihood.preparation import Usage, problems
from .._estimation.search.climb import Climb
from .._estimation.verdict.curvature import hessian_recipe
from .._model.model import Model
from .._model.specification import specify
from .._runtime import disk_cache, programs
from .._runtime.compiler import Recipe
from .._runtime.hardware import cores
from .._runtime.progress import progress_bar

_ROWS = (256, 512)
_ORDERS = ((1, 0), (1, 1), (1, 2))  # Each stands for all that share its program.
_PERIODS = (4, 12)


def _models() -> Iterator[Model]:
    for m, order in product(range(1, MOST_SHARING_SERIES + 1), _ORDERS):
        yield specify(tuple(map(str, range(m))), (), order)
    for p in (3, 4):  # One short series has no program for autoregressions alone.
        yield specify(("0",), (), (p, 0))
    for period in _PERIODS:
        yield specify(("0",), (), (1, 1), (1, 0, 1, period))


def general_recipes() -> list[Recipe]:
    """Return the searches and the Hessians of the usual small models."""
    recipes = []
    for model, rows in product(_models(), _ROWS):
        y = np.random.default_rng(0).normal(size=(rows, model.structure.m))
        ((_, problem),) = problems(model, Series.of([y], [y[:, :0]]), Usage(counted=True))
        problem = replace(problem, allowance=None)
        recipes += [Climb(problem).recipe, hessian_recipe(problem)]
    return list(dict.fromkeys(recipes))


def warm(progress: bool | None = None) -> tuple[int, Path]:
    """Compile those that the cache lacks. Return how many it now has, and its folder."""
    if (folder := disk_cache.folder()) is None:
        raise ValueError(
            "there is no cache to fill: JAXVARMA_CACHE is off, or others can write to its folder"
        )
    recipes, building = general_recipes(), deque[Future]()
    with progress_bar(len(recipes), "programs", progress) as bar:
        for recipe in recipes:
            building.append(programs.prefetch(recipe))
            while len(building) > cores() or (building and recipe is recipes[-1]):
                building.popleft().result()
                bar.update()
    if not all(map(programs.is_on_disk, recipes)):
        raise ValueError(
            f"the programs could not be kept in {folder}: check that it can be written to and "
            "has room, and that jax_compilation_cache_dir is not set"
        )
    return len(recipes), folder
