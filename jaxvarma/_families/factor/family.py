"""The factor model as a `Family`. Its filter's cost grows only linearly in the number of series."""

from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array

from ..._core.sizes import MOST_FOR_A_FACTOR_HESSIAN, MOST_NUMBERS
from ..._data.series import Series
from ..._distributions.base import Distribution
from ..._model.aggregation import Aggregation
from ..._model.model import Model
from ..._optimize.status import Estimates, Options
from ..._prep.calendar import Rows
from ..base import Family, Future
from ..encoding import Content, plain
from ..results import Record
from .estimator import estimate_factors
from .filter import FactorPass, FactorState
from .forecast import LatentFactors, factor_forecast, pass_of, structure_of
from .system import factor_loglike

_ROWS_TO_SETTLE = 100


class FactorModel(Family):
    """Its state is a `FactorState`, whose size depends on the latest gaps."""

    latent = LatentFactors()
    largest_hessian = MOST_FOR_A_FACTOR_HESSIAN

    def estimate(
        self,
        model: Model,
        series: Series,
        options: Options,
        start: np.ndarray | None = None,
        *_: Any,
        **__: Any,
    ) -> Estimates:
        return estimate_factors(model, series, options, start)

    def loglike(
        self, record: Record, blocks: dict[str, Array], y: Any, exog: Any, rows: Rows | None
    ) -> Array:
        return factor_loglike(structure_of(record), blocks, record.plain, y, exog)

    def filter(self, record: Record) -> FactorPass:
        return FactorPass(structure_of(record), record.plain, record.data.y[0], record.data.exog[0])

    def filter_later(self, record: Record, y: np.ndarray, rows: Rows) -> FactorPass:
        return FactorPass(structure_of(record), record.plain, y, rows.exog, record.state)

    def smooth(self, record: Record, aggregated: bool) -> tuple[np.ndarray, np.ndarray]:
        return pass_of(record).impute(aggregated)

    def shocks(self, record: Record, kind: str) -> np.ndarray:
        raise ValueError(f"kind={kind!r} does not go with Factors: it has one-step errors only")

    def innovation_cov(self, record: Record) -> np.ndarray:
        s = replace(structure_of(record), aggregation=Aggregation())
        y, exog = (np.zeros((_ROWS_TO_SETTLE, width)) for width in (s.m, s.regressors))
        return FactorPass(s, record.plain, y, exog).one_step_cov(np.array([len(y) - 1]))[0]

    def forecast(self, record: Record, future: Future) -> Distribution:
        steps, m = future.given.shape
        if steps * m * m > MOST_NUMBERS:
            raise ValueError(f"steps must be at most {MOST_NUMBERS // m**2} for {m} series")
        return factor_forecast(record, self.filter_later(record, future.given, future.rows), future)

    def encode(self, record: Record) -> Content:
        arrays = {name: plain(array) for name, array in record.state._asdict().items()}
        return {"factors": arrays | {"rows": record.state.rows}}

    def decode(self, saved: Content, model: Model) -> dict[str, Any]:
        if not (own := saved.get("factors")):
            return {}
        s, mean = model.structure, np.array(own["mean"], float)
        state = FactorState(
            mean,
            np.array(own["cov"], float).reshape(len(mean), len(mean)),
            np.array(own["last"], float).reshape(s.m),
            np.array(own["age"], int).reshape(s.m),
            np.array(own["carried"], int),
            np.array(own["exog"], float).reshape(s.aggregation.reach, s.regressors),
            int(own["rows"]),
        )
        return {"known_state": state}


FAMILY = FactorModel()
