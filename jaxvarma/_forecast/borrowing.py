"""Young members: who lends to them, and their forecasts under the prior of `_prep/pool.py`.

The prior is conditioned on a member's own rows, so its weight fades as they grow. Their quantiles
are then averaged with those of the member's own model, which takes over altogether in the end.
"""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._data.dates import is_positional, local_clock
from .._data.frequency import YEAR, step_of
from .._data.labels import Index, Labels
from .._data.memo import remembered
from .._data.panel import usual_values
from .._distributions.base import Distribution, Sampled
from .._families.catalogue import Pool
from .._families.results import PanelResults, Results
from .._prep.calendar import CYCLES, Rows
from .._prep.pool import History, Prior, learned
from .membership import known_rows, used_regressors
from .undoing import PATHS

_FEWEST_LENDERS, _FEWEST_ROWS = 3, 12
_CYCLES_LENT, _MOST_LENT = 6, 1500  # a lender's latest cycles that count, within so many rows
_CYCLES_OF_YOUTH, _YOUTH = 3, (24, 500)  # and the least and the most rows of it
_UNLIKE = 0.05  # the chance that a member is not like the others
_APART = 0.1  # the spread of its log effects around the usual ones, from which the level is biased
_RARE_ZEROS, _LARGE = 0.02, 5  # a share of the rows, and a mean count
_NOISES, _STEPS = np.array([-4, -2, -1, -0.4, 0.4, 1, 2, 4]), np.array([-1.2, 0, 1.2, 3])

# An unrelated member's variances of noise and of steps, over that of its changes, at three scales.
_OWN_SHARES, _OWN_SCALES = np.array([[0.5, 0.3, 0.05], [0.01, 0.3, 1]]), np.array([0.4, 1, 4])
_UNRELATED = 0.003  # the weight of each of those, where the grid above has about 7 in all


@remembered
def _step(index: "Index | None") -> float:
    """Return the seconds between rows. A single row has them from its frequency."""
    if index is None or local_clock(index) is None:
        return 0.0
    return step_of(local_clock(index if len(index) > 2 else Labels((), None, index).future(8)))


def _numbers(labels: Labels, count: int) -> np.ndarray:
    """Number the rows. Whole numbers as times keep the members' cycles in phase."""
    index = labels.index
    if index is None or index.dtype.kind not in "iu" or not labels.times.spacing:
        return np.arange(count)
    return np.arange(count) + index[0] // labels.times.spacing


def _filled(exog: np.ndarray, past: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(exog), exog, usual_values(past)) if exog.size else exog


def _history(results: Results, j: int, most: int) -> History:
    """Return the latest rows of a series, less its pauses other than past off seasons. It was shut
    where its life says, and on any rare zero among values too large to give one by chance.
    """
    from scipy.ndimage import uniform_filter1d

    assert results.prep
    own = known_rows(results)
    y, life = own.y[:, j], results.prep.lives[j]
    is_used = ~np.isnan(y)
    clock = local_clock(results.labels.index)
    rows = Rows(np.arange(len(y)), clock, _filled(own.exog, own.exog))
    is_shut = results.prep.closed(rows)[:, j]
    for spell in life.pauses if life else ():
        is_off_season = life and life.seasonality > 0.5 and spell.first and spell.stop <= len(y)
        is_shut[during := slice(spell.first - spell.unnoticed, spell.stop)] = True
        is_used[during] &= bool(is_off_season)
    rows, is_shut = rows._replace(numbers=_numbers(own.labels, len(y))), is_shut & (y == 0)
    used = np.flatnonzero(is_used & ~is_shut)
    if (is_zero := y[used] == 0).sum() < _RARE_ZEROS * len(used) and y[used].min() == 0:
        is_large = uniform_filter1d(y[used], 7) > _LARGE * results.prep.supports[j].is_count
        is_shut[used] = is_zero & is_large
    return History(y, rows, is_shut).take(np.flatnonzero(is_used)[-most:])


def pool_of(panel: PanelResults, positions: np.ndarray) -> Pool | None:
    """Learn from the longer of the members at these positions, if there are enough of them."""
    members = {panel.ids[i]: panel.member(i) for i in positions}
    members = {key: one for key, one in members.items() if one.prep and one.length >= _FEWEST_ROWS}
    if len(members) < _FEWEST_LENDERS:
        return None
    steps = {key: _step(one.labels.index) for key, one in members.items()}
    step = Counter(steps.values()).most_common(1)[0][0]
    members = {key: one for key, one in members.items() if abs(steps[key] - step) <= step / 8}
    priors = [_prior(members, j, step) for j in range(len(panel.series))]
    return tuple(prior for prior in priors if prior) if all(priors) else None


