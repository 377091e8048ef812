"""The VAR in levels as a `Family`: conditional on its first rows, it has the VARMA's filter."""

from typing import Any

from ..._data.series import Series
from ..._model.model import Model
from ..._optimize.status import Estimates, Options
from ..varma.family import VarmaFamily
from .estimator import least_squares


class VarInLevels(VarmaFamily):
    """Least squares needs no starting point."""

    is_conditional = True

    def estimate(
        self, model: Model, series: Series, options: Options, *_: Any, **__: Any
    ) -> Estimates:
        return least_squares(model, series, options)


FAMILY = VarInLevels()
