"""Which regressors act through their past, and whether the hour or the day of the month matters.

Each of these is a group of regressors, and there are too many to carry through the whole fit. So a
small pilot fit says what each would add to the marginal likelihood. In the pilot, the calendar is
one column for each transform, and is taken out of the other regressors, after Frisch and Waugh.
"""

from dataclasses import replace
from itertools import count, repeat

import numpy as np

from .._data.frequency import DAY, YEAR
from .._families.regarima import single
from .._families.regarima.arima import LEAST_VARIANCE
from .._families.regarima.separate import T_WEIGHTS, SeriesPlan
from .._families.regarima.single import Fitted, Prior, Task
from .._prep.adstock import Adstock
from .._prep.calendar import Rows, Schedule, weekday
from .._prep.design import Design, Group, bends_of, of_the_month
from .._prep.preprocessing import BoxCox

_LEAST_GAIN = 5.0  # in the log of the marginal likelihood, for one series
_FEWEST_ROWS, _FEWEST_MONTHS = 30, 3.5
_SUGGESTIVE = 3.0  # a t statistic
_MOST_SERIES = 20  # that get a pilot
_MOST_ADSTOCKS = 3  # of one regressor
_SHORTEST, _HALF_LIVES = 0.25, 15  # a half-life in rows, which is a plain lag; and in the sample
_COARSE, _FINE = 2.5, 1.25 ** np.arange(-2, 3)  # ratios between the half-lives that are tried
_ROOT = 0.9  # of the errors, while the calendar is taken out
_RIDGE, _FAST_WAVES = 0.1, ("year", "cos 3")
_SCALES = 10.0 ** np.arange(-8, 3, 0.5)[:, None]  # the variances that a group's prior may have


def screened(y: np.ndarray, rows: Rows, plan: SeriesPlan, keeps_month: bool) -> Design:
    """Return the plan's design with the responses that the data show. Unless it `keeps_month`, it
    has a cycle over the month only if they show that too.
    """
    used = slice(plan.first_row, None)
    design = replace(plan.prep.design, bends=bends_of(rows.exog[used]), is_wary=True)
    if design.schedule and "month" in design.schedule.cycles and not keeps_month:
        design = replace(design, schedule=_schedule(y, rows, plan, design))
    if not rows.exog.size or not (pilot := _Pilot(y, rows, plan, design)).fits:
        return design
    for column in range(rows.exog.shape[1]):
        for _ in range(_MOST_ADSTOCKS):
            if not pilot.add_adstock(column):
                break
    pilot.refine(len(pilot.adstocks))
    design = replace(design, adstocks=tuple(pilot.adstocks)).after(rows)
    drivers = design.drivers(rows := design.with_adstocks(rows).take(used))
    design, hourly = replace(design, bends=bends_of(drivers)), []
    if design.schedule and "day" in design.schedule.cycles:
        figures = [f(drivers, axis=0).tolist() for f in (np.nanmean, np.nanmin, np.nanmax)]
        every = tuple(zip(count(), *figures))
        each = [g for _, g in replace(design, hourly=every).responses(rows) if g.kind == "hourly"]
        for one, group in zip(every, map(pilot.as_regressors, each), strict=True):
            if pilot.gains([group])[0] > 0:
                pilot.groups.append(group)
                hourly.append(one)
    return replace(design, hourly=tuple(hourly))


