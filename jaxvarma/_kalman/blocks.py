"""The filter's recursion: compiled, or in NumPy for a few short series.

The compiled one takes a fixed block of rows and hands on its state, so a series of any length, an
update and a forecast (which filters rows that are all missing) share one program.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import kalman
from .._core.linalg import solve_stein
from .._core.sizes import FEW_MEMBERS_TO_FILTER, FEW_ROWS_TO_FILTER, LARGEST_UNCOMPILED
from .._data.series import with_rows
from .._model.lag_algebra import companion
from .._model.shocks import NORMAL
from .._model.structure import AR_KEYS, MA_KEYS, Structure
from .._runtime.compiler import LARGEST_FUSED, OptimizationLevel
from .._runtime.jobs import Runner

_SETTLED = 1e-14  # what the state's uncertainty adds to a variance, over the least of a shock
_BLOCK = 256


class Gains(NamedTuple):
    """The part of a pass that does not depend on the data, for rows that share it."""

    rows: slice
    cov: np.ndarray  # F(t)
    whitener: np.ndarray  # chol(F)^-1 over the observed cells, zero elsewhere
    gain: np.ndarray  # of the state in the same row, on the standardized errors
    logdet: float


def _polynomials(s: Structure, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients of the stationary AR polynomial, and of the differences."""
    ar = s.multiplied(x, AR_KEYS)
    one = ar[..., :0, :, :]
    return (ar, s.with_differences(one, x)) if s.stationary else (one, ar)


def _stacked(c: np.ndarray, rows: int) -> np.ndarray:
    """Return coefficients `(..., k, m, m)` one under another, then zeros: `(..., rows, m)`."""
    *batch, k, m, _ = c.shape
    result = np.zeros((*batch, rows, m), c.dtype)
    result[..., : k * m, :] = c.reshape(*batch, k * m, m)
    return result


def feedback_and_loading(s: Structure, x: np.ndarray) -> np.ndarray:
    """Return the first block column of `T` beside `G`, for real or complex vectors."""
    ar, ma = s.multiplied(x, AR_KEYS), s.multiplied(x, MA_KEYS)
    identity = np.broadcast_to(np.eye(s.m), (*x.shape[:-1], 1, s.m, s.m))
    both = s.with_differences(ar, x), np.concatenate([identity, -ma], axis=-3)
    return np.concatenate([_stacked(c, s.state_size) for c in both], axis=-1)


