"""Whether a maximum is an accident of the sample.

With more parameters than the data determine, the likelihood is highest where an MA root sits on the
circle, or far along a ridge where AR and MA coefficients grow together. Such a point fits one quirk
of the sample, and its filter never forgets a later error.
"""

import math

import numpy as np

from ..._model.lag_algebra import inverse_roots, invert
from ..._model.structure import Structure

_WIDEST_RIM = 0.01  # How near the circle counts as on it: this, or 1 / n if that is less.
_REAL = 1e-3  # the imaginary part that rounding can give a repeated root
_CANCELLING = 0.15  # between an AR and an MA inverse root
_FIXED_SEASONS = 0.02  # from 1: such a seasonal AR root acts as a difference
_FAR = 10.0  # the norm of a whitened coefficient matrix


def is_degenerate(s: Structure, plain: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Judge each of the `plain` vectors, fitted to so many `rows`. One with NaN is not judged."""
    verdicts, fitted = np.zeros(len(plain), bool), np.isfinite(plain).all(axis=1)
    x, rows = plain[fitted], rows[fitted]
    for ar, ma in s.pairs:
        if ma in s.factors and len(x):
            if (far_along_a_ridge := _size(s, x, ma) > _FAR).any():
                far_along_a_ridge &= _size(s, x, ar) > _FAR
            verdicts[fitted] |= _has_accidental_root(s, x, ar, ma, rows) | far_along_a_ridge
    return verdicts


def _has_accidental_root(
    s: Structure, x: np.ndarray, ar: str, ma: str, rows: np.ndarray
) -> np.ndarray:
    """Whether an MA root is on the circle, other than a harmless one that undoes a difference.

    The user may have taken that difference beforehand, so a root at 1 is spared in any case,
    unless an AR root beside it shows it to be half of a cancelling pair.
    """
    z = inverse_roots(s.block(x, ma))
    on_circle = np.abs(z) > 1 - np.minimum(s.spacing(ma) / rows, _WIDEST_RIM)[:, None]
    if not on_circle.any():
        return on_circle[:, 0]
    cycle = math.lcm(*(lag // s.spacing(ma) for lag in s.lags if lag % s.spacing(ma) == 0))
    undoes_a_difference = np.abs(np.angle(z**cycle)) < _REAL * cycle
    if not s.lost:
        distance = np.abs(inverse_roots(s.block(x, ar)) - 1)
        is_paired = (distance < _CANCELLING).any(axis=1)
        if ar != "phi":
            is_paired &= (distance > _FIXED_SEASONS).all(axis=1)
        undoes_a_difference &= ~is_paired[:, None]
    return (on_circle & ~undoes_a_difference).any(axis=1)


def _size(s: Structure, x: np.ndarray, key: str) -> np.ndarray:
    """Return the largest norm of a factor's coefficients, in units of independent shocks."""
    sigma, c = s.block(x, "sigma")[:, None], s.block(x, key)
    scale = np.sqrt(sigma.diagonal(axis1=2, axis2=3))[..., None]
    correlation, c = sigma / scale / scale.mT, c / scale * scale.mT
    squares = np.trace(invert(correlation) @ c @ correlation @ c.mT, axis1=2, axis2=3)
    return np.sqrt(np.abs(squares)).max(axis=1, initial=0)
