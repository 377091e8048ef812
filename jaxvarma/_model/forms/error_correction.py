"""Error correction with MA terms, as a stationary VARMA of partly differenced series.

Write `vectors = (I; V)`, `N = (vectors'; 0)` and `K = I - N`, a projection. Then `(1 - B)` is
`(I - N B)(I - K B)`, and `u(t) = y(t) - K y(t-1)` is stationary, with the same shocks and `theta`:

    phi(B) = gamma(B) (I - N B) - loading vectors' B

`u` is Mauricio's (2006) series of relations and differences, up to a map of determinant 1.

The starts of a fit, and the tests of rank, come from Johansen's reduced-rank regression:

    changes(t) = Pi long_run(t) + Gamma short_run(t) + a(t)

Everything is read from the triangular factor of all the columns. No cross product is formed, which
would lose half of the digits.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from ..._core.linalg import Numbers
from ..._core.params import checked_count
from ..blocks import Block, Declared
from ..lag_algebra import radius
from ..starts import AR_START, StartData, Starts, Term, lagged_columns, regress, residual_covariance
from ..structure import Structure
from .base import Form, Specification, deviation, polynomial, refuse_seasons

_NOISE = 0.3  # in a variation's MA coefficients, on scaled data
_WEAK_CARRIERS = 0.3  # their least weight in the relations, over that of the best choice
_FEEBLE_CARRIERS = 0.1  # the same, where there is no Hessian to judge by
_CLEAR = 3.0  # standard errors


@dataclass(frozen=True)
class ErrorCorrection(Specification):
    """Cointegration of this `rank`, with AR order `p` in levels and MA order `q`.

    Pass it as `order`. With `d(t) = y(t) - y(t-1) - mu`:

        d(t) = loading (vectors' y(t-1) - level) + sum gamma_i d(t-i) + a(t) - sum theta_j a(t-j)

    The top `rank` rows of `vectors` are the identity. There is a drift `mu`, with
    `vectors' mu = 0`, only with `mean=True`.

    Example:
        `jv.fit(y, jv.ErrorCorrection(p=4, q=0, rank=1)).coef["vectors"]`
    """

    p: int
    q: int
    rank: int

    def __post_init__(self) -> None:
        for name, least in (("p", 1), ("q", 0), ("rank", 0)):
            count = checked_count(f"ErrorCorrection's {name}", getattr(self, name), least)
            object.__setattr__(self, name, count)

    def _form(self, s: Structure, mean: bool | None) -> tuple[Form, dict[str, np.ndarray], str]:
        title, m, r = f"ErrorCorrection({self.p},{self.q}), rank {self.rank}", s.m, self.rank
        refuse_seasons(s, "ErrorCorrection")
        if r > m:
            raise ValueError(f"ErrorCorrection's rank is {r}, but there are only {m} series")
        s = replace(s, order=(self.p, 0, self.q), mean=True, integration="full")
        is_top = np.arange(m) < r
        held = {
            "vectors": np.where(is_top[:, None], np.eye(m, r), np.nan),
            "mu": np.where(is_top, 0, np.nan),
        }
        return ErrorCorrectionForm(s, r, bool(mean)), held, title


@dataclass(frozen=True)
class ErrorCorrectionForm(Form):
    """The top `rank` entries of `mu` follow from the others, so the search holds them at zero."""

    rank: int
    drifts: bool

    derived = ("phi", "mu", "integration")
    in_levels = True

    @property
    def own(self) -> Declared:
        m, r, axes = self.structure.m, self.rank, ("series", "relation")
        return {
            "loading": Block((m, r), axes, (1, -1), "coefficient"),
            "vectors": Block((m, r), axes, (-1, 1), "coefficient", 5.0),
            "level": Block((r,), ("relation",), (1,), "located"),
            "gamma": Block.of_lags(self.structure.ar_degree - 1, m),
            "mu": Block((m * self.drifts,), ("series",), (1,), "located"),
        }

    def derive(self, blocks: dict[str, Numbers]) -> dict[str, Numbers]:
        m, vectors, gamma = self.structure.m, blocks["vectors"], blocks["gamma"]
        xp, top = vectors.__array_namespace__(), np.eye(m, self.rank)
        relations = top @ vectors.T
        projection = np.eye(m) - relations
        first = relations + blocks["loading"] @ vectors.T
        phi = xp.concatenate([first[None], -gamma @ relations])
        phi = phi + xp.concatenate([gamma, xp.zeros((1, m, m))])
        mu = top @ blocks["level"]
        if self.drifts:
            mu = mu + projection @ blocks["mu"]
        return {"phi": phi, "mu": mu, "integration": projection}

    def known(self, fixed: np.ndarray) -> np.ndarray:
        s, reduced = self.structure, super().known(fixed)
        s.block(reduced, "integration")[:, : self.rank] = 0
        drift = self.block(fixed, "mu")[self.rank :] if self.drifts else 0
        s.block(reduced, "mu")[self.rank :] = drift
        return reduced

    def completed(self, x: np.ndarray) -> np.ndarray:
        if not self.drifts:
            return x
        x, r = x.copy(), self.rank
        mu, lower = self.block(x, "mu"), self.block(x, "vectors")[..., r:, :]
        mu[..., :r] = -np.where(mu[..., r:, None] == 0, 0, lower * mu[..., r:, None]).sum(axis=-2)
        return x

    @property
    def lagged(self) -> tuple[str, ...]:
        return tuple(key for key in ("gamma", "theta") if key in self.keys)

    def described(self, sample: StartData) -> np.ndarray:
        is_live = np.arange(1, sample.w.shape[1]) < sample.lengths[:, None]
        changes = np.diff(sample.w, axis=1) * is_live[..., None]
        mean = changes.sum(axis=1, keepdims=True) / is_live.sum(axis=1)[:, None, None]
        return (changes - mean) * is_live[..., None]

    def starts(self, sample: StartData) -> Starts:
        return ReducedRankStarts(self, sample)

    @property
    def equations(self) -> list[str]:
        p, _, q = self.structure.order
        pull = "loading (vectors' z(t-1) - level) + " if self.rank else ""
        return [
            f"z(t) = {deviation(self.structure)},   d(t) = z(t) - z(t-1){' - mu' * self.drifts}",
            f"{polynomial('gamma', p - 1)}d(t) = {pull}{polynomial('theta', q)}a(t)",
        ]

    def objection(self, x: np.ndarray, cov: np.ndarray | None, series: Sequence[str]) -> str | None:
        """Object if the first series have too little weight in the relations to be set to 1.

        Then `V` is large in some direction, and yet not clearly different from zero.
        """
        r, vectors = self.rank, self.block(x, "vectors")
        if not 0 < r < len(series) or not np.isfinite(vectors).all():
            return None
        basis = np.linalg.qr(vectors)[0]
        best = _heaviest_rows(basis)
        weight, best_weight = (np.linalg.svd(rows)[1][-1] for rows in (basis[:r], basis[best]))
        left, sizes, right = np.linalg.svd(vectors)
        direction = self.join({"vectors": np.outer(left[:, 0], right[0])})
        if cov is None:
            is_carried = weight > _FEEBLE_CARRIERS * best_weight
        else:
            is_clear = sizes[0] ** 2 > _CLEAR**2 * (direction @ cov @ direction)
            is_carried = is_clear or weight > _WEAK_CARRIERS * best_weight
        if is_carried:
            return None
        order = [*compress(series, best), *compress(series, ~best)]
        return (
            f"{', '.join(series[:r])} cannot carry the normalisation of vectors: a relation may "
            "hold without them, so its entries are huge and their errors mean little. Forecasts "
            f"hold. Put the columns in the order {', '.join(order)}."
        )


def _heaviest_rows(basis: np.ndarray) -> np.ndarray:
    """Choose a row for each column, by Gram-Schmidt with pivoting."""
    chosen, rest = np.zeros(len(basis), bool), basis.copy()
    for _ in range(basis.shape[1]):
        k = np.linalg.norm(rest, axis=1).argmax()
        chosen[k] = True
        rest -= np.outer(rest @ rest[k], rest[k]) / (rest[k] @ rest[k])
    return chosen


class Canonical(NamedTuple):
    """The canonical analysis of the changes and the long run, both given the short run."""

    odds: np.ndarray  # `x / (1 - x)` for each root of `|x S11 - S10 S00^-1 S01| = 0`, largest first
    relations: np.ndarray  # a column for each root: its combination of the long run
    coefficients: np.ndarray  # of the short run and then the long run, with `Pi` of full rank


def triangular_factor(columns: np.ndarray) -> np.ndarray:
    """Return the square `R` of a QR factorisation, however few the rows."""
    factor = np.asarray(np.linalg.qr(columns, mode="r"))
    return np.pad(factor, ((0, columns.shape[1] - len(factor)), (0, 0)))


def canonical(factor: np.ndarray, short_run: int, m: int) -> Canonical:
    """Solve the regression whose columns are the `short_run`, the long run, and the `m` changes.

    The changes, less the short run, split into what the long run explains and the rest. In an
    orthonormal basis, the singular values of the two parts are `sqrt(x)` and `sqrt(1 - x)`, so the
    odds keep their digits at both ends.
    """
    basis = np.linalg.qr(factor[short_run:, -m:]).Q
    directions, cosines, _ = np.linalg.svd(basis[:-m], full_matrices=False)
    with np.errstate(divide="ignore"):  # The fit may be exact.
        odds = (cosines / np.linalg.svdvals(basis[-m:])[::-1][: len(cosines)]) ** 2
    relations = np.linalg.pinv(factor[short_run:-m, short_run:-m]) @ directions
    return Canonical(odds, relations, np.linalg.pinv(factor[:-m, :-m]) @ factor[:-m, -m:])


class ReducedRankStarts(Starts):
    """Start 0 takes its relations and shocks from a long autoregression, if there is an MA part.
    Start 1 has no MA part, and the others add a cancelling pair of random factors to it.
    """

    def __init__(self, form: Form, sample: StartData) -> None:
        self.form, self.sample = form, sample

    @cached_property
    def simplest(self) -> np.ndarray:
        return np.stack([self._point(i, False) for i in range(len(self.sample.w))])

    def points(self, numbers: range, members: np.ndarray) -> np.ndarray:
        return np.stack([self._numbered(number, i) for number in numbers for i in members])

    def _numbered(self, number: int, i: int) -> np.ndarray:
        if number == 0 and self.form.structure.ma_degree:
            return self._point(i, True)
        if number < 2:
            return self.simplest[i]
        x, m = self.simplest[i].copy(), self.form.structure.m
        change = _NOISE * np.random.default_rng([0, number]).normal(size=(m, m))
        for key in ("gamma", "theta"):
            self.form.block(x, key)[:1] += change
        return self._stationary(x, self.sample.fixed[i])

    def _point(self, i: int, with_shocks: bool) -> np.ndarray:
        form, s, fixed = self.form, self.form.structure, self.sample.fixed[i]
        levels, p = self.sample.w[i, : self.sample.lengths[i]], s.ar_degree
        n, held = len(levels) - 1, {key: form.block(fixed, key) for key in form.shapes}
        longer = max(p, min(p + s.ma_degree + int(np.log(n)) - 2, n // (4 * s.m)))
        vectors, shocks = _johansen(levels, longer if with_shocks else p, held["vectors"])
        level = _unless_held((levels @ vectors).mean(axis=0), held["level"])
        changes = np.diff(levels, axis=0)
        mu = changes.mean(axis=0) if held["mu"].size else np.zeros(s.m)
        d = (changes - mu)[None]
        terms: list[Term] = [((levels[:-1] @ vectors - level)[None], 0)]
        terms += [(d, lag) for lag in range(1, p)]
        terms += [(-shocks[None], lag + 1) for lag in range(s.ma_degree)]
        theta = held["theta"] if with_shocks else np.nan_to_num(held["theta"])
        wide = np.hstack([held["loading"], *held["gamma"], *theta])[None]
        skipped, stop = np.array([min(p - 1, n // 4)]), np.array([n])
        (found,), residuals = regress(d, terms, wide, skipped, stop)
        loading, lagged = np.split(found, [len(level)], axis=1)
        gamma, theta = np.split(lagged.reshape(s.m, -1, s.m).swapaxes(0, 1), [p - 1])
        blocks = {"loading": loading, "vectors": vectors, "level": level, "gamma": gamma, "mu": mu}
        sigma = residual_covariance(residuals, stop - skipped)[0]
        x = form.join(blocks | {"theta": theta, "sigma": sigma})
        return self._stationary(x, fixed)

    def _stationary(self, x: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """Move toward a model that closes half of each gap in a row, until the roots are inside."""
        form, safe = self.form, x.copy()
        x = _unless_held(x, fixed)
        movable = form.block(x, "vectors") * np.isnan(form.block(fixed, "loading"))
        form.block(safe, "loading")[:] = -0.5 * np.linalg.pinv(movable).T
        form.block(safe, "gamma")[:] = 0
        for _ in range(40):
            blocks = {key: form.block(x, key) for key in form.own}
            if radius(form.derive(blocks)["phi"]) < AR_START:
                break
            x = _unless_held(0.85 * x + 0.15 * safe, fixed)
        return x


def _unless_held(values: np.ndarray, held: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(held), values, held)


def _johansen(levels: np.ndarray, p: int, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the normalised relations of a VAR(`p`) with a constant, and its residuals."""
    (m, rank), changes = held.shape, np.diff(levels, axis=0)
    n, lagged_levels = len(changes), levels[:-1] - levels.mean(axis=0)
    terms: list[Term] = [(np.ones((1, n, 1)), 0), *((changes[None], lag) for lag in range(1, p))]
    columns = np.hstack([lagged_columns(terms)[0].T, lagged_levels, changes])
    columns[: min(p - 1, n // 4)] = 0  # These rows lack some lags.
    found = canonical(triangular_factor(columns), 1 + (p - 1) * m, m)
    relations = found.relations[:, :rank]
    shocks = columns[:, -m:] - columns[:, :-m] @ found.coefficients
    return _unless_held(relations @ np.linalg.pinv(relations[:rank]), held), shocks
