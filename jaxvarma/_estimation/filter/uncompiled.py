"""The filter of `_core/kalman.py` in NumPy, for rows too few to repay a compilation."""

from typing import NamedTuple

import numpy as np

from ..._core.stein import solve_stein
from ..._model.lag_algebra import companion
from ..._model.structure import AR_KEYS, MA_KEYS, Structure

_SETTLED = 1e-14  # what the state's uncertainty adds to a variance, over the least of a shock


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
    """The state space of one plain vector."""

    def __init__(self, s: Structure, x: np.ndarray) -> None:
        self.s, self.x, self.sigma = s, x, s.block(x, "sigma")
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
        least = 0 if self.s.aggregation else _SETTLED * np.linalg.eigvalsh(correlation)[0]
        limit = self.noise.diagonal() + least * np.resize(self.units, len(cov)) ** 2
        has_gaps, found, t = np.append(~observed.all(axis=1), True).tolist(), [], 0
        while t < len(observed):
            cross = cov @ observation.T
            block = own = observation @ cross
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
