"""Responses of the series to the factors' shocks."""

import numpy as np

from ..._estimation.factors.smoothing import Smoother
from ..._estimation.record import Record
from ..._model.forms.factors import FactorStructure
from ..directions import NOT_DYNAMIC, own_directions, slopes_along
from .smoothed import structure_of

_MOST_CELLS = 4_000_000
_CELLS_AT_ONCE = 2**20


def check_identify(identify: object) -> None:
    """Raise for any scheme but the model's own, which is recursive."""
    if not (identify is None or (isinstance(identify, str) and identify == "cholesky")):
        raise ValueError(
            "identify does not go with Factors, whose shocks the loadings identify: order the "
            "series, or hold loadings at zero with fixed"
        )


def _outcome(s: FactorStructure, x: np.ndarray, rows: int, kind: str) -> np.ndarray:
    """Return `(count, rows, m, k)`, by rational arithmetic."""
    phi, theta = s.block(x, "phi"), s.block(x, "theta")[:, : rows - 1]
    psi = np.zeros((len(x), rows, s.k, s.k), x.dtype)
    psi[:, 0], psi[:, 1 : theta.shape[1] + 1] = np.eye(s.k), -theta
    for t in range(1, rows):
        lags = min(t, phi.shape[1])
        psi[:, t] += (phi[:, :lags] @ psi[:, t - lags : t][:, ::-1]).sum(axis=1)
    found = s.block(x, "loadings")[:, None] @ psi
    if kind != "shares":
        return found.cumsum(axis=1) if kind == "cumulative" else found
    own = np.repeat(
        s.block(x, "rho")[:, None] ** 2 if s.idiosyncratic else 0 * found[:, :1, :, 0], rows, 1
    )
    own[:, 0] = s.block(x, "variance")
    total = (own.cumprod(axis=1) + (found**2).sum(axis=3)).cumsum(axis=1)
    return (found**2).cumsum(axis=1) / total[..., None]


def responses(record: Record, rows: int, kind: str) -> tuple[np.ndarray, np.ndarray]:
    """Return an `Outcome` of this `kind`, `(rows, m, k)`, and its error by the delta method."""
    s, x = structure_of(record), record.plain
    if rows > (most := _MOST_CELLS // (s.m * s.k)):
        raise ValueError(f"steps must be below {most} for {s.m} series and {s.k} factors")

    def along(directions: np.ndarray) -> np.ndarray:
        return slopes_along(lambda points: _outcome(s, points, rows, kind), x, directions)

    known, void = own_directions(record, NOT_DYNAMIC + ("rho", "variance") * (kind != "shares"))
    mean, batch = _outcome(s, x[None], rows, kind)[0], 1 + _CELLS_AT_ONCE // (rows * s.m * s.k)
    variance = np.zeros(mean.shape)
    for first in range(0, len(known), batch):
        variance += (along(known[first : first + batch]) ** 2).sum(axis=0)
    return mean, np.where(along(void[None])[0] == 0, np.sqrt(variance), np.nan)


def contributions(record: Record) -> tuple[np.ndarray, np.ndarray]:
    """Return the smoothed shocks, `(n, k)`, and what each has added to each series so far."""
    s, done = structure_of(record), record.factor_pass
    shocks, (moves, impact) = (
        Smoother(done.run, True).shocks(done.found),
        done.system.factor_process,
    )
    state, parts = 0 * impact, np.zeros((len(shocks), s.k, s.k))
    for t, row in enumerate(shocks):
        state = moves @ state + impact * row
        parts[t] = state[: s.k]
    return shocks, s.block(record.plain, "loadings") @ parts
