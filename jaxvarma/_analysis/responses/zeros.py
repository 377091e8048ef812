"""Structural shocks `e(t)`, with `a(t) = impact e(t)`, from zeros among their effects.

The algorithm, and the condition for exact identification, are those of Rubio-Ramirez, Waggoner and
Zha (2010): from the most restricted shock on, each is the one direction that meets its own
restrictions and is uncorrelated with those before it.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..._estimation.record import Record
from ..._model.structure import AR_KEYS, MA_KEYS, Structure
from ..directions import slopes_along
from .scheme import Linearized, Sample, Scheme, cholesky_impact, linearized

HORIZONS = ("impact", "long_run")
NEGLIGIBLE = 1e-9  # an effect, in standard deviations of the series' own innovation


@dataclass(frozen=True, eq=False)
class Zeros(Scheme):
    """As many shocks as series, with just enough zeros among their effects to tell them apart."""

    zeros: np.ndarray  # (horizons, m, m)

    def impact(self, record: Record) -> np.ndarray:
        return RestrictedShocks(record.structure, record.plain, self.zeros).impact

    def uncertainty(self, record: Record, ignored: Collection[str]) -> Linearized:
        shocks = RestrictedShocks(record.structure, record.plain, self.zeros)
        return linearized(record, ignored, shocks.impact, shocks.slopes)

    def sample(self, record: Record, x: np.ndarray) -> Sample:
        each = [RestrictedShocks(record.structure, one, self.zeros).impact for one in x]
        return Sample(x, np.stack(each), {})


@dataclass(frozen=True, eq=False)
class RestrictedShocks:
    """The shocks of the plain vector `x`. Arrays `(horizons, m, m)` go by series, then shock."""

    structure: Structure
    x: np.ndarray
    zeros: np.ndarray  # which effects are restricted, at each of the `HORIZONS` in use

    @cached_property
    def _effects(self) -> np.ndarray:
        """The effects of unit innovations, `(horizons, m, m)`."""
        return unit_effects(self.structure, len(self.zeros), self.x)

    @cached_property
    def _spread(self) -> np.ndarray:
        return np.sqrt(np.diagonal(self.structure.block(self.x, "sigma")))[:, None]

    @cached_property
    def impact(self) -> np.ndarray:
        """The `(m, m)` matrix with `impact impact' = sigma` that meets the restrictions."""
        root = cholesky_impact(self.structure, self.x)
        effects = self._effects @ root / self._spread
        rotation = _rotation(effects, self.zeros)
        signs = _signs(effects @ rotation, self.zeros)
        return np.where(self.zeros[0], 0, root @ rotation * signs)

    def slopes(self, directions: np.ndarray) -> np.ndarray:
        """Return the slopes of `impact`, `(count, m, m)`, along directions of the plain vector.

        They are `impact (H + S)`, where the symmetric `H` follows from `sigma`'s slope, and the
        skew-symmetric `S` is the turn that keeps the restricted effects at zero.
        """
        s, inverse = self.structure, np.linalg.inv(self.impact / self._spread) / self._spread.T
        unturned = self.impact @ inverse @ s.block(directions, "sigma") @ inverse.T / 2
        moved = slopes_along(partial(unit_effects, s, len(self.zeros)), self.x, directions)
        drift = (moved @ self.impact + self._effects @ unturned[:, None]) / self._spread
        angles = drift[:, self.zeros] @ self._correction.T
        turn = np.zeros_like(unturned)
        turn[:, *np.triu_indices(s.m, 1)] = angles
        return np.where(self.zeros[0], 0, unturned + self.impact @ (turn - turn.mT))

    @cached_property
    def _correction(self) -> np.ndarray:
        """The map from a drift of the restricted effects to the entries of `S` that undo it."""
        horizon, series, shock = np.nonzero(self.zeros)
        rows = (self._effects @ self.impact / self._spread)[horizon, series]
        i, j = np.triu_indices(self.structure.m, 1)
        turned = rows[:, i] * (shock[:, None] == j) - rows[:, j] * (shock[:, None] == i)
        return -np.linalg.pinv(turned, rcond=1e-12)


def unit_effects(s: Structure, horizons: int, x: np.ndarray) -> np.ndarray:
    """Return the identity, and then the long-run effect, of vectors `(..., size)`.

    That is `phi(1)^-1 theta(1)`, the sum of all the responses of the differences. With error
    correction, `K` takes it to the lasting effect on the levels.
    """
    identity = np.broadcast_to(np.eye(s.m), (*x.shape[:-1], s.m, s.m))
    if horizons == 1:
        return identity[..., None, :, :]
    ar, ma = (identity - s.multiplied(x, keys).sum(axis=-3) for keys in (AR_KEYS, MA_KEYS))
    total = np.linalg.solve(ar, ma)
    return np.stack([identity, s.projection(x) @ total if s.integration == "full" else total], -3)


def _row_space(rows: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of the rows that are not negligible."""
    sizes = np.linalg.norm(rows, axis=1)
    kept = sizes > NEGLIGIBLE
    _, values, vectors = np.linalg.svd(rows[kept] / sizes[kept, None], full_matrices=False)
    return vectors[values > NEGLIGIBLE]


def _rotation(effects: np.ndarray, zeros: np.ndarray) -> np.ndarray:
    """Return the orthogonal matrix that gives `effects @ rotation` these `zeros`."""
    m = effects.shape[-1]
    spaces = [_row_space(effects[zeros[..., j]]) for j in range(m)]
    counts = [len(space) for space in spaces]
    _check_counts(counts)
    rotation = np.zeros((m, m))
    for j in np.argsort(counts)[::-1]:
        _, values, vectors = np.linalg.svd(np.vstack([spaces[j], rotation.T]))
        if (values > NEGLIGIBLE).sum() < m - 1:
            raise ValueError(
                f"identify does not exactly identify the shocks: the restrictions on shock {j + 1} "
                "repeat what its being uncorrelated with the others implies"
            )
        rotation[:, j] = vectors[-1]
    return rotation


def _check_counts(counts: list[int]) -> None:
    needed = list(range(len(counts)))
    if sorted(counts) == needed:
        return
    if sum(counts) == sum(needed):
        problem = "the restrictions are enough in number, but fit several sets of shocks, or none"
    elif sum(counts) < sum(needed):
        problem = "there are too few restrictions (they are under-identified)"
    else:
        problem = "there are too many restrictions (they are over-identified)"
    raise ValueError(
        f"identify does not exactly identify the shocks: {problem}. The shocks have "
        f"{', '.join(map(str, counts))} independent restrictions, and need "
        f"{', '.join(map(str, needed))}, in any order"
    )


def _signs(effects: np.ndarray, zeros: np.ndarray) -> np.ndarray:
    """Make shock `j` raise series `j`: on impact, or in the long run if only that is restricted.

    Where that effect is zero the other horizon decides, and then the first series that moves.
    """
    own = effects.diagonal(axis1=1, axis2=2)
    candidates = np.vstack([own if zeros[0].any() else own[::-1], effects[0]])
    first = (np.abs(candidates) > NEGLIGIBLE).argmax(axis=0)
    return np.sign(candidates[first, np.arange(len(first))])
