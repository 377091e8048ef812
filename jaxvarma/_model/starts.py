"""Where a search begins: regressions such as Hannan and Rissanen's, and variations of them.

The variations are seeded, and aim at the rival maxima of a VARMA likelihood. Most rivals hold an AR
and an MA root that nearly cancel, close to the circle, and so fit one narrow dip in the spectrum.
Each variation plants such a pair at a frequency of its own.
"""

import abc
import functools
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._core.linalg import Numbers
from .lag_algebra import invert
from .structure import AR_KEYS, MA_KEYS, PAIRS, Structure

AR_START, MA_START = 0.9995, 0.97  # the largest inverse roots of a start
Term = tuple[np.ndarray, int]  # series `(members, rows, k)`, and their lag
_AR_MODULUS, _MA_MODULUS = 0.92, 0.97  # of the planted inverse roots
_NOISE, _NOISE_PER_START = 0.5, 0.02  # in whitened coefficients
REACH = 0.1  # likewise
_CACHED = 2**17  # lagged values that the processor's cache holds
_PLACES = (0.0, 1.0, -1.0, 2.0, 0.25, 0.75)  # of a mean, from the first row (0) to the last (1)


class StartData(NamedTuple):
    """The first rows of each member, as the search sees them."""

    w: np.ndarray  # (members, rows, m): scaled, differenced, less the regression, gaps filled
    lengths: np.ndarray
    fixed: np.ndarray  # (members, size): search vectors, NaN where free
    zero: np.ndarray  # (members, size): the search vectors of a user's vector of zeros


class Starts(abc.ABC):
    """Search vectors, numbered from 0. Start `i` of a member depends on no other member."""

    @property
    @abc.abstractmethod
    def simplest(self) -> np.ndarray:
        """Each member's most cautious point, which also completes a user's partial start."""

    @abc.abstractmethod
    def points(self, numbers: range, members: np.ndarray) -> np.ndarray:
        """Return the starts `numbers` of each member, `(len(numbers) * len(members), size)`."""

    def along_the_trend(self, members: np.ndarray) -> np.ndarray:
        """Return rounds of further starts for series that trend, if the form has any."""
        return self.simplest[:0]

    @property
    def reach(self) -> np.ndarray:
        """How far each member's first step from a later start may move a lag coefficient."""
        return np.full(len(self.simplest), np.inf)


