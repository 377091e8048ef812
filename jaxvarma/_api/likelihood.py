"""A fitted model's whole log-likelihood, as a JAX function of its coefficients and data.

A fit's preprocessing is taken as known: it is applied to the data, and the transform's Jacobian is
added to what the family gives.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.params import as_floats, in_best_precision, is_traced
from .._data.dates import local_clock
from .._data.labels import Index, Labels, check_cells, empty_rows, read_rows
from .._families.results import Results
from .._model.forms.custom import CustomForm
from .._prep.calendar import Rows
from .._prep.preprocessing import Preprocessing


@dataclass(frozen=True, eq=False, repr=False)
class Likelihood:
    """See `Fit.likelihood`."""

    results: Results

    def __post_init__(self) -> None:
        self.results.check_fitted()
        if isinstance(form := self.results.model.form, CustomForm) and form.function is None:
            raise ValueError(
                "a saved Custom fit holds no code, so it has no likelihood as a function: "
                "fit the Custom again, with this fit as start"
            )

    @in_best_precision
    def __call__(self, coef: Mapping[str, Any], y: Any = None, exog: Any = None) -> Array:
        results, blocks, is_own = self.results, self._blocks(coef), y is None
        if is_own:
            y, exog = results.table.y[0], results.table.exog[0] if exog is None else exog
        y, exog, index = self._tables(y, exog)
        described = results if is_own else replace(results, known_state=None)
        if not results.prep:
            return results.family.loglike(described, blocks, y, exog, None)
        rows = self._rows(results.prep, exog, index)
        prep, later = results.prep, slice(results.length, None)
        if is_traced(y):  # Spells of zeros are taken to go on.
            lives = [life and replace(life, rows=max(life.rows, len(y))) for life in prep.lives]
            prep = replace(prep, lives=tuple(lives))
        else:
            prep = prep.after(y[later], rows.take(later))
        values, jacobian = self._described(prep, y, rows)
        return results.family.loglike(described, blocks, values, exog, rows) + jacobian

    def _rows(self, prep: Preprocessing, exog: Any, index: "Index | None") -> Rows:
        """Number and date the rows. Effects belong to times, so `y` must begin as the fit's did."""
        own, given, n = local_clock(self.results.labels.index), local_clock(index), len(exog)
        if is_traced(exog):
            if prep.design.bends or prep.design.adstocks:
                raise ValueError(
                    "this fit's regressors act through curves or lags, so exog cannot be traced"
                )
            exog = np.zeros(exog.shape)
        depends_on_time = prep.design.schedule or prep.outliers or prep.coefficients.any()
        if depends_on_time and own is not None and given is not None:
            if not np.array_equal(own[:n], given[: len(own)]):
                raise ValueError(
                    "this fit has effects that belong to its dates, so y must have the fit's own "
                    "dates from the first row on. It may be shorter or longer"
                )
            own = given
        elif prep.step and own is not None and n > len(own):
            own = np.append(own, np.asarray(self.results.later_rows(exog[len(own) :]).clock))
        return Rows(np.arange(n), None if own is None or len(own) < n else own[:n], exog)

    def _described(self, prep: Preprocessing, y: Any, rows: Rows) -> tuple[Any, Any]:
        """Return what preprocessing leaves of `y`, and the log of its Jacobian."""
        model = self.results.model
        skipped = self.results.family.lost(model)
        if not is_traced(y):
            for transform, column, name in zip(prep.transforms, y.T, model.series, strict=True):
                transform.check(column, name)
            return prep.forward(y, rows), prep.jacobian(y, rows, skipped)
        ones, gaps = np.ones(y.shape), jnp.isnan(y)
        filled: Any = jnp.where(gaps, 1, y)  # A NaN would spoil the gradient.
        z = prep.transformed(filled) + (prep.forward(ones, rows) - prep.transformed(ones))
        seen = ~gaps & ~prep.closed(rows)
        is_counted = seen & (seen.cumsum(axis=0) > skipped)
        return jnp.where(gaps, jnp.nan, z), jnp.where(is_counted, prep.log_slopes(filled), 0).sum()

    def _tables(self, y: Any, exog: Any) -> tuple[Any, Any, "Index | None"]:
        """Return the data as `(n, m)` and `(n, k)`, and any labels of the rows."""
        model, s = self.results.model, self.results.structure
        y, index = _table(y, self.results.labels, "y")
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
        model, form = self.results.model, self.results.model.form
        wanted = list(model.coefficients(model.fixed))
        if not isinstance(coef, Mapping) or set(coef) != set(wanted):
            is_dict = isinstance(coef, Mapping)
            given = f"the keys {', '.join(map(str, coef))}" if is_dict else type(coef)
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
