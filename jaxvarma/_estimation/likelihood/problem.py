"""A batch of series made ready for the search: centred, scaled, padded and laid out.

The search sees numbers near 1 whatever the user's units. Each series is only shifted and scaled,
never mixed with another, so that a fixed entry stays one entry.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._data.series import (
    Series,
    bucket,
    column_bucket,
    design,
    difference,
    first_observed,
    indicators,
    interpolated,
    least_squares,
    with_rows,
)
from ..._model.model import Model
from ..._model.structure import LAG_KEYS, Structure
from ..._runtime.compiler import LARGEST_FUSED, Effort
from ..._runtime.jobs import Runner
from .objective import Data, Plan

_MOST_INDICATOR_CELLS = 2e7
_QR_ROWS = 20_000
_EVALUATIONS_PER_JOB = 30  # roughly


@dataclass(frozen=True)
class Problem:
    """Members that share one compiled likelihood. Arrays lead with the member.

    A vector `x` of the search stands for `offset + unit * x` in the user's units, except that
    its `mu` is the mean with the regressors at `centre`, where it is not tied to `beta`.
    """

    model: Model
    series: Series
    plan: Plan
    data: Data
    offset: np.ndarray
    unit: np.ndarray
    centre: np.ndarray  # (members, k), of the differenced regressors; zero unless all of mu is free
    jacobian: np.ndarray  # what scaling adds to the log-likelihood
    w: np.ndarray  # scaled residuals of the differenced regression, gaps filled: for starts
    vectorize: bool

    @property
    def structure(self) -> Structure:
        return self.model.structure

    @property
    def lengths(self) -> np.ndarray:
        """The number of rows after differencing."""
        return self.data.length

    def scaled(self, x: np.ndarray) -> np.ndarray:
        """Return a vector in the user's units as each member's search vector."""
        return (
            self._moved(np.broadcast_to(x, self.unit.shape), self.centre) - self.offset
        ) / self.unit

    def unscaled(self, x: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Return search vectors in the user's units, with the fixed entries exactly as given."""
        values = self._moved(self.offset[members] + self.unit[members] * x, -self.centre[members])
        return np.where(self.model.free, values, self.model.fixed)

    def unscaled_gradient(self, gradient: np.ndarray) -> np.ndarray:
        """Return each member's gradient in the user's parameters; zero in the fixed ones."""
        s, result = self.structure, gradient / self.unit
        if self.centre.any():
            s.block(result, "beta")[:] += s.block(result, "mu")[..., None] * self.centre[:, None]
        return np.where(self.model.free, result, 0)

    def unscaled_cov(self, cov: np.ndarray) -> np.ndarray:
        """Return each member's covariance of the free entries in the user's parameters."""
        free = self.model.free
        cov = cov * self.unit[:, free, None] * self.unit[:, None, free]
        for _ in range(2 * bool(self.centre.any())):  # the columns, then the rows
            whole = np.zeros((*cov.shape[:2], len(free)))
            whole[..., free] = cov
            cov = self._moved(whole, -self.centre[:, None])[..., free].swapaxes(1, 2)
        return cov / 2 + cov.swapaxes(1, 2) / 2

    def _moved(self, x: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """Return `x` with `beta shift` added to `mu`."""
        if not shift.any():
            return x
        s, moved = self.structure, x.copy()
        s.block(moved, "mu")[:] += (s.block(x, "beta") * shift[..., None, :]).sum(axis=-1)
        return moved

    def runner(self, kernel: Callable[..., Any], fused: bool = True) -> Runner:
        """Return `kernel(plan, *job, *data)`. Only one that runs often repays being `fused`."""
        is_small = max(self.structure.state_size, self.data.w.shape[2]) <= LARGEST_FUSED
        effort = Effort.FUSED if fused and is_small else Effort.LIBRARY
        if is_small and not fused and self.structure.size * self.seconds < 1e-3:
            effort = Effort.QUICK
        seconds = _EVALUATIONS_PER_JOB * self.seconds if len(self.offset) == 1 else 0.0
        return Runner(kernel, self.plan, self.data, effort, self.vectorize, seconds)

    @cached_property
    def seconds(self) -> float:
        """A rough cost of one evaluation, from sizes alone, so that results never vary with it."""
        s, (_, rows, columns, m) = self.structure, self.data.w.shape
        lags = sum(s.shapes[key][0] for key in LAG_KEYS)
        per_row = 1e-7 + 2e-9 * columns * m * (m * (lags + 1) + columns)
        if self.plan.layout == "levels":
            per_row += 1e-6 + 2e-8 * s.state_size * (s.state_size + columns)
        return 1e-5 + rows * per_row + 5e-9 * (s.state_size**3 + s.size**2)


def problems(
    model: Model, series: Series, vectorize: bool = False
) -> Iterator[tuple[np.ndarray, Problem]]:
    """Group screened members by what they compile to; yield their positions and `Problem`."""
    s, rows = model.structure, series.y.shape[1]
    if np.any(series.gaps):  # Empty rows at the end say nothing about the parameters.
        series = series.resized(rows, rows - np.isnan(series.y).all(axis=2)[:, ::-1].argmin(axis=1))
    gaps = series.gaps
    counts = (series.lengths - s.lost, gaps.sum(axis=(1, 2)), gaps[:, : s.lost].sum(axis=(1, 2)))
    groups: dict[tuple[str, int, int], list[int]] = {}
    for i, (n, missing, early) in enumerate(zip(*(c.tolist() for c in counts), strict=True)):
        layout = _layout(model, n, missing)
        unknown = column_bucket(early if layout == "levels" else missing)
        groups.setdefault((layout, bucket(n), unknown), []).append(i)
    for (layout, _, unknown), members in groups.items():
        chosen = np.array(members)
        yield chosen, prepare(model, series.take(chosen), layout, unknown, vectorize)


def _layout(model: Model, n: int, missing: int) -> str:
    s = model.structure
    if model.method == "kalman" or (missing and model.truncate):
        return "levels"
    if missing:
        # A column for each gap keeps Mauricio's method, which wins unless the gaps are many.
        columns = column_bucket(missing)
        is_cheaper = columns <= max(4, 2.5 * s.state_size)
        return "rows" if is_cheaper and columns * n * s.m <= _MOST_INDICATOR_CELLS else "levels"
    return "moments" if s.factors == ("phi",) and n > 2 * s.ar_degree else "rows"


def prepare(model: Model, series: Series, layout: str, unknown: int, vectorize: bool) -> Problem:
    """Build the `Problem`, with room for `unknown` indicator columns."""
    s, count = model.structure, len(series.y)
    lengths = series.lengths - s.lost
    rows = bucket(lengths.max())
    # With shapes that ignore the rest of the batch, a member's rounding does too.
    series = series.resized(rows + s.lost, series.lengths)
    live = series.live[:, s.lost :]
    levels, columns = interpolated(series), design(s, series.exog)
    centre = np.zeros((count, s.regressors))
    if s.mean and s.regressors and s.block(model.free, "mu").all():
        centre = (difference(series.exog, s.lags) * live).sum(axis=1) / lengths[:, None]
        columns[..., 1:] -= columns[..., :1] * centre[:, None]
    w, x = difference(levels, s.lags) * live, difference(columns, s.lags) * live
    x_scale = np.sqrt((x**2).sum(axis=1) / lengths[:, None])
    x_scale[x_scale == 0] = 1
    x = x / x_scale[:, None]

    seen = ~np.isnan(difference(series.y, s.lags))
    seen = np.where(4 * seen.sum(axis=1, keepdims=True) >= lengths[:, None, None], seen, live)
    slopes = _regress(w, x, seen, s.regression(model.fixed) * x_scale[:, None])
    w = w - x @ slopes.swapaxes(1, 2)
    scale = np.sqrt((w**2 * seen).sum(axis=1) / seen.sum(axis=1))
    scale[scale == 0] = 1
    w, slopes = w / scale[:, None], slopes / x_scale[:, None]

    gaps = series.gaps
    if layout == "levels":
        residuals = series.y - columns @ slopes.swapaxes(1, 2)
        if s.lost:  # Differencing ignores a constant, and rounding does not.
            residuals, columns = residuals - first_observed(residuals), columns - columns[:, :1]
        early = with_rows(indicators(gaps[:, : s.lost], unknown), gaps.shape[1])
        main = np.nan_to_num(residuals / scale[:, None])[:, :, None]
        arrays = [np.concatenate([main, early], 2), columns / x_scale[:, None], ~np.isnan(series.y)]
    elif layout == "moments":
        moments = _lagged_factor(np.concatenate([w, x], axis=2), live, s.ar_degree)
        arrays = [w[:, : s.ar_degree, None], x[:, : s.ar_degree], moments]
    else:
        both = np.concatenate([w[:, :, None], difference(indicators(gaps, unknown), s.lags)], 2)
        arrays = [both, x, np.zeros((count, 0))]

    ratio = scale[:, None, :, None] / scale[:, None, None, :]
    units = dict.fromkeys(LAG_KEYS, ratio) | {"sigma": scale[:, :, None] * scale[:, None]}
    units |= s.regression_blocks(scale[:, :, None] / x_scale[:, None])
    cells = (~np.isnan(series.y)).sum(axis=1) - s.lost
    conditional, truncated = model.method == "conditional", model.truncate is not None
    return Problem(
        model,
        series,
        Plan(s, layout, conditional, truncated, not model.mirrorable),
        Data._make([*arrays, _moments(x), lengths, np.full(count, model.truncate or 0.0)]),
        offset=s.join(s.regression_blocks(slopes), (count,)),
        unit=s.join(units, (count,)),
        centre=centre,
        jacobian=-(cells * np.log(scale)).sum(axis=1),
        w=w if s.lost == 0 else w * seen,
        vectorize=vectorize,
    )


def _moments(design: np.ndarray) -> np.ndarray:
    jumps = np.diff(design, axis=1, prepend=0, append=0)
    return np.stack([columns.swapaxes(1, 2) @ columns for columns in (design, jumps)], axis=1)


def _regress(w: np.ndarray, x: np.ndarray, seen: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """Regress each series on `x` over its own observed rows, `(members, m, k)`."""
    weighted = x.swapaxes(1, 2)[:, None] * seen.swapaxes(1, 2)[:, :, None]
    cross = weighted @ w.swapaxes(1, 2)[..., None]
    return least_squares(weighted @ x[:, None], cross[..., 0], fixed)


def _lagged_factor(z: np.ndarray, live: np.ndarray, p: int) -> np.ndarray:
    """Return `R`, with `R'R` the cross-products of `(z(t), .., z(t-p))` over `t >= p`.

    QR keeps the digits that forming the cross-products would lose on persistent data.
    """
    size = (p + 1) * z.shape[2]
    factor = np.zeros((len(z), size, size))
    for start in range(p, z.shape[1], _QR_ROWS):
        stop = min(start + _QR_ROWS, z.shape[1])
        lagged = np.concatenate([z[:, start - j : stop - j] for j in range(p + 1)], axis=2)
        stacked = np.concatenate([factor, lagged * live[:, start:stop]], axis=1)
        factor = np.asarray(np.linalg.qr(stacked, "r"))
    return factor
