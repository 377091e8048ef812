"""Seeded variations of a starting point, aimed at the rival maxima of a VARMA likelihood.

Most rivals hold an AR and an MA root that nearly cancel, close to the circle, and so fit one narrow
dip in the spectrum. Each variation plants such a pair at a frequency of its own.
"""

import functools

import numpy as np

from ..lag_algebra import invert
from ..structure import PAIRS, Structure

_AR_MODULUS, _MA_MODULUS = 0.92, 0.97  # of the planted inverse roots
_NOISE, _NOISE_PER_START = 0.5, 0.02  # in whitened coefficients
_REACH = 0.1  # likewise


def varied(s: Structure, base: np.ndarray, numbers: range) -> np.ndarray:
    """Return the variations `numbers`, from 2 on, of each row of `base`, one after another."""
    root = np.linalg.cholesky(s.block(base, "sigma") * (1 + 1e-9 * np.eye(s.m)))[:, None]
    inverse, x = invert(root), np.tile(base, (len(numbers), 1, 1))
    for key, (keep, add) in _changes(s, numbers).items():
        c = s.block(x, key)
        white = (inverse @ c @ root).reshape(*c.shape[:2], -1, s.m)
        c[:] = root @ (keep[:, None] @ white + add[:, None]).reshape(c.shape) @ inverse
    return x.reshape(-1, s.size)


def reach(s: Structure, base: np.ndarray) -> np.ndarray:
    """Return how far the first step from a variation of each row of `base` may move a coefficient.

    A full Newton step would slide a planted pair along its ridge, past the maxima nearby.
    """
    sigma = s.block(base, "sigma")
    inflation = (sigma * invert(sigma)).diagonal(axis1=1, axis2=2).max(axis=1)
    return np.sqrt(inflation) * (_REACH if s.ma_degree else np.inf)


@functools.lru_cache(maxsize=16)
def _changes(s: Structure, numbers: range) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """For each factor, the maps `keep @ c + add` of its stacked, whitened coefficients."""
    each = [_change(s, number) for number in numbers]
    return {
        key: (np.stack([one[key][0] for one in each]), np.stack([one[key][1] for one in each]))
        for key in s.factors
    }


def _change(s: Structure, number: int) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    rng, changes = np.random.default_rng([0, number]), {}
    size = min(_NOISE, _NOISE_PER_START * number) if s.ma_degree else _NOISE
    for i, (ar, ma) in enumerate(PAIRS[: 1 + len(s.seasons)]):
        angle = _angle((number - 2) >> i)
        direction = rng.normal(size=s.m) + 1j * (0 < angle < np.pi) * rng.normal(size=s.m)
        for key, modulus in ((ar, _AR_MODULUS), (ma, _MA_MODULUS)):
            lags = s.shapes[key][0]
            keep, add = np.eye(lags * s.m), np.zeros((lags * s.m, s.m))
            if ma in s.factors:
                keep, add = _planting(lags, np.exp(1j * angle) / modulus, direction)
            noise = size * rng.normal(size=add.shape) / np.sqrt(s.m)
            changes[key] = keep, keep @ noise + add
    return changes


def _angle(turn: int) -> float:
    """Return 0 and pi twice in every nine turns, and otherwise fill the gaps between them."""
    cycle, place = divmod(turn, 9)
    if place < 2:
        return np.pi * place
    bits = f"{7 * cycle + place - 1:b}"
    return np.pi * int(bits[::-1], 2) / 2 ** len(bits)


def _planting(lags: int, z: complex, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the least change, as `keep` and `add`, that makes `direction' c(z)` zero.

    One real coefficient cannot have a complex root; a ridge then gives the nearest thing.
    """
    direction = direction / np.linalg.norm(direction)
    row = np.kron(z ** np.arange(1, lags + 1), direction)
    rows = np.stack([row.real, row.imag])
    spread = rows.T @ np.linalg.inv(rows @ rows.T + 1e-3 * np.eye(2))
    return np.eye(len(row)) - spread @ rows, spread @ np.stack([direction.real, direction.imag])
