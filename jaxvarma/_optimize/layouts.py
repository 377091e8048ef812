"""How a likelihood is computed: the static `Plan`, its `Layout`, and the `Data` that go with it."""

import abc
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import ClassVar, Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import data_summary, innovations, kalman, mauricio, streaming
from .._core.densities import InnovationDistribution
from .._core.innovations import Innovations, by_filter
from .._core.linalg import Numbers, cholesky_pair, log_determinant, matmul, transpose
from .._core.params import Process
from .._core.polynomials import transform, weights
from .._core.sizes import QR_ROWS
from .._core.terms import Terms
from .._data.series import difference, first_observed
from .._model.forms.base import Form
from .._model.specification import radii
from .._model.structure import MA_KEYS, Structure, trimmed
from .scaling import Scaled

_POWERS = dict.fromkeys(MA_KEYS, 128) | {"theta": 256}  # kept of each factor
_NEGLIGIBLE = 1e-16  # Their last must be, which keeps an estimate clear of where the summary ends.
_LEAST_SHOCK = 1e-3  # variance, as a share of the series'


class Data(NamedTuple, Generic[Numbers]):
    """One member's scaled data, all as floats. On the host, each array leads with the member."""

    w: Numbers  # (rows, c, m): the data, then an indicator column for each diffuse state
    design: Numbers  # (rows, k)
    extra: Numbers  # whatever else the layout needs
    design_moments: Numbers  # (2, k, k): cross-products of the differenced design, and of its jumps
    length: Numbers  # rows left after differencing
    truncate: Numbers
    prior: Numbers  # (3, size): the fields of a `Penalty`, where there is one
    spent: Numbers  # the effective number of coefficients in an equation, with `shrink`
    repulsion: Numbers  # the weight of the barrier as a part of the prior
    frame: Numbers  # (2, ..): offsets and units of the form's vector, then of the reduced form
    held: Numbers  # the fixed entries of the shocks' distribution; NaN for the free ones


@dataclass(frozen=True)
class Layout(abc.ABC):
    """A way to hold the data, with the likelihood that reads them."""

    loses_digits: ClassVar[bool] = False  # where coefficients are huge and roots on the circle
    is_partial: ClassVar[bool] = False  # whether some admissible points are beyond it

    def diffuse(self, s: Structure, gaps: np.ndarray) -> np.ndarray:
        """Return the part of `gaps`, `(members, rows, m)`, that needs indicator columns."""
        return gaps[:, :0]

    @abc.abstractmethod
    def arrays(self, s: Structure, scaled: Scaled, indicators: np.ndarray) -> list[np.ndarray]:
        """Return `w`, `design` and `extra`, given the `indicators` of the diffuse states."""

    @abc.abstractmethod
    def terms(self, plan: "Plan", x: Array, data: Data[Array]) -> Terms:
        """Return the likelihood of the reduced form `x`."""

    def innovations(self, plan: "Plan", x: Array, data: Data[Array]) -> Innovations:
        """Return each row's one-step errors at the reduced form `x`."""
        raise TypeError(f"{self} keeps no rows")

    def is_well_inside(self, s: Structure, reduced: np.ndarray) -> np.ndarray:
        """Return which reduced forms of the scaled data are far from any that are beyond it."""
        return np.ones(len(reduced), bool)

    def compiled_form(self, form: Form) -> Form:
        """Return as much of `form` as the kernels need. By default they get differenced data."""
        return _without_differences(form) if form.structure.lags else form

    def largest_matrix(self, s: Structure) -> int:
        """Return the rows of the largest matrix in the likelihood's loops."""
        return s.state_size

    def filter_numbers(self, s: Structure, columns: int) -> int:
        """Return how many numbers a filter carries from row to row, if there is one."""
        return 0


@lru_cache(maxsize=64)
def _without_differences(form: Form) -> Form:
    s, (p, _, q) = form.structure, form.structure.order
    seasons = trimmed([season._replace(D=0) for season in s.seasons])
    return replace(form, structure=replace(s, order=(p, 0, q), seasons=seasons))


class Plan(NamedTuple):
    """All that a compiled likelihood depends on, besides the shapes of its `Data`."""

    form: Form
    layout: Layout
    conditional: bool = False
    truncated: bool = False
    walled: bool = False  # Roots are kept inside the circle by a barrier, and not left to cross it.
    shrunk: bool = False
    in_lanes: bool = False

    @property
    def ridge(self) -> float:
        """The precision that the search adds to the information on whitened coefficients.

        It keeps steps finite where factors cancel. A prior does that by itself.
        """
        return 1e-3 if self.shrunk else 1.0

    @property
    def structure(self) -> Structure:
        return self.form.structure


def searched_dist(s: Structure, x: Numbers, held: Numbers) -> InnovationDistribution:
    """Return the shocks' distribution at a search vector."""
    return s.dist(s.shocks.natural(x, held))


