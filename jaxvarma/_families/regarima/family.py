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
from ..._prep.preprocessing import Steps
from ..base import Bootstrap, Family, Future
from ..encoding import Content, packed, unpacked
from ..results import Record
from ..varma.differentiable import admissible_vector, held_entries
from . import filter
from .filter import Equation, Memory, Noise, impute
from .gathering import finish, reach_of, recorded
from .resampling import Resampler
from .separate import Separate


@kept
def _equation(s: Structure, x: np.ndarray) -> Equation:
    """An update makes a new record, with the same equation."""
    return Equation.of(s, x.copy())


def _equation_of(record: Record) -> Equation:
    return _equation(record.structure, record.plain)


def _baseline(record: Record, rows: Rows) -> np.ndarray:
    """Return what the mean and the regressors add to consecutive `rows`."""
    exog = np.where(np.isnan(rows.exog), 0, rows.exog)[None]
    return regression_part(record.structure, record.estimates.plain, exog, rows.numbers[0])[0]


def resampler(record: Record, rows: Rows, given: np.ndarray) -> Resampler:
    """Return what draws these later `rows`. `given` is in the model's units."""
    assert record.steps
    sizes = record.noise.by_slot[record.steps.slots(rows)] * ~record.steps.closed(rows)
    parts = rows, _baseline(record, rows), sizes, given, record.steps.outliers
    return Resampler(_equation_of(record), record.noise, record.state, *parts)


def _joined(separate: Separate, model: Model, labels: Labels, series: Series, rows: Rows) -> Record:
    s = model.structure
    reach = reach_of(s.seasons, len(rows.numbers), rows.is_slow)
    return recorded(finish(separate, reach, "arch" in s.keys), model, labels, series)


@partial(jax.jit, static_argnums=(0, 1))
def _loglike(
    form: Form, longest: int, blocks: dict[str, Array], closed: Array, *arrays: Array
) -> Array:
    """This likelihood is conditional, so any roots are admissible."""
    (held, estimate, y, exog, sizes), s = arrays, form.structure
    plain, is_admissible = admissible_vector(form, (), blocks, held, estimate)
    design = jnp.hstack([s.design(np.zeros((1, len(y), 0)))[0], jnp.nan_to_num(exog)])
    value = filter.loglike(s, longest, plain, y - design @ s.regression(plain).T, closed, sizes)
    return jnp.where(is_admissible & jnp.isfinite(value), value, -jnp.inf)


class RecursiveFilter:
    """The equation's pass over the values `y` of the `rows` that follow the state `before`."""

    def __init__(self, record: Record, before: Memory, y: np.ndarray, rows: Rows) -> None:
        assert record.steps
        self.equation, self.y, baseline = _equation_of(record), y, _baseline(record, rows)
        sizes = record.noise.by_slot[record.steps.slots(rows)]
        closed = record.steps.closed(rows) | (self.equation.deviations == 0)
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
    """Its state is a `Memory`, and its records always have preprocessing and `noise`."""

    is_conditional, is_maximum = True, False
    from_separate_fits = staticmethod(_joined)

    def estimate(self, *args: Any, **kwargs: Any) -> Estimates:
        raise ValueError("method='multistep' fits one table at a time, with its preprocessing")

    def loglike(
        self, record: Record, blocks: dict[str, Array], y: Any, exog: Any, rows: Rows | None
    ) -> Array:
        steps = record.steps
        assert steps and rows
        is_aside = _equation_of(record).deviations == 0
        closed, sizes = steps.closed(rows), record.noise.by_slot[steps.slots(rows)]
        longest = filter.longest_gap(None if is_traced(y) else y, closed | is_aside)
        blocks["sigma"] = jnp.where(
            is_aside | is_aside[:, None], np.eye(len(is_aside)), blocks["sigma"]
        )
        fallback = record.plain + record.structure.join({"sigma": np.diag(is_aside)})
        arrays = [as_floats("y", a) for a in (held_entries(record.model), fallback, y, exog, sizes)]
        return _loglike(record.model.form, longest, blocks, closed, *arrays)

    def filter(self, record: Record) -> RecursiveFilter:
        return RecursiveFilter(record, _equation_of(record).blank(), record.data.y[0], record.rows)

    def filter_later(self, record: Record, y: np.ndarray, rows: Rows) -> RecursiveFilter:
        return RecursiveFilter(record, record.state, y, rows)

    def lost(self, model: Model) -> int:
        return 0

    def smooth(self, record: Record, aggregated: bool) -> tuple[np.ndarray, np.ndarray]:
        whole = cast(RecursiveFilter, record.filter)
        return impute(whole.equation, whole.y, whole.found)

    def prediction_errors(
        self, record: Record, parts: list[slice]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        errors, spread = record.data.y[0] - record.predicted, record.filter.spread[..., None]
        spread, correlation = np.where(spread > 0, spread, 1), _equation_of(record).correlation
        return ((errors[at], correlation * spread[at] * spread[at].mT) for at in parts)

    def forecast(self, record: Record, future: Future) -> Bootstrap:
        scenario = future.scenario
        free = resampler(record, future.rows, future.given * np.nan if scenario else future.given)
        draw = scenario.resampled(record, free, free.centre) if scenario else free
        return Bootstrap(draw, free.usual_variance)

    def resampled_shocks(self, record: Record) -> np.ndarray:
        return record.noise.pool

    def launched(self, record: Record, before: Steps, y: np.ndarray) -> Record:
        """Give a series that had only been zero the level and the size of its first other value."""
        for j, life in enumerate(before.lives):
            if not (life and not life.others and (sales := y[np.abs(y[:, j]) > 0, j]).size):
                continue
            steps, noise = record.steps, record.noise
            assert steps
            coefficients, by_slot, drift = map(np.copy, (steps.coefficients, *noise[1:3]))
            drift[j] *= abs(sales[0]) / by_slot[0, j]
            coefficients[j, 0], by_slot[:, j] = sales[0] - 1, abs(sales[0])
            steps = replace(steps, coefficients=coefficients)
            noise = noise._replace(by_slot=by_slot, drift=drift)
            record = replace(record, steps=steps, noise=noise, known_state=record.state)
        return record

    def encode(self, record: Record) -> Content:
        both = {"noise": record.noise._asdict(), "memory": record.state._asdict()}
        return {name: {k: packed(v) for k, v in parts.items()} for name, parts in both.items()}

    def decode(self, saved: Content, model: Model) -> dict[str, Any]:
        noise, state = ({k: unpacked(v) for k, v in saved[n].items()} for n in ("noise", "memory"))
        return {"noise": Noise(**noise), "known_state": Memory(**state)}


FAMILY = RegArima()
