"""A population of models: what its members share, the scale on which it is normal, and its fit."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._core.params import checked_choice
from .forms.base import Orders
from .model import Model

Pool = str | Mapping[str, str | None] | None
_IMAGINARY_STEP = 1e-20


def checked_pool(pool: Pool, model: Model) -> dict[str, str | None]:
    """Return how each block with a free entry is pooled, or raise if the model cannot be."""
    s, keys = model.structure, [*model.coefficients(model.fixed)]
    if not isinstance(pool, Mapping):
        checked_choice("pool, unless it is a dict,", pool, ("full", "partial", None))
        pool = dict.fromkeys(keys, pool)
    for key, kind in pool.items():
        checked_choice("a key of pool", key, tuple(keys))
        checked_choice(f"pool[{key!r}]", kind, ("full", "partial", None))
    clashes = {
        type(model.specification).__name__: not isinstance(model.specification, Orders),
        "shrink": model.shrinkage,
        str(s.shocks): not s.shocks.is_normal,
        "aggregate": s.aggregation,
        "stationary=False": not s.stationary,
        "truncate": model.truncate,
        f"method={model.method!r}": model.method not in ("auto", "kalman"),
    }
    for name in (name for name, is_given in clashes.items() if is_given):
        raise ValueError(f"pool does not go with {name}")
    sigma = s.block(model.fixed, "sigma")
    crossed = sigma[~np.eye(s.m, dtype=bool)]
    if np.isnan(sigma).any() and crossed.any() and not np.isnan(crossed).all():
        raise ValueError(
            "pool does not go with fixed covariances in a part of sigma: hold all of it, only "
            "variances, or all its covariances at 0"
        )
    if not model.free.any():
        raise ValueError("fixed holds every parameter, so there is nothing to pool")
    return {key: pool.get(key, "partial") for key in keys if model.varies(key).any()}


@dataclass(frozen=True, eq=False)
class NormalScale:
    """The free entries as numbers that a normal population can hold.

    A coefficient is `offset + unit * z`, and a variance `unit * exp(z)`. Below the diagonal of
    `sigma`, `tanh(z)` is the correlation of two shocks given those before the first of them.
    """

    model: Model
    offset: np.ndarray
    unit: np.ndarray

    @cached_property
    def is_variance(self) -> np.ndarray:
        """Which entries of the model's whole vector are variances."""
        s = self.model.structure
        return s.join({"sigma": np.eye(s.m), "noise": 1}) > 0

    @cached_property
    def is_curved(self) -> np.ndarray:
        """Which of the free entries are not linear in `z`."""
        return self.model.form.mask("sigma", "noise")[self.model.free]

    def whole(self, z: np.ndarray) -> np.ndarray:
        """Return `(..., free entries)` with zeros for the fixed ones."""
        result = np.zeros((*z.shape[:-1], len(self.unit)), z.dtype)
        result[..., self.model.free] = z
        return result

    def natural(self, z: np.ndarray) -> np.ndarray:
        """Return the model's vectors in the user's units."""
        model, s, z = self.model, self.model.structure, self.whole(z)
        x = self.offset + self.unit * z
        x[..., self.is_variance] = self.unit[self.is_variance] * np.exp(z[..., self.is_variance])
        x = np.where(model.free, x, model.fixed)
        if s.m == 1:
            return x
        angles = s.block(z, "sigma") * np.tri(s.m, k=-1)
        left = np.cosh(angles) / np.cumprod(np.cosh(angles), axis=-1)
        sd = np.sqrt(s.block(x, "sigma").diagonal(axis1=-2, axis2=-1))
        root = sd[..., None] * (np.tanh(angles) + np.eye(s.m)) * left
        x[..., s.slices["sigma"]] = s.stored(root @ root.mT)
        return np.where(model.free, x, model.fixed)

    def along(self, z: np.ndarray, entry: int) -> np.ndarray:
        """Return the derivative of `natural` in one entry."""
        step = 1j * _IMAGINARY_STEP * np.eye(z.shape[-1])[entry]
        return self.natural(z + step).imag / _IMAGINARY_STEP


@dataclass(frozen=True, eq=False)
class PopulationEstimates:
    """A fitted population. Each of its `pool`'s blocks is `"full"`, `"partial"` or `None`."""

    model: Model
    pool: dict[str, str | None]
    # Of the model's whole vector, in the user's units, at the members' average covariates:
    mean: np.ndarray
    sd: np.ndarray
    stderr: np.ndarray
    # On the `NormalScale` of this `offset` and `unit`:
    offset: np.ndarray
    unit: np.ndarray
    effects: np.ndarray  # (1 + covariates, free entries): the mean, then each one's in its spreads
    variance: np.ndarray
    cov: np.ndarray  # of the flattened effects
    covariates: "Covariates"
    loglike: float
    parameters: int
    members: int
    nobs: int
    message: str  # empty if there is nothing to warn of


class Covariates(NamedTuple):
    """What is known of each member before its rows."""

    names: tuple[str, ...]
    ids: list[Hashable]  # none, if there are no names
    values: np.ndarray  # (ids, names); NaN stands for the average
    moments: np.ndarray  # (2, names): the mean and the spread among the members of a population

    def of(self, ids: Sequence[Hashable]) -> np.ndarray:
        """Return the values of these members; NaN for any that is unknown."""
        places = {key: i for i, key in enumerate(self.ids)}
        padded = np.pad(self.values, ((0, 1), (0, 0)), constant_values=np.nan)
        return padded[[places.get(key, -1) for key in ids]]

    def design(self, ids: Sequence[Hashable]) -> np.ndarray:
        """Return a column of ones, beside these members' values in standard units."""
        scores = np.nan_to_num((self.of(ids) - self.moments[0]) / self.moments[1])
        return np.column_stack([np.ones(len(ids)), scores])

    def among(self, ids: Sequence[Hashable]) -> "Covariates":
        """Return them with the `moments` of these members, or raise unless each adds something."""
        values = self.of(ids)
        for j, name in enumerate(self.names):
            if (count := len(np.unique(values[~np.isnan(values[:, j]), j]))) < 2:
                raise ValueError(f"covariate {name!r} is {'constant' if count else 'all missing'}")
        found = self._replace(moments=np.array([np.nanmean(values, 0), np.nanstd(values, 0)]))
        if np.linalg.cond(found.design(ids)) > 1e6:
            raise ValueError(f"the covariates {', '.join(map(repr, self.names))} are collinear")
        return found
