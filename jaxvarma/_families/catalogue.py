"""What a panel keeps so that its members can come, go and be fitted again."""

from typing import Any, NamedTuple

import numpy as np

from .._data.totals import Levels
from .._model.model import Model
from .._prep.pool import Prior

Pool = tuple[Prior, ...]  # with an entry for each series


class Catalogue(NamedTuple):
    """How a panel's members are fitted, and what they share."""

    options: dict[str, Any]  # arguments of `auto`; or with a `model`, the rest of those of `fit`
    model: Model | None = None
    is_absent_zero: bool = False
    levels: Levels = ()
    may_pool: bool = False
    pool: Pool | None = None
    learned_from: int = 0  # the most rows of any member, when the pool and the errors were found


class Membership(NamedTuple):
    """What a member holds for the panel's sake, beside its own model."""

    regressors: tuple[str, ...]  # the panel's, of which the model may use only some
    # The latest rows of the series and of those regressors, unless the fit's own table has them.
    cells: np.ndarray | None = None
    usual: np.ndarray | None = None  # the regressors' medians, for the rows that have none
    is_absent_zero: bool = False
    pool: Pool | None = None  # what it borrows, while it is young
    errors: np.ndarray | None = None  # with totals: `(rows, m)`, at the same times for all members
