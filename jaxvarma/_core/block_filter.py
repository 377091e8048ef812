"""The Kalman filter on a block of rows at a time, in NumPy, with its derivative in reverse.

It needs no compilation. Taking many rows at once makes each step a few matrix products, so that
little of the time is Python's. The state is what earlier rows add to the next `max(p, q)`, then the
latest level of each differenced series. A block's cells and the next state are jointly normal, and
a partial Cholesky factor of their covariance gives every row's standardized one-step errors.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .linalg import solve_stein
from .sizes import BLOCK_CELLS

_SETTLED = 1e-12  # the variance of a state that counts as known, over the least one of a shock


class Gradients(NamedTuple):
    """The derivatives of a function in the inputs of `BlockFilter`."""

    ar: np.ndarray
    ma: np.ndarray
    sigma: np.ndarray
    y: np.ndarray


class _Run(NamedTuple):
    """Consecutive blocks whose states have the same covariance."""

    blocks: slice
    cov: np.ndarray | None  # None once the state is known
    whitener: np.ndarray  # from the errors in the cells and the next state, to independent ones
    on_state: np.ndarray  # that, times the transition
    counts: np.ndarray  # of the blocks that have each cell


class _Pattern(NamedTuple):
    """What depends only on the sizes."""

    places: np.ndarray  # of each entry of a block Toeplitz matrix, among the lags and a last zero
    summing: np.ndarray  # from differences and the state, to levels and the state with its levels
    levels: np.ndarray  # what each latest level adds to those
    lower_half: np.ndarray


def rows_in_a_block(m: int, degree: int) -> int:
    """With a long state, a row costs the least in blocks of half its length."""
    return max(1, BLOCK_CELLS // m, degree // 2)


@lru_cache(maxsize=16)
def _pattern(rows: int, degree: int, differenced: tuple[bool, ...]) -> _Pattern:
    m, which = len(differenced), np.eye(len(differenced))[list(differenced)]
    lag = np.arange(rows + degree)[:, None, None, None] - np.arange(rows)[:, None]
    places = lag * m * m + np.arange(m * m).reshape(m, 1, m)
    places = np.where((lag >= 0) & (lag <= degree), places, (degree + 1) * m * m)
    cells, size = rows * m, (rows + degree) * m
    summing = np.eye(size + len(which), size)
    summing[:cells, :cells] += np.kron(np.tri(rows, k=-1), which.T @ which)
    summing[size:, :cells] = np.tile(which, rows)
    levels = np.vstack(
        [np.tile(which, rows).T, np.zeros((degree * m, len(which))), which @ which.T]
    )
    return _Pattern(places.reshape(size, cells), summing, levels, np.tri(cells) - np.eye(cells) / 2)


class BlockFilter:
    """One pass over `y`, `(n, m)`, which holds finite numbers even where it is not `seen`.

    `ar` and `ma` are the weights of the polynomials, `(degree + 1, m, m)`, from the identity on.
    Series that are `differenced` start from zero, or from a flat prior where that level is
    `unknown`: their first cell then only fixes it. Without `exact`, the presample is zero.
    Raises `LinAlgError` where there is no likelihood.

    Attributes:
        standardized: `chol(F)^-1 v` for each row, `(n, m)`, zero where it is not `counted`.
        logdet: The sum of `log |F|`.
    """

    def __init__(
        self,
        process: tuple[np.ndarray, np.ndarray, np.ndarray],
        y: np.ndarray,
        seen: np.ndarray,
        differenced: np.ndarray,
        unknown: np.ndarray,
        exact: bool = True,
    ) -> None:
        from scipy.linalg.lapack import dtrtri

        (ar, ma, self._sigma), (n, m) = process, y.shape
        rows = rows_in_a_block(m, len(ar) - 1)
        self._pattern = pattern = _pattern(rows, len(ar) - 1, tuple(differenced.tolist()))
        self._cells, self._lean = cells, lean = rows * m, (len(ar) - 1) * m
        # The differences and the next state solve `left x = right (state, shocks)`.
        left, right = np.eye(cells + lean), np.eye(cells + lean)
        left[:, :cells], right[:, lean:] = (np.append(c, 0)[pattern.places] for c in (ar, ma))
        self._inverse = dtrtri(left, lower=1, unitdiag=1)[0]
        self._response = self._inverse @ right
        summed = pattern.summing @ self._response
        self._transition, self._loading = (
            np.hstack([summed[:, :lean], pattern.levels]),
            summed[:, lean:],
        )
        self._weighted = (self._loading.reshape(-1, m) @ self._sigma).reshape(-1, cells)
        self._noise = self._weighted @ self._loading.T
        self._first_cov = np.zeros((self._transition.shape[1],) * 2)
        if exact:
            own = slice(cells, cells + lean)
            found = solve_stein(self._transition[own, :lean], self._noise[own, own])
            self._first_cov[:lean, :lean] = found
        self._exact, self.counted, pivots = exact, seen.copy(), dict[int, list]()
        for level, j in enumerate(np.flatnonzero(differenced).tolist()):
            if unknown[j] and seen[row := int(seen[:, j].argmax()), j]:
                self.counted[row, j] = False
                pivots.setdefault(row // rows, []).append((row % rows * m + j, level))
        # Rows of padding come after all the data, so they may pass for observed ones.
        is_missing = self._in_blocks(~self.counted) > 0
        self._forwards(self._in_blocks(y), is_missing, self._in_blocks(self.counted), pivots)
        self.standardized = self._errors.reshape(-1, m)[:n]

    def _in_blocks(self, a: np.ndarray) -> np.ndarray:
        padded = np.zeros(a.size + -a.size % self._cells)
        padded[: a.size] = a.ravel()
        return padded.reshape(-1, self._cells)

    def _forwards(
        self, y: np.ndarray, is_missing: np.ndarray, counted: np.ndarray, pivots: dict[int, list]
    ) -> None:
        cells, transition = self._cells, self._transition
        known = _SETTLED * np.linalg.eigvalsh(self._sigma)[0]
        has_gaps = np.append(is_missing.any(axis=1), True).tolist()
        self._runs, self.logdet = list[_Run](), 0.0
        # Row `b + 1` has the errors of block `b`, and then minus the mean of the next state.
        found = np.zeros((len(y) + 1, len(transition)))
        cov: np.ndarray | None = self._first_cov
        first = 0
        while first < len(y):
            is_steady = cov is None and not has_gaps[first]
            stop = has_gaps.index(True, first) if is_steady else first + 1
            joint = self._noise if cov is None else self._noise + transition @ cov @ transition.T
            whitener, after = self._factor(joint, is_missing[first], pivots.get(first, []))
            counts, on_state = counted[first:stop].sum(axis=0), whitener @ transition
            self._runs.append(_Run(slice(first, stop), cov, whitener, on_state, counts))
            self.logdet -= 2 * counts @ np.log(whitener.diagonal()[:cells] + is_missing[first])
            found[first + 1 : stop + 1] = y[first:stop] @ whitener[:, :cells].T
            for b in range(first, stop):
                found[b + 1] += on_state @ found[b, cells:]
            is_known = is_steady or after.diagonal().max(initial=0) < known
            cov, first = None if is_known else after, stop
        self._errors, self._means = found[1:, :cells] * counted, -found[:-1, cells:]

    def _factor(
        self, joint: np.ndarray, is_missing: np.ndarray, pivots: list[tuple[int, int]]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a block's whitener, and the covariance of the next state given its cells."""
        from scipy.linalg.lapack import dpotrf, dtrtri

        cells, whitener, taken = self._cells, np.eye(len(joint)), None
        if pivots:  # Subtracting a series' first cell from the others removes its unknown level.
            taken = np.eye(len(joint))
            for cell, level in pivots:
                taken[:, cell] -= self._pattern.levels[:, level]
            joint = taken @ joint @ taken.T
        if len(gaps := is_missing.nonzero()[0]):
            joint = joint.copy()
            joint[gaps], joint[:, gaps] = 0, 0
            joint[gaps, gaps] = 1
        root, failed = dpotrf(joint[:cells, :cells], lower=1, clean=1)
        if failed:
            raise np.linalg.LinAlgError("a one-step covariance is not positive definite")
        inverse = dtrtri(root, lower=1, overwrite_c=1)[0]
        inverse[gaps, gaps] = 0
        gain = joint[cells:, :cells] @ inverse.T
        whitener[:cells, :cells], whitener[cells:, :cells] = inverse, -gain @ inverse
        after = joint[cells:, cells:] - gain @ gain.T
        return whitener if taken is None else whitener @ taken, (after + after.T) / 2

    def slopes(self, in_errors: np.ndarray) -> Gradients:
        """Differentiate `logdet / 2` plus a function with this gradient in `standardized`."""
        (n, m), cells, lean = in_errors.shape, self._cells, self._lean
        in_y, in_transition, in_noise, in_cov = self._backwards(self._in_blocks(in_errors))
        if self._exact:
            own = slice(cells, cells + lean)
            leap = self._transition[own, :lean]
            in_cov = solve_stein(leap.T, in_cov[:lean, :lean])
            in_noise[own, own] += in_cov
            in_transition[own, :lean] += 2 * in_cov @ leap @ self._first_cov[:lean, :lean]
        in_sigma = self._loading.reshape(-1, m).T @ (in_noise @ self._loading).reshape(-1, m)
        in_summed = np.hstack([in_transition[:, :lean], 2 * in_noise @ self._weighted])
        in_right = self._inverse.T @ (self._pattern.summing.T @ in_summed)
        in_left, places = -in_right @ self._response[:cells].T, self._pattern.places.ravel()
        count = (lean + m) * m
        in_ar, in_ma = (
            np.bincount(places, a.ravel(), count)[:count].reshape(-1, m, m)
            for a in (in_left, in_right[:, lean:])
        )
        return Gradients(in_ar, in_ma, in_sigma, in_y.reshape(-1, m)[:n])

    def _backwards(self, in_errors: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the gradients in the data, the transition, the noise and the first covariance."""
        cells, transition = self._cells, self._transition
        in_found = np.zeros((len(in_errors) + 1, len(transition)))
        in_found[1:, :cells], in_raw = in_errors, np.empty_like(in_found[1:])
        in_transition, in_noise = np.zeros_like(transition), np.zeros_like(self._noise)
        in_cov, diagonal = np.zeros_like(self._first_cov), np.arange(cells)
        for blocks, cov, whitener, on_state, counts in reversed(self._runs):
            for b in reversed(range(blocks.start, blocks.stop)):
                in_found[b, cells:] = in_found[b + 1] @ on_state
            own, half = in_found[1:][blocks], np.zeros_like(in_noise)
            in_raw[blocks] = own @ whitener
            half[:, :cells], half[cells:, cells:] = -own.T @ self._errors[blocks], in_cov
            half[diagonal, diagonal] += counts
            half[:cells, :cells] *= self._pattern.lower_half
            in_joint = whitener.T @ ((half + half.T) / 2) @ whitener
            in_noise += in_joint
            if cov is None:
                in_cov = np.zeros_like(in_cov)
            else:
                moved = in_joint @ transition
                in_transition += 2 * moved @ cov
                in_cov = transition.T @ moved
        return in_raw[:, :cells], in_transition - in_raw.T @ self._means, in_noise, in_cov
