"""What a panel's older members have in common, as a prior for its young ones (empirical Bayes).

Every member is described by one small model: a level that wanders, plus a regression on a trend,
the calendar and `exog`, plus noise. For data that are never negative, that is the log of the mean,
so that members of any size share their effects. A member's *traits* are its coefficients, whether
it shuts on each occasion on which some member does, and then the logs of the standard deviations
of its noise and of its level's steps. The regression sees only the rows on which it was open.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from .._data.frequency import DAY, moved
from .._data.memo import kept
from .calendar import Rows, Schedule, day_of_year
from .design import Design
from .holiday_dates import easter_sundays

Occasion = tuple[str, int]  # a kind and a key of `Prior.occasions`
_RARE = (
    "days off",
    "holidays",
    "Easter",
    "year",
)  # kinds, in the order in which they explain a closure
_SUREST = 0.98  # the chance that a member shuts when all the others do
_RANK = 32  # of the coefficients' covariance
_SMOOTHING = 0.2  # the weight by which an older member's level follows its errors
_RIDGE = 0.05  # rows' worth, which settles the coefficients that the data leave open
_EFFECT = 0.2  # the usual size of a log effect of the calendar
_LEAST_SPREAD = 0.35  # of the log of a standard deviation, among members
_LEAST_KEPT = 0.1  # of the estimates' variance, however much of it their errors seem to explain
_STRENGTHS = (0.3, 1, 3, 10, 30, np.inf)  # members' worth of weight on the panel, against a key's


class History(NamedTuple):
    """One series' values, at the `rows` in which it was on sale and observed."""

    y: np.ndarray
    rows: Rows
    is_shut: np.ndarray  # whether a row's zero is a closure, rather than a lack of demand

    def take(self, part: slice | np.ndarray) -> "History":
        """Return some of the rows."""
        return History(self.y[part], self.rows.take(part), self.is_shut[part])


