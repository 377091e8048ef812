"""A batch of series made ready for the search: each member's layout, its arrays and its program."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from .._core import sizes
from .._data.series import Series, bucket, column_bucket, indicators, with_rows
from .._model.aggregation import roughened
from .._model.forms.base import Varma
from .._model.model import Model
from .._model.shrinkage import bounds_on_dist
from .._model.starts import StartData
from .._model.structure import LAG_KEYS, Structure, Widening, with_orders
from .._runtime.compiler import LARGEST_FUSED, OptimizationLevel
from .._runtime.jobs import Runner
from .._runtime.programs import add_work, is_repeated
from . import layouts, numpy_objective
from .layouts import CROSS_PRODUCTS, LEVELS, ROWS, SUMMARIZED, Data, Layout, Plan
from .scaling import Coordinates, Scaled, reduced_offset, scale_data

_EVALUATIONS_PER_JOB = 30  # roughly
_BRIEF_SECONDS = 1e-3  # for a pass along every parameter
_UNOPTIMISED = 8  # times slower, roughly
Kernel = Callable[..., tuple[Array, ...]]
# No sum is above 4, so a model has the same frequencies for its information as on its own.
_ORDERS = [(2, 1), (2, 2), (3, 1), (4, 0)]
_LONGEST_VAR = 4
_QUICK_SECONDS = 3e-4  # for an evaluation
# Seconds of work in NumPy: a fifth of what compiling takes, since the program may be on disk.
_BEFORE_A_QUICK_PROGRAM, _BEFORE_A_PROGRAM = 0.5, 1.5


class General(NamedTuple):
    """The same problem, as the program of a wider model takes it."""

    plan: Plan
    data: Data[np.ndarray]
    widening: Widening


@dataclass
class Allowance:
    """The work that a problem may still do in NumPy, before it is compiled after all."""

    plan: Plan
    arrays: list[np.ndarray]  # `w`, `design` and `extra`
    evaluations: float
    seconds: float  # for each


@dataclass(frozen=True)
class Problem:
    """Members that share one compiled likelihood. Arrays lead with the member."""

    model: Model
    series: Series
    plan: Plan
    data: Data[np.ndarray]
    coordinates: Coordinates
    jacobian: np.ndarray  # what scaling adds to the log-likelihood
    sample: StartData
    vectorize: bool
    quick: bool = False  # Compiling would cost more than running, so nothing is optimised.
    general: General | None = None
    is_new: bool = False  # Its kind has not been repeated, so no second program is worth its time.
    kind: int | None = None  # under which its work counts towards a program of its own
    allowance: Allowance | None = None

    @property
    def structure(self) -> Structure:
        return self.model.structure

    @property
    def lengths(self) -> np.ndarray:
        """The number of rows after differencing."""
        return self.data.length

    @cached_property
    def members(self) -> np.ndarray:
        return np.arange(len(self.lengths))

    def reduced(self, x: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Return the reduced forms of the scaled data, from these members' search vectors."""
        return x if self.model.form.is_reduced else self._mapped(x, members)[0]

    def reduced_in_units(self, x: np.ndarray, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the reduced forms in the user's units, and their Jacobians in the form's own.

        A form that is already reduced has no need of a Jacobian, and gets an empty one.
        """
        form, own = self.model.form, self.coordinates.unscaled(x, members)
        if form.is_reduced:
            return own, np.zeros((len(x), 0, 0))
        (reduced, jacobian), frame = self._mapped(x, members), self.data.frame[members]
        offset, unit = frame[:, 0, form.size :], frame[:, 1, form.size :]
        reduced = offset + unit * reduced
        for key in form.shared:
            reduced[:, form.structure.slices[key]] = own[:, form.slices[key]]
        return reduced, unit[:, :, None] * jacobian / frame[:, 1, None, : form.size]

    def behind(self, x: np.ndarray, reduced_entries: np.ndarray) -> np.ndarray:
        """Return which entries of each member's `x` move any of its `reduced_entries`."""
        if self.model.form.is_reduced:
            return reduced_entries
        moves = self.jacobian_of_form(x, self.members) != 0
        return (moves & reduced_entries[..., None]).any(axis=1)

    def jacobian_of_form(self, x: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Return the Jacobian of `reduced` in the search vectors, unless they are the same."""
        return self._mapped(x, members)[1]

    def _mapped(self, x: np.ndarray, members: np.ndarray) -> list[np.ndarray]:
        run = Runner(reduced_kernel, self.plan, (self.data.frame,), OptimizationLevel.QUICK)
        return run(members, x)

    def runner(self, kernel: Kernel, fused: bool = True, repeats: bool = False) -> Runner:
        """Return `kernel(plan, *job, *data)`. Unless `fused`, it is so only if it is brief.

        Its vectors and matrices have `compiled_size` entries a side: see `spread`.
        """
        if self.allowance and not self.is_compiled:
            arrays = (*self.allowance.arrays, *self.data[3:])
            return Runner(
                kernel, self.allowance.plan, arrays, OptimizationLevel.NONE, repeats=repeats
            )
        plan, data = self.general[:2] if self.general else (self.plan, self.data)
        is_brief = self.model.form.size * self.seconds < _BRIEF_SECONDS
        is_fused = self.is_small and (fused or is_brief)
        opt_level = OptimizationLevel.FUSED if is_fused else OptimizationLevel.LIBRARY
        opt_level = OptimizationLevel.QUICK if self.quick else opt_level
        opt_level = OptimizationLevel.LANES if plan.in_lanes else opt_level
        seconds = self._present_seconds * _EVALUATIONS_PER_JOB if len(self.members) == 1 else 0
        return Runner(kernel, plan, data, opt_level, self.vectorize, seconds, repeats)

    @property
    def _present_seconds(self) -> float:
        """A rough cost of one evaluation, in the way that it runs by now."""
        if self.allowance and not self.is_compiled:
            return self.allowance.seconds
        return self.seconds * (_UNOPTIMISED if self.quick else 1)

    @property
    def is_compiled(self) -> bool:
        """Whether its kernels run as programs by now, and not in NumPy."""
        return self.allowance is None or self.allowance.evaluations <= 0

    def count(self, evaluations: float) -> None:
        """Count evaluations towards a program of its own, but not against the allowance."""
        if self.kind is not None:
            add_work(self.kind, evaluations * self._present_seconds)

    def spend(self, evaluations: float, expected: float = 0) -> None:
        """Count evaluations. If the `expected` ones would pass the allowance, end it at once."""
        self.count(evaluations)
        if self.allowance:
            left = self.allowance.evaluations - evaluations
            self.allowance.evaluations = left if left > expected else 0

    @property
    def _widening(self) -> Widening | None:
        return self.general.widening if self.general and self.is_compiled else None

    @property
    def compiled_size(self) -> int:
        """The length of the vector that a kernel takes."""
        return self._widening.wide.size if self._widening else self.plan.form.size

    def spread(self, a: np.ndarray, axes: int = 1) -> np.ndarray:
        """Return an array whose last `axes` run over the parameters, as a kernel takes it."""
        return self._widening.spread(a, axes) if self._widening else a

    def gathered(self, a: np.ndarray, axes: int = 1) -> np.ndarray:
        """Return such an array from a kernel, in the model's own parameters."""
        return self._widening.gathered(a, axes) if self._widening else a

    @property
    def is_small(self) -> bool:
        """Whether the matrices are so small that a call costs more than their arithmetic."""
        largest = self.plan.layout.largest_matrix(self.structure)
        return max(largest, self.data.w.shape[2]) <= LARGEST_FUSED

    @cached_property
    def seconds(self) -> float:
        """A rough cost of one evaluation, from sizes alone, so that results never vary with it."""
        s, (_, rows, columns, m) = self.structure, self.data.w.shape
        lags = sum(s.shapes[key][0] for key in LAG_KEYS)
        per_row = 1e-7 + 2e-9 * columns * m * (m * (lags + 1) + columns)
        if carried := self.plan.layout.filter_numbers(s, columns):
            per_row += 1e-6 + 2e-8 * carried
        if s.ma_degree and not s.shocks.is_normal:
            per_row += 1e-6 * min(1, 100 / max(rows, 1))
        per_row += 1e-7 * m**2 * s.shocks.varies
        return 1e-5 + rows * per_row + 5e-9 * (s.state_size**3 + s.size**2)


def reduced_kernel(plan: Plan, x: Array, frame: Array) -> tuple[Array, Array]:
    """Return `reduced_vector` and its Jacobian."""
    reduced = layouts.reduced_vector
    return reduced(plan, x, frame), jax.jacfwd(reduced, argnums=1)(plan, x, frame)


class Usage(NamedTuple):
    """How a problem will be run."""

    vectorize: bool = False
    counted: bool = False  # Until its kind has been repeated, compile little or nothing for it.
    may_be_partial: bool = False  # The caller checks that it stays well inside the layout.
    compiles: bool = True  # If not, it runs in NumPy wherever it can.
    many: bool = False  # whether the members are a panel's, which runs in lanes if it suits them


_PLAINLY = Usage()


def problems(
    model: Model, series: Series, usage: Usage = _PLAINLY
) -> Iterator[tuple[np.ndarray, Problem]]:
    """Group screened members by what they compile to; yield their positions and `Problem`."""
    s, series = model.structure, series.led_by(model.structure.lead)
    if series.gaps.any():  # Empty rows at the end say nothing about the parameters.
        rows, is_empty = series.y.shape[1], np.isnan(series.y).all(axis=2)
        series = series.resized(rows, rows - is_empty[:, ::-1].argmin(axis=1))
    gaps, groups = series.gaps, dict[tuple[Layout, int, int], list[int]]()
    counts = [series.lengths - s.lost, gaps.sum(axis=(1, 2)), gaps[:, : s.lost].sum(axis=(1, 2))]
    _, firsts, kinds = np.unique(
        np.ravel_multi_index(counts, np.max(counts, axis=1) + 1), True, True
    )
    for kind, i in enumerate(firsts):
        n, missing = int(counts[0][i]), int(counts[1][i])
        layout = _cheapest_layout(model, n, missing, usage.may_be_partial)
        if not (usage.compiles or s.shocks.varies):
            layout = LEVELS if missing else ROWS
        columns = missing and column_bucket(layout.diffuse(s, gaps[i : i + 1]).sum())
        groups.setdefault((layout, bucket(n), columns), []).append(kind)
    for (layout, *_), alike in groups.items():
        chosen = np.flatnonzero(np.isin(kinds, alike))
        yield chosen, prepare(model, series.take(chosen), layout, usage)


def _cheapest_layout(model: Model, n: int, missing: int, may_be_partial: bool) -> Layout:
    s, by_row = model.structure, not model.structure.shocks.is_normal
    if model.method == "kalman" or s.aggregation or (missing and model.truncate):
        return LEVELS
    if missing:
        # A column for each gap keeps Mauricio's method, which wins unless the gaps are many.
        columns = column_bucket(missing)
        is_cheaper = columns <= max(4, (0.5 if by_row else 2.5) * s.state_size)
        cells = columns * n * max(s.m, columns * by_row)
        return ROWS if is_cheaper and cells <= sizes.MOST_INDICATOR_CELLS else LEVELS
    if by_row or s.integration:
        return ROWS
    if s.factors == ("phi",) and n > 2 * s.ar_degree:
        return CROSS_PRODUCTS
    is_long = n > max(2 * layouts.equivalent_rows(s), sizes.LONG_SERIES)
    return SUMMARIZED if may_be_partial and is_long and s.factors and not model.truncate else ROWS


def prepare(model: Model, series: Series, layout: Layout, usage: Usage = _PLAINLY) -> Problem:
    """Build the `Problem` of members that share a layout."""
    s, scaled = model.structure, scale_data(model, series)
    series, lengths = scaled.series, series.lengths - s.lost
    coordinates, frame = _coordinates(model, scaled)
    fixed, zero = coordinates.scaled(model.fixed), -coordinates.offset / coordinates.unit
    stationary = roughened(s.aggregation, scaled.stationary, lengths)
    most = sizes.MOST_ROWS_FOR_STARTS
    sample = StartData(stationary[:, :most], np.minimum(lengths, most), fixed, zero)
    w, design, extra = _arrays(s, layout, scaled)
    has_prior = model.shrinkage or not s.shocks.is_normal  # Any shrinkage is learned later.
    prior = bounds_on_dist(model.form, model.free) if has_prior else np.zeros((3, 0))
    data = Data(
        w=w,
        design=design,
        extra=extra,
        design_moments=_moments(s, scaled),
        length=lengths,
        truncate=np.full(len(lengths), model.truncate or 0.0),
        prior=np.tile(np.asarray(prior), (len(lengths), 1, 1)),
        spent=np.zeros(len(lengths)),
        repulsion=np.full(len(lengths), model.shrinkage.repulsion if model.shrinkage else 0.0),
        frame=frame,
        held=np.tile(s.shocks.entries(model.fixed), (len(lengths), 1)),
    )
    conditional, truncated = model.method == "conditional", model.truncate is not None
    walled, shrunk = not model.mirrorable, model.shrinkage is not None
    plan = Plan(layout.compiled_form(model.form), layout, conditional, truncated, walled, shrunk)
    jacobian = -(_cells(model, series) * np.log(scaled.scale)).sum(axis=1)
    problem = Problem(model, series, plan, data, coordinates, jacobian, sample, usage.vectorize)
    if usage.many and not usage.vectorize and suits_lanes(model, layout, w.shape[2]):
        return replace(problem, plan=plan._replace(in_lanes=True))
    if not usage.compiles and (allowance := _allowance(problem, scaled, np.inf)):
        return replace(problem, is_new=True, allowance=allowance)
    if not usage.counted or is_repeated(kind := hash((plan, w.shape[1:]))):
        return problem
    if problem.seconds < _QUICK_SECONDS:
        problem = replace(problem, quick=True, general=_general(problem, scaled))
    seconds = _BEFORE_A_QUICK_PROGRAM if problem.quick else _BEFORE_A_PROGRAM
    return replace(problem, is_new=True, kind=kind, allowance=_allowance(problem, scaled, seconds))


def suits_lanes(model: Model, layout: Layout = ROWS, columns: int = 1) -> bool:
    """Whether members would be faster side by side than in turn.

    With t shocks or GARCH they are not, and take up to twice as long to compile.
    """
    s, is_plain = model.structure, model.form.is_reduced and not model.truncate
    is_small = max(layout.largest_matrix(s), columns) <= sizes.LARGEST_IN_LANES
    return is_plain and is_small and s.shocks.is_normal and not layout.is_partial


def _allowance(problem: Problem, scaled: Scaled, seconds: float) -> Allowance | None:
    """Return about so many `seconds` of work in NumPy, if that can be and would do for a search."""
    model, layout = problem.model, LEVELS if (gaps := problem.series.gaps.sum()) else ROWS
    plan = problem.plan._replace(form=layout.compiled_form(model.form), layout=layout)
    if not numpy_objective.can_run(plan) or problem.vectorize or problem.plan.layout.is_partial:
        return None
    each = numpy_objective.seconds(plan.structure, problem.lengths.max(), gaps)
    if seconds / each < 2 * len(problem.members) * (15 + model.free.sum()):  # for two starts
        return None
    return Allowance(plan, _arrays(model.structure, layout, scaled), seconds / each, each)


def _general(problem: Problem, scaled: Scaled) -> General | None:
    is_short = problem.lengths.max() <= sizes.FEW_ROWS_TO_SEARCH
    found = _general_plan(problem.plan, problem.lengths.min() > 2 * _LONGEST_VAR, is_short)
    if found is None:
        return None
    plan, widening = found
    # The layouts take their differences from the model's own structure.
    s, (p, _, q) = problem.structure, plan.structure.order
    s, scaled = with_orders(s, [(p, q)], False), scaled._replace(x=widening.design(scaled.x))
    w, design, extra = _arrays(s, plan.layout, scaled)
    moments = _moments(s, scaled)
    data = problem.data._replace(w=w, design=design, extra=extra, design_moments=moments)
    return General(plan, data, widening)


@lru_cache(maxsize=256)
def _general_plan(plan: Plan, has_rows: bool, is_short: bool) -> tuple[Plan, Widening] | None:
    """Return the plan of a wider model with the same likelihood, if `plan` can share one.

    Only a plan with no further option can: a barrier or a prior would notice the lags of zeros.
    """
    s, layout = plan.structure, plan.layout
    bare = Varma(Structure(s.m, s.order, s.seasons, s.mean, s.regressors))
    is_bare = plan == Plan(bare, layout, plan.conditional)
    if not (is_bare and layout in (ROWS, CROSS_PRODUCTS) and has_rows):
        return None
    if s.m > sizes.MOST_SHARING_SERIES or (s.m > 1 and s.period > 1):
        return None
    if s.m == 1 and is_short:
        layout = ROWS
    # A second MA lag costs little for one series, so that always gets room for it.
    orders = _ORDERS[1:] if s.m == 1 else _ORDERS
    wide = with_orders(s, orders if layout == ROWS else [(_LONGEST_VAR, 0)], True)
    wide = replace(wide, mean=True, regressors=max(s.regressors, 1))
    return plan._replace(form=Varma(wide), layout=layout), Widening(s, wide)


def _arrays(s: Structure, layout: Layout, scaled: Scaled) -> list[np.ndarray]:
    diffuse = layout.diffuse(s, scaled.series.gaps)
    columns = indicators(diffuse, column_bucket(diffuse.sum(axis=(1, 2)).max()))
    return layout.arrays(s, scaled, with_rows(columns, scaled.series.y.shape[1]))


def _coordinates(model: Model, scaled: Scaled) -> tuple[Coordinates, np.ndarray]:
    """Return the coordinates of the search, and the `frame` of `Data`."""
    form, s = model.form, model.structure
    units = scaled.scale, scaled.x_scale[:, s.design_width - s.regressors :]
    offset, unit = reduced_offset(s, model.known, scaled), s.units(*units)
    frame = np.zeros((len(unit), 2, 0))
    if not form.is_reduced:
        reduced = np.stack([offset, unit], axis=1)
        offset, unit = form.from_reduced(offset, {}), form.units(*units)
        frame = np.concatenate([np.stack([offset, unit], axis=1), reduced], axis=2)
    return Coordinates(model, offset, unit, scaled.centre), frame


def _cells(model: Model, series: Series) -> np.ndarray:
    """Return how many cells of each series the likelihood describes."""
    s = model.structure
    cells = (~np.isnan(series.y)).sum(axis=1) - s.lost
    if s.integration:  # The first row is lost in any case, even where `K` makes no use of it.
        is_used = (np.nan_to_num(s.projection(model.known), nan=1) != 0).any(axis=0)
        cells += series.gaps[:, 0] & ~is_used
    return cells


def _moments(s: Structure, scaled: Scaled) -> np.ndarray:
    design = scaled.x
    if s.integration:  # the columns of `information._integrated_block`
        now, before = design[:, 1:], design[:, :-1]
        design = np.concatenate([now[..., :1], now[..., 2:], before[..., 2:], scaled.w[:, :-1]], 2)
        design = design * scaled.series.live[:, s.lost :]
    jumps = np.diff(design, axis=1, prepend=0, append=0)
    return np.stack([columns.mT @ columns for columns in (design, jumps)], axis=1)
