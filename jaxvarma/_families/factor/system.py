"""The state space of a factor model, for NumPy or JAX arrays, and its likelihood in JAX.

A row's ordinary cells are collapsed into their information on the slots and the factors, as in
Jungbacker and Koopman (2015), so that no matrix has a side as long as the number of series.

AR(1) noise is taken out by quasi-differencing each cell against the same series' last observed
one. That brings in the factors of the earlier row, which the state keeps in a *slot* for as long
as any series needs them. So gaps cost a slot for each row that is still needed, however many series
share it. An aggregated series, or one whose long gaps would be dearer than that, is *carried*: its
own latest values are in the state, and it is observed without error.

The state is the slots, then the factors' VARMA state, then the carried series.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.linalg import solve_stein
from ..._core.params import as_floats, is_traced
from ..._core.polynomials import is_stable
from ..._model.forms.factors import FactorStructure

_CHEAP_SLOTS = 24  # entries of the state, below which no series is carried for its gaps
_LONG_GAPS = (48, 12, 6, 3, 1)  # rows, tried as the limit past which it is
NEVER = -1  # the age of a series that has not been observed


class FactorLayout(NamedTuple):
    """Arrays of cells are `(n, m)`."""

    seen: np.ndarray
    carried: np.ndarray  # the positions of those series
    gap: np.ndarray  # the rows since the last observed cell; 0 where none is used
    in_slot: np.ndarray  # (n, slots, m): whether that row's factors are there
    into: np.ndarray  # (n,): the slot that takes the factors of the row before

    @property
    def slots(self) -> int:
        return self.in_slot.shape[1]

    @property
    def earlier(self) -> np.ndarray:
        """The row of each cell's last observed one, counted from 1; 0 if before the first row."""
        return (np.arange(1, len(self.gap) + 1)[:, None] - self.gap).clip(0) * (self.gap > 0)

    @classmethod
    def of(
        cls,
        s: FactorStructure,
        seen: np.ndarray,
        age: np.ndarray | None = None,
        carried: np.ndarray | None = None,
        for_gaps: bool = True,
    ) -> "FactorLayout":
        """Lay out the rows that follow series of this `age`: the rows since each was observed.

        Without `for_gaps` the layout gives the likelihood alone, and says nothing of missing cells.
        """
        age = np.full(s.m, NEVER) if age is None else age
        gap = _gaps(seen, age) * (seen | for_gaps) * s.idiosyncratic
        carried = _cheapest(s, gap) if carried is None else carried
        gap[:, carried] = 0
        held = held_ages(s, age, carried)
        return cls(seen, carried, gap, *_allotted(gap, -1 - held))


def held_ages(s: FactorStructure, age: np.ndarray, carried: np.ndarray) -> np.ndarray:
    """Return the ages whose factors the slots hold, between two runs of rows."""
    others = np.delete(age, carried) * s.idiosyncratic
    return np.unique(others[others > 0])


def _gaps(seen: np.ndarray, age: np.ndarray) -> np.ndarray:
    rows, never = np.arange(len(seen))[:, None], np.iinfo(np.int32).min
    marks = np.vstack([np.where(age == NEVER, never, -1 - age), np.where(seen, rows, never)])
    last = np.maximum.accumulate(marks[:-1])
    return np.where(last == never, 0, rows - last)


