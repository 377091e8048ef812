"""The factors themselves, the responses to their shocks, and the weights of news."""

from typing import cast

import numpy as np

from ..._data.series import Series
from ..._estimation.factors.passes import FactorPass
from ..._estimation.factors.smoothing import Smoother
from ..._estimation.record import Record
from ..._model.forms.factors import FactorStructure
from ..._model.lag_algebra import response
from ..directions import NOT_DYNAMIC, own_directions, slopes_along

_MOST_CELLS = 4_000_000
_CELLS_AT_ONCE = 2**20


def structure_of(record: Record) -> FactorStructure:
    """Return the structure of a factor model that has estimates."""
    record.check_fitted()
    return cast(FactorStructure, record.structure)


def pass_of(record: Record) -> FactorPass:
    """Return a factor model's pass over its data."""
    return cast(FactorPass, record.filter)


def _check_identify(identify: object) -> None:
    """Raise for any scheme but the model's own, which is recursive."""
    if not (identify is None or (isinstance(identify, str) and identify == "cholesky")):
        raise ValueError(
            "identify does not go with Factors, whose shocks the loadings identify: order the "
            "series, or hold loadings at zero with fixed"
        )


def _outcome(s: FactorStructure, x: np.ndarray, rows: int, kind: str) -> np.ndarray:
    """Return `(count, rows, m, k)`, by rational arithmetic."""
    psi = response(s.block(x, "phi"), s.block(x, "theta"), np.eye(s.k)[None], rows)
    found = s.block(x, "loadings")[:, None] @ psi
    if kind != "shares":
        return found.cumsum(axis=1) if kind == "cumulative" else found
    own = np.repeat(
        s.block(x, "rho")[:, None] ** 2 if s.idiosyncratic else 0 * found[:, :1, :, 0], rows, 1
    )
    own[:, 0] = s.block(x, "variance")
    total = (own.cumprod(axis=1) + (found**2).sum(axis=3)).cumsum(axis=1)
    return (found**2).cumsum(axis=1) / total[..., None]


class LatentFactors:
    """The factor family's `Latent`."""

    def names(self, record: Record) -> list[str]:
        return [f"factor {j + 1}" for j in range(structure_of(record).k)]

    def smoothed(self, record: Record) -> tuple[np.ndarray, np.ndarray]:
        return pass_of(record).factors()

    def responses(
        self, record: Record, rows: int, kind: str, identify: object
    ) -> tuple[np.ndarray, np.ndarray]:
        """The standard error is the delta method's."""
        _check_identify(identify)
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

    def contributions(self, record: Record, identify: object) -> tuple[np.ndarray, np.ndarray]:
        _check_identify(identify)
        s, done = structure_of(record), pass_of(record)
        shocks, c = Smoother(done.run, True).shocks(done.found), done.system.c
        parts = response(c.phi, c.theta, shocks[:, None] * np.eye(s.k), len(shocks))
        return shocks, s.block(record.plain, "loadings") @ parts

    def news(
        self, record: Record, old: Series, new: Series, target: tuple[int, int]
    ) -> tuple[np.ndarray, float, np.ndarray]:
        s, x = structure_of(record), record.plain
        expected = FactorPass(s, x, old.y[0], old.exog[0]).smoothed(True)
        later = FactorPass(s, x, new.y[0], new.exog[0], carried=target[1:])
        return expected, later.smoothed(True)[target], later.weights(*target)
