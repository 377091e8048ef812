"""Granger's non-causality, as restrictions on a VARMA.

Write the model as `Pi(B) y = a`, with `Pi = theta^-1 phi`. The past of the series `C` is of no help
in predicting the series `E` one row ahead if and only if the block `Pi[E, C]` is zero at every lag.
"""

from collections.abc import Callable, Hashable, Iterable
from functools import partial

import numpy as np

from ..._estimation.record import Record
from ..._model.lag_algebra import multiply, response
from ..._model.names import series_position
from ..._model.structure import AR_KEYS, MA_KEYS, Structure
from ..chi_square import ChiSquare
from ..directions import NOT_DYNAMIC, lacking_errors, plain_directions, slopes_along
from .wald import distance

Which = Hashable | Iterable[Hashable]
_ROUNDING = 1e-11  # of a coefficient, with each series in units of its own innovation


def granger(record: Record, cause: Which, effect: Which | None) -> ChiSquare:
    """See `Fit.granger`."""
    record.check_fitted()
    s, x = record.structure, record.plain
    causes, effects = _checked_sides(record, cause, effect)
    spread = np.sqrt(np.diagonal(s.block(x, "sigma")))
    units = spread[effects, None] / spread[causes]
    is_partition = len(causes) + len(effects) == s.m
    blocks: Callable[[np.ndarray], np.ndarray] = partial(
        _factor_blocks if is_partition else _weight_blocks, s, effects, causes
    )

    def restrictions(x: np.ndarray) -> np.ndarray:
        found = blocks(x) / units
        return found.reshape(len(x), found.shape[1] * units.size)

    known, void = plain_directions(record, NOT_DYNAMIC)
    if (np.abs(slopes_along(restrictions, x, void[None])) > _ROUNDING).any():
        raise lacking_errors(record, "this test of causality")
    (values,), slopes = restrictions(x[None]), slopes_along(restrictions, x, known).T
    varies = np.linalg.norm(slopes, axis=1) > _ROUNDING
    if (np.abs(values[~varies]) > _ROUNDING).any():
        raise ValueError("fixed coefficients make the cause matter, so there is nothing to test")
    if not varies.any():
        raise ValueError(
            "the model has no free coefficient by which the cause could matter, so there is "
            "nothing to test"
        )
    return distance(values[varies], slopes[varies]).test


def _ar_factors(s: Structure, x: np.ndarray) -> list[np.ndarray]:
    """Return the AR factors. Differences keep their zeros in place, but error correction not."""
    factors = [s.block(x, key) for key in AR_KEYS]
    if s.integration == "full":  # That form has no seasons.
        factors[0] = multiply(factors[0], s.projection(x)[:, None])
    return factors


def _factor_blocks(
    s: Structure, effects: list[int], causes: list[int], x: np.ndarray
) -> np.ndarray:
    """With no third series, `Pi` is block triangular when each of its factors is."""
    factors = [*_ar_factors(s, x), *(s.block(x, key) for key in MA_KEYS)]
    return np.concatenate(factors, axis=1)[:, :, effects][..., causes]


def _weight_blocks(
    s: Structure, effects: list[int], causes: list[int], x: np.ndarray
) -> np.ndarray:
    """Return coefficients of `phi[E,C] - theta[E,R] theta[R,R]^-1 phi[R,C]`, with `R` all but `E`.

    That is `Pi[E, C]` times an invertible factor, and just `phi[E, C]` if `theta[E, R]` is zero.
    """
    rest = [j for j in range(s.m) if j not in effects]
    ar_factors, ma_factors = _ar_factors(s, x), [s.block(x, key) for key in MA_KEYS]
    lags, phi, theta = np.zeros(1, int), ar_factors[0][:, :0], ma_factors[0][:, :0]
    for key, ar, ma in zip(AR_KEYS, ar_factors, ma_factors, strict=True):
        own = np.arange(ar.shape[1] + ma.shape[1] * len(rest) // len(causes) + 1)
        lags = np.unique(lags + s.spacing(key) * own[:, None])
        phi, theta = multiply(phi, ar, s.spacing(key)), multiply(theta, ma, s.spacing(key))
    # Row by row, this solves theta[R,R] v = phi[R,C], and leaves the result in the rows E.
    feedback = theta * np.isin(np.arange(s.m), rest)
    found = response(feedback, phi, np.eye(s.m)[None, :, causes], lags[-1] + 1)
    return found[:, lags[1:]][:, :, effects]


def _checked_sides(
    record: Record, cause: Which, effect: Which | None
) -> tuple[list[int], list[int]]:
    names, causes = record.model.series, _positions(record, cause, "cause")
    if effect is None:
        if len(causes) == len(names):
            raise ValueError("cause holds every series, so none is left to be the effect")
        return causes, [j for j in range(len(names)) if j not in causes]
    effects = _positions(record, effect, "effect")
    if both := [j for j in causes if j in effects]:
        raise ValueError(f"{names[both[0]]!r} is in both cause and effect")
    return causes, effects


def _positions(record: Record, which: Which, argument: str) -> list[int]:
    """Return the positions of one series or several."""
    names = record.model.series
    if isinstance(which, Iterable) and not isinstance(which, str) and str(which) not in names:
        keys: list[object] = list(which)
    else:
        keys = [which]
    if not keys:
        raise ValueError(f"{argument} names no series")
    return sorted({series_position(key, names, argument) for key in keys})
