"""Structural shocks `e(t)`, with `a(t) = impact e(t)`, from zeros among their effects.

The algorithm, and the condition for exact identification, are those of Rubio-Ramirez, Waggoner and
Zha (2010): from the most restricted shock on, each is the one direction that meets its own
restrictions and is uncorrelated with those before it.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..._data.kinds import DataFrame, Table
from ..._data.labels import is_pandas, read_rows
from ..._estimation.record import Record
from ..._model.structure import AR_KEYS, MA_KEYS, Structure
from ..directions import slopes_along

Identify = str | Mapping[str, Table]
HORIZONS = ("impact", "long_run")
_NEGLIGIBLE = 1e-9  # an effect, in standard deviations of the series' own innovation


@dataclass(frozen=True, eq=False)
class Shocks:
    """The shocks of the plain vector `x`. Arrays `(horizons, m, m)` go by series, then shock."""

    structure: Structure
    x: np.ndarray
    zeros: np.ndarray  # which effects are restricted, at each of the `HORIZONS` in use

    @cached_property
    def _effects(self) -> np.ndarray:
        """The effects of unit innovations, `(horizons, m, m)`."""
        return _unit_effects(self.structure, len(self.zeros), self.x)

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
        moved = slopes_along(partial(_unit_effects, s, len(self.zeros)), self.x, directions)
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


def identified(record: Record, identify: Identify) -> Shocks:
    """Return the shocks that the argument `identify` describes."""
    record.check_fitted()
    zeros = _checked_zeros(record, identify)
    return Shocks(record.structure, record.plain, zeros if zeros[1].any() else zeros[:1])


def cholesky_impact(s: Structure, x: np.ndarray) -> np.ndarray:
    """Return the impact of shocks that are ordered as the series are."""
    try:
        return np.linalg.cholesky(s.block(x, "sigma"))
    except np.linalg.LinAlgError:
        raise ValueError("sigma is singular, so there are no orthogonal shocks") from None


def shock_names(record: Record, identify: Identify | None) -> list[str]:
    """Name ordered shocks after their series, and structural ones by number."""
    series = record.model.series
    return [*series] if identify is None else [f"shock {j + 1}" for j in range(len(series))]


def _unit_effects(s: Structure, horizons: int, x: np.ndarray) -> np.ndarray:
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
    kept = sizes > _NEGLIGIBLE
    _, values, vectors = np.linalg.svd(rows[kept] / sizes[kept, None], full_matrices=False)
    return vectors[values > _NEGLIGIBLE]


def _rotation(effects: np.ndarray, zeros: np.ndarray) -> np.ndarray:
    """Return the orthogonal matrix that gives `effects @ rotation` these `zeros`."""
    m = effects.shape[-1]
    spaces = [_row_space(effects[zeros[..., j]]) for j in range(m)]
    counts = [len(space) for space in spaces]
    _check_counts(counts)
    rotation = np.zeros((m, m))
    for j in np.argsort(counts)[::-1]:
        _, values, vectors = np.linalg.svd(np.vstack([spaces[j], rotation.T]))
        if (values > _NEGLIGIBLE).sum() < m - 1:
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
    first = (np.abs(candidates) > _NEGLIGIBLE).argmax(axis=0)
    return np.sign(candidates[first, np.arange(len(first))])


def _checked_zeros(record: Record, identify: Identify) -> np.ndarray:
    m = record.structure.m
    zeros = np.zeros((len(HORIZONS), m, m), bool)
    if isinstance(identify, str) and identify == "long_run":
        zeros[1] = ~np.tri(m, dtype=bool)
        return zeros
    if not isinstance(identify, Mapping) or not set(identify) <= set(HORIZONS):
        raise ValueError(
            "identify must be 'long_run', or a dict with arrays under 'impact' and 'long_run', "
            f"not {identify!r}"
        )
    for key, table in identify.items():
        zeros[HORIZONS.index(key)] = _checked_pattern(record, table, f"identify[{key!r}]") == 0
    return zeros


def _checked_pattern(record: Record, table: Table, label: str) -> np.ndarray:
    m = record.structure.m
    try:
        pattern = np.array(table, float)
    except (TypeError, ValueError):
        raise ValueError(f"{label} must hold numbers, not {table!r}") from None
    if pattern.shape != (m, m):
        raise ValueError(
            f"{label} has shape {pattern.shape}, but needs ({m}, {m}): a row for each series, and "
            "a column for each shock"
        )
    if (pattern[~np.isnan(pattern)] != 0).any() or np.asarray(table).dtype == bool:
        raise ValueError(f"{label} must hold only 0, where an effect is zero, and NaN where free")
    if not is_pandas(table):
        return pattern
    frame: DataFrame = table  # Its rows are matched to the series by name.
    return read_rows(frame.T, record.labels, f"the transpose of {label}")[0].T
