"""A fitted model's whole log-likelihood, as a JAX function of its coefficients and data.

It reads the search's layouts, but in the user's units and with no prior. A fit's steps are taken as
known: they are applied to the data, and the transform's Jacobian is added.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.boundary import as_floats, in_best_precision, is_traced
from .._core.linalg import cholesky_pair, symmetrize
from .._core.polynomials import difference
from .._core.roots import is_explosive, is_stable
from .._core.terms import integrate_unknowns
from .._data.cells import check_cells, empty_rows
from .._data.dates import local_clock
from .._data.kinds import Index
from .._data.labels import Labels, read_rows
from .._data.steps.calendar import Rows
from .._data.steps.steps import Steps
from .._model.forms.base import Form
from .._model.forms.custom import CustomForm
from .._model.forms.factors import FactorStructure
from .._model.structure import AR_KEYS
from .factors.differentiable import factor_loglike
from .filter.conditioning import unmodelled
from .likelihood.plan import Data, Plan
from .likelihood.preparation import LEVELS, ROWS
from .multistep import differentiable
from .record import Record


@dataclass(frozen=True, eq=False, repr=False)
class Likelihood:
    """See `Fit.likelihood`."""

    record: Record

    def __post_init__(self) -> None:
        self.record.check_fitted()
        if isinstance(form := self.record.model.form, CustomForm) and form.function is None:
            raise ValueError(
                "a saved Custom fit holds no code, so it has no likelihood as a function: "
                "fit the Custom again, with this fit as start"
            )

    @in_best_precision
    def __call__(self, coef: Mapping[str, Any], y: Any = None, exog: Any = None) -> Array:
        record, blocks, is_own = self.record, self._blocks(coef), y is None
        if is_own:
            y, exog = record.table.y[0], record.table.exog[0] if exog is None else exog
        y, exog, index = self._tables(y, exog)
        if not record.steps:
            return self._exact(blocks, y, exog, is_own)
        rows = self._rows(record.steps, exog, index)
        steps, later = record.steps, slice(record.length, None)
        if is_traced(y):  # Spells of zeros are taken to go on.
            lives = [life and replace(life, rows=max(life.rows, len(y))) for life in steps.lives]
            steps = replace(steps, lives=tuple(lives))
        else:
            steps = steps.after(y[later], rows.take(later))
        values, jacobian = self._described(steps, y, rows)
        if not record.noise:
            return self._exact(blocks, values, exog, is_own) + jacobian
        is_aside = record.equation.deviations == 0
        closed, sizes = steps.closed(rows), record.noise.by_slot[steps.slots(rows)]
        longest = differentiable.longest_gap(None if is_traced(y) else values, closed | is_aside)
        blocks["sigma"] = jnp.where(
            is_aside | is_aside[:, None], np.eye(len(is_aside)), blocks["sigma"]
        )
        fallback = record.plain + record.structure.join({"sigma": np.diag(is_aside)})
        arrays = [as_floats("y", a) for a in (self._held, fallback, values, exog, sizes)]
        return _multistep(record.model.form, longest, blocks, closed, *arrays) + jacobian

    @property
    def _held(self) -> np.ndarray:
        """The entries that are no parameters of the form; NaN for the others."""
        return np.where(self.record.model.hidden, self.record.model.fixed, np.nan)

    def _exact(self, blocks: dict[str, Array], y: Any, exog: Any, is_own: bool) -> Array:
        record, model, s = self.record, self.record.model, self.record.structure
        if isinstance(s, FactorStructure):
            return factor_loglike(s, blocks, record.plain, y, exog)
        state = record.known_state if is_own else None
        window = state and state.window[0] + s.lead - s.lost
        if not (s.stationary or is_traced(y)):
            first = unmodelled(s, y[None]).sum() - s.lost
            y, exog = y[first:], exog[first:]
        # Traced data may hold gaps anywhere.
        gaps = np.ones(y.shape, bool) if is_traced(y) else np.isnan(y)
        needs_filter = model.method == "kalman" or (model.method == "auto" and gaps.any())
        layout = LEVELS if needs_filter or s.aggregation or not s.stationary else ROWS
        plan = Plan(model.form, layout, model.method == "conditional", model.truncate is not None)
        early = np.pad(gaps, ((s.lead, 0), (0, 0)), constant_values=True)[: s.lost]
        arrays = [
            as_floats("y", a) for a in (self._held, record.plain, y, exog, model.truncate or 0)
        ]
        unknowns = tuple(np.flatnonzero(early).tolist())
        return _loglike(plan, unknowns, window, blocks, *arrays)

    def _rows(self, steps: Steps, exog: Any, index: "Index | None") -> Rows:
        """Number and date the rows. Effects belong to times, so `y` must begin as the fit's did."""
        own, given, n = local_clock(self.record.labels.index), local_clock(index), len(exog)
        if is_traced(exog):
            if steps.design.bends:
                raise ValueError(
                    "this fit's regressors act through curves, so exog cannot be traced"
                )
            exog = np.zeros(exog.shape)
        depends_on_time = steps.design.schedule or steps.outliers or steps.coefficients.any()
        if depends_on_time and own is not None and given is not None:
            if not np.array_equal(own[:n], given[: len(own)]):
                raise ValueError(
                    "this fit has effects that belong to its dates, so y must have the fit's own "
                    "dates from the first row on. It may be shorter or longer"
                )
            own = given
        elif steps.step and own is not None and n > len(own):
            own = np.append(own, np.asarray(self.record.later_rows(exog[len(own) :]).clock))
        return Rows(np.arange(n), None if own is None or len(own) < n else own[:n], exog)

    def _described(self, steps: Steps, y: Any, rows: Rows) -> tuple[Any, Any]:
        """Return what the steps leave of `y`, and the log of their Jacobian."""
        skipped = 0 if self.record.noise else self.record.structure.lost
        if not is_traced(y):
            for transform, column, name in zip(
                steps.transforms, y.T, self.record.model.series, strict=True
            ):
                transform.check(column, name)
            return steps.forward(y, rows), steps.jacobian(y, rows, skipped)
        ones, gaps = np.ones(y.shape), jnp.isnan(y)
        filled: Any = jnp.where(gaps, 1, y)  # A NaN would spoil the gradient.
        z = steps.transformed(filled) + (steps.forward(ones, rows) - steps.transformed(ones))
        seen = ~gaps & ~steps.closed(rows)
        is_counted = seen & (seen.cumsum(axis=0) > skipped)
        return jnp.where(gaps, jnp.nan, z), jnp.where(is_counted, steps.log_slopes(filled), 0).sum()

    def _tables(self, y: Any, exog: Any) -> tuple[Any, Any, "Index | None"]:
        """Return the data as `(n, m)` and `(n, k)`, and any labels of the rows."""
        model, s = self.record.model, self.record.structure
        y, index = _table(y, self.record.labels, "y")
        if len(y) <= s.lost:
            raise ValueError(f"y has {len(y)} rows, and the model needs at least {s.lost + 1}")
        if not s.regressors:
            if exog is not None and np.size(exog):
                raise ValueError("exog was given, but the model was fitted without regressors")
            return y, np.zeros((len(y), 0)), index
        if exog is None:
            raise ValueError(
                f"the model has the regressors {', '.join(model.regressors)}: pass exog"
            )
        exog = _table(exog, Labels(model.regressors), "exog")[0]
        if len(exog) != len(y):
            raise ValueError(f"exog has {len(exog)} rows, but y has {len(y)}")
        if not is_traced((y, exog)):
            check_cells(exog, model.regressors, "exog", empty_rows(y) & (not s.aggregation))
        return y, exog, index

    def _blocks(self, coef: Mapping[str, Any]) -> dict[str, Array]:
        """Return every block of the form, with zeros for one that `coef` does not show."""
        model, form = self.record.model, self.record.model.form
        wanted = list(model.coefficients(model.fixed))
        if not isinstance(coef, Mapping) or set(coef) != set(wanted):
            given = (
                f"the keys {', '.join(map(str, coef))}" if isinstance(coef, Mapping) else type(coef)
            )
            raise ValueError(f"coef must be a dict with the keys {', '.join(wanted)}, not {given}")
        blocks = {}
        for key in form.keys:
            block = as_floats(f"coef[{key!r}]", coef.get(key, np.zeros(form.shapes[key])))
            if block.shape != form.shapes[key]:
                raise ValueError(
                    f"coef[{key!r}] has shape {block.shape}, but the model needs {form.shapes[key]}"
                )
            blocks[key] = block
        return blocks


