"""Starting points of an error-correction model, from Johansen's reduced-rank regression."""

from functools import cached_property

import numpy as np

from ..johansen_regression import canonical, triangular_factor
from ..lag_algebra import radius
from ..starts.base import AR_START, StartData, Starts
from ..starts.least_squares import Term, lagged_columns, regress, residual_covariance
from .base import Form

_NOISE = 0.3  # in a variation's MA coefficients, on scaled data


class ReducedRankStarts(Starts):
    """Start 0 takes its relations and shocks from a long autoregression, if there is an MA part.
    Start 1 has no MA part, and the others add a cancelling pair of random factors to it.
    """

    def __init__(self, form: Form, sample: StartData) -> None:
        self.form, self.sample = form, sample

    @cached_property
    def simplest(self) -> np.ndarray:
        return np.stack([self._point(i, False) for i in range(len(self.sample.w))])

    def points(self, numbers: range, members: np.ndarray) -> np.ndarray:
        return np.stack([self._numbered(number, i) for number in numbers for i in members])

    def _numbered(self, number: int, i: int) -> np.ndarray:
        if number == 0 and self.form.structure.ma_degree:
            return self._point(i, True)
        if number < 2:
            return self.simplest[i]
        x, m = self.simplest[i].copy(), self.form.structure.m
        change = _NOISE * np.random.default_rng([0, number]).normal(size=(m, m))
        for key in ("gamma", "theta"):
            self.form.block(x, key)[:1] += change
        return self._stationary(x, self.sample.fixed[i])

    def _point(self, i: int, with_shocks: bool) -> np.ndarray:
        form, s, fixed = self.form, self.form.structure, self.sample.fixed[i]
        levels, p = self.sample.w[i, : self.sample.lengths[i]], s.ar_degree
        n, held = len(levels) - 1, {key: form.block(fixed, key) for key in form.shapes}
        longer = max(p, min(p + s.ma_degree + int(np.log(n)) - 2, n // (4 * s.m)))
        vectors, shocks = _johansen(levels, longer if with_shocks else p, held["vectors"])
        level = _unless_held((levels @ vectors).mean(axis=0), held["level"])
        changes = np.diff(levels, axis=0)
        mu = changes.mean(axis=0) if held["mu"].size else np.zeros(s.m)
        d = (changes - mu)[None]
        terms: list[Term] = [((levels[:-1] @ vectors - level)[None], 0)]
        terms += [(d, lag) for lag in range(1, p)]
        terms += [(-shocks[None], lag + 1) for lag in range(s.ma_degree)]
        theta = held["theta"] if with_shocks else np.nan_to_num(held["theta"])
        wide = np.hstack([held["loading"], *held["gamma"], *theta])[None]
        skipped, stop = np.array([min(p - 1, n // 4)]), np.array([n])
        (found,), residuals = regress(d, terms, wide, skipped, stop)
        loading, lagged = np.split(found, [len(level)], axis=1)
        gamma, theta = np.split(lagged.reshape(s.m, -1, s.m).swapaxes(0, 1), [p - 1])
        blocks = {"loading": loading, "vectors": vectors, "level": level, "gamma": gamma, "mu": mu}
        sigma = residual_covariance(residuals, stop - skipped)[0]
        x = form.join(blocks | {"theta": theta, "sigma": sigma})
        return self._stationary(x, fixed)

    def _stationary(self, x: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """Move toward a model that closes half of each gap in a row, until the roots are inside."""
        form, safe = self.form, x.copy()
        x = _unless_held(x, fixed)
        movable = form.block(x, "vectors") * np.isnan(form.block(fixed, "loading"))
        form.block(safe, "loading")[:] = -0.5 * np.linalg.pinv(movable).T
        form.block(safe, "gamma")[:] = 0
        for _ in range(40):
            blocks = {key: form.block(x, key) for key in form.own}
            if radius(form.derive(blocks)["phi"]) < AR_START:
                break
            x = _unless_held(0.85 * x + 0.15 * safe, fixed)
        return x


def _unless_held(values: np.ndarray, held: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(held), values, held)


def _johansen(levels: np.ndarray, p: int, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the normalised relations of a VAR(`p`) with a constant, and its residuals."""
    (m, rank), changes = held.shape, np.diff(levels, axis=0)
    n, lagged_levels = len(changes), levels[:-1] - levels.mean(axis=0)
    terms: list[Term] = [(np.ones((1, n, 1)), 0), *((changes[None], lag) for lag in range(1, p))]
    columns = np.hstack([lagged_columns(terms)[0].T, lagged_levels, changes])
    columns[: min(p - 1, n // 4)] = 0  # These rows lack some lags.
    found = canonical(triangular_factor(columns), 1 + (p - 1) * m, m)
    relations = found.relations[:, :rank]
    shocks = columns[:, -m:] - columns[:, :-m] @ found.coefficients
    return _unless_held(relations @ np.linalg.pinv(relations[:rank]), held), shocks
