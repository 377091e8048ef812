"""`method="multistep"` as a `Family`. It filters by the model's own equation, not a Kalman filter,
and its forecasts resample the residuals.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.params import as_floats, is_traced
from ..._data.labels import Labels
from ..._data.memo import kept
from ..._data.series import Series
from ..._kalman.filter import regression_part
from ..._model.forms.base import Form
from ..._model.model import Model
from ..._model.structure import Structure
from ..._optimize.status import Estimates
from ..._prep.calendar import Rows
from ..._prep.preprocessing import Preprocessing
from ..base import Bootstrap, Family, Future
from ..encoding import Content, packed, unpacked
from ..results import Results
from ..varma.differentiable import admissible_vector, held_entries
from . import filter
from .filter import Equation, RecursionState, ResidualBootstrap, impute
from .gathering import finish, reach_of, recorded
from .resampling import Resampler
from .separate import Separate


@kept
def _equation(s: Structure, x: np.ndarray) -> Equation:
    """An update makes new results, with the same equation."""
    return Equation.of(s, x.copy())


def _equation_of(results: Results) -> Equation:
    return _equation(results.structure, results.reduced)


def _baseline(results: Results, rows: Rows) -> np.ndarray:
    """Return what the mean and the regressors add to consecutive `rows`."""
    exog = np.where(np.isnan(rows.exog), 0, rows.exog)[None]
    return regression_part(results.structure, results.estimates.reduced, exog, rows.numbers[0])[0]


def resampler(results: Results, rows: Rows, given: np.ndarray) -> Resampler:
    """Return what draws these later `rows`. `given` is in the model's units."""
    assert results.prep
    sizes = results.bootstrap.by_slot[results.prep.slots(rows)] * ~results.prep.closed(rows)
    parts = rows, _baseline(results, rows), sizes, given, results.prep.outliers
    return Resampler(_equation_of(results), results.bootstrap, results.state, *parts)


def _joined(
    separate: Separate, model: Model, labels: Labels, series: Series, rows: Rows
) -> Results:
    s = model.structure
    reach = reach_of(s.seasons, len(rows.numbers), rows.is_slow)
    return recorded(finish(separate, reach, "arch" in s.keys), model, labels, series)


@partial(jax.jit, static_argnums=(0, 1))
def _loglike(
    form: Form, longest: int, blocks: dict[str, Array], closed: Array, *arrays: Array
) -> Array:
    """This likelihood is conditional, so any roots are admissible."""
    (held, estimate, y, exog, sizes), s = arrays, form.structure
    reduced, is_admissible = admissible_vector(form, (), blocks, held, estimate)
    design = jnp.hstack([s.design(np.zeros((1, len(y), 0)))[0], jnp.nan_to_num(exog)])
    value = filter.loglike(s, longest, reduced, y - design @ s.regression(reduced).T, closed, sizes)
    return jnp.where(is_admissible & jnp.isfinite(value), value, -jnp.inf)


class RecursiveFilter:
    """The equation's pass over the values `y` of the `rows` that follow the state `before`."""

    def __init__(self, results: Results, before: RecursionState, y: np.ndarray, rows: Rows) -> None:
        assert results.prep
        self.equation, self.y, baseline = _equation_of(results), y, _baseline(results, rows)
        sizes = results.bootstrap.by_slot[results.prep.slots(rows)]
        closed = results.prep.closed(rows) | (self.equation.deviations == 0)
        found = self.equation.run(before, y - baseline, closed, sizes)
        self.found = found._replace(predicted=found.predicted + baseline)
        self.predicted, self.spread, _, self.state = self.found

    @property
    def loglike(self) -> float:
        return self.equation.loglike(self.y - self.predicted, self.spread)

    def one_step_cov(self, rows: np.ndarray) -> np.ndarray:
        spread = self.spread[rows, :, None]
        return self.equation.correlation * spread * spread.mT


