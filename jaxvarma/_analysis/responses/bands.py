"""Impulse responses, variance shares and the historical decomposition, with their bands."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ..._core.params import checked_count, checked_flag
from ..._data.labels import DataFrame, Frame, Labels
from ..._data.series import difference
from ..._families.delta import NOT_DYNAMIC, delta_stderr, jacobian_along
from ..._families.results import Results
from ..._kalman import filter
from ..._model.structure import Structure
from ..._prep.preprocessing import Preprocessing
from ..components import impute
from ..text import check_level, normal_quantile
from .scheme import Linearized, ResponseRequest, Sample, Unit, cholesky_impact, series_response
from .structural import Identify, Instrument, is_ordered, read_scheme

_MOST_NUMBERS = 250_000_000
_PAIRS = 1000  # of opposite draws
_MOST_CELLS = 250_000_000
_SHORTEST_CHORD = 1e-6  # relative to the value; below it, the tangent is more accurate


class _Arrays(NamedTuple):
    mean: np.ndarray
    stderr: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Bands(_Arrays):
    """Estimates, standard errors and pointwise limits, as arrays of one shape.

    All but `mean` are NaN where it depends on a parameter that has no standard error.
    """

    mean: np.ndarray
    stderr: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    _axes: dict[str, Sequence]

    def table(self) -> DataFrame:
        """Return a long DataFrame: `step`, `series`, `shock`, `mean`, `lower` and `upper`.

        Responses begin at step 0, and shares at 1. Cholesky's shocks, and the model's own errors,
        have the names of their series.

        Example:
            `fit.impulse_response(20, identify="cholesky").table()`
        """
        import pandas as pd

        index = pd.MultiIndex.from_product(list(self._axes.values()), names=list(self._axes))
        columns = {name: getattr(self, name).ravel() for name in ("mean", "lower", "upper")}
        return pd.DataFrame(columns, index).reset_index()


class InstrumentBands(Bands):
    """Those of an instrument's shock. `first_stage` is the F statistic of its strength."""

    first_stage: float


class SignBands(Bands):
    """Those of sign-restricted shocks. `mean` is the median of the draws, and `accepted` the share
    of the rotations that were kept.
    """

    accepted: float


def impulse_response(
    results: Results,
    steps: int,
    orthogonal: bool,
    cumulative: bool,
    levels: bool,
    level: float,
    identify: Identify | None,
    draws: np.ndarray | None = None,
) -> Bands:
    """See `Fit.impulse_response`. A posterior passes its `draws` of the reduced form."""
    kind = "cumulative" if checked_flag("cumulative", cumulative) else "responses"
    rows = checked_count("steps", steps) + 1
    return _bands(results, rows, kind, levels, level, identify, draws, orthogonal)


def variance_decomposition(
    results: Results,
    steps: int,
    levels: bool,
    level: float,
    identify: Identify | None,
    draws: np.ndarray | None = None,
) -> Bands:
    """See `Fit.variance_decomposition`."""
    rows = checked_count("steps", steps, 1)
    bands = _bands(results, rows, "shares", levels, level, identify, draws)
    bands.stderr[bands.mean == 1] = 0  # A whole share is at its maximum: any gradient is rounding.
    for limit in (bands.lower, bands.upper):
        limit[:] = np.where(bands.mean == 1, 1, limit.clip(0, 1))
    return bands