def least_squares(gram: np.ndarray, cross: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """Solve normal equations `(..., k, k)`, `(..., k)` for the entries where `fixed` is NaN.

    A relative ridge keeps a singular system solvable; the results only scale and start a search.
    """
    free = np.isnan(fixed)
    known = np.where(free, 0, fixed)
    diagonal = np.diagonal(gram, axis1=-2, axis2=-1)
    ridge = np.where(free & (diagonal > 0), 1e-13 * diagonal, 1)
    both_free = free[..., None] & free[..., None, :]
    system = gram * both_free + ridge[..., None] * np.eye(free.shape[-1])
    right = (cross[..., None] - gram @ known[..., None]) * free[..., None]
    return known + np.linalg.solve(system, right)[..., 0]


def lagged_columns(terms: list[Term]) -> np.ndarray:
    """Return the delayed series one under another, `(members, columns, rows)`, zero at first."""
    count, rows, _ = terms[0][0].shape
    ends = np.cumsum([source.shape[2] for source, _ in terms])
    lagged = np.zeros((count, ends[-1], rows))
    for (source, lag), end in zip(terms, ends, strict=True):
        lagged[:, end - source.shape[2] : end, lag:] = source[:, : max(rows - lag, 0)].mT
    return lagged


def regress(
    w: np.ndarray, terms: list[Term], fixed: np.ndarray, first: np.ndarray, stop: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Regress `w` on `terms`, from row `first` to `stop`; return coefficients and residuals.

    `fixed` is `(members, m, columns)`, or has one row if all the equations share it.
    """
    step = max(1, _CACHED // (w.shape[1] * sum(source.shape[2] for source, _ in terms)))
    if len(w) > step:
        found = [
            regress(w[at], [(a[at], lag) for a, lag in terms], fixed[at], first[at], stop[at])
            for at in (slice(i, i + step) for i in range(0, len(w), step))
        ]
        return np.concatenate([c for c, _ in found]), np.concatenate([e for _, e in found])
    lagged, times = lagged_columns(terms), np.arange(w.shape[1])
    counted = (times >= first[:, None]) & (times < stop[:, None])
    lagged *= counted[:, None]
    coefficients = least_squares((lagged @ lagged.mT)[:, None], (lagged @ w).mT, fixed)
    return coefficients, w * counted[..., None] - (coefficients @ lagged).mT


def residual_covariance(residuals: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the covariance of `rows` residuals, a little inflated so that it is positive."""
    identity = np.eye(residuals.shape[2])
    sigma = residuals.mT @ residuals / rows[:, None, None]
    return sigma * (1 + 1e-9 * identity) + 1e-12 * identity


class RegressionStarts(Starts):
    """Start 0 is Hannan and Rissanen's, start 1 the autoregression, and the others vary that."""

    def __init__(self, structure: Structure, sample: StartData) -> None:
        self.structure, self.sample = structure, sample

    @cached_property
    def simplest(self) -> np.ndarray:
        """Least squares with the free MA entries at zero."""
        return self._regression(None)

    @cached_property
    def hannan_rissanen(self) -> np.ndarray:
        """Least squares on past values, and on past residuals of a long autoregression."""
        if not self.structure.ma_degree:
            return self.simplest
        return self._regression(estimated_shocks(self.structure, self.sample))

    def points(self, numbers: range, members: np.ndarray) -> np.ndarray:
        first = [self.simplest if i else self.hannan_rissanen for i in numbers if i < 2]
        parts = [x[members] for x in first]
        if later := numbers[len(first) :]:
            parts.append(varied(self.structure, self.simplest[members], later))
        return np.concatenate(parts)

    def along_the_trend(self, members: np.ndarray) -> np.ndarray:
        """Autoregressions around other means than the sample's.

        A stationary model imitates a trend by a slow drift to, or a slow cycle about, a distant
        mean, and each place for that mean has a maximum of its own. The first is that of least
        squares with an intercept; the others lie on the line from the first row to the last.
        """
        s, (w, n, fixed, zero) = self.structure, (part[members] for part in self.sample)
        is_live = (np.arange(w.shape[1]) < n[:, None])[..., None]
        first, last = w[:, 0], w[np.arange(len(w)), n - 1]
        means = [_implied_mean(w, n, max(s.order[0], 1))]
        means += [first + share * (last - first) for share in _PLACES]
        points = []
        for mu in means:
            mu = np.where(np.isnan(s.block(fixed, "mu")), mu, s.block(fixed, "mu"))
            x = RegressionStarts(s, StartData((w - mu[:, None]) * is_live, n, fixed, zero)).simplest
            x[:, s.slices["mu"]] = mu
            points.append(x)
        return np.concatenate(points)

    @cached_property
    def reach(self) -> np.ndarray:
        return reach(self.structure, self.simplest)

    def _regression(self, shocks: np.ndarray | None) -> np.ndarray:
        s, (w, n, known, _) = self.structure, self.sample
        sources = dict.fromkeys(AR_KEYS, w)
        if shocks is not None:
            sources |= dict.fromkeys(MA_KEYS, -shocks)
        keys = [key for key in s.factors if key in sources]
        terms = [
            (sources[key], (lag + 1) * s.spacing(key))
            for key in keys
            for lag in range(s.shapes[key][0])
        ]
        x, residuals, skipped = np.zeros((len(w), s.size)), w, np.zeros(len(w), int)
        if terms:
            places = np.concatenate([s.block(np.arange(s.size), key) for key in keys])
            places = places.swapaxes(0, 1).reshape(s.m, -1)
            fixed = known[:, places]
            if np.isnan(fixed).all():  # Then the equations share one system.
                fixed = fixed[:, :1]
            longest = s.order[0] if shocks is None else s.order[0] + s.order[2]
            skipped = np.minimum(longest, n // 4)
            x[:, places], residuals = regress(w, terms, fixed, skipped, n)
        x[:, s.slices["sigma"]] = s.stored(residual_covariance(residuals, n - skipped))
        return x


def _implied_mean(w: np.ndarray, n: np.ndarray, p: int) -> np.ndarray:
    """Return the mean of a least-squares VAR(`p`) with an intercept."""
    count, rows, m = w.shape
    terms = [(np.ones((count, rows, 1)), 0), *((w, lag + 1) for lag in range(p))]
    found = regress(w, terms, np.full((count, 1, 1 + p * m), np.nan), np.minimum(p, n // 4), n)[0]
    total = found[..., 1:].reshape(count, m, p, m).sum(axis=2)
    return (invert(np.eye(m) - total) @ found[..., :1])[..., 0]


def long_order(s: Structure, n: Numbers) -> Numbers:
    """Return the order of Hannan and Rissanen's first autoregression, for `n` rows."""
    xp = n.__array_namespace__()
    order = xp.maximum(s.order[0] + s.order[2], xp.log(n).round()) + 1
    return xp.maximum(1, xp.minimum(order, n // (4 * s.m))).astype(int)


def estimated_shocks(s: Structure, sample: StartData) -> np.ndarray:
    """Return the residuals of an autoregression as long as each member can afford."""
    w, n = sample.w, sample.lengths
    lags, own = np.arange(1, long_order(s, np.array(w.shape[1])) + 1), long_order(s, n)
    used = lags <= own[:, None]
    for period in (season.period for season in s.seasons if season.P + season.Q):
        seasons = np.setdiff1d(period * np.arange(1, 4)[:, None] + [0, 1], lags)
        lags = np.concatenate([lags, seasons])
        used = np.concatenate([used, 2 * seasons + 8 * s.m < n[:, None]], axis=1)
    fixed = np.where(np.repeat(used, s.m, axis=1), np.nan, 0)[:, None]
    return regress(w, [(w, lag) for lag in lags], fixed, own, n)[1]


def varied(s: Structure, base: np.ndarray, numbers: range) -> np.ndarray:
    """Return the variations `numbers`, from 2 on, of each row of `base`, one after another."""
    root = np.linalg.cholesky(s.block(base, "sigma") * (1 + 1e-9 * np.eye(s.m)))[:, None]
    inverse, x = invert(root), np.tile(base, (len(numbers), 1, 1))
    for key, (keep, add) in variations(s, numbers).items():
        c = s.block(x, key)
        white = (inverse @ c @ root).reshape(*c.shape[:2], -1, s.m)
        c[:] = root @ (keep[:, None] @ white + add[:, None]).reshape(c.shape) @ inverse
    return x.reshape(-1, s.size)


def reach(s: Structure, base: np.ndarray) -> np.ndarray:
    """Return how far the first step from a variation of each row of `base` may move a coefficient.

    A full Newton step would slide a planted pair along its ridge, past the maxima nearby.
    """
    sigma = s.block(base, "sigma")
    inflation = (sigma * invert(sigma)).diagonal(axis1=1, axis2=2).max(axis=1)
    return np.sqrt(inflation) * (REACH if s.ma_degree else np.inf)


@functools.lru_cache(maxsize=16)
def variations(s: Structure, numbers: range) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """For each factor, the maps `keep @ c + add` of its stacked, whitened coefficients."""
    each = [_change(s, number) for number in numbers]
    return {
        key: (np.stack([one[key][0] for one in each]), np.stack([one[key][1] for one in each]))
        for key in s.factors
    }


def _change(s: Structure, number: int) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    rng, changes = np.random.default_rng([0, number]), {}
    size = min(_NOISE, _NOISE_PER_START * number) if s.ma_degree else _NOISE
    for i, (ar, ma) in enumerate(PAIRS[: 1 + len(s.seasons)]):
        angle = _angle((number - 2) >> i)
        direction = rng.normal(size=s.m) + 1j * (0 < angle < np.pi) * rng.normal(size=s.m)
        for key, modulus in ((ar, _AR_MODULUS), (ma, _MA_MODULUS)):
            lags = s.shapes[key][0]
            keep, add = np.eye(lags * s.m), np.zeros((lags * s.m, s.m))
            if ma in s.factors:
                keep, add = _planting(lags, np.exp(1j * angle) / modulus, direction)
            noise = size * rng.normal(size=add.shape) / np.sqrt(s.m)
            changes[key] = keep, keep @ noise + add
    return changes


def _angle(turn: int) -> float:
    """Return 0 and pi twice in every nine turns, and otherwise fill the gaps between them."""
    cycle, place = divmod(turn, 9)
    if place < 2:
        return np.pi * place
    bits = f"{7 * cycle + place - 1:b}"
    return np.pi * int(bits[::-1], 2) / 2 ** len(bits)


def _planting(lags: int, z: complex, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the least change, as `keep` and `add`, that makes `direction' c(z)` zero.

    One real coefficient cannot have a complex root; a ridge then gives the nearest thing.
    """
    direction = direction / np.linalg.norm(direction)
    row = np.kron(z ** np.arange(1, lags + 1), direction)
    rows = np.stack([row.real, row.imag])
    spread = rows.T @ np.linalg.inv(rows @ rows.T + 1e-3 * np.eye(2))
    return np.eye(len(row)) - spread @ rows, spread @ np.stack([direction.real, direction.imag])
