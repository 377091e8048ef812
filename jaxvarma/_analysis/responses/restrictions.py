"""Structural shocks `e(t)`, with `a(t) = impact e(t)`, from zeros and signs among their effects.

For zeros alone, the algorithm and the condition for exact identification are those of
Rubio-Ramirez, Waggoner and Zha (2010): from the most restricted shock on, each is the one direction
that meets its own restrictions and is uncorrelated with those before it.

For signs (Uhlig 2005), every draw of the parameters gets the same number of random rotations, and
all that pass are kept. So parameters count by the share of their rotations that pass, as under a
joint prior. A rotation is built a shock at a time, from the one with the most zeros on. Each is
uniform over the directions that meet its zeros and are orthogonal to those before it. That alone
would depend on the order, so the draws get importance weights (Arias, Rubio-Ramirez and Waggoner
2018), here in closed form. They lead to uniform rotations, given that each shock is at a right
angle to the effects that are zero.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..._families.delta import jacobian_along, reduced_directions
from ..._families.results import Results
from ..._model.structure import AR_KEYS, MA_KEYS, Structure
from .scheme import (
    Linearized,
    ResponseRequest,
    Sample,
    Scheme,
    caution,
    cholesky_impact,
    linearized,
)

HORIZONS = ("impact", "long_run")
NEGLIGIBLE = 1e-9  # an effect, in standard deviations of the series' own innovation
_ROUND_NUMBERS = 2**20  # in the rotations of one round, and their effects
_NUMBERS_PER_DRAW = 100_000  # the effort after which the search gives up
_LEAST_EFFORT = 2000  # in draws
_MOST_NUMBERS = 100_000_000
_FEWEST_KEPT = 20
_FEWEST_PARAMETERS = 0.02  # their effective number, as a share of the draws kept


@dataclass(frozen=True, eq=False)
class Zeros(Scheme):
    """As many shocks as series, with just enough zeros among their effects to tell them apart."""

    zeros: np.ndarray  # (horizons, m, m)

    def impact(self, results: Results) -> np.ndarray:
        return RestrictedShocks(results.structure, results.reduced, self.zeros).impact

    def uncertainty(self, results: Results, ignored: Collection[str]) -> Linearized:
        shocks = RestrictedShocks(results.structure, results.reduced, self.zeros)
        return linearized(results, ignored, shocks.impact, shocks.jacobian)

    def sample(self, results: Results, x: np.ndarray) -> Sample:
        each = [RestrictedShocks(results.structure, one, self.zeros).impact for one in x]
        return Sample(x, np.stack(each), {})


@dataclass(frozen=True, eq=False)
class RestrictedShocks:
    """The shocks of the reduced form `x`. Arrays `(horizons, m, m)` go by series, then shock."""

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

    def jacobian(self, directions: np.ndarray) -> np.ndarray:
        """Return the derivatives of `impact`, `(count, m, m)`, along directions of `x`.

        They are `impact (H + S)`, where the symmetric `H` follows from `sigma`'s change, and the
        skew-symmetric `S` is the turn that keeps the restricted effects at zero.
        """
        s, inverse = self.structure, np.linalg.inv(self.impact / self._spread) / self._spread.T
        unturned = self.impact @ inverse @ s.block(directions, "sigma") @ inverse.T / 2
        moved = jacobian_along(partial(unit_effects, s, len(self.zeros)), self.x, directions)
        drift = (moved @ self.impact + self._effects @ unturned[:, None]) / self._spread
        (horizon, series, shock), (i, j) = np.nonzero(self.zeros), np.triu_indices(s.m, 1)
        rows = (self._effects @ self.impact / self._spread)[horizon, series]
        per_angle = rows[:, i] * (shock[:, None] == j) - rows[:, j] * (shock[:, None] == i)
        turn = np.zeros_like(unturned)
        turn[:, i, j] = drift[:, self.zeros] @ -np.linalg.pinv(per_angle, rcond=1e-12).T
        return np.where(self.zeros[0], 0, unturned + self.impact @ (turn - turn.mT))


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


class _Demands(NamedTuple):
    """What one shock's direction `q` must meet, for each draw of the parameters."""

    shock: int
    positive: np.ndarray  # (draws, count, m): unit rows, with `row @ q > 0`
    zero: np.ndarray  # the same, with `row @ q = 0`