def _bands(
    results: Results,
    rows: int,
    kind: str,
    levels: bool,
    level: float,
    identify: Identify | None,
    draws: np.ndarray | None,
    orthogonal: bool = True,
) -> Bands:
    check_level(level)

    def named(bands: Bands, shocks: list[str]) -> Bands:
        steps = range(kind == "shares", rows + (kind == "shares"))
        bands._axes = {"step": steps, "series": results.labels.names, "shock": shocks}
        return bands

    if latent := results.family.latent:
        bands = _normal_bands(*latent.responses(results, rows, kind, identify), level)
        return named(bands, latent.names(results))
    request = ResponseRequest.checked(results.model, rows, levels, kind)
    results.check_fitted()
    is_orthogonal = checked_flag("orthogonal", orthogonal) or identify is not None
    scheme = read_scheme(results, identify) if is_orthogonal else Unit()
    found = (
        scheme.uncertainty(results, NOT_DYNAMIC) if draws is None else scheme.sample(results, draws)
    )
    with np.errstate(over="ignore", invalid="ignore"):
        if isinstance(found, Sample):
            bands = _of_draws(found, request, level)
        else:
            bands = _delta_method(results.reduced, found, request, level)
            if isinstance(scheme, Instrument) and kind != "shares":
                bands = _with_drawn_limits(bands, results.reduced, found, request, level)
    if found.notes:
        bands = (SignBands if "accepted" in found.notes else InstrumentBands)(*bands)
        vars(bands).update(found.notes)
    count = bands.mean.shape[2]
    return named(bands, scheme.names(results, count) if is_orthogonal else [*results.labels.names])


def _normal_bands(mean: np.ndarray, stderr: np.ndarray, level: float) -> Bands:
    reach = normal_quantile(level) * stderr
    return Bands(mean, stderr, mean - reach, mean + reach)


def _delta_method(
    x: np.ndarray, found: Linearized, request: ResponseRequest, level: float
) -> Bands:
    shape, point = found.impact.shape, np.append(x, found.impact)

    def at(points: np.ndarray) -> np.ndarray:
        return request(points[:, : len(x)], points[:, len(x) :].reshape(-1, *shape))

    def along(part: slice) -> np.ndarray:
        turns = found.turns[part].reshape(-1, found.impact.size)
        return jacobian_along(at, point, np.hstack([found.directions[part], turns]))

    stderr = delta_stderr(along, len(found.directions), request.batch)
    return _normal_bands(at(point[None])[0], stderr, level)


