"""The VAR in levels as a `Family`: conditional on its first rows, it has the VARMA's filter."""

from typing import Any

from ..._data.series import Series
from ..._estimation.estimates import Estimates
from ..._estimation.least_squares.fitting import least_squares
from ..._estimation.search.options import Options
from ..._model.model import Model
from ..varma.family import VarmaFamily


class VarInLevels(VarmaFamily):
    """Least squares needs no starting point."""

    is_conditional = True

    def estimate(
        self, model: Model, series: Series, options: Options, *_: Any, **__: Any
    ) -> Estimates:
        return least_squares(model, series, options)


FAMILY = VarInLevels()