@dataclass(frozen=True, eq=False)
class Signs(Scheme):
    """`k` shocks of unit variance."""

    signs: np.ndarray  # (steps, m, k) of 1, -1 and 0
    zeros: np.ndarray  # (horizons, m, k)
    levels: bool  # whether the signs are those of the levels
    draws: int
    seed: int

    def impact(self, results: Results) -> np.ndarray:
        """Return the rotation that passes and is nearest to the median (Fry and Pagan 2011)."""
        s = results.structure
        found = self.sample(results, results.reduced[None]).impact
        white = np.linalg.solve(cholesky_impact(s, results.reduced), found)
        return found[np.square(white - np.median(white, axis=0)).sum(axis=(1, 2)).argmin()]

    def uncertainty(self, results: Results, ignored: Collection[str]) -> Sample:
        """Draw the parameters from the normal approximation, with `sigma` through a root of it."""
        s, rng = results.structure, np.random.default_rng(self.seed)
        self._check_size(s, self.draws)
        known, void = reduced_directions(results, ignored)
        half = rng.standard_normal((-(-self.draws // 2), len(known))) @ known
        moves, stretch = np.concatenate([half, -half]), _stretch(results)
        root = cholesky_impact(s, results.reduced)
        roots = stretch * (root + stretch * s.block(moves, "sigma") @ np.linalg.inv(root).T / 2)
        x = results.reduced + stretch * moves
        x[:, s.slices["sigma"]] = s.stored(roots @ roots.mT)
        has_errors = not void[s.mask(*s.factors, "integration", "sigma")].any()
        return self._rotated(s, x, roots, rng)._replace(has_errors=has_errors)

    def sample(self, results: Results, x: np.ndarray) -> Sample:
        s = results.structure
        self._check_size(s, len(x))
        return self._rotated(s, x, cholesky_impact(s, x), np.random.default_rng(self.seed))

    def _check_size(self, s: Structure, count: int) -> None:
        if max(count, self.draws) * max(s.size, len(self.signs) * s.m**2) > _MOST_NUMBERS:
            raise ValueError("identify's signs need too much memory: lower its 'draws' or 'steps'")

    def _rotated(
        self, s: Structure, x: np.ndarray, roots: np.ndarray, rng: np.random.Generator
    ) -> Sample:
        demands = self._demands(s, x, roots)
        width = sum(s.m + one.positive.shape[1] for one in demands)
        is_weighted = self.zeros[..., [one.shock for one in demands[1:]]].any()
        cost = width * (10 if is_weighted else 1)
        most = max(self.draws, _LEAST_EFFORT) * _NUMBERS_PER_DRAW // cost
        rounds, kept, tried, wanted = [], 0.0, 0, float(self.draws)
        while kept < self.draws and tried < most:
            each = int(np.ceil(min(wanted, _ROUND_NUMBERS / width) / len(x)))
            rounds.append(_passing(demands, each, rng))
            kept = _effective(np.concatenate([weights for *_, weights in rounds]))
            tried += each * len(x)
            wanted = 1.05 * (self.draws - kept) * tried / max(kept, 1)
        owners, rotations, weights = map(np.concatenate, zip(*rounds, strict=True))
        self._check_kept(owners, weights, tried, len(x))
        chosen = rng.permutation(len(owners))
        if is_weighted:  # systematic resampling
            marks = (np.arange(self.draws) + 0.5) / self.draws * weights.sum()
            chosen = chosen[weights[chosen].cumsum().searchsorted(marks)]
        chosen, accepted = chosen[: self.draws], len(owners) / tried
        owners, order = owners[chosen], np.argsort([one.shock for one in demands])
        impact = np.where(self.zeros[0], 0, roots[owners] @ rotations[chosen][:, order].mT)
        return Sample(x[owners], impact, {"accepted": accepted})

    def _demands(self, s: Structure, x: np.ndarray, roots: np.ndarray) -> list[_Demands]:
        responses = ResponseRequest(s, len(self.signs), self.levels)(x, roots)
        spread = np.linalg.norm(roots, axis=2)[:, None, :, None]
        effects = unit_effects(s, len(self.zeros), x) @ roots[:, None] / spread
        found = []
        for j in range(self.signs.shape[2]):
            signs, zero = self.signs[..., j], effects[:, self.zeros[..., j]]
            positive = _unit_rows(responses[:, signs != 0] * signs[signs != 0, None], 0)
            found.append(_Demands(j, positive, _basis(_unit_rows(zero, NEGLIGIBLE))[0]))
        found.sort(key=lambda one: (-_rank(one.zero), -one.positive.shape[1]))
        for earlier, one in enumerate(found):
            if _rank(one.zero) + earlier >= s.m:
                raise ValueError(
                    f"identify has too many zeros: shock {one.shock + 1} cannot have its "
                    f"{_rank(one.zero)} and be uncorrelated with {earlier} other shocks, among "
                    f"{s.m} series"
                )
        return found

    def _check_kept(self, owners: np.ndarray, weights: np.ndarray, tried: int, count: int) -> None:
        kept = int(_effective(weights))
        passed = f"{len(owners) or 'none'} of {tried:,} random rotations met the signs in identify"
        if kept < min(_FEWEST_KEPT, self.draws):
            raise ValueError(
                f"{passed}: the model rules them out, or they are too many to meet by chance. "
                "Drop a sign, or lower 'steps'"
            )
        effective = _effective(np.bincount(owners, weights))
        if count > 1 and effective < _FEWEST_PARAMETERS * min(kept, count):
            caution(
                f"The signs hold for only about {effective:.0f} of {count} draws of the "
                "parameters: the data speak against them, and the bands are unreliable."
            )
        elif kept < self.draws:
            caution(f"Only {passed}, so the results rest on fewer draws than {self.draws}.")


def _effective(weights: np.ndarray) -> float:
    """Return the number of equally weighted draws that these are worth."""
    return weights.sum() ** 2 / np.square(weights).sum() if len(weights) else 0.0


def _stretch(results: Results) -> float:
    """Return the factor by which a flat prior widens the shocks and errors of least squares.

    `sigma` is an average over all the rows, though the coefficients have used some of them up.
    """
    model, rows = results.model, results.estimates.nobs[0]
    if model.structure.stationary or model.shrinkage or not model.varies("sigma").any():
        return 1.0
    used = (model.free & ~model.form.mask("sigma")).sum() / model.structure.m
    return float(np.sqrt(rows / (rows - used)))


def _passing(
    demands: list[_Demands], tries: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Try so many rotations a draw. Return the draws, rows `(kept, k, m)` and weights that pass.

    A direction whose effects are all the wrong way round passes with its sign changed. The density
    with which a shock meets its zeros by chance, given the earlier shocks, is inverse to the volume
    that they and its zeros span. That is its weight.
    """
    count, _, m = demands[0].positive.shape
    owners, rows, weights = np.arange(count), np.zeros((count, 0, m)), np.ones(count)
    for one in demands:
        positive, zero = (part[owners] if rows.shape[1] else part for part in one[1:])
        taken = np.concatenate([zero, rows], axis=1)
        if zero.size and rows.size:
            taken, volume = _basis(taken)
            weights = weights / volume
        q = rng.standard_normal((len(owners), m, tries))
        if taken.size:
            q -= taken.mT @ (taken @ q)
        effects = positive @ q
        is_up, is_down = (effects > NEGLIGIBLE).all(axis=1), (effects < -NEGLIGIBLE).all(axis=1)
        draw, attempt = np.nonzero(is_up | is_down)
        passed = _unit_rows(q[draw, :, attempt], 0) * np.where(is_up[draw, attempt], 1, -1)[:, None]
        owners, rows = owners[draw], np.concatenate([rows[draw], passed[:, None]], axis=1)
        weights, tries = weights[draw], 1
    return owners, rows, weights


def _unit_rows(rows: np.ndarray, negligible: float) -> np.ndarray:
    sizes = np.sqrt(np.einsum("...i,...i", rows, rows))[..., None]
    return rows / np.where(sizes > negligible, sizes, np.inf)


def _basis(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return orthonormal rows with the span of these unit rows, and the volume that they enclose.

    Rows that repeat others become zeros, and do not count in the volume.
    """
    if rows.shape[1] < 2:
        return rows, np.ones(len(rows))
    _, values, vectors = np.linalg.svd(rows, full_matrices=False)
    is_new = values > NEGLIGIBLE
    return vectors * is_new[..., None], values.prod(axis=1, where=is_new)


def _rank(basis: np.ndarray) -> int:
    return int(basis.any(axis=2).sum(axis=1).max())