class NumpySystem:
    """The state space of one vector of the reduced form."""

    def __init__(self, s: Structure, x: np.ndarray) -> None:
        self.s, self.x, self.sigma = s, x, s.block(x, "sigma")
        self.measurement = np.diag(s.noise(x))
        feedback, loading = np.hsplit(feedback_and_loading(s, x), 2)
        self.transition = np.eye(s.state_size, k=s.m)
        self.transition[:, : s.m], self.transition[:, s.process_size :] = feedback, 0
        self.observation = np.eye(s.m, s.state_size)
        if window := s.aggregation.window(s.process_size):
            self.observation, self.transition[s.process_size :] = window
        noise = loading @ self.sigma @ loading.T
        self.noise, self.units = (noise + noise.T) / 2, np.sqrt(self.sigma.diagonal())

    def first_mean(self, head: np.ndarray) -> np.ndarray:
        """Return the state's mean, `(size, c)`, given the rows `(lost, c, m)` that start it."""
        (ar, differences), (lost, c, m) = _polynomials(self.s, self.x), head.shape
        carried, mean = np.zeros((lost, m, c)), np.zeros((self.s.state_size, c))
        for lag in (np.flatnonzero(differences.any(axis=(1, 2))) + 1).tolist():
            carried[:lag] += differences[lag - 1] @ head[lost - lag :].mT
        for lag, term in enumerate([np.eye(m), *-ar]):
            mean[lag * m : (lag + lost) * m] += (term @ carried).reshape(-1, c)
        return mean

    def first_cov(self) -> np.ndarray:
        """Return the stationary state's covariance."""
        s, cov = self.s, self.noise.copy()
        ar, ma = _polynomials(s, self.x)[0], s.multiplied(self.x, MA_KEYS)
        if size := s.m * max(len(ar), len(ma)):
            units = np.resize(self.units, size)[:, None]
            loading = (_stacked(ar, size) - _stacked(ma, size)) / units
            transition = companion(_stacked(ar, size).reshape(-1, s.m, s.m)) / units * units.T
            presample = units * solve_stein(transition, loading @ self.sigma @ loading.T) * units.T
            cov[:size, :size] += (presample + presample.T) / 2
        return cov

    def gains(self, cov: np.ndarray, observed: np.ndarray) -> tuple[list[Gains], np.ndarray]:
        """Run the covariance over some rows, and return it too. Once it has settled at the noise,
        complete rows leave it there.
        """
        from scipy.linalg.lapack import dpotrf, dtrtri

        transition, observation, identity = self.transition, self.observation, np.eye(self.s.m)
        correlation = np.nan_to_num(self.sigma / self.units / self.units[:, None])
        never = self.s.aggregation or self.s.is_noisy
        least = 0 if never else _SETTLED * np.linalg.eigvalsh(correlation)[0]
        limit = self.noise.diagonal() + least * np.resize(self.units, len(cov)) ** 2
        has_gaps, found, t = np.append(~observed.all(axis=1), True).tolist(), [], 0
        while t < len(observed):
            cross = cov @ observation.T
            block = own = observation @ cross + self.measurement
            if has_gaps[t]:
                block = np.where(observed[t] & observed[t, :, None], own, identity)
            root, failed = dpotrf(block, lower=1, clean=1)
            whitener = root + np.nan if failed else dtrtri(root, lower=1)[0]
            logdet = -2 * np.log(whitener.diagonal()).sum()
            if has_gaps[t]:
                whitener[~observed[t]] = 0
            gain, stop = cross @ whitener.T, t + 1
            if least > 0 and not has_gaps[t] and (cov.diagonal() < limit).all():
                cov, stop = self.noise, has_gaps.index(True, t)
            else:
                cov = transition @ (cov - gain @ gain.T) @ transition.T
                cov = (cov + cov.T) / 2 + self.noise
            found.append(Gains(slice(t, stop), own, whitener, gain, logdet))
            t = stop
        return found, cov

    def means(self, gains: list[Gains], mean: np.ndarray, w: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the predictions of `w`, `(rows, c, m)`; their standardized errors; and the mean
        of the state after them. Rows past those of the `gains` get zeros.
        """
        predicted, standardized = np.zeros((2, *w.shape))
        for rows, _, whitener, gain, _ in gains:
            on_row = self.transition @ gain @ whitener
            on_state, states = self.transition - on_row @ self.observation, []
            for pushed in on_row @ w[rows].mT:
                states.append(mean)
                mean = on_state @ mean + pushed
            predicted[rows] = (self.observation @ np.array(states)).mT
            standardized[rows] = (w[rows] - predicted[rows]) @ whitener.T
        return predicted, standardized, mean


class FilteredBlock(NamedTuple):
    """What the filter found in some rows, and its state after them."""

    predicted: np.ndarray  # (members, rows, c, m)
    cov: np.ndarray
    standardized: np.ndarray
    logdet: np.ndarray  # of each row's `cov`, over its observed cells
    mean: np.ndarray
    state_cov: np.ndarray


def at_estimates(
    kernel: Callable[..., tuple], s: Structure, columns: int = 1, rows: int = 0
) -> Runner:
    """Return a runner for a kernel that passes once over `rows` rows."""
    opt_level = OptimizationLevel.QUICK if rows <= FEW_ROWS_TO_FILTER else OptimizationLevel.FUSED
    is_small = max(s.state_size, columns) <= LARGEST_FUSED
    return Runner(kernel, s, (), opt_level if is_small else OptimizationLevel.LIBRARY)


def blocks(
    s: Structure,
    x: np.ndarray,
    state: tuple[np.ndarray, np.ndarray],
    head: np.ndarray | None,
    w: np.ndarray,
    observed: np.ndarray,
    lengths: np.ndarray,
) -> Iterator[FilteredBlock]:
    """Filter from `state`, or if the first rows `head` are given, from the stationary one."""
    count, rows, columns, m = w.shape
    s = _normal(s)
    x, (mean, cov) = x[:, : s.size], state
    is_brief = count <= FEW_MEMBERS_TO_FILTER and lengths.sum() <= FEW_ROWS_TO_FILTER
    if is_brief and s.state_size <= LARGEST_UNCOMPILED:
        heads = [None] * count if head is None else head
        each = map(partial(_uncompiled, s), x, mean, cov, heads, w, observed, lengths)
        yield FilteredBlock._make(map(np.array, zip(*each, strict=True)))
        return
    run = at_estimates(block_kernel, s, columns, lengths.sum())
    first_rows = np.zeros((count, s.lost, columns, m)) if head is None else head
    for start in range(0, rows, _BLOCK):
        fresh = np.full(count, head is not None and start == 0)
        block = [with_rows(a[:, start : start + _BLOCK], _BLOCK) for a in (w, observed)]
        job = (x, fresh, lengths - start, mean, cov, first_rows, *block)
        *found, mean, cov = run(np.arange(count), *job)
        yield FilteredBlock._make([a[:, : rows - start] for a in found] + [mean.copy(), cov.copy()])


@lru_cache(maxsize=256)
def _normal(s: Structure) -> Structure:
    """The filter is the same for every innovation distribution."""
    return s if s.is_noisy else replace(s, shocks=NORMAL)


@np.errstate(all="ignore")  # as in compiled code
def _uncompiled(s: Structure, x: np.ndarray, *arrays: Any) -> FilteredBlock:
    """Filter one member in NumPy."""
    (mean, cov, head, w, observed, length), system = arrays, NumpySystem(s, x)
    if head is not None:
        mean, cov = system.first_mean(head), system.first_cov()
    gains, cov = system.gains(cov, observed[: max(length, 0)] > 0)
    predicted, standardized, mean = system.means(gains, mean, w)
    covs, logdet = np.zeros((len(w), s.m, s.m)), np.zeros(len(w))
    for each in gains:
        covs[each.rows], logdet[each.rows] = each.cov, each.logdet
    return FilteredBlock(predicted, covs, standardized, logdet, mean, cov)


def joined(parts: Iterator[FilteredBlock], with_cov: bool = True) -> FilteredBlock:
    """Return consecutive blocks as one. A long, wide series has no room for every row's `cov`."""
    rows = []
    for part in parts:
        cov = part.cov if with_cov else part.cov[..., :0]
        rows.append([a.copy() for a in (part.predicted, cov, part.standardized, part.logdet)])
    whole = [np.concatenate(each, axis=1) for each in zip(*rows, strict=True)]
    return FilteredBlock._make([*whole, part.mean, part.state_cov])


def block_kernel(s: Structure, x: Array, fresh: Array, length: Array, *arrays: Array) -> tuple:
    """Filter one block of rows; return the fields of a `FilteredBlock`."""
    mean, cov, head, w, observed = arrays
    process, differencing = s.process(x), s.differencing(x)
    system = s.system(process, differencing)
    state = lax.cond(
        fresh > 0,
        lambda: kalman.initial_state(process, system, head, differencing),
        lambda: kalman.State(mean, cov),
    )
    state, steps = kalman.run_filter(system, state, w, observed > 0, length.astype(jnp.int32))
    return steps.predicted, steps.cov, steps.standardized, steps.logdet, *state