def _table(table: Any, known: Labels, argument: str) -> tuple[Any, "Index | None"]:
    if not is_traced(table):
        return read_rows(table, known, argument)
    table, width = as_floats(argument, table), len(known.names)
    if table.shape[1:] != (width,) and (table.ndim, width) != (1, 1):
        raise ValueError(f"{argument} has shape {table.shape}, but the model needs (n, {width})")
    return table.reshape(-1, width), None


def _plain(
    form: Form, factors: tuple[str, ...], blocks: dict[str, Array], held: Array, estimate: Array
) -> tuple[Array, Array]:
    """Return the plain vector, and whether it is admissible. Only the roots of `factors` count.

    Entries that are no parameters take their `held` values. Outside the admissible region the
    `estimate` takes the vector's place, so that no gradient is NaN.
    """
    if form.symmetric:
        blocks = blocks | {"sigma": form.stored(symmetrize(blocks["sigma"]))}
    own = jnp.concatenate([blocks[key].ravel() for key in form.keys])
    s, plain = form.structure, form.plain(jnp.where(jnp.isnan(held), own, held))
    root, inverse = cholesky_pair(s.process(x := jax.lax.stop_gradient(plain)).sigma)
    checks = [jnp.isfinite(a).all() for a in (x, root, inverse)]
    for key in factors if s.stationary else ():
        white = inverse[None] @ s.block(x, key) @ root[None]
        checks.append(is_stable(white) if key in AR_KEYS else ~is_explosive(white))
    is_admissible = jnp.stack(checks).all() & (s.law(x).fault == 0)
    return jnp.where(is_admissible, plain, estimate), is_admissible