def reduced_vector(plan: Plan, x: Array, frame: Array) -> Array:
    """Return the reduced form of the scaled data, from a search vector of the form."""
    if plan.form.is_reduced:
        return x
    (offset, unit), (reduced_offset, reduced_unit) = frame[:, : len(x)], frame[:, len(x) :]
    return (plan.form.reduced(offset + unit * x) - reduced_offset) / reduced_unit


@dataclass(frozen=True)
class RowLayout(Layout):
    """The layout of most fits: `w` holds the differenced rows, and nothing more is needed."""

    loses_digits = True

    def diffuse(self, s: Structure, gaps: np.ndarray) -> np.ndarray:
        return gaps

    def arrays(self, s: Structure, scaled: Scaled, indicators: np.ndarray) -> list[np.ndarray]:
        w = np.concatenate([scaled.w[:, :, None], difference(indicators, s.lags)], axis=2)
        return [w, scaled.x, np.zeros((len(w), 0))]

    def terms(self, plan: Plan, x: Array, data: Data[Array]) -> Terms:
        process, length = plan.structure.process(x), data.length.astype(jnp.int32)
        columns, loading = with_design(plan.structure, x, data)
        if plan.conditional:
            return mauricio.conditional_terms(process, columns, length, loading)
        is_plain = plan.structure.factors and not (process.seasons or plan.truncated)
        if plan.in_lanes and is_plain and columns.shape[1] == 1:
            return streaming.exact_terms(process, columns[:, 0], length, loading, stops=True)
        horizon = _horizon(plan, process, data) if plan.structure.ma_degree else None
        return mauricio.exact_terms(process, columns, length, horizon, loading)

    def innovations(self, plan: Plan, x: Array, data: Data[Array]) -> Innovations:
        process, length = plan.structure.process(x), data.length.astype(jnp.int32)
        columns, loading = with_design(plan.structure, x, data)
        rooted = plan.structure.needs_roots
        if plan.conditional:
            return innovations.conditional(process, columns, length, loading, rooted)
        horizon = _horizon(plan, process, data)
        return innovations.exact(process, columns, length, horizon, loading, rooted)


def with_design(s: Structure, x: Array, data: Data[Array]) -> tuple[Array, Array]:
    """Return the data beside the design, and the `loading` that takes the regression out.

    With `integration` the regression must go before `K` is applied, so both are done here.
    """
    design = jnp.pad(data.design[:, None], ((0, 0), (0, data.w.shape[1] - 1), (0, 0)))
    loading = jnp.concatenate([jnp.eye(s.m), -s.regression(x)], axis=1)
    columns = jnp.concatenate([data.w, design], axis=2)
    if not s.integration:
        return columns, loading
    levels = transform(loading, columns)
    return levels[1:] - transform(s.projection(x), levels[:-1]), jnp.eye(s.m)


def _horizon(plan: Plan, process: Process, data: Data[Array]) -> Array:
    """Return the row from which the presample is taken to have no effect."""
    if not plan.truncated:
        return mauricio.horizon(process, data.length)
    degree = max(plan.structure.ar_degree, plan.structure.ma_degree)
    return mauricio.truncation_point(process, data.truncate, data.length.astype(int)) + degree


@dataclass(frozen=True)
class CrossProducts(Layout):
    """`extra` is a triangular factor of the later rows' lagged cross-products. There is no gap."""

    def arrays(self, s: Structure, scaled: Scaled, indicators: np.ndarray) -> list[np.ndarray]:
        p, live = s.ar_degree, scaled.series.live[:, s.lost :]
        factor = _lagged_factor(np.concatenate([scaled.w, scaled.x], axis=2), live, p)
        return [scaled.w[:, :p, None], scaled.x[:, :p], factor]

    def terms(self, plan: Plan, x: Array, data: Data[Array]) -> Terms:
        """The later rows' sum of squares depends only on their cross-products, so the rows of the
        factor, each `(p + 1, m + k)`, can stand in for them.
        """
        process = plan.structure.process(x)
        columns, loading = with_design(plan.structure, x, data)
        engine = mauricio.conditional_terms if plan.conditional else mauricio.exact_terms
        head = engine(process, columns, len(columns), loading=loading)
        p, m, _ = process.phi.shape
        root, inverse = cholesky_pair(process.sigma)
        filters = matmul(matmul(inverse, weights(process.phi, p + 1)), loading)
        shocks, later = matmul(data.extra, transpose(filters).reshape(-1, m)), data.length - p
        return head._replace(
            gram=head.gram + jnp.square(shocks).sum(),
            logdet=head.logdet + later * log_determinant(root),
            cells=head.cells + (later * m).astype(jnp.int32),
        )


def _lagged_factor(z: np.ndarray, live: np.ndarray, p: int) -> np.ndarray:
    """Return `R`, with `R'R` the cross-products of `(z(t), .., z(t-p))` over `t >= p`.

    QR keeps the digits that forming the cross-products would lose on persistent data.
    """
    size = (p + 1) * z.shape[2]
    factor = np.zeros((len(z), size, size))
    for start in range(p, z.shape[1], QR_ROWS):
        stop = min(start + QR_ROWS, z.shape[1])
        lagged = np.concatenate([z[:, start - j : stop - j] for j in range(p + 1)], axis=2)
        stacked = np.concatenate([factor, lagged * live[:, start:stop]], axis=1)
        factor = np.asarray(np.linalg.qr(stacked, "r"))
    return factor