def _schedule(y: np.ndarray, rows: Rows, plan: SeriesPlan, design: Design) -> Schedule:
    """Return the design's schedule, with its cycle over the month only if that clearly helps."""
    asked = design.schedule
    assert asked and rows.clock is not None
    without = replace(asked, cycles=tuple(cycle for cycle in asked.cycles if cycle != "month"))
    days = rows.clock[plan.first_row :].astype("M8[D]")
    if np.ptp(days).astype(float) < _FEWEST_MONTHS * YEAR / 12 / DAY:
        return without
    each = np.unique(days)
    groups = [group for group in of_the_month(asked, each) if group.names]
    if not any(_is_suggestive(own, days, each, groups) for own in y[plan.first_row :].T):
        return without
    dates = [peak % 100 for peak in asked.peaks]  # A date of every month is no yearly peak.
    peaks = tuple(p for p in asked.peaks if dates.count(p % 100) < _FEWEST_MONTHS)
    pilot = _Pilot(y, rows, plan, replace(design, schedule=replace(without, peaks=peaks)))
    place = each.searchsorted(days)
    groups = [pilot.less_calendar(g._replace(columns=g.columns[:, place])) for g in groups]
    helps = pilot.fits and pilot.gains(groups, tries_plain=True).max() > 0
    return replace(asked, peaks=peaks) if helps else without


def _is_suggestive(y: np.ndarray, days: np.ndarray, each: np.ndarray, groups: list[Group]) -> bool:
    """Whether the clipped errors of an autoregression of `each` day's mean go with any regressor.

    This spares most series the pilot, at a small part of its cost.
    """
    seen = ~np.isnan(y)
    place, n = each.searchsorted(days[seen]), len(each)
    has_value = (counts := np.bincount(place, minlength=n)) > 0
    if has_value.sum() < _FEWEST_ROWS or not (size := np.ptp(y[seen])):
        return False
    means = np.bincount(place, (y[seen] - y[seen].mean()) / size, n)[has_value] / counts[has_value]
    z = np.interp(np.arange(n), np.flatnonzero(has_value), means)
    lags = [np.pad(z, (lag, 0), "edge")[:n] for lag in (1, 2, 3)]
    errors = _residuals(z[None], np.vstack([weekday(each) == np.c_[:7], lags]))[0] * has_value
    errors = errors.clip(*np.quantile(errors[has_value], [0.05, 0.95]))
    columns = np.concatenate([group.columns for group in groups])[:, has_value]
    products = columns @ (errors := errors[has_value] - errors[has_value].mean())
    return bool((products**2 > _SUGGESTIVE**2 * errors.var() * (columns**2).sum(axis=1)).any())


def _quasi_difference(x: np.ndarray) -> np.ndarray:
    return x[..., 1:] - _ROOT * x[..., :-1]