def _rows_in(cycle: str | int, step: float) -> int:
    return cycle if isinstance(cycle, int) else round(CYCLES[cycle] / step)


def _prior(members: dict[Hashable, Any], j: int, step: float) -> Prior | None:
    histories = {key: _history(one, j, _MOST_LENT) for key, one in members.items()}
    histories = {key: own for key, own in histories.items() if len(own.y) and np.ptp(own.y)}
    is_relative = 2 * sum(own.y.min() >= 0 for own in histories.values()) > len(histories)
    histories = {key: own for key, own in histories.items() if own.y.min() >= 0 or not is_relative}
    if len(histories) < _FEWEST_LENDERS:
        return None
    ordered = sorted(histories, key=lambda key: -len(histories[key].y))
    eldest = members[ordered[max(_FEWEST_LENDERS - 1, len(ordered) // 10)]]
    schedule, index = eldest.prep.design.schedule, eldest.labels.index
    cycles = schedule.cycles if schedule else ()
    if schedule and step:  # A year of hours is too long to learn from the rows that are lent.
        cycles = tuple(c for c in cycles if _rows_in(c, step) < _MOST_LENT / 2)
        schedule = replace(schedule, cycles=cycles)
    is_timed = (
        index is not None and index.dtype.kind in "iu" and (index.name or not is_positional(index))
    )
    if not is_timed and any(isinstance(cycle, int) for cycle in cycles):
        return None  # Nothing says where in such a cycle a member starts.
    cycle = max((_rows_in(c, step) for c in cycles), default=1)
    length = len(_history(eldest, j, _MOST_LENT).y)
    span = int(min(np.clip(_CYCLES_OF_YOUTH * cycle, *_YOUTH), length / 2))
    most, least = max(_CYCLES_LENT * cycle, 2 * span), min(max(1.1 * cycle, 1.5 * span), length)
    lenders = {
        key: own.take(slice(-most, None))
        for key, own in histories.items()
        if len(own.y) >= least
        and np.sum(~own.is_shut[-most:]) >= _FEWEST_ROWS
        and np.count_nonzero(own.y[-most:]) > 2
    }
    if len(lenders) < _FEWEST_LENDERS:
        return None
    lows, highs = (
        np.array([f(own.rows.exog, 0) for own in lenders.values()]) for f in (np.min, np.max)
    )
    logged = (lows > 0).all(axis=0) & (lows.max(axis=0) > highs.min(axis=0))
    reach = int(np.clip(YEAR / step if step else cycle, 8, 28))
    blank = Prior(schedule, step, span, reach, bool(is_relative), tuple(logged.tolist()))
    return learned(blank, [*lenders.values()], [*lenders])


def is_young(results: Results, pool: Pool) -> bool:
    """Whether a member that has its data is of the pool's frequency, and has few enough rows."""
    if not (prep := results.prep) or results.structure.aggregation:
        return False
    launch = max(life.launch if life else 0 for life in prep.lives)
    count = (~np.isnan(known_rows(results).y[launch:])).sum(axis=0).min()
    step = pool[0].step
    return count < max(p.span for p in pool) and abs(_step(results.labels.index) - step) <= step / 8


def borrowed(
    own: Distribution, results: Results, exog: np.ndarray, index: "Index | None", given: np.ndarray
) -> Distribution:
    """Return a young member's forecast, given that of its `own` model and all the later `exog`."""
    prep, steps = results.prep, len(exog)
    assert prep and results.membership and results.membership.pool
    numbers = _numbers(results.labels, results.length + steps)[-steps:]
    later = Rows(numbers, local_clock(results.labels.future(steps, index)), exog)
    posteriors = {}
    for j, prior in enumerate(results.membership.pool):
        history, life = _history(results, j, prior.span), prep.lives[j]
        is_ruled = j in prep.aside or prep.supports[j].total is not None or (life and life.is_shut)
        lowest = np.nanmin(np.append(history.y, given[:, j]), initial=0) if len(history.y) else 0
        suits = history.y.any() and not (prior.is_relative and lowest < 0)
        is_dated = later.clock is not None or not prior.step
        if suits and is_dated and len(history.y) < prior.span and not is_ruled:
            weight = min(1.5 * (1 - len(history.y) / prior.span), 1)
            history, chances = prior.opened(history, later)
            posteriors[j] = _Posterior(prior, history, later), weight, chances
    if not posteriors:
        return own
    draw = _Blend(
        own,
        posteriors,
        results,
        results.later_rows(exog[:, used_regressors(results)], index),
        given,
    )
    return Sampled(draw, own.shape, count=PATHS)


@dataclass(frozen=True, eq=False)
class _Posterior:
    """A mixture over a grid of the two spreads, and over whether the member is like the others.

    Given those, the Kalman filter of the level whitens the regression, which is then conjugate.
    The prior's mean is one more regressor, so a member may have the usual pattern in any strength.
    """

    prior: Prior
    history: History
    later: Rows

    def _components(self, guessed: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        """Return each one's log weight, later means and a root of their covariance, and the
        variances of the last level, of its steps and of the noise; and then `_unrelated`. A
        panel's are too many to keep.

        The response is taken around the usual pattern. A member that departs from it, as by opening
        on Sundays, would get a biased level. So it has a second pass, around `guessed` effects.
        """
        prior, (y, rows, _) = self.prior, self.history
        later = self.later._replace(exog=_filled(self.later.exog, rows.exog))
        past, ahead = prior.columns(rows), prior.columns(later)
        limit = 2 * prior.span / prior.reach  # Growth is not carried further than it was seen.
        ahead[0] = past[0, -1] + limit * np.tanh((ahead[0] - past[0, -1]) / limit)
        basis = np.vstack([prior.root[:-2, :-2].T, prior.mean[:-2]])
        past, ahead = basis @ (past - past[:, -1:]), basis @ (ahead - past[:, -1:])
        around = np.eye(len(basis))[-1] if guessed is None else guessed
        z, guess, shift = prior.response(y, around @ past)
        table = np.vstack([past, z]).T
        grid = np.array(np.meshgrid(_NOISES, _STEPS)).reshape(2, -1).T
        noise, steps = np.exp(2 * (prior.spreads(y) + grid @ prior.root[-2:, -2:])).T
        widths = np.outer(np.gradient(_STEPS), np.gradient(_NOISES)).ravel()
        evidence = np.log(widths) - 3.5 * np.log1p(grid**2 / 6).sum(axis=1)  # t, with 6 degrees
        gram, volumes, level, variance = _filtered(table, rows.numbers, noise, steps)
        evidence, found = evidence - volumes, []
        for chance, scale, strength, doubt in ((1 - _UNLIKE, 1, 1, 0.15), (_UNLIKE, 2.5, 0.5, 0.7)):
            units = np.append(np.full(len(basis) - 1, scale), doubt)
            centre = np.append(np.zeros(len(basis) - 1), strength)
            pull = gram @ np.append(-centre, 1)
            factor = np.linalg.cholesky(
                gram[:, :-1, :-1] * np.outer(units, units) + np.eye(len(units))
            )
            root = np.linalg.inv(factor) * units
            scores = (root * pull[:, None, :-1]).sum(axis=2)
            fit = (scores**2).sum(axis=1) - pull @ np.append(-centre, 1)
            volume = np.log(factor.diagonal(axis1=1, axis2=2)).sum(axis=1)
            slopes = ahead - level[:, :-1, None]
            coefficients = centre + scores[:, None] @ root
            mean = level[:, -1:] + (coefficients @ slopes)[:, 0]
            if prior.is_relative:  # Far above the guess, the response was linear in the mean.
                excess = (mean - guess - around @ ahead).clip(0)
                excess /= 1 + shift
                mean += np.log1p(-shift * np.expm1(-excess)) - shift * excess
            own = evidence + np.log(chance) + fit / 2 - volume
            found.append((coefficients[:, 0], own, mean, root @ slopes, variance, steps, noise))
        coefficients, *parts = map(np.concatenate, zip(*found, strict=True))
        best = coefficients[parts[0].argmax()]
        departs = guessed is None and prior.is_relative and np.std((best - around) @ past) > _APART
        return self._components(best) if departs else (*parts, self._unrelated(z))

    def _unrelated(self, z: np.ndarray) -> np.ndarray:
        """Return the log weights of a member that has nothing in common with the others: a level
        and noise on a scale of its own, as in a launch that takes off, or in lumpy orders.
        """
        y = self.history.y
        least = 0 if (y % 1).any() else 1 / y.mean() if self.prior.is_relative else 0.1
        if len(y) < 2 or not (size := max(np.mean(np.diff(z) ** 2), least)):
            return np.array([-np.inf])
        noise, steps = size * np.kron(_OWN_SHARES, _OWN_SCALES)
        gram, volumes, *_ = _filtered(z[:, None], self.history.rows.numbers, noise, steps)
        return np.log(_UNRELATED) - volumes - gram[:, 0, 0] / 2

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """Return `(count, steps)` paths, and the chance that the member is related to the rest."""
        evidence, means, roots, variance, steps, noise, unrelated = self._components()
        related = np.logaddexp.reduce(evidence)
        trust = np.exp(related - np.logaddexp.reduce(unrelated, initial=related))
        chances = np.exp(evidence - related).cumsum()
        which = chances.searchsorted(chances[-1] * (np.arange(count) + 0.5) / count)
        gaps = np.diff(self.later.numbers, prepend=self.history.rows.numbers[-1])
        moves = steps[which, None] * gaps
        moves[:, 0] += variance[which]
        z = (np.sqrt(moves) * rng.standard_normal(moves.shape)).cumsum(axis=1)
        for k in np.unique(which):
            z[which == k] += rng.standard_normal(((which == k).sum(), len(roots[k]))) @ roots[k]
        noise, centre = noise[which, None], means[which]
        if not self.prior.is_relative:
            y = centre + z + np.sqrt(noise) * rng.standard_normal(z.shape)
            return rng.permutation(y), trust
        factors = np.exp(z.clip(-30, 3))  # Doubt about the level must not pass for growth.
        y = np.exp(centre) * factors / factors.mean(axis=0) * rng.gamma(1 / noise, noise, z.shape)
        return rng.permutation(y), trust


def _filtered(
    table: np.ndarray, numbers: np.ndarray, noise: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Filter a level out of each column, for each pair of variances. Return the products of the
    whitened errors, the sum of their log scales, and the last level and its variance.
    """
    level, variance = np.tile(table[0], (len(noise), 1)), noise
    whitened, volumes = np.zeros((len(noise), *table.shape)), np.zeros(len(noise))
    for t, gap in enumerate(np.diff(numbers), 1):
        variance = variance + gap * steps
        total, errors = variance + noise, table[t] - level
        whitened[:, t], volumes = errors / np.sqrt(total)[:, None], volumes + np.log(total) / 2
        level, variance = level + (variance / total)[:, None] * errors, variance * noise / total
    return whitened.mT @ whitened, volumes, level, variance


@dataclass(frozen=True, eq=False)
class _Blend:
    own: Distribution
    # By series: a posterior, its weight against the `own` model, and each step's chance of closure.
    posteriors: dict[int, tuple[_Posterior, float, np.ndarray]]
    results: Results
    rows: Rows
    given: np.ndarray

    def __call__(self, count: int, seed: int) -> np.ndarray:
        prep, size = self.results.prep, max(count, PATHS // 4)
        assert prep
        y, rng = np.array(self.own.draw(size, seed)), np.random.default_rng([seed, 2])
        for j, (posterior, weight, chances) in self.posteriors.items():
            own, lent = y[..., j], np.empty(y.shape[:2])
            paths, trust = posterior.draw(size, rng)
            paths = _conditioned(paths, self.given[:, j])
            # Whole paths are paired by rank, which keeps the dependence between the series.
            lent[own.sum(axis=1).argsort()] = paths[paths.sum(axis=1).argsort()]
            np.put_along_axis(own, lent.argsort(axis=0), np.sort(own, axis=0), 0)
            own += weight * trust * (lent - own)
            own[rng.random((size, 1)) < chances] = 0
            if prep.supports[j].is_count:
                np.floor(own + rng.random(own.shape), own)
        y = prep.finished(y[:count], self.rows, self.given)
        return np.where(np.isnan(self.given), y, self.given)


def _conditioned(paths: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Move `(count, steps)` paths to the given cells, as conditioning would were they normal."""
    if not (is_given := ~np.isnan(given)).any():
        return paths
    centred = paths - paths.mean(axis=0)
    return paths + (given - paths)[:, is_given] @ np.linalg.lstsq(centred[:, is_given], centred)[0]
