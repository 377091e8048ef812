"""Read the argument `identify` into a `Scheme`, and identify a shock by an instrument.

An instrument is an outside series that is correlated with one shock and with no other. Its
covariance with the one-step errors is proportional to that shock's impact (Stock and Watson 2012;
Mertens and Ravn 2013). That holds with MA terms and after gaps too, since the rest of a one-step
error comes from earlier shocks.
"""

import reprlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._core.params import checked_count, checked_flag
from ..._data.dates import holds_dates, is_dated, is_positional, standard, text_as_dates
from ..._data.labels import Index, is_pandas, read_rows, read_table
from ..._data.series import Series
from ..._families.delta import reduced_directions
from ..._families.results import Results
from ..._kalman.filter import filter_series
from ..._model.aggregation import series_position
from ..._model.forms.error_correction import triangular_factor
from ..._model.lag_algebra import radius
from .restrictions import HORIZONS, Signs, Zeros
from .scheme import Linearized, Ordered, Sample, Scheme, caution, cholesky_impact

Identify = str | Mapping[str, Any]
_WEAK = 10.0  # Staiger and Stock's rule for the first-stage F
_FEWEST_ROWS = 10
_AVERAGED_DRAWS = 16
_SIGN_KEYS = ("signs", "steps", *HORIZONS, "levels", "draws", "seed")
_DRAWS = 2000
_LAST_STEP = 1000


class _Stage(NamedTuple):
    """The regression of the one-step errors on that of one series, with the instrument."""

    impact: np.ndarray  # (m,), with 1 for that series
    influence: np.ndarray  # independent errors of `impact`: one for each row, and a few more
    statistic: float


