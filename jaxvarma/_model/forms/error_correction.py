"""Error correction with MA terms, as a stationary VARMA of partly differenced series.

Write `vectors = (I; V)`, `N = (vectors'; 0)` and `K = I - N`, a projection. Then `(1 - B)` is
`(I - N B)(I - K B)`, and `u(t) = y(t) - K y(t-1)` is stationary, with the same shocks and `theta`:

    phi(B) = gamma(B) (I - N B) - loading vectors' B

`u` is Mauricio's (2006) series of relations and differences, up to a map of determinant 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from ..._core.boundary import checked_count
from ..._core.linalg import Numbers
from ..blocks import Block, Declared
from ..starts.base import StartData, Starts
from ..structure import Structure
from .base import Form, Specification, deviation, polynomial, refuse_seasons
from .reduced_rank import ReducedRankStarts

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
        s, plain = self.structure, super().known(fixed)
        s.block(plain, "integration")[:, : self.rank] = 0
        s.block(plain, "mu")[self.rank :] = (
            self.block(fixed, "mu")[self.rank :] if self.drifts else 0
        )
        return plain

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