@dataclass(frozen=True, eq=False)
class Prior:
    """The distribution of one series' traits over the members."""

    schedule: Schedule | None
    step: float  # seconds between rows; 0 without dates
    span: int  # rows of its own, after which a member borrows nothing
    reach: int  # rows, over which the level's movement is measured
    is_relative: bool  # whether the model is of the log of the mean
    logged: tuple[bool, ...]  # regressors whose level differs by member, as a price's does
    mean: np.ndarray = field(default_factory=lambda: np.zeros(0))
    root: np.ndarray = field(default_factory=lambda: np.zeros(0))  # (traits, rank + 2)
    by_size: np.ndarray = field(default_factory=lambda: np.zeros(0))  # see `spreads`
    # For each key: its values, what each adds to `mean`, and the factor that it puts on `root`.
    by_key: tuple[tuple[Sequence[Hashable], np.ndarray, np.ndarray], ...] = ()
    closures: tuple[Occasion, ...] = ()

    def near(self, key: Hashable) -> "Prior":
        """Return the prior of the member with this id."""
        mean, root = self.mean, self.root
        parts = key if isinstance(key, tuple) else ()
        for part, (values, shifts, factors) in zip(parts, self.by_key, strict=False):
            if part in values:
                mean, root = mean + shifts[values.index(part)], root * factors[:, None]
        return replace(self, mean=mean, root=root, by_key=())

    def columns(self, rows: Rows) -> np.ndarray:
        """Return the regressors, `(count, rows)`: the trend, the calendar and `exog`. Then come
        zeros for the closures, which are traits with no effect on an open row.
        """
        exog = np.where(self.logged, np.log(rows.exog.clip(1e-300)), rows.exog)
        calendar = Design(1, self.schedule).columns(rows)[2:]
        idle = np.zeros((len(self.closures), len(exog)))
        return np.vstack([rows.numbers / self.reach, calendar, exog.T, idle])

    def occasions(self, rows: Rows) -> dict[str, np.ndarray]:
        """Return the schedule's, and those that only many members can show: the weeks of the year
        in weekly data, and the days from Good Friday to Easter Monday in daily data.
        """
        found = self.schedule.occasions(rows) if self.schedule else {}
        if not self.schedule or "year" not in self.schedule.cycles or rows.clock is None:
            return found
        if self.step >= 2 * DAY:
            return found | {"year": day_of_year(rows.clock, self.step)}
        sundays = easter_sundays(days := rows.clock.astype("M8[D]"))
        around = [np.isin(days, moved(sundays, k)) for k in range(-2, 2)]
        return found | {"Easter": np.select(around, range(4), -1)}

    def opened(self, history: History, later: Rows) -> tuple[History, np.ndarray]:
        """Return the rows on which a young member was open, and its chance of being shut on each
        `later` one. Where others shut, its own zeros add to that chance, and a sale ends it.
        """
        y, is_shut, chances = history.y, history.is_shut.copy(), np.zeros(len(later.numbers))
        past, ahead = self.occasions(history.rows), self.occasions(later)
        usual = self.mean[-2 - len(self.closures) : -2].clip(1 - _SUREST, _SUREST)
        own = dict.fromkeys(_closures(self, history), 1.0)
        for (kind, key), chance in (dict(zip(self.closures, usual, strict=True)) | own).items():
            is_then = past[kind] == key
            if y[is_then].any() and chance < 1:
                continue
            others = y[~is_then & ~is_shut]
            luck = (np.sum(others == 0) + 0.1) / (len(others) + 0.2)
            luck = luck if (y % 1).any() else max(luck, np.exp(-np.abs(y).mean()))
            chance /= chance + (1 - chance) * luck ** np.sum(is_then & ~is_shut)
            is_shut |= is_then & (y == 0) & (chance > 0.5)
            chances = np.maximum(chances, chance * (ahead[kind] == key))
        return history.take(~is_shut), chances

    def size(self, y: np.ndarray) -> float:
        """Return the log of a member's size, with which its relative noise falls."""
        return float(np.log(y.mean())) if self.is_relative else 0.0

    def spreads(self, y: np.ndarray) -> np.ndarray:
        """Return the mean of the last two traits, for a member of this size. Counts that are
        smaller than any lender's have more of Poisson's noise.
        """
        centre, least, most, *slopes = self.by_size
        found = self.mean[-2:] + np.array(slopes) * (np.clip(self.size(y), least, most) - centre)
        if self.size(y) < least and not (y % 1).any():
            found[0] = np.log(np.exp(2 * found[0]) + 1 / y.mean() - np.exp(-least)) / 2
        return found

    def response(self, y: np.ndarray, effects: np.ndarray) -> tuple[np.ndarray, float, float]:
        """Return what the model describes, given a guess at the regression's `effects`; and that
        guess's last level and the shift, by which it is undone.

        Zeros and small counts have no useful log. For them it gives way to the working response of
        a generalised linear model, which is linear in `y` around the guess.
        """
        from scipy.ndimage import uniform_filter1d

        if not self.is_relative:
            return y, 0.0, 0.0
        shift = 4 * np.mean(y == 0) + (not (y % 1).any()) / y.mean()
        shape, width = np.exp(effects - effects.max()).clip(1e-9), int(self.reach * (1 + shift))
        local = uniform_filter1d(y, width).clip(0) / uniform_filter1d(shape, width)
        guess = shape * (0.8 * local + 0.2 * y.sum() / shape.sum())
        errors = (1 + shift) * np.log((y / guess + shift) / (1 + shift))
        z = np.log(guess) + errors + np.log(np.mean(y / guess)) - errors.mean()
        return z, np.log(guess[-1]) - effects[-1], shift