class RegArima(Family):
    """Its state is a `RecursionState`. Its results always have `prep` and `bootstrap`."""

    is_conditional, is_maximum = True, False
    from_separate_fits = staticmethod(_joined)

    def estimate(self, *args: Any, **kwargs: Any) -> Estimates:
        raise ValueError("method='multistep' fits one table at a time, with its preprocessing")

    def loglike(
        self, results: Results, blocks: dict[str, Array], y: Any, exog: Any, rows: Rows | None
    ) -> Array:
        prep = results.prep
        assert prep and rows
        is_aside = _equation_of(results).deviations == 0
        closed, sizes = prep.closed(rows), results.bootstrap.by_slot[prep.slots(rows)]
        longest = filter.longest_gap(None if is_traced(y) else y, closed | is_aside)
        blocks["sigma"] = jnp.where(
            is_aside | is_aside[:, None], np.eye(len(is_aside)), blocks["sigma"]
        )
        fallback = results.reduced + results.structure.join({"sigma": np.diag(is_aside)})
        arrays = [
            as_floats("y", a) for a in (held_entries(results.model), fallback, y, exog, sizes)
        ]
        return _loglike(results.model.form, longest, blocks, closed, *arrays)

    def filter(self, results: Results) -> RecursiveFilter:
        return RecursiveFilter(
            results, _equation_of(results).blank(), results.data.y[0], results.rows
        )

    def filter_later(self, results: Results, y: np.ndarray, rows: Rows) -> RecursiveFilter:
        return RecursiveFilter(results, results.state, y, rows)

    def lost(self, model: Model) -> int:
        return 0

    def smooth(self, results: Results, aggregated: bool) -> tuple[np.ndarray, np.ndarray]:
        whole = cast(RecursiveFilter, results.filter)
        return impute(whole.equation, whole.y, whole.found)

    def prediction_errors(
        self, results: Results, parts: list[slice]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        errors, spread = results.data.y[0] - results.predicted, results.filter.spread[..., None]
        spread, correlation = np.where(spread > 0, spread, 1), _equation_of(results).correlation
        return ((errors[at], correlation * spread[at] * spread[at].mT) for at in parts)

    def forecast(self, results: Results, future: Future) -> Bootstrap:
        scenario = future.scenario
        free = resampler(results, future.rows, future.given * np.nan if scenario else future.given)
        draw = scenario.resampled(results, free, free.centre) if scenario else free
        return Bootstrap(draw, free.usual_variance)

    def resampled_shocks(self, results: Results) -> np.ndarray:
        return results.bootstrap.pool

    def launched(self, results: Results, before: Preprocessing, y: np.ndarray) -> Results:
        """Give a series that had only been zero the level and the size of its first other value."""
        for j, life in enumerate(before.lives):
            if not (life and not life.others and (sales := y[np.abs(y[:, j]) > 0, j]).size):
                continue
            prep, noise = results.prep, results.bootstrap
            assert prep
            coefficients, by_slot, drift = map(np.copy, (prep.coefficients, *noise[1:3]))
            drift[j] *= abs(sales[0]) / by_slot[0, j]
            coefficients[j, 0], by_slot[:, j] = sales[0] - 1, abs(sales[0])
            prep = replace(prep, coefficients=coefficients)
            noise = noise._replace(by_slot=by_slot, drift=drift)
            results = replace(results, prep=prep, bootstrap=noise, known_state=results.state)
        return results

    def encode(self, results: Results) -> Content:
        both = {"noise": results.bootstrap._asdict(), "memory": results.state._asdict()}
        return {name: {k: packed(v) for k, v in parts.items()} for name, parts in both.items()}

    def decode(self, saved: Content, model: Model) -> dict[str, Any]:
        noise, state = ({k: unpacked(v) for k, v in saved[n].items()} for n in ("noise", "memory"))
        return {"bootstrap": ResidualBootstrap(**noise), "known_state": RecursionState(**state)}


FAMILY = RegArima()
