"""`shrink`: a Gaussian prior on the lag coefficients, free of units and of the order of columns."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .._core.linalg import Numbers
from .forms.base import Form
from .starts import StartData, regress
from .structure import MA_KEYS

GROUPS = ("own", "cross", "own_ma", "cross_ma")
NO_GROUP = len(GROUPS)
Shrink = str | Mapping[str, Any]
_SETTINGS = (*GROUPS, "first_lags", "drifts", "repulsion")
_CONFIDENCE = (3.0, 1.0, 10.0, 1.0)  # in each group's first guess, as a number of coefficients
_PERSISTENT = 0.8  # an autocorrelation at lag 1
_SCALE_LAGS = 4
_DRIFT_SPREAD = 4.0  # in standard errors of the mean of independent shocks
_PRECISION = 25.0  # of an entry of the innovation distribution, outside its bounds


class Shape(NamedTuple):
    """The prior of each member's search vector, but for the scales of its groups."""

    mean: np.ndarray  # (members, size)
    spread: np.ndarray  # the standard deviation at a scale of 1; infinite where there is no prior
    group: np.ndarray  # (size,): a position in `GROUPS`, or `NO_GROUP`

    def precision(self, scales: np.ndarray) -> np.ndarray:
        """Return each entry's precision, given each member's scales of the `GROUPS`."""
        by_entry = np.column_stack([scales, np.ones(len(scales))])[:, self.group]
        return 1 / (by_entry * self.spread) ** 2


class Diagonal(NamedTuple):
    """Another prior for each series' own coefficient at the first lag of a factor."""

    key: str
    means: Sequence[float]
    spreads: Sequence[float]  # in units of the group's scale


@dataclass(frozen=True)
class Shrinkage:
    """With each series divided by the size of its own shocks, a coefficient at lag `l` has the
    standard deviation `scale / l` on its own series, and `scale / l^2` on another. Its mean is 0,
    or 1 at the first own lag of a persistent series.
    """

    scales: tuple[float, ...]  # of the `GROUPS`: given, or where learning starts
    learned: tuple[bool, ...]
    diagonals: Sequence[Diagonal] = ()
    drifts: Sequence[bool] = ()  # which series have a prior on `mu`, around zero
    repulsion: float = 0.0  # the prior has the factor (1 - |z|^2) to this power, for each MA root z

    @property
    def confidence(self) -> np.ndarray:
        """The weight of each starting scale against the data."""
        return np.array(_CONFIDENCE)

    def ruled_out(self, form: Form) -> np.ndarray:
        """Return which entries belong to a group of scale zero."""
        return np.append(np.equal(self.scales, 0), False)[_groups(form)]

    def shape(self, form: Form, sample: StartData) -> Shape:
        """Return the prior for this sample. Fixed entries have none."""
        batch, w = (len(sample.w),), form.described(sample)
        sizes, decay = _shock_sizes(w, sample.lengths), 2 - np.eye(form.structure.m)
        spreads = {
            key: form.declared[key].units(sizes, sizes)
            / np.arange(1, form.shapes[key][0] + 1)[:, None, None] ** decay
            for key in form.lagged
        }
        mean = np.zeros((*batch, form.size))
        if "phi" in form.factors:
            first_lag = form.block(mean, "phi")[:, 0]
            first_lag[:] = (_autocorrelation(w) > _PERSISTENT)[:, None] * np.eye(form.structure.m)
        own = np.arange(form.structure.m)
        for key, means, relative in self.diagonals:
            form.block(mean, key)[:, 0, own, own], spreads[key][:, 0, own, own] = means, relative
        if any(self.drifts):
            spread_of_a_mean = sizes / np.sqrt(sample.lengths)[:, None]
            spreads["mu"] = np.where(self.drifts, _DRIFT_SPREAD * spread_of_a_mean, np.inf)
            form.block(mean, "mu")[:] = form.block(sample.zero, "mu")
        free = np.isnan(sample.fixed[0])
        spread = np.where(free, form.join(spreads, batch, fill=np.inf), np.inf)
        return Shape(mean, spread, np.where(free, _groups(form), NO_GROUP))


def _groups(form: Form) -> np.ndarray:
    is_cross = 1 - np.eye(form.structure.m)
    blocks = {key: 2 * (key in MA_KEYS) + is_cross for key in form.lagged}
    return form.join(blocks, fill=NO_GROUP).astype(int)


def _autocorrelation(w: np.ndarray) -> np.ndarray:
    """Return the autocorrelation at lag 1 of centred series, `(members, rows, m)`."""
    return (w[:, 1:] * w[:, :-1]).sum(axis=1) / np.maximum((w**2).sum(axis=1), 1e-300)