def learned(blank: Prior, histories: Sequence[History], ids: Sequence[Hashable]) -> Prior:
    """Return the `blank` prior with the distribution of these members' traits."""
    each = (_traits(blank, own.take(~own.is_shut)) for own in histories)
    traits, known, doubts, sizes = map(np.array, zip(*each, strict=True))
    count, k = len(traits), len(blank.logged)
    mean = traits.sum(axis=0) / known.sum(axis=0).clip(1)
    left, size = traits - known * mean, np.array([blank.size(h.y[~h.is_shut]) for h in histories])
    centred = size - size.mean()
    slopes = centred @ left[:, -2:] / (centred @ centred + 1)
    left[:, -2:] -= centred[:, None] * slopes
    units = np.append(np.sqrt(np.mean(sizes**2, axis=0)), [1, 1])
    units[units == 0] = 1  # of a regressor that has varied for no member
    left *= units
    # The estimates differ by more than the members do, and a few members show little of the rest.
    weights = ((known / known.max(axis=0).clip(1e-3)) ** 2).mean(axis=0).clip(1 / count)
    cov = left.T @ left / (count - 1) / np.sqrt(np.outer(weights, weights))
    variances, error = cov.diagonal() + 1e-300, np.mean(doubts, axis=0) / weights * units**2
    kept_share = np.sqrt((1 - error / variances).clip(_LEAST_KEPT))
    cov = cov * np.outer(kept_share, kept_share)
    cov += np.diag(cov.diagonal() + np.pad((mean * units)[:-2] / 2, (0, 2)) ** 2) * 2 / count
    values, vectors = np.linalg.eigh(cov[:-2, :-2])
    root = np.zeros((len(mean), min(_RANK, len(values)) + 2))
    root[:-2, :-2] = (vectors * np.sqrt(values.clip(0)))[:, -_RANK:] / units[:-2, None]
    root[-2:, -2:] = np.diag(np.sqrt(cov.diagonal()[-2:] + _LEAST_SPREAD**2))
    # The trend, the calendar, each regressor, each spread and the closures may follow a key, each
    # in its own degree.
    blocks = np.concatenate([[0], np.ones(len(mean) - k - 3, int), 2 + np.arange(k + 2)])
    closures, shuts, has_met = _common_closures(blank, histories)
    shares, at = shuts.sum(axis=0) / has_met.sum(axis=0), [len(mean) - 2] * len(closures)
    mean, units, blocks = (
        np.insert(mean, at, shares),
        np.insert(units, at, 1),
        np.insert(blocks, at, k + 4),
    )
    left, known = np.insert(left, at, shuts - has_met * shares, 1), np.insert(known, at, has_met, 1)
    root = np.insert(root, at, 0, 0)
    by_key = []
    for column in zip(*ids, strict=False) if all(isinstance(i, tuple) for i in ids) else ():
        labels, shifts, factors, left = _by_key(column, left, known, blocks)
        by_key.append((labels, (shifts / units).astype(np.float32), factors))
    by_size = np.array([size.mean(), size.min() - 1, size.max() + 1, *slopes])
    return replace(
        blank, mean=mean, root=root, by_size=by_size, by_key=tuple(by_key), closures=closures
    )


def _closures(prior: Prior, history: History) -> dict[Occasion, int]:
    """Return the occasions on which a member shuts, and how many visits show it: all those of a
    rare occasion, or the last three of a frequent one.
    """
    if not history.is_shut.any():
        return {}
    occasions, is_shut = prior.occasions(history.rows), history.is_shut
    found, is_left = {}, np.ones_like(is_shut)
    for kind in sorted(occasions, key=lambda kind: _RARE.index(kind) if kind in _RARE else -1):
        keys = occasions[kind]
        for key in np.unique(keys[is_shut & is_left & (keys >= 0)]).tolist():
            visits = is_shut[is_left & (keys == key)][0 if kind in _RARE else -3 :]
            if visits.all():
                found[kind, key] = len(visits)
                is_left &= keys != key
    return found


def _common_closures(
    prior: Prior, histories: Sequence[History]
) -> tuple[tuple[Occasion, ...], np.ndarray, np.ndarray]:
    """Return the occasions on which members shut; and `(members, occasions)` tables of who does,
    and of who has shown whether it does. A single visit is an accident, unless most share it.
    """
    each = [_closures(prior, own) for own in histories]
    counts = Counter(occasion for own in each for occasion in own)
    repeated = {occasion for own in each for occasion, visits in own.items() if visits > 1}
    closures = [one for one, count in counts.items() if count > 1 or one in repeated]
    shuts, has_met = np.zeros((2, len(each), len(closures)))
    for i, (y, rows, _) in enumerate(histories if closures else ()):
        sold = {kind: set(keys[y != 0].tolist()) for kind, keys in prior.occasions(rows).items()}
        shuts[i] = [one in each[i] for one in closures]
        has_met[i] = np.maximum(shuts[i], [key in sold[kind] for kind, key in closures])
    is_kept = np.array([one in repeated for one in closures], bool) | (
        2 * shuts.sum(axis=0) > has_met.sum(axis=0)
    )
    return tuple(compress(closures, is_kept)), shuts[:, is_kept], has_met[:, is_kept]