class _Pilot:
    """Small fits of the series, to which `groups` of regressors are added as they prove useful."""

    def __init__(self, y: np.ndarray, rows: Rows, plan: SeriesPlan, design: Design) -> None:
        self.plan, self.exog, prep = plan, rows.exog, plan.prep
        y, rows = y[plan.first_row :], rows.take(slice(plan.first_row, None))
        y, groups = np.where(closed := prep.closed(rows), np.nan, y), design.groups(rows)
        # The year's twelfth wave would pass for the month's first.
        calendar = [g for g in groups if g.part != "exog" and (g.part, g.names[0]) != _FAST_WAVES]
        self.calendar = np.concatenate([group.columns for group in calendar], dtype=float)
        self.filtered = _quasi_difference(self.calendar)
        ridge = _RIDGE / Prior.of(calendar, [False] * len(calendar)).spread
        self.inverse = np.linalg.inv(self.filtered @ self.filtered.T + np.diag(ridge))
        self.bent = {bend[0] for bend in design.bends}
        given = [Group("exog", [""] * len(rows.exog.T), rows.exog.T), *groups]
        self.groups = [self.as_regressors(g) for g in given if g.part == "exog" and g.names]
        self.adstocks: list[Adstock] = []
        self.tasks: dict[int, Task] = {}
        self.fits: dict[int, Fitted] = {}
        varies = np.fmax.reduce(y) > np.fmin.reduce(y)
        each = np.flatnonzero(varies & ((~np.isnan(y)).sum(axis=0) >= _FEWEST_ROWS)).tolist()
        each = [j for j in each if j not in prep.aside]
        for j in each[:: len(each) // (_MOST_SERIES + 1) + 1]:
            transforms = [prep.transforms[j]]
            if plan.powers[j] is None and np.nanmin(y[:, j]) >= 0:
                transforms = [BoxCox.of(y[:, j], power, True) for power in (0.5, 1, 0)]
            prior = Prior.of(calendar[:2], [True, False]).with_flat(len(transforms))
            task = Task(y[:, j], closed[:, j], self.calendar, prior, prep.slots(rows), T_WEIGHTS)
            starts = [single.begin(task, one, plan.arimas[j][0]) for one in transforms]
            patterns = self._projected(np.array([start.z for start in starts]))
            self.tasks[j] = replace(task, columns=np.vstack([self.calendar[:2], patterns]))
            task = self._task(j, self.groups)
            self.fits[j] = single.solve(task, replace(starts[0], prior=task.prior), 1)

    def _projected(self, x: np.ndarray) -> np.ndarray:
        return _quasi_difference(x) @ self.filtered.T @ self.inverse @ self.calendar

    def as_regressors(self, group: Group) -> Group:
        """Return the group standardized, and less the calendar."""
        columns = np.nan_to_num(group.columns - np.nanmean(group.columns, axis=1, keepdims=True))
        spreads = columns.std(axis=1, keepdims=True)
        return self.less_calendar(group._replace(columns=columns / (spreads + (spreads == 0))))

    def less_calendar(self, group: Group) -> Group:
        """Return the group less its regression on the calendar."""
        return group._replace(columns=group.columns - self._projected(group.columns * 1.0))

    def _task(self, j: int, groups: list[Group]) -> Task:
        """Beside the noise of a pilot, its few coefficients need no prior."""
        own = self.tasks[j]
        columns = np.vstack([own.columns, *(group.columns for group in groups)])
        return replace(
            own, columns=columns, prior=own.prior.with_flat(len(columns) - len(own.columns))
        )

    def _refit(self, is_first: bool) -> None:
        """A half-life depends on the transform, so that is chosen once there is one."""
        for j, fit in self.fits.items():
            task, s = self._task(j, self.groups), fit.solution
            if is_first and self.plan.powers[j] is None:
                self.fits[j] = single.with_best_power(task, s.arima, None)
            else:
                self.fits[j] = single.solve(task, replace(s, prior=task.prior), 1)

    def gains(
        self, candidates: list[Group], base: list[Group] | None = None, tries_plain: bool = False
    ) -> np.ndarray:
        """Return what each would add beside the `base`, summed over the series that clearly gain.

        Where none does, that is how far the best falls short. A t distribution's weights take
        large peaks for noise, so `tries_plain` also weighs down only the very largest errors.
        """
        sizes = np.cumsum([0, *(len(group.columns) for group in candidates)])
        columns, found = np.concatenate([group.columns for group in candidates]), []
        for j, fit in self.fits.items():
            s, known = fit.solution, self._task(j, self.groups if base is None else base).columns
            table, each = s.arima.whiten(s.c, np.vstack([known, columns, s.z])), []
            for weights in [s.weights, *([_plain_weights(fit)] if tries_plain else [])]:
                first, rest = np.split(table * np.sqrt(weights), [len(known)])
                *blocks, (errors,) = np.split(_residuals(rest, first), sizes[1:])
                each.append([*map(_gain, blocks, candidates, repeat(errors))])
            found.append(np.max(each, axis=0))
        excess = np.array(found) - _LEAST_GAIN - np.log(len(found))
        return np.where(excess.max(axis=0) > 0, excess.clip(0).sum(axis=0), excess.max(axis=0))

    def _groups_of(self, adstocks: list[Adstock]) -> list[Group]:
        """Each has its start, its mean, and where its regressor bends, some hinges."""
        found, first = [], self.plan.first_row
        for one in adstocks:
            x = one.run(self.exog, 0)[0][first:]
            knots = np.quantile(x, (0.3, 0.6, 0.85)) if one.column in self.bent else ()
            lag = np.nan_to_num(x - self.exog[first:, one.column])
            found.append(
                [
                    one.start(np.arange(first, first + len(x))),
                    lag,
                    *(np.maximum(x - knot, 0) for knot in knots),
                ]
            )
        whole = self.as_regressors(Group("exog", [], np.concatenate(found)))
        return [whole._replace(columns=own) for own in np.split(whole.columns, len(found))]

    def _best(self, one: Adstock, grid: np.ndarray, base: list[Group]) -> tuple[Adstock, bool]:
        """Return the top of a parabola through the best of these half-lives, and whether that
        helps beside its own start, which says nothing of the regressor.
        """
        groups = self._groups_of([one._replace(half_life=h) for h in grid])
        gains = self.gains(groups, base)
        i, step = int(gains.argmax()), 0.0
        if 0 < i < len(grid) - 1 and (curvature := 2 * gains[i] - gains[i - 1] - gains[i + 1]):
            step = (gains[i + 1] - gains[i - 1]) / curvature / 2
        start, rest = (groups[i]._replace(columns=x) for x in np.split(groups[i].columns, [1]))
        helps = bool(gains[i] > 0 and self.gains([rest], [*base, start])[0] > 0)
        return one._replace(half_life=float(grid[i] * (grid[1] / grid[0]) ** step)), helps

    def add_adstock(self, column: int) -> bool:
        """Add the regressor's best adstock if that clearly helps, and return whether it did."""
        longest = len(self.calendar.T) / _HALF_LIVES
        grid = _SHORTEST * _COARSE ** np.arange(np.log(longest / _SHORTEST) / np.log(_COARSE))
        best, helps = self._best(
            Adstock.of(self.exog, column, self.plan.first_row), grid, self.groups
        )
        if helps:
            self.adstocks.append(best)
            self.groups += self._groups_of([best])
            self._refit(len(self.adstocks) == 1)
            self.refine(1)
        return helps

    def refine(self, latest: int) -> None:
        """Look at the `latest` half-lives more closely, each beside the others.

        One that the others have made needless is dropped.
        """
        for i in range(-latest, 0):
            one, others = self.adstocks[i], [g for g in self.groups if g is not self.groups[i]]
            one, helps = self._best(one, one.half_life * _FINE, others)
            self.adstocks[i], self.groups[i] = one, self._groups_of([one])[0]
            if not helps:
                del self.adstocks[i], self.groups[i]
        if latest:
            self._refit(False)


def _plain_weights(fit: Fitted) -> np.ndarray:
    """Return least squares' weights, but for the two largest errors, which count as the third."""
    seen = fit.solution.weights > 0
    squares = (fit.errors / fit.sizes * seen) ** 2 + LEAST_VARIANCE
    shares = seen * np.minimum(np.sort(squares)[-3] / squares, 1)
    return shares / fit.sizes**2 / np.mean((shares * squares)[seen])


def _residuals(table: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return each row of `table` less its regression on the `known` rows."""
    gram = known @ known.T
    gram += 1e-9 * np.diag(gram.diagonal() + 1)
    return table - np.linalg.solve(gram, known @ table.T).T @ known


def _gain(block: np.ndarray, group: Group, errors: np.ndarray) -> float:
    """Return what whitened regressors add to the log of the marginal likelihood: under a normal
    prior with its best scale, or as if just one of them mattered.
    """
    block = block * np.reshape(group.spread, (-1, 1))
    gram, products = block @ block.T, block @ errors
    values, vectors = np.linalg.eigh(gram)

    def each(sizes: np.ndarray, products: np.ndarray) -> np.ndarray:
        ratios = 1 + _SCALES * sizes.clip(0)
        return (_SCALES * products**2 / ratios - np.log(ratios)) / 2

    alone = each(gram.diagonal(), products).max() - np.log(len(block))
    return max(each(values, products @ vectors).sum(axis=1).max(), alone)