def _shock_sizes(w: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return the size of the residuals of each series' own autoregression, `(members, m)`."""
    count, rows, m = w.shape
    each, n = w.mT.reshape(count * m, rows, 1), np.repeat(lengths, m)
    lags = np.minimum(_SCALE_LAGS, n // 4)
    fixed = np.where(np.arange(_SCALE_LAGS) < lags[:, None], np.nan, 0)[:, None]
    terms = [(each, lag + 1) for lag in range(_SCALE_LAGS)]
    squares = (regress(each, terms, fixed, lags, n)[1] ** 2).sum(axis=(1, 2))
    return np.sqrt(np.maximum(squares / (n - 2 * lags), 1e-12)).reshape(count, m)


def checked_shrinkage(shrink: Shrink | None, form: Form) -> Shrinkage | None:
    """Return the prior that the argument `shrink` asks for. Scales that it omits are learned."""
    if shrink is None:
        return None
    if not form.can_shrink:
        raise ValueError(
            "shrink does not go with Custom, whose parameters are not lag coefficients"
        )
    given = {} if isinstance(shrink, str) and shrink == "auto" else shrink
    if not isinstance(given, Mapping) or not set(given) <= set(_SETTINGS):
        raise ValueError(
            f"shrink must be None, 'auto' or a dict with keys among {', '.join(_SETTINGS)}, "
            f"not {shrink!r}"
        )
    for name in set(given) & {*GROUPS, "repulsion"}:
        scale = given[name]
        if isinstance(scale, bool) or not isinstance(scale, Real) or not 0 <= float(scale) < np.inf:
            raise ValueError(f"shrink[{name!r}] must be a number from 0 up, not {scale!r}")
    # The other series share one allowance. Free cross MA terms forecast worse.
    cross = 0.1 / math.sqrt(max(form.structure.m - 1, 1))
    guesses = {"own": 0.2, "cross": cross, "own_ma": 0.3, "cross_ma": 0.0} | form.shrink_guesses
    scales = tuple(float(given.get(name, guesses[name])) for name in GROUPS)
    learned = tuple(name not in given and guesses[name] > 0 for name in GROUPS)
    diagonals = _checked_diagonals(given.get("first_lags", {}), form)
    drifts = _checked_drifts(given.get("drifts", False), form)
    return Shrinkage(scales, learned, diagonals, drifts, float(given.get("repulsion", 0)))


def _checked_diagonals(given: Any, form: Form) -> list[Diagonal]:
    try:
        table = {key: [np.full(form.structure.m, x, float) for x in given[key]] for key in given}
        found = [Diagonal(key, *(x.tolist() for x in pair)) for key, pair in table.items()]
        if all(k in form.lagged and np.isfinite([a, b]).all() and min(b) > 0 for k, a, b in found):
            return found
    except (TypeError, ValueError, IndexError):
        pass
    raise ValueError(
        f"shrink['first_lags'] must be a dict from some of {', '.join(form.lagged)} to (means, "
        f"positive spreads), each a number or one for each series, not {given!r}"
    )


def _checked_drifts(given: Any, form: Form) -> list[bool]:
    flags, m = np.array(given, object), form.structure.m
    if flags.shape not in ((), (m,)) or not all(flag in (0, 1) for flag in flags.flat):
        raise ValueError(f"shrink['drifts'] must be True, False or {m} of those, not {given!r}")
    if flags.any() and "mu" not in form.keys:
        raise ValueError("shrink['drifts'] needs a mu to shrink: pass mean=True")
    return np.full(m, flags, bool).tolist()


class Penalty(NamedTuple):
    """Minus the log of a Gaussian prior, which is flat within `slack` of its mean."""

    mean: np.ndarray | Array
    precision: np.ndarray | Array
    slack: np.ndarray | Array

    def is_slack(self, x: np.ndarray | Array) -> np.ndarray | Array:
        """Return which entries lie where the prior is flat."""
        return abs(x - self.mean) < self.slack

    def excess(self, x: Numbers) -> Any:
        """Return how far each entry lies past the flat part."""
        xp, distance = x.__array_namespace__(), x - self.mean
        return xp.where(self.is_slack(x), 0, distance - xp.sign(distance) * self.slack)

    def at(self, x: Numbers) -> Any:
        """Return the penalty of one vector."""
        return (self.precision * self.excess(x) ** 2).sum() / 2


def bounds_on_dist(form: Form, free: np.ndarray) -> Penalty:
    """Return the penalty that keeps the innovation distribution's free entries in bounds."""
    table = np.zeros((3, form.size))
    for part, own in form.structure.shocks.by_part(table):
        low, high = part.bounds
        own[0], own[1], own[2] = (low + high) / 2, _PRECISION, (high - low) / 2
    return Penalty(*table * free)


def idle_entries(form: Form, x: np.ndarray) -> np.ndarray:
    """Return which of the innovation distribution's entries have no effect, in search vectors."""
    idle = np.zeros(x.shape, bool)
    for part, own, values in form.structure.shocks.by_part(idle, x):
        own[:] = part.idle(values)
    return idle