@dataclass(frozen=True, eq=False)
class Instrument(Scheme):
    """The shock that the instrument measures, scaled to raise one series by 1 on impact."""

    values: np.ndarray  # one for each row of the data; NaN where missing
    series: int

    def impact(self, results: Results) -> np.ndarray:
        found = self._stage(results, _errors(results, results.predicted)).impact
        root = cholesky_impact(results.structure, results.reduced)
        return found[:, None] / np.linalg.norm(np.linalg.solve(root, found))

    def uncertainty(self, results: Results, ignored: Collection[str]) -> Linearized:
        """The errors of the impact and of `sigma` come from the same rows, and so go together.

        Both are independent of those of the lag coefficients. An instrument that the past predicts
        makes the impact's error a little smaller than this.
        """
        s, errors = results.structure, _errors(results, results.predicted)
        stage, whole = self._stage(results, errors), np.flatnonzero(~np.isnan(errors).any(axis=1))
        rows, columns = s.triangle
        products = errors[whole][:, rows] * errors[whole][:, columns]
        of_sigma = np.zeros((len(stage.influence), len(rows)))
        if "sigma" in results.model.form.shared:
            is_free = s.stored(results.model.varies("sigma"))
            of_sigma[whole] = (products - products.mean(axis=0)) * is_free / len(products)
        root = triangular_factor(np.hstack([stage.influence, of_sigma]))
        known, void = reduced_directions(results, (*ignored, "sigma"))
        directions = np.vstack([void, known, np.zeros((len(root), s.size))])
        turns = np.zeros((len(directions), s.m, 1))
        directions[-len(root) :, s.slices["sigma"]] = root[:, s.m :]
        turns[-len(root) :, :, 0] = root[:, : s.m]
        turns[:, self.series] = 0
        notes = {"first_stage": stage.statistic}
        return Linearized(stage.impact[:, None], directions, turns, notes)

    def sample(self, results: Results, x: np.ndarray) -> Sample:
        """Pair each draw with one from the normal approximation to the impact's error."""
        some = x[:: -(-len(x) // _AVERAGED_DRAWS)]
        copies = Series(*(np.repeat(part, len(some), axis=0) for part in results.data))
        predicted = filter_series(results.structure, some, copies).predicted.mean(axis=0)
        stage = self._stage(results, _errors(results, predicted))
        root = triangular_factor(stage.influence)
        impact = stage.impact + np.random.default_rng(0).standard_normal((len(x), len(root))) @ root
        impact[:, self.series] = 1
        return Sample(x, impact[..., None], {"first_stage": stage.statistic})

    def _stage(self, results: Results, errors: np.ndarray) -> _Stage:
        used = ~np.isnan(self.values) & ~np.isnan(errors).any(axis=1)
        count, name = int(used.sum()), results.model.series[self.series]
        if count < _FEWEST_ROWS:
            raise ValueError(
                f"the instrument has a value in {count} of the rows where every series has a "
                f"residual, and needs at least {_FEWEST_ROWS}"
            )
        if np.ptp(self.values[used]) <= 1e-14 * np.abs(self.values[used]).max():
            raise ValueError("the instrument is constant in the rows that have residuals")
        z, a = (part[used] - part[used].mean(axis=0) for part in (self.values, errors))
        z = z / np.abs(z).max()
        z /= np.linalg.norm(z)
        own, moments = a[:, self.series], z @ a
        strength = moments[self.series]
        if abs(strength) <= 1e-12 * np.linalg.norm(own):
            raise ValueError(f"the instrument is uncorrelated with the residuals of {name!r}")
        left = max(np.square(own - strength * z).sum(), 1e-32 * strength**2)
        statistic, impact = float((count - 2) * strength**2 / left), moments / strength
        if statistic < _WEAK:
            caution(
                f"The instrument is weak for {name!r}: its first-stage F is {statistic:.3g}, "
                f"below {_WEAK:g}. The responses may be far off, and their bands too narrow."
            )
        elif np.square(z).max() > 0.5:
            caution(
                "One row holds most of the instrument's variance, so the shock is little more "
                "than that row's residuals, and its bands are unreliable."
            )
        rest, influence = (a - np.outer(own, impact)) / strength, np.zeros_like(errors)
        influence[used] = rest * z[:, None] * np.sqrt(count / (count - 1))
        # A row of leverage h hides that share of its own error, so the average error stands in.
        hidden = triangular_factor(rest) * np.sqrt((z**4).sum() / (count - 2))
        return _Stage(impact, np.vstack([influence, hidden]), statistic)


def _errors(results: Results, predicted: np.ndarray) -> np.ndarray:
    """Return the one-step errors, `(n, m)`.

    A sum of several rows shows the latest shock by its first weight.
    """
    errors = results.data.y[0] - predicted
    for name, weights in results.model.aggregate.items():
        if weights[0] == 0:
            raise ValueError(
                f"an instrument does not go with aggregate: {name!r} omits its own row"
            )
        errors[:, results.model.series.index(name)] /= weights[0]
    return errors


def is_ordered(identify: Identify | None) -> bool:
    """Whether `identify` asks for Cholesky's shocks."""
    return identify is None or (isinstance(identify, str) and identify == "cholesky")


def read_scheme(results: Results, identify: Identify | None) -> Scheme:
    """Return the scheme that `identify` describes, or raise."""
    results.check_fitted()
    m = results.structure.m
    if is_ordered(identify):
        return Ordered()
    if isinstance(identify, str) and identify == "long_run":
        identify = {"long_run": np.where(np.tri(m), np.nan, 0)}
    if isinstance(identify, Mapping):
        if "instrument" in identify:
            return _instrument(results, identify)
        if "signs" in identify:
            return _signs(results, identify)
        if set(identify) <= set(HORIZONS):
            return Zeros(_zeros(results, identify, m))
    raise ValueError(
        "identify must be 'long_run', 'cholesky', or a dict with arrays of zeros under 'impact' "
        f"and 'long_run', with 'signs', or with an 'instrument'; not {reprlib.repr(identify)}"
    )


def _check_keys(identify: Mapping[str, Any], keys: tuple[str, ...]) -> None:
    if unknown := [key for key in identify if key not in keys]:
        raise ValueError(
            f"in identify, {unknown[0]!r} does not go with {keys[0]!r}, which takes "
            + ", ".join(map(repr, keys[1:]))
        )


def _instrument(results: Results, identify: Mapping[str, Any]) -> Instrument:
    _check_keys(identify, ("instrument", "series"))
    if "series" not in identify:
        raise ValueError("identify needs 'series': the one that the instrument's shock raises by 1")
    series = series_position(identify["series"], results.model.series, "identify['series']")
    values, labels = read_table(identify["instrument"], "the instrument")
    if values.shape[1] != 1:
        raise ValueError(f"the instrument must be one series, not {values.shape[1]} columns")
    if np.isinf(values).any():
        raise ValueError(f"the instrument has an infinity in row {np.isinf(values).argmax()}")
    rows, own, index = results.length, labels.index, results.labels.index
    if own is not None and index is not None and _has_labels(own, index, rows):
        return Instrument(_by_label(values[:, 0], own, index), series)
    if len(values) != rows:
        raise ValueError(
            f"the instrument has {len(values)} rows, but y has {rows}: give both dates, or give "
            "the instrument a row for each row of y, with NaN where it is missing"
        )
    return Instrument(values[:, 0], series)


def _has_labels(own: Index, index: Index, rows: int) -> bool:
    """Whether an instrument's labels can be matched to those of `y`. Mere row numbers cannot."""
    if is_positional(index):
        return len(own) != rows and not holds_dates(own) and not is_positional(own)
    return not is_positional(own) or (len(own) != rows and index.dtype.kind == "i")


def _by_label(values: np.ndarray, own: Index, index: Index) -> np.ndarray:
    """Return the values at the labels `index`. Times go to the periods that they fall in."""
    import pandas as pd

    own, index = standard(own), standard(index)
    if is_dated(own) or is_dated(index):
        own, index = text_as_dates(own, "the instrument"), text_as_dates(index, "y")
    if isinstance(index, pd.PeriodIndex) and isinstance(own, pd.DatetimeIndex):
        own = own.tz_localize(None).to_period(index.freq)
    elif isinstance(own, pd.PeriodIndex) and isinstance(index, pd.DatetimeIndex):
        index = index.tz_localize(None).to_period(own.freq)
    for labels, name in ((own, "the instrument"), (index, "y")):
        if labels.has_duplicates:
            raise ValueError(
                f"{name} has two rows for {labels[labels.duplicated()][0]}, so the instrument "
                "cannot be matched to y: give it one value for each row of y"
            )
    places = own.get_indexer(index)
    is_lost = ~np.isin(np.arange(len(own)), places) & ~np.isnan(values)
    if (places < 0).all():
        raise ValueError(
            f"the instrument has no date in common with y, which is from {index[0]} to {index[-1]}"
        )
    if is_dated(own) and (is_lost := is_lost & (own > index.min()) & (own < index.max())).any():
        raise ValueError(
            f"the instrument has a value for {own[is_lost][0]}, which falls between the rows of y: "
            "give it one value for each row of y"
        )
    return np.where(places < 0, np.nan, values[places])


def _signs(results: Results, identify: Mapping[str, Any]) -> Signs:
    _check_keys(identify, _SIGN_KEYS)
    pattern = _pattern(results, identify["signs"], "identify['signs']", None)
    if not np.isin(pattern[~np.isnan(pattern)], (1, -1)).all():
        raise ValueError(
            "identify['signs'] must hold only 1, -1, and NaN where free; zeros go under 'impact'"
        )
    if np.isnan(pattern).all():
        raise ValueError("identify['signs'] has no sign")
    steps, (m, k) = _steps(identify.get("steps", 0)), pattern.shape
    signs, zeros = np.zeros((max(steps) + 1, m, k)), _zeros(results, identify, k)
    signs[steps] = np.nan_to_num(pattern)
    if len(signs) == 1 and signs[0, zeros[0]].any():
        raise ValueError("identify gives one effect on impact both a sign and a zero")
    signs[0, zeros[0]] = 0
    for j in np.flatnonzero(~signs.any(axis=(0, 1))):  # Such a shock raises series j, or the next.
        signs[0, (j + np.roll(zeros[0, :, j], -j).argmin()) % m, j] = 1
    levels = checked_flag("identify['levels']", identify.get("levels", False))
    draws = checked_count("identify['draws']", identify.get("draws", _DRAWS), 2)
    seed = checked_count("identify['seed']", identify.get("seed", 0))
    return Signs(signs, zeros, levels or results.model.form.in_levels, draws, seed)


def _steps(steps: Any) -> list[int]:
    """Return the steps at which the signs hold: those listed, or all up to a number."""
    is_listed = np.ndim(steps) == 1
    found = [checked_count("identify['steps']", step) for step in (steps if is_listed else [steps])]
    if not found or max(found) > _LAST_STEP:
        raise ValueError(f"identify['steps'] must be from 0 to {_LAST_STEP}, or a list of those")
    return found if is_listed else list(range(found[0] + 1))


def _zeros(results: Results, identify: Mapping[str, Any], shocks: int) -> np.ndarray:
    """Return which effects are zero on impact, and then in the long run if any is."""
    zeros = np.zeros((len(HORIZONS), results.structure.m, shocks), bool)
    for horizon, key in enumerate(HORIZONS):
        if key not in identify:
            continue
        label = f"identify[{key!r}]"
        pattern = _pattern(results, identify[key], label, shocks)
        if (pattern[~np.isnan(pattern)] != 0).any():
            raise ValueError(
                f"{label} must hold only 0, where an effect is zero, and NaN where free"
            )
        zeros[horizon] = pattern == 0
    s = results.structure
    if zeros[1].any() and not s.stationary and radius(s.block(results.reduced, "phi")) >= 1:
        raise ValueError(
            "identify's long-run zeros do not go with the unit or explosive root that "
            "stationary=False has found: fit an ErrorCorrection, or the differences"
        )
    return zeros if zeros[1].any() else zeros[:1]


def _pattern(results: Results, table: Any, label: str, shocks: int | None) -> np.ndarray:
    """Return a row for each series and a column for each shock. A dict by series gives rows."""
    names = results.model.series
    m, is_named = len(names), isinstance(table, Mapping) or (is_pandas(table) and table.ndim == 1)
    entries = list(dict(table).values()) if is_named else table
    try:
        pattern = np.array(entries, float)
    except (TypeError, ValueError):
        raise ValueError(f"{label} must hold numbers, not {reprlib.repr(table)}") from None
    if np.asarray(entries).dtype == bool:
        raise ValueError(
            f"{label} must hold only 0 for a zero, or 1 and -1 for signs, not booleans"
        )
    pattern = pattern[:, None] if pattern.ndim == 1 else pattern
    if is_named:
        given, pattern = pattern, np.full((m, *pattern.shape[1:]), np.nan)
        pattern[[series_position(key, names, label) for key in dict(table)]] = given
    widths = range(1, m + 1) if shocks is None else [shocks]
    if pattern.shape not in [(m, width) for width in widths]:
        raise ValueError(
            f"{label} has shape {pattern.shape}, but needs ({m}, {shocks or f'1 to {m}'}): a row "
            "for each series, and a column for each shock"
        )
    if is_named or not is_pandas(table):
        return pattern
    return read_rows(table.T, results.labels, f"the transpose of {label}")[0].T  # matched by name