def _by_key(
    column: Sequence[Hashable], left: np.ndarray, known: np.ndarray, blocks: np.ndarray
) -> tuple[Sequence[Hashable], np.ndarray, np.ndarray, np.ndarray]:
    """Return an entry of `Prior.by_key`, and what it leaves of the members' deviations `left`.

    The mean of the members that share a value is shrunk by as much as best predicts each of them
    from the others, so a key that tells nothing has no effect.
    """
    places = {value: i for i, value in enumerate(dict.fromkeys(column))}
    codes = np.array([places[value] for value in column])
    sums, counts = np.zeros((2, len(places), left.shape[1]))
    np.add.at(sums, codes, left)
    np.add.at(counts, codes, known)

    def errors(strength: float | np.ndarray) -> np.ndarray:
        return left - known * (sums[codes] - left) / (counts[codes] - known + strength)

    losses = np.array([np.bincount(blocks, (errors(s) ** 2).sum(axis=0)) for s in _STRENGTHS])
    strengths = np.array(_STRENGTHS)[len(losses) - 1 - losses[::-1].argmin(axis=0)][blocks]
    if np.isinf(strengths).all():
        return (), sums[:0], np.ones(len(blocks)), left
    factors = np.sqrt(losses.min(axis=0) / (losses[-1] + 1e-300)).clip(0.3)[blocks]
    return tuple(places), sums / (counts + strengths), factors, errors(strengths)


def _whitened(values: np.ndarray) -> np.ndarray:
    """Return the errors of exponential smoothing along the last axis."""
    from scipy.signal import lfilter

    start = values[..., : int(1 / _SMOOTHING)].mean(axis=-1, keepdims=True)
    return lfilter([1, -1], [1, _SMOOTHING - 1], values - start)


@kept
def _solver(columns: np.ndarray, ridges: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the map from a whitened response to the coefficients, how far the data determine
    each of them, and their variances for unit noise. The `ridges` are in rows' worth.
    """
    x = _whitened(columns)
    sizes = np.ptp(columns, axis=1)
    sizes[0] = 1
    ridge = ridges * np.where(sizes > 0, sizes, 1) ** 2
    inverse = np.linalg.inv(x @ x.T + np.diag(ridge))
    solver = inverse @ x
    return solver, (1 - inverse.diagonal() * ridge).clip(0), (solver**2).sum(axis=1)


def _freedom(known: np.ndarray, y: np.ndarray) -> float:
    """Return the share of the noise that a regression leaves in its residuals."""
    return max(1 - known.sum() / len(y), 0.3)


def _traits(prior: Prior, history: History) -> tuple[np.ndarray, ...]:
    """Return a member's traits, how far each is known, its error's variance, and the size of each
    regressor. The variogram at two lags tells the noise from the level's steps.

    The noisier a member is, the more its calendar's effects are shrunk, and the less they count.
    """
    (y, rows, _), lag = history, min(prior.reach, len(history.y) // 3)
    columns = prior.columns(rows)
    is_dated, sure = np.zeros(len(columns), bool), np.zeros(len(columns))
    is_dated[1 : len(columns) - len(prior.logged)] = True

    def scatter(coefficients: np.ndarray, known: np.ndarray) -> float:
        return np.mean(_whitened(z - coefficients @ columns) ** 2) / _freedom(known, y)

    solver, possible, _ = _solver(columns, np.full(len(columns), _RIDGE))
    z = prior.response(y, sure @ columns)[0]
    ridge = max(prior.is_relative * scatter(solver @ _whitened(z), possible) / _EFFECT**2, _RIDGE)
    ridge = _RIDGE * 4 ** round(np.log2(ridge / _RIDGE) / 2)  # so that members share a solver
    solver, known, variances = _solver(columns, np.where(is_dated, ridge, _RIDGE))
    for k in range(3 if prior.is_relative and y.min() < 10 else 1):
        z = prior.response(y, sure @ columns)[0] if k else z
        coefficients = solver @ _whitened(z)
        doubts = variances * scatter(coefficients, known)
        # Noise must not feed on itself.
        sure = coefficients**3 / (coefficients**2 + 9 * doubts + 1e-300)
    u, least = z - coefficients @ columns, 1e-6 * (1 if prior.is_relative else z.var() + 1e-200)
    near, far = (np.mean((u[k:] - u[:-k]) ** 2) for k in (1, lag))
    steps = np.clip((far - near) / (lag - 1), near / lag / 20, near * 0.8) + least / lag
    noise = (near - steps) / 2 / _freedom(known, y) + least
    # The calendar's columns are collinear, so each is known in full when as well as it can be.
    known = np.concatenate([[1], np.where(is_dated, known / (possible + 1e-9), known)[1:], [1, 1]])
    sizes = columns.std(axis=1) * (np.ptp(columns, axis=1) > 0)
    sizes[0] = 1
    doubts = np.append(doubts, [0, 0])
    return np.append(coefficients, np.log([noise, steps]) / 2), known, doubts, sizes