def _needs(gap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows whose factors are needed later, and the last row that needs each."""
    rows, columns = (a[::-1] for a in np.nonzero(gap))
    sources, latest = np.unique(rows - gap[rows, columns], return_index=True)
    return sources, rows[latest]


def _cheapest(s: FactorStructure, gap: np.ndarray) -> np.ndarray:
    """Return the series to carry, so that the state is shortest."""
    is_summed, longest = np.isin(np.arange(s.m), s.aggregation.columns), gap.max(axis=0)

    def size(is_carried: np.ndarray) -> int:
        sources, ends = _needs(gap[:, ~is_carried])
        overlaps = np.arange(1, len(sources) + 1) - np.sort(ends).searchsorted(sources, "right")
        return s.k * overlaps.max(initial=0) + 2 * (is_carried & ~is_summed).sum()

    if size(is_summed) <= _CHEAP_SLOTS:
        return np.flatnonzero(is_summed)
    choices = [is_summed, *(is_summed | (longest > limit) for limit in _LONG_GAPS)]
    return np.flatnonzero(min(choices, key=size))


def _allotted(gap: np.ndarray, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each row's factors the first slot that is free. The `held` rows have the first ones."""
    n, until = len(gap), dict(zip(*(a.tolist() for a in _needs(gap)), strict=True))
    ends, into = [until.get(row, -1) for row in held.tolist()], np.zeros(n, int)
    for t in range(n):
        into[t] = slot = next((j for j, end in enumerate(ends) if end < t), len(ends))
        ends[slot : slot + 1] = [until.get(t - 1, -1)]
    rows = np.concatenate([held[::-1], np.arange(n) - 1])
    slots = np.concatenate([np.arange(len(held))[::-1], into])
    own = slots[rows.searchsorted(np.arange(n)[:, None] - gap.clip(1))]
    return (own[:, None] == np.arange(len(ends))[:, None]) & (gap > 0)[:, None], into


class Coefficients(NamedTuple):
    """What describes the deviations from the mean and the regression."""

    loadings: Any
    phi: Any
    theta: Any
    rho: Any
    variance: Any

    @classmethod
    def of(cls, s: FactorStructure, x: Any) -> "Coefficients":
        found = cls(*(s.block(x, key) for key in cls._fields))
        return found if s.idiosyncratic else found._replace(rho=0 * found.variance)

    @property
    def units(self) -> Any:
        """Each series' rough size."""
        return (self.variance + (self.loadings**2).sum(axis=1)) ** 0.5

    def over(self, units: Any) -> "Coefficients":
        """Return those of the series divided by their `units`."""
        loadings, variance = self.loadings / units[:, None], self.variance / units**2
        return self._replace(loadings=loadings, variance=variance)


def design(s: FactorStructure, exog: Any, before: Any, summed: bool = True) -> Any:
    """Return what multiplies each series' `mu` and `beta`, `(n, m, columns)`.

    `before` are the regressors of the earlier rows that an aggregate reaches.
    """
    xp, reach = exog.__array_namespace__(), len(before)
    rows = xp.concatenate([before, exog])
    rows = xp.concatenate([xp.ones((len(rows), int(s.mean))), rows], axis=1)
    return as_seen(s, rows, summed)[reach:]


def as_seen(s: FactorStructure, columns: Any, summed: bool = True) -> Any:
    """Return `(n, k)` columns as each series sums them, or else only repeated, `(n, m, k)`."""
    xp = columns.__array_namespace__()
    each = xp.broadcast_to(columns.T[..., None], (*columns.T.shape, s.m))
    return xp.moveaxis(s.aggregation.of(each) if summed else each, 0, -1)


@dataclass(frozen=True, eq=False)
class FactorSystem:
    """The *core* of the state is all but its slots. Arrays of cells are `(..., n, m)`."""

    s: FactorStructure
    c: Coefficients
    layout: FactorLayout

    @cached_property
    def xp(self) -> Any:
        return self.c.variance.__array_namespace__()

    @cached_property
    def weights(self) -> list[tuple[float, ...]]:
        """Those of each carried series."""
        every = self.s.aggregation.weights
        return [every[j] if every else (1.0,) for j in self.layout.carried]

    @cached_property
    def heads(self) -> np.ndarray:
        """Where each carried series starts in the core, and then the core's size."""
        return np.cumsum([self.s.process_size, *map(len, self.weights)])

    @property
    def first(self) -> int:
        """Where the core, and so the factors, start in the state."""
        return self.s.k * self.layout.slots

    @property
    def collapsed(self) -> int:
        """How many entries of the state the ordinary cells inform."""
        return self.first + self.s.k

    @property
    def size(self) -> int:
        return self.first + int(self.heads[-1])

    @cached_property
    def factor_process(self) -> tuple[Any, Any]:
        """The transition of the factors' own state, and its response to their shocks."""
        c, k, size = self.c, self.s.k, self.s.process_size
        ar = np.eye(size, k * len(c.phi)) @ c.phi.reshape(-1, k) @ np.eye(k, size)
        ma = np.eye(size, k * len(c.theta), -k) @ c.theta.reshape(-1, k)
        return ar + np.eye(size, k=k), np.eye(size, k) - ma

    @cached_property
    def core(self) -> tuple[Any, Any]:
        """The core's transition, and its response to the factors' and carried series' shocks."""
        c, s, own, size = self.c, self.s, self.layout.carried, self.heads[-1]
        (moves, impact), heads = self.factor_process, np.eye(size)[:, self.heads[:-1]]
        common = c.loadings[own] @ np.eye(s.k, size)
        lift = (np.eye(size) + heads @ common)[:, : s.process_size]
        shift = np.eye(size, k=-1) * (1 - heads.sum(axis=1, keepdims=True))
        shift[: s.process_size] = 0
        transition = lift @ moves @ np.eye(s.process_size, size) + shift
        transition += heads * c.rho[own] @ (heads.T - common)
        return transition, self.xp.hstack([lift @ impact, heads * c.variance[own] ** 0.5])

    @cached_property
    def core_cov(self) -> Any:
        """The core's stationary covariance."""
        transition, impact = self.core
        return solve_stein(transition, impact @ impact.T)

    def padded(self, of_core: Any) -> Any:
        """Put zeros for the slots around a matrix."""
        return self.xp.pad(of_core, (self.first, 0))

    @cached_property
    def transitions(self) -> Any:
        """`(n, size, size)`: from the row before."""
        k, first, into = self.s.k, self.first, self.layout.into
        places = np.arange(first)
        sources = self.xp.where(places // k == into[:, None], first + places % k, places)
        copies = sources[..., None] == np.arange(self.size)
        of_slots = self.xp.pad(copies, ((0, 0), (0, self.size - first), (0, 0)))
        return of_slots + self.padded(self.core[0])

    @cached_property
    def noise(self) -> Any:
        return self.padded(self.core[1] @ self.core[1].T)

    @cached_property
    def view(self) -> np.ndarray:
        """What a row informs: the slots, the factors, and each carried series' sum."""
        sums = np.zeros((len(self.weights), self.size))
        for row, head, weights in zip(sums, self.first + self.heads, self.weights, strict=False):
            row[head : head + len(weights)] = weights
        return np.vstack([np.eye(self.collapsed, self.size), sums])

    def powers(self, exponents: Any) -> Any:
        """Return each series' `rho` to these powers."""
        if self.xp is not np:
            return self.c.rho**exponents
        table = self.c.rho ** np.arange(exponents.max(initial=0) + 1)[:, None]
        return np.take_along_axis(table, exponents, axis=0)

    @cached_property
    def decay(self) -> Any:
        """The share of the last observed noise that is left in each cell."""
        return self.powers(self.layout.gap) * (self.layout.gap > 0)

    @cached_property
    def long_run(self) -> Any:
        """The variance of each series' noise."""
        return self.c.variance / (1 - self.c.rho**2)

    @cached_property
    def spread(self) -> Any:
        """The variance of each cell's noise, given the last observed."""
        return self.long_run * (1 - self.decay**2)

    @cached_property
    def is_ordinary(self) -> Any:
        """Which cells are observed, and not of a carried series."""
        return self.layout.seen & ~np.isin(np.arange(self.s.m), self.layout.carried)

    @cached_property
    def precision(self) -> Any:
        return self.is_ordinary / self.spread

    @cached_property
    def by_slot(self) -> Any:
        """`decay` at each cell's own slot, `(n, slots, m)`."""
        return self.layout.in_slot * self.decay[:, None]

    @cached_property
    def pairs(self) -> Any:
        """The outer product of each series' loadings, `(m, k * k)`."""
        return (self.c.loadings[:, :, None] * self.c.loadings[:, None]).reshape(self.s.m, -1)

    @cached_property
    def information(self) -> tuple[Any, Any]:
        """`B` and `D`, such that `D + B V` plays the part of each row's one-step covariance, where
        `V` is the covariance of the `view`.
        """
        xp, k, (n, slots, _) = self.xp, self.s.k, self.layout.in_slot.shape
        weighted = self.by_slot * self.precision[:, None]
        own = (weighted * self.by_slot @ self.pairs).reshape(n, slots, k, 1, k)
        own = (own * np.eye(slots)[:, None, :, None]).reshape(n, self.first, self.first)
        cross = -(weighted @ self.pairs).reshape(n, self.first, k)
        now = (self.precision @ self.pairs).reshape(n, k, k)
        both = xp.block([[own, cross], [cross.mT, now]])
        exact = xp.pad(self.layout.seen[:, self.layout.carried], ((0, 0), (self.collapsed, 0)))
        identity, more = np.eye(len(self.view)), (0, len(self.weights))
        exact = exact[:, None] * identity
        return xp.pad(both, ((0, 0), more, more)) + exact, identity - exact

    def projected(self, states: Any) -> tuple[Any, Any]:
        """Return the loadings times the factors, in each cell's own row and in its slot."""
        blocks = states[..., : self.collapsed].reshape(*states.shape[:-1], -1, self.s.k)
        each = blocks @ self.c.loadings.T
        return each[..., -1, :], (each[..., :-1, :] * self.layout.in_slot).sum(axis=-2)

    def explained(self, states: Any) -> Any:
        """Return the part of the quasi-differences that the states explain."""
        now, before = self.projected(states)
        return now - self.decay * before

    def earlier(self, y: Any, last: Any) -> Any:
        """Return each cell's last observed one. `y` is zero at gaps, and `last` came before it."""
        xp = self.xp
        rows = xp.concatenate([xp.broadcast_to(last, y[..., :1, :].shape), y], axis=-2)
        return rows[..., self.layout.earlier, np.arange(self.s.m)]

    def evidence(self, differences: Any) -> Any:
        """Collapse the quasi-differences into what they say of the `view`."""
        weighted = differences * self.precision
        before = -(self.by_slot * weighted[..., None, :]) @ self.c.loadings
        parts = [before.reshape(*before.shape[:-2], -1), weighted @ self.c.loadings]
        exact = (differences * self.layout.seen)[..., self.layout.carried]
        return self.xp.concatenate([*parts, exact], axis=-1)

    def blocks(self, cov: Any) -> tuple[Any, Any, Any]:
        """Return the `k * k` blocks of the factors, of each slot with them, and of each slot."""
        k, n = self.s.k, len(cov)
        cut = cov[:, : self.collapsed, : self.collapsed].reshape(n, -1, k, self.layout.slots + 1, k)
        own = self.xp.einsum("njajb->njab", cut).reshape(n, -1, k * k)
        return own[:, -1], cut[:, :-1, :, -1].reshape(n, -1, k * k), own[:, :-1]

    def quadratics(self, cov: Any) -> tuple[Any, Any, Any]:
        """Return each cell's quadratic forms of its loadings in those `blocks`."""
        now, cross, before = (block @ self.pairs.T for block in self.blocks(cov))
        return now, *((part * self.layout.in_slot).sum(axis=1) for part in (cross, before))

    def explained_variance(self, cov: Any) -> Any:
        """Return the variance of `explained`, for states of this covariance."""
        now, cross, before = self.quadratics(cov)
        return now - self.decay * (2 * cross - self.decay * before)


def factor_loglike(
    s: FactorStructure, blocks: dict[str, Array], estimate: np.ndarray, y: Any, exog: Any
) -> Array:
    """Traced data may hold gaps anywhere, so then every series is carried in the state."""
    seen = np.ones(y.shape, bool) if is_traced(y) else ~np.isnan(y)
    carried = np.arange(s.m) if is_traced(y) else None
    layout = FactorLayout.of(s, seen, None, carried, for_gaps=False)
    x = jnp.concatenate([blocks[key].ravel() for key in s.keys])
    arrays = [as_floats("y", a) for a in (estimate, y, exog)]
    return _loglike(s, tuple(layout.carried.tolist()), layout[2:], x, *arrays)


@partial(jax.jit, static_argnums=(0, 1))
def _loglike(
    s: FactorStructure, carried: tuple[int, ...], slots: tuple, x: Array, *arrays: Array
) -> Array:
    """Outside the model the arithmetic runs at the estimate, so that no gradient is NaN."""
    (estimate, y, exog), c = arrays, Coefficients.of(s, held := jax.lax.stop_gradient(x))
    checks = [jnp.isfinite(held).all(), (c.variance > 0).all(), (jnp.abs(c.rho) < 1).all()]
    checks += [is_stable(c.phi)] if len(c.phi) else []
    is_admissible = jnp.stack(checks).all() & (s.dist(held).fault == 0)
    x, seen = jnp.where(is_admissible, x, estimate), ~jnp.isnan(y)
    c = Coefficients.of(s, x)
    units = jax.lax.stop_gradient(c.units)
    layout = FactorLayout._make([seen, np.array(carried, int), *slots])
    system = FactorSystem(s, c.over(units), layout)
    before = jnp.zeros((s.aggregation.reach, s.regressors))
    baseline = (design(s, jnp.nan_to_num(exog), before) * s.regression(x)).sum(axis=-1)
    y = seen * (jnp.where(seen, y, 0) - baseline) / units
    differences = y - system.decay * system.earlier(y, 0.0)
    view, noise, (weights, rest) = system.view, system.noise, system.information

    def step(state: tuple[Array, Array], row: tuple[Array, ...]) -> tuple:
        (mean, cov), (transition, informed, base, evidence) = state, row
        mean, cov = transition @ mean, transition @ cov @ transition.T + noise
        reach = informed @ cov
        matrix, sides = reach @ view.T + base, jnp.c_[evidence - informed @ mean, reach]
        solved = view.T @ jnp.linalg.solve(matrix, sides)
        move, cov = cov @ solved[:, 0], cov - cov @ solved[:, 1:]
        found = mean + move, solved[:, 0] @ move, jnp.linalg.slogdet(matrix)[1]
        return (mean + move, (cov + cov.T) / 2), found

    start = jnp.zeros(system.size), system.padded(system.core_cov)
    rows = system.transitions, weights @ view, rest, system.evidence(differences)
    by_row: tuple[Array, ...] = jax.lax.scan(step, start, rows)[1]
    states, squares, logdets = by_row
    squares += (system.precision * (differences - system.explained(states)) ** 2).sum(axis=1)
    logs = (jnp.log(system.spread) * system.is_ordinary + 2 * seen * jnp.log(units)).sum()
    unit = s.dist(x).unit_density(squares, seen.sum(axis=1), s.m).sum()
    return jnp.where(is_admissible, unit - (logdets.sum() + logs) / 2, -jnp.inf)
