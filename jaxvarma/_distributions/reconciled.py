"""Forecasts of parts and of their totals, made to add up, path by path.

The parts' paths are reordered to have the dependence of their residuals, and each total's to rise
and fall with the sum of its parts'. They are then projected by minimum trace (Wickramasuriya,
Athanasopoulos and Hyndman 2019), with each step's variances and shrunk correlations. That
covariance is a diagonal plus a low rank, so only a sparse system in the totals is solved.

A large panel's paths do not fit in memory, so they are drawn twice, a block of members at a time:
once to find how far each total is from its parts, and once to share that out.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from .base import Distribution, Sampled, check_sample_size
from .wrappers import cut_keeping_the_mean

_PATHS, _FEWEST_PATHS = 1000, 500
_BLOCK_NUMBERS, _KEPT_NUMBERS = 2**19, 2**24
_SHRINKAGE = 0.5  # of the correlations, in the projection
_OWN_SHARE = 0.05  # of the variance by which paths are ranked; it keeps their own order at ties
# Parts share slow errors that their residuals do not show. So a total counts as if its standard
# deviation were smaller, by this power of the number of its parts.
_TRUST = -1 / 8


class Base(NamedTuple):
    """One member before reconciliation. Arrays end in the series."""

    position: int
    distribution: Distribution | None  # None for a part that has ended, or a total that is unfit
    errors: np.ndarray  # residuals at the panel's latest times, 0 where there are none
    limits: tuple[np.ndarray, np.ndarray]
    is_count: np.ndarray


@dataclass(frozen=True, eq=False)
class Reconciled:
    """An iterable of the `parts` of a `Stack`. `sums` is sparse, with a row for each total."""

    parts: list[Base]
    totals: list[Base]
    sums: Any
    whole: tuple[int, int, int]  # the shape of the panel's forecast
    count: int | None = None
    seed: int = 0

    def __iter__(self) -> Iterator[tuple[np.ndarray, Distribution]]:
        for positions, paths in self.paths():
            yield positions, Sampled(partial(_as_drawn, paths), paths.shape[1:], count=len(paths))

    @property
    def shape(self) -> tuple[int, int]:
        """That of one member's forecast."""
        return self.whole[1:]

    def draw(self, count: int, seed: int) -> np.ndarray:
        """Return joint paths of the whole panel. A member that is in no total is NaN."""
        result = np.full((count, *self.whole), np.nan)
        for positions, paths in replace(self, count=count, seed=seed).paths():
            result[:, positions] = paths[:count]
        return result

    def paths(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the positions of some members, and their `(count, members, steps, m)` paths."""
        (steps, m), (pulls, common, spreads, kept) = self.shape, self._solution
        totals = np.zeros((len(self.totals), m, steps, self._count))
        for k, at in enumerate(self._blocks(self.parts)):
            members, sums = self.parts[at], self.sums[:, at]
            y, above = kept[k] if kept else self._drawn(at), np.unique(sums.nonzero()[0])
            sums, size = sums[above].astype(np.float32), spreads[at, ..., None]
            own = (sums.T @ pulls[above].reshape(len(above), -1)).reshape(y.shape)
            shared = np.einsum("ijr,jhrp->ijhp", self._loadings[0][at], common, optimize=True)
            y = (y + size * (_SHRINKAGE * size * own - shared)).transpose(3, 0, 2, 1)
            lower, upper = np.array([one.limits for one in members]).swapaxes(0, 1)[:, :, None]
            y = -cut_keeping_the_mean(-cut_keeping_the_mean(y, lower), -upper)
            if (is_count := np.array([one.is_count for one in members])[:, None]).any():
                chance = np.random.default_rng([self.seed, 4, k]).random(y.shape[::-1], np.float32)
                y = np.where(is_count, np.floor(y + chance.T), y).clip(lower, upper)
            flat = y.transpose(1, 3, 2, 0).reshape(len(members), -1)
            totals[above] += (sums @ flat).reshape(len(above), *totals.shape[1:])
            yield np.array([one.position for one in members]), y + 0.0
        for at in self._blocks(self.totals):
            yield np.array([t.position for t in self.totals[at]]), totals[at].transpose(3, 0, 2, 1)

    @cached_property
    def _count(self) -> int:
        affordable = 2 * _KEPT_NUMBERS // (len(self.totals) * math.prod(self.shape))
        count = max(self.count or min(_PATHS, affordable), _FEWEST_PATHS)
        check_sample_size((len(self.totals), *self.shape), count // 2)
        return int(count)

    def _blocks(self, members: list[Base]) -> list[slice]:
        size = max(_BLOCK_NUMBERS // (self._count * math.prod(self.shape)), 1)
        return [slice(first, first + size) for first in range(0, len(members), size)]

    @cached_property
    def _loadings(self) -> list[np.ndarray]:
        """Of the parts and of the totals, `(members, m, rows)`. Their products are correlations."""
        each = [
            np.array([b.errors.T for b in some], np.float32) for some in (self.parts, self.totals)
        ]
        return [a / (np.linalg.norm(a, axis=-1, keepdims=True) + np.float32(1e-9)) for a in each]

    @cached_property
    def _factors(self) -> np.ndarray:
        shape = self._loadings[0].shape[-1], self.shape[0] * self._count
        return np.random.default_rng([self.seed, 3]).standard_normal(shape, np.float32)

    def _own_paths(self, members: list[Base]) -> np.ndarray:
        """Return `(members, m, steps, count)`. All use the same random numbers, so are shuffled."""
        y = np.zeros((len(members), *self.shape[::-1], self._count))
        for own, one in zip(y, members, strict=True):
            if one.distribution:
                order = np.random.default_rng([self.seed, 5, one.position]).permutation(self._count)
                own[:] = one.distribution.draw(self._count, self.seed)[order].T
        return y

    def _drawn(self, at: slice) -> np.ndarray:
        """Return some parts' paths, ranked like normal ones that have the residuals' correlations
        across members, and each member's own across steps.
        """
        y, loadings = self._own_paths(self.parts[at]), self._loadings[0][at]
        own = y - y.mean(axis=-1, keepdims=True)
        own = (own / (own.std(axis=-1, keepdims=True) + 1e-300)).astype(np.float32)
        root = np.linalg.cholesky(own @ own.mT / self._count + 1e-3 * np.eye(self.shape[0]))
        shocks = (loadings.reshape(-1, loadings.shape[-1]) @ self._factors).reshape(y.shape)
        return _ranked_like(y, root.astype(np.float32) @ shocks + _OWN_SHARE**0.5 * own)

    @cached_property
    def _solution(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[np.ndarray]]:
        """The multiplier of each total's constraint, and their sum along each factor; the parts'
        standard deviations; and their paths, if those are few enough to keep.
        """
        from scipy import sparse
        from scipy.sparse.linalg import splu

        (steps, m), (of_parts, of_totals), kept = self.shape, self._loadings, []
        pulls = np.zeros((len(self.totals), m, steps, self._count), np.float32)
        spreads, theirs = (np.zeros((len(a), m, steps)) for a in self._loadings)
        means, centres = np.zeros_like(spreads), np.zeros_like(theirs)
        for at in self._blocks(self.parts):
            y, sums = self._drawn(at), self.sums[:, at]
            means[at], spreads[at], above = y.mean(-1), y.std(-1), np.unique(sums.nonzero()[0])
            flat = (y - means[at, ..., None]).reshape(len(y), -1)  # Centred, float32 is enough.
            pulls[above] += (sums[above] @ flat).reshape(len(above), *y.shape[1:])
            kept += [y] * (len(self.parts) * y[0].size <= _KEPT_NUMBERS)
        centres += (self.sums @ means.reshape(len(means), -1)).reshape(centres.shape)
        for at in self._blocks(self.totals):
            y = _ranked_like(self._own_paths(self.totals[at]), pulls[at])
            theirs[at], pulls[at] = y.std(axis=-1), y - centres[at, ..., None] - pulls[at]
        theirs *= self.sums.sum(axis=1)[:, None, None] ** _TRUST
        is_used = np.array([bool(one.distribution) for one in self.totals])
        pulls[~is_used], sums = 0, self.sums[np.flatnonzero(is_used)]
        common = np.zeros((m, steps, of_parts.shape[-1], self._count), np.float32)
        for j, h in np.ndindex(m, steps * is_used.any()):
            own, size = theirs[is_used, j, h], spreads[:, j, h]
            matrix = sums @ sparse.diags_array(size**2) @ sums.T
            diagonal = own**2 + matrix.diagonal()
            matrix += sparse.diags_array(own**2 + 1e-10 * diagonal + (diagonal == 0))
            solve = splu(sparse.csc_array(_SHRINKAGE * matrix), "MMD_AT_PLUS_A", 0).solve
            low = own[:, None] * of_totals[is_used, j] - sums @ (size[:, None] * of_parts[:, j])
            first, leaning = solve(pulls[is_used, j, h] * (diagonal > 0)[:, None]), solve(low)
            inner = np.eye(low.shape[1]) / (1 - _SHRINKAGE) + low.T @ leaning  # Woodbury
            common[j, h] = along = np.linalg.solve(inner, low.T @ first)
            pulls[is_used, j, h] = first - leaning @ along
        return pulls, common, spreads, kept


def _as_drawn(paths: np.ndarray, count: int, seed: int) -> np.ndarray:
    return paths


def _ranked_like(paths: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Reorder each cell's values, along the last axis, to have the ranks of the `scores`.

    NumPy's order among tied scores, which counts often have, depends on the processor.
    """
    result = np.empty(paths.shape)
    np.put_along_axis(result, scores.argsort(), np.sort(paths), -1)
    return result