@partial(jax.jit, static_argnums=(0, 1))
def _multistep(
    form: Form, longest: int, blocks: dict[str, Array], closed: Array, *arrays: Array
) -> Array:
    """This likelihood is conditional, so any roots are admissible."""
    (held, estimate, y, exog, sizes), s = arrays, form.structure
    plain, is_admissible = _plain(form, (), blocks, held, estimate)
    design = jnp.hstack([s.design(np.zeros((1, len(y), 0)))[0], jnp.nan_to_num(exog)])
    value = differentiable.loglike(
        s, longest, plain, y - design @ s.regression(plain).T, closed, sizes
    )
    return jnp.where(is_admissible & jnp.isfinite(value), value, -jnp.inf)


@partial(jax.jit, static_argnums=(0, 1))
def _loglike(
    plan: Plan, unknowns: tuple[int, ...], window: Any, blocks: dict[str, Array], *arrays: Array
) -> Array:
    (held, estimate, *tables), s = arrays, plan.structure
    plain, is_admissible = _plain(plan.form, s.factors, blocks, held, estimate)
    data = _data(plan, unknowns, *tables)
    if s.shocks.is_normal:
        value = integrate_unknowns(plan.layout.terms(plan, plain, data)).loglike
    else:
        value = (
            s.law(plain).density(plan.layout.innovations(plan, plain, data), None, window).loglike
        )
    return jnp.where(is_admissible, value, -jnp.inf)


def _data(plan: Plan, unknowns: tuple[int, ...], y: Array, exog: Array, truncate: Array) -> Data:
    """Lay the data out. `unknowns` are the flat places of the first cells that may be missing."""
    s = plan.structure
    y = jnp.pad(y, ((s.lead, 0), (0, 0)), constant_values=jnp.nan)
    exog = jnp.pad(exog, ((s.lead, 0), (0, 0)), "edge") if s.regressors else y[:, :0]
    gaps = jnp.isnan(y)
    exog = jnp.where(gaps.all(axis=1, keepdims=True), jnp.nan_to_num(exog), exog)
    design = jnp.hstack([s.design(np.zeros((1, len(y), 0)), -s.lead)[0], exog])
    if plan.layout == ROWS:
        w, design = (difference(a, s.lags)[sum(s.lags) :] for a in (y[:, None], design))
    else:  # Any number may fill a gap, and one of the series' own size loses no digits.
        first = jnp.nan_to_num(jnp.take_along_axis(y, gaps.argmin(axis=0)[None], axis=0))
        is_own = jnp.arange(y.size).reshape(-1, 1, s.m) == np.array(unknowns, int)[None, :, None]
        indicators = (is_own & gaps[:, None]).astype(y.dtype)
        w = jnp.concatenate([jnp.where(gaps, first, y)[:, None], indicators], axis=1)
    unused, length = jnp.zeros(0), jnp.asarray(len(y) - s.lost, y.dtype)
    return Data._make([w, design, (~gaps).astype(y.dtype), unused, length, truncate, *[unused] * 5])
