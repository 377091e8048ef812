"""The Kalman filter of a factor model, and the backward pass that smooths and differentiates it.

Only the recursions run row by row. All else is done for every row at once.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._core.law import Law
from ..._core.sizes import FACTOR_FILTER_NUMBERS
from .system import FactorSystem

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

    def densities(self, found: Means, law: Law) -> np.ndarray:
        """Return each row's log density."""
        seen = self.system.layout.seen
        unit = law.unit_density(self.squares(found), seen.sum(axis=1), seen.shape[1])
        return unit - self.logdets / 2

    def backward(self, pulls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the slopes in each filtered state, and in each predicted one, of a sum over rows
        whose own terms have the slopes `pulls` in their predicted states.
        """
        sources = np.moveaxis(times(self.system.transitions.mT, pulls), -2, 0)
        slopes = np.zeros(sources.shape)
        for t in range(len(slopes) - 1, 0, -1):
            slopes[t - 1] = sources[t] + np.dot(slopes[t], self.carry[t])
        later = np.moveaxis(slopes, 0, -2)
        return later, pulls + times(self.kept.mT, later)

    def backward_matrices(self, own: np.ndarray) -> np.ndarray:
        """`backward`'s first result, for slopes in the covariances."""
        sources = self.system.transitions.mT @ own @ self.system.transitions
        slopes = np.zeros(sources.shape)
        for t in range(len(slopes) - 1, 0, -1):
            slopes[t - 1] = sources[t] + np.dot(np.dot(self.carry[t].T, slopes[t]), self.carry[t])
        return slopes

    def data_slopes(
        self, found: Means, later: np.ndarray, weights: Any = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-likelihood's slopes in the quasi-differences and in the cells themselves.

        `later` comes from `backward`, and `weights` `(n, 1)` multiply the rows' squares.
        """
        system, layout = self.system, self.system.layout
        moved = system.explained(times(self.cov, later))
        slopes = system.precision * (moved - weights * found.residuals)
        exact = (times(self.gain.mT, later) - weights * found.errors)[:, system.collapsed :]
        slopes[:, layout.carried] = exact * layout.seen[:, layout.carried]
        n, m = slopes.shape
        places = (layout.earlier * m + np.arange(m)).ravel()
        passed_back = np.bincount(places, (system.decay * slopes).ravel(), (n + 1) * m)
        return slopes, slopes - passed_back.reshape(-1, m)[1:]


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