def _with_drawn_limits(
    bands: Bands, x: np.ndarray, found: Linearized, request: ResponseRequest, level: float
) -> Bands:
    """Take the limits from draws of the same errors. They follow the skew of late responses."""
    pairs = min(_PAIRS, _MOST_NUMBERS // (10 * bands.mean.size))
    grid = [NormalDist().inv_cdf((i + 0.5) / pairs) for i in range(pairs)]  # a Latin hypercube
    half = np.random.default_rng(0).permuted(np.tile(grid, (len(found.turns) - 1, 1)), axis=1).T
    errors = (np.tensordot(half, part[1:], 1) for part in (found.directions, found.turns))
    moves, turns = (np.concatenate([part, -part]) for part in errors)
    drawn = _of_draws(Sample(x + moves, found.impact + turns, {}), request, level)
    centre = bands.mean + 0 * bands.stderr  # NaN where there is no standard error
    lower, upper = np.minimum(drawn.lower, centre), np.maximum(drawn.upper, centre)
    return bands._replace(lower=lower, upper=upper)


def _of_draws(sample: Sample, request: ResponseRequest, level: float) -> Bands:
    count, m, _ = sample.impact.shape
    if request.rows > (most := _MOST_NUMBERS // sample.impact.size):
        raise ValueError(f"steps must be below {most} for {count} draws of {m} series")
    values = np.moveaxis(request(sample.x, sample.impact), 0, -1).copy()
    values.sort()  # NumPy sorts several times faster than it selects quantiles.
    lower, median, upper = (_quantile(values, q) for q in ((1 - level) / 2, 0.5, (1 + level) / 2))
    centre = median if "accepted" in sample.notes else values.mean(axis=-1)
    spread = [values.std(axis=-1, ddof=1), lower, upper]
    return Bands(centre, *(part if sample.has_errors else part * np.nan for part in spread))


def _quantile(ordered: np.ndarray, q: float) -> np.ndarray:
    place = q * (ordered.shape[-1] - 1)
    below, above = ordered[..., int(place)], ordered[..., int(np.ceil(place))]
    return below + place % 1 * (above - below)


@dataclass(frozen=True, eq=False)
class History:
    """`base + shares.sum(axis=-1)` is the series. `base` is a DataFrame if `y` was pandas.

    `shares[t, i, j]` is what shock `j`, from the first row to row `t`, added to series `i`. `base`
    is the rest: the mean, the regressors, the calendar, outliers, what came before the first row,
    and any shocks that were not identified. `shocks` is `(n, k)`, in standard deviations, as
    expected given all the data.
    """

    shares: np.ndarray
    base: Frame
    shocks: np.ndarray
    _labels: Labels
    _shock_names: list[str]

    def table(self) -> DataFrame:
        """Return a DataFrame with a column for each series and part: its base, then each shock.

        Example:
            `fit.historical_decomposition().table()["unemp"]`
        """
        import pandas as pd

        parts = [self._labels.names, ["(base)", *self._shock_names]]
        values = np.concatenate([np.asarray(self.base)[..., None], self.shares], axis=2)
        columns = pd.MultiIndex.from_product(parts, names=["series", "part"])
        return pd.DataFrame(values.reshape(len(values), -1), self._labels.index, columns)


def historical_decomposition(results: Results, identify: Identify | None, levels: bool) -> History:
    """See `Fit.historical_decomposition`."""
    results.check_fitted()
    s, prep = results.structure, results.prep
    in_levels = checked_flag("levels", levels) or results.model.form.in_levels
    if latent := results.family.latent:
        (shocks, shares), names = latent.contributions(results, identify), latent.names(results)
    else:
        if results.data.y.size * s.m > _MOST_CELLS:
            raise ValueError(f"the decomposition would have more than {_MOST_CELLS} numbers")
        shocks, impact, names = _shocks(results, identify)
        each = impact * np.nan_to_num(shocks)[:, None]
        shares = series_response(s, results.reduced, in_levels, each, len(each))
    y, is_differenced = impute(results, aggregated=False)[0], s.every_lag and not in_levels
    if prep:
        shares[prep.closed(results.rows)] = 0
        if levels or (not is_differenced and all(t.power == 1 for t in prep.transforms)):
            shares = _in_units(prep, y, shares)
        else:
            y = prep.transformed(y)
    if is_differenced:
        y = _differences(s, results.reduced, y)
    shares[np.isnan(y)] = np.nan
    base = results.labels.frame(y - shares.sum(axis=2))
    return History(shares, base, shocks, results.labels, names)


def _shocks(
    results: Results, identify: Identify | None
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Return the shocks, their impact and their names. A series set aside has no shock."""
    s, series, scheme = results.structure, results.data, read_scheme(results, identify)
    is_aside = np.isin(np.arange(s.m), results.prep.aside if results.prep else [])
    # Any variance and values will do for such a series, since no other depends on it.
    x = results.reduced + s.join({"sigma": np.diag(is_aside)})
    series = series._replace(y=np.where(is_aside, 0, series.y))
    impact = cholesky_impact(s, x) * ~is_aside if is_ordered(identify) else scheme.impact(results)
    weights = np.linalg.solve(s.block(x, "sigma"), impact)
    shocks = filter.shocks(s, x, series, smoothed=True) @ weights
    return shocks, impact, scheme.names(results, impact.shape[1])


def _in_units(prep: Preprocessing, y: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Divide the gap between `y` and its path without the shocks in proportion to their shares.

    Under a log, that is the logarithmic mean Divisia decomposition.
    """
    z, total, tangent = prep.transformed(y), shares.sum(axis=2), np.exp(-prep.log_slopes(y))
    gap = prep.restored(z) - prep.restored(z - total)
    slope = np.divide(gap, total, tangent, where=np.abs(total) > _SHORTEST_CHORD * np.abs(z))
    shares = shares * slope[..., None]
    if prep.relations:
        on_others = prep.relations.weights[:, 2:][:, : y.shape[1]]
        shares[:, prep.aside] = on_others @ np.nan_to_num(shares)
    return shares


def _differences(s: Structure, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return each series with its own differences taken, and NaN where they leave no value."""
    w = np.full_like(y, np.nan)
    w[sum(s.lags) :] = difference(y[None], s.lags)[0]
    if s.integration:
        w = np.where(s.block(x, "integration") > 0, np.diff(w, axis=0, prepend=np.nan), w)
    return w
