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
from ..encoding import Content, as_json
from ..results import Results
from .estimator import estimate_factors
from .filter import FactorPass, FactorState, Smoother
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
        self, results: Results, blocks: dict[str, Array], y: Any, exog: Any, rows: Rows | None
    ) -> Array:
        return factor_loglike(structure_of(results), blocks, results.reduced, y, exog)

    def filter(self, results: Results) -> FactorPass:
        s = structure_of(results)
        return FactorPass(s, results.reduced, results.data.y[0], results.data.exog[0])

    def filter_later(self, results: Results, y: np.ndarray, rows: Rows) -> FactorPass:
        return FactorPass(structure_of(results), results.reduced, y, rows.exog, results.state)

    def smooth(self, results: Results, aggregated: bool) -> tuple[np.ndarray, np.ndarray]:
        done = pass_of(results)
        stderr = np.sqrt(Smoother(done.run, aggregated).variances()) * done.units
        return done.smoothed(aggregated), stderr

    def shocks(self, results: Results, kind: str) -> np.ndarray:
        raise ValueError(f"kind={kind!r} does not go with Factors: it has one-step errors only")

    def innovation_cov(self, results: Results) -> np.ndarray:
        s = replace(structure_of(results), aggregation=Aggregation())
        y, exog = (np.zeros((_ROWS_TO_SETTLE, width)) for width in (s.m, s.regressors))
        return FactorPass(s, results.reduced, y, exog).one_step_cov(np.array([len(y) - 1]))[0]

    def forecast(self, results: Results, future: Future) -> Distribution:
        steps, m = future.given.shape
        if steps * m * m > MOST_NUMBERS:
            raise ValueError(f"steps must be at most {MOST_NUMBERS // m**2} for {m} series")
        return factor_forecast(results, future)

    def encode(self, results: Results) -> Content:
        arrays = {name: as_json(array) for name, array in results.state._asdict().items()}
        return {"factors": arrays | {"rows": results.state.rows}}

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
