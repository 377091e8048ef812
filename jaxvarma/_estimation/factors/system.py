"""The state space of a factor model, for NumPy or JAX arrays.

A row's ordinary cells are collapsed into their information on the slots and the factors, as in
Jungbacker and Koopman (2015), so that no matrix has a side as long as the number of series.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._core.stein import solve_stein
from ..._model.forms.factors import FactorStructure
from .layout import FactorLayout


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
    each = xp.broadcast_to(rows.T[..., None], (*rows.T.shape, s.m))
    return xp.moveaxis(s.aggregation.of(each) if summed else each, 0, -1)[reach:]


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
        return self.xp.pad(copies, ((0, 0), (0, self.size - first), (0, 0))) + self.padded(
            self.core[0]
        )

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
