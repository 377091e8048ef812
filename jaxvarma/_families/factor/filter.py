"""The factor model's collapsed Kalman filter and smoother, and a pass of them in the user's units.

Only the recursions run row by row. All else is done for every row at once.

Between two observed cells, AR(1) noise is a bridge: a weighted sum of the noise at its two ends,
plus an independent error. So a missing cell involves the factors of three rows.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._core.densities import InnovationDistribution
from ..._core.sizes import FACTOR_FILTER_NUMBERS
from ..._model.forms.factors import FactorStructure
from .system import NEVER, Coefficients, FactorLayout, FactorSystem, design, held_ages

_PERIODS = range(1, 13)
_SETTLED = 1e-14  # a change in the covariance of a state whose entries are of size 1


class Means(NamedTuple):
    """One pass over data `(..., n, m)`."""

    y: np.ndarray  # zero at gaps
    earlier: np.ndarray  # each cell's last observed one
    predicted: np.ndarray  # the states, (..., n, size)
    filtered: np.ndarray
    errors: np.ndarray  # the one-step errors times their precision, collapsed to the view
    residuals: np.ndarray  # of the quasi-differences, at the filtered state


class CollapsedFilter:
    """All that does not depend on the values of the data. `start` is the covariance of the state
    in the row before the first; by default, the stationary one.
    """

    def __init__(self, system: FactorSystem, start: np.ndarray | None = None) -> None:
        from scipy.linalg.lapack import dgesv

        n, size, view = len(system.layout.seen), system.size, system.view
        if n * size**2 > FACTOR_FILTER_NUMBERS:
            raise ValueError(
                f"Factors would need a state of {size} entries in each of {n} rows, which is too "
                "much memory: use fewer rows, factors, aggregates or series with long gaps"
            )
        self.system, (weights, rest), noise = system, system.information, system.noise
        self.start = cov = system.padded(system.core_cov) if start is None else start
        seen, identity, dot = weights @ view, np.eye(len(view)), np.dot
        period, repeats = _repeats(system.layout.seen, system.transitions, weights, rest)
        steps, places, is_settled = list[tuple[np.ndarray, ...]](), list[int](), False
        for t, (transition, informed) in enumerate(zip(system.transitions, seen, strict=True)):
            if repeats[t] and not is_settled and t % 4 == 0:
                is_settled = np.abs(cov - steps[places[-1 - period]][1]).max() < _SETTLED
            if is_settled := is_settled and repeats[t]:
                places.append(places[-period])
                cov = steps[places[-1]][1]
                continue
            ahead = dot(dot(transition, cov), transition.T) + noise
            reach = dot(informed, ahead)
            triangles, _, inverse, _ = dgesv(dot(reach, view.T) + rest[t], identity)
            gain = dot(dot(ahead, view.T), inverse)
            cov = ahead - dot(gain, reach)
            cov = (cov + cov.T) * 0.5
            places.append(len(steps))
            steps.append((ahead, cov, gain, inverse, triangles.diagonal()))
        self.ahead, self.cov, self.gain, self.inverse, pivots = (
            np.array(each)[places] for each in zip(*steps, strict=True)
        )
        self.informed = seen
        self.kept = np.eye(size) - self.gain @ seen  # of the predicted state, in the filtered one
        self.carry = self.kept @ system.transitions  # from one filtered state to the next
        logs = np.log(system.spread) * system.is_ordinary
        self.logdets = np.log(np.abs(pivots)).sum(axis=1) + logs.sum(axis=1)

    @cached_property
    def curvature(self) -> np.ndarray:
        """`Z' F^-1 Z`: each row's information on its predicted state."""
        return self.system.view.T @ self.inverse @ self.informed

    def means(
        self, y: np.ndarray, last: Any = 0.0, start: Any = 0.0, shifts: np.ndarray | None = None
    ) -> Means:
        """Filter `y`, after the `last` observed values and a state whose mean is `start`.

        `shifts` are added to the predicted states.
        """
        system = self.system
        y = np.where(system.layout.seen, y, 0)
        earlier = system.earlier(y, last)
        differences = y - system.decay * earlier
        evidence = system.evidence(differences)
        sources = times(self.gain, evidence) + (0 if shifts is None else times(self.kept, shifts))
        states = np.moveaxis(sources, -2, 0).copy()
        state = first = np.broadcast_to(start, states[0].shape)
        for row, carry in zip(states, self.carry.mT, strict=True):
            row += np.dot(state, carry)
            state = row
        filtered = np.moveaxis(states, 0, -2)
        before = np.concatenate([first[..., None, :], filtered[..., :-1, :]], axis=-2)
        predicted = times(system.transitions, before) + (0 if shifts is None else shifts)
        errors = times(self.inverse, evidence - times(self.informed, predicted))
        residuals = differences - system.explained(filtered)
        return Means(y, earlier, predicted, filtered, errors, residuals)

    def squares(self, found: Means) -> np.ndarray:
        """Return each row's `v' F^-1 v`, as a sum of terms that are not negative."""
        pull = found.errors @ self.system.view
        of_noise = (self.system.precision * found.residuals**2).sum(axis=-1)
        return of_noise + (pull * times(self.ahead, pull)).sum(axis=-1)

    def densities(self, found: Means, dist: InnovationDistribution) -> np.ndarray:
        """Return each row's log density."""
        seen = self.system.layout.seen
        unit = dist.unit_density(self.squares(found), seen.sum(axis=1), seen.shape[1])
        return unit - self.logdets / 2

    def backward(self, pulls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient in each filtered state, and in each predicted one, of a sum over rows
        whose own terms have the gradients `pulls` in their predicted states.
        """
        sources = np.moveaxis(times(self.system.transitions.mT, pulls), -2, 0)
        gradient = np.zeros(sources.shape)
        for t in range(len(gradient) - 1, 0, -1):
            gradient[t - 1] = sources[t] + np.dot(gradient[t], self.carry[t])
        later = np.moveaxis(gradient, 0, -2)
        return later, pulls + times(self.kept.mT, later)

    def backward_matrices(self, own: np.ndarray) -> np.ndarray:
        """`backward`'s first result, for gradients in the covariances."""
        sources = self.system.transitions.mT @ own @ self.system.transitions
        gradient = np.zeros(sources.shape)
        for t in range(len(gradient) - 1, 0, -1):
            carry = self.carry[t]
            gradient[t - 1] = sources[t] + np.dot(np.dot(carry.T, gradient[t]), carry)
        return gradient

    def data_gradient(
        self, found: Means, later: np.ndarray, weights: Any = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-likelihood's gradient in the quasi-differences and in the cells.

        `later` comes from `backward`, and `weights` `(n, 1)` multiply the rows' squares.
        """
        system, layout = self.system, self.system.layout
        moved = system.explained(times(self.cov, later))
        gradient = system.precision * (moved - weights * found.residuals)
        exact = (times(self.gain.mT, later) - weights * found.errors)[:, system.collapsed :]
        gradient[:, layout.carried] = exact * layout.seen[:, layout.carried]
        n, m = gradient.shape
        places = (layout.earlier * m + np.arange(m)).ravel()
        passed_back = np.bincount(places, (system.decay * gradient).ravel(), (n + 1) * m)
        return gradient, gradient - passed_back.reshape(-1, m)[1:]


def _repeats(seen: np.ndarray, *inputs: np.ndarray) -> tuple[int, list[bool]]:
    """Return the period of the pattern of gaps, and which rows' `inputs` are those a period before.

    Once the covariance repeats too, such rows need no work.
    """
    rows = np.packbits(seen, axis=1)
    period = 1 + np.argmax([(rows[p:] == rows[:-p]).all(axis=1).sum() for p in _PERIODS]).item()
    is_same = np.zeros(len(seen), bool)
    pairs = [(each[period + 1 :] == each[1:-period]).all(axis=(1, 2)) for each in inputs]
    is_same[period + 1 :] = np.all(pairs, axis=0)
    return period, is_same.tolist()


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Multiply each row's matrix by its vector, `(n, size)`, or by its `(paths, n, size)`."""
    if vectors.ndim == 2:
        return (matrices @ vectors[..., None])[..., 0]
    return (vectors.swapaxes(0, 1) @ matrices.mT).swapaxes(0, 1)


class Smoother:
    """With `aggregated`, its cells are the sums, and otherwise the underlying series."""

    def __init__(self, run: CollapsedFilter, aggregated: bool) -> None:
        self.run, self.system = run, run.system
        system, layout = run.system, run.system.layout
        (n, m), rows = layout.seen.shape, np.arange(len(layout.seen))[:, None]
        is_plain = ~np.isin(np.arange(m), layout.carried)
        following = np.minimum.accumulate(np.where(layout.seen, rows, n)[::-1])[::-1]
        self.following = np.where(following < n, following, rows)  # the next observed row
        reach = system.powers(self.following - rows) * (self.following > rows) * is_plain
        total = reach**2 * system.spread + system.long_run * (1 - reach**2)
        self.of_next = system.spread * reach / total
        self.of_last = system.decay * (1 - self.of_next * reach)
        self.own_variance = system.spread * (1 - self.of_next * reach) * is_plain
        self.is_known = layout.seen.copy()
        self.of_carried = system.view[system.collapsed :]
        if not aggregated:
            self.is_known[:, system.s.aggregation.columns] = False
            self.of_carried = np.eye(system.size)[system.first + system.heads[:-1]]

    def states(self, found: Means) -> np.ndarray:
        """Return the mean of each row's state."""
        later = self.run.backward(found.errors @ self.system.view)[0]
        return found.filtered + times(self.run.cov, later)

    def shocks(self, found: Means) -> np.ndarray:
        """Return the mean of the factors' shocks, `(n, k)`."""
        system = self.system
        gradient = self.run.backward(found.errors @ system.view)[1]
        return gradient[:, system.first :] @ system.core[1][:, : system.s.k]

    @cached_property
    def _unexplained(self) -> np.ndarray:
        """Each filtered covariance times this is the smoothed one."""
        run = self.run
        return np.eye(self.system.size) - run.backward_matrices(run.curvature) @ run.cov

    @cached_property
    def state_cov(self) -> np.ndarray:
        return self.run.cov @ self._unexplained

    def cells(self, found: Means) -> np.ndarray:
        """Return the mean of every cell, `(..., n, m)`."""
        system, states = self.system, self.states(found)
        now, before = system.projected(states)
        following = (found.y - now)[..., self.following, np.arange(system.s.m)]
        mean = now + self.of_last * (found.earlier - before) + self.of_next * following
        mean[..., system.layout.carried] = states @ self.of_carried.T
        return np.where(self.is_known, found.y, mean)

    def variances(self) -> np.ndarray:
        """Return the variance of every cell."""
        system, of_last, sums = self.system, self.of_last, self.of_carried
        now, cross, before = system.quadratics(self.state_cov)
        result = now - of_last * (2 * cross - of_last * before) + self.own_variance
        result[:, system.layout.carried] = (sums @ self.state_cov * sums).sum(axis=-1)
        result[self.is_known] = 0
        # That holds but for the rows of a bridge, which depend on the row where it ends.
        is_bridged = self.of_next.any(axis=1)
        for t, unknown, jacobian, cov in self._rows(is_bridged | np.roll(is_bridged, 1)):
            own = self.own_variance[t, unknown]
            result[t, unknown] = (jacobian @ cov * jacobian).sum(axis=1) + own
        return result.clip(0)

    def covariances(self) -> np.ndarray:
        """Return each row's covariance, `(n, m, m)`."""
        n, m = self.is_known.shape
        result = np.zeros((n, m, m))
        for t, unknown, jacobian, cov in self._rows(np.ones(n, bool)):
            own = np.diag(self.own_variance[t, unknown])
            result[t][np.ix_(unknown, unknown)] = jacobian @ cov @ jacobian.T + own
        return (result + result.mT) / 2

    def _rows(self, wanted: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """From the last row back, yield the unknown cells, their Jacobian in the state and in
        the factors of the later rows where their gaps end, and the covariance of all those.
        """
        system, run, k = self.system, self.run, self.system.s.k
        factors, is_bridged = slice(system.first, system.collapsed), self.of_next != 0
        ends, links, among = np.zeros(0, int), np.zeros((system.size, 0)), np.zeros((0, 0))
        for t in np.flatnonzero(wanted)[::-1].tolist():
            unknown, cross = np.flatnonzero(~self.is_known[t]), run.cov[t] @ links
            cov = np.block([[self.state_cov[t], cross], [cross.T, among]])
            if len(unknown):
                jacobian = self.jacobian(t, self.of_last[t])[unknown]
                at_end = (self.following[t, :, None] == ends) * self.of_next[t, :, None]
                later = at_end[unknown, :, None] * system.c.loadings[unknown, None]
                yield t, unknown, np.hstack([jacobian, -later.reshape(len(unknown), -1)]), cov
            ends = np.append(t, ends)
            is_needed = np.isin(ends, self.following[t - 1, is_bridged[t - 1]])
            kept = np.repeat(is_needed, k)
            places = np.r_[factors, system.size : len(cov)][kept]
            links = run.carry[t].T @ np.hstack([self._unexplained[t][:, factors], links])[:, kept]
            ends, among = ends[is_needed], cov[np.ix_(places, places)]

    def jacobian(self, t: int, of_last: np.ndarray) -> np.ndarray:
        """Return the cells' Jacobian in row `t`'s state, if they keep so much of the last noise."""
        system = self.system
        shares = np.vstack([system.layout.in_slot[t] * -of_last, np.ones(system.s.m)])
        jacobian = np.zeros((system.s.m, system.size))
        by_block = shares.T[..., None] * system.c.loadings[:, None]
        jacobian[:, : system.collapsed] = by_block.reshape(system.s.m, -1)
        jacobian[system.layout.carried] = self.of_carried
        return jacobian


class FactorState(NamedTuple):
    """All that the rows so far say about later ones. Values are in the `Coefficients.units`."""

    mean: np.ndarray  # of the slots that are still needed, youngest first, and the core
    cov: np.ndarray
    last: np.ndarray  # (m,): each series' last observed deviation
    age: np.ndarray  # (m,): the rows since then
    carried: np.ndarray
    exog: np.ndarray  # the latest regressors, as far back as an aggregate reaches
    rows: int


class FactorPass:
    """The rows `y` and `exog`, after the state `before` or from the stationary one.

    A first pass carries the series `carried` in its state, besides those that it would choose.
    """

    def __init__(
        self,
        s: FactorStructure,
        x: np.ndarray,
        y: np.ndarray,
        exog: np.ndarray,
        before: FactorState | None = None,
        carried: tuple[int, ...] = (),
    ) -> None:
        c, seen = Coefficients.of(s, x), ~np.isnan(y)
        self.s, self.x, self.y, self.exog, self.units = s, x, y, np.nan_to_num(exog), c.units
        layout = FactorLayout.of(s, seen, *((before.age, before.carried) if before else ()))
        if set(carried) - set(layout.carried):
            layout = FactorLayout.of(s, seen, None, np.union1d(layout.carried, carried))
        self.system = system = FactorSystem(s, c.over(self.units), layout)
        self.before = before = before or _stationary(system)
        held = len(before.mean) - system.heads[-1]
        places = np.eye(system.size)[:, np.r_[:held, system.first : system.size]]
        self.run = CollapsedFilter(system, places @ before.cov @ places.T)
        deviations = (y - self.baseline(True)) / self.units
        self.found = self.run.means(deviations, before.last, places @ before.mean)

    def baseline(self, aggregated: bool) -> np.ndarray:
        """Return the mean and the regression, of the sums or of the series."""
        columns = design(self.s, self.exog, self.before.exog, aggregated)
        return (columns * self.s.regression(self.x)).sum(axis=-1)

    @cached_property
    def loglike(self) -> float:
        jacobian = self.system.layout.seen.sum(axis=0) @ np.log(self.units)
        return float(self.run.densities(self.found, self.s.dist(self.x)).sum() - jacobian)

    @cached_property
    def state(self) -> FactorState:
        """That after the last row."""
        system, layout, before, k = self.system, self.system.layout, self.before, self.s.k
        older = before.age + len(self.y) * (before.age != NEVER)
        age = np.where(layout.seen.any(axis=0), layout.seen[::-1].argmax(axis=0), older)
        last = np.where(layout.seen[-1], self.found.y[-1], self.found.earlier[-1])
        slots = [
            layout.in_slot[-1][:, age == held].any(axis=1).argmax()
            for held in held_ages(self.s, age, layout.carried)
        ]
        places = np.array([k * j + i for j in slots for i in range(k)], int)
        places = np.r_[places, system.first : system.size]
        mean, cov = self.found.filtered[-1, places], self.run.cov[-1][np.ix_(places, places)]
        exog = np.vstack([before.exog, self.exog])[len(self.exog) :]
        return FactorState(mean, cov, last, age, layout.carried, exog, before.rows + len(self.y))

    @cached_property
    def predicted(self) -> np.ndarray:
        """Each row as those before it predict it."""
        system, found = self.system, self.found
        mean = system.explained(found.predicted) + system.decay * found.earlier
        mean[:, system.layout.carried] = found.predicted @ system.view[system.collapsed :].T
        return mean * self.units + self.baseline(True)

    @cached_property
    def spread(self) -> np.ndarray:
        """The standard deviations of those predictions' errors."""
        system, sums = self.system, self.system.view[self.system.collapsed :]
        variance = system.explained_variance(self.run.ahead) + system.spread
        variance[:, system.layout.carried] = (sums @ self.run.ahead * sums).sum(axis=-1)
        return np.sqrt(variance) * self.units

    def one_step_cov(self, rows: np.ndarray) -> np.ndarray:
        """Return the covariance of those errors in some rows, `(rows, m, m)`."""
        system, smoother = self.system, Smoother(self.run, True)
        result = np.zeros((len(rows), self.s.m, self.s.m))
        for cov, t in zip(result, rows, strict=True):
            jacobian = smoother.jacobian(t, system.decay[t]) * self.units[:, None]
            cov[:] = jacobian @ self.run.ahead[t] @ jacobian.T
            np.fill_diagonal(cov, self.spread[t] ** 2)
        return result

    def smoothed(self, aggregated: bool) -> np.ndarray:
        """Return every cell's mean, given all the rows."""
        smoother = Smoother(self.run, aggregated)
        mean = smoother.cells(self.found) * self.units + self.baseline(aggregated)
        return np.where(smoother.is_known, self.y, mean)

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the factors' mean and standard error, given all the rows."""
        smoother, own = Smoother(self.run, True), slice(self.system.first, self.system.collapsed)
        variances = smoother.state_cov.diagonal(axis1=1, axis2=2)[:, own]
        return smoother.states(self.found)[:, own], np.sqrt(variances.clip(0))

    def weights(self, row: int, series: int) -> np.ndarray:
        """Return the gradient of a carried series' smoothed sum in every observed cell.

        Tilting the density by the exponential of that sum adds this to its gradient in the data.
        """
        system, run = self.system, self.run
        tilt = np.zeros((len(self.y), system.size))
        tilt[row] = system.view[system.collapsed + system.layout.carried.searchsorted(series)]
        found = run.means(np.zeros(self.y.shape), shifts=(run.ahead @ tilt[..., None])[..., 0])
        later = run.backward(found.errors @ system.view + tilt)[0]
        return run.data_gradient(found, later)[1] * self.units[series] / self.units


def _stationary(system: FactorSystem) -> FactorState:
    s, cov = system.s, system.core_cov
    exog, ages = np.zeros((s.aggregation.reach, s.regressors)), np.full(s.m, NEVER)
    return FactorState(np.zeros(len(cov)), cov, np.zeros(s.m), ages, system.layout.carried, exog, 0)
