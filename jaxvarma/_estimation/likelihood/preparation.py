"""From a model and its data to `Problem`s: choose each member's layout, and build the arrays."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._core.sizes import LONG_SERIES, MOST_INDICATOR_CELLS, MOST_ROWS_FOR_STARTS
from ..._data.series import Series, bucket, column_bucket, indicators, with_rows
from ..._model.model import Model
from ..._model.penalty import bounds_on_law
from ..._model.starts.base import StartData
from ..._model.starts.roughening import roughened
from ..._model.structure import Structure
from ..._model.widening import with_orders
from ..._runtime.repetition import is_repeated
from . import uncompiled
from .coordinates import Coordinates, plain_offset
from .cross_products import CrossProducts
from .levels import Levels
from .plan import Data, Layout, Plan
from .problem import Allowance, General, Problem
from .rows import RowLayout
from .scaling import Scaled, scale_data
from .sharing import general_plan
from .summarized import Summarized, equivalent_rows

_QUICK_SECONDS = 3e-4  # for an evaluation
# Seconds of work in NumPy: a fifth of what compiling takes, since the program may be on disk.
_BEFORE_A_QUICK_PROGRAM, _BEFORE_A_PROGRAM = 0.5, 1.5
ROWS, CROSS_PRODUCTS, LEVELS, SUMMARIZED = RowLayout(), CrossProducts(), Levels(), Summarized()


class Usage(NamedTuple):
    """How a problem will be run."""

    vectorize: bool = False
    counted: bool = False  # Until its kind has been repeated, compile little or nothing for it.
    may_be_partial: bool = False  # The caller checks that it stays well inside the layout.
    compiles: bool = True  # If not, it runs in NumPy wherever it can.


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
    lengths, counts = (series.lengths - s.lost).tolist(), gaps.sum(axis=(1, 2)).tolist()
    for i, (n, missing) in enumerate(zip(lengths, counts, strict=True)):
        layout = _cheapest_layout(model, n, missing, usage.may_be_partial)
        if not (usage.compiles or s.shocks.varies):
            layout = LEVELS if missing else ROWS
        columns = missing and column_bucket(layout.unknowns(s, gaps[i : i + 1]).sum())
        groups.setdefault((layout, bucket(n), columns), []).append(i)
    for (layout, *_), members in groups.items():
        chosen = np.array(members)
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
        return ROWS if is_cheaper and cells <= MOST_INDICATOR_CELLS else LEVELS
    if by_row or s.integration:
        return ROWS
    if s.factors == ("phi",) and n > 2 * s.ar_degree:
        return CROSS_PRODUCTS
    is_long = n > max(2 * equivalent_rows(s), LONG_SERIES)
    return SUMMARIZED if may_be_partial and is_long and s.factors and not model.truncate else ROWS


def prepare(model: Model, series: Series, layout: Layout, usage: Usage = _PLAINLY) -> Problem:
    """Build the `Problem` of members that share a layout."""
    s, scaled = model.structure, scale_data(model, series)
    series, lengths = scaled.series, series.lengths - s.lost
    coordinates, frame = _coordinates(model, scaled)
    fixed, zero = coordinates.scaled(model.fixed), -coordinates.offset / coordinates.unit
    stationary = roughened(s.aggregation, scaled.stationary, lengths)
    sample = StartData(
        stationary[:, :MOST_ROWS_FOR_STARTS], np.minimum(lengths, MOST_ROWS_FOR_STARTS), fixed, zero
    )
    w, design, extra = _arrays(s, layout, scaled)
    data = Data(
        w=w,
        design=design,
        extra=extra,
        design_moments=_moments(s, scaled),
        length=lengths,
        truncate=np.full(len(lengths), model.truncate or 0.0),
        prior=_prior(model, len(lengths)),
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
    if not usage.compiles and (allowance := _allowance(problem, scaled, np.inf)):
        return replace(problem, is_new=True, allowance=allowance)
    if not usage.counted or is_repeated(kind := hash((plan, w.shape[1:]))):
        return problem
    if problem.seconds < _QUICK_SECONDS:
        problem = replace(problem, quick=True, general=_general(problem, scaled))
    seconds = _BEFORE_A_QUICK_PROGRAM if problem.quick else _BEFORE_A_PROGRAM
    return replace(problem, is_new=True, kind=kind, allowance=_allowance(problem, scaled, seconds))


def _allowance(problem: Problem, scaled: Scaled, seconds: float) -> Allowance | None:
    """Return about so many `seconds` of work in NumPy, if that can be and would do for a search."""
    model, layout = problem.model, LEVELS if (gaps := problem.series.gaps.sum()) else ROWS
    plan = problem.plan._replace(form=layout.compiled_form(model.form), layout=layout)
    if not uncompiled.can_run(plan) or problem.vectorize or problem.plan.layout.is_partial:
        return None
    each = uncompiled.seconds(plan.structure, problem.lengths.max(), gaps)
    if seconds / each < 2 * len(problem.members) * (15 + model.free.sum()):  # for two starts
        return None
    return Allowance(plan, _arrays(model.structure, layout, scaled), seconds / each, each)


def _general(problem: Problem, scaled: Scaled) -> General | None:
    found = general_plan(problem.plan, problem.lengths.min(), problem.lengths.max())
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


def _arrays(s: Structure, layout: Layout, scaled: Scaled) -> list[np.ndarray]:
    series = scaled.series
    return layout.arrays(s, scaled, _indicators(layout.unknowns(s, series.gaps), series))


def _coordinates(model: Model, scaled: Scaled) -> tuple[Coordinates, np.ndarray]:
    """Return the coordinates of the search, and the `frame` of `Data`."""
    form, s = model.form, model.structure
    units = scaled.scale, scaled.x_scale[:, s.design_width - s.regressors :]
    offset, unit = plain_offset(s, model.known, scaled), s.units(*units)
    frame = np.zeros((len(unit), 2, 0))
    if not form.is_plain:
        plain = np.stack([offset, unit], axis=1)
        offset, unit = form.from_plain(offset, {}), form.units(*units)
        frame = np.concatenate([np.stack([offset, unit], axis=1), plain], axis=2)
    return Coordinates(model, offset, unit, scaled.centre), frame


def _indicators(unknowns: np.ndarray, series: Series) -> np.ndarray:
    columns = column_bucket(unknowns.sum(axis=(1, 2)).max())
    return with_rows(indicators(unknowns, columns), series.y.shape[1])


def _cells(model: Model, series: Series) -> np.ndarray:
    """Return how many cells of each series the likelihood describes."""
    s = model.structure
    cells = (~np.isnan(series.y)).sum(axis=1) - s.lost
    if s.integration:  # The first row is lost in any case, even where `K` makes no use of it.
        cells += series.gaps[:, 0] & ~(np.nan_to_num(s.projection(model.known), nan=1) != 0).any(
            axis=0
        )
    return cells


def _prior(model: Model, count: int) -> np.ndarray:
    """Return the `prior` of `Data`, before any shrinkage is learned."""
    if not model.shrinkage and model.structure.shocks.is_normal:
        return np.zeros((count, 3, 0))
    return np.tile(bounds_on_law(model.form, model.free), (count, 1, 1))


def _moments(s: Structure, scaled: Scaled) -> np.ndarray:
    design = scaled.x
    if s.integration:  # the columns of `information._integrated_block`
        now, before = design[:, 1:], design[:, :-1]
        design = np.concatenate([now[..., :1], now[..., 2:], before[..., 2:], scaled.w[:, :-1]], 2)
        design = design * scaled.series.live[:, s.lost :]
    jumps = np.diff(design, axis=1, prepend=0, append=0)
    return np.stack([columns.mT @ columns for columns in (design, jumps)], axis=1)