@dataclass(frozen=True)
class Levels(Layout):
    """`w` holds the levels, with zeros in the gaps. `extra` is 1 where a cell is observed."""

    def diffuse(self, s: Structure, gaps: np.ndarray) -> np.ndarray:
        return gaps[:, : s.lost]

    def arrays(self, s: Structure, scaled: Scaled, indicators: np.ndarray) -> list[np.ndarray]:
        y, columns = scaled.series.y, scaled.columns
        residuals = y - s.aggregation.of(columns @ scaled.slopes.mT)
        if s.lags:  # Differencing ignores a constant, and rounding does not.
            residuals, columns = residuals - first_observed(residuals), columns - columns[:, :1]
        main = np.nan_to_num(residuals / scaled.scale[:, None])[:, :, None]
        w = np.concatenate([main, indicators], axis=2)
        return [w, columns / scaled.x_scale[:, None], ~np.isnan(y)]

    def terms(self, plan: Plan, x: Array, data: Data[Array]) -> Terms:
        inputs = (*filter_inputs(plan, x, data), data.length.astype(jnp.int32))
        if plan.truncated:
            return kalman.quick_terms(*inputs, data.truncate)
        return kalman.exact_terms(*inputs)

    def innovations(self, plan: Plan, x: Array, data: Data[Array]) -> Innovations:
        return by_filter(*filter_inputs(plan, x, data), plan.structure.needs_roots)

    def compiled_form(self, form: Form) -> Form:
        return form

    def filter_numbers(self, s: Structure, columns: int) -> int:
        return self.largest_matrix(s) * (self.largest_matrix(s) + columns)

    def largest_matrix(self, s: Structure) -> int:
        return s.state_size if s.aggregation else s.m * max(s.ar_degree + s.lost, s.ma_degree, 1)


def filter_inputs(
    plan: Plan, x: Array, data: Data[Array]
) -> tuple[kalman.System, kalman.State, Array, Array]:
    """Return the Kalman filter's arguments at the reduced form `x`."""
    s, w = plan.structure, data.w
    if s.design_width:
        fitted = s.aggregation.of(transform(s.regression(x), data.design))[:, None]
        w = w - jnp.pad(fitted, ((0, 0), (0, w.shape[1] - 1), (0, 0)))
    process, differencing = s.process(x), s.differencing(x)
    if s.is_noisy and data.held.size:  # Only a search has `held`, and its own numbers for noise.
        process = replace(process, measurement=s.shocks.natural(x, data.held))
    system = s.system(process, differencing)
    state = kalman.initial_state(process, system, w[: s.lost], differencing, not plan.conditional)
    return system, state, w[s.lost :], data.extra[s.lost :] > 0


@dataclass(frozen=True)
class Summarized(Layout):
    """`w` holds `data_summary`'s columns. Where they do not suffice, there is no likelihood."""

    is_partial = True

    def arrays(self, s: Structure, scaled: Scaled, indicators: np.ndarray) -> list[np.ndarray]:
        z, lengths = np.concatenate([scaled.w, scaled.x], axis=2), scaled.series.lengths - s.lost
        pairs = zip(z, lengths.tolist(), strict=True)
        w = np.stack([data_summary.summary_columns(*pair, _lags(s)) for pair in pairs])
        return [w, scaled.x[:, :0], np.zeros((len(w), 0))]

    def terms(self, plan: Plan, x: Array, data: Data[Array]) -> Terms:
        s, n = plan.structure, data.length.astype(jnp.int32)
        process, loading = s.process(x), jnp.hstack([jnp.eye(s.m), -s.regression(x)])
        terms = data_summary.summary_terms(process, data.w, n, loading, not plan.conditional)
        suffices = data_summary.suffices(process, data.w, n)
        return terms._replace(logdet=jnp.where(suffices, terms.logdet, jnp.inf))

    def is_well_inside(self, s: Structure, reduced: np.ndarray) -> np.ndarray:
        found, sigma = radii(s, reduced), np.nan_to_num(s.block(reduced, "sigma"))
        forgets = [found[key] ** _POWERS[key] < _NEGLIGIBLE for key in MA_KEYS if key in found]
        return np.all([*forgets, np.linalg.eigvalsh(sigma)[:, 0] > _LEAST_SHOCK], axis=0)


ROWS, CROSS_PRODUCTS, LEVELS, SUMMARIZED = RowLayout(), CrossProducts(), Levels(), Summarized()


def equivalent_rows(s: Structure) -> int:
    """Return the number of ordinary rows that cost as much as the summary."""
    return (2 * _lags(s) + 1) * (2 * (s.m + s.design_width) + 2)


def _lags(s: Structure) -> int:
    reach = sum(_POWERS[key] * s.spacing(key) for key in MA_KEYS if key in s.factors)
    return reach + max(s.ar_degree, s.ma_degree)
